//! The same properties for RESTHeart's file buckets, whose documents have a shape of their own.

use fastrand::Rng;
use mongodb::bson::{Binary, DateTime, Document, doc, spec::BinarySubtype};
use serde_json::{Value, json};

use super::documents::Dice;
use super::leak::answer;
use super::{plain, setting};
use crate::support::{Backend, Gateway, Kind, Request, user};

const BUCKET: &str = "/scans.files";
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Debug)]
struct File {
    name: &'static str,
    owner: &'static str,
    secret: u32,
    content: String,
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn requests_for_files_neither_leak_nor_forge() {
    let backend = Backend::fresh(Kind::Restheart);
    backend.direct.put(BUCKET).send().expect(201);
    let seed = setting("SEED", 0);
    let mut dice = Dice::new(Rng::with_seed(seed), plain::schema("ann".into()));
    for masks in [false, true] {
        let policy = policy(masks);
        let gateway = Gateway::with_policy(&backend.upstream(), policy.clone());
        // Ann owns `a`. The others are Bob's, in one dataset, both or neither.
        let own = file(&mut dice, "a", "ann");
        let secret = own.secret + u32::from(masks);
        let datasets = [
            (own.clone(), ["b", "c"]),
            (
                File {
                    secret,
                    ..own.clone()
                },
                ["b", "d"],
            ),
        ]
        .map(|(own, others)| {
            [
                vec![own],
                others.map(|name| file(&mut dice, name, "bob")).into(),
            ]
            .concat()
        });
        for (request, status) in requests(&gateway, &own, masks) {
            let context = format!("seed {seed}\npolicy: {policy}\n{request:?}\n{datasets:?}");
            let [one, other] = datasets.each_ref().map(|dataset| {
                load(&backend, dataset);
                let before = strangers(&backend);
                let request = request.clone().header("X-Request-Id", "probe");
                let response = request.bearer(&user("ann", &["staff"])).send();
                assert_eq!(response.status, status, "{response:?}\n{context}");
                assert_eq!(strangers(&backend), before, "forgery\n{context}");
                answer(&response, true)
            });
            assert_eq!(one, other, "leak\n{context}");
        }
    }
}

fn policy(masks: bool) -> Value {
    let own = json!({"metadata.owner": "@user._id"});
    let mongo = json!({
        "readFilter": own, "writeFilter": own, "mergeRequest": {"owner": "@user._id"},
        "projectResponse": masks.then(|| json!({"metadata.secret": 0})),
    });
    let predicate = format!("path-prefix('{BUCKET}')");
    json!({"acl": [{"roles": ["staff"], "predicate": predicate, "mongo": mongo}]})
}

/// Each with the status that it must get.
fn requests<'a>(gateway: &'a Gateway, own: &File, masks: bool) -> Vec<(Request<'a>, u16)> {
    let unless_masked = if masks { 403 } else { 200 };
    let upload = |request: Request<'a>| {
        request.multipart(&[("metadata", r#"{"owner": "bob"}"#)], &[("file", b"new")])
    };
    let by_secret = json!({"metadata.secret": own.secret});
    let mut requests = vec![
        (gateway.get(BUCKET), 200),
        (gateway.get(format!("{BUCKET}/_size")), 200),
        (
            gateway.get(BUCKET).query("filter", by_secret),
            unless_masked,
        ),
        (upload(gateway.post(BUCKET)), 201),
        // Only these ids are taken, or free, in both datasets.
        (upload(gateway.put(format!("{BUCKET}/a"))), 200),
        (upload(gateway.put(format!("{BUCKET}/b"))), 404),
        (upload(gateway.put(format!("{BUCKET}/e"))), 201),
    ];
    for name in NAMES {
        let path = format!("{BUCKET}/{name}");
        let if_own = |status| if name == own.name { status } else { 404 };
        requests.extend([
            (gateway.get(&path), if_own(200)),
            (gateway.get(format!("{path}/binary")), if_own(unless_masked)),
            (gateway.get(format!("{path}/BINARY")), if_own(unless_masked)),
            (
                gateway
                    .patch(&path)
                    .json(json!({"metadata": {"owner": "bob"}})),
                if_own(200),
            ),
            (gateway.delete(&path), if_own(204)),
        ]);
    }
    requests
}

fn file(dice: &mut Dice, name: &'static str, owner: &'static str) -> File {
    File {
        name,
        owner,
        secret: dice.rng.u32(..1000),
        content: dice.rng.u64(..).to_string(),
    }
}

fn load(backend: &Backend, dataset: &[File]) {
    let description = |file: &File| {
        doc! {
            "_id": file.name, "filename": file.name, "length": file.content.len() as i64,
            "chunkSize": 1024, "uploadDate": DateTime::from_millis(0),
            "metadata": {"owner": file.owner, "secret": file.secret},
        }
    };
    let chunk = |file: &File| {
        let (subtype, bytes) = (BinarySubtype::Generic, file.content.clone().into());
        doc! {"files_id": file.name, "n": 0, "data": Binary {subtype, bytes}}
    };
    let files: Vec<_> = dataset.iter().map(description).collect();
    let chunks: Vec<_> = dataset.iter().map(chunk).collect();
    for (name, documents) in [("scans.files", files), ("scans.chunks", chunks)] {
        backend.clear(name);
        let collection = backend.database.collection::<Document>(name);
        collection.insert_many(documents).run().unwrap();
    }
}

/// The files that are not Ann's, and Bob's contents.
fn strangers(backend: &Backend) -> Vec<Document> {
    let filters = [
        ("scans.files", doc! {"metadata.owner": {"$ne": "ann"}}),
        ("scans.chunks", doc! {"files_id": {"$in": &NAMES[1..]}}),
    ];
    let find = |(name, filter)| {
        backend
            .database
            .collection(name)
            .find(filter)
            .run()
            .unwrap()
    };
    filters
        .into_iter()
        .flat_map(find)
        .map(Result::unwrap)
        .collect()
}
