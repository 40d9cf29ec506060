//! OpenID back-channel logout.

use std::collections::BTreeMap;

use jsonwebtoken::get_current_timestamp as now;
use serde_json::{Value, json};

use super::oidc::Realm;
use crate::support::admin::*;
use crate::support::{Request, Response, Setup, token};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
const WITH_SID: &str = "https://sessions.test/";
const WITHOUT_SID: &str = "https://orders.test/";

fn start(adjust: impl FnOnce(Setup) -> Setup) -> Node {
    Node::with(json!({"acl": [rule("all", "/")]}), adjust)
}

fn with_logout(setup: Setup) -> Setup {
    (setup.set("issuer.logout_audience", "web")).set("issuer.max_token_seconds", 100_000)
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn signing_out_at_a_real_provider_revokes_that_session() {
    let realm = Realm::new();
    let node = start(|setup| {
        let issuer = format!(
            "[[issuer]]\nissuer = '{}'\naudience = ['{WITH_SID}', '{WITHOUT_SID}']\nid_prefix = 'p:'\n",
            realm.url()
        );
        with_logout(setup.append(&issuer)).set("admin.root_issuer", crate::support::ISSUER)
    });
    let admin = node.admin.url();
    realm.order(&format!(
        "clients?logout_port={}",
        admin.rsplit(':').next().unwrap()
    ));

    let [mut laptop, mut phone, mut other] = [(); 3].map(|()| Browser::new(&realm));
    let tokens = [
        laptop.sign_in("ann", WITH_SID),
        laptop.sign_in("ann", WITHOUT_SID),
        phone.sign_in("ann", WITH_SID),
        other.sign_in("bob", WITHOUT_SID),
    ];
    let statuses = || tokens.each_ref().map(|token| node.fetch(token, "/orders"));
    assert_eq!(statuses(), [200; 4]);

    laptop.sign_out();
    assert_eq!(statuses(), [401, 401, 200, 200]);
    let stored = &node.read("/revocations")[0];
    assert_eq!(
        (&stored["sub"], &stored["issuer"]),
        (&json!("ann"), &json!(realm.url()))
    );
    assert!(stored["until"].is_string(), "{stored}");

    phone.sign_out();
    assert_eq!(statuses(), [401, 401, 401, 200]);
}

fn logout(changes: Value) -> String {
    let mut claims =
        json!({"aud": "web", "iat": now() - 5, "jti": "1", "sub": "ann", "events": {EVENT: {}}});
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    token(claims)
}

fn send(node: &Node, token: &str) -> Response {
    let request = node.admin.post("/backchannel-logout");
    request.form(&[("logout_token", token)]).send()
}

#[test]
fn a_logout_with_no_session_covers_earlier_tokens_and_sending_it_again_changes_nothing() {
    let node = start(|setup| with_logout(setup).set("issuer.id_claim", "email"));
    let issued = |sub: &str, iat| {
        token(json!({"sub": sub, "email": "e", "sid": "s", "roles": ["user"], "iat": iat}))
    };
    let (sent, tokens) = (
        logout(json!({"exp": 1})),
        [
            issued("ann", now() - 9),
            issued("ann", now()),
            issued("bob", now() - 9),
        ],
    );
    for _ in 0..2 {
        assert_eq!(
            send(&node, &sent).expect(200).header("cache-control"),
            Some("no-store")
        );
        assert_eq!(
            tokens.each_ref().map(|it| node.fetch(it, "/a")),
            [401, 200, 200]
        );
    }
    // Every token that this one could cover has expired.
    send(&node, &logout(json!({"jti": "2", "iat": now() - 200_000}))).expect(200);
    let root = token(json!({"sub": "r", "email": "r", "roles": ["root"], "iat": now()}));
    assert_eq!(
        node.admin.get("/status").bearer(&root).send().json()["revision"],
        1
    );
}

#[test]
fn only_a_logout_token_of_a_trusted_issuer_logs_out() {
    let node = start(with_logout);
    let not = |why| format!("the token is no logout token: {why}");
    let shape = not("it needs the logout event, and no `nonce`");
    for (changes, detail) in [
        (json!({"aud": "other"}), super::WRONG_AUDIENCE.to_owned()),
        (
            json!({"iss": "https://other.test"}),
            super::WRONG_ISSUER.to_owned(),
        ),
        (json!({"events": null}), shape.clone()),
        (json!({"events": {EVENT: true}}), shape.clone()),
        (json!({"nonce": "n"}), shape),
        (json!({"sub": null}), not("it has neither `sid` nor `sub`")),
        (json!({"iat": null}), not("it has no `iat`")),
        (
            json!({"iat": now() * 1000}),
            "the token is not valid yet".to_owned(),
        ),
        (json!({"jti": null}), not("it has no `jti`")),
    ] {
        assert_invalid(send(&node, &logout(changes)), &detail);
    }
    let (good, other) = (logout(json!({})), logout(json!({"sub": "bob"})));
    let forged = format!(
        "{}.{}",
        good.rsplit_once('.').unwrap().0,
        other.rsplit_once('.').unwrap().1
    );
    assert_invalid(send(&node, &forged), super::WRONG_SIGNATURE);
    assert_invalid(
        node.admin.post("/backchannel-logout").send(),
        "the form has no `logout_token`",
    );
    send(&node, &"a".repeat(40_000)).expect(413);
    let ann = token(json!({"sub": "ann", "roles": ["user"], "iat": now() - 9}));
    assert_eq!(node.fetch(&ann, "/a"), 200);

    let plain = start(|setup| setup);
    assert_invalid(
        send(&plain, &good),
        &not("its issuer has no `logout_audience`"),
    );
    assert_eq!(plain.fetch(&logout(json!({"roles": ["user"]})), "/a"), 401);
}

#[test]
fn logout_needs_a_bound_on_how_long_tokens_last() {
    let setup = crate::support::commands::offline("http", json!({"acl": []}));
    let outcome = setup.set("issuer.logout_audience", "web").run(&["check"]);
    assert_eq!(outcome.code, 1);
    assert!(
        outcome.stderr.contains("without `max_token_seconds`"),
        "{outcome:?}"
    );
}

/// Keeps the provider's cookies, and follows its redirects.
struct Browser<'a> {
    realm: &'a Realm,
    cookies: BTreeMap<String, String>,
}

impl<'a> Browser<'a> {
    fn new(realm: &'a Realm) -> Self {
        let cookies = BTreeMap::new();
        Self { realm, cookies }
    }

    /// The authorization code flow, through the provider's own pages.
    fn sign_in(&mut self, name: &str, resource: &str) -> String {
        let (server, path) = (&self.realm.server, &self.realm.path);
        let app = [
            ("client_id", "web"),
            ("redirect_uri", "https://web.test/back"),
            ("resource", resource),
        ];
        let asked = app
            .iter()
            .chain(&[("response_type", "code"), ("scope", "openid api")]);
        let mut request = server
            .get(format!("{path}/auth"))
            .params(asked.map(|(k, v)| (*k, v.to_string())));
        let code = loop {
            let response = self.send(request).expect(303);
            let next = response
                .header("location")
                .unwrap()
                .trim_start_matches(&server.url());
            if let Some(query) = next.strip_prefix("https://web.test/back?") {
                break query
                    .strip_prefix("code=")
                    .expect(query)
                    .split('&')
                    .next()
                    .unwrap()
                    .to_owned();
            }
            request = server.get(next);
            if next.contains("/interaction/") {
                let prompt = field(&self.send(request).expect(200), "prompt");
                request = server.post(next).form(&[
                    ("prompt", &prompt),
                    ("login", name),
                    ("password", "any"),
                ]);
            }
        };
        let grant = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("client_secret", "web-secret"),
        ];
        let granted = server
            .post(format!("{path}/token"))
            .form(&[&app[..], &grant].concat());
        granted.send().expect(200).json()["access_token"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    fn sign_out(&mut self) {
        let (server, path) = (&self.realm.server, &self.realm.path);
        let xsrf = field(
            &self
                .send(server.get(format!("{path}/session/end")))
                .expect(200),
            "xsrf",
        );
        let confirm = server.post(format!("{path}/session/end/confirm"));
        self.send(confirm.form(&[("xsrf", &xsrf), ("logout", "yes")]))
            .expect(303);
    }

    fn send(&mut self, request: Request<'_>) -> Response {
        let pairs = Vec::from_iter(
            self.cookies
                .iter()
                .map(|(name, value)| format!("{name}={value}")),
        );
        let response = request.header("Cookie", &pairs.join("; ")).send();
        for line in response.headers.all("set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.to_owned(), value.to_owned());
        }
        response
    }
}

/// The value of a hidden field of a page.
fn field(page: &Response, name: &str) -> String {
    let text = page.text();
    let (_, rest) = text
        .split_once(&format!("name=\"{name}\" value=\""))
        .expect(&text);
    rest.split('"').next().unwrap().to_owned()
}
