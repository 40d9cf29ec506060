//! Keys over HTTPS.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;

use rustls::{ServerConnection, StreamOwned};
use serde_json::{Value, json};

use super::Verifier;
use super::provider::{DISCOVERY, OLD, Provider, ann};
use crate::support::tls::Authority;

#[test]
fn keys_are_discovered_over_https_under_an_own_or_a_system_authority() {
    let authority = Authority::new();
    let url = serve(&authority, "127.0.0.1", None);
    let token = OLD.sign(json!({}), ann(&url));
    assert_eq!(trusting(&authority, &url, "").caller(&token), "ann");

    let verifier = Verifier::start_with(&format!("issuer = '{url}'"), |setup| {
        (setup.file("system.pem", authority.pem())).env("SSL_CERT_FILE", "system.pem")
    });
    assert_eq!(verifier.caller(&token), "ann");
}

#[test]
fn a_certificate_from_another_authority_or_for_another_name_gives_no_keys() {
    let trusted = Authority::new();
    for (url, reason) in [
        (
            serve(&Authority::new(), "127.0.0.1", None),
            "invalid peer certificate: ",
        ),
        (
            serve(&trusted, "id.test", None),
            "certificate not valid for name",
        ),
    ] {
        let warning = trusting(&trusted, &url, "").has_no_keys_for(&OLD.sign(json!({}), ann(&url)));
        assert!(warning.contains(reason), "{warning}");
    }
}

#[test]
fn https_discovery_leads_to_plain_http_only_when_that_is_allowed() {
    let (authority, plain) = (Authority::new(), Provider::publishing(&[&OLD]));
    let url = serve(&authority, "127.0.0.1", Some(plain.url()));
    let token = OLD.sign(json!({}), ann(&url));
    let warning = trusting(&authority, &url, "").has_no_keys_for(&token);
    assert!(
        warning.contains("cannot use its `jwks_uri`: it is plain http"),
        "{warning}"
    );
    assert_eq!(plain.fetches(), 0);
    trusting(&authority, &url, "allow_http = true").caller(&token);
}

fn trusting(authority: &Authority, issuer: &str, settings: &str) -> Verifier {
    let table = format!("issuer = '{issuer}'\nca_file = 'ca.pem'\n{settings}");
    Verifier::start_with(&table, |setup| setup.file("ca.pem", authority.pem()))
}

/// Starts a provider with a certificate for `name`, and returns its URL.
fn serve(authority: &Authority, name: &str, keys_url: Option<String>) -> String {
    let config = Arc::new(authority.issue(name).server_config());

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let document = json!({"issuer": url, "jwks_uri": keys_url.as_ref().unwrap_or(&url)});
    let keys = json!({"keys": [OLD.jwk()]});
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let mut stream =
                StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
            let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
            let head: String = lines.take_while(|line| !line.is_empty()).collect();
            let body = if head.contains(DISCOVERY) {
                &document
            } else {
                &keys
            };
            // The gateway hangs up on a certificate that it does not trust.
            let _ = stream.write_all(response(body).as_bytes());
        }
    });
    url
}

fn response(body: &Value) -> String {
    let body = body.to_string();
    format!(
        "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}
