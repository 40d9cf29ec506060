//! What each backend has of its own, through the gateway and, in `direct`, without it.

mod custom;
mod custom_types;
mod custom_writes;
mod direct;
mod eve;
mod feathers;
mod http;
mod http_forwarding;
mod inexpressible;
mod lookup_fields;
mod overrides;
mod restheart;
mod restify;
mod transparency;
