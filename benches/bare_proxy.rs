//! The least that a proxy on hyper can do, as a peer for `scripts/bench`. It checks nothing, has no
//! timeouts, and gives each client's connection one to the upstream. Like docgate, it keeps the case
//! of header names.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Failure = Box<dyn Error + Send + Sync>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [listen, upstream] = arguments.as_slice() else {
        println!("usage: bare_proxy LISTEN UPSTREAM, each an address with a port");
        return Ok(());
    };
    let (listener, upstream) = (TcpListener::bind(listen).await?, upstream.parse()?);
    loop {
        tokio::spawn(relay(listener.accept().await?.0, upstream));
    }
}

async fn relay(client: TcpStream, upstream: SocketAddr) -> Result<(), Failure> {
    let upstream = TcpStream::connect(upstream).await?;
    upstream.set_nodelay(true)?;
    client.set_nodelay(true)?;
    let (sender, connection) = client::conn::http1::Builder::new()
        .preserve_header_case(true)
        .handshake(TokioIo::new(upstream))
        .await?;
    tokio::spawn(connection);

    let sender = Arc::new(Mutex::new(sender));
    let forward = service_fn(|request| {
        let sender = Arc::clone(&sender);
        async move {
            let mut sender = sender.lock().await;
            sender.ready().await?;
            sender.send_request(request).await
        }
    });
    server::conn::http1::Builder::new()
        .header_read_timeout(None)
        .preserve_header_case(true)
        .serve_connection(TokioIo::new(client), forward)
        .await?;
    Ok(())
}
