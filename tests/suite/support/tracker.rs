//! The project tracker of `examples/project-tracker`, on each backend.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::stack::{ANY_UPSTREAM, Caller, Stack};
use crate::support::{Backend, Kind, Setup};

/// Like `on_every_backend!`, for tests that take a [`Kind`] and build their own app.
macro_rules! on_every_kind {
    ($($name:ident),+ $(,)?) => {
        $crate::support::tracker::on_kinds!([eve Eve, restify Restify, restheart Restheart, express Express]: $($name),+);
    };
}
pub(crate) use on_every_kind;

/// The same, also on Feathers and FastAPI, for a test that needs no client's filter and no `$exists`.
macro_rules! on_every_app {
    ($($name:ident),+ $(,)?) => {
        $crate::support::tracker::on_kinds!(
            [eve Eve, restify Restify, restheart Restheart, express Express, feathers Feathers, fastapi FastApi]: $($name),+
        );
    };
}
pub(crate) use on_every_app;

/// The same for some of them: `on_kinds!([eve Eve, restify Restify]: first, second)`.
macro_rules! on_kinds {
    ($kinds:tt: $($name:ident),+ $(,)?) => {$(
        mod $name {
            $crate::support::tracker::on_kinds!(@test $name $kinds);
        }
    )+};
    (@test $name:ident [$($test:ident $kind:ident),+]) => {$(
        #[test]
        #[ignore = "needs the servers that scripts/test starts"]
        fn $test() {
            super::$name($crate::support::Kind::$kind);
        }
    )+};
}
pub(crate) use on_kinds;

const COLLECTIONS: [&str; 8] = [
    "organisations",
    "users",
    "projects",
    "memberships",
    "tasks",
    "comments",
    "invoices",
    "files",
];
const TEXTS: [&str; 11] = [
    "_owner_id",
    "org",
    "name",
    "email",
    "user",
    "role",
    "author",
    "status",
    "text",
    "title",
    "assignee",
];
pub const APOLLO: u32 = 1;
pub const GEMINI: u32 = 2;
/// A task of Apollo, and one of Gemini. Each has a comment with the same number.
pub const LAUNCH: u32 = 11;
pub const DOCK: u32 = 12;

/// An ObjectId that no backend takes for a number.
pub fn hex(n: u32) -> String {
    format!("abcdef{n:018x}")
}

pub fn id(n: u32) -> Value {
    json!({"$oid": hex(n)})
}

pub fn path(collection: &str, n: u32) -> String {
    format!("{collection}/{}", hex(n))
}

/// Every collection has every field. `tasks` is a list of ids, and a user's id is text.
pub fn backend(kind: Kind) -> Backend {
    app(kind, json!({}))
}

/// `settings` are those of each of Eve's resources, or of each of restify's models.
pub fn app(kind: Kind, settings: Value) -> Backend {
    let each = |text: Value, reference: Value, list: Value| {
        let texts = TEXTS.map(|name| (name, text.clone()));
        let others = [
            ("project", reference.clone()),
            ("task", reference),
            ("tasks", list),
        ];
        let schema = Value::from_iter(texts.into_iter().chain(others));
        Value::from_iter(COLLECTIONS.map(|name| {
            let mut resource = settings.clone();
            resource["schema"] = schema.clone();
            if name == "users" {
                resource["schema"]["_id"] = text.clone();
            }
            (name, resource)
        }))
    };
    match kind {
        Kind::Restheart => Backend::restheart_with(&COLLECTIONS),
        Kind::Eve => {
            let reference = json!({"type": "objectid"});
            let list = json!({"type": "list", "schema": reference});
            Backend::app(
                kind,
                json!({"DOMAIN": each(json!({"type": "string"}), reference, list)}),
            )
        }
        _ => {
            let list = json!({"type": ["ObjectId"], "default": "$undefined"});
            Backend::app(
                kind,
                json!({"models": each(json!("String"), json!("ObjectId"), list)}),
            )
        }
    }
}

/// Ann leads Apollo, and Bob is a member. Cat leads Gemini. All are of the organisation `acme`.
pub fn seeded(backend: Backend) -> Backend {
    let member = |n, project, user, role| json!({"_id": id(n), "project": id(project), "user": user, "role": role});
    let members = [
        member(1, APOLLO, "ann", "lead"),
        member(2, APOLLO, "bob", "member"),
        member(3, GEMINI, "cat", "lead"),
    ];
    let tasks =
        [(LAUNCH, APOLLO), (DOCK, GEMINI)].map(|(n, of)| json!({"_id": id(n), "project": id(of)}));
    let comments = [(LAUNCH, "ann"), (DOCK, "cat")]
        .map(|(n, by)| json!({"_id": id(n), "task": id(n), "author": by}));
    seed(
        &backend,
        "projects",
        [APOLLO, GEMINI].map(|n| json!({"_id": id(n), "name": "a", "status": "open"})),
    );
    seed(&backend, "memberships", members);
    seed(&backend, "tasks", tasks);
    seed(&backend, "comments", comments);
    backend
}

/// Documents that name no organisation are of `acme`.
pub fn seed(backend: &Backend, collection: &str, documents: impl IntoIterator<Item = Value>) {
    let documents = documents.into_iter().map(|mut document| {
        document
            .as_object_mut()
            .unwrap()
            .entry("org")
            .or_insert("acme".into());
        document
    });
    backend.seed(collection, documents.collect());
}

pub fn example(file: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/project-tracker");
    fs::read_to_string(folder.join(file)).unwrap()
}

/// The example's policy, schema and tenancy.
pub fn setup() -> Setup {
    let config: toml::Table = example("gateway.toml").parse().unwrap();
    with_policy(json!({"acl": []}))
        .set("upstream.schema", config["upstream"][0]["schema"].clone())
        .set("tenancy", config["tenancy"].clone())
        .set("policy", config["policy"].clone())
        .file("policy.yaml", example("policy.yaml"))
}

/// Gives RESTHeart the example's stream and aggregation.
pub fn define_pipelines(backend: &Backend) {
    let request = backend.direct.patch("/tasks");
    request.json(example("tasks.json")).send().expect(200);
}

pub fn with_policy(policy: Value) -> Setup {
    Setup::usual(ANY_UPSTREAM, policy).set("issuer.tenant_claim", "org")
}

pub fn open(kind: Kind) -> Stack {
    Stack::from_setup(seeded(backend(kind)), setup())
}

pub fn caller<'a>(stack: &'a Stack, name: &str, role: &str) -> Caller<'a> {
    stack.claiming(json!({"sub": name, "roles": [role], "org": "acme"}))
}

pub fn member<'a>(stack: &'a Stack, name: &str) -> Caller<'a> {
    caller(stack, name, "member")
}

/// A reference, as a client of this backend writes it.
pub fn reference(stack: &Stack, n: u32) -> Value {
    stack.object_id(&hex(n))
}
