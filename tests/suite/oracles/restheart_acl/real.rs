//! A complete RESTHeart with both of its ACL authorizers on. What a request reads or changes shows
//! which rule it got.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use mongodb::bson::{Document, doc, oid::ObjectId};
use mongodb::sync::Database;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::cases::{Acl, Action, COLLECTIONS, Case, NO_RULE, SLOTS, SOME_RULE};
use crate::support::{Client, ISSUER, PATIENCE, SECRET, server};

struct Restheart {
    process: Child,
    client: Client,
}

/// For each ACL, a character for each request. `database` holds the `acl` collection.
pub fn picks(home: &Path, database: &Database, in_file: &Value, acls: &[Acl]) -> Vec<String> {
    let names = COLLECTIONS.map(|name| format!("_properties.{name}"));
    let properties = names.into_iter().chain(["_properties".to_owned()]);
    let properties = properties.map(|id| doc! {"_id": id, "_etag": ObjectId::new()});
    database
        .collection("_properties")
        .insert_many(properties)
        .run()
        .unwrap();
    COLLECTIONS.iter().for_each(|name| seed(database, name));
    let folder = TempDir::new().unwrap();
    let server = Restheart::start(home, folder.path(), database.name(), in_file);
    let of_acl = |acl: &Acl| {
        acl.cases
            .iter()
            .map(|case| server.pick(database, case))
            .collect()
    };
    acls.iter().map(of_acl).collect()
}

fn seed(database: &Database, name: &str) {
    let collection = database.collection(name);
    collection.delete_many(doc! {}).run().unwrap();
    let documents = (0..SLOTS).map(|slot| doc! {"slot": slot, "seeded": true});
    collection.insert_many(documents).run().unwrap();
}

impl Restheart {
    fn start(home: &Path, folder: &Path, database: &str, in_file: &Value) -> Self {
        let (acl, settings, log) = (
            folder.join("acl.yml"),
            folder.join("settings.yml"),
            folder.join("log"),
        );
        fs::write(&acl, format!("{:#}", with_options_as_text(in_file))).unwrap();
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let overrides = json!({
            "/http-listener/host": "127.0.0.1",
            "/http-listener/port": address.port(),
            "/core/plugins-directory": home.join("plugins"),
            "/mclient/connection-string": server("DOCGATE_TEST_MONGODB"),
            "/mongo/mongo-mounts": [{"what": database, "where": "/"}],
            "/jwtConfigProvider/key": SECRET,
            "/jwtConfigProvider/issuer": ISSUER,
            "/jwtTokenManager/enabled": false,
            "/mongoRealmAuthenticator/users-db": database,
            "/mongoRealmAuthenticator/create-user": false,
            "/mongoAclAuthorizer/acl-db": database,
            "/fileAclAuthorizer": {"enabled": true, "conf-file": acl},
            "/static-resources": [],
            "/logging/requests-log-mode": 0,
        });
        let lines = overrides.as_object().unwrap().iter();
        let lines = Vec::from_iter(lines.map(|(key, value)| format!("{key}: {value}")));
        fs::write(&settings, lines.join("\n")).unwrap();
        let output = File::create(&log).unwrap();
        let process = Command::new(server("DOCGATE_TEST_JAVA"))
            .args([
                "-Xmx512m",
                "-XX:+UseSerialGC",
                "-XX:TieredStopAtLevel=1",
                "-cp",
            ])
            .arg(format!("{0}/*:{0}/lib/*", home.display()))
            .args(["org.restheart.Bootstrapper", "-o"])
            .arg(&settings)
            .stderr(output.try_clone().unwrap())
            .stdout(output)
            .spawn()
            .unwrap();
        let client = Client::new(&format!("http://{address}"));
        let (mut server, deadline) = (Self { process, client }, Instant::now() + 4 * PATIENCE);
        while TcpStream::connect(address).is_err() {
            let is_starting =
                server.process.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(
                is_starting,
                "RESTHeart did not start:\n{}",
                fs::read_to_string(&log).unwrap()
            );
            sleep(Duration::from_millis(100));
        }
        server
    }

    fn pick(&self, database: &Database, case: &Case) -> char {
        let response = case.request(&self.client).send();
        if matches!(response.status, 401 | 403) {
            return NO_RULE;
        }
        assert!(
            response.status < 300,
            "{case:?}: {} {}",
            response.status,
            response.text()
        );
        let stored = |filter| {
            let found = database
                .collection::<Document>(case.collection)
                .find(filter)
                .run()
                .unwrap();
            Vec::from_iter(found.map(|document| document.unwrap().get_i32("slot").unwrap()))
        };
        let slots: Vec<_> = match case.action {
            Action::Manage => return SOME_RULE,
            Action::List => (response.json().as_array().unwrap().iter())
                .map(|document| document["slot"].as_i64().unwrap() as i32)
                .collect(),
            Action::Insert | Action::Upsert | Action::BulkPatch => stored(doc! {"touched": true}),
            Action::BulkDelete | Action::BulkDeleteWithMode => {
                let left = stored(doc! {});
                (0..SLOTS).filter(|slot| !left.contains(slot)).collect()
            }
        };
        if case.action != Action::List {
            seed(database, case.collection);
        }
        assert_eq!(slots.len(), 1, "{case:?}: {slots:?}");
        char::from_digit(slots[0] as u32, 10).unwrap()
    }
}

/// An `acl.yml` holds its filters and stamps as JSON text.
fn with_options_as_text(file: &Value) -> Value {
    let mut file = file.clone();
    for rule in file["permissions"].as_array_mut().unwrap() {
        let options = rule["mongo"].as_object_mut().unwrap().values_mut();
        options
            .filter(|it| it.is_object())
            .for_each(|it| *it = it.to_string().into());
    }
    file
}

impl Drop for Restheart {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}
