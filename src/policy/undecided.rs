//! Tells a refused caller which written value kept a rule's predicate from being decided.

use super::bindings::Bindings;
use super::{Caller, Policy, Question, Scope};
use crate::document::FieldPath;

impl Policy {
    /// A field of the body that the backend could store as another value than the one sent.
    pub fn undecided_field(&self, caller: &Caller, question: &Question<'_>) -> Option<FieldPath> {
        question.casts.filter(|_| question.http.body.is_known())?;
        let question = &question.as_granted();
        let (path, collection) = (question.collection_path, question.collection);
        let rules = caller.served_by(self.index.candidates(&caller.holders, path, collection));
        let field = rules.iter().find_map(|rule| match &rule.scope {
            Scope::Predicate(entry) if entry.predicate.reads_body() => {
                let bindings = Bindings {
                    caller,
                    question,
                    mongo: Some(&entry.mongo),
                };
                entry.predicate.undecided_field(&question.http, &bindings)
            }
            _ => None,
        })?;
        FieldPath::parse(&field).ok()
    }
}
