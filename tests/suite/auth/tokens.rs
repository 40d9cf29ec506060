//! Which tokens name a caller. Every gateway here also lets in callers with no token, so a bad
//! token that passed for none would show.

use serde_json::{Value, json};

use super::signing::{Key, encode};
use crate::support::policies::{open, rule};
use crate::support::proxy::Proxy;
use crate::support::refusal::{no_rule, no_token};
use crate::support::{ISSUER, Recorder, Reply, SECRET, token};

const ALGORITHM: &str = "the token's algorithm is not one that its issuer's keys allow";
const SIGNATURE: &str = "the token's signature is wrong";

#[test]
fn a_secret_verifies_the_hmac_algorithms_and_no_other() {
    let proxy = Proxy::new("http", [open()]);
    for algorithm in secret().algorithms() {
        let header = json!({"alg": algorithm});
        accepts(&proxy, &secret().sign(header.clone(), claims(json!({}))));
        let other = Key::Secret(SECRET.to_uppercase());
        rejects(&proxy, &other.sign(header, claims(json!({}))), SIGNATURE);
    }
    for key in Key::pairs() {
        rejects(&proxy, &plain_token(&key), ALGORITHM);
    }
}

#[test]
fn a_public_key_file_verifies_the_algorithms_of_its_key_and_no_other() {
    let keys = Key::pairs();
    for key in &keys {
        let proxy = trusting("public_key_file", key.pem());
        for algorithm in key.algorithms() {
            let token = key.sign(json!({"alg": algorithm}), claims(json!({})));
            accepts(&proxy, &token);
            rejects(&proxy, &promoted(&token), SIGNATURE);
        }
        for other in keys.iter().filter(|k| k.algorithms() != key.algorithms()) {
            rejects(&proxy, &plain_token(other), ALGORITHM);
        }
        // The public key is no secret, so it must not serve as one.
        rejects(&proxy, &plain_token(&Key::Secret(key.pem())), ALGORITHM);
    }
}

#[test]
fn a_key_set_verifies_with_the_key_that_the_token_names() {
    let keys = Key::pairs();
    let jwks: Vec<_> = keys.iter().chain([&secret()]).map(Key::jwk).collect();
    let proxy = trusting("jwks_file", json!({"keys": jwks}).to_string());
    for key in &keys {
        for algorithm in key.algorithms() {
            let signed = |kid| key.sign(json!({"alg": algorithm, "kid": kid}), claims(json!({})));
            accepts(&proxy, &signed(key.algorithms()[0]));
            rejects(&proxy, &promoted(&signed(key.algorithms()[0])), SIGNATURE);
            let unknown = "the token's `kid` names no key of its issuer";
            rejects(&proxy, &signed("retired"), unknown);
        }
        accepts(&proxy, &plain_token(key));
    }
    let [_, stranger, ..] = Key::pairs();
    rejects(&proxy, &plain_token(&stranger), SIGNATURE);
    rejects(&proxy, &plain_token(&secret()), ALGORITHM);
}

#[test]
fn each_failed_check_of_a_claim_is_a_401_that_names_it() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.set("issuer.audience", "orders")
    });
    let signed = |changes| secret().sign(json!({"alg": "HS256"}), claims(changes));
    let (now, audience) = (now(), "the token is not meant for this audience");
    let issuer = "the token's issuer is missing or not trusted";
    accepts(&proxy, &signed(json!({"nbf": now - 60})));
    accepts(&proxy, &signed(json!({"aud": ["mail", "orders"]})));
    for (changes, message) in [
        (json!({"exp": now - 1}), "the token has expired"),
        (json!({"exp": null}), "the token has no `exp` claim"),
        (json!({"nbf": now + 3600}), "the token is not valid yet"),
        (
            json!({"iss": "https://id.test/"}),
            &format!(r#"{issuer}: its `iss` is "https://id.test/""#),
        ),
        (json!({"iss": null}), &format!("{issuer}: it has no `iss`")),
        (json!({"aud": "mail"}), audience),
        (json!({"aud": []}), audience),
        (json!({"aud": null}), audience),
        (
            json!({"exp": "never"}),
            "the token's `exp` claim must be a number of seconds",
        ),
        (
            json!({"sub": {"$ne": ""}}),
            "the token's id claim must be a string or a whole number",
        ),
        (
            json!({"roles": {"user": 1}}),
            "the token's roles claim must be a string, a list of strings, or an object with a key for each role",
        ),
    ] {
        rejects(&proxy, &signed(changes), message);
    }
}

#[test]
fn a_malformed_token_is_a_401_that_says_how() {
    let proxy = Proxy::new("http", [open()]);
    let (good, claims) = (plain_token(&secret()), claims(json!({})));
    let unsigned = |token: &str| format!("{}.", token.rsplit_once('.').unwrap().0);
    let repeated = claims.to_string().replacen('{', r#"{"sub":"bob","#, 1);
    let not_jwt = |how| format!("the token is not a signed JWT: {how}");
    for (token, message) in [
        ("abc".into(), not_jwt("it must have three parts")),
        (format!("{good}.x"), not_jwt("it must have three parts")),
        (format!("!{good}"), not_jwt("its header cannot be read")),
        (
            secret().sign(json!({"alg": "HS256"}), repeated),
            not_jwt("its claims cannot be read"),
        ),
        (unsigned(&good), SIGNATURE.into()),
        (promoted(&good), SIGNATURE.into()),
        (
            unsigned(&secret().sign(json!({"alg": "none"}), &claims)),
            ALGORITHM.into(),
        ),
        (
            secret().sign(json!({"alg": "HS256", "crit": ["b64"]}), &claims),
            "the token has a `crit` header, and no extension is supported".into(),
        ),
    ] {
        rejects(&proxy, &token, &message);
    }

    let not_bearer = "the Authorization header must be `Bearer` and a token";
    for value in ["", "Bearer", "Basic YW5uOng=", &good] {
        let request = proxy.get("/").header("Authorization", value);
        proxy.refuses(request, (401, "bad_token", not_bearer));
    }
    let twice = "the request has more than one Authorization header";
    let request = proxy.get("/").bearer(&good).bearer(&good);
    proxy.refuses(request, (401, "bad_token", twice));
    assert_eq!(proxy.passes(proxy.get("/")).header("x-docgate-user"), None);
}

#[test]
fn a_request_with_no_token_that_no_rule_allows_is_asked_for_one() {
    let proxy = Proxy::new("http", [rule("true", json!({}))]);
    let response = proxy.refuses(proxy.get("/"), no_token());
    let challenge = response.header("www-authenticate");
    assert_eq!(challenge, Some(r#"Bearer realm="docgate""#));
}

#[test]
fn roles_are_a_list_or_a_string_split_at_spaces_and_commas() {
    let proxy = Proxy::new("http", [rule("true", json!({}))]);
    let get = |roles| {
        let token = token(json!({"sub": "ann", "roles": roles}));
        proxy.get("/").bearer(&token)
    };
    for roles in ["user", "a user", "a,user", " a, user ,b"] {
        proxy.passes(get(json!(roles)));
    }
    proxy.passes(get(json!(["a", "user"])));
    for roles in [json!(["a user"]), json!("users"), json!("User"), json!([])] {
        proxy.refuses(get(roles), no_rule());
    }
}

#[test]
fn the_id_and_the_roles_are_read_where_the_issuer_puts_them() {
    let rules = [rule("true", json!({}))];
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", rules, |setup| {
        (setup.set("issuer.id_claim", "uid")).set("issuer.roles_claim", vec!["realm", "roles"])
    });
    let nested = json!({"sub": "bob", "uid": "ann", "realm": {"roles": ["user"]}});
    accepts(&proxy, &token(nested));
    let usual = token(json!({"sub": "ann", "roles": ["user"]}));
    proxy.refuses(proxy.get("/").bearer(&usual), no_rule());
}

#[test]
fn one_issuers_key_does_not_speak_for_another() {
    let other = SECRET.to_uppercase();
    let table = format!("[[issuer]]\nissuer = \"other\"\nsecret = \"{other}\"");
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.append(&table)
    });
    let other = Key::Secret(other);
    let signed = |key: &Key, iss| key.sign(json!({"alg": "HS256"}), claims(json!({"iss": iss})));
    accepts(&proxy, &signed(&other, "other"));
    accepts(&proxy, &signed(&secret(), ISSUER));
    rejects(&proxy, &signed(&other, ISSUER), SIGNATURE);
    rejects(&proxy, &signed(&secret(), "other"), SIGNATURE);
}

#[test]
fn a_nested_claim_under_the_wrong_kind_of_value_is_not_absent() {
    let proxy = Proxy::adjusted(Recorder::answering("{}"), "http", [open()], |setup| {
        setup.set("issuer.tenant_claim", vec!["org", "id"])
    });
    let with = |org| token(json!({"sub": "ann", "roles": ["user"], "org": org}));
    for org in [json!("acme"), json!([{"id": "acme"}])] {
        let message = "the token's tenant claim must be a string or a whole number";
        rejects(&proxy, &with(org), message);
    }
    for org in [json!({"id": "acme"}), json!({}), json!(null)] {
        accepts(&proxy, &with(org));
    }
}

#[test]
fn no_token_or_secret_reaches_the_output() {
    let upstream = Recorder::start(|_| Reply::raw(""));
    let proxy = Proxy::before(upstream, "http", [rule("path('/a')", json!({}))]);
    let good = plain_token(&secret());
    let bad = promoted(&good);
    let mut output = String::new();
    for (request, status) in [
        (proxy.get("/a").bearer(&good).query("token", &good), 502),
        (proxy.get("/b").bearer(&good).header("Cookie", &good), 403),
        (proxy.get("/a").bearer(&bad), 401),
        (proxy.post("/a").header("Authorization", &good), 401),
        (proxy.get(format!("/a?{good}=%")).json(json!(good)), 400),
    ] {
        output += &format!("{:?}", request.send().expect(status));
    }
    let last = proxy.get("/last").send().expect(401);
    proxy
        .stdout()
        .wait_for(last.header("x-request-id").unwrap());
    proxy.stderr().wait_for(&proxy.upstream.url());
    output += &(proxy.stdout().text() + &proxy.stderr().text());
    for secret in good.split('.').chain(bad.split('.')).chain([SECRET]) {
        assert!(!output.contains(secret), "{secret} in {output}");
    }
}

#[track_caller]
fn accepts(proxy: &Proxy, token: &str) {
    let seen = proxy.passes(proxy.get("/").bearer(token));
    assert_eq!(seen.header("x-docgate-user"), Some("ann"));
}

#[track_caller]
fn rejects(proxy: &Proxy, token: &str, message: &str) {
    let response = proxy.refuses(proxy.get("/").bearer(token), (401, "bad_token", message));
    assert_eq!(
        response.header("www-authenticate"),
        Some(r#"Bearer realm="docgate", error="invalid_token""#)
    );
}

/// A gateway whose only issuer has this file under this key.
fn trusting(source: &str, content: String) -> Proxy {
    let upstream = Recorder::answering("{}");
    let config = format!(
        "{}[[issuer]]\nissuer = \"{ISSUER}\"\n{source} = \"keys\"\n[policy]\nfiles = [\"policy.json\"]",
        upstream.upstream("http")
    );
    Proxy::adjusted(upstream, "http", [open()], |setup| {
        setup.file("gateway.toml", config).file("keys", content)
    })
}

fn secret() -> Key {
    Key::Secret(SECRET.into())
}

fn plain_token(key: &Key) -> String {
    key.sign(json!({"alg": key.algorithms()[0]}), claims(json!({})))
}

/// The token with other claims and its old signature.
fn promoted(token: &str) -> String {
    let mut parts: Vec<_> = token.split('.').map(str::to_owned).collect();
    parts[1] = encode(claims(json!({"roles": ["user", "admin"]})).to_string());
    parts.join(".")
}

/// Good claims with these changes. Null removes a claim.
fn claims(changes: Value) -> Value {
    let mut claims = json!({
        "iss": ISSUER, "aud": "orders", "exp": now() + 3600, "sub": "ann", "roles": ["user"],
    });
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    claims
}

fn now() -> u64 {
    jsonwebtoken::get_current_timestamp()
}
