//! Pairs of databases that differ only in what the caller may not read.

use mongodb::bson::{Bson, Document, RawDocumentBuf, doc, oid::ObjectId};
use mongodb::options::WriteConcern;
use serde_json::{Value, json};

use super::documents::{CUSTOMERS, Dice, IDS, differences, find, last_key, within};
use super::model::{Action, Cover, Model};
use super::schema::App;
use crate::support::{Backend, Kind, oid};

/// The version of every document, and of the collection.
pub const ETAG: &str = "65abcdef0000000000000e7a";

pub struct Dataset {
    pub orders: Vec<Value>,
    /// No policy grants anything on these. Orders refer to them.
    customers: Vec<Value>,
}

impl Dataset {
    pub fn generate(dice: &mut Dice) -> Self {
        let orders = (0..IDS).flat_map(|id| dice.chance(75).then(|| dice.document(id)));
        Self {
            orders: orders.collect(),
            customers: customers(dice),
        }
    }

    /// A dataset that looks the same to the caller. `odd_types` is for a backend without a schema.
    ///
    /// Two exceptions to the promise are made here. A filter in the policy shows whether it
    /// matches, so its outcome is kept. And for `writes`, a document that the caller may write
    /// exists in both datasets.
    pub fn twin(&self, dice: &mut Dice, model: &Model, writes: bool, odd_types: bool) -> Self {
        let actions = match writes {
            true => &[Action::Read, Action::Update, Action::Delete][..],
            false => &[Action::Read],
        };
        let is_known = |order: &Value| actions.iter().any(|a| model.on(*a, order).is_some());
        let outcomes = |order: &Value| Vec::from_iter(model.tests().map(|test| test.holds(order)));
        let schema = &model.schema;
        let mut orders = Vec::new();
        for id in 0..IDS {
            let Some(order) = find(&self.orders, &schema.app.id(id).into()).filter(|o| is_known(o))
            else {
                let tries = if dice.chance(65) { 8 } else { 0 };
                let mut strangers = (0..tries).map(|_| dice.document(id));
                orders.extend(strangers.find(|order| !is_known(order)));
                continue;
            };
            let (shown, wanted) = (model.on(Action::Read, order), outcomes(order));
            let mut twin = order.clone();
            for path in schema.children("") {
                let before = model
                    .tests()
                    .any(|test| within(test.path, path))
                    .then(|| twin.clone());
                disguise(dice, &mut twin, path, shown.as_ref(), odd_types);
                let shows = schema.twins_share_tested_fields || outcomes(&twin) != wanted;
                if let Some(before) = before.filter(|_| shows) {
                    twin = before;
                }
            }
            orders.push(twin);
        }
        Self {
            orders,
            customers: customers(dice),
        }
    }

    /// The fields in which the readable orders differ from their twins.
    pub fn secrets(&self, twin: &Self, model: &Model) -> Vec<&'static str> {
        let readable = self
            .orders
            .iter()
            .filter(|order| model.on(Action::Read, order).is_some());
        let changed =
            |order: &Value| differences(order, find(&twin.orders, &order["_id"]).unwrap());
        let paths: Vec<_> = readable.flat_map(changed).collect();
        (model.schema.leaves.iter().copied())
            .filter(|leaf| paths.iter().any(|path| path == leaf))
            .collect()
    }

    pub fn load<'a>(&'a self, backend: &'a Backend, app: &'a dyn App) -> Loaded<'a> {
        let mut orders = self.orders.clone();
        for order in &mut orders {
            match backend.kind {
                Kind::Restheart => order["_etag"] = backend.object_id(ETAG),
                Kind::Eve => order["_etag"] = ETAG.into(),
                _ => {}
            }
        }
        for (name, documents) in [("orders", orders), ("customers", self.customers.clone())] {
            backend.clear(name);
            let seeded = documents
                .into_iter()
                .map(|document| app.seeded(name, document));
            backend.seed(name, seeded.collect());
        }
        Loaded {
            dataset: self,
            backend,
            app,
            orders: stored(backend),
            customers: backend.stored_bson("customers"),
        }
    }
}

/// A dataset that is in MongoDB.
pub struct Loaded<'a> {
    dataset: &'a Dataset,
    backend: &'a Backend,
    app: &'a dyn App,
    orders: Vec<RawDocumentBuf>,
    customers: Vec<Document>,
}

impl Loaded<'_> {
    /// Undoes every change to the orders. Returns the ids of those that differed, if only in the
    /// backend's bookkeeping, and all the orders as they were found.
    pub fn restore(&self) -> (Vec<Value>, Vec<Value>) {
        let now = stored(self.backend);
        let lost: Vec<_> = self
            .orders
            .iter()
            .filter(|old| !now.contains(old))
            .collect();
        let new: Vec<_> = now
            .iter()
            .filter(|new| !self.orders.contains(new))
            .collect();
        let id =
            |order: &&RawDocumentBuf| Bson::try_from(order.get("_id").unwrap().unwrap()).unwrap();
        let json = |order: &&RawDocumentBuf| self.app.stored(order.to_document().unwrap());
        let changed = lost.iter().chain(&new).filter_map(json);
        let touched: Vec<_> = changed.map(|order| order["_id"].clone()).collect();
        let mut found = self.dataset.orders.clone();
        found.retain(|order| !touched.contains(&order["_id"]));
        found.extend(new.iter().filter_map(json));

        let orders = self.backend.database.collection::<RawDocumentBuf>("orders");
        // Waiting for the journal would take most of the test's time.
        let quickly = || WriteConcern::nodes(1);
        if !new.is_empty() {
            let ids = doc! {"_id": {"$in": Vec::from_iter(new.iter().map(id))}};
            orders
                .delete_many(ids)
                .write_concern(quickly())
                .run()
                .unwrap();
        }
        if !lost.is_empty() {
            orders
                .insert_many(lost)
                .write_concern(quickly())
                .run()
                .unwrap();
        }
        (touched, found)
    }

    pub fn is_intact(&self) -> bool {
        stored(self.backend) == self.orders
            && self.backend.stored_bson("customers") == self.customers
    }
}

/// Gives RESTHeart's collection an aggregation, and brings the collection back if it was dropped.
pub fn describe_collection(backend: &Backend) {
    let properties = backend.database.collection::<Document>("_properties");
    let description = doc! {
        "_etag": ObjectId::parse_str(ETAG).unwrap(),
        "aggrs": [{"uri": "all", "stages": [{"$sort": {"_id": 1}}]}],
    };
    let replace = properties.replace_one(doc! {"_id": "_properties.orders"}, description);
    replace.upsert(true).run().unwrap();
}

fn stored(backend: &Backend) -> Vec<RawDocumentBuf> {
    let orders = backend.database.collection("orders");
    let found = orders.find(doc! {}).sort(doc! {"_id": 1}).run().unwrap();
    found.map(Result::unwrap).collect()
}

fn customers(dice: &mut Dice) -> Vec<Value> {
    let customer = |id| json!({"_id": oid(id), "secret": dice.rng.u32(..).to_string()});
    CUSTOMERS.map(customer).into()
}

/// Changes, adds or removes whatever is hidden at `path` in its `parent`.
fn disguise(
    dice: &mut Dice,
    parent: &mut Value,
    path: &str,
    shown: Option<&Cover>,
    odd_types: bool,
) {
    let (schema, key) = (dice.schema.clone(), last_key(path));
    if !shown.is_some_and(|shown| shown.touches(&schema, path)) {
        match dice.rng.u32(..10) {
            0..2 => drop(parent.as_object_mut().unwrap().shift_remove(key)),
            2 if odd_types => {
                parent[key] = dice.pick(&[json!(7), json!("odd"), json!(["odd"]), json!(null)])
            }
            _ => parent[key] = dice.value(path),
        }
    } else if schema.parents.contains(&path) {
        let objects = match parent.get_mut(key) {
            Some(Value::Array(items)) => items.iter_mut().collect(),
            object => Vec::from_iter(object),
        };
        for object in objects {
            for child in schema.children(path) {
                disguise(dice, object, child, shown, odd_types);
            }
        }
    }
}
