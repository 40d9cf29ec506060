//! The client for requests that go to no upstream, and the authorities that it trusts.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

pub type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// An HTTP/1.1 client for occasional requests, which trusts only `roots` for HTTPS.
pub fn http_client(roots: RootCertStore) -> Result<HttpClient, rustls::Error> {
    let cryptography = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = ClientConfig::builder_with_provider(cryptography)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls);
    let connector = connector.https_or_http().enable_http1().build();
    Ok(Client::builder(TokioExecutor::new()).build(connector))
}

/// The certificates in a PEM file, if there are any and each can serve as an authority.
pub fn authorities(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let is_usable =
        |certificate: &CertificateDer| RootCertStore::empty().add(certificate.clone()).is_ok();
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .map(|certificate| certificate.ok().filter(is_usable))
        .collect::<Option<Vec<_>>>()
        .filter(|certificates| !certificates.is_empty())
}
