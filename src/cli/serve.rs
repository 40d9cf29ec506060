//! `docgate serve`

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::error::CliError;
use crate::config::{Config, DecisionLog};
use crate::explain::lint::{self, SemanticsLog};
use crate::gateway::{Gateway, PreparedConfig, Reloader};
use crate::policy::Policy;
use crate::source::LoadInputs;
use crate::{admin, server};

/// Connections that wait to be accepted. The system may allow fewer.
const BACKLOG: u32 = 4096;

pub(super) fn run(path: &Path) -> Result<(), CliError> {
    let (config, inputs) = LoadInputs::record(|| Config::load(path));
    let config = config?;
    warn_about(&config);
    allow_open_files(&config);
    let runtime = runtime()?;
    let served = runtime.block_on(serve(path, config, inputs));
    // Neither a name lookup nor a reload that hangs may keep the process alive.
    runtime.shutdown_background();
    Ok(served?)
}

async fn serve(path: &Path, config: Config, inputs: LoadInputs) -> io::Result<()> {
    let (stop, hangup) = (stop_signal()?, hangup_signal()?);
    let listener = listen(config.listen).await?;
    let probes = match config.metrics_listen {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let gateway = Gateway::new(&config)?;
    config.issuers.start();
    let warnings = Arc::new(SemanticsLog::default());
    warnings.update(&config.policy);
    let live = admin::start(&config, &gateway, Arc::clone(&warnings)).await?;

    let scheme = if config.tls.is_some() {
        "https"
    } else {
        "http"
    };
    tracing::info!("listening on {scheme}://{}", listener.local_addr()?);
    if let Some(probes) = probes {
        tracing::info!(
            "health and metrics listening on http://{}",
            probes.local_addr()?
        );
        tokio::spawn(server::serve_probes(probes, Arc::clone(&gateway)));
    }
    let publish = {
        let gateway = Arc::clone(&gateway);
        move |config: &Config, prepared: PreparedConfig| {
            warn_about(config);
            let (files, apply) = (Arc::clone(&config.policy), |policy: Arc<Policy>| {
                gateway.apply(prepared, Arc::clone(&policy));
                warnings.update(&policy);
            });
            match &live {
                Some(live) => live.replace_files(files, apply)?,
                None => apply(files),
            }
            Ok(())
        }
    };
    tokio::spawn(Reloader::new(Arc::clone(&gateway), path, &config, inputs).run(hangup, publish));
    // Otherwise the first policy would stay in memory after a reload.
    drop(config);
    server::serve(listener, gateway, stop).await
}

fn warn_about(config: &Config) {
    let mut warnings = lint::unenforceable(&config.policy, config.upstreams.iter());
    warnings.extend(lint::shared_ids(&config.policy, &config.issuers));
    for warning in warnings {
        tracing::warn!("{}", warning.message);
    }
    if config.shadow {
        tracing::warn!(
            "SHADOW MODE: the policy is NOT enforced. Every request is forwarded, with or without a token"
        );
        if config.decision_log == DecisionLog::Off {
            tracing::warn!("the decision log is off, so shadow mode leaves nothing to replay");
        }
    }
}

/// The usual soft limit of 1024 open files is far below what `[limits]` allows.
fn allow_open_files(config: &Config) {
    let needed = (config.limits.connections + config.limits.requests) as u64;
    if let Ok(allowed) = rlimit::increase_nofile_limit(u64::MAX)
        && allowed < needed
    {
        tracing::warn!(
            "the system allows {allowed} open files, and `connections` and `requests` may need {needed}"
        );
    }
}

/// The runtime for everything except proxied requests, which have worker threads of their own.
pub(super) fn runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        // MongoDB's driver recurses through whatever nesting an adopted collection holds.
        .thread_stack_size(16 << 20)
        .enable_all()
        .build()
}

pub(super) async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        // On Windows this would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

fn hangup_signal() -> io::Result<Arc<Notify>> {
    let hangup = Arc::new(Notify::new());
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut signals, hangup) = (signal(SignalKind::hangup())?, Arc::clone(&hangup));
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                hangup.notify_one();
            }
        });
    }
    Ok(hangup)
}

#[cfg(unix)]
pub(super) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub(super) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
