//! Mistakes in the settings for the edge.

use std::path::Path;

use docgate::internals::config::Config;

#[test]
fn each_is_refused_with_its_cause() {
    const ORIGIN: &str = "an origin is a scheme and a host, with no path or wildcard";
    for (text, expected) in [
        (
            "trusted_proxies = ['proxy.internal']",
            "a trusted proxy must be an IP address or a network",
        ),
        (
            "trusted_proxies = '10.0.0.0/33'",
            "a trusted proxy must be an IP address or a network",
        ),
        ("cors.origins = 'app.test'", ORIGIN),
        ("cors.origins = 'https://app.test/path'", ORIGIN),
        ("cors.origins = 'https://*.app.test'", ORIGIN),
        ("cors.origins = 'null'", ORIGIN),
        ("cors.origins = []", "the list is empty"),
        (
            "cors = {origins = '*', credentials = true}",
            "`credentials` with the origin `*` would let every site act as your users",
        ),
        ("rate_limit.burst = 5", "`requests` is missing"),
        (
            "rate_limit.requests = 0",
            "`requests` must be from 1 to 1000000",
        ),
        (
            "limits.buffered_bytes = 1000000",
            "`buffered_bytes` must be at least three times `body_bytes`",
        ),
        (
            "limits.header_timeout_ms = 0",
            "`header_timeout_ms` must be from 1 to 86400000",
        ),
        (
            "[[upstream]]\nprefix = '/a'\ndialect = 'eve'\nurl = 'http://a'\nlookup_fields.users = 'a..b'",
            "this is not the path of a field",
        ),
        (
            "metrics.listen = '9090'",
            "`listen` must be an IP address and a port",
        ),
        (
            "tls = {cert_file = 'LICENSE', key_file = 'LICENSE'}",
            "the file holds no PEM certificate, or a damaged one; the file holds no private key",
        ),
        (
            "[[upstream]]\nprefix = '/a'\ndialect = 'http'\nurl = 'http://a'\ntls.ca_file = 'ca.pem'",
            "`tls` has no effect on an http URL",
        ),
    ] {
        let text = format!("{text}\n[[upstream]]\nurl = 'http://a'\ndialect = 'http'");
        let problems =
            Config::from_text("gateway.toml", &text, Path::new(env!("CARGO_MANIFEST_DIR")))
                .unwrap_err();
        let messages: Vec<_> = problems
            .iter()
            .map(|problem| problem.message.as_str())
            .collect();
        assert_eq!(messages.join("; "), expected, "{text}");
    }
}
