//! Reads the body of `POST /decide`.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::Value;

use super::call::{AdminCall, AdminLevel};
use super::error::{ApiError, ApiResult};
use crate::document::{Document, FieldPath, Identity};
use crate::explain::{DescribedRequest, documents, samples};
use crate::policy::{Actions, Methods, name_in};
use crate::source::{Checked, Fields, Node, Source};

/// Whom the question is about.
enum CallerInput {
    Asker,
    Anonymous,
    Described(Box<Identity>),
}

pub(super) enum DecideInput {
    Request(Box<DescribedRequest>),
    Named(String, Actions),
    Route(String, &'static str),
    Model {
        collection: String,
        field: Option<FieldPath>,
        actions: Actions,
    },
}

/// `keys` are those that the route takes. Returns whom the question is about, and the question.
pub(super) fn read(
    call: &AdminCall,
    keys: &[&'static str],
) -> ApiResult<(Option<Arc<Identity>>, DecideInput)> {
    let source = Source::from_value("body", call.object()?.into());
    let root = source.root();
    let decide_input = root.fields(keys).and_then(|top| {
        let caller_input = match root.value().get("caller") {
            Some(Value::Null) => Ok(CallerInput::Anonymous),
            _ => top.or("caller", CallerInput::Asker, |node| described(call, node)),
        };
        let input = match (top.get("request"), top.get("permission")) {
            (Some(node), None) => request(&node, &top),
            (None, Some(node)) => permission(&node),
            _ => Err(top.missing(
                &["request", "permission"],
                "give either `request` or `permission`",
            )),
        };
        Ok((caller_input?, input?))
    });
    let (caller_input, mut input) = (source.problems().or_loaded(decide_input))
        .map_err(|problems| ApiError::invalid_all(problems.iter()))?;
    let identity = identity(call, caller_input)?;
    if let DecideInput::Request(request) = &mut input {
        request.identity.clone_from(&identity);
    }
    Ok((identity, input))
}

fn described(call: &AdminCall, node: &Node) -> Checked<CallerInput> {
    let caller = node.fields(&["id", "roles", "tenant", "actor", "issuer", "claims"])?;
    let own = &call.identity;
    let issuer = caller.or("issuer", own.issuer.clone(), |node| match node.name()? {
        name if call.catalog.issuers().contains(&name) || call.level != AdminLevel::Root => {
            Ok(name)
        }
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
    let claims = caller.or("claims", Document::new(), |node| node.object().cloned());
    let identity = Identity {
        id: id?,
        roles: roles?,
        tenant: tenant?.or_else(|| call.tenant().cloned()),
        actor: actor?,
        issuer: issuer?,
        claims: claims?,
        ..Identity::clone(own)
    };
    let is_bare_id = node.object()?.len() == 1 && identity.id.is_some();
    match is_bare_id && identity.id == own.id {
        true => Ok(CallerInput::Asker),
        false => Ok(CallerInput::Described(identity.into())),
    }
}

fn request(node: &Node, top: &Fields) -> Checked<DecideInput> {
    let (stored, fetch) = (
        top.optional("stored", documents),
        top.or("fetch", false, Node::boolean),
    );
    let samples = top.optional("documents", samples);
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
    let line = method.and_then(|method| Ok((method, uri?)));
    let mut request = DescribedRequest::read_details(&fields, line, Ipv4Addr::UNSPECIFIED.into())?;
    // Here the body is always JSON, so text is sent as a JSON string.
    let body = fields.get("body").map(|node| node.value().to_string());
    (request.body, request.stored) = (body.unwrap_or_default().into(), stored?);
    (request.samples, request.fetches_lookups) = (samples?.unwrap_or_default(), fetch?);
    Ok(DecideInput::Request(request.into()))
}

fn permission(node: &Node) -> Checked<DecideInput> {
    const SHAPES: &str = "write `/capabilities/…`, `/roles/<role>/assign`, `/routes/…` or `/models/<collection>/<field or *>`";
    let fields = node.fields(&["path", "action"])?;
    let action = fields.required("action", |node| Ok(node.clone()))?;
    fields.required("path", |node| {
        let path = node.name()?;
        let actions = || action.choice("action", &Actions::WORDS);
        let model = |collection: &str, field| {
            Ok(DecideInput::Model {
                collection: collection.to_owned(),
                field,
                actions: actions()?,
            })
        };
        let segments: Vec<_> = path.strip_prefix('/').unwrap_or(&path).split('/').collect();
        // A sandbox could resolve these to a path that is denied.
        if segments.iter().any(|it| matches!(*it, "" | "." | "..")) {
            return Err(node.fail("the path has an empty or dot segment"));
        }
        match segments.as_slice() {
            ["capabilities", _, ..] | ["roles", _, "assign"] => Ok(DecideInput::Named(
                format!("/{}", segments.join("/")),
                actions()?,
            )),
            ["routes", below @ ..] => Ok(DecideInput::Route(
                format!("/{}", below.join("/")),
                action.choice("route action", &Methods::WORDS)?,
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

/// Checks that the asker may ask about this caller.
fn identity(call: &AdminCall, caller_input: CallerInput) -> ApiResult<Option<Arc<Identity>>> {
    match (&call.level, caller_input) {
        (_, CallerInput::Asker) => Ok(Some(Arc::clone(&call.identity))),
        (AdminLevel::Root, CallerInput::Anonymous) => Ok(None),
        (AdminLevel::Root, CallerInput::Described(identity)) => Ok(Some(identity.into())),
        (AdminLevel::TenantRoot(own), CallerInput::Described(identity))
            if identity.tenant.as_ref() == Some(own) && identity.issuer == call.identity.issuer =>
        {
            Ok(Some(identity.into()))
        }
        (AdminLevel::TenantRoot(_), _) => Err(ApiError::forbidden(
            "a tenant's root may ask only about that tenant's callers",
        )),
        (AdminLevel::User, _) => Err(ApiError::forbidden(
            "only a root may describe a caller; leave `caller` out to ask about yourself",
        )),
    }
}
