//! Enforcement against a backend whose spellings only its dialect knows.

use std::path::Path;
use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::{Backend, Facts, LiveBackend, Locks, Payload, Permit, RoutedRequest, admit};
use crate::config::{Config, Limits};
use crate::dialect::bracketed::Bracketed;
use crate::dialect::{Dialect, Endpoint, Mount, Operation, Params, parse_params};
use crate::document::{Document, FieldPath, FieldSet, Filter, Reading, Types, Verdict};
use crate::net::{Body, BodyState, full};
use crate::policy::{Access, Condition, Decision, Grant, Stamp};
use crate::refusal::{Breach, Cause, Refusal};

#[derive(Clone)]
struct Server(Arc<ServerState>);

struct ServerState {
    documents: Mutex<Vec<Document>>,
    /// Each request's method, path and query, decoded.
    log: Mutex<Vec<String>>,
    facts: Facts,
    locks: Locks,
    bodies: Arc<BodyState>,
}

#[tokio::test]
async fn a_list_gets_the_filter_in_brackets_and_is_masked_in_its_envelope() {
    let server = Server::new();
    let answer = server
        .send(
            ann(),
            "GET /notes?match[qty][$gt]=1&order[qty]=-1&take=5",
            None,
        )
        .await;
    assert_eq!(
        answer,
        Ok(json!({"rows": [{"key": "n3", "owner": "ann", "qty": 3}]}))
    );
    let sent =
        r#"GET /notes match[$and][0][owner]="ann" match[$and][1][qty][$gt]=1 order[qty]=-1 take=5"#;
    assert!(
        server.log().iter().any(|it| it == sent),
        "{:#?}",
        server.log()
    );

    let probing = server.send(ann(), "GET /notes?match[pin]=1", None).await;
    let message = "query parameter `match` may not use the field `pin`";
    let breach = Breach::Unreadable("pin".into());
    assert_eq!(
        probing,
        Err(Cause::Forbidden.because(message).with_breach(breach))
    );
}

#[tokio::test]
async fn a_read_by_id_shows_only_the_callers_document() {
    let server = Server::new();
    let own = server.send(ann(), "GET /notes/n1?only[qty]=1", None).await;
    assert_eq!(own, Ok(json!({"row": {"key": "n1", "qty": 1}})));
    let others = server.send(ann(), "GET /notes/n2", None).await;
    assert_eq!(others, Err(Refusal::not_found()));
}

#[tokio::test]
async fn an_update_by_id_changes_only_the_callers_document() {
    let server = Server::new();
    let own = server
        .send(
            ann(),
            "PATCH /notes/n1",
            Some(json!({"key": "n1", "qty": 9})),
        )
        .await;
    assert_eq!(
        own,
        Ok(json!({"row": {"key": "n1", "owner": "ann", "qty": 9}}))
    );
    assert_eq!(
        server.stored(0),
        json!({"key": "n1", "owner": "ann", "qty": 9, "pin": 11})
    );

    let others = server
        .send(ann(), "PATCH /notes/n2", Some(json!({"qty": 9})))
        .await;
    assert_eq!(others, Err(Refusal::not_found()));
    let renaming = server
        .send(ann(), "PATCH /notes/n1", Some(json!({"key": "n2"})))
        .await;
    let message = "`key` in the body differs from the id in the path";
    assert_eq!(renaming, Err(Cause::BadBody.because(message)));
    assert_eq!(server.stored(1), Server::new().stored(1));
}

#[tokio::test]
async fn a_create_is_stamped_and_its_answer_is_masked() {
    let server = Server::new();
    let body = json!({"owner": "bob", "qty": 4, "pin": 44});
    let answer = server.send(ann(), "POST /notes", Some(body)).await;
    assert_eq!(
        answer,
        Ok(json!({"row": {"key": "n4", "qty": 4, "owner": "ann"}}))
    );
    assert_eq!(
        server.stored(3),
        json!({"key": "n4", "qty": 4, "pin": 44, "owner": "ann"})
    );
}

#[tokio::test]
async fn a_query_that_cannot_be_decoded_passes_only_without_a_restriction() {
    let (server, request) = (Server::new(), "GET /notes?match[=x&lang=en");
    let refusal = server.send(ann(), request, None).await.unwrap_err();
    assert_eq!((refusal.cause, server.log()), (Cause::BadQuery, Vec::new()));

    let unrestricted = Decision {
        read: Access::of(FieldSet::all()),
        ..Decision::default()
    };
    server.send(unrestricted, request, None).await.unwrap();
    assert_eq!(server.log(), ["GET /notes match[=x lang=en"]);
}

/// She reads and changes her own notes, but sees no `pin`, and what she creates is stamped as hers.
fn ann() -> Decision {
    let path = |name| FieldPath::parse(name).unwrap();
    let own = Condition::typed(json!({"owner": "ann"}), Types::none());
    let access = |fields, documents: &Option<Condition>, stamps| Access {
        grants: vec![Grant {
            checks: Vec::new(),
            list_checks: Vec::new(),
            lookups: Vec::new(),
            documents: documents.clone(),
            ownership: Vec::from_iter(documents.clone()),
            fields,
            stamps,
            confidential: None,
        }],
        denies: Vec::new(),
    };
    Decision {
        read: access(FieldSet::except([path("pin")]), &own, Vec::new()),
        change: access(FieldSet::all(), &own, Vec::new()),
        create: access(
            FieldSet::all(),
            &None,
            vec![Stamp::set(path("owner"), "ann".into())],
        ),
        ..Decision::default()
    }
}

impl Server {
    fn new() -> Self {
        let documents = json!([
            {"key": "n1", "owner": "ann", "qty": 1, "pin": 11},
            {"key": "n2", "owner": "bob", "qty": 2, "pin": 22},
            {"key": "n3", "owner": "ann", "qty": 3, "pin": 33},
        ]);
        Self(Arc::new(ServerState {
            documents: Mutex::new(serde_json::from_value(documents).unwrap()),
            log: Mutex::default(),
            facts: Facts::default(),
            locks: Locks::default(),
            bodies: BodyState::new(&Limits::default()),
        }))
    }

    fn stored(&self, position: usize) -> Value {
        self.0.documents.lock().unwrap()[position].clone().into()
    }

    fn log(&self) -> Vec<String> {
        self.0.log.lock().unwrap().clone()
    }

    /// Takes a request through enforcement to this server.
    async fn send(
        &self,
        decision: Decision,
        line: &str,
        body: Option<Value>,
    ) -> Result<Value, Refusal> {
        let text = "[[upstream]]\nurl = 'http://api'\ndialect = 'http'";
        let config = Config::from_text("gateway.toml", text, Path::new("")).unwrap();
        let (method, target) = line.split_once(' ').unwrap();
        let (method, uri): (Method, http::Uri) = (method.parse().unwrap(), target.parse().unwrap());
        let (endpoint, params) = locate(&method, &uri);
        let request = RoutedRequest {
            has_joins: false,
            max_stream_bytes: 0,
            joined_ids: &[],
            passed: Vec::new(),
            path_values: Vec::new(),
            method,
            raw_path: uri.path(),
            raw_query: uri.query(),
            params: &params,
            headers: HeaderMap::from_iter([(
                header::CONTENT_TYPE,
                "application/json".parse().unwrap(),
            )]),
            payload: body.map_or(Payload::Absent, |it| Payload::Unread(full(it.to_string()))),
            caller_id: Some("ann"),
            endpoint: &endpoint,
            dialect: &Bracketed,
            lookup_fields: &[],
            types: Types::none(),
            config: &config.upstreams[0],
            bodies: &BodyState::new(&config.limits),
            max_body: 4096,
            max_nesting: 20,
            now: 0,
        };
        let permit = admit(request, &config.policy.caller(None, 0), decision, self).await?;
        let body = self.forward(permit).await?.collect().await.unwrap();
        // Nothing that the gateway sent, for itself either, may name the usual id.
        assert!(!self.log().concat().contains("_id"), "{:#?}", self.log());
        Ok(serde_json::from_slice(&body.to_bytes()).unwrap())
    }

    fn answer(&self, method: &Method, uri: &http::Uri, body: &[u8]) -> Option<Value> {
        let (endpoint, params) = locate(method, uri);
        let query = String::from_iter(params.iter().map(|(name, it)| format!(" {name}={it}")));
        (self.0.log.lock().unwrap()).push(format!("{method} {}{query}", uri.path()));
        let filters = Bracketed
            .decode(&endpoint, &params, 20)
            .map_or(Vec::new(), |it| it.filters);
        let mut documents = self.0.documents.lock().unwrap();
        if endpoint.operation == Operation::List {
            let matches = |document: &&Document| {
                let test = |it| Filter::parse(it).unwrap().test(document, Reading::Exact);
                filters.iter().all(|it| test(it) == Verdict::Yes)
            };
            return Some(json!({"rows": Vec::from_iter(documents.iter().filter(matches))}));
        }
        let key = endpoint.id.unwrap_or_else(|| {
            let key = format!("n{}", documents.len() + 1);
            documents.push(Document::from_iter([(
                "key".to_owned(),
                key.clone().into(),
            )]));
            key
        });
        let document = documents.iter_mut().find(|it| it["key"] == key)?;
        document.extend(serde_json::from_slice::<Document>(body).unwrap_or_default());
        Some(json!({"row": document, "debug": uri.to_string()}))
    }
}

fn locate(method: &Method, uri: &http::Uri) -> (Endpoint, Params) {
    let params = parse_params(uri.query().unwrap_or_default().as_bytes()).unwrap();
    let segments = Vec::from_iter(uri.path().split('/').skip(1));
    let at = Mount::parse("/{collection}")
        .unwrap()
        .locate(&segments)
        .unwrap();
    (Bracketed.endpoint(method, &at, &params).unwrap(), params)
}

impl Backend for Server {
    async fn forward(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        let (request, plan) = permit.redeem("")?;
        let (head, body) = request.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let answer = self.answer(&head.method, &head.uri, &body);
        let status = answer
            .as_ref()
            .map_or(StatusCode::NOT_FOUND, |_| StatusCode::OK);
        let response = Response::builder()
            .status(status)
            .body(full(json!(answer).to_string()));
        plan.finish(response.unwrap(), None).await
    }

    fn locks(&self) -> &Locks {
        &self.0.locks
    }

    fn facts(&self) -> Option<&Facts> {
        Some(&self.0.facts)
    }

    fn live(&self) -> Option<Arc<dyn LiveBackend>> {
        Some(Arc::new(self.clone()))
    }
}

impl LiveBackend for Server {
    fn fetch(&self, permit: Permit) -> BoxFuture<'_, Result<Response<Body>, Refusal>> {
        Box::pin(self.forward(permit))
    }

    fn facts(&self) -> &Facts {
        &self.0.facts
    }

    fn bodies(&self) -> &BodyState {
        &self.0.bodies
    }
}
