//! Sends a client the events that the gateway makes for it, on a WebSocket or as server-sent events.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{SinkExt, Stream, StreamExt, stream};
use http::Response;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::admission::ClientConnection;
use super::websocket::{CLOSE_TIMEOUT, close_reason};
use crate::gateway::{CloseReason, Subscription};
use crate::net::socket::linger;
use crate::net::{Body, headers, streamed};

/// Messages from the client are dropped, so they may be only this long.
const MAX_CLIENT_MESSAGE: usize = 4 << 10;

/// Starts once the client has been sent the 101, which this returns.
pub(super) fn on_websocket(
    mut response: Response<Body>,
    client: OnUpgrade,
    subscription: Box<Subscription>,
    connection: Arc<ClientConnection>,
) -> Response<Body> {
    let config = (WebSocketConfig::default()
        .read_buffer_size(256)
        .write_buffer_size(0))
    .max_message_size(Some(MAX_CLIENT_MESSAGE))
    .max_frame_size(Some(MAX_CLIENT_MESSAGE));
    tokio::spawn(async move {
        let Ok(client) = client.await else { return };
        let mut socket =
            WebSocketStream::from_raw_socket(TokioIo::new(client), Role::Server, Some(config))
                .await;
        let (idle_timeout, send_timeout) = (
            subscription.idle_timeout,
            connection.gateway.snapshot().limits.body_timeout,
        );
        let mut events = Box::pin(until_shutdown(subscription, &connection));
        let mut idle = pin!(sleep(idle_timeout));
        let end = loop {
            let sent = tokio::select! {
                biased;
                event = events.next() => match event.unwrap_or(Err(CloseReason::Shutdown)) {
                    Ok(event) => timeout(send_timeout, socket.send(Message::text(event))).await,
                    Err(end) => break Some(end),
                },
                // Flushing answers a ping or a close, and waits for a client that sends but does not read.
                message = socket.next() => match message {
                    Some(Ok(_)) => timeout(send_timeout, socket.flush()).await,
                    Some(Err(_)) | None => break None,
                },
                () = &mut idle => break Some(CloseReason::Idle),
            };
            match sent {
                Ok(Ok(())) => idle.as_mut().reset(Instant::now() + idle_timeout),
                Ok(Err(_)) => break None,
                Err(_) => break Some(CloseReason::Slow),
            }
        };
        drop(events);
        if let Some(end) = end {
            (connection.gateway.telemetry.metrics).count_closed_stream(end.label());
            timeout(CLOSE_TIMEOUT, socket.close(Some(close_reason(end))))
                .await
                .ok();
        }
        linger(socket.into_inner()).await;
    });
    headers::add_websocket_upgrade(response.headers_mut());
    response
}

/// The events have no ids: the upstream's would reveal other writes, and a stream cannot be
/// resumed.
pub(super) fn as_events(
    subscription: Box<Subscription>,
    connection: Arc<ClientConnection>,
) -> Body {
    let idle_timeout = subscription.idle_timeout;
    let events = Box::pin(until_shutdown(subscription, &connection));
    streamed(stream::unfold(
        (events, connection),
        move |(mut events, connection)| async move {
            let event = timeout(idle_timeout, events.next())
                .await
                .unwrap_or(Some(Err(CloseReason::Idle)));
            match event.unwrap_or(Err(CloseReason::Shutdown)) {
                Ok(event) => Some((
                    Ok(format!("event:change\ndata:{event}\n\n").into()),
                    (events, connection),
                )),
                Err(end) => {
                    (connection.gateway.telemetry.metrics).count_closed_stream(end.label());
                    None
                }
            }
        },
    ))
}

fn until_shutdown(
    subscription: Box<Subscription>,
    connection: &ClientConnection,
) -> impl Stream<Item = Result<String, CloseReason>> + use<> {
    let events = subscription.events(Arc::clone(&connection.gateway));
    events.take_until(connection.closing.clone().cancelled_owned())
}
