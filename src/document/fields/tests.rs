use proptest::collection::vec;
use proptest::prelude::*;

use super::FieldSet;
use crate::document::testing::{any_path, any_set, except, only, path, shell};
use crate::property::check;

#[test]
fn operations_agree_with_membership_field_by_field() {
    check(
        2000,
        (any_set(), any_set(), vec(any_path(), 1..20)),
        |(a, b, paths)| {
            let (union, intersection, difference) = (a.union(&b), a.intersect(&b), a.minus(&b));
            for path in paths {
                // No generated set tells apart what lies below this key.
                let leaf = path.join("leaf").unwrap();
                let (in_a, in_b) = (a.at(&leaf).is_all(), b.at(&leaf).is_all());
                prop_assert_eq!(union.at(&leaf).is_all(), in_a || in_b);
                prop_assert_eq!(intersection.at(&leaf).is_all(), in_a && in_b);
                prop_assert_eq!(difference.at(&leaf).is_all(), in_a && !in_b);
            }
            Ok(())
        },
    );
}

#[test]
fn equal_sets_compare_equal_however_they_were_built() {
    let not = |set: &FieldSet| FieldSet::all().minus(set);
    check(
        2000,
        (any_set(), any_set(), any_set(), any_path()),
        |(a, b, c, probe)| {
            prop_assert_eq!(a.union(&b), b.union(&a));
            prop_assert_eq!(not(&a.union(&b)), not(&a).intersect(&not(&b)));
            prop_assert_eq!(
                a.intersect(&b.union(&c)),
                a.intersect(&b).union(&a.intersect(&c))
            );
            prop_assert!(a.union(&not(&a)).is_all() && a.minus(&a).is_none());
            prop_assert_eq!(a.covers(&probe), !not(&a).touches(&probe));
            Ok(())
        },
    );
    assert_eq!(only("a.b a b"), only("b a"));
}

#[test]
fn a_position_is_read_both_as_a_position_and_as_a_key() {
    let hiding = except("items.cost map.0");
    for hidden in [
        "items",
        "items.0",
        "items.0.cost",
        "items.$[].1.cost.x",
        "items.$[e].cost",
        "map.0",
    ] {
        assert!(!hiding.covers(&path(hidden)), "{hidden}");
    }
    for visible in [
        "items.name",
        "items.0.name",
        "items.$.name",
        "map.1.x",
        "0.items.cost",
    ] {
        assert!(hiding.covers(&path(visible)), "{visible}");
    }
    let showing = only("items.name");
    assert!(!showing.covers(&path("items.0.name")));
    assert!(showing.touches(&path("items.0.name")) && showing.touches(&path("items")));
    assert!(!showing.touches(&path("items.0.cost")));
}

#[test]
fn readings_do_not_multiply_with_the_positions_in_a_path() {
    let zeros = |count| format!("a{}", ".0".repeat(count));
    assert!(!except(&zeros(100)).covers(&path(&zeros(199))));
}

#[test]
fn a_set_with_many_keys_finds_each() {
    let keys: Vec<_> = (0..100).map(|n| format!("k{n}")).collect();
    let set = only(&keys.join(" "));
    assert!(keys.iter().all(|key| set.child(key).is_all()));
    assert!(set.child("k100").is_none());
}

#[test]
fn a_projection_gives_exactly_what_it_lists() {
    for (projection, set) in [
        ("{}", FieldSet::all()),
        ("{a:1, b:{c:true, 'd.e':1.0}}", only("a b.c b.d.e")),
        ("{a:1, _id:0}", only("a")),
        ("{_id:false, a:{b:0}}", except("_id a.b")),
    ] {
        assert_eq!(FieldSet::from_projection(&shell(projection)), Ok(set));
    }
}

#[test]
fn a_projection_that_computes_or_mixes_is_refused() {
    for (projection, error) in [
        ("[]", "a projection must be an object"),
        (
            "{a:1, b:0}",
            "a projection cannot both include `a` and exclude `b`",
        ),
        ("{a:'$pin'}", "`a` must be 0, 1, true or false"),
        ("{a:{}}", "`a` must be 0, 1, true or false"),
        (
            "{a:{$slice:1}}",
            "a projection cannot use operators, as `a.$slice` does",
        ),
        (
            "{'a.$':1}",
            "a projection cannot use operators, as `a.$` does",
        ),
        (
            "{'a.':1}",
            r#""a." is not a field path: it has an empty part"#,
        ),
    ] {
        assert_eq!(
            FieldSet::from_projection(&shell(projection)),
            Err(error.to_owned())
        );
    }
}

#[test]
fn scalars_where_an_object_was_expected_follow_the_kind_of_mask() {
    let value = shell("{a:[1, {$date:0}, [{b:1, c:2}], {c:3}]}");
    assert_eq!(
        only("a.b").project(&value),
        Some(shell("{a:[[{b:1}], {}]}"))
    );
    assert_eq!(
        except("a.c").project(&value),
        Some(shell("{a:[1, {$date:0}, [{b:1}], {}]}"))
    );
    assert_eq!(FieldSet::none().project(&value), None);
}

#[test]
fn many_sets_combine_as_they_do_one_by_one() {
    check(500, vec(any_set(), 0..8), |sets| {
        let (mut once, mut twice) = (FieldSet::none(), FieldSet::none());
        for set in &sets {
            twice = twice.union(&once.intersect(set));
            once = once.union(set);
        }
        let common = sets.iter().cloned().reduce(|a, b| a.intersect(&b));
        prop_assert_eq!(FieldSet::union_of(sets.clone()), once);
        prop_assert_eq!(FieldSet::overlap_of(sets.clone()), twice);
        prop_assert_eq!(FieldSet::intersection_of(sets), common);
        Ok(())
    });
}
