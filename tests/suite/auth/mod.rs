//! Tokens, keys and identity providers.

mod carriers;
mod cookies;
mod fetching;
mod lifecycle;
mod logout;
mod oidc;
pub mod provider;
mod reasons;
mod recipes;
mod rotation;
mod settings;
mod shapes;
mod signing;
mod tls;
mod tokens;

use std::ops::Deref;

use serde_json::json;

use crate::support::refusal::{Refusal, assert_refusal};
use crate::support::{Gateway, Recorder, Response, Setup};

const UNKNOWN_KEY: &str = "the token's `kid` names no key of its issuer";
const WRONG_AUDIENCE: &str = "the token is not meant for this audience";
const WRONG_ISSUER: &str = "the token's issuer is missing or not trusted";
const WRONG_PLACE: &str = "the token's issuer is not trusted in this header or cookie";
const WRONG_SIGNATURE: &str = "the token's signature is wrong";
const WRONG_TYPE: &str = "the token is not of the required type; send an access token";

/// A gateway where the role `user` may do anything, and callers with no token may read `/public`.
struct Verifier {
    gateway: Gateway,
    api: Recorder,
}

impl Verifier {
    /// `issuer` is the body of an `[[issuer]]` table, and may go on with more tables.
    fn start(issuer: &str) -> Self {
        Self::start_with(issuer, |setup| setup)
    }

    fn start_with(issuer: &str, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let api = Recorder::answering("{}");
        let gateway = adjust(setup(issuer, &api)).start();
        Self { gateway, api }
    }

    fn ask(&self, token: &str) -> Response {
        self.get("/orders").bearer(token).send()
    }

    /// The id that the API was given for this token's bearer.
    #[track_caller]
    fn caller(&self, token: &str) -> String {
        self.ask(token).expect(200);
        self.forwarded("x-docgate-user").unwrap()
    }

    /// A header of the last request that reached the API.
    fn forwarded(&self, name: &str) -> Option<String> {
        let last = self.api.requests().pop().unwrap();
        last.header(name).map(str::to_owned)
    }

    #[track_caller]
    fn refuses(&self, token: &str, message: &str) {
        let before = self.api.requests().len();
        let response = self.ask(token);
        // The client is also told which issuer its token names.
        let said = Refusal::of(&response).message;
        let named = said.strip_prefix(WRONG_ISSUER).unwrap_or_default();
        assert_refusal(&response, (401, "bad_token", format!("{message}{named}")));
        assert_eq!(self.api.requests().len(), before);
    }

    /// Waits for the warning about a first fetch that failed, and returns it.
    #[track_caller]
    fn has_no_keys_for(&self, token: &str) -> String {
        let message = "the keys of the token's issuer could not be fetched yet";
        let response = self.get("/public").bearer(token).send();
        assert_refusal(&response, (503, "keys_unavailable", message));
        assert_eq!(self.api.requests().len(), 0);
        self.stderr().wait_for("this issuer's tokens get 503")
    }
}

impl Deref for Verifier {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

fn setup(issuer: &str, api: &Recorder) -> Setup {
    let policy = json!({"acl": [
        {"_id": "users", "roles": ["user"], "predicate": "path-prefix('/')"},
        {"_id": "public", "roles": ["$unauthenticated"], "predicate": "path('/public')"},
    ]});
    let upstream = api.upstream("http");
    let config = format!("[[issuer]]\n{issuer}\n{upstream}\n[policy]\nfiles = ['policy.json']\n");
    Setup::new(&config).file("policy.json", policy.to_string())
}
