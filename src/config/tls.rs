//! The `tls` tables: of each listener, and of an upstream.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::values::file;
use crate::source::{Checked, Fields, Node};

#[derive(Clone)]
pub struct ServerTls(pub Arc<ServerConfig>);

/// `None` for a listener that speaks plain HTTP.
#[derive(Clone, Debug)]
pub struct ListenerTls {
    pub data: Option<ServerTls>,
    pub admin: Option<ServerTls>,
    pub metrics: Option<ServerTls>,
}

#[derive(Clone)]
pub struct UpstreamTls {
    pub client: Arc<ClientConfig>,
    /// The name that the certificate must have, where that is not the URL's host.
    pub server_name: Option<ServerName<'static>>,
    /// A hash of the certificates, so that a reload can tell whether open connections may be kept.
    digest: u64,
}

impl ListenerTls {
    pub(super) fn read(top: &Fields, base_dir: &Path) -> Checked<Self> {
        let read = |table: Option<Node>, protocols: &[&str]| {
            let tls = table.map(|table| ServerTls::read(&table, base_dir, protocols));
            tls.transpose()
        };
        let below = |key| top.get(key).and_then(|table| table.get("tls"));
        let data = read(top.get("tls"), &["h2", "http/1.1"]);
        let admin = read(below("admin"), &["http/1.1"]);
        let metrics = read(below("metrics"), &["http/1.1"]);
        Ok(Self {
            data: data?,
            admin: admin?,
            metrics: metrics?,
        })
    }

    /// Takes the new certificates. Each listener keeps its protocol until a restart.
    pub fn renewed(&self, new: &Self) -> Self {
        let renew = |old: &Option<ServerTls>, new: &Option<ServerTls>| {
            old.as_ref().map(|old| new.as_ref().unwrap_or(old).clone())
        };
        Self {
            data: renew(&self.data, &new.data),
            admin: renew(&self.admin, &new.admin),
            metrics: renew(&self.metrics, &new.metrics),
        }
    }
}

impl ServerTls {
    fn read(node: &Node, base_dir: &Path, protocols: &[&str]) -> Checked<Self> {
        let identity = identity(&node.fields(&["cert_file", "key_file"])?, base_dir)?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| node.fail(error))?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = protocols
            .iter()
            .map(|name| name.as_bytes().to_vec())
            .collect();
        Ok(Self(Arc::new(config)))
    }
}

impl UpstreamTls {
    /// For an `https` upstream, whose `tls` table is optional.
    pub(super) fn read(upstream: &Fields, base_dir: &Path) -> Checked<Self> {
        let table = upstream.optional("tls", |node| {
            node.fields(&["ca_file", "cert_file", "key_file", "server_name"])
        })?;
        let setting = |key| table.as_ref().and_then(|table| table.get(key));
        let authorities = match setting("ca_file") {
            Some(node) => certificates(&node, base_dir),
            None => Ok(rustls_native_certs::load_native_certs().certs),
        };
        let identity = (table.as_ref())
            .filter(|_| setting("cert_file").or(setting("key_file")).is_some())
            .map(|table| identity(table, base_dir));
        let server_name = setting("server_name").map(|node| {
            ServerName::try_from(node.name()?).map_err(|_| node.fail("this is not a host name"))
        });
        let (authorities, identity) = (authorities?, identity.transpose()?);

        let mut digest = DefaultHasher::new();
        (&authorities, identity.as_ref().map(|own| &own.cert)).hash(&mut digest);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        if roots.is_empty() {
            return Err(setting("ca_file")
                .unwrap_or_else(|| upstream.node().clone())
                .fail_with(
                    "no certificate authority is trusted for this upstream",
                    "give a `tls.ca_file` that holds one, or install the system's CA certificates",
                ));
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| upstream.node().fail(error))?
            .with_root_certificates(roots);
        let client = match identity {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        Ok(Self {
            client: Arc::new(client),
            server_name: server_name.transpose()?,
            digest: digest.finish(),
        })
    }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

fn identity(table: &Fields, base_dir: &Path) -> Checked<CertifiedKey> {
    let chain = table.required("cert_file", |node| certificates(node, base_dir));
    table.required("key_file", |node| {
        let key =
            PrivateKeyDer::from_pem_slice(file(node, base_dir)?.as_bytes()).map_err(|_| {
                node.fail_with(
                    "the file holds no private key",
                    "it must be PEM, and not encrypted",
                )
            })?;
        CertifiedKey::from_der(chain?, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => node.fail_with(
                "the key does not belong to the first certificate in `cert_file`",
                "put the certificate first, and its issuers after it",
            ),
            error => node.fail(format!("cannot use this key and its certificate: {error}")),
        })
    })
}

fn certificates(node: &Node, base_dir: &Path) -> Checked<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(file(node, base_dir)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| node.fail("the file holds no PEM certificate, or a damaged one"))
}

impl PartialEq for UpstreamTls {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest && self.server_name == other.server_name
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTls").finish_non_exhaustive()
    }
}

impl fmt::Debug for UpstreamTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UpstreamTls").finish_non_exhaustive()
    }
}
