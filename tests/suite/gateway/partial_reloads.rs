//! One broken file holds up only what depends on it.

use std::fs;

use serde_json::json;

use crate::auth::provider::{self, NEW, NamedKey, OLD};
use crate::support::operator::*;
use crate::support::policies::open;
use crate::support::refusal::no_token;
use crate::support::{ISSUER, SECRET, Setup};
use crate::support::{ann, eventually};

const OTHER_SECRET: &str = "another secret of more than thirty-two bytes";
/// A file, and what breaks it.
const BREAKAGES: [(&str, &str); 2] = [("policy.json", "{"), ("gateway.toml", "[")];

fn key_set(key: &NamedKey) -> String {
    json!({"keys": [key.jwk()]}).to_string()
}

fn with_key_file(setup: Setup) -> Setup {
    let config = fs::read_to_string(setup.folder().join("gateway.toml")).unwrap();
    let config = config.replace(
        &format!("secret = \"{SECRET}\""),
        "jwks_file = \"keys.json\"",
    );
    setup
        .file("gateway.toml", config)
        .file("keys.json", key_set(&OLD))
}

fn signed_by(key: &NamedKey) -> String {
    key.sign(json!({}), provider::ann(ISSUER))
}

#[test]
fn a_key_is_withdrawn_and_the_log_rotates_while_another_file_is_broken() {
    for (name, broken) in BREAKAGES {
        let proxy = plain(|setup| with_key_file(setup).set("log.decisions", "a.log"));
        let (log, get) = (
            proxy.folder().join("a.log"),
            proxy.get("/").bearer(&signed_by(&OLD)),
        );
        reload(&proxy, "failed", || write(&proxy, name, broken));
        get.clone().send().expect(200);

        fs::rename(&log, log.with_extension("old")).unwrap();
        reload(&proxy, "failed", || {
            write(&proxy, "keys.json", key_set(&NEW))
        });
        get.header("X-Request-Id", "after").send().expect(401);
        eventually(|| fs::read_to_string(&log).unwrap().contains("after"));
        proxy.passes(proxy.get("/").bearer(&signed_by(&NEW)));
    }
}

#[test]
fn a_withdrawn_secret_does_not_come_back_when_the_configuration_breaks_further() {
    let proxy = plain(|setup| setup);
    reload(&proxy, "failed", || write(&proxy, "policy.json", "{"));
    reload(&proxy, "failed", || {
        edit_config(&proxy, SECRET, OTHER_SECRET)
    });
    proxy.get("/").bearer(&ann()).send().expect(401);
    reload(&proxy, "failed", || write(&proxy, "gateway.toml", "["));
    proxy.get("/").bearer(&ann()).send().expect(401);
}

#[test]
fn beside_a_broken_policy_an_issuer_can_be_removed_but_not_added() {
    let proxy = plain(|setup| setup);
    let newcomer =
        crate::support::token(json!({"iss": "https://new.test", "sub": "bob", "roles": ["user"]}));
    reload(&proxy, "failed", || write(&proxy, "policy.json", "{"));
    reload(&proxy, "failed", || {
        edit_config(&proxy, ISSUER, "https://new.test")
    });
    for token in [&ann(), &newcomer] {
        proxy.get("/").bearer(token).send().expect(401);
    }
    set_rules(&proxy, &[open()]);
    proxy.passes(proxy.get("/").bearer(&newcomer));
}

#[test]
fn a_revocation_applies_while_a_key_file_is_broken() {
    let proxy = plain(with_key_file);
    reload(&proxy, "failed", || write(&proxy, "keys.json", "{"));
    proxy.stderr().wait_for("jwks_file");
    let users_only = json!({"acl": [{"roles": ["user"], "predicate": "true"}]});
    reload(&proxy, "failed", || {
        write(&proxy, "policy.json", users_only)
    });
    proxy.refuses(proxy.get("/"), no_token());
    proxy.passes(proxy.get("/").bearer(&signed_by(&OLD)));
}

#[test]
fn a_revocation_applies_while_the_log_cannot_be_reopened() {
    let proxy = plain(|setup| {
        setup
            .file("logs/a.log", "")
            .set("log.decisions", "logs/a.log")
    });
    fs::rename(proxy.folder().join("logs"), proxy.folder().join("moved")).unwrap();
    reload(&proxy, "failed", || {
        write(&proxy, "policy.json", json!({"acl": []}))
    });
    proxy.stderr().wait_for("cannot open the decision log");
    proxy.refuses(proxy.get("/").header("X-Request-Id", "after"), no_token());
    let old_log = proxy.folder().join("moved/a.log");
    eventually(|| fs::read_to_string(&old_log).unwrap().contains("after"));
}

#[test]
fn a_broken_edit_of_an_issuer_holds_back_the_policy_that_came_with_it() {
    let proxy = plain(|setup| setup.set("watch_ms", 0));
    edit_config(&proxy, SECRET, "short");
    write(&proxy, "policy.json", json!({"acl": []}));
    reload(&proxy, "failed", || signal(&proxy, "HUP"));
    proxy.passes(proxy.get("/").bearer(&ann()));
}

#[test]
fn one_issuer_is_withdrawn_or_renewed_while_the_key_file_of_another_is_broken() {
    const OTHER: &str = "https://other.test";
    let with_other = |setup: Setup| {
        let config = fs::read_to_string(setup.folder().join("gateway.toml")).unwrap();
        let other = format!("[[issuer]]\nissuer = '{OTHER}'\njwks_file = 'keys.json'\n");
        (setup.file("gateway.toml", format!("{config}\n{other}"))).file("keys.json", key_set(&OLD))
    };
    for (from, to) in [(SECRET, OTHER_SECRET), (ISSUER, "https://new.test")] {
        let proxy = plain(with_other);
        reload(&proxy, "failed", || write(&proxy, "keys.json", "{"));
        proxy.passes(proxy.get("/").bearer(&ann()));
        reload(&proxy, "failed", || edit_config(&proxy, from, to));
        proxy.get("/").bearer(&ann()).send().expect(401);
        let of_other = OLD.sign(json!({}), provider::ann(OTHER));
        proxy.passes(proxy.get("/").bearer(&of_other));
    }
}
