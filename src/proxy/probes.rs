//! `/healthz`, `/readyz` and `/metrics`. The data listener never serves them: all its paths are
//! the upstream's.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::{Gateway, server};

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

impl Gateway {
    /// `None` for any other path.
    pub fn probe(&self, path: &str) -> Option<Response<String>> {
        Some(match path {
            "/healthz" => answer(StatusCode::OK, TEXT, "ok\n"),
            "/readyz" => match self.why_not_ready() {
                None => answer(StatusCode::OK, TEXT, "ready\n"),
                Some(reason) => {
                    answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{reason}\n"))
                }
            },
            "/metrics" => match self.metrics.render() {
                Ok(metrics) => answer(StatusCode::OK, OPEN_METRICS, metrics),
                Err(_) => answer(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    TEXT,
                    "a metric cannot be encoded\n",
                ),
            },
            _ => return None,
        })
    }

    /// A dead upstream is no reason: it would take every gateway out of service at once.
    fn why_not_ready(&self) -> Option<&'static str> {
        if self.draining.load(Ordering::Relaxed) {
            Some("stopping")
        } else if !self.snapshot.load().is_ready {
            Some("the stored policy has not been loaded")
        } else if !self.has_had_keys() {
            Some("an issuer's keys have not been fetched")
        } else {
            None
        }
    }

    /// For the same reason, an issuer that a reload adds cannot make the gateway unready.
    fn has_had_keys(&self) -> bool {
        let has_keys = self.issuers().keys_loaded();
        self.had_keys.fetch_or(has_keys, Ordering::Relaxed) || has_keys
    }
}

/// Serves the probes and nothing else, one request on each connection.
pub async fn serve_probes(listener: TcpListener, gateway: Arc<Gateway>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let (socket, _) = server::accept(&listener).await;
        let gateway = Arc::clone(&gateway);
        let service = service_fn(move |request| {
            let not_found = || {
                answer(
                    StatusCode::NOT_FOUND,
                    TEXT,
                    "try /healthz, /readyz or /metrics\n",
                )
            };
            let response = gateway
                .probe(request.uri().path())
                .unwrap_or_else(not_found);
            async { Ok::<_, Infallible>(response) }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(socket), service);
        tokio::spawn(async move {
            tokio::time::timeout(CONNECTION_TIMEOUT, connection)
                .await
                .ok();
            drop(place);
        });
    }
}

fn answer(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<String>,
) -> Response<String> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
