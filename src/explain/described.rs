//! A request to try, as an operator describes it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Request, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use crate::auth::Issuers;
use crate::clock::now_millis;
use crate::document::{Document, Identity};
use crate::gateway::{
    DryRun, DryRunOptions, IdentitySource, IsWithheld, MAX_HEADERS, Samples, Simulator, Stage,
};
use crate::source::{Checked, Fields, Node};

#[derive(Clone)]
pub struct DescribedRequest {
    pub identity: Option<Arc<Identity>>,
    /// Whether the identity comes from a real token among the headers instead.
    pub verifies_token: bool,
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// What the collection holds, if that is known.
    pub stored: Option<Vec<Document>>,
    /// What the collections hold that lookups read.
    pub samples: Samples,
    /// Whether a lookup that those do not settle is read from the real upstream.
    pub fetches_lookups: bool,
    pub client: IpAddr,
}

impl DescribedRequest {
    pub fn new(identity: Option<Arc<Identity>>, method: Method, uri: Uri) -> Self {
        Self {
            identity,
            verifies_token: false,
            method,
            uri,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            stored: None,
            samples: Samples::new(),
            fetches_lookups: false,
            client: Ipv4Addr::LOCALHOST.into(),
        }
    }

    /// Reads `{claims, request, headers, body, stored, documents, client_ip}`.
    pub fn read(node: &Node, issuers: &Issuers) -> Checked<Self> {
        let fields = node.fields(&[
            "claims",
            "request",
            "headers",
            "body",
            "stored",
            "documents",
            "client_ip",
        ])?;
        let samples = fields.or("documents", Samples::new(), samples);
        let identity = fields.optional("claims", |node| identity(node, issuers));
        let described = Self::read_request(&fields, identity, "stored")?;
        Ok(Self {
            samples: samples?,
            ..described
        })
    }

    /// Reads everything except the caller. `stored` is the key of the stored documents.
    pub(super) fn read_request(
        fields: &Fields,
        identity: Checked<Option<Arc<Identity>>>,
        stored: &str,
    ) -> Checked<Self> {
        let stored = fields.optional(stored, documents);
        let line = fields.required("request", |node| {
            request_line(&node.text()?).ok_or_else(|| {
                let advice = "write it as in `GET /orders?page=2`";
                node.fail_with("`request` must be a method and a path", advice)
            })
        });
        let mut described = Self::read_details(fields, line, Ipv4Addr::LOCALHOST.into())?;
        (described.identity, described.stored) = (identity?, stored?);
        Ok(described)
    }

    /// Reads `headers`, `body` and `client_ip`. A `body` that is text is sent as it stands.
    pub fn read_details(
        fields: &Fields,
        line: Checked<(Method, Uri)>,
        default_client: IpAddr,
    ) -> Checked<Self> {
        let headers = fields.or("headers", HeaderMap::new(), headers);
        let client = fields.or("client_ip", default_client, |node| {
            (node.text()?.parse()).map_err(|_| node.fail("`client_ip` is not an IP address"))
        });
        let body = fields.get("body").map(|node| node.written().into_owned());
        let (method, uri) = line?;
        Ok(Self {
            headers: headers?,
            body: body.unwrap_or_default().into(),
            client: client?,
            ..Self::new(None, method, uri)
        })
    }

    /// A dry run as far as `last_stage`. `now` is in milliseconds.
    pub async fn run(
        &self,
        simulator: &Simulator,
        last_stage: Stage,
        now: i64,
        trace: Option<IsWithheld<'_>>,
    ) -> DryRun {
        let options = DryRunOptions {
            last_stage,
            peer: self.client,
            now,
            stored: self.stored.as_deref(),
            samples: Some(&self.samples),
            fetches_lookups: self.fetches_lookups,
            trace,
        };
        let identity = match self.verifies_token {
            true => IdentitySource::Token,
            false => self.identity.clone().into(),
        };
        simulator.run(identity, self.request(), options).await
    }

    /// The same at the present time, with a full trace.
    pub(super) async fn trace(&self, simulator: &Simulator, last_stage: Stage) -> DryRun {
        self.run(simulator, last_stage, now_millis(), Some(&|_, _| false))
            .await
    }

    /// Makes `stored` and the samples of the request's own collection the same, if either is given.
    pub async fn with_own_samples(mut self, simulator: &Simulator) -> Self {
        let bare = Self {
            fetches_lookups: false,
            ..self.clone()
        };
        let route = bare.trace(simulator, Stage::Decision).await.route;
        if let Some(name) = route.and_then(|route| route.endpoint.collection) {
            self.stored = self.stored.or_else(|| self.samples.get(&name).cloned());
            self.samples
                .extend(self.stored.clone().map(|stored| (name, stored)));
        }
        self
    }

    fn request(&self) -> Request<Bytes> {
        let mut request = Request::new(self.body.clone());
        (*request.method_mut(), *request.uri_mut()) = (self.method.clone(), self.uri.clone());
        let headers = request.headers_mut();
        headers.clone_from(&self.headers);
        if !self.body.is_empty() {
            let json = HeaderValue::from_static("application/json");
            headers.entry(header::CONTENT_TYPE).or_insert(json);
        }
        if self.identity.is_some() {
            let token = HeaderValue::from_static("Bearer ...");
            headers.entry(header::AUTHORIZATION).or_insert(token);
        }
        request
    }
}

pub(super) fn identity(claims: &Node, issuers: &Issuers) -> Checked<Arc<Identity>> {
    let identity = issuers.identity_from_claims(claims.object()?.clone());
    (identity.map(Arc::new))
        .map_err(|error| claims.fail(format!("a token with these claims is refused: {error}")))
}

pub fn samples(node: &Node) -> Checked<Samples> {
    let listed = node.entries(|name, list| Ok((name.to_owned(), documents(&list)?)))?;
    Ok(listed.into_iter().collect())
}

pub fn documents(node: &Node) -> Checked<Vec<Document>> {
    node.one_or_list(|node| match node.value() {
        Value::Object(document) => Ok(document.clone()),
        _ => Err(node.expected("a document")),
    })
}

/// Escapes what a browser would, so that a filter can be written as it reads.
pub(super) fn request_line(line: &str) -> Option<(Method, Uri)> {
    const ESCAPED: &AsciiSet = &(CONTROLS.add(b' ').add(b'"').add(b'#').add(b'`'))
        .add(b'<')
        .add(b'>');
    let (method, target) = line.trim().split_once(char::is_whitespace)?;
    let uri: Uri = (utf8_percent_encode(target.trim(), ESCAPED)
        .to_string()
        .parse())
    .ok()?;
    let method = method.to_ascii_uppercase().parse().ok()?;
    uri.path().starts_with('/').then_some((method, uri))
}

fn headers(node: &Node) -> Checked<HeaderMap> {
    let headers = node.entries(|name, value| {
        let header = (name.parse::<HeaderName>().ok()).zip(value.written().trim().parse().ok());
        header.ok_or_else(|| value.fail("no request can have this header"))
    })?;
    match headers.len() <= MAX_HEADERS {
        true => Ok(headers.into_iter().collect()),
        false => Err(node.fail(format!("there are more than {MAX_HEADERS} headers"))),
    }
}
