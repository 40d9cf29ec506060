//! A MongoDB server of a test's own, for it to stop and start.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use mongodb::bson::doc;
use mongodb::sync::Client;
use tempfile::TempDir;

use crate::support::eventually;
use crate::support::server;

pub struct Mongod {
    folder: TempDir,
    port: u16,
    is_replica_set: bool,
    process: Option<Child>,
}

impl Mongod {
    pub fn standalone() -> Self {
        Self::new(false)
    }

    pub fn replica_set() -> Self {
        let mongod = Self::new(true);
        let members = [doc! {"_id": 0, "host": format!("127.0.0.1:{}", mongod.port)}];
        let admin = mongod.client().database("admin");
        let initiate = doc! {"replSetInitiate": {"_id": "own", "members": members.to_vec()}};
        admin.run_command(initiate).run().unwrap();
        eventually(|| {
            let hello = admin.run_command(doc! {"hello": 1}).run();
            hello.is_ok_and(|hello| hello.get_bool("isWritablePrimary") == Ok(true))
        });
        mongod
    }

    fn new(is_replica_set: bool) -> Self {
        // Below the ephemeral range, so that nothing takes the port while the server is down.
        let mut ports = std::iter::repeat_with(|| fastrand::u16(10000..32000));
        let mut mongod = Self {
            folder: TempDir::new().unwrap(),
            port: ports
                .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
                .unwrap(),
            is_replica_set,
            process: None,
        };
        mongod.start();
        mongod
    }

    /// The URL of the database `policy`.
    pub fn url(&self) -> String {
        format!("mongodb://127.0.0.1:{}/policy", self.port)
    }

    pub fn client(&self) -> Client {
        Client::with_uri_str(format!("{}?directConnection=true", self.url())).unwrap()
    }

    pub fn start(&mut self) {
        let mut command = Command::new(server("DOCGATE_TEST_MONGOD"));
        command
            .arg("--dbpath")
            .arg(self.folder.path())
            .args([
                "--port",
                &self.port.to_string(),
                "--bind_ip",
                "127.0.0.1",
                "--nounixsocket",
            ])
            .args([
                "--wiredTigerCacheSizeGB",
                "0.25",
                "--wiredTigerEngineConfigString",
                "log=(prealloc=false)",
            ])
            .args(["--setParameter", "diagnosticDataCollectionEnabled=false"])
            .args(["--setParameter", "enableTestCommands=true"]);
        if self.is_replica_set {
            command.args(["--replSet", "own", "--oplogSize", "16"]);
        }
        self.process = Some(command.stdout(Stdio::null()).spawn().unwrap());
        eventually(|| TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    /// Keeps the server from flushing its journal, until it restarts.
    pub fn stall_journal(&self) {
        const POINT: &str = "pauseJournalFlusherBeforeFlush";
        let admin = self.client().database("admin");
        let stall = doc! {"configureFailPoint": POINT, "mode": "alwaysOn"};
        admin.run_command(stall).run().unwrap();
    }

    /// How many writes have been waiting for longer than one that only does its work.
    pub fn writes_held_up(&self) -> usize {
        let slow = doc! {
            "currentOp": 1,
            "command.writeConcern.j": true,
            "microsecs_running": {"$gt": 500_000},
        };
        let found = self.client().database("admin").run_command(slow).run();
        found.unwrap().get_array("inprog").unwrap().len()
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().ok();
        }
    }
}

impl Drop for Mongod {
    fn drop(&mut self) {
        self.kill();
    }
}
