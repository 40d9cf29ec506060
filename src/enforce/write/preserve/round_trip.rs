//! Finds the values that a write carries over from the stored document, and that would not arrive as
//! they are stored. The schema says which type each would get, and the list which it has.

use serde_json::{Value, json};

use super::validation::{INVALID_VALUE, Validator};
use crate::dialect::{Dialect, SchemaCast};
use crate::document::{Document, FieldPath, FieldSet, FieldType, plain_date};
use crate::enforce::values::{holds, holds_digest, is_password_hash, leaves, subdocument};
use crate::enforce::write::reconcile::would_erase_document;
use crate::refusal::{Cause, Refusal};

/// They keep a question within the length of a URL.
const MAX_CONDITIONS: usize = 20;
const MAX_QUESTIONS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Milliseconds,
    /// JSON cannot say its type.
    Type,
    /// It does not fit the schema, or goes through a function of the app.
    Value,
}

/// A protected scalar that is sent back as it was served.
struct Carried<'a> {
    value: &'a Value,
    /// Itself, or the list that it is in.
    field: FieldPath,
    /// Where it is, with each position in a list as it is, as `0`, and left out.
    exact: String,
    in_schema: String,
    in_filter: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PossibleLoss {
    loss: Loss,
    field: FieldPath,
    /// The condition on the stored document under which it is lost, as text to be sorted by.
    sign: String,
    /// Whether it counts as lost if the backend cannot be asked.
    is_likely: bool,
}

/// The fields outside `free`, and the members in `kept`, that `body` would spoil.
pub async fn losses(
    validator: &Validator<'_>,
    body: &Document,
    free: &FieldSet,
    kept: &[FieldPath],
) -> Result<Vec<(FieldPath, Loss)>, Refusal> {
    let Validator {
        request, stored, ..
    } = validator;
    let free = free.minus(&FieldSet::only(kept.iter().cloned()));
    let (mut carried, mut probe) = (Vec::new(), Document::new());
    for (key, value) in body {
        if let (Ok(field), Some(stored)) = (FieldPath::parse(key), stored.get(key)) {
            let [exact, in_schema, in_filter] = [key; 3].map(String::clone);
            let place = Carried {
                value,
                field,
                exact,
                in_schema,
                in_filter,
            };
            let mut nonsense = Value::Null;
            place.collect(stored, free.child(key), &mut nonsense, &mut carried);
            probe.extend((!nonsense.is_null()).then(|| (key.clone(), nonsense)));
        }
    }
    if carried.is_empty() {
        return Ok(Vec::new());
    }
    let error = validator.validate(probe).await?;
    let (mut losses, mut possible_losses) = (Vec::new(), Vec::new());
    for carried in carried {
        let Ok(in_schema) = FieldPath::parse(&carried.in_schema) else {
            continue;
        };
        let declared = request.types.at(&in_schema);
        let cast = request.dialect.cast(&error, &in_schema, carried.value);
        let cast = match (cast, declared) {
            (Some(SchemaCast::Changes), _) | (Some(SchemaCast::Coerces), None) => {
                losses.push((carried.field, Loss::Value));
                continue;
            }
            (_, Some(FieldType::String)) => continue,
            (None, Some(_)) => SchemaCast::Keeps,
            (cast, _) => cast.unwrap_or(SchemaCast::Untyped),
        };
        carried.possible_losses(request.dialect, cast, &mut possible_losses);
    }
    possible_losses.sort_unstable();
    possible_losses.dedup();
    losses.extend(confirmed(validator, &possible_losses).await?);
    Ok(losses)
}

impl<'a> Carried<'a> {
    /// Also builds `probe`, which has a list in the place of each scalar, and so fails its type.
    fn collect(self, stored: &Value, free: &FieldSet, probe: &mut Value, found: &mut Vec<Self>) {
        let mut below = |key: &str, value, stored, is_item: bool| {
            let is_in_list = is_item || self.exact != self.in_filter;
            let member = Self {
                value,
                field: (self.field.join(key).ok().filter(|_| !is_in_list))
                    .unwrap_or_else(|| self.field.clone()),
                exact: format!("{}.{key}", self.exact),
                in_schema: format!("{}.{}", self.in_schema, if is_item { "0" } else { key }),
                in_filter: match is_item {
                    true => self.in_filter.clone(),
                    false => format!("{}.{key}", self.in_filter),
                },
            };
            let place = if is_item {
                probe.get_mut(0)
            } else {
                probe.get_mut(key)
            };
            let free = if is_item { free } else { free.child(key) };
            if let Some(place) = place {
                return member.collect(stored, free, place, found);
            }
            let mut new = Value::Null;
            member.collect(stored, free, &mut new, found);
            match &mut *probe {
                _ if new.is_null() => {}
                Value::Object(members) if !is_item => drop(members.insert(key.to_owned(), new)),
                Value::Null if is_item => *probe = json!([new]),
                Value::Null => *probe = json!({key: new}),
                _ => {}
            }
        };
        match (self.value, stored) {
            _ if free.is_all() => {}
            (Value::Array(sent), Value::Array(stored)) => {
                for (position, (sent, stored)) in sent.iter().zip(stored).enumerate() {
                    below(&position.to_string(), sent, stored, true);
                }
            }
            (Value::Object(_), Value::Object(stored)) => {
                for (key, sent) in subdocument(self.value).into_iter().flatten() {
                    stored
                        .get(key)
                        .into_iter()
                        .for_each(|it| below(key, sent, it, false));
                }
            }
            (sent, _) if sent == stored && !sent.is_null() => {
                if probe.is_null() {
                    *probe = json!([INVALID_VALUE]);
                }
                found.push(self);
            }
            _ => {}
        }
    }

    /// Adds what the stored value may be, other than what it would become.
    fn possible_losses(
        &self,
        dialect: &dyn Dialect,
        cast: SchemaCast,
        possible_losses: &mut Vec<PossibleLoss>,
    ) {
        const DIGITS_OF_A_DATE: usize = 6;
        let mut possible = |loss, test: Value, is_likely| {
            let path = match loss {
                Loss::Milliseconds => &self.exact,
                Loss::Type | Loss::Value => &self.in_filter,
            };
            possible_losses.push(PossibleLoss {
                loss,
                field: self.field.clone(),
                sign: json!({path: test}).to_string(),
                is_likely,
            });
        };
        if self
            .value
            .as_i64()
            .is_some_and(|it| i32::try_from(it).is_ok())
        {
            possible(Loss::Type, json!({"$type": "long"}), false);
        }
        let Some(text) = self.value.as_str() else {
            return;
        };
        let is_hex =
            text.len() >= 24 && text.bytes().all(|it| it.is_ascii_hexdigit() || it == b'-');
        let may_be_printed = is_hex
            || text.bytes().filter(u8::is_ascii_digit).count() >= DIGITS_OF_A_DATE
            || text.parse::<f64>().is_ok();
        let types = match may_be_printed {
            true => &["binData", "objectId", "date", "decimal"][..],
            false => &["binData"],
        };
        match cast {
            SchemaCast::Untyped | SchemaCast::To("string") => {
                let is_likely = may_be_printed && cast == SchemaCast::Untyped;
                return possible(Loss::Type, json!({"$type": types}), is_likely);
            }
            SchemaCast::To(_) => {
                possible(Loss::Value, json!({"$type": ["string", "binData"]}), false)
            }
            SchemaCast::Keeps | SchemaCast::Changes | SchemaCast::Coerces => {}
        }
        if let Some(millis) = plain_date(text).filter(|_| dialect.is_rounded_date(text)) {
            possible(Loss::Milliseconds, json!({"$gt": {"$date": millis}}), false);
        }
    }
}

/// Asks about many possible losses at once, and about each only if one of them holds.
async fn confirmed(
    validator: &Validator<'_>,
    possible_losses: &[PossibleLoss],
) -> Result<Vec<(FieldPath, Loss)>, Refusal> {
    let mut questions = 0..MAX_QUESTIONS;
    let mut ask = async |operator: &str, possible_losses: &[PossibleLoss]| {
        let signs = possible_losses
            .iter()
            .filter_map(|it| it.sign.parse::<Value>().ok());
        let filter = json!({operator: Vec::from_iter(signs)});
        match questions.next() {
            Some(_) => validator.matches(&filter).await,
            None => Ok(None),
        }
    };
    let mut losses = Vec::new();
    let alike = possible_losses.chunk_by(|a, b| a.loss == b.loss);
    for possible_losses in Vec::from_iter(alike.flat_map(|it| it.chunks(MAX_CONDITIONS))) {
        let none_holds = ask("$nor", possible_losses).await?;
        for possible in possible_losses {
            // Each answer needs a match, because an empty list proves nothing.
            let one = std::slice::from_ref(possible);
            let is_lost = match none_holds {
                Some(true) => false,
                _ if possible.is_likely => ask("$nor", one).await? != Some(true),
                Some(false) => ask("$or", one).await? != Some(false),
                None => false,
            };
            losses.extend(is_lost.then(|| (possible.field.clone(), possible.loss)));
        }
    }
    Ok(losses)
}

/// All at once, as each removal from an object moves its later members.
pub fn remove(body: &mut Document, members: impl IntoIterator<Item = FieldPath>) {
    fn retain(object: &mut Document, removed: &FieldSet) {
        object.retain(|key, value| {
            let removed = removed.child(key);
            if let Some(members) = value.as_object_mut().filter(|_| !removed.is_none()) {
                retain(members, removed);
            }
            !removed.is_all()
        });
    }
    retain(body, &FieldSet::only(members));
}

/// The parser wraps them in extended JSON, which a backend of plain JSON would store as an object.
pub fn refuse_non_finite(body: &Document) -> Result<(), Refusal> {
    let is_non_finite = |value: &Value| {
        let number = value.get("$numberDouble").and_then(Value::as_str);
        matches!(number, Some("NaN" | "Infinity" | "-Infinity"))
    };
    match body.values().any(|it| holds(it, &is_non_finite)) {
        true => Err(Cause::Unenforceable
            .because("this write would have to carry a NaN or an Infinity, which JSON lacks")),
        false => Ok(()),
    }
}

/// A hook would hash a password's hash again. Leaving it out is safe, as no default is a hash.
pub fn leave_out_hashes(
    body: &mut Document,
    kept: &[FieldPath],
    is_merged: bool,
) -> Result<(), Refusal> {
    let is_hash = |text: &str| is_password_hash(text) || (is_merged && holds_digest(text));
    let kept = FieldSet::only(kept.iter().cloned());
    let hashes: Vec<_> = (leaves(body).into_iter())
        .filter(|(field, _)| kept.at(field).is_all())
        .filter_map(|(field, value)| is_hash(value.as_str()?).then_some(field))
        .collect();
    if !is_merged && !hashes.is_empty() {
        return Err(would_erase_document());
    }
    remove(body, hashes);
    Ok(())
}
