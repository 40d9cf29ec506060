//! The values of a rule's variables in one request, and the grant that they make of the rule.

use std::borrow::Cow;

use http::uri::Authority;
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::{
    AccessRequest, Actions, Caller, Condition, Effect, Grant, Policy, Principal, RowFilter, Rule,
    Stamp,
};
use crate::document::{
    Casts, FieldPath, FieldSet, RequestProperty, Types, Variable, Variables, all_of, value_at,
};
use crate::predicate::BodyView;

pub(super) struct Bindings<'a> {
    pub caller: &'a Caller,
    pub request: &'a AccessRequest<'a>,
    pub policy: &'a Policy,
    /// The rule being tried.
    pub rule: &'a Rule,
}

impl Variables for Bindings<'_> {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        let owned = match variable {
            Variable::UserId | Variable::UserRoles | Variable::User(_) | Variable::Tenant => {
                return self.caller.variable(variable);
            }
            Variable::Lookup(name) => return self.request.lookups?.get(name),
            Variable::RoleId => (*self.role_names()?.first()?).into(),
            Variable::RoleName => (*self.role_names()?.last()?).into(),
            Variable::Request(Some(property)) => self.request(*property)?,
            Variable::Request(None) => {
                let known = RequestProperty::ALL
                    .iter()
                    .filter_map(|(name, property)| Some((*name, self.request(*property)?)));
                known.collect()
            }
            Variable::Body(path) => match self.request.http.body {
                BodyView::Json(body) => return below(body, path.as_ref()),
                BodyView::Unread | BodyView::Absent => return None,
            },
            Variable::QueryParameter(name) => self.parameter(name)?.into(),
            Variable::Filter => self.request.filter?.into(),
            Variable::Now(offset) => json!({"$date": self.request.now.checked_add(*offset)?}),
            Variable::Random(bits) => random_hex(*bits)?.into(),
            Variable::MongoPermissions(path) => {
                below(&self.rule.acl()?.mongo_permissions(), path.as_ref())?.into_owned()
            }
        };
        Some(Cow::Owned(owned))
    }

    fn types(&self) -> &Types {
        self.request.types
    }

    fn casts(&self) -> Option<Casts> {
        self.request.casts
    }
}

impl Bindings<'_> {
    /// Of the role by which the caller holds the rule.
    fn role_names(&self) -> Option<Vec<&str>> {
        self.rule
            .principals
            .iter()
            .find_map(|principal| match principal {
                Principal::Role(name) if self.caller.principals.contains(principal) => {
                    Some(self.policy.role_names(name))
                }
                _ => None,
            })
    }

    fn request(&self, property: RequestProperty) -> Option<Value> {
        let request = self.request;
        Some(match property {
            RequestProperty::Method => request.http.method.into(),
            RequestProperty::Path => request.http.path.into(),
            RequestProperty::QueryString => match request.http.raw_query {
                "" => "".into(),
                query => format!("?{query}").into(),
            },
            RequestProperty::Protocol => format!("{:?}", request.protocol).into(),
            RequestProperty::LocalIp => request.local.ip().to_canonical().to_string().into(),
            RequestProperty::LocalPort => request.local.port().to_string().into(),
            RequestProperty::LocalServerName => {
                let host = request.http.headers.get("x-forwarded-host")?;
                Authority::try_from(host.as_bytes()).ok()?.host().into()
            }
            RequestProperty::RemoteIp => request.http.remote_ip.to_string().into(),
            RequestProperty::Db => request.db?.into(),
            RequestProperty::Collection => request.collection?.into(),
            RequestProperty::Id => request.id?.into(),
            RequestProperty::ResourceType => request
                .id
                .map(|_| "DOCUMENT")
                .or(request.collection.map(|_| "COLLECTION"))?
                .into(),
            RequestProperty::UserName => self.caller.id.clone()?.into(),
            RequestProperty::DateTime => OffsetDateTime::from_unix_timestamp(request.now / 1000)
                .ok()?
                .format(&Rfc3339)
                .ok()?
                .into(),
            RequestProperty::EpochTimeStamp => request.now.into(),
        })
    }

    /// With two different values, the backend might read the other one.
    fn parameter(&self, wanted: &str) -> Option<&str> {
        let mut values = self
            .request
            .http
            .query
            .iter()
            .filter(|(name, _)| name == wanted)
            .map(|(_, value)| value.as_str());
        let first = values.next()?;
        values.all(|value| value == first).then_some(first)
    }
}

impl Rule {
    /// What the rule covers in one action; `None` if a variable that it needs is missing.
    pub(super) fn resolve(
        &self,
        action: Actions,
        filtered: bool,
        bindings: &Bindings<'_>,
    ) -> Option<Grant> {
        let mut grant = Grant::of(self.fields(action));
        if let Some(filter) = self.terms.filter(action).filter(|_| filtered) {
            grant.documents = Condition::typed(filter.whole.resolve(bindings)?, bindings.types());
            grant.confidential.clone_from(&filter.confidential);
            grant.lookups.extend(filter.lookups.clone());
            // The part that ties a document to the caller must still hold after an update.
            if action == Actions::UPDATE
                && let Some(ownership) = filter.whole.caller_conjuncts()
            {
                grant.ownership =
                    Condition::conjuncts(ownership.resolve(bindings)?, bindings.types());
            }
        }
        if Actions::WRITE.contains(action) {
            if let Some(filter) = &self.terms.check_filter {
                grant.add_check(filter, action, bindings)?;
            }
            grant.add_list_checks(bindings);
            let stamps = self.terms.stamps.iter().map(|Stamp { path, value, mode }| {
                Some(Stamp {
                    value: value.resolve_for(path, bindings)?,
                    path: path.clone(),
                    mode: *mode,
                })
            });
            grant.stamps = stamps.collect::<Option<_>>()?;
        }
        let (caller, request) = (bindings.caller, bindings.request);
        match bindings
            .policy
            .tenancy()
            .filter(|_| self.effect == Effect::Allow)
        {
            // A tenant's own permission is confined in a shared collection too.
            Some(tenancy)
                if self.terms.tenant.is_some() || tenancy.confines_request(caller, request) =>
            {
                tenancy.confine(grant, action, caller, request)
            }
            _ => Some(grant),
        }
    }

    pub fn fields(&self, action: Actions) -> FieldSet {
        match action {
            Actions::READ => self.terms.readable.clone(),
            Actions::DELETE => FieldSet::all(),
            _ => self.terms.writable.clone(),
        }
    }
}

impl Grant {
    fn add_check(
        &mut self,
        filter: &RowFilter,
        action: Actions,
        bindings: &Bindings<'_>,
    ) -> Option<()> {
        let (check, types) = (filter.whole.resolve(bindings)?, bindings.types());
        // A new document is tested only once, and the filter of a create does that.
        if action == Actions::CREATE {
            let own = self.documents.iter().map(|it| it.json().clone());
            self.documents =
                all_of(own.chain([check.clone()])).and_then(|it| Condition::typed(it, types));
        }
        self.checks = Condition::conjuncts(check, types);
        self.lookups.extend(filter.lookups.clone());
        let inputs = [&self.confidential, &filter.confidential]
            .into_iter()
            .flatten();
        let inputs = Vec::from_iter(inputs.flat_map(|it| it.iter().cloned()));
        self.confidential = (!inputs.is_empty()).then(|| inputs.into());
        Some(())
    }
}

fn below<'a>(value: &'a Value, path: Option<&FieldPath>) -> Option<Cow<'a, Value>> {
    path.map_or(Some(value), |path| value_at(value.as_object()?, path))
        .map(Cow::Borrowed)
}

fn random_hex(bits: u16) -> Option<String> {
    let mut bytes = vec![0; usize::from(bits.div_ceil(8))];
    getrandom::fill(&mut bytes).ok()?;
    Some(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}
