//! Reads the body of `POST /decide`.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request, header};
use serde_json::Value;

use super::access::Rank;
use super::call::Call;
use super::error::ApiError;
use crate::document::{Document, FieldPath, Identity};
use crate::gateway::MAX_HEADERS;
use crate::policy::{Actions, name_in};
use crate::source::{Checked, Fields, Node, Source};

/// Whom the question is about.
pub(super) enum Subject {
    Asker,
    Anonymous,
    Described(Box<Identity>),
}

pub(super) enum Matter {
    Request(Box<Request<Bytes>>, IpAddr),
    Named(String, Actions),
    Route(String, &'static str),
    Model {
        collection: String,
        field: Option<FieldPath>,
        actions: Actions,
    },
}

const METHODS: [(&str, &str); 5] = [
    ("get", "GET"),
    ("post", "POST"),
    ("put", "PUT"),
    ("patch", "PATCH"),
    ("delete", "DELETE"),
];

pub(super) fn read(call: &Call, body: Document) -> Result<(Subject, Matter), ApiError> {
    let source = Source::from_value("body", body.into());
    let root = source.root();
    let question = root
        .fields(&["caller", "request", "permission"])
        .and_then(|top| {
            let subject = match root.value().get("caller") {
                Some(Value::Null) => Ok(Subject::Anonymous),
                _ => top.or("caller", Subject::Asker, |node| described(call, node)),
            };
            let matter = match (top.get("request"), top.get("permission")) {
                (Some(node), None) => request(&node),
                (None, Some(node)) => permission(&node),
                _ => Err(top.missing(
                    &["request", "permission"],
                    "give either `request` or `permission`",
                )),
            };
            Ok((subject?, matter?))
        });
    source
        .problems()
        .or_loaded(question)
        .map_err(|problems| ApiError::invalid_all(problems.iter()))
}

fn described(call: &Call, node: &Node) -> Checked<Subject> {
    let caller = node.fields(&["id", "roles", "tenant", "actor", "issuer", "claims"])?;
    let own = &call.identity;
    let issuer = caller.or("issuer", own.issuer.clone(), |node| match node.name()? {
        name if call.catalog.issuers().contains(&name) || call.rank != Rank::Root => Ok(name),
        name => Err(node.fail(format!("unknown issuer `{name}`"))),
    });
    let tenant = caller.optional("tenant", |node| {
        name_in(node.value())
            .map(|_| node.value().clone())
            .ok_or_else(|| node.expected("text"))
    });
    let (id, actor) = (
        caller.optional("id", Node::name),
        caller.optional("actor", Node::name),
    );
    let roles = caller.or("roles", Vec::new(), |node| {
        node.one_or_list(|role| role.name())
    });
    let claims = caller.or("claims", Document::new(), |node| {
        node.value()
            .as_object()
            .cloned()
            .ok_or_else(|| node.expected("an object"))
    });
    let identity = Identity {
        id: id?,
        roles: roles?,
        tenant: tenant?.or_else(|| call.tenant().cloned()),
        actor: actor?,
        issuer: issuer?,
        claims: claims?,
        ..Identity::clone(own)
    };
    let is_bare_id = node
        .value()
        .as_object()
        .is_some_and(|members| members.len() == 1);
    Ok(
        match is_bare_id && identity.id.is_some() && identity.id == own.id {
            true => Subject::Asker,
            false => Subject::Described(identity.into()),
        },
    )
}

fn request(node: &Node) -> Checked<Matter> {
    let fields = node.fields(&["method", "path", "headers", "body", "client_ip"])?;
    let method = fields.required("method", |node| {
        node.name()?
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| node.fail("`method` is not an HTTP method"))
    });
    let uri = fields.required("path", |node| {
        let text = node.text()?;
        (text.parse().ok().filter(|_| text.starts_with('/')))
            .ok_or_else(|| node.fail("`path` must start with `/` and be percent-encoded"))
    });
    let client = fields.or("client_ip", Ipv4Addr::UNSPECIFIED.into(), |node| {
        node.text()?
            .parse()
            .map_err(|_| node.fail("`client_ip` is not an IP address"))
    });
    let headers = headers(&fields);
    let body = fields.get("body").map(|node| node.value().to_string());
    let mut request = Request::new(Bytes::from(body.unwrap_or_default()));
    (*request.method_mut(), *request.uri_mut()) = (method?, uri?);
    let has_body = !request.body().is_empty();
    request.headers_mut().extend(headers?);
    if has_body {
        request
            .headers_mut()
            .entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("application/json"));
    }
    Ok(Matter::Request(request.into(), client?))
}

fn headers(request: &Fields) -> Checked<Vec<(HeaderName, HeaderValue)>> {
    request.or("headers", Vec::new(), |node| {
        let headers = node.entries(|name, value| {
            let header = name.parse().ok().zip(value.text()?.parse().ok());
            header.ok_or_else(|| value.fail("no request can have this header"))
        })?;
        (headers.len() <= MAX_HEADERS)
            .then_some(headers)
            .ok_or_else(|| node.fail(format!("there are more than {MAX_HEADERS} headers")))
    })
}

fn permission(node: &Node) -> Checked<Matter> {
    const SHAPES: &str = "write `/capabilities/…`, `/roles/<role>/assign`, `/routes/…` or `/models/<collection>/<field or *>`";
    let fields = node.fields(&["path", "action"])?;
    let action = fields.required("action", |node| Ok(node.clone()))?;
    fields.required("path", |node| {
        let path = node.name()?;
        let actions = || action.choice("action", &Actions::WORDS);
        let model = |collection: &str, field| {
            Ok(Matter::Model {
                collection: collection.to_owned(),
                field,
                actions: actions()?,
            })
        };
        let segments: Vec<_> = path.strip_prefix('/').unwrap_or(&path).split('/').collect();
        match segments.as_slice() {
            // A sandbox could resolve these to a path that is denied.
            all if all
                .iter()
                .any(|segment| matches!(*segment, "" | "." | "..")) =>
            {
                Err(node.fail("the path has an empty or dot segment"))
            }
            ["capabilities", _, ..] | ["roles", _, "assign"] => Ok(Matter::Named(
                format!("/{}", segments.join("/")),
                actions()?,
            )),
            ["routes", below @ ..] => Ok(Matter::Route(
                format!("/{}", below.join("/")),
                action.choice("route action", &METHODS)?,
            )),
            ["models", collection] | ["models", collection, "*"] => model(collection, None),
            ["models", collection, field] => model(
                collection,
                Some(FieldPath::parse(field).map_err(|error| node.fail(error))?),
            ),
            _ => Err(node.fail_with("the path is not a permission's", SHAPES)),
        }
    })
}
