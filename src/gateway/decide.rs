//! Puts a request to the policy, and fetches each fact that the policy turns out to need.

use super::lookups::{Resolver, Settled};
use super::upstreams::Upstreams;
use crate::enforce::RoutedRequest;
use crate::observe::{Event, Observer};
use crate::policy::{AccessRequest, Caller, Decision, Denial, Policy};
use crate::refusal::{Cause, Refusal};

pub(super) async fn decide(
    resolver: Resolver<'_, impl Upstreams>,
    call: &mut RoutedRequest<'_>,
    observer: &mut dyn Observer,
) -> Result<Decision, Refusal> {
    let (policy, caller, route) = (&resolver.snapshot.policy, resolver.caller, resolver.route);
    observer.observe(Event::Routed {
        upstream: &route.upstream.config,
        endpoint: &route.endpoint,
        collection_path: route.collection_path,
        subject: call.subject(),
    });
    let (mut candidates, mut settled, mut failure) = (None, Settled::default(), None);
    loop {
        let request = &route.access_request(
            call,
            resolver.request,
            resolver.client.address,
            &settled.sets,
        );
        let mut answer = policy.decide_again(&mut candidates, caller, request);
        let (rules, granted) = match &mut answer {
            Err(Denial::NeedsBody) if !call.body().is_known() => {
                call.read_body().await?;
                continue;
            }
            Err(Denial::NeedsLookups(decision)) if failure.is_none() => {
                failure = Box::pin(resolver.settle(call, decision, &mut settled))
                    .await
                    .err();
                continue;
            }
            Err(Denial::NeedsBody) => (&[][..], None),
            // Observers learn what would have been granted, with each lookup as its name.
            Err(Denial::NeedsLookups(decision)) => (&decision.rules[..], Some(&**decision)),
            Err(Denial::Refused { rules, .. }) => (&rules[..], None),
            Ok(decision) => {
                settled.restrict(decision, request);
                (&decision.rules[..], Some(&*decision))
            }
        };
        observer.observe(Event::Decided {
            request,
            rules,
            granted,
        });
        if let Err(Denial::Refused { rules, .. }) = &answer {
            observer.observe(Event::Refused(&|| {
                policy.near_misses(caller, request, rules)
            }));
        }
        return answer.map_err(|denial| {
            failure.unwrap_or_else(|| refusal(&denial, policy, caller, request))
        });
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
        Denial::NeedsBody | Denial::NeedsLookups(_) => "the body could not be checked",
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
