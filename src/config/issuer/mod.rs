//! The `[[issuer]]` tables.

mod cookie;
mod remote;

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE, HeaderName};

use super::values::{file, no_effect};
use crate::auth::{
    ClaimNames, ClaimPaths, Issuer, KeyError, KeySet, KeySource, MAX_LEEWAY_SECONDS, Secret,
    Signer, TokenProfile,
};
use crate::source::{Checked, Fields, Node};
use remote::{KEY_SOURCES, algorithms};

const KEYS: [&str; 15] = [
    "issuer",
    "audience",
    "audience_claim",
    "token_type",
    "token_type_claim",
    "header",
    "algorithms",
    "id_claim",
    "id_prefix",
    "roles_claim",
    "split_roles",
    "tenant_claim",
    "leeway_seconds",
    "max_token_seconds",
    "logout_audience",
];

/// The `issuer` of each table, whether or not the rest of it is right.
pub(super) fn listed_names(top: &Fields) -> Checked<Vec<Vec<String>>> {
    let names = |node: Node| open(&node)?.or("issuer", Vec::new(), names);
    top.or("issuer", Vec::new(), |node| node.one_or_list(names))
}

/// Reads one table, so that the problems of the others do not count.
pub(super) fn nth(top: &Fields, index: usize, base_dir: &Path) -> Checked<Option<Issuer>> {
    let tables = top.or("issuer", Vec::new(), |node| node.one_or_list(Ok))?;
    (tables.get(index).map(|node| read(&open(node)?, base_dir))).transpose()
}

pub(super) fn list(node: &Node, base_dir: &Path) -> Checked<Vec<Issuer>> {
    let several = node
        .value()
        .as_array()
        .is_some_and(|tables| tables.len() > 1);
    let mut taken = HashSet::new();
    node.one_or_list(|node| {
        let table = open(&node)?;
        let issuer = read(&table, base_dir);
        match table.get("issuer") {
            None if several => Err(table.missing(
                &["issuer"],
                "`issuer` is missing; with several issuers, it tells their tokens apart",
            )),
            // Providers sign for all their customers with one key set.
            None if table.get("jwks_file").or(table.get("jwks_url")).is_some() => Err(table
                .missing(
                    &["issuer"],
                    "`issuer` is missing; a key set may sign for others too",
                )),
            None => issuer,
            Some(names) => names
                .one_or_list(|name| match taken.insert(name.name()?) {
                    true => Ok(()),
                    false => Err(name.fail_with(
                        format!("the issuer `{}` is listed twice", name.written()),
                        "to give an issuer several keys, put them in one `jwks_file`",
                    )),
                })
                .and(issuer),
        }
    })
}

pub(super) fn signer(root: &Node, base_dir: &Path) -> Checked<Signer> {
    let tables = root.get("issuer").map(|node| node.one_or_list(Ok));
    let tables = tables.transpose()?.unwrap_or_default();
    let Some(table) = tables.iter().find(|table| table.get("secret").is_some()) else {
        return Err(root.fail_with(
            "no `[[issuer]]` has a `secret` to sign with",
            "tokens for a public key come from its identity provider",
        ));
    };
    let table = open(table)?;
    let Issuer { profile, keys } = read(&table, base_dir)?;
    match &*keys {
        KeySource::Fixed(keys) => Ok(Signer::new(
            profile,
            keys,
            table.required("secret", secret)?,
        )),
        KeySource::Remote(_) | KeySource::Withdrawn => {
            Err(table.node().fail("the issuer's keys are its provider's"))
        }
    }
}

fn open<'a>(node: &Node<'a>) -> Checked<Fields<'a>> {
    node.fields(&[KEYS.as_slice(), &KEY_SOURCES, &remote::KEYS, &cookie::KEYS].concat())
}

fn read(table: &Fields, base_dir: &Path) -> Checked<Issuer> {
    let default = ClaimPaths::default();
    let issuer_names = table.or("issuer", Vec::new(), names);
    let audiences = table.or("audience", Vec::new(), names);
    let claim_for = |setting: &'static str, key: &'static str| {
        table.optional(key, |node| match table.get(setting) {
            Some(_) => claim_path(node),
            None => Err(no_effect(node, key, &format!("without `{setting}`"))),
        })
    };
    let audience = claim_for("audience", "audience_claim");
    let token_types = table.or("token_type", Vec::new(), names);
    let token_type = claim_for("token_type", "token_type_claim");
    let header = table.optional("header", header);
    let id = table.or("id_claim", default.id, claim_path);
    let id_prefix = table.optional("id_prefix", |node| Ok(node.text()?.into_owned()));
    let roles = table.or("roles_claim", default.roles, claim_path);
    let split_roles = table.optional("split_roles", Node::boolean);
    let tenant = table.optional("tenant_claim", claim_path);
    let leeway = table.or("leeway_seconds", 0, |node| {
        node.integer(0..=MAX_LEEWAY_SECONDS)
    });
    let max_lifetime = table.optional("max_token_seconds", |node| node.integer(1..=u32::MAX));
    let logout_audiences = table.or("logout_audience", Vec::new(), |node| {
        match table.get("max_token_seconds") {
            Some(_) => names(node),
            None => Err(node.fail_with(
                "without `max_token_seconds`, every logout would be kept for ever",
                "set it to the longest that an access token of this issuer lasts",
            )),
        }
    });
    let cookie = cookie::read(table);
    let keys = issuer_names.and_then(|names| Ok((keys(table, &names, base_dir)?, names)));
    let (keys, names) = keys?;
    let profile = TokenProfile {
        names,
        audiences: audiences?,
        token_types: token_types?,
        claims: ClaimPaths {
            audience: audience?.unwrap_or(default.audience),
            token_type: token_type?,
            id: id?,
            roles: roles?,
            tenant: tenant?,
        },
        id_prefix: id_prefix?,
        leeway: Duration::from_secs(leeway?),
        max_lifetime: max_lifetime?.map(|seconds| Duration::from_secs(seconds.into())),
        logout_audiences: logout_audiences?,
        header: header?.filter(|name| name != AUTHORIZATION),
        cookie: cookie?,
        split_roles: split_roles?,
        split_warning: Default::default(),
        value_path: Some(table.node().value_path()),
    };
    Ok(Issuer {
        profile,
        keys: keys.into(),
    })
}

fn keys(table: &Fields, names: &[String], base_dir: &Path) -> Checked<KeySource> {
    let mut given = KEY_SOURCES
        .into_iter()
        .filter_map(|key| Some((key, table.get(key)?)));
    let mut keys = match (given.next(), given.next()) {
        (Some((first, _)), Some((second, node))) => {
            let message = format!("the issuer has both `{first}` and `{second}`");
            Err(node.fail_key(message, Some("keep one".to_owned())))
        }
        (Some(("secret", node)), _) => {
            KeySet::from_secret(&secret(&node)?).map_err(|error| node.fail(error))
        }
        (Some(("public_key_file", node)), _) => key_file(&node, base_dir, KeySet::from_pem),
        (Some(("jwks_file", node)), _) => key_file(&node, base_dir, KeySet::from_jwks),
        _ => return remote::read(table, names, base_dir).map(KeySource::Remote),
    };
    for key in remote::KEYS {
        if let Some(node) = table.get(key) {
            keys = Err(no_effect(&node, key, "on keys that are not fetched"));
        }
    }
    if let Some(node) = table.get("algorithms") {
        let allowed = algorithms(&node)?;
        keys = keys?.narrow(&allowed).map_err(|error| node.fail(error));
    }
    keys.map(KeySource::Fixed)
}

fn header(node: &Node) -> Checked<HeaderName> {
    match HeaderName::try_from(node.name()?) {
        Ok(COOKIE) => Err(node.fail_with(
            "the `Cookie` header holds more than a token",
            "name the token's cookie in `cookie`",
        )),
        Ok(name) => Ok(name),
        Err(_) => Err(node.fail(format!("`{}` is not a header name", node.written()))),
    }
}

fn secret(node: &Node) -> Checked<Secret> {
    Secret::new(node.text()?.into_owned()).map_err(|error| match error {
        KeyError::ShortSecret => node.fail_with(error, "make one with `openssl rand -hex 32`"),
        _ => node.fail_with(error, "name the key's file in `public_key_file`"),
    })
}

fn key_file(
    node: &Node,
    base_dir: &Path,
    parse: fn(&str) -> Result<KeySet, KeyError>,
) -> Checked<KeySet> {
    parse(&file(node, base_dir)?)
        .map_err(|error| node.fail(format!("cannot use this file: {error}")))
}

/// An empty list would turn a check off, so it is refused.
fn names(node: &Node) -> Checked<Vec<String>> {
    let names = node.one_or_list(|name| name.name())?;
    if names.is_empty() {
        return Err(node.fail("the list is empty"));
    }
    Ok(names)
}

fn claim_path(node: &Node) -> Checked<ClaimNames> {
    let path = names(node)?;
    // Such a claim would never be found. Callers would then have no roles, and so escape their
    // roles' denies.
    let is_dotted = |name: &str| name.contains('.') && !name.contains(['/', ':']);
    if node.value().is_string() && path.iter().any(|name| is_dotted(name)) {
        let written = node.written();
        let nested: Vec<_> = written.split('.').collect();
        return Err(node.fail_with(
            format!("`{written}` could be one claim or a path"),
            format!("write {nested:?} for a path, or [{written:?}] for one claim"),
        ));
    }
    Ok(path)
}
