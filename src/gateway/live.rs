//! Serves a client's request.

use std::sync::Arc;

use http::{Response, StatusCode};
use hyper::body::Body as _;

use super::inbound::RawRequest;
use super::pipeline::{IdentitySource, Pipeline, Stage};
use super::real_upstream::RealUpstreams;
use super::reauth::StreamReauth;
use super::shadow;
use super::snapshot::Snapshot;
use super::state::Gateway;
use super::subprotocol;
use super::subscription::Subscription;
use crate::enforce::StreamView;
use crate::net::Body;
use crate::net::headers::is_event_stream;
use crate::observe::Report;
use crate::refusal::Refusal;

/// What must watch over a WebSocket or an event stream.
pub enum OpenStream {
    /// Its messages pass unread.
    Relayed(Box<StreamReauth>),
    /// The gateway makes its messages.
    Filtered(Box<Subscription>),
}

impl Gateway {
    pub async fn serve(
        &self,
        snapshot: &Snapshot,
        request: RawRequest,
        body: Body,
        report: &mut Report<'_>,
    ) -> Result<(Response<Body>, Option<OpenStream>), Refusal> {
        let has_body = !body.is_end_stream();
        let mut response = if snapshot.shadow {
            let relayed = shadow::relay(snapshot, &request, body, &self.rate_limiter, report);
            let relayed = Box::pin(relayed).await;
            relayed.map_err(|refusal| request.bodies.final_refusal(refusal))?
        } else {
            let pipeline = Pipeline {
                snapshot,
                request: &request,
                identity: IdentitySource::Token,
                rate_limiter: Some(&self.rate_limiter),
                upstreams: &RealUpstreams(&request),
                observer: report,
                last_stage: Stage::Response,
            };
            pipeline.run(body).await?
        };
        let view = response.extensions_mut().remove::<StreamView>();
        let is_websocket = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if !(view.is_some()
            || is_websocket
            || is_event_stream(response.headers(), !response.body().is_end_stream()))
        {
            return Ok((response, None));
        }
        if is_websocket {
            subprotocol::confirm(&request.head.headers, response.headers_mut());
        }
        let reauth = StreamReauth {
            request,
            had_token: report.has_token(),
            had_body_under: has_body.then(|| Arc::downgrade(&snapshot.policy)),
        };
        let stream = match view.zip(response.extensions_mut().remove()) {
            Some((view, feed)) => {
                OpenStream::Filtered(Box::pin(Subscription::open(reauth, view, feed)).await?)
            }
            None => OpenStream::Relayed(Box::new(reauth)),
        };
        Ok((response, Some(stream)))
    }
}
