//! The console: its files, built into the binary, and the routes that only it needs.

mod inspect;
mod matrix;

use axum::extract::Path;
use axum::response::{IntoResponse, Redirect};
use axum::routing::{get, post};

use super::error::{ApiError, ApiResult};
use super::state::AdminRoute;

macro_rules! embed {
    ($($name:literal),+ $(,)?) => {
        &[$(($name, include_str!(concat!("web/", $name)))),+]
    };
}

const FILES: &[(&str, &str)] = embed![
    "api.js",
    "app.js",
    "changes.js",
    "collections.js",
    "console.css",
    "dom.js",
    "editor.js",
    "explanation.js",
    "fields.js",
    "history.js",
    "icon.svg",
    "json.js",
    "kinds.js",
    "matrix.js",
    "predicate.js",
    "records.js",
    "refusals.js",
    "review.js",
    "revocations.js",
    "table.js",
    "try.js",
    "unsaved.js",
];

/// With Trusted Types required and none allowed, the browser refuses to parse any text as markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

/// The files hold no data, so they take no token.
pub(super) fn open_routes() -> [AdminRoute; 3] {
    let page = async || served("text/html; charset=utf-8", include_str!("web/index.html"));
    [
        ("/console".into(), get(page)),
        // The page's links are relative to an address with no final slash.
        (
            "/console/".into(),
            get(async || Redirect::permanent("../console")),
        ),
        ("/console/{file}".into(), get(file)),
    ]
}

pub(super) fn guarded_routes() -> [AdminRoute; 5] {
    [
        ("/access".into(), get(matrix::matrix)),
        ("/check-predicate".into(), post(inspect::check_predicate)),
        ("/explain".into(), post(inspect::explain)),
        ("/permissions/by-id/{id}".into(), get(inspect::permission)),
        ("/refusals".into(), get(inspect::refusals)),
    ]
}

async fn file(Path(wanted): Path<String>) -> ApiResult {
    let (name, text) = (FILES.iter().find(|(name, _)| *name == wanted))
        .ok_or_else(|| ApiError::not_found("No such file"))?;
    let media_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    served(media_type, text)
}

fn served(media_type: &'static str, text: &'static str) -> ApiResult {
    let headers = [
        ("content-type", media_type),
        ("content-security-policy", CONTENT_POLICY),
        ("cross-origin-opener-policy", "same-origin"),
        ("referrer-policy", "no-referrer"),
    ];
    Ok((headers, text).into_response())
}
