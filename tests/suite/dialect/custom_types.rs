//! A write to a hand-written API leaves each protected value with its BSON type.

use mongodb::bson::oid::ObjectId;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, DateTime, Document, doc};
use serde_json::{Value, json};

use crate::support::policies::rule;
use crate::support::shop::ann;
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::tracker::on_kinds;
use crate::support::{Backend, Kind, Setup};

on_kinds!([express Express, fastapi FastApi, feathers Feathers]:
    a_nested_update_keeps_a_hidden_member_of_any_type,
    a_replace_keeps_a_hidden_value_of_any_type_or_is_refused,
    a_declared_type_is_no_proof_of_a_cast,
    an_update_that_repeats_a_read_only_value_keeps_its_type,
    an_empty_object_and_a_stored_null_take_an_update,
);
on_kinds!([express Express]:
    a_replace_carries_what_the_schema_casts,
    a_replace_passes_where_the_document_lacks_a_hidden_field,
    a_replace_passes_whatever_the_order_of_members,
    a_replace_carries_an_empty_list,
    in_brackets_a_list_of_fields_needs_the_unserved_ones_declared,
    a_replace_carries_a_reference_that_is_served_as_it_is_stored,
    an_app_that_ignores_dotted_keys_gets_the_whole_object,
    a_hash_is_carried_by_the_line_that_the_probe_prints,
    a_dropped_key_does_not_bring_on_an_object_that_would_be_pruned,
);
on_kinds!([fastapi FastApi]:
    an_app_that_rejects_dotted_keys_gets_the_whole_object,
    a_date_and_an_id_are_carried_by_the_line_that_the_probe_prints,
    an_app_that_stores_a_dotted_key_is_sent_no_second_one,
);

fn date() -> Bson {
    DateTime::from_millis(1_893_459_723_456).into()
}

/// Each with whether JSON says its type in Python.
fn values() -> Vec<(Bson, bool)> {
    let binary = Binary {
        subtype: BinarySubtype::Generic,
        bytes: b"abc".into(),
    };
    vec![
        ("text".into(), true),
        ("2030-01-01".into(), true),
        (5.into(), true),
        (2.0.into(), true),
        (Bson::Null, true),
        (date(), false),
        (ObjectId::new().into(), false),
        (5_i64.into(), false),
        (binary.into(), false),
        (vec![Bson::from(1), 2_i64.into()].into(), false),
    ]
}

fn setup(mongo: Value) -> Setup {
    Setup::usual(ANY_UPSTREAM, json!({"acl": [rule("true", mongo)]}))
}

fn hiding(fields: &[&str]) -> Setup {
    setup(json!({"projectResponse": Value::from_iter(fields.iter().map(|it| (*it, 0)))}))
}

/// Writes to a new order. Returns the status, and the order as it is then, less its id.
fn write(stack: &Stack, before: &Document, method: &str, body: Value) -> (u16, Document) {
    let orders = stack.database.collection::<Document>("orders");
    let id = orders.insert_one(before).run().unwrap().inserted_id;
    let path = format!("orders/{}", id.as_object_id().unwrap());
    let answer = ann(stack).request(method, &path).json(&body).send();
    if answer.status == 403 && method == "PUT" {
        let remedy = "in `upstream.schema.orders`, list in `carry`";
        assert!(answer.text().contains(remedy), "{answer:?}");
    }
    let mut after = orders.find_one(doc! {"_id": id}).run().unwrap().unwrap();
    after.remove("_id");
    after.remove("__v");
    (answer.status, after)
}

fn in_city(city: &str, member: &str, value: &Bson) -> Document {
    doc! {"profile": {"city": city, member: value}}
}

fn move_to_lima(stack: &Stack, member: &str, value: &Bson) -> (u16, Document) {
    let body = json!({"profile": {"city": "Lima"}});
    write(stack, &in_city("Oslo", member, value), "PATCH", body)
}

fn a_nested_update_keeps_a_hidden_member_of_any_type(kind: Kind) {
    // No schema has `x`.
    let stack = Stack::from_setup(Backend::fresh(kind), hiding(&["profile.x"]));
    for (value, _) in values() {
        let expected = (200, in_city("Lima", "x", &value));
        assert_eq!(move_to_lima(&stack, "x", &value), expected);
    }
}

fn a_replace_keeps_a_hidden_value_of_any_type_or_is_refused(kind: Kind) {
    let stack = Stack::from_setup(Backend::fresh(kind), hiding(&["x"]));
    for (value, is_said) in values() {
        let before = doc! {"qty": 1, "item": "tea", "x": &value};
        let kept = write(&stack, &before, "PUT", json!({"qty": 2, "item": "tea"}));
        assert_eq!(kept, (200, doc! {"qty": 2, "item": "tea", "x": &value}));
        let expected = match kind == Kind::Feathers || (kind == Kind::FastApi && is_said) {
            true => (200, doc! {"qty": 2, "x": &value}),
            false => (403, before.clone()),
        };
        assert_eq!(write(&stack, &before, "PUT", json!({"qty": 2})), expected);
    }
}

fn a_declared_type_is_no_proof_of_a_cast(kind: Kind) {
    for (name, value) in [("date", date()), ("objectId", ObjectId::new().into())] {
        let schema = format!("orders.types = {{ x = '{name}', 'profile.x' = '{name}' }}");
        let schema: toml::Table = schema.parse().unwrap();
        let setup = hiding(&["x", "profile.x"]).set("upstream.schema", schema);
        let stack = Stack::from_setup(Backend::fresh(kind), setup);
        let expected = (200, in_city("Lima", "x", &value));
        assert_eq!(move_to_lima(&stack, "x", &value), expected);
        let before = doc! {"qty": 1, "item": "tea", "x": &value};
        let expected = match kind {
            Kind::Feathers => (200, doc! {"qty": 2, "x": &value}),
            _ => (403, before.clone()),
        };
        assert_eq!(write(&stack, &before, "PUT", json!({"qty": 2})), expected);
    }
}

fn an_update_that_repeats_a_read_only_value_keeps_its_type(kind: Kind) {
    let setup = setup(json!({"writableFields": ["qty"]}));
    let stack = Stack::from_setup(Backend::fresh(kind), setup);
    let before = doc! {"qty": 1, "level": 5_i64};
    assert_eq!(
        write(&stack, &before, "PATCH", json!({"qty": 2, "level": 5})),
        (200, doc! {"qty": 2, "level": 5_i64})
    );
}

fn an_empty_object_and_a_stored_null_take_an_update(kind: Kind) {
    let stack = Stack::from_setup(Backend::fresh(kind), hiding(&["profile.x"]));
    let before = in_city("Oslo", "x", &date());
    let empty = write(&stack, &before, "PATCH", json!({"profile": {}}));
    assert_eq!(empty, (200, before));
    let body = json!({"profile": {"city": "Lima"}});
    assert_eq!(
        write(&stack, &doc! {"profile": null}, "PATCH", body),
        (200, doc! {"profile": {"city": "Lima"}})
    );
}

fn brackets(kind: Kind) -> Backend {
    Backend::variant(kind, "plain_brackets").in_brackets()
}

fn a_replace_carries_what_the_schema_casts(kind: Kind) {
    for backend in [Backend::fresh(kind), brackets(kind)] {
        let stack = Stack::from_setup(backend, hiding(&["due", "customer", "pin", "level"]));
        let hidden = doc! {"due": date(), "customer": ObjectId::new(), "pin": "1234", "level": 5};
        let with = |more: Document| Document::from_iter(hidden.clone().into_iter().chain(more));
        let put = |before: &Document| write(&stack, before, "PUT", json!({"qty": 2}));
        assert_eq!(put(&with(doc! {"item": "a"})), (200, with(doc! {"qty": 2})));
        for misfit in [
            doc! {"item": "a", "level": 5_i64},
            doc! {"item": "a", "level": 5.0},
            doc! {"item": "a", "pin": 1234},
            doc! {"item": "a", "due": "2030-01-01T00:00:00.000Z"},
        ] {
            let before = with(misfit);
            assert_eq!(put(&before), (403, before));
        }
    }
}

fn an_app_that_ignores_dotted_keys_gets_the_whole_object(kind: Kind) {
    let backend = Backend::variant(kind, "plain_assign");
    let (stack, pin) = (
        Stack::from_setup(backend, hiding(&["profile.pin"])),
        "1".into(),
    );
    let expected = (200, in_city("Lima", "pin", &pin));
    assert_eq!(move_to_lima(&stack, "pin", &pin), expected);
    let expected = (502, in_city("Oslo", "pin", &date()));
    assert_eq!(move_to_lima(&stack, "pin", &date()), expected);
}

fn a_dropped_key_does_not_bring_on_an_object_that_would_be_pruned(kind: Kind) {
    for backend in [Backend::fresh(kind), brackets(kind)] {
        let stack = Stack::from_setup(backend, hiding(&["profile.x"]));
        let before = in_city("Oslo", "x", &"a b".into());
        let body = json!({"profile": {"unknown": "a"}});
        assert_eq!(write(&stack, &before, "PATCH", body), (200, before));
    }
}

fn an_app_that_rejects_dotted_keys_gets_the_whole_object(kind: Kind) {
    let stack = Stack::from_setup(Backend::variant(kind, "nodots"), hiding(&["profile.x"]));
    for (value, is_said) in values() {
        let (status, city) = if is_said {
            (200, "Lima")
        } else {
            (422, "Oslo")
        };
        let expected = (status, in_city(city, "x", &value));
        assert_eq!(move_to_lima(&stack, "x", &value), expected);
    }
}

fn an_app_that_stores_a_dotted_key_is_sent_no_second_one(kind: Kind) {
    let stack = Stack::from_setup(Backend::variant(kind, "literal"), hiding(&["profile.x"]));
    let text = "a".into();
    let (status, after) = move_to_lima(&stack, "x", &text);
    let profile = doc! {"city": "Oslo", "x": "a"};
    assert_eq!(
        (status, after.get_document("profile").unwrap()),
        (502, &profile)
    );
    stack.gateway.stderr().wait_for("as a field of that name");
    let expected = (200, in_city("Lima", "x", &text));
    assert_eq!(move_to_lima(&stack, "x", &text), expected);
    let expected = (403, in_city("Oslo", "x", &date()));
    assert_eq!(move_to_lima(&stack, "x", &date()), expected);
}

fn declaring(setup: Setup, lines: &str) -> Setup {
    let schema: toml::Table = format!("[orders]\n{lines}").parse().unwrap();
    setup.set("upstream.schema", schema)
}

fn a_replace_passes_where_the_document_lacks_a_hidden_field(kind: Kind) {
    let schema =
        json!({"qty": "Number", "item": "String", "pin": {"type": "String", "select": false}});
    let models = json!({"models": {"orders": {"schema": schema}}});
    let backend = Backend::app_variant(kind, "plain_brackets", models).in_brackets();
    let stack = Stack::from_setup(backend, hiding(&["pin"]));
    let put = |before: &Document| write(&stack, before, "PUT", json!({"qty": 2}));
    assert_eq!(put(&doc! {"item": "a"}), (200, doc! {"qty": 2}));
    let with_pin = doc! {"item": "a", "pin": "1"};
    assert_eq!(put(&with_pin), (403, with_pin));
}

fn a_replace_carries_an_empty_list(kind: Kind) {
    let schema = json!({"qty": "Number", "item": "String", "team": ["ObjectId"]});
    let models = json!({"models": {"orders": {"schema": schema}}});
    let (stored, served) = (doc! {"item": "a", "team": []}, doc! {"item": "a"});
    for (words, before) in [
        ("plain", &stored),
        ("plain", &served),
        ("plain_brackets", &stored),
    ] {
        let backend = Backend::app_variant(kind, words, models.clone());
        let backend = if words == "plain" {
            backend
        } else {
            backend.in_brackets()
        };
        let stack = Stack::from_setup(backend, hiding(&["team"]));
        let after = write(&stack, before, "PUT", json!({"qty": 2}));
        assert_eq!(after, (200, doc! {"qty": 2, "team": []}), "{words}");
    }
}

/// Users see and write `qty` and `item`, and see `owner` and `profile`.
fn listing_fields() -> Setup {
    let shown = json!({"_id": 1, "qty": 1, "item": 1, "owner": 1, "profile": 1});
    setup(json!({"writableFields": ["qty", "item"], "projectResponse": shown}))
}

fn with_unserved_pin(kind: Kind, words: &str) -> Backend {
    let kept_back = json!({"type": "String", "select": false});
    let profile = json!({"name": "String", "city": "String", "pin": kept_back});
    let schema = json!({"qty": "Number", "item": "String", "owner": "String", "profile": profile, "pin": kept_back});
    Backend::app_variant(
        kind,
        words,
        json!({"models": {"orders": {"schema": schema}}}),
    )
}

fn a_replace_passes_whatever_the_order_of_members(kind: Kind) {
    let stack = Stack::from_setup(with_unserved_pin(kind, "plain"), listing_fields());
    let put = |before: &Document| write(&stack, before, "PUT", json!({"qty": 2}));
    let profile = doc! {"city": "Oslo", "name": "Ann"};
    let (status, after) = put(&doc! {"profile": &profile, "owner": "ann", "item": "a"});
    assert_eq!(
        (status, after),
        (200, doc! {"qty": 2, "owner": "ann", "profile": &profile})
    );
    for before in [
        doc! {"profile": &profile, "item": "a", "pin": "1"},
        doc! {"profile": {"city": "Oslo", "pin": "1", "name": "Ann"}, "item": "a"},
    ] {
        assert_eq!(put(&before), (403, before));
    }
}

fn in_brackets_a_list_of_fields_needs_the_unserved_ones_declared(kind: Kind) {
    let open = |setup| {
        Stack::from_setup(
            with_unserved_pin(kind, "plain_brackets").in_brackets(),
            setup,
        )
    };
    let (before, body) = (doc! {"item": "a", "owner": "ann"}, json!({"qty": 2}));
    let stack = open(listing_fields());
    assert_eq!(
        write(&stack, &before, "PUT", body.clone()),
        (403, before.clone())
    );
    let policy = json!({"acl": [rule("true", json!({"writableFields": ["item"]}))]});
    let probed = Setup::usual(&stack.upstream(), policy).run(&["probe", "--scratch", "orders"]);
    assert!(probed.stdout.contains("unserved = []"), "{probed:?}");
    let stack = open(declaring(
        listing_fields(),
        "unserved = ['pin', 'profile.pin']",
    ));
    let served = write(&stack, &before, "PUT", body.clone());
    assert_eq!(served, (200, doc! {"qty": 2, "owner": "ann"}));
    let with_pin = doc! {"item": "a", "pin": "1"};
    assert_eq!(write(&stack, &with_pin, "PUT", body), (403, with_pin));
}

fn a_replace_carries_a_reference_that_is_served_as_it_is_stored(kind: Kind) {
    let setup = || {
        declaring(
            hiding(&["customer"]),
            "references.customer = 'customers'\ncarry = ['customer']",
        )
    };
    let customer = ObjectId::new();
    let before = doc! {"item": "a", "customer": customer};
    let put = |words| {
        let stack = Stack::from_setup(Backend::variant(kind, words), setup());
        write(&stack, &before, "PUT", json!({"qty": 2}))
    };
    assert_eq!(put("plain"), (200, doc! {"qty": 2, "customer": customer}));
    // It is served as null, since its document is missing.
    assert_eq!(put("plain_populate"), (403, before.clone()));
}

/// A PUT beside these hidden fields is refused, until the probe's line declares them.
fn assert_carried_once_declared(backend: impl Fn() -> Backend, hidden: Document, expected: &str) {
    let names = Vec::from_iter(hidden.keys().map(String::as_str));
    let with = |more: Document| Document::from_iter(hidden.clone().into_iter().chain(more));
    let (before, body) = (with(doc! {"item": "a"}), json!({"qty": 2}));
    let stack = Stack::from_setup(backend(), hiding(&names));
    assert_eq!(
        write(&stack, &before, "PUT", body.clone()),
        (403, before.clone())
    );
    stack
        .gateway
        .stderr()
        .wait_for("`upstream.schema.orders.carry`");

    let mask = json!({"projectResponse": Value::from_iter(names.iter().map(|it| (*it, 0)))});
    let probe = Setup::usual(&stack.upstream(), json!({"acl": [rule("true", mask)]}));
    let probed = probe.run(&["probe", "--write", "--collection", "orders"]);
    let line = probed.stdout.lines().find(|it| it.contains("carry = "));
    assert_eq!(line.map(str::trim), Some(expected), "{probed:?}");
    let stack = Stack::from_setup(backend(), declaring(hiding(&names), expected));
    assert_eq!(
        write(&stack, &before, "PUT", body),
        (200, with(doc! {"qty": 2}))
    );
}

fn a_date_and_an_id_are_carried_by_the_line_that_the_probe_prints(kind: Kind) {
    let hidden = doc! {"due": date(), "customer": ObjectId::new()};
    assert_carried_once_declared(
        || Backend::fresh(kind),
        hidden,
        r#"carry = ["customer", "due"]"#,
    );

    // The app does not cast `x`.
    let backend = Backend::fresh(kind);
    let orders = backend.database.collection::<Document>("orders");
    orders
        .insert_one(doc! {"item": "a", "x": date()})
        .run()
        .unwrap();
    let policy = json!({"acl": [rule("true", json!({"projectResponse": {"x": 0}}))]});
    let wrong = declaring(Setup::usual(&backend.upstream(), policy), "carry = ['x']");
    let probed = wrong.run(&["probe", "--write"]);
    assert!(
        probed.code == 1 && probed.stdout.contains("sends back `x` changes it"),
        "{probed:?}"
    );
}

fn a_hash_is_carried_by_the_line_that_the_probe_prints(kind: Kind) {
    let hidden = doc! {"pin": format!("$2b$10${}", "a".repeat(53))};
    let backend = || Backend::variant(kind, "plain_nopatch");
    assert_carried_once_declared(backend, hidden, r#"carry = ["pin"]"#);
}
