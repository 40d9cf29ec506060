//! The admin API. `docs/reference/admin-api.md` describes it, and `openapi.yaml` lists every route.
//!
//! A handler's first argument says who may call it: see [`access`].

mod access;
mod admission;
mod assignments;
mod call;
mod capabilities;
mod console;
mod decide;
mod decide_input;
mod error;
mod expiry;
mod groups;
mod listing;
mod logout;
mod members;
mod metrics;
mod overview;
mod permissions;
mod preview;
mod records;
mod restore;
mod revocations;
mod rollback;
mod state;
mod term;
mod transfer;
mod write;

use std::io;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get, post, put};
use axum::{Extension, Router, middleware};
use http::StatusCode;
use tokio::sync::Semaphore;

use crate::config::{AdminConfig, Config};
use crate::explain::lint::SemanticsLog;
use crate::gateway::Gateway;
use crate::policy::RecordKind;
use crate::store::{self, Checkpoint, LivePolicy};
use error::ApiError;
use state::{Admin, AdminRoute};

/// Each handler holds a blocking thread, of which the runtime has 512, and may wait for a second.
const ROOT_THREADS: usize = 100;
const USER_THREADS: usize = 16;

/// Puts the gateway on the store's policy, if `config` has a store.
pub async fn follow_store(
    config: &Config,
    gateway: &Arc<Gateway>,
    warnings: Arc<SemanticsLog>,
) -> io::Result<Option<Arc<LivePolicy>>> {
    let Some(store) = &config.store else {
        return Ok(None);
    };
    // The files alone may lack a stored deny, so until the store is read nothing is allowed.
    gateway.await_policy();
    let serving = Arc::clone(gateway);
    let store = store::open(store).map_err(io::Error::other)?;
    let live = LivePolicy::new(store, Arc::clone(&config.policy), move |policy| {
        serving.set_policy(Arc::clone(&policy));
        warnings.update(&policy);
    });
    let live = Arc::new(live.with_checkpoint(config.checkpoint_file.clone().map(Checkpoint)));
    if let Err(error @ store::StoreError::Unusable(_)) = live.refresh().await {
        return Err(io::Error::other(error));
    }
    tokio::spawn(Arc::clone(&live).follow());
    metrics::register(gateway, &live);
    Ok(Some(live))
}

/// Every path that the API has, for the test of its OpenAPI document.
#[cfg(feature = "internals")]
pub fn paths() -> Vec<String> {
    let routes = open_routes().into_iter().chain(guarded_routes());
    routes.map(|(path, _)| path).collect()
}

/// The admin API and the console. Also starts to remove what expires.
pub fn router(config: AdminConfig, gateway: &Arc<Gateway>, live: &Arc<LivePolicy>) -> Router {
    let admin = Arc::new(Admin {
        config,
        gateway: Arc::clone(gateway),
        live: Arc::clone(live),
        root_threads: Semaphore::new(ROOT_THREADS).into(),
        user_threads: Semaphore::new(USER_THREADS).into(),
    });
    tokio::spawn(expiry::run(Arc::clone(&admin)));
    let add = |router: Router<_>, (path, methods): AdminRoute| router.route(&path, methods);
    let guarded = (guarded_routes().into_iter().fold(Router::new(), add)).route_layer(
        middleware::from_fn_with_state(Arc::clone(&admin), admission::admit),
    );
    (open_routes().into_iter().fold(guarded, add))
        .fallback(async || ApiError::not_found("No such route"))
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "Method not allowed",
            )
        })
        .layer(middleware::from_fn(error::finish))
        .with_state(admin)
}

/// The routes that take no bearer token.
fn open_routes() -> Vec<AdminRoute> {
    let probe = get(async |State(admin): State<Arc<Admin>>, request: Request| {
        admin
            .gateway
            .probe(request.uri().path())
            .ok_or(StatusCode::NOT_FOUND)
            .into_response()
    });
    let mut routes = vec![
        ("/openapi.json".into(), get(overview::openapi)),
        ("/backchannel-logout".into(), post(logout::receive)),
        ("/healthz".into(), probe.clone()),
        ("/readyz".into(), probe.clone()),
        ("/metrics".into(), probe),
    ];
    routes.extend(console::open_routes());
    routes
}

fn guarded_routes() -> Vec<AdminRoute> {
    let mut routes: Vec<AdminRoute> = vec![
        (
            "/users/{id}/roles".into(),
            get(members::roles)
                .post(members::set_roles)
                .layer(Extension(RecordKind::Users)),
        ),
        (
            "/groups/{id}".into(),
            get(groups::get)
                .put(groups::add)
                .post(groups::set)
                .delete(groups::remove),
        ),
        (
            "/permissions".into(),
            get(permissions::list).post(permissions::create),
        ),
        (
            "/permissions/{id}".into(),
            get(permissions::of_role)
                .patch(permissions::update)
                .delete(permissions::delete),
        ),
        (
            "/permissions/bulk/{id}".into(),
            post(permissions::replace_all),
        ),
        (
            "/revocations".into(),
            get(listing::list)
                .post(revocations::create)
                .delete(revocations::delete_all)
                .layer(Extension(RecordKind::Revocations)),
        ),
        (
            "/revocations/{id}".into(),
            get(records::get)
                .delete(records::delete)
                .layer(Extension(RecordKind::Revocations)),
        ),
        ("/decide".into(), post(decide::decide)),
        ("/export".into(), get(transfer::export)),
        ("/import".into(), post(transfer::import)),
        ("/history".into(), get(overview::history)),
        ("/history/{id}/restore".into(), post(restore::restore)),
        ("/status".into(), get(overview::status)),
        ("/store/accept".into(), post(rollback::accept)),
        ("/store/repair".into(), post(rollback::repair)),
    ];
    routes.extend(console::guarded_routes());
    let collections = [
        ("/lookups", RecordKind::Lookups),
        ("/acl", RecordKind::Acl),
        ("/restheart/acl", RecordKind::Acl),
        ("/roles", RecordKind::Roles),
        ("/models", RecordKind::Models),
        ("/users", RecordKind::Users),
        ("/tools", RecordKind::Tools),
    ];
    for (base, kind) in collections {
        let mut add = |below: &str, methods: MethodRouter<_>| {
            routes.push((format!("{base}{below}"), methods.layer(Extension(kind))));
        };
        add("", get(listing::list).post(records::create));
        add(
            "/{id}",
            get(records::get)
                .put(records::replace)
                .patch(records::update)
                .delete(records::delete),
        );
        if kind == RecordKind::Roles || kind.is_account() {
            add("/{id}/capabilities", get(capabilities::list));
            add(
                "/{id}/capabilities/{capability}",
                put(capabilities::grant).delete(capabilities::revoke),
            );
        }
        if kind.is_account() {
            add(
                "/{id}/roles/{role}",
                put(members::assign).delete(members::unassign),
            );
        }
    }
    routes
}
