//! Against the `oidc-provider` package.

use super::{UNKNOWN_KEY, Verifier, WRONG_AUDIENCE, WRONG_ISSUER};
use crate::support::eventually;
use crate::support::{Client, server};

const API: &str = "https://orders.test/";

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_real_provider_is_discovered_and_followed_through_a_key_rotation() {
    let realm = Realm::new();
    let verifier = Verifier::start(&realm.table(""));
    let before = realm.token(API);
    assert_eq!(verifier.caller(&before), "shop");
    verifier.refuses(&realm.token("https://billing.test/"), WRONG_AUDIENCE);

    realm.order("rotate");
    let after = realm.token(API);
    assert_ne!(key_id(&before), key_id(&after));
    assert_eq!(verifier.caller(&after), "shop");
    assert_eq!(verifier.caller(&before), "shop");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_key_that_a_real_provider_withdraws_stops_working() {
    let realm = Realm::new();
    let before = realm.token(API);
    realm.order("rotate");
    let after = realm.token(API);
    let verifier = Verifier::start(&realm.table("keys_max_age_seconds = 1"));
    assert_eq!(verifier.caller(&before), "shop");

    realm.order("retire");
    eventually(|| verifier.ask(&before).status != 200);
    verifier.refuses(&before, UNKNOWN_KEY);
    assert_eq!(verifier.caller(&after), "shop");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn several_real_providers_serve_side_by_side() {
    let [discovered, direct, stranger] = [(); 3].map(|()| Realm::new());
    let tokens = [&discovered, &direct, &stranger].map(|realm| realm.token(API));
    let url = direct.url();
    let verifier = Verifier::start(&format!(
        "{}[[issuer]]\nissuer = ['https://alias.test', '{url}']\njwks_url = '{url}/jwks'\n\
         audience = 'shop'\naudience_claim = 'client_id'",
        discovered.table("")
    ));
    assert_eq!(verifier.caller(&tokens[0]), "shop");
    assert_eq!(verifier.caller(&tokens[1]), "shop");
    verifier.refuses(&tokens[2], WRONG_ISSUER);
}

/// An issuer of this test's own.
pub(super) struct Realm {
    pub server: Client,
    pub path: String,
}

impl Realm {
    pub fn new() -> Self {
        Self {
            server: Client::new(&server("DOCGATE_TEST_OIDC")),
            path: format!("/realm-{:x}", getrandom::u64().unwrap()),
        }
    }

    pub fn url(&self) -> String {
        self.server.url() + &self.path
    }

    fn table(&self, settings: &str) -> String {
        let url = self.url();
        format!("issuer = '{url}'\naudience = '{API}'\n{settings}\n")
    }

    fn token(&self, resource: &str) -> String {
        let request = self.server.post(format!("{}/token", self.path)).form(&[
            ("grant_type", "client_credentials"),
            ("client_id", "shop"),
            ("client_secret", "shop-secret"),
            ("resource", resource),
        ]);
        let granted = request.send().expect(200).json();
        granted["access_token"].as_str().unwrap().to_owned()
    }

    pub fn order(&self, action: &str) {
        let target = format!("{}/{action}", self.path);
        self.server.post(target).send().expect(204);
    }
}

fn key_id(token: &str) -> String {
    jsonwebtoken::decode_header(token).unwrap().kid.unwrap()
}
