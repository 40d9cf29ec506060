//! The demo's backend: a few collections in memory that take a `filter`. It trusts everyone.

use std::sync::Arc;

use axum::body::to_bytes;
use axum::extract::Request;
use axum::handler::HandlerWithoutStateExt;
use http::{Method, StatusCode, header};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use crate::dialect::parse_params;
use crate::document::{Document, Filter, Reading, Syntax, Verdict, parse_json};

const MAX_ORDERS: usize = 1000;
const MAX_ORDER_BYTES: usize = 16 * 1024;
const MAX_NESTING: usize = 32;

pub(super) async fn serve(listener: TcpListener) {
    let orders = Arc::new(Mutex::new(vec![
        json!({"_id": "1", "owner": "ann", "item": "tea", "internalNotes": "pays late"}),
        json!({"_id": "2", "owner": "bob", "item": "bicycle", "internalNotes": "margin 40%"}),
        json!({"_id": "3", "owner": "ann", "item": "lamp", "internalNotes": "returned once"}),
    ]));
    let handler = move |request: Request| async move {
        let refuse = |status: StatusCode| (status, json!({"message": status.canonical_reason()}));
        let (status, body) = answer(request, &orders).await.unwrap_or_else(refuse);
        let headers = [(header::CONTENT_TYPE, "application/json")];
        (status, headers, body.to_string())
    };
    axum::serve(listener, handler.into_make_service())
        .await
        .ok();
}

async fn answer(
    request: Request,
    orders: &Mutex<Vec<Value>>,
) -> Result<(StatusCode, Value), StatusCode> {
    let (head, body) = request.into_parts();
    let body = to_bytes(body, MAX_ORDER_BYTES).await;
    let body = body.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
    let filters = filters(head.uri.query().unwrap_or_default()).ok_or(StatusCode::BAD_REQUEST)?;
    let matches = |order: &&Value| {
        order.as_object().is_some_and(|order| {
            filters
                .iter()
                .all(|filter| filter.test(order, Reading::Exact) == Verdict::Yes)
        })
    };
    let mut orders = orders.lock().await;
    let segments = Vec::from_iter(head.uri.path().split('/').filter(|it| !it.is_empty()));
    let documents = match segments.first().copied() {
        Some("orders") => &*orders,
        Some("lists") => &vec![
            json!({"_id": "party", "items": ["cake"]}),
            json!({"_id": "office", "items": ["toner"]}),
        ],
        Some("memberships") => &vec![
            json!({"_id": "1", "user": "ann", "list": "party"}),
            json!({"_id": "2", "user": "bob", "list": "office"}),
        ],
        _ => return Err(StatusCode::NOT_FOUND),
    };
    let mut selected = documents.iter().filter(matches);
    match (&head.method, segments.as_slice()) {
        (&Method::GET, [_]) => Ok((StatusCode::OK, selected.cloned().collect())),
        (&Method::GET, [_, "_size"]) => Ok((StatusCode::OK, json!({"_size": selected.count()}))),
        (&Method::GET, [_, id]) => {
            let found = selected.find(|it| it.get("_id").is_some_and(|own| own == id));
            Ok((StatusCode::OK, found.cloned().ok_or(StatusCode::NOT_FOUND)?))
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
        (_, [_] | [_, _]) => Err(StatusCode::METHOD_NOT_ALLOWED),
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
