//! What each backend has of its own, through the gateway and, in `direct`, without it.

mod direct;
mod eve;
mod http;
mod http_forwarding;
mod lookup_fields;
mod restheart;
mod restify;
mod transparency;
