//! MongoDB updates: which paths they change, and what they leave behind.

mod apply;
mod dotted;
#[cfg(test)]
mod tests;

use serde_json::{Value, json};

pub use dotted::{expand_dotted, expand_top_level, set_at};

use super::keys::{DBREF_KEYS, find_key, nearest};
use super::value::Bson;
use super::{Document, FieldPath, Filter, FilterError, PathError, is_positional};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub path: FieldPath,
    pub operator: Operator,
    pub operand: Value,
    /// Whether it is a `$set` that is written as a plain key. A backend's hooks may see only those.
    pub is_plain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    Set,
    Unset,
    SetOnInsert,
    Inc,
    Mul,
    Min,
    Max,
    CurrentDate,
    Rename,
    Push,
    AddToSet,
    Pop,
    Pull,
    PullAll,
    Bit,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UpdateError {
    #[error("unknown update operator `{name:.64}`; the nearest one is `{nearest}`")]
    UnknownOperator { name: String, nearest: &'static str },
    #[error("`{operator}` takes {expected}")]
    Operand {
        operator: &'static str,
        expected: &'static str,
    },
    #[error("`{0}` and `{1}` cannot both be written")]
    Conflict(FieldPath, FieldPath),
    #[error("the key `{0:.64}` cannot be stored: it reads as an operator or a path")]
    Key(String),
    #[error("a `$pull` condition cannot use `{0}`")]
    OpaqueCondition(String),
    #[error("in a `$pull` condition: {0}")]
    Condition(#[from] FilterError),
    #[error("`{0}` lies below a value that is not an object")]
    Blocked(FieldPath),
    #[error("the positions in `{0}` must count from 0, with no gap and no other key")]
    Positions(FieldPath),
    #[error("the document is nested too deeply")]
    TooDeep,
    #[error(transparent)]
    Path(#[from] PathError),
}

impl Update {
    /// Reads operators as MongoDB does, and plain keys as `$set`.
    pub fn parse(update: Document) -> Result<Self, UpdateError> {
        let mut changes = Vec::new();
        for (key, value) in update {
            if !key.starts_with('$') {
                changes.push(Change {
                    is_plain: true,
                    ..Change::parse(&key, Operator::Set, value)?
                });
                continue;
            }
            let operator = Operator::parse(key)?;
            let Value::Object(fields) = value else {
                return Err(operator.takes("an object of fields"));
            };
            for (path, operand) in fields {
                changes.push(Change::parse(&path, operator, operand)?);
            }
        }
        refuse_conflicts(changes.iter().flat_map(Change::paths).collect())?;
        Ok(Self { changes })
    }

    /// The update with every change under its operator: `{"$set": {…}, …}`.
    #[cfg(any(test, feature = "internals"))]
    pub fn into_operators(mut self) -> Document {
        self.changes.iter_mut().for_each(|it| it.is_plain = false);
        self.into_document()
    }

    /// The update as it was written: plain keys stay plain, beside the operators.
    pub fn into_document(self) -> Document {
        let mut update = Document::new();
        for change in self.changes {
            let fields = match change.is_plain {
                true => Some(&mut update),
                false => {
                    (update.entry(change.operator.name()).or_insert(json!({}))).as_object_mut()
                }
            };
            fields.map(|fields| fields.insert(change.path.to_string(), change.operand));
        }
        update
    }
}

impl Change {
    /// A plain key.
    pub fn set(path: FieldPath, operand: Value) -> Self {
        Self {
            path,
            operator: Operator::Set,
            operand,
            is_plain: true,
        }
    }

    /// The paths written: the change's own, and the target of a `$rename`.
    pub fn paths(&self) -> impl Iterator<Item = FieldPath> + use<> {
        [self.path.clone()].into_iter().chain(self.rename_target())
    }

    fn parse(path: &str, operator: Operator, operand: Value) -> Result<Self, UpdateError> {
        let path = update_path(path)?;
        match operator {
            Operator::Rename => {
                let wrong = || operator.takes("two paths without positional operators");
                let target = update_path(operand.as_str().ok_or_else(wrong)?)?;
                if path.segments().chain(target.segments()).any(is_positional) {
                    return Err(wrong());
                }
            }
            Operator::CurrentDate => {
                let is_type = |name| operand == json!({ "$type": name });
                if !(operand.is_boolean() || is_type("date") || is_type("timestamp")) {
                    return Err(operator.takes("true, or a `$type` of date or timestamp"));
                }
            }
            Operator::Push | Operator::AddToSet => check_additions(operator, &operand)?,
            Operator::Pull if matches!(Bson::of(&operand), Bson::Object(_)) => {
                let condition = Filter::parse(&json!({ "element": { "$elemMatch": operand } }))?;
                if let Err(opaque) = condition.fields() {
                    return Err(UpdateError::OpaqueCondition(opaque.to_owned()));
                }
            }
            _ => check_storable(&operand)?,
        }
        Ok(Self {
            path,
            operator,
            operand,
            is_plain: false,
        })
    }

    fn rename_target(&self) -> Option<FieldPath> {
        let target = (self.operand.as_str()).filter(|_| self.operator == Operator::Rename)?;
        FieldPath::parse(target).ok()
    }
}

impl Operator {
    const NAMES: [(&str, Self); 15] = [
        ("$set", Self::Set),
        ("$unset", Self::Unset),
        ("$setOnInsert", Self::SetOnInsert),
        ("$inc", Self::Inc),
        ("$mul", Self::Mul),
        ("$min", Self::Min),
        ("$max", Self::Max),
        ("$currentDate", Self::CurrentDate),
        ("$rename", Self::Rename),
        ("$push", Self::Push),
        ("$addToSet", Self::AddToSet),
        ("$pop", Self::Pop),
        ("$pull", Self::Pull),
        ("$pullAll", Self::PullAll),
        ("$bit", Self::Bit),
    ];

    pub fn name(self) -> &'static str {
        let known = Self::NAMES.into_iter().find(|known| known.1 == self);
        known.map_or("", |(name, _)| name)
    }

    fn parse(name: String) -> Result<Self, UpdateError> {
        match Self::NAMES.into_iter().find(|known| known.0 == name) {
            Some((_, operator)) => Ok(operator),
            None => Err(UpdateError::UnknownOperator {
                nearest: nearest(&name, Self::NAMES.map(|(name, _)| name)),
                name,
            }),
        }
    }

    fn takes(self, expected: &'static str) -> UpdateError {
        UpdateError::Operand {
            operator: self.name(),
            expected,
        }
    }
}

fn update_path(text: &str) -> Result<FieldPath, UpdateError> {
    let path = FieldPath::parse(text)?;
    let allowed = |segment: &str| {
        !segment.starts_with('$') || is_positional(segment) || DBREF_KEYS.contains(&segment)
    };
    if text.starts_with('$') || !path.segments().all(allowed) {
        return Err(UpdateError::Key(text.to_owned()));
    }
    Ok(path)
}

/// The operand of `$push` or `$addToSet`: one value, or `$each` with its modifiers.
fn check_additions(operator: Operator, operand: &Value) -> Result<(), UpdateError> {
    let Some(modifiers) = operand.as_object().filter(|o| o.contains_key("$each")) else {
        return check_storable(operand);
    };
    modifiers
        .iter()
        .try_for_each(|(key, value)| match key.as_str() {
            "$each" if value.is_array() => check_storable(value),
            "$each" => Err(operator.takes("a list in `$each`")),
            "$position" | "$slice" | "$sort" if operator == Operator::Push => {
                refuse_key(find_key(value, |key| key.starts_with('$')))
            }
            _ => Err(operator.takes("only its own modifiers beside `$each`")),
        })
}

/// A backend may read `$` keys as operators and dotted keys as paths, wherever they stand.
fn check_storable(value: &Value) -> Result<(), UpdateError> {
    refuse_key(find_key(value, |key| {
        key.starts_with('$') || key.contains('.')
    }))
}

fn refuse_key(key: Option<&str>) -> Result<(), UpdateError> {
    key.map_or(Ok(()), |key| Err(UpdateError::Key(key.to_owned())))
}

/// Refuses two paths of which one is the other or lies below it.
fn refuse_conflicts(mut paths: Vec<FieldPath>) -> Result<(), UpdateError> {
    // Sorted by segment, a path is followed directly by those below it.
    paths.sort_unstable_by(|a, b| a.segments().cmp(b.segments()));
    match paths.array_windows().find(|[a, b]| b.starts_with(a)) {
        Some([a, b]) => Err(UpdateError::Conflict(a.clone(), b.clone())),
        None => Ok(()),
    }
}
