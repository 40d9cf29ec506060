//! `docgate demo` and `docgate token`, used as the README says.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::refusal::{assert_refusal, no_rule};
use crate::support::{Recorder, Reply, SECRET, Setup};

fn shipped() -> Setup {
    Setup::new(include_str!("../../../gateway.toml")).env("JWT_SECRET", SECRET)
}

#[test]
fn the_lines_that_the_demo_prints_show_what_they_promise() {
    let (_demo, tour) = Demo::start();
    let run = Command::new("sh")
        .args(["-ec", &tour])
        .env("no_proxy", "127.0.0.1")
        .output()
        .unwrap();
    assert!(run.status.success(), "{run:?}");
    let shown: Vec<Value> = (str::from_utf8(&run.stdout).unwrap().lines())
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let [ann, bob, admin, placed, lists, deleted, sorted] = &shown[..] else {
        panic!("expected seven answers: {shown:?}");
    };

    let order = |id, owner, item| json!({"_id": id, "owner": owner, "item": item});
    assert_eq!(
        *ann,
        json!([order("1", "ann", "tea"), order("3", "ann", "lamp")])
    );
    assert_eq!(*bob, json!([order("2", "bob", "bicycle")]));
    let all = admin.as_array().unwrap();
    let notes: Vec<_> = all.iter().map(|order| &order["internalNotes"]).collect();
    assert_eq!(notes, ["pays late", "margin 40%", "returned once"]);
    assert_eq!(*placed, order("4", "ann", "piano"));
    assert_eq!(*lists, json!([{"_id": "party", "items": ["cake"]}]));
    assert_eq!(deleted["error"]["message"], "no rule allows this request");
    assert_eq!(
        sorted["error"]["message"],
        "query parameter `sort` may not use the field `internalNotes`"
    );
}

#[test]
fn a_development_token_passes_the_shipped_configurations() {
    let compose = include_str!("../../../examples/compose/gateway.toml");
    for setup in [shipped(), Setup::new(compose).env("JWT_SECRET", SECRET)] {
        let upstream = Recorder::start(|request| match &*request.method {
            "GET" => Reply::json(200, json!([{"item": "tea", "internalNotes": "late"}])),
            _ => Reply::new(201),
        });
        let setup = setup.set("upstream.url", upstream.url());
        let ann = sign(&setup, &["--sub", "ann", "--role", "user"]);
        let nobody = sign(&setup, &["--sub", "ann"]);
        let gateway = setup.start();

        let orders = gateway.get("/orders").bearer(&ann).send().expect(200);
        assert_eq!(orders.json(), json!([{"item": "tea"}]));
        assert_refusal(&gateway.get("/orders").bearer(&nobody).send(), no_rule());
        let filter = upstream.only_request().query("filter");
        assert_eq!(filter, [r#"{"owner":"ann"}"#]);

        let order = gateway.post("/orders").json(json!({"owner": "bob"}));
        order.bearer(&ann).send().expect(201);
        assert_eq!(upstream.requests()[1].json(), json!({"owner": "ann"}));
    }
}

#[test]
fn a_development_token_puts_its_claims_where_the_issuer_reads_them() {
    let setup = shipped()
        .set("issuer.id_claim", "uid")
        .set("issuer.roles_claim", vec!["realm", "roles"])
        .set("issuer.tenant_claim", "org");
    let options = "--sub 7 --role a --role b --tenant t --claim level=3 --claim team=red --ttl 60";
    let token = sign(&setup, &options.split(' ').collect::<Vec<_>>());
    let payload = URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap());
    let claims: Value = serde_json::from_slice(&payload.unwrap()).unwrap();
    let (issued, id) = (
        claims["iat"].as_u64().unwrap(),
        claims["jti"].as_str().unwrap(),
    );
    assert_eq!(id.len(), 32);
    assert_eq!(
        claims,
        json!({
            "iss": "https://id.example.com", "aud": "orders-api", "iat": issued, "exp": issued + 60,
            "jti": id, "uid": "7", "realm": {"roles": ["a", "b"]}, "org": "t", "level": 3, "team": "red",
        })
    );
}

#[test]
fn token_says_why_it_cannot_sign() {
    for (setup, reason) in [
        (
            Setup::new(""),
            "no `[[issuer]]` has a `secret` to sign with",
        ),
        (
            shipped().env("JWT_SECRET", "short"),
            "shorter than 32 bytes",
        ),
        (shipped(), "the issuer has no `tenant_claim`"),
    ] {
        let outcome = setup.run(&["token", "--sub", "ann", "--tenant", "t"]);
        assert_eq!((outcome.code, &*outcome.stdout), (1, ""));
        assert!(outcome.stderr.contains(reason), "{outcome:?}");
    }
}

fn sign(setup: &Setup, options: &[&str]) -> String {
    let outcome = setup.run(&[&["token"], options].concat());
    assert_eq!((outcome.code, &*outcome.stderr), (0, ""));
    outcome.stdout.strip_suffix('\n').unwrap().to_owned()
}

/// The demo, in an empty folder and with no environment. Killed when dropped.
struct Demo {
    child: Child,
    _folder: TempDir,
}

impl Demo {
    /// Also returns what it prints before it serves.
    fn start() -> (Self, String) {
        let folder = TempDir::new().unwrap();
        let child = Command::new(env!("CARGO_BIN_EXE_docgate"))
            .args(["demo", "--listen", "127.0.0.1:0"])
            .current_dir(&folder)
            .env_clear()
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut demo = Self {
            child,
            _folder: folder,
        };
        let mut stdout = BufReader::new(demo.child.stdout.as_mut().unwrap());
        let mut tour = String::new();
        while !tour.contains("Ctrl-C stops the demo") {
            assert!(stdout.read_line(&mut tour).unwrap() > 0, "{tour}");
        }
        (demo, tour)
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
