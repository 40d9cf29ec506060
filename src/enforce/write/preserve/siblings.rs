//! Chooses the stored members that go along with an update of their object, on a backend that merges
//! it but first puts defaults in place of those that it is not sent. It cannot be asked which have
//! one, so each is sent along, unless that would do harm for certain.

use serde_json::{Value, json};

use super::round_trip::{PRINTED_AS_TEXT, remove};
use super::validation::Validator;
use crate::document::{Document, FieldPath, plain_date, value_at};
use crate::enforce::values::subdocument;
use crate::refusal::{Cause, Refusal};

/// They keep a question within the length of a URL.
const MAX_CONDITIONS: usize = 24;

/// `body` holds all of `kept`.
pub async fn choose(
    validator: &Validator<'_>,
    body: &mut Document,
    kept: &[FieldPath],
) -> Result<(), Refusal> {
    let Validator {
        call, collection, ..
    } = validator;
    if let Some(defaults) = call.config.defaults(&collection.name) {
        let has_none = |member: &&FieldPath| !defaults.iter().any(|it| it.overlaps(member));
        kept.iter().filter(has_none).for_each(|it| remove(body, it));
        return Ok(());
    }
    for member in lossy(validator, body, kept).await? {
        remove(body, member);
    }
    let sent = Vec::from_iter(kept.iter().filter(|it| value_at(body, it).is_some()));
    if sent.is_empty() {
        return Ok(());
    }
    let error = validator.validate(body.clone()).await?;
    for member in sent {
        match call.dialect.field_rules(&error, member) {
            // Such as a ban that only the backend sets, which a default would lift.
            Some(rules) if rules.is_read_only || rules.is_unlisted => {
                return Err(Cause::Unenforceable.because(format!(
                    "this write could reset a protected member of `{}` to its default; list the \
                     members that have one, if any, in `upstream.schema.{}.defaults`",
                    member.root(),
                    collection.name
                )));
            }
            Some(rules) if rules.is_rejected => remove(body, member),
            _ => {}
        }
    }
    Ok(())
}

/// The members that would come back with another type, or without their milliseconds.
async fn lossy<'a>(
    validator: &Validator<'_>,
    body: &Document,
    kept: &'a [FieldPath],
) -> Result<Vec<&'a FieldPath>, Refusal> {
    let collection = validator.collection;
    let Some(id) = collection.listing.id_of(validator.stored) else {
        return Ok(Vec::new());
    };
    let mut members: Vec<_> = (kept.iter())
        .filter_map(|member| Some((member, signs_of_loss(member, value_at(body, member)?))))
        .collect();
    members.retain(|(_, signs)| !signs.is_empty());
    let all = Vec::from_iter(members.iter().flat_map(|it| &it.1));
    let shows = async |signs: Value| {
        let answer = collection
            .matches_unprobed(&id, &json!({"$or": signs}))
            .await?;
        Ok::<_, Refusal>(answer == Some(true))
    };
    if all.is_empty() || (all.len() <= MAX_CONDITIONS && !shows(json!(all)).await?) {
        return Ok(Vec::new());
    }
    let mut lossy = Vec::new();
    for (count, (member, signs)) in members.into_iter().enumerate() {
        let is_too_large = count >= MAX_CONDITIONS || signs.len() > MAX_CONDITIONS;
        if !is_too_large && shows(signs.into()).await? {
            lossy.push(member);
        }
    }
    Ok(lossy)
}

/// Conditions on the stored document, any of which means that `served` is less than it holds.
fn signs_of_loss(member: &FieldPath, served: &Value) -> Vec<Value> {
    let has_type = |field: &FieldPath, types: &[&str]| json!({field.as_str(): {"$type": types}});
    if let Value::String(text) = served {
        let is_uuid = text.len() == 36 && text.matches('-').count() == 4;
        let sign = match plain_date(text).filter(|_| text.ends_with(" GMT")) {
            Some(millis) => json!({member.as_str(): {"$gt": {"$date": millis}}}),
            None => has_type(member, &["binData"]),
        };
        return Vec::from_iter((!is_uuid).then_some(sign));
    }
    let (mut signs, mut open) = (Vec::new(), vec![(member.clone(), served)]);
    while let Some((field, value)) = open.pop() {
        let items = value.as_array().into_iter().flatten();
        open.extend(items.map(|item| (field.clone(), item)));
        let members = subdocument(value).into_iter().flatten();
        open.extend(members.filter_map(|(key, it)| Some((field.join(key).ok()?, it))));
        let sign = match value {
            Value::String(_) => has_type(&field, &PRINTED_AS_TEXT),
            _ if value.as_i64().is_some_and(|it| i32::try_from(it).is_ok()) => {
                has_type(&field, &["long"])
            }
            _ => continue,
        };
        if signs.len() <= MAX_CONDITIONS && !signs.contains(&sign) {
            signs.push(sign);
        }
    }
    signs
}
