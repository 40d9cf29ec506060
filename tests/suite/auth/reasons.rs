//! What the log and `explain` say of a refused token.

use jsonwebtoken::get_current_timestamp;
use serde_json::{Value, json};

use super::provider::{NEW, OLD, Provider, changed};
use super::{Verifier, setup};

#[test]
fn the_log_and_explain_give_what_was_seen_what_was_expected_and_the_setting() {
    let provider = Provider::publishing(&[&OLD]);
    let table =
        provider.table("audience = 'orders-api'\ntoken_type = 'at+jwt'\nalgorithms = 'RS256'");
    let verifier = Verifier::start(&table);
    let (url, now) = (provider.url(), get_current_timestamp());
    let with = |key, header, claims| {
        let header = changed(json!({"typ": "at+jwt"}), header);
        provider.token_with(key, header, changed(json!({"aud": "orders-api"}), claims))
    };
    let claims = |claims| with(&OLD, json!({}), claims);
    let header = |header| with(&OLD, header, json!({}));
    for (token, parts) in [
        (
            claims(json!({"iss": "https://other.test"})),
            [
                r#"its `iss` is "https://other.test""#,
                &format!("`issuer` setting has {url:?}"),
            ],
        ),
        (
            claims(json!({"aud": ["web", "account"]})),
            [
                r#"its `aud` is ["web", "account"], and the `audience`"#,
                r#"is "orders-api""#,
            ],
        ),
        (
            claims(json!({"exp": now - 30})),
            ["its `exp` is 3", "`leeway_seconds` is 0"],
        ),
        (
            claims(json!({"nbf": now + 95})),
            ["s after the gateway's clock", "`leeway_seconds` is 0"],
        ),
        (
            claims(json!({"roles": 1.5})),
            ["`roles_claim`", "leads to a number"],
        ),
        (
            header(json!({"typ": "JWT"})),
            [r#"its `typ` is "JWT" in the header"#, "`token_type`"],
        ),
        (
            header(json!({"alg": "PS256"})),
            [r#"its `alg` is "PS256""#, r#"allow "RS256""#],
        ),
        (
            header(json!({"alg": "ES256K"})),
            [r#"its `alg` is "ES256K""#, "`algorithms`"],
        ),
        (
            with(&NEW, json!({}), json!({})),
            [
                r#"its `kid` is "new""#,
                r#"are "old"; check its `jwks_url`"#,
            ],
        ),
    ] {
        let response = verifier.ask(&token).expect(401);
        let line = verifier
            .stdout()
            .wait_for(response.header("x-request-id").unwrap());
        let logged: Value = serde_json::from_str(&line).unwrap();
        let arguments = ["explain", "--token", &token, "GET", "/orders", "--json"];
        let explained = setup(&table, &verifier.api).run(&arguments).stdout;
        let explained: Value = serde_json::from_str(&explained).unwrap();
        for said in [&logged["reason"], &explained["refusal"]["message"]] {
            let said = said.as_str().unwrap();
            assert!(parts.iter().all(|part| said.contains(part)), "{said}");
        }
        let told = response.json()["error"]["message"].to_string();
        assert!(
            !told.contains(&url) && !told.contains("orders-api"),
            "{told}"
        );
    }
}

#[test]
fn an_unverified_claim_cannot_put_a_token_or_control_characters_in_the_log() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    let good = provider.token(&OLD);
    let iss = format!("\u{1b}[2J\u{202e}{good}{}", "x".repeat(5000));
    let response = verifier.ask(&provider.token_with(&OLD, json!({}), json!({"iss": iss})));
    let line = verifier
        .stdout()
        .wait_for(response.header("x-request-id").unwrap());
    assert!(
        line.contains(r"\\u{1b}[2J\\u{202e}REDACTED") && line.len() < 1000,
        "{line}"
    );
}

#[test]
fn described_claims_of_another_issuer_name_both_issuers() {
    let provider = Provider::publishing(&[&OLD]);
    let claims = r#"{"iss": "https://other.test"}"#;
    let arguments = ["explain", "--claims", claims, "GET", "/orders"];
    let said = setup(&provider.table(""), &provider.server)
        .run(&arguments)
        .stderr;
    assert!(
        said.contains("https://other.test") && said.contains(&provider.url()),
        "{said}"
    );
}
