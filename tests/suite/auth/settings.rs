//! What `docgate check` says about an issuer's settings.

use super::provider::{OLD, Provider};
use super::setup;
use crate::support::{Recorder, SECRET};

#[test]
fn check_asks_no_provider() {
    let provider = Provider::publishing(&[&OLD]);
    let tables = format!(
        "issuer = '{0}'\n[[issuer]]\nissuer = 'b'\njwks_url = '{0}/keys'",
        provider.url()
    );
    let outcome = setup(&tables, &provider.server).run(&["check"]);
    assert_eq!(outcome.code, 0, "{outcome:?}");
    assert_eq!(provider.server.requests().len(), 0);
}

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    let api = Recorder::answering("{}");
    let fetched = |setting| format!("issuer = 'https://id.test'\n{setting}");
    let fixed = |setting| format!("secret = '{SECRET}'\n{setting}");
    const ORIGIN: &str = "an origin is a scheme and a host, with no path or wildcard";
    let origin = |origin| format!("secret = '{SECRET}'\ncookie = 'a'\ncookie_origins = '{origin}'");
    for (table, expected) in [
        (
            "audience = 'a'".into(),
            "the issuer has no key; set `secret`",
        ),
        (
            "issuer = 'http://id.test'".into(),
            "discovery: it is plain http",
        ),
        (
            "issuer = 'https://id.test?a'".into(),
            "discovery: it is not an http or https URL",
        ),
        (
            fetched("jwks_url = 'http://id.test'"),
            "`jwks_url`: it is plain http",
        ),
        (
            fetched("jwks_url = 'keys.json'"),
            "`jwks_url`: it is not an http or https URL",
        ),
        (
            fetched("ca_file = 'policy.json'"),
            "it must hold PEM certificates",
        ),
        (
            fetched("algorithms = 'HS256'"),
            "the issuer's keys serve none of these algorithms",
        ),
        (
            fetched("keys_min_age_seconds = 9\nkeys_max_age_seconds = 8"),
            "`keys_min_age_seconds` is more than `keys_max_age_seconds`",
        ),
        (
            fixed("allow_http = true"),
            "`allow_http` has no effect on keys that are not fetched",
        ),
        (
            fixed("audience_claim = 'azp'"),
            "`audience_claim` has no effect without `audience`",
        ),
        (
            fixed("cookie_origins = []"),
            "`cookie_origins` has no effect without `cookie`",
        ),
        (fixed("cookie = 'a=b'"), "`a=b` is not a cookie name"),
        (origin("null"), ORIGIN),
        (origin("https://*.a.test"), ORIGIN),
        (origin("https://a.test/path"), ORIGIN),
    ] {
        let outcome = setup(&table, &api).run(&["check"]);
        let is_refused = outcome.code != 0 && outcome.stderr.contains(expected);
        assert!(is_refused, "{table}\n{}", outcome.stderr);
    }
}
