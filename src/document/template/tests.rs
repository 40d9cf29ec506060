use std::borrow::Cow;

use serde_json::Value;

use super::{Template, TemplateKind};
use crate::document::testing::shell;
use crate::document::{Filter, Variable, Variables};

/// Gives every variable the same value.
struct Every(Option<Value>);

impl Variables for Every {
    fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
        self.0.as_ref().map(Cow::Borrowed)
    }
}

/// `V` stands for a claim.
fn compile(text: &str, kind: TemplateKind) -> Result<Template, String> {
    let parse_variable = |value: &Value| match value.as_str() {
        Some(text) => Variable::parse(text).map_err(|error| error.to_string()),
        None => Ok(value.get("$me").map(|_| Variable::UserId)),
    };
    Template::compile(
        &shell(&text.replace('V', "'@user.v'")),
        parse_variable,
        kind,
    )
}

fn filter(text: &str) -> Template {
    compile(text, TemplateKind::Filter).unwrap()
}

fn resolve(template: &Template, value: &str) -> Option<Value> {
    template.resolve(&Every(Some(shell(value))))
}

#[test]
fn a_value_is_written_as_its_place_needs() {
    for (template, value, expected) in [
        ("{a:V, b:'@home'}", r#"'"}'"#, r#"{a:'"}', b:'@home'}"#),
        ("{a:{$me:1}}", "{$date:1}", "{a:{$date:1}}"),
        ("{a:V}", "[1,2]", "{a:{$eq:[1,2]}}"),
        (
            "{$or:[{a:{$elemMatch:{b:V}}}]}",
            "{c:1}",
            "{$or:[{a:{$elemMatch:{b:{$eq:{c:1}}}}}]}",
        ),
        ("{a:{b:V}, c:{$ne:V}}", "[1]", "{a:{b:[1]}, c:{$ne:[1]}}"),
        ("{a:{$not:{$in:V}}}", "'x'", "{a:{$not:{$in:['x']}}}"),
        (
            "{a:{$all:[{$elemMatch:{$nin:V}}]}}",
            "1",
            "{a:{$all:[{$elemMatch:{$nin:[1]}}]}}",
        ),
        ("{a:{$all:V}}", "[1,2]", "{a:{$all:[1,2]}}"),
        (
            "{a:{$size:V, $mod:[V,0]}}",
            "2",
            "{a:{$size:2, $mod:[2,0]}}",
        ),
        (
            "{a:{$oid:V}}",
            "'ABCDEF012345678901234567'",
            "{a:{$oid:'abcdef012345678901234567'}}",
        ),
        (
            "{a:{$in:{$numberLong:V}}}",
            "['7',8]",
            "{a:{$in:[NumberLong(7),NumberLong(8)]}}",
        ),
        ("{a:{$numberInt:V}}", "7.0", "{a:NumberInt(7)}"),
        (
            "{a:{$lt:{$date:V}}}",
            "'1970-01-01T00:00:01Z'",
            "{a:{$lt:{$date:1000}}}",
        ),
    ] {
        assert_eq!(
            resolve(&filter(template), value),
            Some(shell(expected)),
            "{template}"
        );
    }
    let stamp = compile("{a:V, b:[{$oid:'@now'}]}", TemplateKind::Value).unwrap();
    let id = "ObjectId('abcdef012345678901234567')";
    assert_eq!(
        resolve(&stamp, id),
        Some(shell(&format!("{{a:{id}, b:[{id}]}}")))
    );
    assert_eq!(stamp.variables().nth(1), Some(&Variable::Now(0)));
}

#[test]
fn a_value_that_could_match_more_than_itself_is_unusable() {
    let deep = format!("{}1{}", "[".repeat(101), "]".repeat(101));
    for kind in [TemplateKind::Filter, TemplateKind::Value] {
        let template = compile("{a:V}", kind).unwrap();
        assert_eq!(template.resolve(&Every(None)), None);
        for value in [
            "null",
            "{$ne:1}",
            "[{b:{$gt:''}}]",
            "{'b.$ne':1}",
            "/./",
            "{$regex:'.',$options:''}",
            "{$minKey:1}",
            "[{$maxKey:1}]",
            "{$undefined:true}",
            "{$oid:'x'}",
            "{$ref:'c',$id:1}",
            &deep,
        ] {
            assert_eq!(resolve(&template, value), None, "{value}");
        }
    }
    assert_eq!(resolve(&filter("{a:{$in:V}}"), "['x',null]"), None);
}

#[test]
fn a_value_that_does_not_fit_its_cast_is_unusable() {
    for (template, value) in [
        ("{a:{$oid:V}}", "'ann'"),
        ("{a:{$oid:V}}", "['abcdef012345678901234567']"),
        ("{a:{$numberInt:V}}", "2147483648"),
        ("{a:{$numberLong:V}}", "1.5"),
        ("{a:{$numberLong:V}}", "'007'"),
        ("{a:{$date:V}}", "'soon'"),
    ] {
        assert_eq!(
            resolve(&filter(template), value),
            None,
            "{template} {value}"
        );
    }
}

#[test]
fn a_resolved_filter_always_parses() {
    let places = [
        "{a:V}",
        "{a:[V]}",
        "{a:{$gt:V}}",
        "{a:{$in:V}}",
        "{a:{$in:[V]}}",
        "{a:{$all:V}}",
        "{a:{$all:[V]}}",
        "{a:{$size:V}}",
        "{a:{$mod:V}}",
        "{a:{$mod:[V,V]}}",
        "{a:{$ref:'c',$id:V}}",
        "{a:{$elemMatch:{$size:V}}}",
        "{a:{$size:{$numberLong:V}}}",
    ];
    let deep = format!("{}1{}", "[".repeat(100), "]".repeat(100));
    let values = [
        "0", "-1", "2", "0.5", "1e99", "NaN", "'x'", "[]", "[0,1]", "[2,1]", "{}", &deep,
    ];
    for place in places {
        let template = filter(place);
        let resolved: Vec<_> = values
            .iter()
            .filter_map(|v| resolve(&template, v))
            .collect();
        assert!(!resolved.is_empty(), "{place}");
        for filter in resolved {
            assert_eq!(Filter::parse(&filter).err(), None, "{filter}");
        }
    }
}

#[test]
fn a_variable_cannot_stand_where_it_would_be_syntax() {
    for (template, place) in [
        ("V", "be a whole filter"),
        ("{$or:[{a:1},V]}", "be a clause of `$or`"),
        ("{$and:V}", "be the operand of `$and`"),
        ("{a:{$regex:V}}", "be the operand of `$regex`"),
        (
            "{a:{$regex:'x',$options:V}}",
            "be the operand of `$options`",
        ),
        (
            "{a:{$regularExpression:{pattern:V,options:''}}}",
            "be the operand of `$regularExpression`",
        ),
        ("{a:{$not:V}}", "be the operand of `$not`"),
        (
            "{a:{$all:[{$elemMatch:V}]}}",
            "be the operand of `$elemMatch`",
        ),
        ("{a:{$type:[V]}}", "be the operand of `$type`"),
        ("{a:{$not:{$exists:V}}}", "be the operand of `$exists`"),
        ("{a:{$ref:V,$id:1}}", "be the operand of `$ref`"),
        ("{$expr:{$eq:['$a',V]}}", "stand inside `$expr`"),
        ("{a:{$elemMatch:{$where:V}}}", "stand inside `$where`"),
        ("{a:{$near:[V,0]}}", "stand inside `$near`"),
    ] {
        let error = compile(template, TemplateKind::Filter).unwrap_err();
        assert_eq!(error, format!("a variable cannot {place}"));
    }
}

#[test]
fn a_broken_filter_fails_to_compile() {
    let deep = format!("{{a:{}V{}}}", "[".repeat(100), "]".repeat(100));
    for (template, error) in [
        (
            "{a:{$inn:V}}",
            "unknown operator `$inn`; the nearest one allowed here is `$in`",
        ),
        (
            "{a:'@usr.x'}",
            "unknown variable `@usr.x`: did you mean `@user.x`?",
        ),
        (&deep, "nested deeper than 100 levels"),
    ] {
        assert_eq!(compile(template, TemplateKind::Filter).unwrap_err(), error);
    }
}

#[test]
fn caller_conjuncts_leave_out_what_does_not_name_the_caller() {
    let whole = filter("{s:1, a:V, $where:'1', $and:[{t:'@now'}, {$and:[{$or:[{b:V},{c:1}]}]}]}");
    let conjuncts = whole.caller_conjuncts().unwrap();
    assert_eq!(
        resolve(&conjuncts, "7"),
        Some(shell("{$and:[{a:7}, {$or:[{b:7},{c:1}]}]}"))
    );
    assert_eq!(
        (whole.unsupported(), conjuncts.unsupported()),
        (Some("$where"), None)
    );

    let opaque = filter("{$or:[{a:V},{$where:'1'}]}")
        .caller_conjuncts()
        .unwrap();
    assert_eq!(opaque.unsupported(), Some("$where"));
    assert!(filter("{s:1, t:'@now'}").caller_conjuncts().is_none());
}
