//! The demo's backend: one collection in memory that takes a `filter`, and trusts everyone.

use std::convert::Infallible;
use std::sync::Arc;

use http::header::{CONTENT_TYPE, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use crate::dialect::parse_params;
use crate::document::{Document, Filter, Reading, Syntax, Verdict, parse_json};
use crate::net::{Body, full};

const MAX_ORDERS: usize = 1000;
const MAX_ORDER_BYTES: usize = 16 * 1024;
const MAX_NESTING: usize = 32;

pub(super) async fn serve(listener: TcpListener) {
    let orders = Arc::new(Mutex::new(vec![
        json!({"_id": "1", "owner": "ann", "item": "tea", "internalNotes": "pays late"}),
        json!({"_id": "2", "owner": "bob", "item": "bicycle", "internalNotes": "margin 40%"}),
        json!({"_id": "3", "owner": "ann", "item": "lamp", "internalNotes": "returned once"}),
    ]));
    while let Ok((socket, _)) = listener.accept().await {
        let orders = Arc::clone(&orders);
        let service = service_fn(move |request| {
            let orders = Arc::clone(&orders);
            async move {
                let refuse =
                    |status: StatusCode| (status, json!({"message": status.canonical_reason()}));
                Ok::<_, Infallible>(reply(answer(request, &orders).await.unwrap_or_else(refuse)))
            }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

async fn answer(
    request: Request<Incoming>,
    orders: &Mutex<Vec<Value>>,
) -> Result<(StatusCode, Value), StatusCode> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_ORDER_BYTES)
        .collect()
        .await
        .map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?
        .to_bytes();
    let filters = filters(head.uri.query().unwrap_or_default()).ok_or(StatusCode::BAD_REQUEST)?;
    let matches = |order: &&Value| {
        order.as_object().is_some_and(|order| {
            filters
                .iter()
                .all(|filter| filter.test(order, Reading::Exact) == Verdict::Yes)
        })
    };
    let mut orders = orders.lock().await;
    let segments: Vec<&str> = head
        .uri
        .path()
        .split('/')
        .filter(|segment| !segment.is_empty())
        .collect();
    match (&head.method, segments.as_slice()) {
        (&Method::GET, ["orders"]) => Ok((
            StatusCode::OK,
            orders.iter().filter(matches).cloned().collect(),
        )),
        (&Method::GET, ["orders", "_size"]) => {
            let size = orders.iter().filter(matches).count();
            Ok((StatusCode::OK, json!({"_size": size})))
        }
        (&Method::GET, ["orders", id]) => {
            let order = orders
                .iter()
                .filter(matches)
                .find(|order| order.get("_id").is_some_and(|own| own == id));
            Ok((StatusCode::OK, order.cloned().ok_or(StatusCode::NOT_FOUND)?))
        }
        (&Method::POST, ["orders"]) if orders.len() >= MAX_ORDERS => {
            Err(StatusCode::INSUFFICIENT_STORAGE)
        }
        (&Method::POST, ["orders"]) => {
            let Ok(Value::Object(mut sent)) = parse_json(&body, Syntax::Strict, MAX_NESTING) else {
                return Err(StatusCode::BAD_REQUEST);
            };
            sent.shift_remove("_id");
            let mut order =
                Document::from_iter([("_id".to_owned(), (orders.len() + 1).to_string().into())]);
            order.extend(sent);
            orders.push(order.clone().into());
            Ok((StatusCode::CREATED, order.into()))
        }
        (_, ["orders"] | ["orders", _]) => Err(StatusCode::METHOD_NOT_ALLOWED),
        _ => Err(StatusCode::NOT_FOUND),
    }
}

fn filters(query: &str) -> Option<Vec<Filter>> {
    let texts = parse_params(query.as_bytes())
        .ok()?
        .into_iter()
        .filter(|(name, _)| name == "filter");
    texts
        .map(|(_, text)| {
            Filter::parse(&parse_json(text.as_bytes(), Syntax::Lenient, MAX_NESTING).ok()?).ok()
        })
        .collect()
}

fn reply((status, json): (StatusCode, Value)) -> Response<Body> {
    let mut response = Response::new(full(json.to_string()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
