//! Tells a refused caller which written value kept a rule's predicate from being decided.

use super::bindings::Bindings;
use super::{AccessRequest, Caller, Policy, RuleScope};
use crate::document::FieldPath;

impl Policy {
    /// A field of the body that the backend could store as another value than the one sent.
    pub fn undecided_field(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
    ) -> Option<FieldPath> {
        request.casts.filter(|_| request.http.body.is_known())?;
        let request = &request.as_granted();
        let (path, collection) = (request.collection_path, request.collection);
        let rules = caller.served_by(self.index.candidates(&caller.principals, path, collection));
        let field = rules.iter().find_map(|rule| match &rule.scope {
            RuleScope::Predicate(entry) if entry.predicate.reads_body() => {
                let bindings = Bindings {
                    caller,
                    request,
                    mongo: Some(&entry.mongo),
                };
                entry.predicate.undecided_field(&request.http, &bindings)
            }
            _ => None,
        })?;
        FieldPath::parse(&field).ok()
    }
}
