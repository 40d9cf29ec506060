//! A policy means what its source system means, or its author is told.

mod order;
mod roles;
mod text;

use serde_json::{Value, json};

use crate::explain::warnings::warnings_of;
use crate::support::{Client, Gateway, Recorder, Setup, user};

/// A gateway with a store, before an upstream that answers everything.
struct Scene {
    gateway: Gateway,
    admin: Client,
    upstream: Recorder,
}

impl Scene {
    fn start(policy: Value, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let upstream = Recorder::answering("[]");
        let setup = Setup::usual(&upstream.upstream("restheart"), policy);
        let gateway = adjust(with_admin(setup)).start();
        Self {
            admin: admin_of(&gateway),
            gateway,
            upstream,
        }
    }

    fn import(&self, policy: Value) {
        let request = self.admin.post("/import").bearer(&root());
        request.json(policy).send().expect(200);
    }

    /// The filter that a list is forwarded with, or else the status of its refusal.
    fn list(&self, roles: &[&str]) -> Value {
        self.list_with(&user("ann", roles))
    }

    fn list_with(&self, token: &str) -> Value {
        let before = self.upstream.requests().len();
        let status = self.gateway.get("/orders").bearer(token).send().status;
        let mut forwarded = self.upstream.requests().split_off(before);
        assert_eq!(forwarded.is_empty(), status != 200);
        forwarded.pop().map_or(status.into(), |request| {
            let filter = request.query("filter").pop();
            filter.map_or(json!({}), |text| serde_json::from_str(&text).unwrap())
        })
    }
}

fn with_admin(setup: Setup) -> Setup {
    (setup.set("admin.listen", "127.0.0.1:0")).set("admin.root_role", "root")
}

fn admin_of(gateway: &Gateway) -> Client {
    let line = gateway.stderr().wait_for("admin API on ");
    Client::new(line.split_once("admin API on ").unwrap().1.trim())
}

fn root() -> String {
    user("rita", &["root"])
}

/// The warnings of `check` that have this code, less the code.
fn warned(setup: &Setup, code: &str) -> Vec<String> {
    let prefix = format!("{code}: ");
    let all = warnings_of(setup);
    let own = all.iter().filter_map(|line| line.strip_prefix(&prefix));
    own.map(str::to_owned).collect()
}
