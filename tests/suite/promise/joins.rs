//! Generated joins and searches. One database has everything, and is asked through the gateway. Another
//! has only what the caller may see, as MongoDB works that out, and is asked directly. So the answers
//! are those that the backend itself would give, and depend on nothing hidden.

use fastrand::Rng;
use mongodb::bson::{Bson, Document};
use serde_json::{Value, json};

use super::setting;
use crate::support::policies::rule;
use crate::support::stack::Stack;
use crate::support::teams::{self, COLLECTIONS, ann, joining, without_links};
use crate::support::tracker::{hex, id, on_kinds};
use crate::support::{Backend, Kind, Params, extended};

on_kinds!([eve Eve, restify Restify, restheart Restheart, express Express]:
    generated_joins_and_searches_show_what_a_database_of_visible_data_would,
);

/// Ids up to this are used in each collection, and the last is never stored.
pub(super) const COUNT: u32 = 9;
const WORDS: [&str; 4] = ["fuel", "rocket", "lunch", "orbit"];

/// What the caller may read of one collection.
pub(super) struct Terms {
    pub filter: Value,
    pub mask: Value,
}

fn generated_joins_and_searches_show_what_a_database_of_visible_data_would(kind: Kind) {
    let first = setting("SEED", 0);
    let mut compared = 0;
    let policies = setting("POLICIES", if kind.is_described() { 3 } else { 8 });
    for seed in first..first + policies {
        let rng = &mut Rng::with_seed(seed);
        let terms = COLLECTIONS.map(|_| Terms::generate(rng));
        let policy = policy(&terms);
        let stack = Stack::from_setup(teams::app(kind, json!({})), teams::setup(policy.clone()));
        for collection in COLLECTIONS {
            let mut documents = Vec::from_iter((1..COUNT).map(|n| document(rng, n)));
            // Asked for `project.lead` in a task with no project, Eve joins the task's own `lead`.
            if kind == Kind::Eve && collection == "tasks" {
                documents.iter_mut().for_each(|it| it["lead"] = Value::Null);
            }
            stack.seed(collection, documents.into());
        }
        let visible = teams::app(kind, json!({}));
        for (collection, terms) in COLLECTIONS.into_iter().zip(&terms) {
            visible.seed(collection, terms.visible(&stack, collection).into());
        }
        for _ in 0..setting("REQUESTS", 40) {
            let (path, params) = request(rng, &stack);
            let request = ann(&stack).get(&path).params(params.clone());
            let sent = format!("seed {seed}: {path} {params:?}\n{policy}");
            let (ours, theirs) = (
                request.send(),
                visible
                    .direct
                    .get(visible.path(&path))
                    .params(params)
                    .send(),
            );
            // A hidden field may not be asked about, whatever it holds.
            if ours.status == 403 && ours.text().contains("`secret`") {
                continue;
            }
            assert_eq!(ours.status, theirs.status, "{sent}\n{ours:?}");
            if ours.status == 200 {
                assert_eq!(
                    without_links(&ours.json()),
                    without_links(&theirs.json()),
                    "{sent}"
                );
                assert_eq!(
                    ours.header("x-total-count"),
                    theirs.header("x-total-count"),
                    "{sent}"
                );
                compared += 1;
            }
        }
    }
    println!("{kind:?}: {compared} answers compared");
    assert!(compared > 0);
}

impl Terms {
    pub(super) fn generate(rng: &mut Rng) -> Self {
        let filters = [
            json!({}),
            json!({"org": "@user.org"}),
            json!({"status": {"$ne": "draft"}}),
            json!({"$or": [{"org": "@user.org"}, {"secret": "fuel"}]}),
            json!({"lead": {"$in": "@lookup.colleagues"}}),
            json!({"lead": {"$nin": "@lookup.colleagues"}}),
        ];
        let masks = [
            json!({}),
            json!({"secret": 0}),
            json!({"secret": 0, "assignee": 0, "steps.by": 0}),
        ];
        Self {
            filter: rng.choice(filters).unwrap(),
            mask: rng.choice(masks).unwrap(),
        }
    }

    /// In the order of their ids.
    pub(super) fn visible(&self, backend: &Backend, collection: &str) -> Vec<Value> {
        let stored = |name| backend.database.collection::<Document>(name);
        let colleagues = stored("users")
            .distinct("_id", extended(&json!({"org": "acme"})))
            .run();
        let colleagues = Bson::from(colleagues.unwrap())
            .into_relaxed_extjson()
            .to_string();
        let filter = self
            .filter
            .to_string()
            .replace("@user.org", "acme")
            .replace("\"@lookup.colleagues\"", &colleagues);
        let collection = stored(collection);
        let found = (collection.find(extended(&filter.parse().unwrap())))
            .projection(extended(&self.mask))
            .sort(extended(&json!({"_id": 1})));
        found
            .run()
            .unwrap()
            .map(|it| Bson::from(it.unwrap()).into_relaxed_extjson())
            .collect()
    }
}

/// `terms` are in the order of [`COLLECTIONS`].
pub(super) fn policy(terms: &[Terms; 3]) -> Value {
    let rules = COLLECTIONS
        .iter()
        .zip(terms)
        .map(|(collection, Terms { filter, mask })| {
            rule(
                &format!("path-prefix('/{collection}')"),
                json!({"readFilter": filter, "projectResponse": mask}),
            )
        });
    let lookup = json!({"_id": "colleagues", "from": "users", "where": {"org": "@user.org"}, "cache_seconds": 60});
    let admin = json!({"roles": ["admin"], "predicate": "true", "mongo": {"allowWriteMode": true}});
    json!({"lookups": [lookup], "acl": Value::from_iter(rules.chain([admin]))})
}

pub(super) fn document(rng: &mut Rng, number: u32) -> Value {
    let mut ids = Vec::from_iter(1..=COUNT);
    rng.shuffle(&mut ids);
    let mut word = || rng.choice(WORDS).unwrap();
    let (title, name, secret) = (
        format!("{} {}", word(), word()),
        format!("{}{number}", word()),
        word(),
    );
    let mut document = json!({
        "org": if rng.u8(..3) == 0 { "globex" } else { "acme" }, "status": rng.choice(["draft", "open", "done"]),
        "title": title, "secret": secret, "project": id(ids[0]), "assignee": id(ids[1]), "lead": id(ids[2]),
        "watchers": Value::from_iter(ids[2..rng.usize(2..7)].iter().copied().map(id)),
        "steps": Value::from_iter(ids[..rng.usize(..3)].iter().map(|n| json!({"by": id(*n)}))),
    });
    document
        .as_object_mut()
        .unwrap()
        .retain(|_, _| rng.u8(..8) > 0);
    (document["_id"], document["name"]) = (id(number), name.into());
    document
}

fn request(rng: &mut Rng, backend: &Backend) -> (String, Params) {
    let mut joins = vec![
        rng.choice(["project", "project>lead"]).unwrap(),
        rng.choice(["assignee", "assignee>lead"]).unwrap(),
    ];
    joins.extend([
        rng.choice(["watchers", "watchers>lead"]).unwrap(),
        "steps.by",
    ]);
    joins.retain(|_| rng.bool());
    // A described API joins one level deep.
    joins.retain(|it| !(backend.kind.is_described() && it.contains('>')));
    let mut params = match backend.kind {
        Kind::Restheart => Params::new(),
        Kind::Express if joins.is_empty() => Params::new(),
        Kind::Restify if rng.bool() => vec![("populate", options(rng).to_string())],
        kind => joining(kind, &joins),
    };
    // These join nothing by id, to compare with.
    if !matches!(backend.kind, Kind::Restheart | Kind::Express) && rng.u8(..3) == 0 {
        return (format!("tasks/{}", hex(rng.u32(1..=COUNT))), params);
    }
    if rng.bool() {
        params.extend(backend.filter(json!({"$text": {"$search": rng.choice(WORDS)}})));
    }
    params.extend(backend.sort("_id", rng.choice([1, -1]).unwrap()));
    params.extend(backend.page(rng.u64(1..3), rng.u64(2..9)));
    ("tasks".to_owned(), params)
}

/// mongoose's, for one join.
fn options(rng: &mut Rng) -> Value {
    let mut options = json!({
        "match": rng.choice([json!({"status": "open"}), json!({"name": {"$gt": "m"}}), json!({"secret": "fuel"})]),
        "select": rng.choice(["name", "name status -_id", "-title", "secret"]),
        "options": {"sort": rng.choice(["name", "-name", "status name"])},
        "populate": {"path": "lead", "select": "name"},
    });
    options
        .as_object_mut()
        .unwrap()
        .retain(|_, _| rng.u8(..3) == 0);
    options["path"] = rng.choice(["watchers", "watchers", "project"]).into();
    options
}
