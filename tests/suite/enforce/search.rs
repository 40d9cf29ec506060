//! `$text` for a restricted caller.

use mongodb::bson::doc;
use serde_json::{Value, json};

use crate::support::policies::rule;
use crate::support::refusal::{forbidden, hidden_field, unenforceable};
use crate::support::stack::Stack;
use crate::support::teams::{self, ann};
use crate::support::tracker::{hex, id, on_every_kind, on_kinds, seed};
use crate::support::{Kind, Request, Setup};

on_every_kind!(
    a_search_finds_only_the_callers_documents,
    a_search_needs_every_indexed_field_to_be_visible,
);

on_kinds!([eve Eve, restheart Restheart]: the_best_match_can_come_first);

on_kinds!([restheart Restheart]:
    an_index_that_has_more_than_is_declared_is_noticed,
    a_score_is_shown_but_takes_no_tested_fields_place,
);

fn open(kind: Kind, setup: Setup) -> Stack {
    let backend = teams::app(kind, json!({}));
    seed(
        &backend,
        "tasks",
        [
            json!({"_id": id(1), "title": "fuel the big old rocket", "secret": "a", "status": "open"}),
            json!({"_id": id(2), "title": "rocket", "secret": "b"}),
            json!({"_id": id(3), "title": "rocket", "org": "globex"}),
            json!({"_id": id(4), "title": "lunch"}),
        ],
    );
    Stack::from_setup(backend, setup)
}

fn under(mask: Value) -> Setup {
    let filter = json!({"$or": [{"org": "@user.org"}, {"org": "shared"}]});
    teams::setup(
        json!({"acl": [rule("true", json!({"readFilter": filter, "projectResponse": mask}))]}),
    )
}

fn rocket() -> Value {
    json!({"$text": {"$search": "rocket"}})
}

fn search(stack: &Stack, filter: Value) -> Request<'_> {
    ann(stack).get("tasks").params(stack.filter(filter))
}

fn a_search_finds_only_the_callers_documents(kind: Kind) {
    for setup in [
        under(json!({"secret": 0})),
        under(json!({})).set("upstream.schema", toml::Table::new()),
    ] {
        let stack = open(kind, setup);
        assert_eq!(
            stack.ids(&search(&stack, rocket()).send()),
            [hex(1), hex(2)]
        );
        let narrowed = search(&stack, json!({"$and": [rocket(), {"status": "open"}]}));
        assert_eq!(stack.ids(&narrowed.send()), [hex(1)]);
        let count = ann(&stack)
            .at("GET", &stack.count_path("tasks"))
            .params(stack.filter(rocket()));
        assert_eq!(stack.total(&count.send()), 2);
    }
}

fn a_search_needs_every_indexed_field_to_be_visible(kind: Kind) {
    let stack = open(kind, under(json!({"title": 0})));
    stack.refuses(
        search(&stack, rocket()),
        forbidden("`$text` would search a field that the caller may not read; filter by visible fields instead"),
    );
    let stack = open(
        kind,
        under(json!({"secret": 0})).set("upstream.schema", toml::Table::new()),
    );
    stack.refuses(
        search(&stack, rocket()),
        unenforceable("`$text` cannot be used while fields are hidden, unless the fields of the text index are declared in `upstream.schema.tasks.text`"),
    );
    let stack = open(kind, under(json!({"secret": 0})));
    let name = stack.filter(json!({}))[0].0;
    stack.refuses(
        search(&stack, json!({"$and": [rocket(), {"secret": "a"}]})),
        hidden_field(name, "secret"),
    );
}

fn the_best_match_can_come_first(kind: Kind) {
    let stack = open(kind, under(json!({"title": 1})));
    let sort = match kind {
        Kind::Eve => r#"[("score", {"$meta": "textScore"})]"#,
        _ => r#"{"score": {"$meta": "textScore"}}"#,
    };
    let found = stack.documents(&search(&stack, rocket()).query("sort", sort).send());
    assert_eq!(
        [&found[0]["title"], &found[1]["title"]],
        ["rocket", "fuel the big old rocket"]
    );
}

fn a_score_is_shown_but_takes_no_tested_fields_place(kind: Kind) {
    let score_in = |field: &str| json!({field: {"$meta": "textScore"}});
    for mask in [json!({"title": 1}), json!({"secret": 0})] {
        let stack = open(kind, under(mask));
        for field in ["score", "secret"] {
            let found = stack.documents(
                &search(&stack, rocket())
                    .query("keys", score_in(field))
                    .send(),
            );
            assert!(
                found.len() == 2
                    && found
                        .iter()
                        .all(|it| it[field].is_f64() && it["title"].is_string()),
                "{found:?}"
            );
        }
        stack.refuses(
            search(&stack, rocket()).query("keys", score_in("org")),
            hidden_field("keys", "org"),
        );
    }
}

fn an_index_that_has_more_than_is_declared_is_noticed(kind: Kind) {
    let stack = open(kind, under(json!({"secret": 0})));
    for key in [
        doc! {"title": "text", "secret": "text"},
        doc! {"$**": "text"},
    ] {
        let index = doc! {"name": "words", "key": key};
        for command in [
            doc! {"dropIndexes": "tasks", "index": "words"},
            doc! {"createIndexes": "tasks", "indexes": [index]},
        ] {
            stack.database.run_command(command).run().unwrap();
        }
        search(&stack, rocket()).send().expect(403);
    }
    let index = doc! {"name": "words", "key": {"title": "text"}, "language_override": "secret"};
    for command in [
        doc! {"dropIndexes": "tasks", "index": "words"},
        doc! {"update": "tasks", "updates": [{"q": {}, "u": {"$set": {"secret": "none"}}, "multi": true}]},
        doc! {"createIndexes": "tasks", "indexes": [index]},
    ] {
        stack.database.run_command(command).run().unwrap();
    }
    search(&stack, rocket()).send().expect(403);
    stack
        .gateway
        .stderr()
        .wait_for("its text index has `secret`");
}
