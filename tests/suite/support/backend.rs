//! A private database behind one of the backends, and how that backend spells things.

use std::sync::LazyLock;

use mongodb::bson::{Bson, DateTime, Document, Uuid, doc, oid::ObjectId};
use mongodb::sync::{Collection, Database};
use serde_json::{Value, json};

use super::documents::{self, brackets, plain, typed};
use super::refusal::{Refusal, forbidden, hidden_field};
use super::{Client, Response, server};

/// Makes each named `fn(Backend)` one test per backend: `name::eve` and so on.
/// `but FastApi:` leaves out the app that takes no filter, projection or list from its clients, and
/// `but Feathers:` the one that decodes no escapes in a path.
macro_rules! on_every_backend {
    (but FastApi: $($name:ident),+ $(,)?) => {
        $crate::support::on_every_backend!(@with feathers, Feathers: $($name),+);
    };
    (but Feathers: $($name:ident),+ $(,)?) => {
        $crate::support::on_every_backend!(@with fastapi, FastApi: $($name),+);
    };
    (@with $test:ident, $kind:ident: $($name:ident),+) => {$(
        mod $name {
            $crate::support::on_every_backend!(@test $name, $test, $kind);
            $crate::support::on_every_backend!(@test $name, express, Express);
            $crate::support::on_every_backend!(@test $name, restheart, Restheart);
            $crate::support::on_every_backend!(@test $name, eve, Eve);
            $crate::support::on_every_backend!(@test $name, restify, Restify);
        }
    )+};
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            $crate::support::on_every_backend!(@test $name, feathers, Feathers);
            $crate::support::on_every_backend!(@test $name, express, Express);
            $crate::support::on_every_backend!(@test $name, fastapi, FastApi);
            $crate::support::on_every_backend!(@test $name, restheart, Restheart);
            $crate::support::on_every_backend!(@test $name, eve, Eve);
            $crate::support::on_every_backend!(@test $name, restify, Restify);
        }
    )+};
    (@test $name:ident, $test:ident, $kind:ident) => {
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $test() {
            super::$name($crate::support::Backend::fresh($crate::support::Kind::$kind));
        }
    };
}
pub(crate) use on_every_backend;

/// The same for RESTHeart, Eve and restify, for a test of their own features, such as forms.
macro_rules! on_frameworks {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            $crate::support::on_every_backend!(@test $name, restheart, Restheart);
            $crate::support::on_every_backend!(@test $name, eve, Eve);
            $crate::support::on_every_backend!(@test $name, restify, Restify);
        }
    )+};
}
pub(crate) use on_frameworks;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The stand-in, unless `DOCGATE_TEST_RESTHEART` names a real one.
    Restheart,
    Eve,
    Restify,
    /// On Koa, with a query schema.
    Feathers,
    /// By hand, with mongoose and api-query-params.
    Express,
    /// By hand. It takes the filter in a header, and so none from its clients.
    FastApi,
}

impl Kind {
    /// Whether its routes are the app's own code, of which the gateway knows only a description.
    pub fn is_described(self) -> bool {
        matches!(self, Self::Feathers | Self::Express | Self::FastApi)
    }
}

pub type Params = Vec<(&'static str, String)>;

struct Spellings {
    dialect: &'static str,
    /// The keys of `[upstream.api]`.
    api: &'static str,
    variable: &'static str,
    /// The words in a database's name that choose the usual app.
    variant: &'static str,
    /// What comes before a collection's name in a path.
    prefix: &'static str,
    /// What follows a collection's path to count its documents, and to delete many.
    count: &'static str,
    bulk: &'static str,
    filter: &'static str,
    projection: &'static str,
    sort: fn(field: &str, direction: i32) -> String,
    page: fn(number: u64, size: u64) -> [(&'static str, u64); 2],
    /// JSON pointers into a list response, and into a response with a total.
    items: &'static str,
    total: &'static str,
    object_id: fn(&str) -> Value,
    date: fn(DateTime) -> Value,
    /// The fields that the backend would have added to a document of its own.
    bookkeeping: fn() -> Document,
    needs_if_match: bool,
}

/// The same on every seeded document, so that equal seeds give equal databases.
const SEED_ETAG: ObjectId = ObjectId::from_bytes(*b"seeded etag!");
const SEED_TIME: DateTime = DateTime::from_millis(1_700_000_000_000);

const RESTHEART: Spellings = Spellings {
    dialect: "restheart",
    api: "",
    variable: "DOCGATE_TEST_RESTHEART",
    variant: "",
    prefix: "",
    count: "/_size",
    bulk: "/*",
    filter: "filter",
    projection: "keys",
    sort: |field, direction| json!({field: direction}).to_string(),
    page: |number, size| [("page", number), ("pagesize", size)],
    items: "",
    total: "/_size",
    object_id: |id| json!({"$oid": id}),
    date: |date| json!({"$date": date.timestamp_millis()}),
    bookkeeping: || doc! {"_etag": SEED_ETAG},
    needs_if_match: false,
};

const EVE: Spellings = Spellings {
    dialect: "eve",
    api: "",
    variable: "DOCGATE_TEST_EVE",
    variant: "",
    prefix: "",
    count: "",
    bulk: "",
    filter: "where",
    projection: "projection",
    sort: signed,
    page: |number, size| [("page", number), ("max_results", size)],
    items: "/_items",
    total: "/_meta/total",
    object_id: |id| id.into(),
    date: |date| httpdate::fmt_http_date(date.into()).into(),
    bookkeeping: || doc! {"_updated": SEED_TIME, "_created": SEED_TIME, "_etag": SEED_ETAG.to_hex()},
    needs_if_match: true,
};

const RESTIFY: Spellings = Spellings {
    dialect: "restify",
    api: "",
    variable: "DOCGATE_TEST_RESTIFY",
    variant: "",
    prefix: "/api/v1",
    count: "/count",
    bulk: "",
    filter: "query",
    projection: "select",
    sort: signed,
    page: |number, size| [("skip", (number - 1) * size), ("limit", size)],
    items: "",
    total: "/count",
    object_id: |id| id.into(),
    date: |date| date.try_to_rfc3339_string().unwrap().into(),
    bookkeeping: || doc! {"__v": 0},
    needs_if_match: false,
};

const FEATHERS: Spellings = Spellings {
    dialect: "feathers",
    variable: "DOCGATE_TEST_FEATHERS",
    variant: "koa",
    prefix: "",
    count: "",
    filter: "",
    projection: "$select[]",
    page: |number, size| [("$skip", (number - 1) * size), ("$limit", size)],
    items: "/data",
    total: "/total",
    bookkeeping: Document::new,
    ..RESTIFY
};

const EXPRESS: Spellings = Spellings {
    dialect: "custom",
    api: r#"
        filter = { name = "filter" }
        sort = "sort"
        select = "fields"
        limit = "limit"
        skip = "skip"
        joins = "populate"
        envelope = { list = "data", total = "total", keep = ["success"] }
    "#,
    variable: "DOCGATE_TEST_EXPRESS",
    variant: "plain",
    prefix: "/api",
    count: "",
    filter: "filter",
    projection: "fields",
    items: "/data",
    total: "/total",
    ..RESTIFY
};

const FASTAPI: Spellings = Spellings {
    api: r#"
        filter = { in = "header", name = "X-Filter", syntax = "ejson" }
        sort = "sort"
        limit = "limit"
        skip = "skip"
    "#,
    variable: "DOCGATE_TEST_FASTAPI",
    variant: "",
    prefix: "/v1",
    items: "",
    bookkeeping: Document::new,
    ..EXPRESS
};

fn signed(field: &str, direction: i32) -> String {
    format!("{}{field}", if direction < 0 { "-" } else { "" })
}

fn in_brackets(name: &str, value: &Value) -> Params {
    let params = brackets(name, value).into_iter();
    params.map(|(name, text)| (&*name.leak(), text)).collect()
}

/// The MongoDB that the backends use.
pub fn mongo() -> &'static mongodb::sync::Client {
    static CLIENT: LazyLock<mongodb::sync::Client> = LazyLock::new(|| {
        mongodb::sync::Client::with_uri_str(server("DOCGATE_TEST_MONGODB")).unwrap()
    });
    &CLIENT
}

/// Where a database holds the description of its own app.
const APP: &str = "_app";

/// An empty database behind a backend, dropped at the end.
pub struct Backend {
    pub kind: Kind,
    /// Reaches the backend without a gateway, by the same paths.
    pub direct: Client,
    pub database: Database,
    /// How [`Self::upstream`] describes it.
    pub api: toml::Table,
    spellings: &'static Spellings,
    own_app: bool,
}

impl Backend {
    /// With default settings, and the collections of `tests/servers/schema.json`.
    pub fn fresh(kind: Kind) -> Self {
        let backend = Self::new(kind, false, None);
        if kind == Kind::Restheart {
            // RESTHeart serves what it has metadata for. This is far quicker than a PUT of each.
            let ids = documents::collections().map(|name| format!("_properties.{name}"));
            let ids = ids.chain(["_properties".into()]);
            let metadata = ids.map(|id| doc! {"_id": id, "_etag": SEED_ETAG});
            let properties = backend.collection("_properties");
            properties.insert_many(metadata).run().unwrap();
        }
        backend
    }

    /// The app that these words choose, such as `koa_bare`. Each server's file lists its own.
    pub fn variant(kind: Kind, words: &str) -> Self {
        Self::new(kind, false, Some(words))
    }

    /// With these lines in the place of the same keys of its description.
    pub fn described(mut self, lines: &str) -> Self {
        self.api.extend(lines.parse::<toml::Table>().unwrap());
        self
    }

    /// For an Express app with the word `brackets`.
    pub fn in_brackets(self) -> Self {
        self.described("filter = { name = 'filter', syntax = 'brackets' }")
    }

    /// With an app of its own. [`Self::upstream`], [`Self::path`] and the other spellings stay
    /// those of the default settings.
    ///
    /// For Eve, `description` is its settings, with `DOMAIN`; every method is on unless they say
    /// otherwise. They may also have:
    /// - `"type": "uuid"`: text that is validated, and stored as text unless it is coerced.
    /// - `"coerce"`: `int`, `float`, `str`, `lower`, `strip` or `uuid`.
    /// - `"HOOKS": {"hash": "login.password"}`: a written `x` is stored as `hashed(x)`.
    /// - `"HOOKS": {"computed": {"hint": "login.pin"}}`: reads gain `hint`, a copy of `login.pin`.
    /// - `"TOKENS"`: the bearer tokens that are not answered 401, or `true` for any.
    ///
    /// For restify it is `{"models": {"tasks": MODEL}}`, with `"tokens"` as for Eve. A model has:
    /// - `"schema"`: a mongoose definition, with types by name: `{"n": "Int32", "tags": ["String"],
    ///   "flags": {"type": "Map", "of": "Boolean"}, "by": {"type": "ObjectId", "ref": "users"}}`.
    ///   `{"$schema": {…}, "$options": {…}}` is a subdocument's schema. A `default` can be `"$now"`,
    ///   `"$uuid"` or `"$undefined"`.
    /// - `"options"`: the schema's, such as `strictQuery`, `collation` or `toJSON`.
    /// - `"virtuals": {"hint": "login.pin"}`: `hint` reads and writes `login.pin`. A list of paths
    ///   is read as their values in a row, and an object is the options of a virtual to populate.
    /// - `"populate"`: what every `find` and `findOne` populates.
    /// - `"sanitizeFilter"`: whether mongoose takes the operators in a filter for plain values.
    /// - `"serve"`: the options of `serve`; `totalCountHeader` is on unless they say otherwise.
    ///   `"outputFn": {"envelope": "data"}` wraps every result. `"preCreate"` and `"preUpdate"` can
    ///   be `{"hash": "login.password"}`, which finds the password only in nested objects.
    pub fn app(kind: Kind, description: Value) -> Self {
        Self::own(kind, None, description)
    }

    /// The same, varied as by [`Self::variant`].
    pub fn app_variant(kind: Kind, words: &str, description: Value) -> Self {
        Self::own(kind, Some(words), description)
    }

    fn own(kind: Kind, variant: Option<&str>, description: Value) -> Self {
        assert_ne!(kind, Kind::Restheart, "RESTHeart has no app to describe");
        let backend = Self::new(kind, true, variant);
        let stored = doc! {"json": description.to_string()};
        backend.collection(APP).insert_one(stored).run().unwrap();
        backend
    }

    /// A RESTHeart with these collections, which are seeded as an app's own are.
    pub fn restheart_with(collections: &[&str]) -> Self {
        let mut backend = Self::fresh(Kind::Restheart);
        for name in collections {
            assert!(backend.direct.put(format!("/{name}")).send().status < 300);
        }
        backend.own_app = true;
        backend
    }

    fn new(kind: Kind, own_app: bool, variant: Option<&str>) -> Self {
        let spellings = match kind {
            Kind::Restheart => &RESTHEART,
            Kind::Eve => &EVE,
            Kind::Restify => &RESTIFY,
            Kind::Feathers => &FEATHERS,
            Kind::Express => &EXPRESS,
            Kind::FastApi => &FASTAPI,
        };
        let prefix = if own_app { "app" } else { "test" };
        let (variant, random) = (
            variant.unwrap_or(spellings.variant),
            getrandom::u64().unwrap(),
        );
        let name = format!("docgate_{prefix}_{variant}_{random:016x}").replace("__", "_");
        let url = server(spellings.variable);
        Self {
            kind,
            direct: Client::new(&format!("{}/{name}", url.trim_end_matches('/'))),
            database: mongo().database(&name),
            api: spellings.api.parse().unwrap(),
            spellings,
            own_app,
        }
    }

    /// The `[[upstream]]` table that puts a gateway before this database.
    pub fn upstream(&self) -> String {
        let Spellings {
            dialect, prefix, ..
        } = self.spellings;
        let (url, api) = (self.direct.url(), toml::Value::from(self.api.clone()));
        format!(
            "[[upstream]]\nurl = \"{url}\"\ndialect = \"{dialect}\"\n\
             collections = \"{prefix}/{{collection}}\"\napi = {api}\n"
        )
    }

    /// The status of a delete.
    pub fn deleted(&self) -> u16 {
        match self.kind {
            Kind::Feathers | Kind::Express => 200,
            _ => 204,
        }
    }

    pub fn dialect(&self) -> &'static str {
        self.spellings.dialect
    }

    /// The path of `orders`, or of anything below it such as `orders/ID`.
    pub fn path(&self, collection: &str) -> String {
        format!("{}/{collection}", self.spellings.prefix)
    }

    pub fn item_path(&self, collection: &str, id: &str) -> String {
        format!("{}/{id}", self.path(collection))
    }

    /// The path whose response has a [`Self::total`].
    pub fn count_path(&self, collection: &str) -> String {
        self.path(collection) + self.spellings.count
    }

    /// The path at which DELETE removes many documents.
    pub fn bulk_path(&self, collection: &str) -> String {
        self.path(collection) + self.spellings.bulk
    }

    pub fn filter(&self, filter: Value) -> Params {
        match self.kind {
            Kind::Feathers => in_brackets("", &filter),
            _ => vec![(self.spellings.filter, filter.to_string())],
        }
    }

    /// The refusal of a client's filter on a hidden field.
    pub fn hidden_in_filter(&self, field: &str) -> Refusal {
        match self.kind {
            Kind::Feathers => forbidden(&format!("the query may not use the field `{field}`")),
            _ => hidden_field(self.spellings.filter, field),
        }
    }

    pub fn hidden_in_sort(&self, field: &str) -> Refusal {
        let name = if self.kind == Kind::Feathers {
            "$sort"
        } else {
            "sort"
        };
        hidden_field(name, field)
    }

    /// Takes a MongoDB projection: `{"name": 1}` or `{"pin": 0}`.
    pub fn projection(&self, projection: Value) -> Params {
        let name = self.spellings.projection;
        match (self.kind, projection.as_object()) {
            (Kind::Feathers, Some(choices)) if choices.values().all(|it| it == 1) => {
                choices.keys().map(|field| (name, field.clone())).collect()
            }
            (Kind::Feathers, _) => in_brackets("$select", &projection),
            _ => vec![(name, projection.to_string())],
        }
    }

    /// `direction` is 1 or -1.
    pub fn sort(&self, field: &str, direction: i32) -> Params {
        match self.kind {
            Kind::Feathers => in_brackets("$sort", &json!({field: direction})),
            _ => vec![("sort", (self.spellings.sort)(field, direction))],
        }
    }

    /// Pages count from 1.
    pub fn page(&self, number: u64, size: u64) -> Params {
        let params = (self.spellings.page)(number, size);
        params.map(|(name, n)| (name, n.to_string())).into()
    }

    /// An ObjectId as a client writes it in a body or a filter.
    pub fn object_id(&self, id: &str) -> Value {
        (self.spellings.object_id)(id)
    }

    /// An RFC 3339 date as a client writes it in a body or a filter.
    pub fn date(&self, date: &str) -> Value {
        (self.spellings.date)(DateTime::parse_rfc3339_str(date).unwrap())
    }

    /// The header that a write to this document needs now, if any: for `Request::headers`.
    pub fn if_match(&self, collection: &str, id: &str) -> Option<(&'static str, String)> {
        if !self.spellings.needs_if_match {
            return None;
        }
        let etag = self.find(collection, id)?.get_str("_etag").ok()?.into();
        Some(("If-Match", etag))
    }

    /// The plain documents of a list response, in its order.
    #[track_caller]
    pub fn documents(&self, list: &Response) -> Vec<Value> {
        (self.try_documents(list)).unwrap_or_else(|| panic!("no documents in {list:?}"))
    }

    pub fn try_documents(&self, list: &Response) -> Option<Vec<Value>> {
        let json: Value = serde_json::from_slice(&list.bytes).ok()?;
        let items = json.pointer(self.spellings.items)?.as_array()?;
        Some(items.iter().map(plain).collect())
    }

    /// The ids in a list response, sorted, since the backends' default orders differ.
    #[track_caller]
    pub fn ids(&self, list: &Response) -> Vec<String> {
        let id = |document: &Value| document["_id"].as_str().expect("an id").to_owned();
        let mut ids: Vec<_> = self.documents(list).iter().map(id).collect();
        ids.sort();
        ids
    }

    /// The id of the document that a POST has created.
    #[track_caller]
    pub fn created_id(&self, created: &Response) -> String {
        assert_eq!(created.status, 201, "{created:?}");
        match created.header("location") {
            Some(location) => location.rsplit('/').next().unwrap().into(),
            None => created.json()["_id"].as_str().expect("an id").into(),
        }
    }

    /// The total in a response from [`Self::count_path`], or in a list response that has one.
    #[track_caller]
    pub fn total(&self, response: &Response) -> u64 {
        (self.try_total(response)).unwrap_or_else(|| panic!("no one total in {response:?}"))
    }

    pub fn try_total(&self, response: &Response) -> Option<u64> {
        let header = response.header("x-total-count").map(|n| n.parse().unwrap());
        let body = || response.json().pointer(self.spellings.total)?.as_u64();
        let in_body = (!response.bytes.is_empty()).then(body).flatten();
        match (header, in_body) {
            (Some(total), Some(again)) if total != again => None,
            _ => header.or(in_body),
        }
    }

    /// Inserts a list of plain documents through the driver, and returns their ids. An app of a
    /// test's own takes extended JSON as it is, so there an ObjectId is `{"$oid": …}`.
    pub fn seed(&self, collection: &str, documents: Value) -> Vec<String> {
        let complete = |document| {
            let mut complete = doc! {"_id": ObjectId::new()};
            complete.extend(match self.own_app {
                true => documents::extended(document),
                false => typed(collection, document),
            });
            for (name, value) in (self.spellings.bookkeeping)() {
                complete.entry(name).or_insert(value);
            }
            complete
        };
        let documents = documents.as_array().expect("a list of documents");
        let documents: Vec<_> = documents.iter().map(complete).collect();
        if !documents.is_empty() {
            let collection = self.collection(collection);
            collection.insert_many(&documents).run().unwrap();
        }
        let id = |document: &Document| match document.get("_id").unwrap() {
            Bson::ObjectId(id) => id.to_hex(),
            Bson::String(id) => id.clone(),
            Bson::Binary(id) => id.to_uuid().expect("a UUID").to_string(),
            other => other.to_string(),
        };
        documents.iter().map(id).collect()
    }

    /// Empties a collection, which is far quicker than a fresh backend and gateway.
    pub fn clear(&self, collection: &str) {
        let collection = self.collection(collection);
        collection.delete_many(doc! {}).run().unwrap();
    }

    /// The plain documents in the database, in the order of their ids.
    pub fn stored(&self, collection: &str) -> Vec<Value> {
        self.exact(collection).iter().map(plain).collect()
    }

    pub fn stored_one(&self, collection: &str, id: &str) -> Option<Value> {
        let document = self.find(collection, id)?;
        Some(plain(&Bson::from(document).into_relaxed_extjson()))
    }

    /// The documents with their exact BSON types and bookkeeping, in the order of their ids.
    pub fn stored_bson(&self, collection: &str) -> Vec<Document> {
        let collection = self.collection(collection);
        let found = collection.find(doc! {}).sort(doc! {"_id": 1}).run();
        found.unwrap().map(Result::unwrap).collect()
    }

    /// One document in canonical extended JSON, such as `{"n": {"$numberInt": "1"}}`.
    pub fn stored_canonical(&self, collection: &str, id: &str) -> Option<Value> {
        Some(Bson::from(self.find(collection, id)?).into_canonical_extjson())
    }

    /// Every collection that has documents, with their types and bookkeeping: equal before and
    /// after a request only if the request wrote nothing.
    pub fn snapshot(&self) -> Value {
        let mut names = self.database.list_collection_names().run().unwrap();
        names.retain(|name| name != APP);
        names.sort();
        let collections = names.iter().map(|name| (name, self.exact(name)));
        collections.filter(|(_, all)| !all.is_empty()).collect()
    }

    fn exact(&self, collection: &str) -> Vec<Value> {
        let json = |document| Bson::Document(document).into_relaxed_extjson();
        self.stored_bson(collection).into_iter().map(json).collect()
    }

    fn find(&self, collection: &str, id: &str) -> Option<Document> {
        // Eve and RESTHeart generate ObjectIds even where the schema has string ids.
        let mut ids = vec![Bson::from(id)];
        ids.extend(ObjectId::parse_str(id).map(Bson::from));
        if self.own_app {
            ids.extend(id.parse::<i64>().map(Bson::from));
            ids.extend(Uuid::parse_str(id).map(Bson::from));
        }
        let filter = doc! {"_id": {"$in": ids}};
        self.collection(collection).find_one(filter).run().unwrap()
    }

    fn collection(&self, name: &str) -> Collection<Document> {
        self.database.collection(name)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        // A second panic would hide the test's own.
        let _ = Database::drop(&self.database).run();
    }
}
