//! Chooses the stored members that go along with an update of their object, on a backend that merges
//! it but first puts defaults in place of those that it is not sent. It cannot be asked which have
//! one, so each is sent along, unless that would do harm for certain.

use super::round_trip::remove;
use super::validation::Validator;
use crate::document::{Document, FieldPath, value_at};
use crate::refusal::{Cause, Refusal};

/// `body` holds all of `kept`.
pub async fn choose(
    validator: &Validator<'_>,
    body: &mut Document,
    kept: &[FieldPath],
) -> Result<(), Refusal> {
    let Validator {
        request,
        collection,
        ..
    } = validator;
    if let Some(defaults) = request.config.defaults(&collection.name) {
        let has_none = |member: &&FieldPath| !defaults.iter().any(|it| it.overlaps(member));
        remove(body, kept.iter().filter(has_none).cloned());
        return Ok(());
    }
    let sent = Vec::from_iter(kept.iter().filter(|it| value_at(body, it).is_some()));
    if sent.is_empty() {
        return Ok(());
    }
    let error = validator.validate(body.clone()).await?;
    let mut rejected = Vec::new();
    for member in sent {
        match request.dialect.field_rules(&error, member) {
            // Such as a ban that only the backend sets, which a default would lift.
            Some(rules) if rules.is_read_only || rules.is_unlisted => {
                return Err(needs_defaults(member, &collection.name));
            }
            Some(rules) if rules.is_rejected => rejected.push(member.clone()),
            _ => {}
        }
    }
    remove(body, rejected);
    Ok(())
}

/// The member may be hidden, so only its object is named.
pub fn needs_defaults(member: &FieldPath, collection: &str) -> Refusal {
    Cause::Unenforceable.because(format!(
        "this write could reset a protected member of `{}` to its default; list the members that \
         have one, if any, in `upstream.schema.{collection}.defaults`",
        member.root(),
    ))
}
