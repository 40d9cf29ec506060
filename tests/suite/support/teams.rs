//! An app whose documents refer to each other, and whose tasks have a text index.

use mongodb::bson::doc;
use serde_json::{Value, json};

use super::stack::{ANY_UPSTREAM, Caller, Stack};
use super::{Backend, Kind, Params, Setup, plain};

pub const COLLECTIONS: [&str; 3] = ["users", "projects", "tasks"];

/// Every collection has every field.
const TEXTS: [&str; 5] = ["org", "name", "title", "secret", "status"];

/// `settings` are added to those of the app on Eve, and to those of each model on restify.
pub fn app(kind: Kind, settings: Value) -> Backend {
    let schema = |text: Value, to: &dyn Fn(&str) -> Value, list: &dyn Fn(Value) -> Value, step| {
        let references = [
            ("project", to("projects")),
            ("assignee", to("users")),
            ("lead", to("users")),
            ("watchers", list(to("users"))),
            ("steps", list(step)),
        ];
        Value::from_iter(
            TEXTS
                .map(|name| (name, text.clone()))
                .into_iter()
                .chain(references),
        )
    };
    let each = |resource: Value| Value::from_iter(COLLECTIONS.map(|name| (name, resource.clone())));
    let mut settings = settings;
    let backend = match kind {
        Kind::Restheart => Backend::restheart_with(&COLLECTIONS),
        Kind::Eve => {
            let to = |name: &str| json!({"type": "objectid", "nullable": true, "data_relation": {"resource": name, "embeddable": true}});
            let list = |item| json!({"type": "list", "schema": item});
            let step = json!({"type": "dict", "schema": {"by": to("users")}});
            settings["DOMAIN"] =
                each(json!({"schema": schema(json!({"type": "string"}), &to, &list, step)}));
            Backend::app(kind, settings)
        }
        _ => {
            let to = |name: &str| json!({"type": "ObjectId", "ref": name});
            let list = |item| json!({"type": [item], "default": "$undefined"});
            let step = json!({"$schema": {"by": to("users")}, "$options": {"_id": false}});
            settings["schema"] = schema(json!("String"), &to, &list, step);
            let backend = Backend::app(kind, json!({"models": each(settings)}));
            match kind {
                // The app knows no such parameter, and the gateway does not pass it on.
                Kind::FastApi => backend.described("joins = 'populate'"),
                _ => backend,
            }
        }
    };
    let index =
        doc! {"createIndexes": "tasks", "indexes": [{"name": "words", "key": {"title": "text"}}]};
    backend.database.run_command(index).run().unwrap();
    backend
}

pub fn setup(policy: Value) -> Setup {
    let schema = toml::toml! {
        users.references = { lead = "users" }
        projects.references = { lead = "users" }
        tasks.text = ["title"]
        tasks.references = { project = "projects", assignee = "users", watchers = "users", steps.by = "users" }
    };
    Setup::usual(ANY_UPSTREAM, policy)
        .set("upstream.schema", schema)
        .set("issuer.tenant_claim", "org")
}

pub fn ann(stack: &Stack) -> Caller<'_> {
    stack.claiming(json!({"sub": "ann", "roles": ["user"], "org": "acme"}))
}

/// Asks for joins such as `project`, and `project>lead` for one inside that.
pub fn joining(kind: Kind, joins: &[&str]) -> Params {
    if kind == Kind::Eve {
        let paths = joins
            .iter()
            .flat_map(|it| [it.split('>').next().unwrap().into(), it.replace('>', ".")]);
        return vec![(
            "embedded",
            Value::from_iter(paths.map(|it: String| (it, 1))).to_string(),
        )];
    }
    if kind.is_described() {
        return vec![("populate", joins.join(","))];
    }
    let options = joins.iter().map(|join| match join.split_once('>') {
        Some((outer, inner)) => json!({"path": outer, "populate": {"path": inner}}),
        None => json!({"path": join}),
    });
    vec![("populate", Value::from_iter(options).to_string())]
}

/// An answer as plain JSON, less the links, which have the gateway's address or the backend's.
pub fn without_links(answer: &Value) -> Value {
    fn strip(value: &mut Value) {
        if let Value::Object(members) = value {
            members.remove("_links");
            members.values_mut().for_each(strip);
        }
        value.as_array_mut().into_iter().flatten().for_each(strip);
    }
    let mut answer = plain(answer);
    strip(&mut answer);
    answer
}
