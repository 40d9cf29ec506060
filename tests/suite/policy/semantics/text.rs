//! `text_operators`: `like` and its relatives, as in SQL or as in Baasix.

use serde_json::{Value, json};

use super::warned;
use crate::support::admin::{Node, admin_of, root, with_admin};
use crate::support::commands::offline;
use crate::support::{Backend, Kind, Setup, user};

const TITLES: [&str; 4] = ["secret", "top secret plan", "Secret", "menu"];

fn reading(role: &str, condition: Value) -> Value {
    json!({"id": role, "role_Id": role, "collection": "orders", "action": "read", "conditions": {"item": condition}})
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn each_operator_has_the_meaning_that_is_set_in_files_and_in_the_store() {
    let cases: [(&str, &str, &[usize], &[usize]); 8] = [
        ("like", "secret", &[0], &[0, 1]),
        ("notLike", "secret", &[1, 2, 3], &[2, 3]),
        ("iLike", "SECRET", &[0, 2], &[0, 1, 2]),
        ("notILike", "SECRET", &[1, 3], &[3]),
        ("like", "s_c%t", &[0], &[0, 1]),
        ("startsWith", "sec", &[0], &[0, 2]),
        ("startsWith", "m_n", &[], &[3]),
        ("endsWith", "PLAN", &[], &[1]),
    ];
    // Eve refuses `$regex` by default.
    for backend in [Kind::Restheart, Kind::Restify].map(Backend::fresh) {
        let ids = backend.seed(
            "orders",
            TITLES.iter().map(|item| json!({"item": item})).collect(),
        );
        let permissions = |place: &str| {
            let numbered = cases.iter().enumerate();
            let all = numbered.map(|(n, (operator, text, ..))| {
                reading(&format!("{place}{n}"), json!({*operator: text}))
            });
            json!({"permissions": all.collect::<Value>()})
        };
        for setting in [None, Some("sql"), Some("baasix")] {
            let setup = with_admin(Setup::usual(&backend.upstream(), permissions("file")));
            let gateway = match setting {
                Some(meaning) => setup.set("policy.text_operators", meaning).start(),
                None => setup.start(),
            };
            let admin = admin_of(&gateway);
            admin
                .post("/import")
                .bearer(&root())
                .json(permissions("store"))
                .send()
                .expect(200);
            for (n, (operator, text, sql, baasix)) in cases.iter().enumerate() {
                let rows = if setting == Some("baasix") {
                    baasix
                } else {
                    sql
                };
                for role in [format!("file{n}"), format!("store{n}")] {
                    let token = user("ann", &[&role]);
                    let list = gateway.get(backend.path("orders")).bearer(&token).send();
                    let listed = backend.ids(&list.expect(200));
                    for (row, id) in ids.iter().enumerate() {
                        let by_id = gateway
                            .get(backend.item_path("orders", id))
                            .bearer(&token)
                            .send();
                        let found = [listed.contains(id), by_id.status == 200];
                        assert_eq!(
                            found,
                            [rows.contains(&row); 2],
                            "{setting:?} {role} {operator} {text} {row}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn check_warns_where_the_meanings_differ_until_one_is_set() {
    let setup = |condition| {
        offline(
            "restheart",
            json!({"permissions": [reading("user", condition)]}),
        )
    };
    let secret = || setup(json!({"notLike": "secret"}));
    assert_eq!(
        warned(&secret(), "text-operators"),
        [
            "rule `permissions/user` uses `notLike`, which must match the whole text here, but in Baasix any part of it"
        ]
    );
    assert_eq!(
        warned(&setup(json!({"endsWith": ".pdf"})), "text-operators").len(),
        1
    );
    for quiet in [
        secret().set("policy.text_operators", "sql"),
        secret().set("policy.text_operators", "baasix"),
        setup(json!({"notLike": "%secret%"})),
        setup(json!({"startsWith": "2024-"})),
    ] {
        assert_eq!(warned(&quiet, "text-operators"), [""; 0]);
    }
}

#[test]
fn serve_warns_of_a_stored_permission_once() {
    let node = Node::with(json!({"acl": []}), |setup| setup);
    for role in ["first", "second"] {
        node.import(json!({"permissions": [reading(role, json!({"like": "a"}))]}));
        let line = node
            .gateway
            .stderr()
            .wait_for(&format!("`permissions/{role}`"));
        assert!(line.contains("text_operators"), "{line}");
    }
    assert_eq!(
        node.gateway
            .stderr()
            .text()
            .matches("`permissions/first`")
            .count(),
        1
    );
}
