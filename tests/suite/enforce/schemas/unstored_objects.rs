//! An object with no id may be stored where it is served, or be a document that the backend has joined in.

use serde_json::{Value, json};

use super::*;
use crate::support::policies::rule;
use crate::support::relay;
use crate::support::shop::admin;
use crate::support::{Recorder, Reply, user};

/// Makes each named `fn(App)` one test per app.
macro_rules! on_apps {
    ($apps:tt: $($name:ident),+ $(,)?) => {$(
        mod $name {
            on_apps!(@tests $name $apps);
        }
    )+};
    (@tests $name:ident [$($test:ident $kind:ident),+]) => {$(
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $test() {
            super::$name((super::Kind::$kind, stringify!($test)));
        }
    )+};
}

on_apps!([restify Restify, plain Express, plain_brackets Express, koa Feathers, koa_bare Feathers]:
    a_join_shows_nothing_whatever_type_its_ids_have,
    stored_objects_are_shown_and_asked_about_once,
);
on_apps!([koa Feathers, koa_bare Feathers]: a_join_under_another_name_shows_nothing);
on_apps!([plain Express, koa Feathers, koa_bare Feathers]:
    a_join_shows_nothing_to_a_caller_who_is_unrestricted_only_on_the_outer_collection,
    such_a_caller_gets_an_answer_with_no_join_as_it_is,
);

type App = (Kind, &'static str);

fn app((kind, words): App, models: Value) -> Backend {
    let backend = Backend::app_variant(kind, words, json!({"models": models}));
    match words.contains("brackets") {
        true => backend.in_brackets(),
        false => backend,
    }
}

fn declaring(backend: Backend, policy: Value, lines: &str) -> Stack {
    let schema =
        toml::Table::from_iter([("items".into(), lines.parse::<toml::Table>().unwrap().into())]);
    stack_with(backend, policy, "schema", schema)
}

/// Of a list, a read and a write.
fn answers(stack: &Stack) -> [(u16, String); 3] {
    let ann = ann(stack);
    let write = ann.patch(&item(1), json!({"note": "n"}));
    [ann.get("items"), ann.get(&item(1)), write]
        .map(|it| it.send())
        .map(|it| (it.status, it.text()))
}

#[track_caller]
fn assert_shows_nothing(stack: &Stack, field: &str, may_refuse: bool) {
    let answers = answers(stack);
    for (status, text) in &answers {
        assert!(!text.contains("secret"), "{text}");
        let names_remedy = text.contains("`upstream.schema.items`, list it in `references`");
        assert!(*status == 200 || (may_refuse && names_remedy), "{text}");
    }
    assert_eq!(answers[2].0, 200);
    stack.gateway.stderr().wait_for(&format!("`{field}`"));
}

fn a_join_shows_nothing_whatever_type_its_ids_have(which: App) {
    let uuid = json!({"$uuid": "0f8fad5b-d9cb-469f-a165-70867728950e"});
    for (kind, id) in [
        ("String", json!("bob")),
        ("Number", json!(7)),
        ("UUID", uuid),
        ("ObjectId", json!({"$oid": oid(7)})),
    ] {
        let kind = if which.0 == Kind::Feathers && kind == "UUID" {
            "String"
        } else {
            kind
        };
        let to_people = json!({"type": kind, "ref": "people"});
        let backend = || {
            let items = json!({
                "schema": {"owner": "String", "note": "String", "author": to_people, "readers": [to_people]},
                "populate": {"path": "author readers", "select": "-_id"},
                "resolvers": {"author": ["author", "people"], "readers": ["readers", "people"]},
            });
            let people =
                json!({"schema": {"_id": kind, "salary": "String", "home": {"city": "String"}}});
            let backend = app(which, json!({"people": people, "items": items}));
            backend.seed(
                "people",
                json!([{"_id": id, "salary": "secret", "home": {"city": "secret"}}]),
            );
            seeded(
                backend,
                json!([{"owner": "ann", "author": id, "readers": [id]}]),
            )
        };
        assert!(
            format!("{:?}", {
                let backend = backend();
                backend.direct.get(backend.path("items")).send()
            })
            .contains("secret")
        );
        // A query schema rejects every question about a member that it lacks.
        assert_shows_nothing(&stack(backend(), own_items()), "author", which.1 == "koa");
        if kind == "Number" {
            let lines = "references = { author = 'people', readers = 'people' }";
            let shown = ann(&declaring(backend(), own_items(), lines)).read(&item(1));
            assert_eq!(
                [&shown["author"], &shown["readers"]],
                [&json!(null), &json!([])]
            );
        }
    }
}

fn a_join_under_another_name_shows_nothing(which: App) {
    let items = json!({
        "schema": {"owner": "String", "note": "String", "by": "String", "author": {"salary": "String"}},
        "resolvers": {"author": ["by", "people"]},
    });
    // The second stores a copy, as a caller could who knows one joined value.
    let documents = [json!({}), json!({"author": {"salary": "secret"}})];
    // The query schema lets no one select the object, which is what finds that out.
    for document in documents
        .into_iter()
        .take(if which.1 == "koa" { 1 } else { 2 })
    {
        let backend = app(which, json!({"items": items}));
        backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
        let document = crate::support::shop::with(document, json!({"owner": "ann", "by": "bob"}));
        let stack = stack(seeded(backend, json!([document])), own_items());
        assert_shows_nothing(&stack, "author", false);
    }
}

/// Users may do anything to items and nothing else. Admins may do anything.
fn only_items() -> Value {
    let mongo = json!({"allowBulkPatch": true, "allowBulkDelete": true});
    let mut everything = rule("true", mongo.clone());
    everything["roles"] = json!(["admin"]);
    json!({"acl": [rule("path-prefix('/items')", mongo), everything]})
}

fn a_join_shows_nothing_to_a_caller_who_is_unrestricted_only_on_the_outer_collection(which: App) {
    for (select, lines) in [
        ("", ""),
        ("-_id", ""),
        ("-_id", "references.author = 'people'"),
    ] {
        let items = json!({
            "schema": {"note": "String", "author": {"type": "String", "ref": "people"}},
            "populate": {"path": "author", "select": select},
            "resolvers": {"author": ["author", "people"]},
        });
        let people = json!({"schema": {"_id": "String", "salary": "String"}});
        let backend = app(which, json!({"people": people, "items": items}));
        backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
        let backend = seeded(backend, json!([{"author": "bob"}, {"author": "bob"}]));
        let stack = declaring(backend, only_items(), lines);
        let (ann, note) = (ann(&stack), json!({"note": "n"}));
        assert!(admin(&stack).get("items").send().text().contains("secret"));

        let mut writes = vec![
            ann.delete(&item(2)),
            ann.post("items", json!({"author": "bob"})),
            ann.patch(&item(1), note.clone()),
        ];
        if which.0 == Kind::Feathers {
            writes.extend([ann.patch("items", note), ann.delete("items?note=none")]);
        }
        for answer in writes.into_iter().map(|it| it.send()) {
            let text = answer.text();
            assert!(answer.status < 300 && !text.contains("secret"), "{text}");
        }
        if which.0 == Kind::Feathers {
            let selected = ann.get("items?$select[]=author").send().text();
            assert!(!selected.contains("secret"), "{selected}");
        }
        for path in ["items", &item(1)] {
            let whole = admin(&stack).get(path).send();
            let read = ann.get(path).header("upgrade", "websocket");
            let read = read.header("accept", "text/event-stream").send();
            assert!(!read.text().contains("secret"), "{}", read.text());
            // A query schema rejects every question about a member that it lacks.
            assert!(read.status == 200 || (which.1 == "koa" && read.status == 403));
            let head = ann.request("HEAD", path).send();
            assert_eq!(head.header("etag"), None);
            assert_ne!(
                head.header("content-length"),
                whole.header("content-length")
            );
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn such_a_caller_gets_no_join_in_an_envelope_that_is_not_described() {
    let schema = json!({"author": {"type": "String", "ref": "people"}});
    let items = json!({"schema": schema, "populate": {"path": "author"}});
    let people = json!({"schema": {"_id": "String", "salary": "String"}});
    let backend = app(
        (Kind::Express, "a"),
        json!({"people": people, "items": items}),
    );
    let backend = backend.described("envelope = { list = 'rows' }");
    backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
    let stack = stack(seeded(backend, json!([{"author": "bob"}])), only_items());
    assert!(admin(&stack).get("items").send().text().contains("secret"));
    for (_, text) in answers(&stack) {
        assert!(!text.contains("secret"), "{text}");
    }
}

#[test]
fn such_a_caller_gets_the_user_of_a_path_that_has_no_list_as_it_is() {
    let me = json!({"_id": oid(1), "home": {"city": "Oslo"}, "cards": [{"_id": oid(2), "n": 1}]});
    let login = json!({"token": "t", "user": me});
    for (answer, serves_get) in [(&me, true), (&me, false), (&login, true), (&login, false)] {
        let text = answer.to_string();
        let upstream = Recorder::seeing_checks(move |request| {
            match serves_get || request.method != "GET" || request.path() != "/items" {
                true => Reply::json(200, &text),
                false => Reply::new(404),
            }
        });
        let gateway = Setup::usual(&upstream.upstream("feathers"), only_items()).start();
        let mut requests = vec![
            gateway.post("/items").json(json!({})),
            gateway.get("/items/me"),
        ];
        requests.extend(serves_get.then(|| gateway.get("/items")));
        for request in requests {
            let shown = request.bearer(&user("ann", &["user"])).send();
            assert_eq!(shown.expect(200).json(), *answer);
        }
    }
}

#[test]
fn a_login_passes_where_the_app_refuses_every_other_request_of_a_stranger() {
    let login = json!({"token": "t", "user": {"_id": oid(1), "home": {"city": "Oslo"}}});
    let text = login.to_string();
    let upstream = Recorder::seeing_checks(move |request| match request.method.as_str() {
        "POST" => Reply::json(200, &text),
        _ => Reply::new(401),
    });
    let gateway = Setup::usual(&upstream.upstream("feathers"), only_items()).start();
    let request = gateway.post("/items").bearer(&user("ann", &["user"]));
    assert_eq!(request.json(json!({})).send().expect(200).json(), login);
}

#[test]
fn such_a_caller_gets_no_doubtful_object_in_lines_of_json() {
    let line = json!({"_id": oid(1), "author": {"_id": oid(2), "salary": "secret"}});
    let upstream = Recorder::seeing_checks(move |request| match request.path() {
        "/items/export" => Reply::new(200).body(format!("{line}\n{line}\n")),
        _ => Reply::json(200, "[]"),
    });
    let gateway = Setup::usual(&upstream.upstream("feathers"), only_items()).start();
    let export = |role| {
        gateway
            .get("/items/export")
            .bearer(&user("ann", &[role]))
            .send()
    };
    assert!(export("admin").text().contains("secret"));
    let refusal = export("user").expect(502).text();
    assert!(
        !refusal.contains("secret") && refusal.contains("`handlers`"),
        "{refusal}"
    );
}

#[test]
fn a_write_that_is_answered_with_no_document_succeeds_where_references_are_declared() {
    let upstream = Recorder::seeing_checks(|request| match request.method.as_str() {
        "POST" => Reply::json(201, r#"{"success": true}"#),
        _ => Reply::json(200, "[]"),
    });
    let lines = "[upstream.api]\nfilter.name = 'q'\nenvelope.one = 'data'\n\
                 [upstream.schema.items]\nreferences.author = 'people'\n";
    let gateway = Setup::usual(&(upstream.upstream("custom") + lines), only_items()).start();
    let create = gateway.post("/items").bearer(&user("ann", &["user"]));
    assert_eq!(
        create.json(json!({"n": 1})).send().expect(201).json(),
        json!({})
    );
}

fn such_a_caller_gets_an_answer_with_no_join_as_it_is(which: App) {
    let schema = json!({"qty": "Number", "home": {"city": "String"}});
    let backend = app(which, json!({"items": {"schema": schema}}));
    let backend = seeded(backend, json!([{"qty": 1, "home": {"city": "Oslo"}}]));
    let stack = stack(backend, only_items());
    let (ann, admin) = (ann(&stack), admin(&stack));
    let raised = ann.patch(&item(1), json!({"$inc": {"qty": 1}})).send();
    assert!(raised.expect(200).text().contains("Oslo"));
    assert_eq!(ann.read(&item(1))["qty"], 2);
    for path in ["items", &item(1), "items/none"] {
        let [shown, whole] = [&ann, &admin].map(|it| it.get(path).send());
        assert_eq!((shown.status, shown.text()), (whole.status, whole.text()));
        assert_eq!(shown.header("etag"), whole.header("etag"));
        if let Some(etag) = shown.header("etag").filter(|_| shown.status == 200) {
            let again = ann.get(path).header("if-none-match", etag);
            again.send().expect(304);
        }
    }
    let deleted = ann.delete(&item(1)).send().expect(200);
    assert!(deleted.text().contains("Oslo"));
}

fn stored_objects_are_shown_and_asked_about_once(which: App) {
    let schema = json!({
        "owner": "String", "pin": "String", "note": "String",
        "home": {"city": "String", "spot": {"lat": "Number"}},
        "size": {"width": "Number"}, "flags": {"open": "Boolean"}, "text": {"long": "String"},
        "lines": [{"$schema": {"qty": "Number"}, "$options": {"_id": false}}],
        "parts": [{"$schema": {"sku": "String"}}],
        "look": {"theme": {"type": "String", "default": "dark"}},
    });
    let document = json!({
        "owner": "ann", "pin": "1", "note": "n", "home": {"city": "Oslo", "spot": {"lat": 1.5}},
        "size": {"width": 2}, "flags": {"open": true}, "text": {"long": "a b ".repeat(5000)},
        "lines": [{"qty": 1}], "parts": [{"_id": {"$oid": oid(9)}, "sku": "a"}],
    });
    let mut backend = seeded(
        app(which, json!({"items": {"schema": schema}})),
        json!([document]),
    );
    let whole = backend.direct.get(backend.path(&item(1))).send();
    let relay = relay::counting(&mut backend);
    let stack = stack(backend, own_items());
    assert_eq!(
        ann(&stack).read(&item(1)),
        crate::support::plain(&whole.json())
    );
    ann(&stack).list("items");
    let before = relay.requests().len();
    ann(&stack).list("items");
    assert_eq!(relay.requests().len(), before + 1);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_object_outside_the_query_schema_needs_a_declaration_only_if_it_is_visible() {
    for home in [
        json!({"city": "Oslo", "spot": {"lat": 1}}),
        json!({"_id": "h", "city": "Oslo"}),
    ] {
        needs_a_declaration(home);
    }
}

fn needs_a_declaration(home: Value) {
    let backend = || {
        let schema = json!({"owner": "String", "note": "String", "home": {"city": "String"}});
        let models = json!({"items": {"schema": schema, "queryable": ["owner"]}});
        seeded(
            app((Kind::Feathers, "koa"), models),
            json!([{"owner": "ann", "home": home}]),
        )
    };
    let [list, one, write] = answers(&stack(backend(), own_items()));
    for (status, text) in [list, one] {
        assert!(
            status == 403 && text.contains("the object in `home`"),
            "{text}"
        );
    }
    assert!(write.0 == 200 && !write.1.contains("Oslo"), "{write:?}");

    let declared = declaring(backend(), own_items(), "types.home = 'object'");
    assert_eq!(ann(&declared).list("items")[0]["home"], home);
    for mask in [
        json!({"home": 0}),
        json!({"home.city": 0, "home.spot": 0, "home._id": 0}),
    ] {
        let stack = stack(backend(), under(json!({"projectResponse": mask})));
        assert_eq!(
            ann(&stack).list("items"),
            [json!({"_id": oid(1), "owner": "ann"})]
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_resolver_that_copies_a_hidden_field_is_left_out_where_it_can_be_selected() {
    for words in ["koa", "koa_bare"] {
        let schema = json!({"note": "String", "pin": "String", "hint": "String"});
        let models = json!({"items": {"schema": schema, "resolvers": {"hint": ["pin"]}}});
        let document = json!({"note": "n", "pin": "1234", "extra": 1});
        let backend = seeded(app((Kind::Feathers, words), models), json!([document]));
        let shown = ann(&stack(backend, hiding("pin"))).read(&item(1));
        assert_eq!(shown, json!({"_id": oid(1), "note": "n", "extra": 1}));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn mongoose_shows_no_join_in_a_virtual_or_behind_many_objects() {
    let to_people = json!({"type": "String", "ref": "people"});
    let person =
        json!({"ref": "people", "localField": "by", "foreignField": "_id", "justOne": true});
    let many = Value::from_iter((0..40).map(|n| (format!("k{n}"), json!({"n": n}))));
    let document = json!({"owner": "ann", "by": "bob", "a": many, "z": {"by": "bob"}});
    for field in ["person", "z.by"] {
        let items = json!({
            "schema": {"owner": "String", "note": "String", "by": "String", "a": "Mixed", "z": {"by": to_people}},
            "virtuals": {"person": person}, "populate": {"path": field, "select": "-_id"},
            "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}},
        });
        let people = json!({"schema": {"_id": "String", "salary": "String"}});
        let backend = app(
            (Kind::Restify, "a"),
            json!({"people": people, "items": items}),
        );
        backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
        let stack = stack(seeded(backend, json!([document])), own_items());
        assert_shows_nothing(&stack, field, false);
        assert_eq!(ann(&stack).read(&item(1))["a"], many);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn maps_of_objects_and_keys_that_no_filter_can_name_are_shown() {
    let document = |n| {
        let votes = json!({format!("user{n}"): {"stars": n}, "a@b.c": {"stars": 1}});
        json!({"owner": "ann", "votes": votes, "mails": {"a@b.c": 1}, "grid": [[{"x": 1}]], "none": {}})
    };
    let schema = json!({"owner": "String", "votes": "Mixed", "mails": "Mixed", "grid": "Mixed", "none": "Mixed"});
    for kind in [Kind::Restify, Kind::FastApi] {
        let backend = app((kind, "a"), json!({"items": {"schema": schema}}));
        let backend = seeded(backend, (0..100).map(document).collect());
        let whole = backend.documents(&backend.direct.get(backend.path("items")).send());
        assert_eq!(ann(&stack(backend, own_items())).list("items"), whole);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_object_that_an_eve_hook_puts_in_is_not_shown() {
    let schema = json!({"owner": {"type": "string"}, "author": {"type": "string"}, "home": {"type": "dict"}});
    let backend = eve_with(
        json!({"HOOKS": {"computed": {"author": "home"}}}),
        schema,
        json!({}),
    );
    let document = json!({"owner": "ann", "author": "bob", "home": {"city": "Oslo"}});
    let shown = ann(&stack(seeded(backend, json!([document])), own_items())).read(&item(1));
    assert_eq!(
        [&shown["author"], &shown["home"]],
        [&json!(null), &document["home"]]
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_join_in_a_list_of_lists_shows_nothing() {
    let items = json!({"schema": {}, "resolvers": {"grid": ["grid", "people"]}});
    let backend = app((Kind::Feathers, "koa_bare"), json!({"items": items}));
    backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
    let document = json!({"owner": "ann", "grid": [["bob"]], "cells": [[1], [{"name": "a"}]]});
    let stack = stack(seeded(backend, json!([document])), own_items());
    assert_shows_nothing(&stack, "grid", false);
    assert_eq!(ann(&stack).read(&item(1))["cells"], document["cells"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_copy_in_one_document_shows_no_join_in_another_on_an_api_with_no_projection() {
    let author =
        json!({"ref": "people", "localField": "by", "foreignField": "_id", "justOne": true});
    let items = json!({
        "schema": {"owner": "String", "note": "String", "by": "String"},
        "virtuals": {"author": author}, "options": {"toJSON": {"virtuals": true}},
        "populate": {"path": "author", "select": "-_id"},
    });
    let people = json!({"schema": {"_id": "String", "salary": "String"}});
    let (joined, copy) = (
        json!({"owner": "ann", "by": "bob"}),
        json!({"salary": "old"}),
    );
    let both = crate::support::shop::with(joined.clone(), json!({"author": copy}));
    for first in [joined, both] {
        let models = json!({"people": people, "items": items});
        let mut backend = app((Kind::Express, "plain"), models);
        backend.api.remove("select").unwrap();
        backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
        let backend = seeded(backend, json!([first, {"owner": "bob", "author": copy}]));
        assert_shows_nothing(&stack(backend, own_items()), "author", true);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_default_of_a_subdocument_is_shown_before_any_document_stores_one() {
    let look = json!({"$schema": {"theme": {"type": "String", "default": "dark"}}});
    let schema = json!({"owner": "String", "look": {"type": look, "default": {}}});
    for kind in [Kind::Restify, Kind::Express] {
        let items = json!({"schema": schema, "serve": {"lean": false}});
        let backend = app((kind, "plain"), json!({"items": items}));
        let stack = stack(seeded(backend, json!([{"owner": "ann"}])), own_items());
        assert_eq!(ann(&stack).read(&item(1))["look"]["theme"], "dark");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn strict_queries_hide_no_object_outside_the_schema_or_in_a_large_map() {
    let votes = Value::from_iter((0..90).map(|n| (format!("user{n}"), json!({"stars": n}))));
    let document = json!({"owner": "ann", "old": {"a": "x"}, "older": [{"a": 1}], "votes": votes});
    let schema = json!({"owner": "String", "votes": "Mixed"});
    for strict in [json!(true), json!("throw")] {
        let items = json!({"schema": schema, "options": {"strictQuery": strict}});
        let backend = app((Kind::Restify, "a"), json!({"items": items}));
        let backend = seeded(backend, json!([document]));
        let whole = backend.documents(&backend.direct.get(backend.path("items")).send());
        assert_eq!(whole[0]["older"], document["older"]);
        assert_eq!(ann(&stack(backend, own_items())).list("items"), whole);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_caller_gets_no_join_by_storing_an_object_under_its_name() {
    // The second is what the app joins in for her, and the third is served as it is stored.
    for planted in [
        json!({"by": "bob", "author": {"salary": "x"}}),
        json!({"by": "ann", "author": {"salary": "her own"}}),
        json!({"by": null, "author": {"salary": "x"}}),
    ] {
        let models = json!({"items": {"schema": {}}, "people": {"schema": {}}});
        let backend = app((Kind::FastApi, "joining"), models);
        let people =
            json!([{"_id": "bob", "salary": "secret"}, {"_id": "ann", "salary": "her own"}]);
        backend.seed("people", people);
        let documents = json!([{"owner": "ann"}, {"owner": "bob", "by": "bob"}]);
        let stack = stack(seeded(backend, documents), own_items());
        for body in [planted, json!({"by": "bob"})] {
            let answer = ann(&stack).patch(&item(1), body).send().expect(200);
            assert!(!answer.text().contains("secret"), "{}", answer.text());
        }
        assert_shows_nothing(&stack, "author", true);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_odd_object_of_one_caller_takes_nothing_from_another() {
    let own = json!({"_id": "k", "theme": "x"});
    let documents =
        json!([{"owner": "ann", "v": own}, {"owner": "bob", "v": {"_id": "1", "a.b": 2}}]);
    for kind in [Kind::Restify, Kind::Express, Kind::FastApi] {
        let models = json!({"items": {"schema": {"owner": "String", "v": "Mixed"}}});
        let stack = stack(
            seeded(app((kind, "plain"), models), documents.clone()),
            own_items(),
        );
        assert_eq!(stack.user("bob", &["user"]).list("items").len(), 1);
        assert_eq!(ann(&stack).read(&item(1))["v"], own);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn stored_objects_are_shown_where_mongoose_takes_no_operator() {
    let schema =
        json!({"owner": "String", "pin": "String", "home": {"city": "String"}, "extra": "Mixed"});
    let shown =
        json!({"_id": oid(1), "owner": "ann", "home": {"city": "Bergen"}, "extra": {"n": 1}});
    for policy in [own_items(), hiding("pin")] {
        let backend = mongoose(schema.clone(), json!({"sanitizeFilter": true}));
        let backend = seeded(backend, json!([shown]));
        let has_owner = backend.filter(json!({"owner": {"$exists": true}}));
        backend
            .direct
            .get(backend.path("items"))
            .params(has_owner)
            .send()
            .expect(400);
        assert_eq!(
            ann(&stack(backend, policy)).list("items"),
            std::slice::from_ref(&shown)
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stored_object_is_shown_around_a_join() {
    let schema = json!({"owner": "String", "last": "Mixed"});
    let populate =
        json!({"path": "last.by", "model": "people", "select": "-_id", "strictPopulate": false});
    let people = json!({"schema": {"_id": "String", "salary": "String"}});
    let models = json!({"people": people, "items": {"schema": schema, "populate": populate}});
    let backend = app((Kind::Express, "plain"), models);
    backend.seed("people", json!([{"_id": "bob", "salary": "secret"}]));
    let document = json!({"owner": "ann", "last": {"by": "bob", "text": "hello"}});
    let stack = stack(seeded(backend, json!([document])), own_items());
    let whole = stack.direct.get(stack.path("items")).send();
    assert!(whole.text().contains("secret"));
    let shown = ann(&stack).read(&item(1));
    assert_eq!(shown["last"], json!({"by": null, "text": "hello"}));
}
