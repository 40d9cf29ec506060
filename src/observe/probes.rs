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
    Some(match path {
        "/healthz" if telemetry.heartbeats.is_any_stuck() => {
            answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, "a worker is stuck\n")
        }
        "/healthz" => answer(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" => match why_not_ready() {
            None => answer(StatusCode::OK, TEXT, "ready\n"),
            Some(reason) => answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{reason}\n")),
        },
        "/metrics" => match telemetry.metrics.render() {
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

pub fn not_found() -> Response<String> {
    answer(
        StatusCode::NOT_FOUND,
        TEXT,
        "try /healthz, /readyz or /metrics\n",
    )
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
