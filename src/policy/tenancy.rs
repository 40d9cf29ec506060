//! `[tenancy]`: one field that confines every grant of every model to the caller's tenant.

use serde_json::{Value, json};

use super::{AccessRequest, Actions, Caller, Condition, Grant, ResourceKind, Stamp};
use crate::document::{FieldPath, FieldType, Types, all_of};

#[derive(Clone, Debug)]
pub struct Tenancy {
    pub field: FieldPath,
    /// The collections that have it under another name.
    pub other_fields: Vec<(String, FieldPath)>,
    pub field_type: Option<FieldType>,
    /// The collections that belong to no tenant.
    pub shared: Vec<String>,
    pub exempt_roles: Vec<String>,
}

impl Tenancy {
    pub(super) fn confines(&self, caller: &Caller, collection: &str) -> bool {
        !self.exempts(caller) && !self.shared.iter().any(|it| it == collection)
    }

    pub(super) fn exempts(&self, caller: &Caller) -> bool {
        caller
            .roles()
            .any(|role| self.exempt_roles.iter().any(|it| it == role))
    }

    /// A route with no collection behind it has no documents to confine.
    pub(super) fn confines_request(&self, caller: &Caller, request: &AccessRequest<'_>) -> bool {
        request.kind != ResourceKind::Route && !self.exempts(caller) && !self.is_shared(request)
    }

    /// Whether the request is known to be for a collection that belongs to no tenant.
    pub fn is_shared(&self, request: &AccessRequest<'_>) -> bool {
        let is_known = !request.may_be_alias && request.kind != ResourceKind::Unknown;
        is_known && self.shared.iter().any(|it| request.is_about(it))
    }

    /// `None` if the caller has no tenant, or one that does not fit the field's type.
    pub(super) fn confine(
        &self,
        mut grant: Grant,
        action: Actions,
        caller: &Caller,
        request: &AccessRequest<'_>,
    ) -> Option<Grant> {
        // What a handler makes of its body is not known. Only its answer holds documents.
        if request.kind == ResourceKind::Handler && action != Actions::READ {
            return Some(grant);
        }
        let other = self.other_fields.iter().find(|it| request.is_about(&it.0));
        let collection = other.map_or("", |it| &it.0);
        let field = self.stored_field(collection, request.stored_under)?;
        let value = self.value(caller, &field, request.types)?;
        let own = grant.documents.as_ref().map(|it| it.json().clone());
        let both = all_of([json!({field.as_str(): value})].into_iter().chain(own))?;
        grant.documents = Condition::typed(both, request.types);
        // An id cannot change, and a new one is tested.
        if Actions::WRITE.contains(action) && field != *request.id_field {
            let written = self.field_of(collection);
            grant.stamps.retain(|stamp| !stamp.path.overlaps(written));
            grant.stamps.push(Stamp::set(written.clone(), value));
        }
        Some(grant)
    }

    pub fn field_of(&self, collection: &str) -> &FieldPath {
        let other = self.other_fields.iter().find(|it| it.0 == collection);
        other.map_or(&self.field, |it| &it.1)
    }

    /// As a filter names it. A file has it among its metadata.
    pub(super) fn stored_field(
        &self,
        collection: &str,
        stored_under: Option<&str>,
    ) -> Option<FieldPath> {
        let field = self.field_of(collection);
        match stored_under {
            Some(root) => FieldPath::parse(&format!("{root}.{field}")).ok(),
            None => Some(field.clone()),
        }
    }

    /// A tenant is text or a number, so it cannot act as an operator.
    pub(super) fn value(&self, caller: &Caller, field: &FieldPath, types: &Types) -> Option<Value> {
        let tenant = caller.tenant()?;
        match (types.at(field), self.field_type) {
            (None, Some(own)) => own.cast(tenant),
            _ => types.below(field.as_str()).cast(tenant),
        }
    }
}
