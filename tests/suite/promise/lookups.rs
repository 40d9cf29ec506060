//! Generated policies with lookups, `checkFilter` and tenancy, on the project tracker. MongoDB itself
//! says what each means: the test fills in the lookups with `distinct`, and runs the filter.
//!
//! Memberships and tasks change through the gateway between the caller's requests for comments.

use fastrand::Rng;
use mongodb::bson::{Bson, Document};
use serde_json::{Value, json};

use super::setting;
use crate::support::stack::{Caller, Stack};
use crate::support::tracker::*;
use crate::support::{Kind, Request, Response};

on_every_kind!(generated_rules_that_follow_references_hold);

const STATUSES: [&str; 3] = ["draft", "sent", "paid"];
const USERS: [&str; 2] = ["ann", "bob"];
/// Numbers up to this are used for each kind of document, and the last of them is never stored.
const COUNT: u32 = 9;

struct Policy {
    read: Value,
    write: Value,
    check: Value,
    /// The comments that a deny hides.
    denied: Option<Value>,
    has_tenancy: bool,
    declares_types: bool,
    max_values: usize,
}

struct Run {
    stack: Stack,
    policy: Policy,
    rng: Rng,
    /// The values of `projects` and of `tasks`, as MongoDB has them now.
    sets: [Value; 2],
}

fn generated_rules_that_follow_references_hold(kind: Kind) {
    let (first, requests) = (setting("SEED", 0), setting("REQUESTS", 60));
    let (mut served, mut refused) = (0, 0);
    for seed in first..first + setting("POLICIES", 12) {
        let mut run = Run::new(kind, seed);
        for _ in 0..requests {
            if run.rng.u8(..10) == 0 {
                run.change_what_is_looked_up();
            }
            match run
                .step()
                .unwrap_or_else(|fault| panic!("seed {seed}: {fault}\n{}", run.policy.json()))
            {
                200..300 => served += 1,
                _ => refused += 1,
            }
        }
    }
    println!("{kind:?}: {served} requests served and {refused} refused");
    assert!(served > 0 && refused > 0);
}

impl Policy {
    fn generate(rng: &mut Rng) -> Self {
        let mut filter = || {
            let (projects, tasks) = ("@lookup.projects", "@lookup.tasks");
            let all = [
                json!({"task": {"$in": tasks}}),
                json!({"task": {"$in": tasks}}),
                json!({"task": {"$nin": tasks}}),
                json!({"project": {"$in": projects}}),
                json!({"tasks": {"$in": tasks}}),
                json!({"$or": [{"task": {"$in": tasks}}, {"author": "@user._id"}]}),
                json!({"$nor": [{"project": {"$in": projects}}]}),
            ];
            rng.choice(all).unwrap()
        };
        let (read, write, mut check, denied) = (filter(), filter(), filter(), filter());
        if rng.bool() {
            check["status"] = json!({"$in": STATUSES[..2]});
        }
        Self {
            write: if rng.bool() { read.clone() } else { write },
            read,
            check,
            denied: (rng.u8(..4) == 0).then_some(denied),
            has_tenancy: rng.bool(),
            declares_types: rng.bool(),
            max_values: if rng.u8(..4) == 0 { 3 } else { 1000 },
        }
    }

    fn json(&self) -> Value {
        let most = self.max_values;
        let lookups = json!([
            {"_id": "projects", "from": "memberships", "where": {"user": "@user._id"}, "select": "project", "cache_seconds": 60},
            {"_id": "tasks", "from": "tasks", "where": {"project": {"$in": "@lookup.projects"}}, "max_values": most, "cache_seconds": 60},
        ]);
        let mongo =
            json!({"readFilter": self.read, "writeFilter": self.write, "checkFilter": self.check});
        let acl = json!([{"roles": ["member"], "predicate": "path-prefix('/comments')", "mongo": mongo}, {"roles": ["admin"], "predicate": "true"}]);
        let denies = (self.denied.iter()).map(|it| json!({"path": "/models/comments/*", "action": "read", "allow": false, "filter": it}));
        json!({"lookups": lookups, "acl": acl, "roles": [{"_id": "member", "permissions": Value::from_iter(denies)}]})
    }
}

impl Run {
    fn new(kind: Kind, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let policy = Policy::generate(&mut rng);
        let mut setup = with_policy(policy.json());
        if policy.has_tenancy {
            setup = setup.set(
                "tenancy",
                toml::toml! { field = "org" exempt_roles = ["admin"] },
            );
        }
        if policy.declares_types {
            let types = toml::toml! { types = { task = "objectId", project = "objectId", tasks = ["objectId"] } };
            let each = ["memberships", "tasks", "comments"]
                .map(|name| (name.to_owned(), types.clone().into()));
            setup = setup.set("upstream.schema", toml::Table::from_iter(each));
        }
        let mut run = Self {
            stack: Stack::from_setup(backend(kind), setup),
            policy,
            rng,
            sets: Default::default(),
        };
        for collection in ["memberships", "tasks", "comments"] {
            let documents = Vec::from_iter((1..COUNT).map(|n| run.document(Some(n))));
            run.stack.seed(collection, documents.into());
        }
        run.look_up();
        run
    }

    fn document(&mut self, number: Option<u32>) -> Value {
        let rng = &mut self.rng;
        let mut document = json!({
            "org": if rng.u8(..5) == 0 { "globex" } else { "acme" }, "status": rng.choice(STATUSES),
            "user": rng.choice(USERS), "author": rng.choice(USERS),
            "project": id(rng.u32(1..=5)), "task": id(rng.u32(1..=COUNT)),
            "tasks": Vec::from_iter((0..rng.u8(..3)).map(|_| id(rng.u32(1..=COUNT)))),
        });
        let members = document.as_object_mut().unwrap();
        members.retain(|_, _| rng.u8(..12) > 0);
        members.extend(number.map(|n| ("_id".to_owned(), id(n))));
        document
    }

    fn some_fields(&mut self) -> Value {
        let mut fields = self.document(None);
        fields
            .as_object_mut()
            .unwrap()
            .retain(|_, _| self.rng.u8(..4) == 0);
        fields["text"] = self.rng.u32(..).to_string().into();
        fields
    }

    fn change_what_is_looked_up(&mut self) {
        let (collection, number) = (
            self.rng.choice(["memberships", "tasks"]).unwrap(),
            self.rng.u32(1..COUNT),
        );
        let (change, roll) = (self.document(None), self.rng.u8(..8));
        let (admin, target) = (
            caller(&self.stack, "root", "admin"),
            path(collection, number),
        );
        match roll {
            0 => admin.delete(&target),
            1 => admin.post(collection, self.as_sent(&change)),
            _ => admin.patch(&target, self.as_sent(&change)),
        }
        .send();
        self.look_up();
    }

    fn look_up(&mut self) {
        let distinct = |collection, field, filter| {
            let collection = self.stack.database.collection::<Document>(collection);
            let values = collection
                .distinct(field, bson(self.confined(filter)))
                .run()
                .unwrap();
            Bson::from(values).into_relaxed_extjson()
        };
        let projects = distinct("memberships", "project", json!({"user": "ann"}));
        let tasks = distinct("tasks", "_id", json!({"project": {"$in": projects}}));
        self.sets = [projects, tasks];
    }

    /// Sends one request of Ann's, and returns its status.
    fn step(&mut self) -> Result<u16, String> {
        let (number, roll) = (self.rng.u32(1..=COUNT), self.rng.u8(..20));
        let (field, count) = (
            self.rng
                .choice(["task", "task", "project", "tasks"])
                .unwrap(),
            self.rng.u8(1..4),
        );
        let values = Vec::from_iter((0..count).map(|_| id(self.rng.u32(1..=COUNT))));
        let named = match values.as_slice() {
            [one] => json!({field: one}),
            _ => json!({field: {"$in": values}}),
        };
        let (new, change) = (self.document(None), self.some_fields());
        let outcome = match roll {
            0..3 => self.list(json!({})),
            3..9 => self.list(named),
            9..14 => self.read(number),
            14..16 => self.create(new),
            16..19 => self.update(number, change),
            _ => self.delete(number),
        };
        let (response, is_right) = outcome;
        // Only a list may need the whole set.
        let is_oversized =
            roll < 9 && self.sets[1].as_array().unwrap().len() > self.policy.max_values;
        match is_right || (is_oversized && response.text().contains("`max_values`")) {
            true => Ok(response.status),
            false => Err(format!(
                "request {roll} for {number} got {response:?}\nwith {:?}",
                self.sets
            )),
        }
    }

    fn list(&self, filter: Value) -> (Response, bool) {
        let expected = self.matching("comments", json!({"$and": [self.readable(), filter]}));
        let request = self
            .ann()
            .get("comments")
            .params(self.stack.sort("_id", 1))
            .params(self.stack.page(1, 5));
        let response = request
            .params(self.stack.filter(self.as_sent(&filter)))
            .send();
        let is_right = response.status == 200
            && self.stack.ids(&response) == expected[..expected.len().min(5)]
            && (self.stack.try_total(&response)).is_none_or(|total| total == expected.len() as u64);
        (response, is_right)
    }

    fn read(&self, number: u32) -> (Response, bool) {
        let response = self.ann().get(&path("comments", number)).send();
        let is_right = match self.is_among(number, self.readable()) {
            true => response.status == 200,
            false => response.status == 404 && response.text().contains("no such document"),
        };
        (response, is_right)
    }

    fn create(&self, new: Value) -> (Response, bool) {
        let request = self.ann().post("comments", self.as_sent(&new));
        let stored = self.stamped(new);
        let is_allowed = self.holds(&stored, &self.policy.check);
        self.write(request, is_allowed, self.has_foreign_list(&stored), || {
            // It is taken out again, so that lists stay short.
            let is_it = json!({"_id": {"$nin": Vec::from_iter((1..COUNT).map(id))}});
            let is_as_sent = !self
                .matching("comments", json!({"$and": [is_it, stored]}))
                .is_empty();
            self.comments().delete_one(bson(is_it)).run().unwrap();
            is_as_sent
        })
    }

    fn update(&self, number: u32, change: Value) -> (Response, bool) {
        let request = self
            .ann()
            .patch(&path("comments", number), self.as_sent(&change));
        let before = self
            .stack
            .stored_canonical("comments", &hex(number))
            .unwrap_or(json!({}));
        let mut after = before.clone();
        let change = self.stamped(change);
        after
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        let is_allowed = self.is_among(number, self.confined(self.policy.write.clone()))
            && self.holds(&after, &self.policy.write)
            && self.holds(&after, &self.policy.check);
        // A caller who cannot read a document may not be told whether a write to it changes anything.
        let may_be_refused =
            self.has_foreign_list(&after) || !self.is_among(number, self.readable());
        self.write(request, is_allowed, may_be_refused, || {
            self.is_among(number, change)
        })
    }

    fn delete(&self, number: u32) -> (Response, bool) {
        let before = self
            .comments()
            .find_one(bson(json!({"_id": id(number)})))
            .run()
            .unwrap();
        let is_allowed = self.is_among(number, self.confined(self.policy.write.clone()));
        let request = self.ann().delete(&path("comments", number));
        self.write(request, is_allowed, false, || {
            self.comments().insert_one(before.unwrap()).run().is_ok()
        })
    }

    fn write(
        &self,
        request: Request<'_>,
        is_allowed: bool,
        may_be_refused: bool,
        is_as_meant: impl FnOnce() -> bool,
    ) -> (Response, bool) {
        let before = self.stack.stored("comments");
        let response = request.send();
        let after = self.stack.stored("comments");
        let is_right = match response.status {
            200..300 => is_allowed && is_as_meant(),
            403 | 404 => after == before && (!is_allowed || may_be_refused),
            _ => false,
        };
        (response, is_right)
    }

    /// Unless it is declared as one, a list may hold only values of the lookup.
    fn has_foreign_list(&self, document: &Value) -> bool {
        let only_own = json!({"tasks": {"$not": {"$elemMatch": {"$nin": "@lookup.tasks"}}}});
        let tests_list = [&self.policy.write, &self.policy.check]
            .iter()
            .any(|it| it.get("tasks").is_some());
        tests_list && !self.policy.declares_types && !self.holds(document, &only_own)
    }

    fn ann(&self) -> Caller<'_> {
        member(&self.stack, "ann")
    }

    fn comments(&self) -> mongodb::sync::Collection<Document> {
        self.stack.database.collection("comments")
    }

    fn readable(&self) -> Value {
        let denied = self.policy.denied.iter().map(|it| json!({"$nor": [it]}));
        self.confined(json!({"$and": Vec::from_iter(denied.chain([self.policy.read.clone()]))}))
    }

    fn confined(&self, filter: Value) -> Value {
        json!({"$and": [filter, self.stamped(json!({}))]})
    }

    fn stamped(&self, mut document: Value) -> Value {
        if self.policy.has_tenancy {
            document["org"] = "acme".into();
        }
        document
    }

    fn is_among(&self, number: u32, filter: Value) -> bool {
        !self
            .matching("comments", json!({"$and": [{"_id": id(number)}, filter]}))
            .is_empty()
    }

    fn holds(&self, document: &Value, filter: &Value) -> bool {
        let stages = [
            json!({"$documents": [document]}),
            json!({"$match": self.filled(filter)}),
        ];
        self.stack
            .database
            .aggregate(stages.map(bson))
            .run()
            .unwrap()
            .next()
            .is_some()
    }

    /// The ids, in their order.
    fn matching(&self, collection: &str, filter: Value) -> Vec<String> {
        let collection = self.stack.database.collection::<Document>(collection);
        let ids = collection
            .distinct("_id", bson(self.filled(&filter)))
            .run()
            .unwrap();
        let mut ids = Vec::from_iter(ids.iter().map(|it| it.as_object_id().unwrap().to_hex()));
        ids.sort();
        ids
    }

    fn filled(&self, filter: &Value) -> Value {
        let text = (filter.to_string().replace("@user._id", "ann"))
            .replace("\"@lookup.projects\"", &self.sets[0].to_string())
            .replace("\"@lookup.tasks\"", &self.sets[1].to_string());
        text.parse().unwrap()
    }

    /// With each id as a client of this backend writes it.
    fn as_sent(&self, value: &Value) -> Value {
        match value {
            Value::Object(_) if let Some(id) = value["$oid"].as_str() => self.stack.object_id(id),
            Value::Object(members) => members
                .iter()
                .map(|(key, it)| (key, self.as_sent(it)))
                .collect(),
            Value::Array(items) => items.iter().map(|it| self.as_sent(it)).collect(),
            _ => value.clone(),
        }
    }
}

fn bson(json: Value) -> Document {
    crate::support::extended(&json)
}
