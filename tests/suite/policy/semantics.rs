//! A policy means what its source system means, or its author is told.

mod claims;
mod order;
mod roles;
mod text;

use serde_json::{Value, json};

use crate::explain::warnings::warnings_of;
use crate::support::admin::Node;
use crate::support::{Setup, user};

impl Node {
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

/// The warnings of `check` that have this code, less the code.
fn warned(setup: &Setup, code: &str) -> Vec<String> {
    let prefix = format!("{code}: ");
    let all = warnings_of(setup);
    let own = all.iter().filter_map(|line| line.strip_prefix(&prefix));
    own.map(str::to_owned).collect()
}
