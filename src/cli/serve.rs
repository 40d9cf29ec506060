//! `docgate serve`

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::error::CliError;
use crate::config::{Config, ConfigFiles, DecisionLog, LoadedConfig, ServerTls};
use crate::explain::lint::{self, SemanticsLog};
use crate::gateway::{Gateway, Reloader};
use crate::observe::diagnostics;
use crate::policy::Policy;
use crate::server::ControlListener;
use crate::source::LoadInputs;
use crate::{admin, server};

/// Connections that wait to be accepted. The system may allow fewer.
const BACKLOG: u32 = 4096;

pub(super) fn run(path: &Path) -> Result<(), CliError> {
    let (loaded, inputs) = LoadInputs::record(|| ConfigFiles::load(path));
    let loaded = loaded?;
    diagnostics::stop_blocking()?;
    warn_about(&loaded.config);
    allow_open_files(&loaded.config);
    let runtime = runtime()?;
    let served = runtime.block_on(serve(loaded, inputs));
    // Neither a name lookup nor a reload that hangs may keep the process alive.
    runtime.shutdown_background();
    Ok(served?)
}

async fn serve(loaded: LoadedConfig, inputs: LoadInputs) -> io::Result<()> {
    let (stop, hangup, config) = (stop_signal()?, hangup_signal()?, &loaded.config);
    let listener = listen(config.listen).await?;
    let gateway = Gateway::new(config)?;
    config.issuers.start();
    let warnings = Arc::new(SemanticsLog::default());
    warnings.update(&config.policy);
    let live = admin::follow_store(config, &gateway, Arc::clone(&warnings)).await?;

    let (mut control, mut announcements) = (Vec::new(), Vec::new());
    if let Some((admin, live)) = config.admin.clone().zip(live.as_ref()) {
        let listener = listen(admin.listen).await?;
        announcements.push(format!(
            "admin API on {}",
            url(&listener, &config.tls.admin)?
        ));
        control.push(ControlListener::admin(
            listener,
            admin::router(admin, &gateway, live),
        ));
    }
    announcements.push(format!(
        "listening on {}",
        url(&listener, &config.tls.data)?
    ));
    if let Some(address) = config.metrics_listen {
        let listener = listen(address).await?;
        let url = url(&listener, &config.tls.metrics)?;
        announcements.push(format!("health and metrics listening on {url}"));
        control.push(ControlListener::probes(listener, Arc::clone(&gateway)));
    }
    announcements
        .iter()
        .for_each(|line| tracing::info!("{line}"));

    let publish = {
        let gateway = Arc::clone(&gateway);
        move |config: &Config| {
            warn_about(config);
            let (files, apply) = (Arc::clone(&config.policy), |policy: Arc<Policy>| {
                gateway.apply(config, Some(&policy));
                warnings.update(&policy);
            });
            match &live {
                Some(live) => live.replace_files(files, apply)?,
                None => apply(files),
            }
            Ok(())
        }
    };
    tokio::spawn(Reloader::new(Arc::clone(&gateway), loaded, inputs).run(hangup, publish));
    server::serve(listener, control, gateway, stop).await
}

fn url(listener: &TcpListener, tls: &Option<ServerTls>) -> io::Result<String> {
    let scheme = if tls.is_some() { "https" } else { "http" };
    Ok(format!("{scheme}://{}", listener.local_addr()?))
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
        if config.log.decisions == DecisionLog::Off {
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
