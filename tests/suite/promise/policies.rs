//! Generates a caller and a policy in one or more of the five models, together with its meaning.

use std::rc::Rc;

use serde_json::{Map, Value, json};

use super::documents::{Dice, get, within};
use super::model::{Action, Fields, Model, Op, Right, Rows, Test, When};
use super::probe::{Endpoint, Probe};
use super::schema::{Deny, Grants};
use super::spelling::{Style, filter, operand};

const ACTIONS: [Action; 4] = [Action::Read, Action::Create, Action::Update, Action::Delete];

pub struct Policy {
    pub json: Value,
    /// The claims of the caller's token; null for a caller without one.
    pub claims: Value,
    pub multi_tenant: bool,
    pub model: Model,
}

/// `base` is the public path of the collection.
pub fn generate(dice: &mut Dice, base: &str) -> Policy {
    let schema = dice.schema.clone();
    let policy = Policy {
        json: json!({"roles": [{"_id": "staff"}, {"_id": "others"}]}),
        claims: if dice.chance(6) {
            Value::Null
        } else {
            schema.claims.clone()
        },
        multi_tenant: dice.chance(30),
        model: Model {
            schema: schema.clone(),
            rights: Vec::new(),
            blocks: Vec::new(),
        },
    };
    let mut writer = Writer {
        dice,
        base,
        policy,
        last_rows: None,
    };
    match schema.grants {
        Grants::Mixed => writer.mixed(),
        Grants::Acl => writer.acl(),
        Grants::Broad => writer.broad(),
    }
    for deny in &schema.denies {
        match deny {
            Deny::Model(action, rows, fields) => writer.deny(action, &writer.bound(rows), fields),
            Deny::Route(id) => writer.deny_route(id.clone()),
        }
    }
    writer.policy
}

struct Writer<'a> {
    dice: &'a mut Dice,
    base: &'a str,
    policy: Policy,
    last_rows: Option<Rows>,
}

impl Writer<'_> {
    fn mixed(&mut self) {
        let mut models = [
            (Self::acl as fn(&mut _), 30),
            (Self::routes, 30),
            (Self::permissions, 20),
            (Self::crud, 10),
            (Self::capabilities, 10),
        ];
        for _ in 0..self.dice.pick(&[1, 1, 1, 2, 2, 3]) {
            let total: u32 = models.iter().map(|(_, weight)| weight).sum();
            let mut left = self.dice.rng.u32(..total);
            for (write, weight) in &mut models {
                if left < *weight {
                    *weight = 0;
                    write(self);
                    break;
                }
                left -= *weight;
            }
        }
        if self.dice.chance(40) {
            self.denies();
        }
    }

    fn broad(&mut self) {
        let path = format!("/routes{}/*", self.base);
        self.permit(json!({"path": path, "action": "*", "allow": true}));
        let rows = self.rows(60);
        for action in self.model_permission("*", true, &rows, &Fields::ALL) {
            let when = Rc::new(is_about_documents);
            self.allow(action, rows.clone(), Fields::ALL, Vec::new(), when);
        }
    }

    /// One rule for each group of methods, before a generous one that must never be reached.
    fn acl(&mut self) {
        let groups: &[&[&str]] = match self.dice.chance(50) {
            true => &[&["GET"], &["POST"], &["PUT", "PATCH"], &["DELETE"]],
            false => &[&["GET"], &["POST", "PUT", "PATCH", "DELETE"]],
        };
        let role = self.when_signed_in("staff", "$unauthenticated");
        let mask = match self.dice.rng.u32(..10) {
            0..5 => Fields::Except(self.paths(4)),
            5..7 => Fields::Only([self.paths(12), vec!["_id"]].concat()),
            7 => Fields::Only(self.paths(12)),
            _ => Fields::ALL,
        };
        for &methods in groups {
            if self.dice.chance(10) {
                continue;
            }
            let mongo = match methods {
                ["GET"] => self.acl_read(&mask),
                _ => self.acl_write(methods),
            };
            let methods: Vec<_> = methods.iter().map(|m| format!("method('{m}')")).collect();
            let predicate = format!(
                "path-prefix('{}') and ({})",
                self.base,
                methods.join(" or ")
            );
            let rule = |role, priority, mongo| json!({"roles": [role], "predicate": predicate, "priority": priority, "mongo": mongo});
            let generous = json!({"allowBulkPatch": true, "allowBulkDelete": true});
            self.push("/acl", rule(role, 20, generous.clone()));
            self.push("/acl", rule(role, 10, mongo));
            self.push("/acl", rule("others", 1, generous));
        }
    }

    fn acl_read(&mut self, mask: &Fields) -> Value {
        let (rows, manages) = (self.rows(75), self.dice.chance(50));
        let (Fields::Only(paths) | Fields::Except(paths)) = mask;
        let choice = u8::from(matches!(mask, Fields::Only(_)));
        let projection: Value = paths.iter().map(|path| (*path, choice)).collect();
        let mut mongo =
            json!({"readFilter": filter(&rows, Style::Acl), "allowManagementRequests": manages});
        mongo["projectResponse"] = if mask.is_all() {
            Value::Null
        } else {
            projection
        };
        let when = Rc::new(move |probe: &Probe| {
            !probe.shouts && (manages || probe.endpoint != Endpoint::Manage)
        });
        self.allow(Action::Read, rows, mask.clone(), Vec::new(), when);
        mongo
    }

    fn acl_write(&mut self, methods: &'static [&'static str]) -> Value {
        let rows = self.rows(75);
        let choices = Rows(vec![self.dice.schema.stamps.clone()]);
        let mut stamps = self.dice.some(&self.bound(&choices).0[0], 2);
        stamps.retain(|stamp| !stamp.value.is_null() && self.dice.chance(60));
        let merged: Value = stamps
            .iter()
            .map(|stamp| (stamp.path, operand(stamp, Style::Acl)))
            .collect();
        let stamps: Vec<_> = (stamps.into_iter())
            .map(|stamp| (stamp.path, stamp.value))
            .collect();
        let [patches, deletes, modes, manages] = [0; 4].map(|_| self.dice.chance(70));
        let serves = move |probe: &Probe| {
            let has_flag = match probe.endpoint {
                Endpoint::UpdateMany => patches,
                Endpoint::DeleteMany => deletes,
                Endpoint::Manage => manages,
                _ => modes || !probe.has_write_mode(),
            };
            has_flag && !probe.shouts && methods.contains(&probe.method_for_rules())
        };
        let mut allow = |action, rows: &Rows, when: When| {
            self.allow(action, rows.clone(), Fields::ALL, stamps.clone(), when);
        };
        // A `writeFilter` spares plain inserts.
        let inserts = Rc::new(move |probe: &Probe| serves(probe) && !probe.upserts);
        let upserts = Rc::new(move |probe: &Probe| serves(probe) && probe.upserts);
        allow(Action::Create, &Rows::default(), inserts);
        allow(Action::Create, &rows, upserts);
        allow(Action::Update, &rows, Rc::new(serves));
        allow(Action::Delete, &rows, Rc::new(serves));
        json!({
            "writeFilter": filter(&rows, Style::Acl), "mergeRequest": merged,
            "allowBulkPatch": patches, "allowBulkDelete": deletes,
            "allowWriteMode": modes, "allowManagementRequests": manages,
        })
    }

    fn routes(&mut self) {
        let mut open = vec!["get", "post", "put", "delete"];
        if self.dice.chance(25) {
            open.remove(self.dice.rng.usize(..4));
        }
        let path = format!("/routes{}/*", self.base);
        for action in &open {
            self.permit(json!({"path": path, "action": action, "allow": true}));
        }
        let gate: When = Rc::new(move |probe: &Probe| {
            is_about_documents(probe) && !probe.shouts && open.contains(&route_action(probe))
        });
        for (action, most) in [("read", 3), ("write", 2), ("delete", 1), ("*", 1)] {
            for _ in 0..self.dice.rng.u32(u32::from(action != "*")..=most) {
                let (rows, fields) = (self.rows(70), self.fields(action != "delete", 10));
                for action in self.model_permission(action, true, &rows, &fields) {
                    let fields = with_id(action, &fields);
                    self.allow(action, rows.clone(), fields, Vec::new(), gate.clone());
                }
            }
        }
    }

    /// Denies belong to the routes model, and win over every model.
    fn denies(&mut self) {
        self.last_rows = None;
        for _ in 0..self.dice.rng.u32(1..=2) {
            let action = self.dice.pick(&["read", "read", "write", "delete", "*"]);
            let fields = self.fields(action != "delete", 3);
            let rows = self.rows(if fields.is_all() { 95 } else { 50 });
            self.deny(action, &rows, &fields);
        }
        if self.dice.chance(40) {
            let id = self.dice.id();
            self.deny_route(id);
        }
    }

    fn deny(&mut self, action: &str, rows: &Rows, fields: &Fields) {
        for action in self.model_permission(action, false, rows, fields) {
            self.policy.model.rights.push(Right {
                allow: false,
                action,
                rows: Some(rows.clone())
                    .filter(|rows| !rows.is_unresolved())
                    .unwrap_or_default(),
                fields: fields.clone(),
                stamps: Vec::new(),
                when: Rc::new(|_| true),
            });
        }
    }

    fn deny_route(&mut self, id: String) {
        let path = format!("/routes{}/{id}", self.base);
        self.permit(json!({"path": path, "action": "*", "allow": false}));
        self.policy.model.blocks.push(Rc::new(move |probe: &Probe| {
            let named = probe.id.as_ref();
            named.map_or(probe.changes_many(), |named| {
                named.eq_ignore_ascii_case(&id)
            })
        }));
    }

    /// Writes `/models/` permissions, and returns the actions that they are about.
    fn model_permission(
        &mut self,
        action: &str,
        allow: bool,
        rows: &Rows,
        fields: &Fields,
    ) -> Vec<Action> {
        let names = match fields {
            Fields::Only(names) => names.clone(),
            Fields::Except(_) => vec!["*"],
        };
        for name in names {
            let (path, filter) = (
                format!("/models/orders/{name}"),
                filter(rows, Style::Routes),
            );
            self.permit(json!({"path": path, "action": action, "allow": allow, "filter": filter}));
        }
        match action {
            "read" => vec![Action::Read],
            "write" => vec![Action::Create, Action::Update],
            "delete" => vec![Action::Delete],
            _ if fields.is_all() => ACTIONS.into(),
            _ => ACTIONS[..3].into(),
        }
    }

    fn permissions(&mut self) {
        for action in ACTIONS.into_iter().chain([Action::Read, Action::Update]) {
            let (mut rows, fields) = (self.rows(65), self.fields(true, 12));
            let mut permission = json!({
                "role_Id": self.dice.pick(&[["staff"; 9].as_slice(), &["others"]].concat()),
                "collection": "orders",
                "action": format!("{action:?}"),
                "conditions": filter(&rows, self.dice.pick(&[Style::Conditions, Style::Acl])),
            });
            if let Fields::Only(names) = &fields {
                permission["fields"] = json!(names);
            }
            let mut stamps = Vec::new();
            if self.policy.multi_tenant {
                permission["tenant_Id"] =
                    self.dice.pick(&["north", "north", "north", "south"]).into();
                rows.0
                    .push(vec![self.by_claim("tenant_Id", Op::Eq, "tenant")]);
                stamps.push(("tenant_Id", "north".into()));
            }
            let is_mine = permission["role_Id"] == "staff" && permission["tenant_Id"] != "south";
            if is_mine && self.when_signed_in(true, false) {
                let fields = with_id(action, &fields);
                self.allow(action, rows, fields, stamps, Rc::new(is_about_documents));
            }
            self.push("/permissions", permission);
        }
    }

    fn crud(&mut self) {
        let mut groups = Map::from_iter([("admin".into(), "crud".into())]);
        for (group, percent) in [("owner", 85), ("user", 20), ("staff", 15), ("all", 15)] {
            let mut letters = String::new();
            for (letter, action) in "crud".chars().zip([1, 0, 2, 3].map(|n| ACTIONS[n])) {
                if !self.dice.chance(percent) {
                    continue;
                }
                letters.push(letter);
                let owned = self.by_claim("_owner_id", Op::Eq, "sub");
                let stamps = action == Action::Create && !owned.value.is_null();
                let fields = match action {
                    Action::Create | Action::Update if !stamps => Fields::Except(vec!["_owner_id"]),
                    _ => Fields::ALL,
                };
                let stamps = Vec::from_iter(stamps.then(|| ("_owner_id", owned.value.clone())));
                let rows = match group == "owner" && action != Action::Create {
                    true => Rows::one(owned),
                    false => Rows::default(),
                };
                if self.when_signed_in(true, group == "all") {
                    self.allow(action, rows, fields, stamps, Rc::new(is_about_documents));
                }
            }
            groups.insert(group.into(), letters.into());
        }
        self.policy.json["models"] = json!({"orders": groups});
    }

    fn capabilities(&mut self) {
        let ops = [
            ("read", &ACTIONS[..1]),
            ("create", &ACTIONS[1..2]),
            ("modify", &ACTIONS[2..3]),
            ("delete", &ACTIONS[3..]),
            ("write", &ACTIONS[..]),
        ];
        for (op, actions) in self.dice.some(&ops, 5) {
            let one = self.dice.id();
            let last = self.dice.pick(&["{...}", "{any}", "{self}", &one, &one]);
            let capability = json!({"op": op, "path": format!("{}/{last}", self.base)});
            let role = self.callers_role();
            self.push(&format!("/roles/{role}/capabilities"), capability);
            let only = match last {
                "{...}" | "{any}" => None,
                "{self}" => Some(self.claim("sub")),
                id => Some(id.into()),
            };
            let rows = (only.clone()).map(|id| Rows::one(Test::literal("_id", Op::Eq, id)));
            let is_subtree = last == "{...}";
            let when: When = Rc::new(move |probe: &Probe| match (&only, probe.endpoint) {
                _ if probe.shouts => false,
                (Some(id), _) => probe.id.as_deref() == id.as_str(),
                (None, _) if probe.changes_many() => is_subtree,
                (None, Endpoint::Insert | Endpoint::InsertMany) => true,
                (None, Endpoint::Count) => is_subtree || !probe.suffix.is_empty(),
                (None, _) => is_subtree || probe.id.is_some(),
            });
            for action in actions {
                let rows = rows.clone().unwrap_or_default();
                self.allow(*action, rows, Fields::ALL, Vec::new(), when.clone());
            }
        }
    }

    /// A grant that needs a missing claim gives nothing.
    fn allow(
        &mut self,
        action: Action,
        rows: Rows,
        fields: Fields,
        stamps: Vec<(&'static str, Value)>,
        when: When,
    ) {
        let writes_fields = matches!(action, Action::Create | Action::Update);
        if !rows.is_unresolved() {
            self.policy.model.rights.push(Right {
                allow: true,
                action,
                rows,
                fields: if action == Action::Delete {
                    Fields::ALL
                } else {
                    fields
                },
                stamps: if writes_fields { stamps } else { Vec::new() },
                when,
            });
        }
    }

    /// A filter, with this chance of not being empty. Rules often share one, as in real policies.
    fn rows(&mut self, percent: u32) -> Rows {
        let shared = self.last_rows.take().filter(|_| self.dice.chance(35));
        let rows = shared.unwrap_or_else(|| self.new_rows(percent));
        self.last_rows.insert(rows).clone()
    }

    fn new_rows(&mut self, percent: u32) -> Rows {
        let schema = self.dice.schema.clone();
        match self.dice.rng.u32(..100) {
            0..2 => Rows::one(self.by_claim("owner", Op::Eq, "nickname")),
            roll if roll < percent => {
                let most = self.dice.pick(&[1, 2]);
                let rows = Rows(self.dice.some(&schema.clauses, most));
                self.bound(&rows)
            }
            _ => Rows::default(),
        }
    }

    fn fields(&mut self, may_list: bool, most: usize) -> Fields {
        match may_list && self.dice.chance(60) {
            true => Fields::Only(self.paths(most)),
            false => Fields::ALL,
        }
    }

    /// Paths of which none lies below another.
    fn paths(&mut self, most: usize) -> Vec<&'static str> {
        let mut paths: Vec<&str> = Vec::new();
        for _ in 0..self.dice.rng.usize(most.div_ceil(2)..=most) {
            let path = self.dice.path();
            if !paths.iter().any(|p| within(p, path) || within(path, p)) {
                paths.push(path);
            }
        }
        paths
    }

    fn by_claim(&self, path: &'static str, op: Op, claim: &'static str) -> Test {
        Test::by_claim(path, op, claim, self.claim(claim))
    }

    /// Without the values of claims, if the caller has no token.
    fn bound(&self, rows: &Rows) -> Rows {
        let mut rows = rows.clone();
        for test in rows.0.iter_mut().flatten() {
            if test.claim.is_some() && self.policy.claims.is_null() {
                test.value = Value::Null;
            }
        }
        rows
    }

    fn claim(&self, path: &str) -> Value {
        get(&self.policy.claims, path).cloned().unwrap_or_default()
    }

    fn when_signed_in<T>(&self, then: T, otherwise: T) -> T {
        if self.policy.claims.is_null() {
            otherwise
        } else {
            then
        }
    }

    fn permit(&mut self, permission: Value) {
        let role = self.callers_role();
        self.push(&format!("/roles/{role}/permissions"), permission);
    }

    /// The position in `roles` of one that the caller holds.
    fn callers_role(&mut self) -> usize {
        if self.policy.claims.is_null() && self.policy.json["roles"].get(2).is_none() {
            self.push("/roles", json!({"_id": "guests", "scope": "anonymous"}));
        }
        self.when_signed_in(0, 2)
    }

    /// Appends to the list at a JSON pointer, which it makes if need be.
    fn push(&mut self, pointer: &str, record: Value) {
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        let list = &mut self.policy.json.pointer_mut(parent).unwrap()[key];
        match list.as_array_mut() {
            Some(list) => list.push(record),
            None => *list = json!([record]),
        }
    }
}

fn is_about_documents(probe: &Probe) -> bool {
    probe.endpoint != Endpoint::Manage
}

fn route_action(probe: &Probe) -> &'static str {
    match probe.method_for_rules() {
        "GET" | "HEAD" => "get",
        "POST" => "post",
        "DELETE" => "delete",
        _ => "put",
    }
}

/// Outside the ACL model, `_id` is always readable.
fn with_id(action: Action, fields: &Fields) -> Fields {
    match (action, fields) {
        (Action::Read, Fields::Only(names)) => Fields::Only([names, &["_id"][..]].concat()),
        _ => fields.clone(),
    }
}
