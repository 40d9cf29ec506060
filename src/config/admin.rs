//! The `[admin]` and `[store]` tables.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use mongodb::options::ConnectionString;

use super::values::{PROCESS_ENVIRONMENT, address, read};
use crate::source::{Checked, Fields, Node, Problems};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdminConfig {
    pub listen: SocketAddr,
    pub root_role: String,
    /// The one issuer whose tokens can carry `root_role`.
    pub root_issuer: String,
    /// The collections on which a tenant's root may grant. `None` is all of them.
    pub tenant_collections: Option<Vec<String>>,
}

/// All that a client of the admin API needs from the configuration.
pub struct AdminEndpoint {
    pub address: SocketAddr,
    pub has_tls: bool,
    pub root_role: String,
}

#[derive(Clone, PartialEq, Eq)]
pub enum StoreConfig {
    File(PathBuf),
    Mongo {
        /// It may hold a password.
        url: String,
        /// A RESTHeart collection that holds the ACL rules instead of the store.
        acl_collection: Option<String>,
    },
}

const DEFAULT_LISTEN: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 8081);
const DEFAULT_FILE: &str = "docgate.db";

impl AdminConfig {
    pub fn load_for_client(path: &Path) -> Result<AdminEndpoint, Problems> {
        let source = read(path)?;
        let root = source.root().with_environment(Some(PROCESS_ENVIRONMENT));
        let read = (root.get("admin"))
            .ok_or_else(|| {
                root.fail_with(
                    "there is no `[admin]` table",
                    "add one, or give --url and --token",
                )
            })
            .and_then(|node| open(&node))
            .and_then(|table| {
                Ok(AdminEndpoint {
                    address: listen(&table)?,
                    has_tls: table.get("tls").is_some(),
                    root_role: table.required("root_role", Node::name)?,
                })
            });
        source.problems().or_loaded(read)
    }

    /// `issuers` is `None` if they could not be read.
    pub(super) fn read(node: &Node, issuers: Option<&[&str]>) -> Checked<Self> {
        let table = open(node)?;
        let (listen, root_role) = (listen(&table), table.required("root_role", Node::name));
        let root_issuer = match (table.get("root_issuer"), issuers) {
            (_, None) => Ok(String::new()),
            (_, Some([])) => Err(node.fail_with(
                "nobody could sign in to the admin API",
                "add an `[[issuer]]`",
            )),
            (None, Some([only])) => Ok((*only).to_owned()),
            (None, Some(_)) => Err(table.missing(
                &["root_issuer"],
                "`root_issuer` is missing; with several issuers, any of them could name a root",
            )),
            (Some(node), Some(issuers)) => {
                node.name()
                    .and_then(|name| match issuers.contains(&name.as_str()) {
                        true => Ok(name),
                        false => Err(node.fail_with(
                            format!("unknown issuer `{}`", node.written()),
                            "write the first name in the `issuer` key of an `[[issuer]]`",
                        )),
                    })
            }
        };
        let tenant_collections =
            table.optional("tenant_collections", |node| node.list(|name| name.name()));
        Ok(Self {
            tenant_collections: tenant_collections?,
            listen: listen?,
            root_role: root_role?,
            root_issuer: root_issuer?,
        })
    }
}

fn open<'a>(node: &Node<'a>) -> Checked<Fields<'a>> {
    node.fields(&[
        "listen",
        "root_role",
        "root_issuer",
        "tenant_collections",
        "tls",
    ])
}

fn listen(table: &Fields) -> Checked<SocketAddr> {
    table.or("listen", DEFAULT_LISTEN.into(), address)
}

impl StoreConfig {
    /// `[admin]` alone implies a store. `[store]` alone makes a replica that only follows.
    pub(super) fn read(top: &Fields, base_dir: &Path) -> Checked<Option<Self>> {
        let default = Self::File(base_dir.join(DEFAULT_FILE));
        let Some(node) = top.get("store") else {
            return Ok(top.get("admin").map(|_| default));
        };
        let table = node.fields(&["url", "acl_collection", "checkpoint_file"])?;
        let mut store = table.or("url", default, |node| Self::at(node, base_dir))?;
        match (&mut store, table.get("acl_collection")) {
            (_, None) => {}
            (Self::Mongo { acl_collection, .. }, Some(node)) => {
                *acl_collection = Some(node.name()?)
            }
            (Self::File(_), Some(node)) => {
                return Err(node.fail_with(
                    "a file has no collections",
                    "set `url` to the MongoDB database that holds it",
                ));
            }
        }
        Ok(Some(store))
    }

    /// The database in which the store lies beside RESTHeart's own collections, if it does.
    pub fn shared_database(&self) -> Option<String> {
        match self {
            Self::Mongo {
                url,
                acl_collection: Some(_),
            } => ConnectionString::parse(url).ok()?.default_database,
            _ => None,
        }
    }

    fn at(node: &Node, base_dir: &Path) -> Checked<Self> {
        const FORMS: &str = "write `file:docgate.db` or `mongodb://host/database`";
        let url = node.name()?;
        if let Some(path) = url.strip_prefix("file://").or(url.strip_prefix("file:")) {
            return match path {
                "" | ":memory:" => Err(node.fail_with("`url` names no file", FORMS)),
                _ => Ok(Self::File(base_dir.join(path))),
            };
        }
        // The driver's own message could quote the password.
        match ConnectionString::parse(&url).map(|parsed| parsed.default_database) {
            Err(_) => Err(match refused_option(&url) {
                Some(name) => node.fail_with(
                    format!(
                        "the MongoDB driver does not take the option `{name}` as `url` gives it"
                    ),
                    "remove the option, or correct its value",
                ),
                None => node.fail_with(
                    "`url` is neither a file nor a MongoDB connection string",
                    FORMS,
                ),
            }),
            Ok(None) => Err(node.fail_with("`url` names no database", FORMS)),
            Ok(Some(_)) => Ok(Self::Mongo {
                url,
                acl_collection: None,
            }),
        }
    }
}

/// The name of the option that makes a good connection string a bad one.
fn refused_option(url: &str) -> Option<&str> {
    let (start, options) = url.split_once('?')?;
    ConnectionString::parse(start).ok()?;
    let is_refused = |option: &&str| ConnectionString::parse(format!("{start}?{option}")).is_err();
    let name = options.split('&').find(is_refused)?.split_once('=')?.0;
    name.bytes()
        .all(|byte| byte.is_ascii_alphanumeric())
        .then_some(name)
}

impl fmt::Debug for StoreConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => f.debug_tuple("File").field(path).finish(),
            Self::Mongo { .. } => f.debug_struct("Mongo").finish_non_exhaustive(),
        }
    }
}
