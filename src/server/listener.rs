//! Accepts connections, shares them out among the workers, and drains them at the end.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::admission::ClientConnection;
use super::connection;
use super::control::ControlListener;
use super::worker::Worker;
use crate::gateway::Gateway;
use crate::net::socket::accept;
use crate::net::usage::TOTAL;
use crate::supervisor;

/// For this long a drain only marks responses as the last. Busy clients then leave by themselves,
/// instead of sending a request on a connection as it closes.
const NOTICE: Duration = Duration::from_millis(250);

/// Serves until `stop` resolves or a critical task dies, then lets the requests under way finish.
pub async fn serve(
    listener: TcpListener,
    control: Vec<ControlListener>,
    gateway: Arc<Gateway>,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let workers = (0..gateway.workers)
        .map(|number| Worker::start(number, Arc::clone(&gateway)))
        .collect::<io::Result<Vec<_>>>()?;
    let (control_tasks, control_closing) = (TaskTracker::new(), CancellationToken::new());
    for listener in control {
        let (tasks, closing) = (control_tasks.clone(), control_closing.clone());
        tokio::spawn(listener.serve(Arc::clone(&gateway), tasks, closing));
    }
    let accepting = async {
        loop {
            let (socket, address) = accept(&listener).await;
            assign(socket, address, &workers, &gateway);
        }
    };
    let noticed = async {
        tokio::select! {
            () = stop => {}
            () = supervisor::failure() => {}
        }
        gateway.start_draining();
        tracing::info!("stopping, once the requests under way are finished");
        sleep(NOTICE).await;
    };
    tokio::select! {
        biased;
        () = accepting => {}
        () = noticed => {}
    }
    drop(listener);
    // The control listeners go last, so that probes are answered during the drain.
    let control_closed = async {
        control_closing.cancel();
        control_tasks.close();
        control_tasks.wait().await;
    };
    drain(&workers, control_closed, &gateway).await;
    match supervisor::failed_job() {
        Some(job) => Err(io::Error::other(format!(
            "stopped, because the task for {job} has died"
        ))),
        None => Ok(()),
    }
}

fn assign(socket: TcpStream, address: SocketAddr, workers: &[Worker], gateway: &Arc<Gateway>) {
    if let Some(worker) = workers.iter().min_by_key(|worker| worker.connections.len())
        && let Ok(local) = socket.local_addr()
        && let Some(client) =
            ClientConnection::admit(gateway, worker, address.ip().to_canonical(), local)
        && let Ok(socket) = socket.into_std()
    {
        worker.runtime.spawn(connection::serve(socket, client));
    }
}

async fn drain(workers: &[Worker], control_closed: impl Future<Output = ()>, gateway: &Gateway) {
    // A connection that was accepted last still gets to send its request.
    if gateway.telemetry.metrics.connections.get() > 0 {
        sleep(NOTICE).await;
    }
    for worker in workers {
        worker.closing.cancel();
        worker.connections.close();
    }
    let all_closed = async {
        for worker in workers {
            worker.connections.wait().await;
        }
        control_closed.await;
    };
    let limit = gateway.snapshot().limits.drain_timeout;
    if timeout(limit, all_closed).await.is_err() {
        let left = TOTAL.requests.get();
        tracing::warn!("`drain_timeout_ms` has passed; requests cut off: {left}");
    }
    for worker in workers {
        worker.stop().await;
    }
    gateway.telemetry.log.flush();
}
