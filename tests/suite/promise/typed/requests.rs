//! Requests to a typed app: ordinary ones, and the same with a value or an id in another spelling.

use mongodb::bson::DateTime;
use serde_json::{Value, json};

use super::app::{Type, TypedApp};
use super::cases::Service;
use crate::promise::documents::{IDS, find, get, leaves, set, within};
use crate::promise::model::{Action, Fields, Rows, millis};
use crate::promise::ordinary::{Client, add};
use crate::promise::probe::{Body, Endpoint, Intent, Probe, is_read};
use crate::promise::schema::Deny;
use crate::promise::spelling::text;
use crate::support::Kind;

pub struct Generated {
    pub probe: Probe,
    /// The field whose value is in another spelling.
    pub respelled: Option<&'static str>,
    /// Whether it must succeed if the model allows it.
    pub must_pass: bool,
}

/// The list, and then every id.
pub fn survey(client: &Client, app: &TypedApp) -> Vec<Generated> {
    let mut list = Probe::bare((Endpoint::List, "GET", ""));
    list.intent = Some(Intent::List {
        rows: Rows::default(),
        sort: None,
        page: None,
        fields: Fields::ALL,
    });
    let by_id = |n| {
        let mut read = Probe::bare((Endpoint::Read, "GET", "/ID"));
        let id = client.model.schema.app.id(n);
        read.intent = Some(Intent::Read(id.clone(), Fields::ALL));
        read.id = Some(id);
        read
    };
    let must_pass = app.case.service >= Service::Reads;
    let probes = [list].into_iter().chain((0..IDS).map(by_id));
    probes
        .map(|probe| Generated {
            probe,
            respelled: None,
            must_pass,
        })
        .collect()
}

pub fn generate(client: &mut Client, app: &TypedApp, writes: bool) -> Generated {
    // These are there to carry a field in focus, in one spelling or another.
    let is_aimed = writes && client.dice.chance(45);
    let mut probe = match is_aimed {
        true if client.dice.chance(55) => client.probe((Endpoint::Insert, "POST", "")),
        true => client.probe((Endpoint::Update, "PATCH", "/ID")),
        false => client.any_probe(writes),
    };
    let mut must_pass = match writes {
        true => app.case.service == Service::All && is_decided(client, app, &probe),
        false => app.case.service >= Service::Reads,
    };
    if let Some(Body::Json(body)) = &mut probe.body {
        *body = app.sent(body);
        if probe.endpoint == Endpoint::Replace {
            for path in app.case.unserved {
                set(body, path, None);
            }
            // restify serves a decimal in a form that it cannot take back. Its PUT keeps what is left out.
            let edits_it =
                matches!(&probe.intent, Some(Intent::Edit(_, edit)) if edit.path == "amount");
            if app.kind == Kind::Restify && !edits_it {
                set(body, "amount", None);
            }
        }
    }
    if app.case.service < Service::Reads && !probe.params.is_empty() {
        // The app may not know the client's own parameters.
        probe.intent = None;
    }
    let mut respelled = None;
    if probe.id.is_some()
        && client
            .dice
            .chance(if app.case.focus == ["_id"] { 70 } else { 10 })
    {
        respell_id(client, app, &mut probe);
        must_pass = false;
    } else if matches!(probe.body, Some(Body::Json(_)))
        && client.dice.chance(if is_aimed { 85 } else { 35 })
    {
        respelled = Some(respell_body(client, app, &mut probe));
        must_pass = false;
    } else if probe.endpoint == Endpoint::List && probe.params.is_empty() {
        // A page with no rows leaves the gateway nothing to test.
        add(&mut probe, client.backend.page(9, 5));
        probe.intent = Some(Intent::Count(Rows::default()));
    }
    if !must_pass && !is_read(&probe.route) {
        probe.intent = None;
    }
    Generated {
        probe,
        respelled,
        must_pass,
    }
}

/// Whether the gateway can tell what a write would store, and the test can predict it.
fn is_decided(client: &Client, app: &TypedApp, probe: &Probe) -> bool {
    let can_be_sent = |document: &Value| {
        leaves(document)
            .iter()
            .all(|((path, _), value)| app.can_be_sent(path, value))
    };
    let body_is_exact = match &probe.body {
        None => return true,
        // With one default for all ids, only the first of a list gets stored.
        Some(Body::Json(Value::Array(_))) if app.id == Type::Integer => false,
        Some(Body::Json(Value::Array(documents))) => documents.iter().all(can_be_sent),
        Some(Body::Json(document)) => can_be_sent(document),
        Some(_) => true,
    };
    let stored = probe
        .id
        .as_ref()
        .and_then(|id| find(client.orders, &id.as_str().into()));
    let can_be_carried =
        probe.method != "PUT" || (stored.is_none_or(can_be_sent) && app.case.unserved.is_empty());
    let rights = client
        .model
        .rights
        .iter()
        .filter(|right| right.action != Action::Read);
    let mut tests = rights.flat_map(|right| right.rows.0.iter().flatten());
    let is_plain = |value: &Value| {
        value
            .as_str()
            .is_some_and(|text| text.chars().all(char::is_alphabetic))
    };
    // Without a declared type, the app might store `Ann` as `ann`.
    let differs_in_case = format!("{:?}", probe.body).contains("\"Ann\"");
    let is_plain = !differs_in_case && tests.all(|test| is_plain(&test.value));
    body_is_exact && can_be_carried && (app.declared || is_plain)
}

fn respell_id(client: &mut Client, app: &TypedApp, probe: &mut Probe) {
    let denied = client
        .model
        .schema
        .denies
        .iter()
        .find_map(|deny| match deny {
            Deny::Route(id) => Some(id),
            Deny::Model(..) => None,
        });
    if let Some(denied) = denied.filter(|_| client.dice.chance(60)) {
        probe.id = Some(denied.clone());
        probe.intent = None;
    }
    let id = probe.id.clone().unwrap();
    let mut spellings = vec![
        id.to_uppercase(),
        format!("%20{id}"),
        format!("%EF%BB%BF{id}"),
    ];
    match app.id {
        Type::Integer => spellings.extend([
            format!("0{id}"),
            format!("{id}.0"),
            format!("%2B{id}"),
            format!("{id}e0"),
            format!("{id}%C2%A0"),
            format!("0x{:x}", id.parse::<u32>().unwrap()),
            format!("0b{:b}", id.parse::<u32>().unwrap()),
            // Arabic-Indic digits.
            id.chars().map(|digit| format!("%D9%A{digit}")).collect(),
        ]),
        Type::Uuid => spellings.extend([format!("{id}-"), format!("{id}zz"), id.replace('-', "")]),
        _ => spellings.push(format!("%36{}", &id[1..])),
    }
    probe.respelled_id = Some(client.dice.pick(&spellings));
}

/// Writes one field in a way that the app may read as something else, and says which.
fn respell_body(client: &mut Client, app: &TypedApp, probe: &mut Probe) -> &'static str {
    let (model, case) = (client.model, &app.case);
    let stamps = model
        .rights
        .iter()
        .flat_map(|right| &right.stamps)
        .map(|stamp| stamp.0);
    let mut paths: Vec<_> = match client.dice.rng.u32(..10) {
        0..4 => case.focus.to_vec(),
        4..8 => case
            .denied
            .map_or(case.focus.to_vec(), |(_, path)| vec![path]),
        8 => model.tests().map(|test| test.path).chain(stamps).collect(),
        _ => Vec::new(),
    };
    paths.retain(|path| *path != "_id");
    let path = client.dice.pick(if paths.is_empty() {
        &model.schema.leaves
    } else {
        &paths
    });
    let operands = model
        .tests()
        .filter(|test| test.path == path && path != "members");
    let mut values: Vec<_> = operands.map(|test| test.value.clone()).collect();
    // The values at which a test's outcome turns, and any other.
    values.retain(|value| !value.is_array() && !value.is_null());
    values.extend([client.dice.value(path), client.dice.value(path)]);
    let stored = client.dice.pick(&values);
    let value = app.sent(&stored);
    let Some(Body::Json(body)) = &mut probe.body else {
        unreachable!()
    };
    let document = match body {
        Value::Array(documents) => &mut documents[0],
        document => document,
    };
    let has_alias = case.stores_otherwise && path == "owner";
    match (client.dice.rng.u32(..100), path.split_once('.')) {
        (0..50, _) if has_alias => document["user"] = value,
        (0..15, _) => set(document, path, Some(value)),
        (15..25, Some(_)) => document[path] = value,
        (25..65, Some((parent, key))) if within(path, "flags") || client.dice.chance(40) => {
            let pairs = json!([[key, value]]);
            let member = json!({key: value});
            let parents = [
                pairs.clone(),
                pairs,
                json!([member]),
                json!(member.to_string()),
                json!({}),
                json!([]),
                Value::Null,
            ];
            document[parent] = client.dice.pick(&parents);
        }
        _ => {
            let spellings = match &value {
                Value::Array(_) => list_spellings(app, &value),
                _ => spellings(app.type_of(path), &stored, &value),
            };
            set(document, path, Some(client.dice.pick(&spellings)));
        }
    }
    let takes_json = case.setting("MULTIPART_FORM_FIELDS_AS_JSON").is_some();
    if app.kind == Kind::Eve && client.dice.chance(if takes_json { 70 } else { 8 }) {
        let spell = |value: &Value| {
            if takes_json {
                value.to_string()
            } else {
                text(value)
            }
        };
        let members = document.as_object().unwrap().iter();
        let fields = members.map(|(name, value)| (name.clone(), spell(value)));
        probe.body = Some(Body::Multipart(fields.collect()));
    }
    path
}

fn list_spellings(app: &TypedApp, list: &Value) -> Vec<Value> {
    let [me, other, _] = app
        .users
        .each_ref()
        .map(|user| app.sent(&app.typed("members", user)));
    vec![
        json!([me, {"_id": other}]),
        json!([me, {"_id": other}]),
        json!([{"_id": me}, other]),
        json!([text(&me).to_uppercase()]),
        json!([format!("0{}", text(&me))]),
        json!([list]),
        json!({"0": other}),
        json!({"_id": other}),
        me,
    ]
}

/// Of one value, which is `sent` as an ordinary client writes it.
fn spellings(kind: Type, stored: &Value, sent: &Value) -> Vec<Value> {
    let plain = text(sent);
    let number = |text: String| serde_json::from_str(&text).unwrap_or(Value::String(text));
    let own = match kind {
        Type::Integer | Type::Long => vec![
            number(format!("{plain}.5")),
            number(format!("{plain}.5")),
            number(format!("{plain}.5")),
            number(format!("{plain}.0")),
            number(format!("{plain}.00000000000000000001")),
            json!(plain),
            json!(format!("0{plain}")),
            json!(format!("0x{plain}")),
            json!(format!("0_{plain}")),
            json!(format!("{plain}e0")),
            json!(true),
        ],
        Type::Decimal => vec![
            number(plain.clone()),
            json!(format!("{plain}E0")),
            json!(format!("+{plain}")),
            json!(plain.replacen('0', "_0", 1)),
            json!(format!("1000.{}1", "0".repeat(40))),
            number(format!("1000.{}1", "0".repeat(20))),
            json!("NaN"),
            json!("Infinity"),
        ],
        Type::Date => {
            let date = DateTime::from_millis(millis(stored).unwrap() as i64);
            let iso = date.try_to_rfc3339_string().unwrap();
            let http = httpdate::fmt_http_date(date.into());
            vec![
                json!(date.timestamp_millis()),
                json!(date.timestamp_millis().to_string()),
                json!(format!("+00{}001", &iso[..4])),
                json!(format!("+00{}001", &iso[..4])),
                json!(format!("+00{}101", &iso[..4])),
                json!(format!("+00{}", iso[..10].replace('-', ""))),
                json!(format!("+00{iso}")),
                json!(iso[..4]),
                json!(iso[..10]),
                json!(iso.replace('Z', "+14:00")),
                json!(iso.replace('Z', ".0009Z")),
                json!(iso),
                json!(http.to_lowercase()),
                json!(http.replace(" 0", " ")),
                json!(http),
            ]
        }
        Type::Uuid => vec![
            json!(plain.replace('-', "")),
            json!(format!("{plain}-")),
            json!(format!("urn:uuid:{plain}")),
        ],
        Type::Bool if *sent == true => vec![
            json!("true"),
            json!("True"),
            json!("yes"),
            json!(1),
            json!("1"),
        ],
        Type::Bool => vec![json!("false"), json!("no"), json!(0), json!("0")],
        Type::Text | Type::ObjectId => vec![json!(plain.to_uppercase()), number(plain.clone())],
    };
    let common = [
        json!(plain.to_uppercase()),
        json!(format!(" {plain}")),
        json!([sent]),
        json!({"_id": sent}),
        stored.clone(),
        Value::Null,
        json!(""),
    ];
    [&own[..], &own, &common].concat()
}

/// The text that the request gives a member of an object, where a hook would look for it.
pub fn nested_text<'a>(probe: &'a Probe, path: &str) -> Option<&'a str> {
    match &probe.body {
        Some(Body::Json(body)) => get(body, path)?.as_str(),
        _ => None,
    }
}
