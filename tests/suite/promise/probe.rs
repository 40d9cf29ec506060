//! One generated request.

use serde_json::Value;

use super::model::{Fields, Rows};
use crate::support::{Client, Kind, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Endpoint {
    List,
    Count,
    Distinct,
    Read,
    Shallow,
    Aggregation,
    Insert,
    InsertMany,
    Update,
    Replace,
    Upsert,
    Delete,
    UpdateMany,
    DeleteMany,
    Manage,
}

/// An endpoint, a method, and what follows the collection in the path.
pub type Route = (Endpoint, &'static str, &'static str);

pub fn routes(kind: Kind) -> Vec<Route> {
    use Endpoint::*;
    let common = [
        (List, "GET", ""),
        (Read, "GET", "/ID"),
        (Insert, "POST", ""),
        (Update, "PATCH", "/ID"),
        (Replace, "PUT", "/ID"),
        (Delete, "DELETE", "/ID"),
    ];
    let own: &[Route] = match kind {
        Kind::Restheart => &[
            (Count, "GET", "/_size"),
            (Aggregation, "GET", "/_aggrs/all"),
            (Manage, "GET", "/_meta"),
            (Upsert, "PUT", "/ID"),
            (Upsert, "PATCH", "/ID"),
            (Upsert, "POST", ""),
            (UpdateMany, "PATCH", "/*"),
            (DeleteMany, "DELETE", "/*"),
            (Manage, "DELETE", ""),
        ],
        Kind::Eve => &[
            (Count, "HEAD", ""),
            (Read, "HEAD", "/ID"),
            (Upsert, "PUT", "/ID"),
            (DeleteMany, "DELETE", ""),
        ],
        Kind::Restify => &[
            (Count, "GET", "/count"),
            (Count, "HEAD", ""),
            (Distinct, "GET", ""),
            (Read, "HEAD", "/ID"),
            (Shallow, "GET", "/ID/shallow"),
            (Update, "POST", "/ID"),
            (DeleteMany, "DELETE", ""),
        ],
        Kind::Feathers | Kind::Express | Kind::FastApi => &[(Count, "GET", "")],
    };
    let mut routes = [&common, own].concat();
    if kind != Kind::FastApi {
        routes.insert(3, (InsertMany, "POST", ""));
    }
    routes
}

pub fn is_read((_, method, _): &Route) -> bool {
    matches!(*method, "GET" | "HEAD")
}

pub struct Probe {
    pub route: Route,
    pub endpoint: Endpoint,
    pub method: &'static str,
    /// Whether the collection's name is in capitals.
    pub shouts: bool,
    /// The id in the path, as it is spelled there.
    pub id: Option<String>,
    /// The same id in another spelling, which the path has in its place.
    pub respelled_id: Option<String>,
    /// What follows the collection and the id.
    pub suffix: String,
    pub params: Vec<(String, String)>,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<Body>,
    /// Whether the backend would create the document if it is missing, and change it if not.
    pub upserts: bool,
    /// What an ordinary request is meant to do. An awkward one may be refused.
    pub intent: Option<Intent>,
}

#[derive(Debug)]
pub enum Body {
    Json(Value),
    /// A content type, and bytes that need not be well-formed.
    Raw(&'static str, String),
    Form(Vec<(String, String)>),
    Multipart(Vec<(String, String)>),
}

#[derive(Debug)]
pub enum Intent {
    List {
        rows: Rows,
        sort: Option<(&'static str, i32)>,
        /// The number and the size.
        page: Option<(usize, usize)>,
        fields: Fields,
    },
    Count(Rows),
    Distinct(Rows, &'static str),
    Read(String, Fields),
    Create(Vec<Value>),
    Edit(String, Edit),
    Delete(String),
    EditMany(Rows, Edit),
    DeleteMany(Rows),
}

/// What a write leaves at one path.
#[derive(Debug)]
pub struct Edit {
    pub path: &'static str,
    pub value: Option<Value>,
    /// Whether it is an operator or a whole document, and so builds on what the caller has read.
    pub builds_on_stored: bool,
}

impl Probe {
    /// With no id, parameter or body yet.
    pub fn bare(route: Route) -> Self {
        let (endpoint, method, below) = route;
        Self {
            route,
            endpoint,
            method,
            shouts: false,
            id: None,
            respelled_id: None,
            suffix: below.trim_start_matches("/ID").into(),
            params: Vec::new(),
            headers: Vec::new(),
            body: None,
            upserts: false,
            intent: None,
        }
    }

    pub fn param(&mut self, name: &str, value: impl ToString) {
        self.params.push((name.into(), value.to_string()));
    }

    /// restify's POST to a document is another spelling of PATCH.
    pub fn method_for_rules(&self) -> &'static str {
        match self.endpoint {
            Endpoint::Update => "PATCH",
            _ => self.method,
        }
    }

    pub fn has_write_mode(&self) -> bool {
        (self.params.iter()).any(|(name, _)| name == "wm" || name == "writeMode")
    }

    /// Whether a filter or the body, not the path, says which stored documents it changes.
    pub fn changes_many(&self) -> bool {
        let is_bulk = matches!(self.endpoint, Endpoint::UpdateMany | Endpoint::DeleteMany);
        let replaces =
            self.has_write_mode() && !self.params.iter().any(|(_, mode)| mode == "insert");
        self.id.is_none() && (is_bulk || replaces)
    }

    /// `base` is the public path of the collection.
    pub fn request<'a>(&self, gateway: &'a Client, base: &str) -> Request<'a> {
        let collection = base.replace("orders", if self.shouts { "ORDERS" } else { "orders" });
        let id = self.respelled_id.as_ref().or(self.id.as_ref());
        let id = id.map_or(String::new(), |id| format!("/{id}"));
        let request = gateway
            .request(self.method, format!("{collection}{id}{}", self.suffix))
            .header("X-Request-Id", "probe")
            .params(self.params.iter().map(|(n, value)| (&**n, value.clone())))
            .headers(self.headers.clone());
        match &self.body {
            None => request,
            Some(Body::Json(json)) => request.json(json),
            Some(Body::Raw(kind, text)) => request.header("Content-Type", kind).body(&**text),
            Some(Body::Form(fields)) => request.form(&borrowed(fields)),
            Some(Body::Multipart(fields)) => request.multipart(&borrowed(fields), &[]),
        }
    }
}

fn borrowed(fields: &[(String, String)]) -> Vec<(&str, &str)> {
    (fields.iter().map(|(name, value)| (&**name, &**value))).collect()
}
