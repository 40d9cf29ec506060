//! Where `[tenancy]` or a lookup cannot apply.

use super::{Warning, WarningCode};
use crate::gateway::Simulator;

pub(super) fn warnings(simulator: &Simulator) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for lookup in simulator
        .policy()
        .lookups()
        .filter(|it| !simulator.has_collection(&it.from))
    {
        let message = format!(
            "the lookup `{}` reads `{}`, where no upstream has a collection",
            lookup.name, lookup.from
        );
        let advice = "requests that need it are 503; correct `from`, or the upstream's `dialect` and `collections`";
        warnings.push(WarningCode::LookupSource.about(&lookup.name, message, advice));
    }
    if simulator.policy().tenancy().is_none() {
        return warnings;
    }
    let mut gap = |place: &str, what: String| {
        let message = format!("`[tenancy]` cannot apply to {what}");
        let advice = "the backend must keep tenants apart there itself; `X-Docgate-Tenant` names the caller's";
        warnings.push(WarningCode::TenancyGap.about(place, message, advice));
    };
    for upstream in simulator.upstreams() {
        let (prefix, root) = (&upstream.prefix, upstream.collections.root());
        let stripped = if upstream.strip_prefix {
            ""
        } else {
            prefix.trim_end_matches('/')
        };
        if upstream.dialect.filtering().is_none() {
            gap(
                prefix,
                format!("{prefix}, whose dialect knows no collections"),
            );
        } else if root.len() > stripped.len() {
            let routes = format!("the routes under {prefix} that lie outside {root}");
            gap(prefix, routes);
        }
        for path in upstream.handlers.iter().map(|it| &it.path) {
            let writes = format!("what the handler {path} writes, only to its answer");
            gap(path, writes);
        }
    }
    for issuer in simulator
        .issuers()
        .profiles()
        .filter(|it| it.claims.tenant.is_none())
    {
        let message = format!(
            "the issuer `{}` has no `tenant_claim`, so its callers reach only shared collections",
            issuer.name()
        );
        let advice = "set `tenant_claim`, or give those callers one of the `exempt_roles`";
        warnings.push(WarningCode::TenancyGap.about(issuer.name(), message, advice));
    }
    warnings
}
