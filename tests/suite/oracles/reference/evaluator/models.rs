//! What each of the five models grants or denies.

use serde_json::{Value, json};

use super::super::cases::PEOPLE;
use super::{Action, Fields, Grant, Kind, Reference, Request, Target, all, list, only, text};

impl<'a> Reference<'a> {
    pub(super) fn by_acl(&self, request: &Request, action: Action) -> Option<Grant> {
        let reading = |rule: &Value| {
            let mongo = &rule["mongo"];
            self.grant(
                or_empty(&mongo["readFilter"]),
                projected(&mongo["projectResponse"]),
                json!({}),
            )
        };
        let rule = self.first_rule(request.method, &request.path);
        if request.action() == Action::Read {
            return reading(rule?);
        }
        let writing = rule.and_then(|rule| {
            let (mongo, deletes) = (&rule["mongo"], request.method == "DELETE");
            let flag = if deletes {
                "allowBulkDelete"
            } else {
                "allowBulkPatch"
            };
            let inserts = request.method == "POST" && request.target == Target::Collection;
            let filter = if inserts {
                json!({})
            } else {
                or_empty(&mongo["writeFilter"])
            };
            let stamps = if deletes {
                json!({})
            } else {
                or_empty(&mongo["mergeRequest"])
            };
            self.grant(filter, all(), stamps)
                .filter(|_| request.target != Target::Bulk || mongo[flag] == true)
        });
        if action != Action::Read {
            return writing;
        }
        // A write's response shows what a GET would, and no more than its own rule's mask.
        let own_rule = rule.filter(|_| writing.is_some());
        let of_document = self
            .first_rule("GET", &request.path)
            .filter(|_| request.target != Target::Bulk);
        let of_insert = own_rule.filter(|_| request.method == "POST");
        let mut shown = reading(
            of_document
                .or(self.first_rule("GET", &request.collection_path()))
                .or(of_insert)?,
        )?;
        if let Some(rule) = own_rule {
            shown.fields = &shown.fields & &projected(&rule["mongo"]["projectResponse"]);
        }
        Some(shown)
    }

    fn first_rule(&self, method: &str, path: &str) -> Option<&'a Value> {
        let is_held = |role: &Value| {
            self.roles.contains(text(role))
                || (role == "$unauthenticated" && self.kind == Kind::Anonymous)
        };
        let is_true = |predicate: &str| {
            predicate.split(" or ").any(|terms| {
                terms
                    .split(" and ")
                    .all(|term| self.term(term, method, path) == Some(true))
            })
        };
        let rank = |rule: &Value| {
            rule["priority"]
                .as_i64()
                .map_or(i64::MAX, |n| if self.descending { -n } else { n })
        };
        list(&self.policy["acl"])
            .filter(|rule| list(&rule["roles"]).any(is_held) && is_true(text(&rule["predicate"])))
            .min_by_key(|rule| (rank(rule), text(&rule["_id"])))
    }

    /// `None` if the term needs a claim that is missing.
    fn term(&self, term: &str, method: &str, path: &str) -> Option<bool> {
        if let Some(negated) = term.strip_prefix("not ") {
            return self.term(negated, method, path).map(|holds| !holds);
        }
        let (name, argument) = term.trim_end_matches(')').split_once('(').unwrap();
        Some(match name {
            "method" => method == argument,
            "path" => path == argument,
            "path-prefix" => {
                argument == "/" || format!("{path}/").starts_with(&format!("{argument}/"))
            }
            "path-suffix" => path.ends_with(argument),
            "equals" => {
                let (variable, value) = argument.split_once(", ").unwrap();
                self.resolve(&variable.into())? == value
            }
            _ => panic!("no such predicate: {term}"),
        })
    }

    /// Whether a route permission allows the request, or denies it.
    pub(super) fn route(&self, request: &Request, allow: bool) -> bool {
        let method = request.method.to_lowercase();
        let mut paths = vec![format!("/routes{}", request.path)];
        if request.target == Target::Bulk && !allow {
            // A bulk write could reach any document, so a deny on one of them stops it.
            paths.extend(PEOPLE.map(|id| format!("/routes{}/{id}", request.collection_path())));
        }
        self.role_permissions(allow).any(|permission| {
            let action = text(&permission["action"]);
            (action == "*" || action == method || (action == "put" && method == "patch"))
                && paths
                    .iter()
                    .any(|path| self.fits(text(&permission["path"]), path, !allow))
        })
    }

    /// The filter and fields of each model permission that speaks of this action.
    pub(super) fn models(
        &self,
        collection: &str,
        action: Action,
        allow: bool,
    ) -> Vec<(Value, Fields)> {
        let name = ["read", "write", "write", "delete"][action as usize];
        let read = |permission: &Value| {
            let (model, field) = match text(&permission["path"]) {
                "/*" => ("*", "*"),
                path => path.strip_prefix("/models/")?.split_once('/')?,
            };
            let applies = [collection, "*"].contains(&model)
                && [name, "*"].contains(&text(&permission["action"]))
                && (field == "*" || action != Action::Delete);
            applies.then(|| {
                (
                    or_empty(&permission["filter"]),
                    only(|name| [name, "*"].contains(&field)),
                )
            })
        };
        self.role_permissions(allow).filter_map(read).collect()
    }

    pub(super) fn by_groups(&self, collection: &str, action: Action) -> Vec<Grant> {
        let groups = self.policy["models"][collection]
            .as_object()
            .into_iter()
            .flatten();
        let own = || json!({"_owner_id": "auth_id"});
        let grant = |(group, letters): (&String, &Value)| {
            let is_member = match group.as_str() {
                "all" => [Kind::Anonymous, Kind::Person].contains(&self.kind),
                "user" | "owner" => self.kind == Kind::Person,
                _ => self.roles.contains(group),
            };
            let filter = if group == "owner" { own() } else { json!({}) };
            match action {
                _ if !is_member
                    || !text(letters).contains(['r', 'c', 'u', 'd'][action as usize]) =>
                {
                    None
                }
                Action::Read | Action::Delete => self.grant(filter, all(), json!({})),
                Action::Create if self.kind != Kind::Anonymous || group != "all" => {
                    self.grant(json!({}), all(), own())
                }
                Action::Create | Action::Update => {
                    self.grant(filter, only(|name| name != "_owner_id"), json!({}))
                }
            }
        };
        groups.filter_map(grant).collect()
    }

    pub(super) fn by_permissions(&self, collection: &str, action: Action) -> Vec<Grant> {
        let held = list(&self.policy["permissions"]).filter(|permission| {
            self.roles.contains(text(&permission["role_Id"]))
                && permission["collection"] == collection
                && permission["action"] == ["read", "create", "update", "delete"][action as usize]
                && permission
                    .get("tenant_Id")
                    .is_none_or(|tenant| *tenant == self.claims["tenant"])
        });
        let grant = |permission: &Value| {
            let tenant = permission
                .get("tenant_Id")
                .map_or(json!({}), |tenant| json!({"tenant_Id": tenant}));
            let listed = &permission["fields"];
            let fields = only(|name| {
                action == Action::Delete
                    || listed.is_null()
                    || list(listed).any(|field| field == name || field == "*")
            });
            let stamps = if matches!(action, Action::Create | Action::Update) {
                tenant.clone()
            } else {
                json!({})
            };
            self.grant(
                json!({"$and": [or_empty(&permission["conditions"]), tenant]}),
                fields,
                stamps,
            )
        };
        held.filter_map(grant).collect()
    }

    pub(super) fn by_capability(&self, request: &Request, action: Action) -> bool {
        let principals = self.held_roles().chain(self.record);
        principals
            .flat_map(|principal| list(&principal["capabilities"]))
            .any(|capability| {
                let written = text(&capability["path"]);
                let is_open = self.subtree || written.ends_with("{...}");
                let closed = written.trim_end_matches("{...}").trim_end_matches('/');
                let pattern = format!("/{closed}{}", if is_open { "/{...}" } else { "" });
                let covers = |path: &str| self.fits(&pattern, path, false);
                let op = ["read", "create", "modify", "delete"][action as usize];
                [op, "write"].contains(&text(&capability["op"]))
                    && match request.target {
                        Target::Bulk => is_open && covers(&request.collection_path()),
                        _ => {
                            covers(&request.path)
                                || (request.method == "POST"
                                    && covers(&format!("{}/new-child", request.path)))
                        }
                    }
            })
    }
}

fn projected(projection: &Value) -> Fields {
    let includes = projection
        .as_object()
        .into_iter()
        .flatten()
        .any(|(_, choice)| choice == 1);
    only(|name| projection.get(name).is_some() == includes)
}

fn or_empty(object: &Value) -> Value {
    object.as_object().cloned().unwrap_or_default().into()
}
