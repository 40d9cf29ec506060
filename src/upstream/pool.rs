//! One worker's open connections to one replica.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::http1::Http1Connection;
use super::http2::Http2Connection;
use crate::sync::lock;

pub(super) enum Connection {
    Http1(Http1Connection),
    Http2(Http2Connection),
}

#[derive(Clone, Default)]
pub(super) struct Pool(Arc<Mutex<Connections>>);

/// Each with the time after which it gets no new request.
#[derive(Default)]
struct Connections {
    /// The last one was used most recently.
    idle: Vec<(Http1Connection, Instant)>,
    shared: Vec<(Http2Connection, Instant)>,
}

/// A connection whose response is being read. Dropping it returns the connection, if it can be reused.
pub(super) struct Lease {
    pool: Pool,
    connection: Option<Connection>,
    expires: Instant,
    stall_timeout: Duration,
}

impl Connection {
    pub(super) fn opened(&self) -> Instant {
        match self {
            Self::Http1(connection) => connection.opened,
            Self::Http2(connection) => connection.opened(),
        }
    }
}

impl Pool {
    pub(super) fn checkout(&self, needs_http1: bool, now: Instant) -> Option<Connection> {
        let Connections { idle, shared } = &mut *lock(&self.0);
        let mut open = (shared.iter()).filter(|(it, expires)| now < *expires && !it.is_closed());
        if !needs_http1 && let Some((connection, _)) = open.find(|(it, _)| it.has_room()) {
            return Some(Connection::Http2(connection.clone()));
        }
        let index = (idle.iter()).rposition(|(it, expires)| now < *expires && it.is_ready())?;
        Some(Connection::Http1(idle.remove(index).0))
    }

    /// Offers a new connection to other requests, if its protocol allows that.
    pub(super) fn share(&self, connection: &Connection, expires: Instant) {
        if let Connection::Http2(connection) = connection {
            lock(&self.0).shared.push((connection.clone(), expires));
        }
    }

    /// For a connection that failed a request. Those under way on it go on.
    pub(super) fn discard(&self, connection: Connection) {
        if let Connection::Http2(connection) = connection {
            lock(&self.0).shared.retain(|(it, _)| !it.is(&connection));
        }
    }

    /// For a connection that has answered. `stall_timeout` bounds an upload that outlasts the answer.
    pub(super) fn lease(
        &self,
        connection: Connection,
        expires: Instant,
        stall_timeout: Duration,
    ) -> Lease {
        if let Connection::Http2(connection) = &connection
            && let Some((_, old)) = (lock(&self.0).shared.iter_mut()).find(|it| it.0.is(connection))
        {
            *old = expires.max(*old);
        }
        Lease {
            pool: self.clone(),
            connection: Some(connection),
            expires,
            stall_timeout,
        }
    }

    pub(super) fn close_expired(&self, now: Instant) {
        let Connections { idle, shared } = &mut *lock(&self.0);
        idle.retain(|(it, expires)| now < *expires && !it.is_closed());
        shared.retain(|(it, expires)| now < *expires && !it.is_closed());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(Connection::Http1(connection)) = self.connection.take()
            && let Some(connection) = connection.release(self.stall_timeout)
        {
            lock(&self.pool.0).idle.push((connection, self.expires));
        }
    }
}
