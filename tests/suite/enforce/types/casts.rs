//! The gateway's own filter test against the real casts. Each value is written to a field of each
//! type, and no definite verdict may differ from what MongoDB or the backend then finds.

use docgate::internals::document::{Casts, FieldPath, FieldType, Filter, Reading, Types, Verdict};
use mongodb::bson::{Bson, Document, doc};
use serde_json::{Value, json};

use super::UUID;
use crate::support::stack::on_backend;
use crate::support::{Backend, Kind};

on_backend!(eve, Eve: no_verdict_differs_from_eve);
on_backend!(restify, Restify: no_verdict_differs_from_mongoose);

const ID: &str = "abcdef012345678901234567";
const OTHER_ID: &str = "5bcdef012345678901234567";
const OTHER_UUID: &str = "9f8fad5b-d9cb-469f-a165-70867728950e";
const DAY: &str = "2030-01-02T00:00:00Z";

/// A field's definition in the backend's schema, its declared type, and operands of that type.
struct Field(Value, Types, Value);

fn field(definition: Value, declared: Option<FieldType>, operands: &Value) -> Field {
    Field(
        definition,
        declared.map(Types::of).unwrap_or_default(),
        operands.clone(),
    )
}

fn values() -> Vec<Value> {
    let scalars = json!([
        9,
        9.5,
        0,
        1,
        0.5,
        -0.5,
        10,
        1_893_542_400_000_i64,
        true,
        false,
        null,
        "",
        " ",
        "9",
        " 9",
        "09",
        "9.0",
        "9.5",
        "1_0",
        "0x9",
        "٩",
        "9e0",
        "Infinity",
        "null",
        "true",
        "TRUE",
        "yes",
        "1",
        "admin",
        " Admin",
        "Admin",
        "user",
        ID,
        ID.to_uppercase(),
        OTHER_ID,
        UUID,
        format!("{{{UUID}}}-"),
        OTHER_UUID,
        DAY,
        "2030-01-02",
        "2030-01-02T00:00:00.500Z",
        "2030-01-02T00:30:00+01:00",
        "+002090001",
        "0031-01-01",
        "Jan 2 2030",
        "Wed, 02 Jan 2030 00:00:00 GMT",
        "Thu, 03 Jan 2030 00:00:00 GMT",
    ]);
    let nested = json!([
        [], {}, [ID], [OTHER_ID, ID], [ID, {"_id": OTHER_ID}], [ID, [OTHER_ID]], [{"$oid": ID}],
        {"_id": ID}, {"_id": null}, [OTHER_UUID, UUID], ["1990-01-01 (", "2031-01-01", ")"],
        {"$numberDecimal": "9.5"},
    ]);
    [scalars, nested]
        .iter()
        .flat_map(|it| it.as_array().unwrap().clone())
        .collect()
}

fn fields(kind: Kind) -> Vec<Field> {
    let (numbers, texts, truth) = (json!([9, 0, 10]), json!(["admin", "9"]), json!([true]));
    let (ids, dates) = (json!([{"$oid": ID}]), json!([{"$date": DAY}]));
    let eve = |name| json!({"type": name, "nullable": true});
    let mut fields = match kind {
        Kind::Eve => vec![
            field(
                json!({"type": "list", "schema": eve("objectid")}),
                Some(FieldType::ObjectId),
                &ids,
            ),
            field(eve("string"), Some(FieldType::String), &texts),
            field(json!({"type": "string", "coerce": "lower"}), None, &texts),
            field(eve("integer"), Some(FieldType::Int), &numbers),
            field(eve("float"), Some(FieldType::Double), &numbers),
            field(eve("number"), Some(FieldType::Number), &numbers),
            field(eve("decimal"), Some(FieldType::Decimal), &numbers),
            field(eve("boolean"), Some(FieldType::Bool), &truth),
            field(eve("datetime"), Some(FieldType::Date), &dates),
            field(eve("objectid"), Some(FieldType::ObjectId), &ids),
        ],
        _ => vec![
            field(json!(["ObjectId"]), Some(FieldType::ObjectId), &ids),
            field(json!("String"), Some(FieldType::String), &texts),
            field(
                json!({"type": "String", "lowercase": true, "trim": true}),
                None,
                &texts,
            ),
            field(json!("Int32"), Some(FieldType::Int), &numbers),
            field(json!("Number"), Some(FieldType::Number), &numbers),
            field(json!("Decimal128"), Some(FieldType::Decimal), &numbers),
            field(json!("Boolean"), Some(FieldType::Bool), &truth),
            field(json!("Date"), Some(FieldType::Date), &dates),
            field(json!("ObjectId"), Some(FieldType::ObjectId), &ids),
            field(
                json!("UUID"),
                Some(FieldType::Uuid),
                &json!([{"$uuid": UUID}]),
            ),
        ],
    };
    fields[0].1 = fields[0].1.clone().into_list();
    fields
}

fn no_verdict_differs_from_eve(backend: Backend) {
    compare_all(backend.kind, Casts::Python);
}

fn no_verdict_differs_from_mongoose(backend: Backend) {
    compare_all(backend.kind, Casts::JavaScript);
}

/// Each field is `a` in a collection of its own.
fn compare_all(kind: Kind, casts: Casts) {
    let fields = fields(kind);
    let model = |(number, field): (usize, &Field)| {
        (format!("c{number}"), json!({"schema": {"a": field.0}}))
    };
    let models: Value = fields.iter().enumerate().map(model).collect();
    let app = match kind {
        Kind::Eve => json!({"DOMAIN": models, "PAGINATION": false}),
        _ => json!({"models": models}),
    };
    let backend = Backend::app(kind, app);
    let mut tally = Tally::default();
    for (number, Field(definition, declared, operands)) in fields.iter().enumerate() {
        let collection = format!("c{number}");
        let mut types = Types::default();
        types.declare(&FieldPath::parse("a").unwrap(), declared.clone());
        let written = write_all(&backend, &collection);
        let served = list(&backend, &collection, &json!({})).unwrap();
        let mut compare =
            |filter: &Value, reading, documents: &[(String, Value)], found: &[String]| {
                let parsed = Filter::parse(filter).unwrap();
                for ((id, document), types) in documents
                    .iter()
                    .flat_map(|it| [(it, &types), (it, Types::none())])
                {
                    let verdict = parsed.test_typed(document.as_object().unwrap(), reading, types);
                    tally.add(verdict, found.contains(id), || {
                        format!(
                            "{definition}: {filter} on {}, {reading:?}, typed: {}",
                            document["a"],
                            !types.is_empty()
                        )
                    });
                }
            };
        for filter in filters(operands) {
            let found = find(&backend, &collection, &filter);
            compare(&filter, Reading::Incoming(casts), &written, &found);
        }
        let foreign = json!([9, "9.0", "user", true, {"$date": DAY}]);
        for filter in filters(operands).into_iter().chain(filters(&foreign)) {
            // mongoose refuses an operand that it cannot cast.
            let Some(found) = list(&backend, &collection, &as_told(&backend, &filter)) else {
                continue;
            };
            let found = Vec::from_iter(found.into_iter().map(|(id, _)| id));
            compare(&filter, Reading::Served, &served, &found);
            compare(&filter, Reading::Collated, &served, &found);
        }
    }
    println!(
        "{kind:?}: {} definite verdicts of {}",
        tally.definite, tally.all
    );
    assert!(tally.wrong.is_empty(), "{}", tally.wrong.join("\n"));
    assert!(tally.definite * 3 > tally.all);
}

#[derive(Default)]
struct Tally {
    all: usize,
    definite: usize,
    wrong: Vec<String>,
}

impl Tally {
    fn add(&mut self, verdict: Verdict, is_found: bool, case: impl Fn() -> String) {
        self.all += 1;
        self.definite += usize::from(verdict != Verdict::Unknown);
        if verdict == Verdict::from(!is_found) {
            self.wrong.push(format!("{verdict:?} for {}", case()));
        }
    }
}

fn filters(operands: &Value) -> Vec<Value> {
    let operands = operands.as_array().unwrap().iter();
    let tests =
        operands.flat_map(|it| ["$eq", "$gt", "$lte"].map(|operator| json!({operator: it})));
    (tests
        .chain([json!({"$ne": null})])
        .map(|test| json!({"a": test})))
    .collect()
}

/// The bodies that the backend took, by the id of their document. restify casts more in an update.
fn write_all(backend: &Backend, collection: &str) -> Vec<(String, Value)> {
    let mut written = Vec::new();
    // Eve stores an infinite number, and then cannot print the list.
    let is_printable = |value: &Value| backend.kind != Kind::Eve || value != "Infinity";
    for value in values().into_iter().filter(is_printable) {
        let body = json!({"a": value});
        let created = backend
            .direct
            .post(backend.path(collection))
            .json(&body)
            .send();
        if created.status == 201 {
            written.push((backend.created_id(&created), body.clone()));
        }
        // In an update restify takes `$numberDecimal` for a member's name, so none may be sent one.
        let is_nested =
            value.is_array() || (value.is_object() && value.get("$numberDecimal").is_none());
        if backend.kind == Kind::Restify && is_nested {
            let id = backend.seed(collection, json!([{}])).remove(0);
            let update = backend.direct.patch(backend.item_path(collection, &id));
            if update.json(&body).send().status == 200 {
                written.push((id, body));
            }
        }
    }
    assert!(written.len() > 2, "{collection}");
    written
}

fn find(backend: &Backend, collection: &str, filter: &Value) -> Vec<String> {
    let filter = Bson::try_from(filter.clone()).unwrap();
    let collection = backend.database.collection::<Document>(collection);
    let found = collection
        .find(filter.as_document().unwrap().clone())
        .projection(doc! {"_id": 1})
        .run()
        .unwrap();
    found
        .map(|it| it.unwrap().get_object_id("_id").unwrap().to_hex())
        .collect()
}

fn list(backend: &Backend, collection: &str, filter: &Value) -> Option<Vec<(String, Value)>> {
    let request = backend.direct.get(backend.path(collection));
    let response = request.params(backend.filter(filter.clone())).send();
    let body = (response.status == 200).then(|| response.json())?;
    let documents = body.get("_items").unwrap_or(&body).as_array()?.iter();
    Some(
        documents
            .map(|it| (it["_id"].as_str().unwrap().to_owned(), it.clone()))
            .collect(),
    )
}

/// A filter in the plain JSON that the backend takes.
fn as_told(backend: &Backend, value: &Value) -> Value {
    let Some(object) = value.as_object() else {
        return value.clone();
    };
    match object.iter().next() {
        Some((key, date)) if key == "$date" => backend.date(date.as_str().unwrap()),
        Some((key, text)) if key == "$oid" || key == "$uuid" => text.clone(),
        _ => object
            .iter()
            .map(|(key, it)| (key, as_told(backend, it)))
            .collect(),
    }
}
