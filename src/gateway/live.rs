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
use crate::net::Body;
use crate::net::headers::is_event_stream;
use crate::observe::Report;
use crate::refusal::Refusal;

impl Gateway {
    /// A response that opens a WebSocket or an event stream comes with what must watch over it.
    pub async fn serve(
        &self,
        snapshot: &Snapshot,
        request: RawRequest,
        body: Body,
        report: &mut Report<'_>,
    ) -> Result<(Response<Body>, Option<Box<StreamReauth>>), Refusal> {
        let has_body = !body.is_end_stream();
        let response = if snapshot.shadow {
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
        let is_stream = response.status() == StatusCode::SWITCHING_PROTOCOLS
            || is_event_stream(response.headers(), !response.body().is_end_stream());
        let reauth = || StreamReauth {
            request,
            had_token: report.has_token(),
            had_body_under: has_body.then(|| Arc::downgrade(&snapshot.policy)),
        };
        Ok((response, is_stream.then(reauth).map(Box::new)))
    }
}
