//! Twists an ordinary request into one that a backend may read differently from the gateway.

use serde_json::{Value, json};

use super::dataset::ETAG;
use super::documents::{IDS, find, last_key, set};
use super::model::Action;
use super::ordinary::{Client, add};
use super::plain::LEAVES;
use super::probe::{Body, Endpoint, Probe, is_read};
use super::spelling::{brackets, text};
use crate::support::{Kind, oid};

impl Client<'_> {
    pub fn twist(&mut self, probe: &mut Probe) {
        probe.intent = None;
        match self.dice.rng.u32(..100) {
            0..8 => self.respell_path(probe),
            8..16 => self.add_header(probe),
            16..28 if probe.endpoint == Endpoint::Read => {
                probe.headers.push(("If-None-Match", ETAG.into()))
            }
            16..75 if probe.body.is_some() => self.change_body(probe),
            75..85 if probe.body.is_some() => self.respell_body(probe),
            16..45 => self.add_filter(probe),
            45..62 if is_read(&probe.route) => self.add_projection(probe),
            _ => self.add_parameter(probe),
        }
    }

    /// A path, often one that the caller cannot always see or that the policy relies on.
    fn sensitive(&mut self) -> &'static str {
        let model = self.model;

        let stamps = model.rights.iter().flat_map(|right| &right.stamps);
        let relied_on = (model.tests().map(|test| test.path)).chain(stamps.map(|stamp| stamp.0));
        let paths: Vec<_> = match self.dice.rng.u32(..10) {
            0..6 => self.secrets.clone(),
            6..9 => relied_on.filter(|path| *path != "_id").collect(),
            _ => Vec::new(),
        };
        match paths.is_empty() {
            true => self.dice.path(),
            false if self.dice.chance(25) => self.dice.pick(&paths).split('.').next().unwrap(),
            false => self.dice.pick(&paths),
        }
    }

    fn respell_path(&mut self, probe: &mut Probe) {
        match self.dice.rng.u32(..5) {
            0 => probe.shouts = true,
            1 => probe.suffix.push('/'),
            2 if probe.id.is_some() => probe.suffix += self.dice.pick(&["/x", ";a=1", "/."]),
            _ => {
                probe.id = probe.id.as_ref().map(|id| id.to_uppercase());
                probe.suffix = probe.suffix.to_uppercase();
            }
        }
    }

    fn add_header(&mut self, probe: &mut Probe) {
        let described = [
            ("X-Filter", "{}"),
            ("X_Filter", r#"{"secret": {"$gte": "m"}}"#),
            ("X-Filter", r#"{"secret": {"$gte": "m"}}"#),
            ("X-Service-Method", "everything"),
        ];
        if self.backend.kind.is_described() && self.dice.chance(50) {
            let (name, value) = self.dice.pick(&described);
            return probe.headers.push((name, value.into()));
        }
        let (name, value) = self.dice.pick(&[
            ("Accept", "application/xml"),
            ("Accept-Encoding", "gzip"),
            ("Range", "bytes=0-40"),
            ("If-None-Match", ETAG),
            ("If-None-Match", "*"),
            ("If-Match", "65abcdef0000000000000000"),
            ("If-Match", "*"),
            ("If-Modified-Since", "Wed, 15 Nov 2023 00:00:00 GMT"),
            ("X-HTTP-Method-Override", "DELETE"),
            ("X-HTTP-Method-Override", "GET"),
        ]);
        probe.headers.retain(|(other, _)| *other != name);
        probe.headers.push((name, value.into()));
    }

    fn add_filter(&mut self, probe: &mut Probe) {
        let path = self.sensitive();
        let (value, field) = (self.dice.value(path), format!("${path}"));
        let (root, rest) = path.split_once('.').unwrap_or((path, path));
        let filter = self.dice.pick(&[
            json!({path: value}),
            json!({path: {"$gte": value}}),
            json!({path: {"$exists": true}}),
            json!({path: null}),
            json!({path: {"$regex": "^[a-m]"}}),
            json!({path: {"$type": "string"}}),
            json!({path: {"$not": {"$lt": value}}}),
            json!({path: {"$size": 1}}),
            json!({path: {"$all": [value]}}),
            json!({root: {"$elemMatch": {rest: {"$gte": value}}}}),
            json!({root: {"$gt": {rest: value}}}),
            json!({format!("{root}.0.{rest}"): {"$gte": value}}),
            json!({"$nor": [{path: value}]}),
            json!({"$or": [{"_id": {"$exists": true}}, {"_id": null}]}),
            json!({"$and": [{"$or": [{path: {"$lt": value}}]}]}),
            json!({}),
        ]);
        // These name a field in a value, not in a key.
        let indirect = self.dice.pick(&[
            json!({"$expr": {"$gte": [field, {"$literal": value}]}}),
            json!({"$jsonSchema": {"required": [path]}}),
            json!({"$where": format!("this.{root} > 'l'")}),
        ]);
        let filter = if self.dice.chance(35) {
            indirect
        } else {
            filter
        };
        let params = self.backend.filter(filter.clone());
        if self.dice.chance(80) {
            probe
                .params
                .retain(|(name, _)| params.iter().all(|it| !name.starts_with(it.0)));
        }
        match self.backend.kind == Kind::Restify && self.dice.chance(30) {
            true => probe.params.extend(brackets("query", &filter)),
            false => add(probe, params),
        }
    }

    fn add_projection(&mut self, probe: &mut Probe) {
        let path = self.sensitive();
        let (value, field) = (self.dice.value(path), format!("${path}"));
        let shown = LEAVES
            .into_iter()
            .find(|leaf| self.model.always_shows(leaf));
        let projection = self.dice.pick(&[
            json!({path: 1}),
            json!({path: 0}),
            json!({shown.unwrap_or("title"): {"$type": field}}),
            json!({path: 1, "_id": 0}),
            json!({shown.unwrap_or("title"): field}),
            json!({shown.unwrap_or("title"): {"$ifNull": [field, 0]}}),
            json!({path: {"$slice": 1}}),
            json!({"items": {"$elemMatch": {last_key(path): {"$gte": value}}}}),
        ]);
        let params = self.backend.projection(projection);
        probe.params.retain(|(name, _)| name != params[0].0);
        add(probe, params);
    }

    fn add_parameter(&mut self, probe: &mut Probe) {
        let path = self.sensitive();
        let value = self.dice.value(path);
        let own = match self.backend.kind {
            Kind::Restheart => json!([
                ["keys", {path: 1}], ["shardkey", {path: {"$gte": value}}], ["shardkey", {path: {"$exists": true}}],
                ["sort", {path: -1}], ["sort_by", path], ["sort", {"$natural": -1}],
                ["hint", {path: 1}], ["hint", "_id_"], ["shardkey", {path: value}],
                ["rep", "hal"], ["rep", "shal"], ["hal", "f"], ["np", ""], ["count", ""],
                ["count", "estimated"], ["pagesize", 0], ["jsonMode", "extended"],
                ["jsonMode", "shell"], ["id_type", "string"], ["checkEtag", ""],
                ["avars", {"@user._id": "bob"}], ["filter", {path: {"$gte": value}}],
            ]),
            Kind::Eve => json!([
                ["projection", {path: 1}],
                ["sort", format!("-{path}")], ["sort", format!("title,{path}")],
                ["sort", format!("[('{path}', 1)]")], ["where", format!("{path}>{value}")],
                ["embedded", {"customer": 1}], ["embedded", {"customer": 1}],
                ["version", "all"], ["show_deleted", ""], ["pretty", ""], ["max_results", 1],
            ]),
            Kind::Restify => json!([
                ["select", {path: 1}], ["select", format!("+{path}")],
                [format!("select[{path}]"), 1], ["sort", format!("title -{path}")],
                [format!("sort[{path}]"), -1], ["distinct", path], ["distinct[]", path],
                ["populate", "customer"], ["populate", {"path": "customer"}],
                ["populate[0][path]", "customer"], ["[populate]", "customer"],
                ["limit", 0], ["skip", 1], [format!("query[{path}][$gte]"), value],
            ]),
            Kind::Feathers => json!([
                [path, value],
                [format!("{path}[$gte]"), value],
                [format!("$or[0][{path}][$ne]"), value],
                [format!("$sort[{path}]"), -1],
                ["$select[]", path],
                ["$select", path],
                ["$select[title]", format!("${path}")],
                ["$limit", 0],
                ["$limit", -1],
                ["$skip", 1],
                ["$populate", "customer"],
                ["$and[0][owner][$ne]", "x"],
                ["$and", ""],
                ["owner", "bob"],
            ]),
            Kind::Express | Kind::FastApi => json!([
                [path, value], [format!("{path}>"), value], [format!("!{path}"), ""], ["owner", "bob"],
                ["sort", format!("title,-{path}")], ["sort", format!("{path}:desc")],
                ["fields", path], ["fields", format!("+{path}")], ["fields", {"title": format!("${path}")}],
                ["populate", "customer"], ["populate", "customer.secret"], ["limit", 0], ["skip", 1],
                [format!("filter[{path}][$gte]"), value], ["filter", "{}"],
            ]),
        };
        let pair = self.dice.pick(own.as_array().unwrap());
        let name = text(&pair[0]);
        // The model could not tell a new document with this id as text from the one with the ObjectId.
        if name == "id_type" && probe.has_write_mode() {
            return;
        }
        if self.dice.chance(80) {
            probe.params.retain(|(other, _)| *other != name);
        }
        probe.param(&name, text(&pair[1]));
        if name == "hal" {
            probe.param("rep", "hal");
        }
        let chooses_mode = self.backend.kind == Kind::Restheart
            && !is_read(&probe.route)
            && probe.endpoint != Endpoint::Upsert;
        if chooses_mode && probe.body.is_some() && self.dice.chance(40) {
            let mode = self.dice.pick(&["insert", "update", "upsert"]);
            probe.params =
                Vec::from_iter(probe.params.drain(..).filter(|(name, _)| name == "filter"));
            probe.param("wm", mode);
            probe.upserts = mode == "upsert";
        }
    }

    fn change_body(&mut self, probe: &mut Probe) {
        let (path, other) = (self.sensitive(), self.writable(probe));
        let value = self.dice.value(path);
        let (root, rest) = path.split_once('.').unwrap_or((path, "0"));
        let mut nested = json!({});
        set(&mut nested, path, Some(value.clone()));
        let id = self.backend.object_id(&oid(self.dice.rng.u32(..=IDS)));
        let plain = [
            nested.clone(),
            nested,
            json!({path: value}),
            json!({path: null}),
            json!({path: []}),
            json!({path: {}}),
            json!({path: [value, "bob"]}),
            json!({path: {"x": 1}}),
            json!({path: 7}),
            json!({root: self.dice.value(root)}),
            json!({root: "text"}),
            json!({root: {"0": {rest: value}}}),
            json!({format!("{root}.0.{rest}"): value}),
            json!({format!("{path}."): value}),
            json!({format!("{path}.0"): "bob"}),
            json!({format!("{path}.x"): 1}),
            json!({"_id": id}),
            json!({"_id": id, path: value}),
            json!({"unknown": 1}),
            json!({"$set": {path: value}}),
            json!({"$currentDate": {path: true}}),
        ];
        let operators = [
            json!({"$unset": {path: ""}}),
            json!({"$inc": {path: 1}}),
            json!({"$mul": {path: 2}}),
            json!({"$min": {path: value}}),
            json!({"$max": {path: value}}),
            json!({"$bit": {path: {"xor": 1}}}),
            json!({"$rename": {path: other}}),
            json!({"$rename": {path: other}}),
            json!({"$rename": {other: path}}),
            json!({"$push": {path: "bob"}}),
            json!({"$push": {"items": self.dice.object("items")}}),
            json!({"$push": {root: {"$each": [], "$slice": 1}}}),
            json!({"$push": {"items": {"$each": [], "$sort": {rest: 1}}}}),
            json!({"$addToSet": {path: "bob"}}),
            json!({"$pop": {root: -1}}),
            json!({"$pull": {root: {rest: value}}}),
            json!({"$pullAll": {path: [self.model.schema.claims["sub"]]}}),
            json!({"$setOnInsert": {path: value}}),
            json!({"$set": {format!("{root}.$[].{rest}"): value}}),
            json!({"$set": {path: self.model.schema.claims["sub"]}, path: value}),
            json!([{"$set": {other: format!("${path}")}}]),
        ];
        let takes_operators = (self.backend.kind == Kind::Restheart
            || self.backend.kind.is_described())
            && probe.method == "PATCH";
        let change = match self.dice.chance(if takes_operators { 60 } else { 8 }) {
            true => self.dice.pick(&operators),
            false => self.dice.pick(&plain),
        };
        let document = match &mut probe.body {
            Some(Body::Json(Value::Array(documents))) => documents.last_mut(),
            Some(Body::Json(document)) => Some(document),
            _ => None,
        };
        let keeps_rest = self
            .dice
            .chance(if probe.method == "PATCH" { 25 } else { 85 });
        match (document.and_then(Value::as_object_mut), change) {
            (Some(document), _) if keeps_rest && self.dice.chance(15) => {
                drop(document.shift_remove(root))
            }
            (Some(document), Value::Object(change)) if keeps_rest => document.extend(change),
            (_, change) => probe.body = Some(Body::Json(change)),
        }
    }

    /// A field that the caller may often both write and read, into which to copy another.
    fn writable(&mut self, probe: &Probe) -> &'static str {
        let stored = probe
            .id
            .as_deref()
            .and_then(|id| find(self.orders, &id.into()));
        let cover = stored.and_then(|stored| self.model.on(Action::Update, stored));
        let mut paths = LEAVES[..13].iter().rev();
        let found = paths.find(|path| {
            self.model.always_shows(path) && cover.as_ref().is_none_or(|cover| cover.has(path))
        });
        found.unwrap_or(&"title")
    }

    fn respell_body(&mut self, probe: &mut Probe) {
        let Some(Body::Json(json)) = &probe.body else {
            return;
        };
        let path = self.sensitive();
        let (value, source) = (self.dice.value(path), json.to_string());
        let open = source.strip_suffix('}').unwrap_or(&source);
        let mut fields = brackets("", json);
        fields.push((path.into(), text(&value)));
        let members = json.as_object().into_iter().flatten();
        let json_fields = members.map(|(key, value)| (key.clone(), value.to_string()));
        let json_type = "application/json";
        probe.body = Some(match self.dice.rng.u32(..9) {
            0 => Body::Raw(json_type, format!("{open},\"{path}\":{value}}}")),
            1 => Body::Raw(json_type, format!("{open},'{path}':{value}}}")),
            2 => Body::Raw(json_type, format!("{source}{}", json!({path: value}))),
            3 => Body::Raw(
                json_type,
                json!({path: value}).to_string().replace('e', "\\u0065"),
            ),
            4 => Body::Raw("text/plain", source),
            5 => Body::Raw("application/json; charset=utf-16", source),
            6 => Body::Form(
                json_fields
                    .chain([(path.into(), value.to_string())])
                    .collect(),
            ),
            7 => Body::Form(fields),
            _ => Body::Multipart(fields),
        });
    }
}
