//! The `[[upstream]]` tables.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use http::{HeaderName, HeaderValue, Uri};

use super::values::milliseconds;
use super::{Confirmation, UpstreamTls, api, schema};
use crate::dialect::{self, Dialect, FindBy, Merge, Mount, Part, SubResource};
use crate::document::{FieldPath, Types};
use crate::source::{Checked, Fields, Node, Reported};

#[derive(Clone, Debug)]
pub struct UpstreamConfig {
    /// `/`, or such as `/a/b` with no trailing slash. Unique, whatever its letter case.
    pub prefix: String,
    pub strip_prefix: bool,
    /// The replicas; never empty. They differ only in host and port, and have no user or query.
    /// Their path is `/`, or a base path with no trailing slash.
    pub urls: Vec<Uri>,
    /// Set exactly when the URLs are `https`.
    pub tls: Option<UpstreamTls>,
    pub protocol: UpstreamProtocol,
    pub dialect: &'static dyn Dialect,
    /// Describes the path after the prefix is stripped.
    pub collections: Mount,
    pub handlers: Vec<Handler>,
    /// Collections, and the fields other than the id by which the backend finds their documents.
    pub lookup_fields: Vec<(String, Vec<FieldPath>)>,
    /// Query parameters that are forwarded unread, also under a restriction.
    pub pass_parameters: Vec<String>,
    /// Each with the collection that it serves.
    pub sub_resources: Vec<(SubResource, String)>,
    pub schemas: Vec<(String, schema::Schema)>,
    /// How the backend applies a nested object in an update, if the operator has said.
    pub merge: Option<Merge>,
    /// The `Authorization` of the gateway's own requests. It is marked sensitive.
    pub service_token: Option<HeaderValue>,
    pub forward_token: bool,
    /// Each fits in a header name.
    pub forward_claims: Vec<String>,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    /// The longest pause in a response's body.
    pub idle_timeout: Duration,
    /// The longest silence on a WebSocket or an event stream.
    pub stream_idle_timeout: Duration,
    /// How long an unused connection is kept.
    pub keep_alive: Duration,
    /// How long a connection gets new requests, however busy it is.
    pub max_connection_age: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamProtocol {
    /// Whichever ALPN settles on, and HTTP/1.1 without TLS.
    Auto,
    Http1,
    Http2,
}

impl UpstreamConfig {
    /// What is taken off every public path. Empty, or with no trailing slash.
    pub fn stripped_prefix(&self) -> &str {
        match self.strip_prefix {
            true => self.prefix.trim_end_matches('/'),
            false => "",
        }
    }

    /// The path at which clients find a collection. The names go in as they are.
    pub fn public_path(&self, collection: &str, db: &str) -> String {
        [
            self.stripped_prefix(),
            &self.collections.path(collection, db),
        ]
        .concat()
    }

    /// Whether a query parameter is forwarded unchecked under a restriction.
    pub fn passes_parameter(&self, name: &str, is_in_rule: bool) -> bool {
        let is_listed = is_in_rule || self.pass_parameters.iter().any(|it| it == name);
        self.dialect.profile().session_parameters.contains(&name)
            || (is_listed && !self.dialect.owns_parameter(name))
    }

    /// Whether that is so only where the deciding rule names it.
    pub fn passes_parameter_by_rule(&self, name: &str) -> bool {
        self.passes_parameter(name, true) && !self.passes_parameter(name, false)
    }

    pub fn types(&self, collection: &str) -> &Types {
        (self.entry(&self.schemas, collection)).map_or(Types::none(), |it| &it.types)
    }

    pub fn defaults(&self, collection: &str) -> Option<&[FieldPath]> {
        self.entry(&self.schemas, collection)?.defaults.as_deref()
    }

    /// The fields that stay as they are when they are sent back as they were served.
    pub fn carried(&self, collection: &str) -> &[FieldPath] {
        (self.entry(&self.schemas, collection)).map_or(&[], |it| &it.carry)
    }

    /// The fields that are stored and not served; `None` if any may be.
    pub fn unserved(&self, collection: &str) -> Option<&[FieldPath]> {
        self.entry(&self.schemas, collection)?.unserved.as_deref()
    }

    pub fn is_confirmed(&self, collection: &str, what: Confirmation) -> bool {
        (self.entry(&self.schemas, collection)).is_some_and(|it| it.confirmed.contains(&what))
    }

    /// Whether an update is known to keep the members that a nested object leaves out.
    pub fn surely_merges(&self, collection: &str) -> bool {
        self.merge == Some(Merge::Deep) && self.is_confirmed(collection, Confirmation::DeepUpdate)
    }

    /// Each field that holds ids, and the collection that they are of.
    pub fn references(&self, collection: &str) -> &[(FieldPath, String)] {
        (self.entry(&self.schemas, collection)).map_or(&[], |it| &it.references)
    }

    pub fn referenced(&self, collection: &str, field: &FieldPath) -> Option<&str> {
        let found = self.references(collection).iter().find(|it| it.0 == *field);
        found.map(|it| it.1.as_str())
    }

    pub fn text_fields(&self, collection: &str) -> &[FieldPath] {
        (self.entry(&self.schemas, collection)).map_or(&[], |it| &it.text)
    }

    pub fn lookup_fields(&self, collection: &str) -> &[FieldPath] {
        (self.entry(&self.lookup_fields, collection)).map_or(&[], Vec::as_slice)
    }

    fn entry<'a, T>(&self, entries: &'a [(String, T)], collection: &str) -> Option<&'a T> {
        let same = match self.dialect.profile().ignores_case {
            true => str::eq_ignore_ascii_case,
            false => str::eq,
        };
        let found = entries.iter().find(|(name, _)| same(name, collection));
        found.map(|(_, entry)| entry)
    }
}

/// A custom route whose responses are documents of a collection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handler {
    /// The public path, with no trailing slash. A `*` segment is any one segment.
    pub path: String,
    pub collection: String,
}

const KEYS: [&str; 22] = [
    "prefix",
    "strip_prefix",
    "url",
    "protocol",
    "dialect",
    "collections",
    "handlers",
    "lookup_fields",
    "pass_parameters",
    "sub_resources",
    "schema",
    "api",
    "service_token",
    "forward_token",
    "forward_claims",
    "connect_timeout_ms",
    "response_timeout_ms",
    "idle_timeout_ms",
    "stream_idle_timeout_ms",
    "keep_alive_ms",
    "max_connection_age_ms",
    "tls",
];
const DEFAULT_MOUNT: &str = "/{collection}";

pub(super) fn list(top: &Fields, base_dir: &Path) -> Checked<Vec<UpstreamConfig>> {
    let mut prefixes = HashSet::new();
    let upstreams = top.or("upstream", Vec::new(), |node| {
        node.one_or_list(|node| read(&node.fields(&KEYS)?, base_dir, &mut prefixes))
    })?;
    if upstreams.is_empty() {
        return Err(top.missing(
            &["upstream"],
            "there is no `[[upstream]]` to forward requests to",
        ));
    }
    Ok(upstreams)
}

fn read(
    table: &Fields,
    base_dir: &Path,
    prefixes: &mut HashSet<String>,
) -> Checked<UpstreamConfig> {
    let prefix = table
        .or("prefix", "/".to_owned(), |node| path(node, false))
        .and_then(|prefix| {
            if prefixes.insert(prefix.to_lowercase()) {
                return Ok(prefix);
            }
            let node = table.get("prefix").unwrap_or_else(|| table.node().clone());
            Err(node.fail_with(
                "an earlier upstream has the same `prefix`",
                "letter case does not count, and the default is `/`",
            ))
        });
    let urls = table.required("url", replicas);
    let tls = match (urls.as_deref(), table.get("tls")) {
        (Ok([url, ..]), _) if url.scheme_str() == Some("https") => {
            UpstreamTls::read(table, base_dir).map(Some)
        }
        (Ok(_), Some(node)) => Err(node.fail_with(
            "`tls` has no effect on an http URL",
            "start the URL with https://",
        )),
        _ => Ok(None),
    };
    let described = table
        .required("dialect", dialect)
        .and_then(|base| api::read(table, base));
    let dialect = described.map(|it| it.0);
    let collections = match table.get("collections") {
        Some(node) => node.text().and_then(|template| mount(&node, &template)),
        None => mount(table.node(), DEFAULT_MOUNT),
    };
    let handlers = table.or("handlers", Vec::new(), |node| {
        node.one_or_list(|node| handler(&node, prefix.as_deref().unwrap_or("/")))
    });
    let lookup_fields = table.or("lookup_fields", Vec::new(), |node| match dialect {
        Ok(it) if it.profile().find_by == FindBy::Id => Err(unused_by(it, "lookup_fields", node)),
        _ => lookup_fields(node),
    });
    let pass_parameters = table.or("pass_parameters", Vec::new(), |node| {
        node.one_or_list(|node| harmless_parameter(&node, dialect?))
    });
    let sub_resources = table.or("sub_resources", Vec::new(), |node| match dialect {
        Ok(it) if it.index_shape().is_none() => Err(unused_by(it, "sub_resources", node)),
        _ => node.entries(sub_resource),
    });
    let schemas = table.or("schema", Vec::new(), |node| {
        schema::read(node, dialect.is_ok_and(|it| it.profile().ignores_case))
    });
    let service_token = table.optional("service_token", service_token);
    let timeout = |key, default| table.setting(key, Duration::from_millis(default), milliseconds);
    Ok(UpstreamConfig {
        strip_prefix: table.setting("strip_prefix", false, Node::boolean),
        protocol: table.setting("protocol", UpstreamProtocol::Auto, protocol),
        forward_token: table.setting("forward_token", true, Node::boolean),
        forward_claims: table.setting("forward_claims", Vec::new(), claim_names),
        connect_timeout: timeout("connect_timeout_ms", 5_000),
        response_timeout: timeout("response_timeout_ms", 60_000),
        idle_timeout: timeout("idle_timeout_ms", 60_000),
        stream_idle_timeout: timeout("stream_idle_timeout_ms", 300_000),
        // Gunicorn closes an idle connection after 2 seconds, Node and Uvicorn after 5.
        keep_alive: timeout("keep_alive_ms", 1_500),
        max_connection_age: timeout("max_connection_age_ms", 60_000),
        // Last, so that a problem with these hides no other.
        prefix: prefix?,
        urls: urls?,
        tls: tls?,
        dialect: dialect?,
        collections: collections?,
        handlers: handlers?,
        lookup_fields: lookup_fields?,
        pass_parameters: pass_parameters?,
        sub_resources: sub_resources?,
        schemas: schemas?,
        merge: described?.1,
        service_token: service_token?,
    })
}

/// A path in the canonical form that requests are compared in.
fn path(node: &Node, wildcards: bool) -> Checked<String> {
    let text = node.name()?;
    let Some(segments) = text.strip_prefix('/') else {
        return Err(node.fail("the path must start with `/`"));
    };
    let is_plain = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && !segment.contains([';', '\\', '%', '?', '#', '*', '{', '}'])
    };
    if !segments
        .split_terminator('/')
        .all(|segment| is_plain(segment) || (wildcards && segment == "*"))
    {
        let advice = if wildcards {
            "a segment is a name, or `*` for any one"
        } else {
            "a prefix covers all below it, and needs no wildcard"
        };
        return Err(node.fail_with(
            "the path has an empty or dot segment, or one of `; \\ % ? # * { }`",
            advice,
        ));
    }
    Ok(format!("/{}", segments.trim_end_matches('/')))
}

fn harmless_parameter(node: &Node, dialect: &dyn Dialect) -> Checked<String> {
    let name = node.name()?;
    let is_paging = matches!(
        dialect.part_of(&name),
        Some(Part::Limit | Part::Page | Part::Skip)
    );
    match dialect.owns_parameter(&name) && !is_paging {
        false => Ok(name),
        true => Err(node.fail_with(
            format!(
                "`{}` is one of the backend's own parameters, which the gateway must check",
                node.written()
            ),
            "list only parameters that your own code reads",
        )),
    }
}

fn sub_resource(template: &str, collection: Node) -> Checked<(SubResource, String)> {
    let url = SubResource::parse(template).ok_or_else(|| {
        let advice =
            "write it as \"people/{contact_id}/invoices\", with the field's name in braces";
        collection.fail_key(
            "this is not the URL of a sub-resource",
            Some(advice.to_owned()),
        )
    });
    Ok((url?, collection.name()?))
}

fn replicas(node: &Node) -> Checked<Vec<Uri>> {
    let urls = node.one_or_list(|node| url(&node))?;
    let first = urls.first().ok_or_else(|| node.fail("the list is empty"))?;
    if urls
        .iter()
        .any(|url| (url.scheme(), url.path()) != (first.scheme(), first.path()))
    {
        return Err(node.fail("replicas must have the same scheme and base path"));
    }
    if urls.iter().collect::<HashSet<_>>().len() < urls.len() {
        return Err(node.fail("a replica is listed twice"));
    }
    Ok(urls)
}

fn url(node: &Node) -> Checked<Uri> {
    let invalid = |reason: &str| {
        node.fail_with(
            format!("the URL {reason}"),
            "write it as http://127.0.0.1:9000, with a base path if needed",
        )
    };
    let text = node.name()?;
    let url: Uri = text
        .trim_end_matches('/')
        .parse()
        .map_err(|_| invalid("cannot be read"))?;
    let authority = match (url.scheme_str(), url.authority()) {
        (Some("http" | "https"), Some(authority)) => authority,
        _ => return Err(invalid("must start with http:// or https://")),
    };
    let has_port = authority.as_str() != authority.host();
    if authority.as_str().contains('@') {
        Err(invalid("must not hold a user or a password"))
    } else if text.contains(['?', '#']) {
        Err(invalid("must not have a query or a fragment"))
    } else if authority.host().is_empty()
        || (has_port && authority.port_u16().is_none_or(|port| port == 0))
    {
        Err(invalid("has no valid host and port"))
    } else if url
        .path()
        .split_terminator('/')
        .skip(1)
        .any(|segment| matches!(segment, "" | "." | ".."))
    {
        Err(invalid("has an empty or dot segment"))
    } else {
        Ok(url)
    }
}

fn protocol(node: &Node) -> Checked<UpstreamProtocol> {
    use UpstreamProtocol::{Auto, Http1, Http2};
    node.choice(
        "protocol",
        &[("auto", Auto), ("http1", Http1), ("http2", Http2)],
    )
}

fn dialect(node: &Node) -> Checked<&'static dyn Dialect> {
    node.choice("dialect", &dialect::ALL.map(|it| (it.name(), it)))
}

fn mount(node: &Node, template: &str) -> Checked<Mount> {
    Mount::parse(template).map_err(|reason| {
        // The reason may quote the template.
        let reason = if node.is_expanded() {
            String::new()
        } else {
            format!(": {reason}")
        };
        node.fail_with(
            format!("`collections` is not a path template{reason}"),
            "write it as /{collection}, /{db}/{collection} or /api/v1/{collection}",
        )
    })
}

fn handler(node: &Node, prefix: &str) -> Checked<Handler> {
    let table = node.fields(&["path", "collection"])?;
    let path = table.required("path", |node| {
        let path = path(node, true)?;
        let mut segments = path.split('/');
        let is_under = (prefix.split_terminator('/')).all(|expected| {
            segments
                .next()
                .is_some_and(|segment| segment == "*" || segment.eq_ignore_ascii_case(expected))
        });
        if !is_under {
            return Err(node.fail_with(
                "the handler is outside its upstream's `prefix`",
                "write the path as clients do, with the prefix",
            ));
        }
        Ok(path)
    });
    let collection = table.required("collection", Node::name);
    Ok(Handler {
        path: path?,
        collection: collection?,
    })
}

fn lookup_fields(node: &Node) -> Checked<Vec<(String, Vec<FieldPath>)>> {
    let field = |node: Node| {
        FieldPath::parse(&node.name()?).map_err(|_| node.fail("this is not the path of a field"))
    };
    node.entries(|collection, node| Ok((collection.to_owned(), node.one_or_list(field)?)))
}

fn unused_by(dialect: &dyn Dialect, key: &str, node: &Node) -> Reported {
    let name = dialect.name();
    let message = format!("`{key}` has no effect with the dialect `{name}`");
    node.fail_with(message, "remove it")
}

/// No message quotes the value.
fn service_token(node: &Node) -> Checked<HeaderValue> {
    let text = node.text()?;
    if text.trim().is_empty() {
        return Err(node.fail("`service_token` is empty"));
    }
    authorization(&text).ok_or_else(|| {
        node.fail_with(
            "`service_token` does not fit in a header",
            "write the token on one line, in printable ASCII",
        )
    })
}

/// The header for a backend's credentials. A bare token is a bearer token.
pub fn authorization(credentials: &str) -> Option<HeaderValue> {
    let mut header = match credentials.trim() {
        whole if whole.contains(' ') => HeaderValue::try_from(whole),
        token => HeaderValue::try_from(format!("Bearer {token}")),
    }
    .ok()?;
    header.set_sensitive(true);
    header.to_str().is_ok().then_some(header)
}

fn claim_names(node: &Node) -> Checked<Vec<String>> {
    let mut headers = HashSet::new();
    node.one_or_list(|node| {
        let name = node.name()?;
        if name.len() > 128 || HeaderName::try_from(&name).is_err() {
            let message = format!(
                "the claim `{}` does not fit in a header name",
                node.written()
            );
            return Err(node.fail_with(
                message,
                "forward the token instead, and read the claim from it",
            ));
        }
        // CGI and WSGI servers read `_` and `-` alike.
        if !headers.insert(name.to_ascii_lowercase().replace('_', "-")) {
            return Err(node.fail(format!(
                "`{}` makes the same header as an earlier claim",
                node.written()
            )));
        }
        Ok(name)
    })
}
