//! The answers to `/healthz`, `/readyz` and `/metrics`.

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};

use super::telemetry::Telemetry;

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// `None` for any other path.
pub fn respond(
    path: &str,
    telemetry: &Telemetry,
    why_not_ready: impl FnOnce() -> Option<&'static str>,
) -> Option<Response<String>> {
    let (ok, unavailable) = (StatusCode::OK, StatusCode::SERVICE_UNAVAILABLE);
    Some(match path {
        "/healthz" if telemetry.heartbeats.is_any_stuck() => line(unavailable, "a worker is stuck"),
        "/healthz" => line(ok, "ok"),
        "/readyz" => why_not_ready().map_or_else(|| line(ok, "ready"), |it| line(unavailable, it)),
        "/metrics" => match telemetry.metrics.render() {
            Ok(metrics) => answer(ok, OPEN_METRICS, metrics),
            Err(_) => line(
                StatusCode::INTERNAL_SERVER_ERROR,
                "a metric cannot be encoded",
            ),
        },
        _ => return None,
    })
}

pub fn not_found() -> Response<String> {
    line(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics")
}

fn line(status: StatusCode, text: &str) -> Response<String> {
    answer(status, TEXT, format!("{text}\n"))
}

fn answer(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
