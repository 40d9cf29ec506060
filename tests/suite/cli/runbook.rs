//! Each section of the runbook, with its own commands, before a real backend.

use std::fs;

use serde_json::{Value, json};

use crate::support::admin::{admin_of, root, with_admin};
use crate::support::manual::{bash, blocks};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Kind, Request, Response, Setup, eventually, oid, token, user};

const RUNBOOK: &str = include_str!("../../../docs/how-to/runbook.md");
const ID: &str = "66f1c2a9e4b0a1b2c3d4e5f6";

/// The page's invoices are the test apps' orders.
struct Day(Stack);

impl Day {
    fn start() -> Self {
        let backend = Backend::fresh(Kind::Restify);
        let order = |id, owner| json!({"_id": {"$oid": id}, "owner": owner, "status": "sent"});
        backend.seed(
            "orders",
            json!([order(ID.to_owned(), "bob"), order(oid(2), "ann")]),
        );
        let setup = with_admin(Setup::usual(ANY_UPSTREAM, json!({"acl": []})));
        let day = Self(Stack::from_setup(
            backend,
            setup.set("log.decisions", "decisions.log"),
        ));
        day.import(json!({"acl": [
            {"_id": "finance", "roles": ["finance"], "priority": 1, "predicate": "path-prefix('/orders')"},
            {"_id": "read", "roles": ["member"], "priority": 2, "predicate": "path-prefix('/orders') and method(GET)",
             "mongo": {"readFilter": {"owner": "@user._id"}}},
            {"_id": "edit", "roles": ["member"], "priority": 3, "predicate": "method(PATCH) and bson-request-whitelist(item)",
             "mongo": {"writeFilter": {"owner": "@user._id"}}},
        ]}));
        day
    }

    fn import(&self, policy: Value) {
        let admin = admin_of(&self.0.gateway);
        admin
            .post("/import")
            .bearer(&root())
            .json(policy)
            .send()
            .expect(200);
    }

    /// Returns once the request is in the log.
    fn send(&self, request: Request<'_>) -> Response {
        let log = self.0.gateway.folder().join("decisions.log");
        let lines = || fs::read_to_string(&log).unwrap().lines().count();
        let (before, response) = (lines(), request.send());
        eventually(|| lines() > before);
        response
    }

    fn list(&self, token: &str) -> Response {
        self.send(self.0.gateway.get("/orders").bearer(token))
    }

    fn pay(&self, token: &str) -> u16 {
        let request = self.0.gateway.patch(format!("/orders/{ID}")).bearer(token);
        self.send(
            request
                .header("X-Request-Id", "4f1c")
                .json(json!({"status": "paid"})),
        )
        .status
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        let (gateway, script) = (&self.0.gateway, script.replace("/invoices/", "/orders/"));
        bash(
            gateway.folder(),
            &script,
            &[("DOCGATE_ADMIN_URL", &admin_of(gateway).url())],
        )
    }
}

/// Every block of a section, so that none goes untested.
#[track_caller]
fn steps<const N: usize>(heading: &str) -> [&'static str; N] {
    let section = RUNBOOK.split("\n## ").find(|it| it.starts_with(heading));
    blocks(section.unwrap(), "sh").try_into().unwrap()
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stolen_token() {
    let (day, [revoke_token, revoke_user, trace]) = (Day::start(), steps("A stolen token"));
    let tokens =
        ["1", "2"].map(|jti| token(json!({"sub": "ann", "roles": ["member"], "jti": jti})));
    fs::write(day.0.gateway.folder().join("stolen.txt"), &tokens[0]).unwrap();
    let statuses = || tokens.each_ref().map(|token| day.list(token).status);
    assert_eq!(statuses(), [200, 200]);
    day.run(revoke_token);
    assert_eq!(statuses(), [401, 200]);
    day.run(revoke_user);
    assert_eq!(statuses(), [401, 401]);
    assert_eq!(
        day.run(trace)
            .matches(r#""127.0.0.1","GET","/orders",200]"#)
            .count(),
        3
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_leaver() {
    let (day, [remove], sue) = (Day::start(), steps("A leaver"), user("sue", &[]));
    day.run("docgate role assign finance sue");
    day.list(&sue).expect(200);
    day.run(remove);
    day.list(&sue).expect(401);
    let later = token(json!({"sub": "sue", "iat": jsonwebtoken::get_current_timestamp() + 5}));
    day.list(&later).expect(403);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_bad_policy_change() {
    let (day, [compare, restore, replay, search]) = (Day::start(), steps("A bad policy change"));
    let (bob, count) = (user("bob", &["member"]), |list: Response| {
        day.0.documents(&list).len()
    });
    day.run("docgate export good.json");
    day.import(json!({"acl": [{"_id": "read", "roles": ["member"], "priority": 2, "predicate": "path-prefix('/orders')"}]}));
    assert_eq!((count(day.list(&bob)), day.pay(&bob)), (2, 200));
    day.run("docgate revoke --user ann");

    let gains = day.run(compare);
    assert!(gains.contains("Gains\n  role member"), "{gains}");
    day.run(restore);
    let used = day.run(replay);
    assert!(
        used.contains("GET /orders: may read documents") && used.contains("by bob"),
        "{used}"
    );
    assert!(
        day.run(search)
            .contains(&format!(r#""bob",["{ID}"],["status"]]"#))
    );
    assert_eq!((count(day.list(&bob)), day.pay(&bob)), (1, 403));
    day.list(&user("ann", &["member"])).expect(401);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_unexplained_403_and_who_changed_the_document() {
    let (day, [find, explain, assign]) = (Day::start(), steps("An unexplained 403"));
    let bob = user("bob", &["member"]);
    assert_eq!(day.pay(&bob), 403);
    let line: Value = day.run(find).parse().unwrap();
    assert_eq!(
        line["closest"][0]["clause"], "bson-request-whitelist(item)",
        "{line}"
    );
    let explained = day.run(explain);
    assert!(
        explained.contains("refused with 403") && explained.contains("bson-request-whitelist"),
        "{explained}"
    );
    day.run(assign);
    assert_eq!(day.pay(&bob), 200);

    let [who] = steps("Who changed this document");
    let writes = day.run(who);
    assert!(
        writes.ends_with("\"bob\",\"update\",[\"status\"],200]\n"),
        "{writes}"
    );
}
