//! The listener for `/healthz`, `/readyz` and `/metrics`. The data listener never serves them: all
//! its paths are the upstream's.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::gateway::Gateway;
use crate::net::socket::accept;
use crate::observe::probes::not_found;

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves the probes and nothing else, one request on each connection.
pub async fn serve_probes(listener: TcpListener, gateway: Arc<Gateway>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let (socket, _) = accept(&listener).await;
        let gateway = Arc::clone(&gateway);
        let service = service_fn(move |request| {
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
            drop(permit);
        });
    }
}
