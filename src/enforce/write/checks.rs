//! What a document must match once it is written: a rule's `checkFilter`, and its lookups.

use serde_json::{Value, json};

use crate::dialect::Typing;
use crate::document::{Document, FieldPath, Reading, Verdict};
use crate::enforce::collection::Collection;
use crate::policy::{Condition, Grant};
use crate::refusal::{Breach, Cause, Refusal};

/// A filter that the stored document must match for a check to hold. Only the backend can say.
pub struct OpenCheck {
    filter: Value,
    check: Condition,
}

impl OpenCheck {
    /// The write leaves all that the check reads as it is.
    pub fn unchanged(check: &Condition) -> Self {
        Self {
            filter: check.json().clone(),
            check: check.clone(),
        }
    }

    /// The check holds if a field that was not served is not stored either.
    pub fn absent(check: &Condition, field: &FieldPath) -> Self {
        Self {
            filter: json!({field.as_str(): {"$exists": false}}),
            check: check.clone(),
        }
    }

    pub async fn settle(
        &self,
        collection: Option<&Collection>,
        stored: &Document,
    ) -> Result<(), Refusal> {
        let asked = collection.and_then(|it| Some((it, it.fields.id_of(stored)?)));
        match asked {
            Some((collection, id))
                if collection.matches(&id, &self.filter).await? == Some(true) =>
            {
                Ok(())
            }
            _ => Err(failed(&self.check)),
        }
    }
}

/// `outcome` tests a condition on the written document, and is `None` if the write leaves all that it
/// reads alone. Returns the checks of which that is so.
pub fn after_write(
    grant: &Grant,
    typing: Typing,
    outcome: impl Fn(&Condition, Reading) -> Option<Verdict>,
) -> Result<Vec<&Condition>, Refusal> {
    let mut unchanged = Vec::new();
    for check in &grant.checks {
        match outcome(check, typing.incoming()) {
            Some(Verdict::Yes) => {}
            Some(_) => return Err(failed(check)),
            None => unchanged.push(check),
        }
    }
    // A cast can wrap one value in a list, but adds none.
    let is_broken = |it: &&Condition| {
        outcome(it, typing.stored()).is_some_and(|verdict| verdict != Verdict::Yes)
    };
    match grant.list_checks.iter().find(is_broken) {
        Some(check) => Err(Cause::Forbidden.because(format!(
            "every value in {} must be one that the policy allows; if the field is meant to be a list, \
             declare it as one in the upstream's `schema`",
            named(check, 1)
        )).with_breach(Breach::Check)),
        None => Ok(unchanged),
    }
}

pub fn failed(check: &Condition) -> Refusal {
    Cause::Forbidden
        .because(format!(
            "this write would leave {} with a value that the policy does not allow",
            named(check, usize::MAX)
        ))
        .with_breach(Breach::Check)
}

fn named(check: &Condition, most: usize) -> String {
    let fields = check.fields().into_iter().flatten().take(most);
    Vec::from_iter(fields.map(|field| format!("`{field}`"))).join(" or ")
}
