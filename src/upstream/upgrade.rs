//! The upstream's side of a WebSocket, which travels to the server in the 101 response.

use std::io::Cursor;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Response;
use tokio::io::{AsyncReadExt, join, split};

use super::link::Link;
use crate::net::socket::Socket;
use crate::sync::lock;

pub struct Upgraded {
    pub socket: Box<dyn Socket>,
    pub idle_timeout: Duration,
}

/// An extension must be `Clone`.
#[derive(Clone)]
struct Extension(Arc<Mutex<Option<Upgraded>>>);

impl Upgraded {
    pub(super) fn attach(response: &mut Response<()>, link: &mut Link, idle_timeout: Duration) {
        let (socket, early) = link.switch();
        let (reader, writer) = split(socket);
        let upgraded = Self {
            socket: Box::new(join(Cursor::new(early).chain(reader), writer)),
            idle_timeout,
        };
        (response.extensions_mut()).insert(Extension(Arc::new(Mutex::new(Some(upgraded)))));
    }

    pub fn take<B>(response: &mut Response<B>) -> Option<Self> {
        let Extension(upgraded) = response.extensions_mut().remove()?;
        lock(&upgraded).take()
    }
}
