//! Puts a request to the policy, and fetches each fact that the policy turns out to need.

use std::net::IpAddr;

use super::inbound::RawRequest;
use super::route::Route;
use crate::enforce::RoutedRequest;
use crate::observe::{Event, Observer};
use crate::policy::{AccessRequest, Caller, Decision, Denial, Policy};
use crate::refusal::{Cause, Refusal};

pub(super) async fn decide(
    policy: &Policy,
    caller: &Caller,
    (raw, client): (&RawRequest, IpAddr),
    route: &Route<'_>,
    call: &mut RoutedRequest<'_>,
    observer: &mut dyn Observer,
) -> Result<Decision, Refusal> {
    observer.observe(Event::Routed {
        upstream: &route.upstream.config,
        endpoint: &route.endpoint,
        collection_path: route.collection_path,
        subject: call.subject(),
    });
    loop {
        let request = &route.question(call, raw, client);
        let answer = policy.decide(caller, request);
        let (rules, granted) = match &answer {
            Err(Denial::NeedsBody) if !call.body().is_known() => {
                call.read_body().await?;
                continue;
            }
            Err(Denial::NeedsBody) => (&[][..], None),
            Err(Denial::Refused { rules, .. }) => (&rules[..], None),
            Ok(decision) => (&decision.rules[..], Some(decision)),
        };
        observer.observe(Event::Decided {
            request,
            rules,
            granted,
        });
        return answer.map_err(|denial| refusal(&denial, policy, caller, request));
    }
}

fn refusal(
    denial: &Denial,
    policy: &Policy,
    caller: &Caller,
    request: &AccessRequest<'_>,
) -> Refusal {
    if caller.identity.is_none() {
        return Cause::NoToken.because("this request needs a bearer token");
    }
    let reason = match denial {
        Denial::Refused { reason, .. } => reason,
        Denial::NeedsBody => "the body could not be checked",
    };
    match policy
        .undecided_field(caller, request)
        .zip(request.collection)
    {
        Some((field, collection)) => Cause::Forbidden.because(format!(
            "{reason}: the backend could store `{field}` as another value than the one sent; \
             declare its type in `upstream.schema.{collection}.types`, and send that type"
        )),
        None => Cause::Forbidden.because(reason),
    }
}
