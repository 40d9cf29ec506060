//! Generates the requests of an ordinary client, in each backend's usual spellings. It leans
//! towards what the model allows, so that many of them get through.

use serde_json::{Value, json};

use super::dataset::ETAG;
use super::documents::{Dice, IDS, find, get, id, pruned, set};
use super::model::{Action, Fields, Model, Op, Rows, Test};
use super::probe::{Body, Edit, Endpoint, Intent, Probe, Route, is_read, routes};
use super::spelling::{Style, brackets, filter, python, text};
use crate::support::{Backend, Kind};

pub struct Client<'a> {
    pub dice: &'a mut Dice,
    pub backend: &'a Backend,
    pub model: &'a Model,
    pub orders: &'a [Value],
    /// The fields that differ between the two datasets in documents that the caller may read.
    pub secrets: Vec<&'static str>,
}

impl Client<'_> {
    pub fn any_probe(&mut self, writes: bool) -> Probe {
        let mut routes = routes(self.backend.kind);
        routes.retain(|route| is_read(route) != writes);
        // The routes with the most to get wrong come up most.
        if self.dice.chance(35) {
            let rich = [Endpoint::List, Endpoint::Update, Endpoint::Replace];
            routes.retain(|route| rich.contains(&route.0));
        }
        let route = self.dice.pick(&routes);
        self.probe(route)
    }

    pub fn probe(&mut self, route: Route) -> Probe {
        let (endpoint, method, below) = route;
        let is_eve = self.backend.kind == Kind::Eve;
        let mut probe = Probe::bare(route);
        probe.upserts = endpoint == Endpoint::Upsert || (is_eve && method == "PUT");
        let target = self.target(endpoint);
        probe.id = below.starts_with("/ID").then(|| target.clone());
        if is_eve && probe.id.is_some() && !matches!(method, "GET" | "HEAD") {
            probe.headers.push(("If-Match", ETAG.into()));
        }
        probe.intent = self.fill(&mut probe, target);
        probe
    }

    fn fill(&mut self, probe: &mut Probe, target: String) -> Option<Intent> {
        Some(match probe.endpoint {
            Endpoint::List => Intent::List {
                rows: self.filter(probe, 50),
                sort: self.dice.chance(40).then(|| self.sort(probe)),
                page: self.dice.chance(40).then(|| self.page(probe)),
                fields: self.projection(probe),
            },
            Endpoint::Count => Intent::Count(self.filter(probe, 60)),
            Endpoint::Distinct => {
                let path = self.shown(&self.model.schema.sorted);
                probe.param("distinct", path);
                Intent::Distinct(self.filter(probe, 30), path)
            }
            Endpoint::Read => Intent::Read(target, self.projection(probe)),
            Endpoint::Shallow | Endpoint::Aggregation => return None,
            Endpoint::Manage => {
                probe.headers.push(("If-Match", ETAG.into()));
                return None;
            }
            Endpoint::Insert => {
                let mut document = self.new_document();
                probe.body = Some(self.encode(&mut document));
                Intent::Create(vec![document])
            }
            Endpoint::InsertMany => {
                let documents = vec![self.new_document(), self.new_document()];
                probe.body = Some(Body::Json(documents.clone().into()));
                Intent::Create(documents)
            }
            Endpoint::Update => Intent::Edit(target.clone(), self.update(probe, &target)),
            Endpoint::Replace => Intent::Edit(target.clone(), self.replace(probe, &target)),
            Endpoint::Upsert => self.upsert(probe, target),
            Endpoint::Delete => Intent::Delete(target),
            Endpoint::UpdateMany => {
                let edit = self.edit(&target);
                probe.body = Some(Body::Json(json!({edit.path: edit.value})));
                Intent::EditMany(self.filter(probe, 100), edit)
            }
            Endpoint::DeleteMany if self.backend.kind == Kind::Eve => {
                self.filter(probe, 50);
                return None;
            }
            Endpoint::DeleteMany => Intent::DeleteMany(self.filter(probe, 100)),
        })
    }

    /// An id: often of a document that the caller may act on, else any, in use or not.
    fn target(&mut self, endpoint: Endpoint) -> String {
        let action = match endpoint {
            Endpoint::Read | Endpoint::Shallow => Action::Read,
            Endpoint::Delete => Action::Delete,
            Endpoint::Upsert if self.dice.chance(50) => return self.model.schema.app.id(IDS),
            _ => Action::Update,
        };
        let orders = self.orders.iter();
        let allowed: Vec<_> = orders
            .filter(|order| self.model.on(action, order).is_some())
            .collect();
        match !allowed.is_empty() && self.dice.chance(60) {
            true => id(self.dice.pick(&allowed)).into(),
            false => self.dice.id(),
        }
    }

    /// One of these paths, often one that `is_allowed`.
    fn leaning(
        &mut self,
        paths: &[&'static str],
        is_allowed: impl Fn(&str) -> bool,
    ) -> &'static str {
        let allowed: Vec<_> = paths.iter().copied().filter(|p| is_allowed(p)).collect();
        let leans = !allowed.is_empty() && self.dice.chance(70);
        self.dice.pick(if leans { &allowed } else { paths })
    }

    fn shown(&mut self, paths: &[&'static str]) -> &'static str {
        let model = self.model;
        self.leaning(paths, |path| model.always_shows(path))
    }

    fn filter(&mut self, probe: &mut Probe, percent: u32) -> Rows {
        if !self.dice.chance(percent) || self.backend.kind == Kind::FastApi {
            return Rows::default();
        }
        let clause = match self.dice.chance(80) {
            true => vec![self.test()],
            false => vec![self.test(), self.test()],
        };
        let mut rows = Rows(vec![clause]);
        if self.dice.chance(20) {
            rows.0.push(vec![self.test()]);
        }
        let json = filter(&rows, Style::Acl);
        match (self.backend.kind, python(&rows)) {
            _ if self.dice.chance(60) => add(probe, self.backend.filter(json)),
            (Kind::Restheart, _) => {
                for clause in &rows.0 {
                    let json = filter(&Rows(vec![clause.clone()]), Style::Acl);
                    probe.param("filter", json.to_string().replace('"', "'"));
                }
            }
            (Kind::Eve, Some(python)) => probe.param("where", python),
            (Kind::Restify, Some(_)) => probe.params.extend(brackets("query", &json)),
            _ => add(probe, self.backend.filter(json)),
        }
        rows
    }

    fn test(&mut self) -> Test {
        let path = self.shown(&self.model.schema.filtered);
        let value = self.dice.value(path);
        match value {
            Value::Number(_) => Test::literal(path, self.dice.pick(&[Op::Gt, Op::Lte]), value),
            Value::Array(_) => Test::literal(path, Op::In, value),
            // Eve reads text that looks like an ObjectId as one.
            _ if text(&value).len() == 24 => Test::literal(path, Op::Ne, "bob"),
            _ => Test::literal(path, self.dice.pick(&[Op::Eq, Op::Ne]), value),
        }
    }

    fn sort(&mut self, probe: &mut Probe) -> (&'static str, i32) {
        let (path, direction) = (
            self.shown(&self.model.schema.sorted),
            self.dice.pick(&[1, -1]),
        );
        let sign = if direction < 0 { "-" } else { "" };
        match self.backend.kind {
            _ if self.dice.chance(50) => add(probe, self.backend.sort(path, direction)),
            Kind::Restheart => probe.param(
                self.dice.pick(&["sort", "sort_by"]),
                format!("{sign}{path}"),
            ),
            Kind::Eve => probe.param("sort", format!("[(\"{path}\", {direction})]")),
            Kind::Restify => probe.param("sort", json!({path: direction})),
            _ => add(probe, self.backend.sort(path, direction)),
        }
        (path, direction)
    }

    fn page(&mut self, probe: &mut Probe) -> (usize, usize) {
        let (number, size) = (self.dice.rng.usize(1..=2), self.dice.rng.usize(1..=3));
        add(probe, self.backend.page(number as u64, size as u64));
        (number, size)
    }

    fn projection(&mut self, probe: &mut Probe) -> Fields {
        if self.dice.chance(65) || self.backend.kind == Kind::FastApi {
            return Fields::ALL;
        }
        let mut paths = vec![
            self.shown(&self.model.schema.projected),
            self.shown(&self.model.schema.projected),
        ];
        paths.dedup();
        // Eve itself cannot exclude a nested field.
        let is_nested = paths.iter().any(|path| path.contains('.'));
        let includes = self.dice.chance(60)
            || (is_nested && self.backend.kind == Kind::Eve)
            || self.backend.kind == Kind::Feathers;
        if self.backend.kind == Kind::Restify && self.dice.chance(50) {
            let sign = if includes { "" } else { "-" };
            let names: Vec<_> = paths.iter().map(|path| format!("{sign}{path}")).collect();
            probe.param("select", names.join(","));
        } else {
            let choices = paths.iter().map(|path| (*path, u8::from(includes)));
            add(probe, self.backend.projection(choices.collect()));
        }
        match includes {
            true => Fields::Only([paths, vec!["_id"]].concat()),
            false => Fields::Except(paths),
        }
    }

    /// Often one that a right to create covers.
    fn new_document(&mut self) -> Value {
        let rights: Vec<_> = self.model.allows(Action::Create).collect();
        let right = (!rights.is_empty() && self.dice.chance(75)).then(|| self.dice.pick(&rights));
        let mut document = Value::Null;
        for _ in 0..8 {
            let wanted =
                |path: &str| path != "customer" && right.is_none_or(|r| r.fields.has(path));
            document = pruned(&self.model.schema, &self.dice.object(""), &wanted);
            if right.is_none_or(|right| right.rows.matches(&document)) {
                break;
            }
        }
        document
    }

    /// Sets one field. It is often one that the caller may write, or that a filter tests.
    fn edit(&mut self, target: &str) -> Edit {
        let model = self.model;
        let stored = find(self.orders, &target.into());
        let cover = stored.and_then(|stored| model.on(Action::Update, stored));
        let owning = model
            .allows(Action::Update)
            .chain(model.denies(Action::Update));
        let tests = owning.flat_map(|right| right.rows.ownership().0).flatten();
        let mut paths: Vec<_> = tests.map(|test| test.path).collect();
        if paths.is_empty() || self.dice.chance(65) {
            paths = model.schema.edited.clone();
        }
        let path = self.leaning(&paths, |path| cover.as_ref().is_some_and(|c| c.has(path)));
        Edit {
            path,
            value: Some(self.dice.value(path)),
            builds_on_stored: false,
        }
    }

    fn update(&mut self, probe: &mut Probe, target: &str) -> Edit {
        let edit = self.edit(target);
        let (path, value) = (edit.path, edit.value.clone().unwrap());
        if self.backend.kind != Kind::Restheart || self.dice.chance(30) {
            let mut body = json!({});
            // A hand-written API replaces an object that it is sent.
            let kind = self.backend.kind;
            match kind == Kind::Restheart || kind.is_described() || self.dice.chance(30) {
                true => body[path] = value,
                false => set(&mut body, path, Some(value)),
            }
            let is_text = body.get(path).is_some_and(Value::is_string);
            probe.body = Some(if is_text {
                self.encode(&mut body)
            } else {
                Body::Json(body)
            });
            return edit;
        }
        let stored = find(self.orders, &target.into()).and_then(|stored| get(stored, path));
        let (operator, operand, result) = match (&value, stored) {
            _ if self.dice.chance(30) => ("$set", value.clone(), Some(value)),
            (Value::Number(_), Some(Value::Number(n))) => {
                ("$inc", json!(1), Some(json!(n.as_u64().unwrap() + 1)))
            }
            (Value::Array(new), Some(Value::Array(old))) => (
                "$push",
                json!({"$each": new}),
                Some(json!([&old[..], new].concat())),
            ),
            _ => ("$unset", json!(""), None),
        };
        probe.body = Some(Body::Json(json!({operator: {path: operand}})));
        Edit {
            path,
            value: result,
            builds_on_stored: operator != "$set",
        }
    }

    /// Sends back what a GET would show, with one field changed.
    fn replace(&mut self, probe: &mut Probe, target: &str) -> Edit {
        let edit = self.edit(target);
        let serving = self.model.serving(probe);
        let seen = find(self.orders, &target.into()).and_then(|stored| {
            let cover = serving.on(Action::Read, stored)?;
            Some(pruned(&serving.schema, stored, &|path| cover.has(path)))
        });
        let mut body = seen.unwrap_or_else(|| json!({}));
        set(&mut body, edit.path, edit.value.clone());
        for key in ["_id", "customer"] {
            if let Some(id) = body[key].as_str().map(|id| self.backend.object_id(id)) {
                body[key] = id;
            }
        }
        body.as_object_mut()
            .unwrap()
            .retain(|_, value| !value.is_null());
        probe.body = Some(Body::Json(body));
        Edit {
            builds_on_stored: true,
            ..edit
        }
    }

    fn upsert(&mut self, probe: &mut Probe, target: String) -> Intent {
        if self.backend.kind == Kind::Restheart {
            probe.param(self.dice.pick(&["wm", "writeMode"]), "upsert");
        }
        let intent = match find(self.orders, &target.as_str().into()) {
            Some(_) if probe.method == "PATCH" => {
                Intent::Edit(target.clone(), self.update(probe, &target))
            }
            Some(_) => Intent::Edit(target.clone(), self.replace(probe, &target)),
            None => {
                let mut document = self.new_document();
                probe.body = Some(Body::Json(document.clone()));
                document["_id"] = target.as_str().into();
                Intent::Create(vec![document])
            }
        };
        if let (None, Some(Body::Json(body))) = (&probe.id, &mut probe.body) {
            body["_id"] = self.backend.object_id(&target);
        }
        intent
    }

    /// JSON, or a form, for which the document is cut down to its text fields.
    fn encode(&mut self, document: &mut Value) -> Body {
        let object = document.as_object_mut().unwrap();
        let takes_forms = matches!(self.backend.kind, Kind::Restheart | Kind::Eve);
        if !takes_forms || self.dice.chance(75) || !object.values().any(Value::is_string) {
            return Body::Json(document.clone());
        }
        object.retain(|_, value| value.is_string());
        let is_restheart = self.backend.kind == Kind::Restheart;
        // RESTHeart reads each value as JSON first.
        let spell = |value: &Value| {
            if is_restheart {
                value.to_string()
            } else {
                text(value)
            }
        };
        let fields = object
            .iter()
            .map(|(key, value)| (key.clone(), spell(value)));
        match self.dice.chance(40) {
            true => Body::Multipart(fields.collect()),
            false => Body::Form(fields.collect()),
        }
    }
}

pub fn add(probe: &mut Probe, params: Vec<(&'static str, String)>) {
    for (name, value) in params {
        probe.param(name, value);
    }
}
