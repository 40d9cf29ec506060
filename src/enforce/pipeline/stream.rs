//! Opens a change stream under a restriction. The upstream is always asked for a WebSocket, which only
//! the gateway reads. The client gets the events that a [`StreamView`] makes of it.

use http::header::{self, HeaderValue};
use http::{HeaderMap, Response, StatusCode};
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};

use super::PipelineRequest;
use super::definitions::PipelineDefinitions;
use super::selection::Selection;
use super::view::StreamView;
use crate::enforce::collection::errors;
use crate::enforce::permit::{Permit, ResponseStep, StepContext, StepFuture};
use crate::net::Body;
use crate::net::headers::{add_websocket_upgrade, names_websocket, only, remove_where, words};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

const EVENTS: &str = "text/event-stream";
const VERSION: HeaderValue = HeaderValue::from_static("13");

pub(super) async fn admit(
    mut request: PipelineRequest<'_>,
    read: Access,
    definitions: PipelineDefinitions,
) -> Result<Permit, Refusal> {
    let pipelines = request.pipelines;
    let (params, selection) = pipelines.stream(request.call(Some(&definitions.served)))?;
    let (collection, selection) = (definitions.collection.clone(), Selection::parse(selection)?);
    let limit = request.request.max_stream_bytes;
    let view = StreamView::new(collection, pipelines, &params, selection, limit, read).await?;

    let headers = &mut request.request.headers;
    let (status, answer) = acceptance(headers)?;
    // A stream cannot be resumed, as the gateway does not know what the caller could read then.
    remove_where(headers, |name| {
        name.starts_with("sec-websocket-") || matches!(name, "accept" | "last-event-id")
    });
    add_websocket_upgrade(headers);
    headers.insert(header::SEC_WEBSOCKET_VERSION, VERSION);
    headers.extend(
        generate_key()
            .try_into()
            .ok()
            .map(|key: HeaderValue| (header::SEC_WEBSOCKET_KEY, key)),
    );
    let opening = Opening {
        definitions,
        view,
        status,
        answer,
    };
    Ok(request.forward(params)?.subscribing(opening))
}

/// The status and the headers that accept the client's choice of transport.
fn acceptance(sent: &HeaderMap) -> Result<(StatusCode, HeaderMap), Refusal> {
    let mut answer = HeaderMap::new();
    if names_websocket(sent) {
        let key = sent
            .get(header::SEC_WEBSOCKET_KEY)
            .filter(|_| sent.get(header::SEC_WEBSOCKET_VERSION) == Some(&VERSION));
        let accept =
            key.and_then(|key| HeaderValue::try_from(derive_accept_key(key.as_bytes())).ok());
        let accept = accept.ok_or_else(|| {
            Cause::BadRequest.because("a WebSocket handshake needs a key, and version 13")
        })?;
        answer.insert(header::SEC_WEBSOCKET_ACCEPT, accept);
        return Ok((StatusCode::SWITCHING_PROTOCOLS, answer));
    }
    if !words(sent, header::ACCEPT).any(|it| it.starts_with(EVENTS)) {
        return Err(Cause::BadRequest.because(format!(
            "a change stream needs a WebSocket, or `Accept: {EVENTS}`"
        )));
    }
    answer.insert(header::CONTENT_TYPE, HeaderValue::from_static(EVENTS));
    answer.insert(
        header::CACHE_CONTROL,
        HeaderValue::from_static("private, no-store"),
    );
    Ok((StatusCode::OK, answer))
}

/// Makes the client's answer of the upstream's 101, and puts the view into its extensions.
struct Opening {
    definitions: PipelineDefinitions,
    view: StreamView,
    status: StatusCode,
    answer: HeaderMap,
}

impl ResponseStep for Opening {
    fn needs_whole_json(&self) -> bool {
        false
    }

    fn apply(self: Box<Self>, mut response: Response<Body>, _: StepContext) -> StepFuture {
        Box::pin(async move {
            match response.status() {
                StatusCode::SWITCHING_PROTOCOLS => self.definitions.require_unchanged().await?,
                status if status.is_client_error() || status.is_server_error() => {
                    return Err(errors::withheld(status));
                }
                _ => {
                    return Err(Cause::Unmaskable
                        .because("the upstream did not open a WebSocket for the change stream"));
                }
            }
            *response.status_mut() = self.status;
            *response.headers_mut() = only(response.headers(), |name| {
                name.starts_with("access-control-")
            });
            response.headers_mut().extend(self.answer);
            response.extensions_mut().insert(self.view);
            Ok(response.map(|_| Body::default()))
        })
    }
}
