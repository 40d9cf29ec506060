//! The recipes in docs/how-to/identity-providers.md, with tokens shaped like each provider's. No provider is asked.

use std::path::Path;

use docgate::internals::config::Config;
use serde_json::{Value, json};

use super::provider::{OLD, Provider, changed};
use super::{Verifier, WRONG_AUDIENCE};

const MANUAL: &str = include_str!("../../../docs/how-to/identity-providers.md");

#[test]
fn keycloak() {
    follow(
        "Keycloak",
        "https://id.example.com/realms/shop/.well-known/openid-configuration",
        json!({
            "iss": "https://id.example.com/realms/shop", "aud": ["orders-api", "account"],
            "sub": "f3c1", "user_id": "ann", "tenant": "acme", "typ": "Bearer", "azp": "web", "scope": "openid profile",
            "realm_access": {"roles": ["offline_access", "user"]},
            "resource_access": {"account": {"roles": ["view-profile"]}},
        }),
        json!({"aud": "account"}),
    );
}

#[test]
fn auth0() {
    follow(
        "Auth0",
        "https://shop.eu.auth0.com/.well-known/openid-configuration",
        json!({
            "iss": "https://shop.eu.auth0.com/", "sub": "ann", "azp": "web", "scope": "openid",
            "aud": ["https://api.example.com", "https://shop.eu.auth0.com/userinfo"],
            "https://example.com/roles": ["user"], "permissions": ["read:orders"],
        }),
        json!({"aud": "web"}),
    );
}

#[test]
fn entra() {
    let tenant = "11111111-1111-1111-1111-111111111111";
    let issuer = format!("https://login.microsoftonline.com/{tenant}/v2.0");
    follow(
        "Microsoft Entra ID",
        &format!("{issuer}/.well-known/openid-configuration"),
        json!({
            "iss": issuer, "aud": "22222222-2222-2222-2222-222222222222", "ver": "2.0",
            "oid": "ann", "sub": "pairwise", "tid": tenant, "azp": "web", "nbf": 1_700_000_000,
            "roles": ["user"], "scp": "access_as_user",
        }),
        json!({"aud": "web"}),
    );
}

#[test]
fn cognito() {
    let issuer = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_EXAMPLE";
    follow(
        "Amazon Cognito",
        &format!("{issuer}/.well-known/jwks.json"),
        json!({
            "iss": issuer, "sub": "ann", "client_id": "example-app-client-id",
            "token_use": "access", "cognito:groups": ["user"], "username": "ann.lee",
        }),
        json!({"token_use": "id", "client_id": null, "aud": "example-app-client-id"}),
    );
}

#[test]
fn firebase() {
    follow(
        "Firebase",
        "https://www.googleapis.com/service_accounts/v1/jwk/securetoken@system.gserviceaccount.com",
        json!({
            "iss": "https://securetoken.google.com/shop-1234", "aud": "shop-1234",
            "sub": "ann", "user_id": "ann", "roles": ["user"],
            "firebase": {"identities": {}, "sign_in_provider": "password"},
        }),
        json!({"aud": "another-project"}),
    );
}

#[test]
fn zitadel() {
    follow(
        "Zitadel",
        "https://shop-a1b2c3.zitadel.cloud/.well-known/openid-configuration",
        json!({
            "iss": "https://shop-a1b2c3.zitadel.cloud", "sub": "ann", "client_id": "2501@shop",
            "aud": ["2501@shop", "250000000000000001"],
            "urn:zitadel:iam:org:project:roles": {"user": {"2400": "shop.example.com"}},
        }),
        json!({"aud": ["2601@other", "260000000000000001"]}),
    );
}

#[test]
fn supabase() {
    let issuer = "https://abcdefghijklmnopqrst.supabase.co/auth/v1";
    follow(
        "Supabase",
        &format!("{issuer}/.well-known/jwks.json"),
        json!({
            "iss": issuer, "sub": "ann", "aud": "authenticated", "role": "authenticated",
            "app_metadata": {"provider": "email", "roles": ["user"]},
            "user_metadata": {"roles": ["admin"]}, "is_anonymous": false,
        }),
        json!({"aud": "anon"}),
    );
}

#[test]
fn cloudflare_access() {
    follow(
        "Cloudflare Access",
        "https://shop.cloudflareaccess.com/cdn-cgi/access/certs",
        json!({
            "iss": "https://shop.cloudflareaccess.com", "aud": ["APPLICATION_AUDIENCE_TAG"],
            "sub": "ann", "email": "ann@shop.test", "type": "app", "custom": {"groups": ["user"]},
        }),
        json!({"aud": ["another-application"]}),
    );
}

/// `misdirected` changes the claims into those of a token that the provider made for another use.
fn follow(heading: &str, first_url: &str, claims: Value, misdirected: Value) {
    let (_, section) = MANUAL.split_once(&format!("### {heading}\n")).unwrap();
    let (_, block) = section.split_once("```toml\n[[issuer]]\n").unwrap();
    let (table, _) = block.split_once("```").unwrap();

    let provider = Provider::publishing(&[&OLD]);
    let as_written = format!("[[issuer]]\n{table}{}", provider.server.upstream("http"));
    let config = Config::from_text("recipe", &as_written, Path::new("")).unwrap();
    assert!(format!("{:?}", config.issuers).contains(first_url));

    let verifier =
        Verifier::start_with(table, |setup| setup.set("issuer.jwks_url", provider.url()));
    assert_eq!(verifier.caller(&OLD.sign(json!({}), claims.clone())), "ann");
    verifier.refuses(
        &OLD.sign(json!({}), changed(claims, misdirected)),
        WRONG_AUDIENCE,
    );
}
