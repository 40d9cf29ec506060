//! Values that the policy sets on every write, whatever the client sent.

use serde_json::Value;

use crate::dialect::{Dialect, UpdateStyle};
use crate::document::{
    Change, Document, FieldPath, Operator, Update, is_typed_value, root_of, set_at, value_at,
};
use crate::policy::{Grant, Stamp, StampMode};
use crate::refusal::{Breach, Cause, Refusal};

pub struct Stamps {
    stamps: Vec<Stamp>,
    dialect: &'static dyn Dialect,
}

impl Stamps {
    /// The stamps of all these grants on a body, which must agree. A default gives way to the body,
    /// and to any other stamp.
    pub fn of<'a>(
        grants: impl IntoIterator<Item = &'a Grant>,
        dialect: &'static dyn Dialect,
        sent: &Document,
    ) -> Result<Self, Refusal> {
        let all = grants.into_iter().flat_map(|grant| &grant.stamps);
        let (defaults, firm): (Vec<_>, Vec<_>) = all.partition(|it| it.mode == StampMode::Default);
        let encoded = |stamp: &Stamp| dialect.encode_value(stamp.value.clone());
        let mut stamps = Vec::<Stamp>::new();
        for stamp in firm.into_iter().chain(defaults) {
            let is_default = stamp.mode == StampMode::Default;
            match stamps.iter().find(|other| stamp.path.overlaps(&other.path)) {
                None if is_default && writes_to(sent, stamp.path.root()) => {}
                None => stamps.push(stamp.clone()),
                Some(_) if is_default => {}
                Some(other)
                    if (&other.path, other.mode) == (&stamp.path, stamp.mode)
                        && encoded(other) == encoded(stamp) => {}
                Some(_) => {
                    return Err(Cause::Forbidden.because(format!(
                        "the rules that cover this write disagree about `{}`",
                        stamp.path
                    )));
                }
            }
        }
        Ok(Self { stamps, dialect })
    }

    /// Those that set a value, as the policy gives them, with their types.
    pub fn as_in_policy(&self) -> Vec<(FieldPath, Value)> {
        let set = (self.stamps.iter()).filter(|it| !matches!(it.mode, StampMode::Apply(_)));
        set.map(|it| (it.path.clone(), it.value.clone())).collect()
    }

    pub fn paths(&self) -> impl Iterator<Item = &FieldPath> {
        self.stamps.iter().map(|stamp| &stamp.path)
    }

    fn changes(&self) -> impl Iterator<Item = Change> {
        self.stamps.iter().map(|Stamp { path, value, mode }| {
            let set = Change::set(path.clone(), self.dialect.encode_value(value.clone()));
            match *mode {
                StampMode::Apply(operator) => Change {
                    operator,
                    is_plain: false,
                    ..set
                },
                StampMode::Set | StampMode::Default => set,
            }
        })
    }

    /// Only MongoDB's own operators are sure to find the stored value as it is.
    fn require_operators(&self, change: &Change) -> Result<(), Refusal> {
        match self.dialect.writes().style == UpdateStyle::Operators
            && self.dialect.typing().is_exact()
        {
            true => Ok(()),
            false => Err(cannot_apply(change)),
        }
    }

    /// Refuses dotted keys and operators that reach into a stamp. Call it before they are expanded.
    pub fn guard(&self, sent: &Document) -> Result<(), Refusal> {
        for (key, value) in sent {
            let operands = value
                .as_object()
                .filter(|_| key.starts_with('$'))
                .into_iter()
                .flatten();
            let targets = operands.flat_map(|(field, operand)| {
                [
                    Some(field.as_str()),
                    operand.as_str().filter(|_| key == "$rename"),
                ]
            });
            for field in targets
                .flatten()
                .filter_map(|field| FieldPath::parse(field).ok())
            {
                self.refuse_if(|stamp| field.overlaps(stamp))?;
            }
            if root_of(key) != key
                && let Ok(field) = FieldPath::parse(key)
            {
                self.refuse_if(|stamp| field.overlaps(stamp) && !stamp.starts_with(&field))?;
            }
        }
        Ok(())
    }

    /// Takes out what the client sent for stamped fields.
    pub fn strip(&self, document: &mut Document) -> Result<(), Refusal> {
        self.paths()
            .try_for_each(|stamp| strip(document, stamp.as_str(), stamp))
    }

    /// Stamps a whole document, which is new or takes the place of `stored`.
    pub fn apply(&self, document: &mut Document, stored: Option<&Document>) -> Result<(), Refusal> {
        self.changes().try_for_each(|mut change| {
            if change.operator != Operator::Set {
                stored.map_or(Ok(()), |_| self.require_operators(&change))?;
                let changes = vec![change.clone()];
                let (after, unknown) = Update { changes }.apply(stored.unwrap_or(&Document::new()));
                let value = value_at(&after, &change.path).filter(|_| unknown.is_empty());
                change.operand = value.ok_or_else(|| cannot_apply(&change))?.clone();
            }
            set_at(document, &change.path, change.operand).map_err(|_| disturbed(&change.path))
        })
    }

    pub fn strip_from(&self, update: &mut Update) -> Result<(), Refusal> {
        update.changes.retain(|change| {
            change.operator != Operator::Set || !self.paths().any(|stamp| *stamp == change.path)
        });
        for change in &mut update.changes {
            for stamp in self.paths() {
                let overlaps = change.paths().any(|path| path.overlaps(stamp));
                match enclosing(change, stamp) {
                    Some((parent, rest)) => strip(parent, rest, stamp)?,
                    None if overlaps => return Err(disturbed(stamp)),
                    None => {}
                }
            }
        }
        Ok(())
    }

    pub fn apply_to(&self, update: &mut Update) -> Result<(), Refusal> {
        for own in self.changes() {
            let stamp = &own.path;
            if own.operator != Operator::Set {
                self.require_operators(&own)?;
            }
            match (update.changes.iter_mut()).find_map(|change| enclosing(change, stamp)) {
                Some((parent, rest)) if own.operator == Operator::Set => {
                    let rest = FieldPath::parse(rest).map_err(|_| disturbed(stamp))?;
                    set_at(parent, &rest, own.operand).map_err(|_| disturbed(stamp))?;
                }
                Some(_) => return Err(disturbed(stamp)),
                None => update.changes.push(own),
            }
        }
        Ok(())
    }

    fn refuse_if(&self, disturbs: impl Fn(&FieldPath) -> bool) -> Result<(), Refusal> {
        self.paths()
            .find(|stamp| disturbs(stamp))
            .map_or(Ok(()), |stamp| Err(disturbed(stamp)))
    }
}

/// Whether a body names a top-level field, by itself or under an operator.
fn writes_to(sent: &Document, field: &str) -> bool {
    sent.iter().any(|(key, value)| match value {
        Value::Object(operands) if key.starts_with('$') => writes_to(operands, field),
        _ => root_of(key) == field,
    })
}

fn cannot_apply(change: &Change) -> Refusal {
    Cause::Unenforceable.because(format!(
        "the gateway must apply `{}` to `{}`, and cannot do so in this write",
        change.operator.name(),
        change.path
    ))
}

/// The object that a change sets above a stamp, and the stamp's path inside it.
fn enclosing<'a, 'b>(
    change: &'a mut Change,
    stamp: &'b FieldPath,
) -> Option<(&'a mut Document, &'b str)> {
    let rest = stamp
        .as_str()
        .strip_prefix(change.path.as_str())?
        .strip_prefix('.')?;
    if change.operator != Operator::Set || is_typed_value(&change.operand) {
        return None;
    }
    Some((change.operand.as_object_mut()?, rest))
}

fn strip(document: &mut Document, path: &str, stamp: &FieldPath) -> Result<(), Refusal> {
    let Some((key, rest)) = path.split_once('.') else {
        document.shift_remove(path);
        return Ok(());
    };
    let Some(value) = document.get_mut(key) else {
        return Ok(());
    };
    let is_scalar = is_typed_value(value);
    let parent = value
        .as_object_mut()
        .filter(|_| !is_scalar)
        .ok_or_else(|| disturbed(stamp))?;
    strip(parent, rest, stamp)?;
    if parent.is_empty() {
        document.shift_remove(key);
    }
    Ok(())
}

pub fn disturbed(stamp: &FieldPath) -> Refusal {
    Cause::Forbidden
        .because(format!(
            "the field `{stamp}` is set by the gateway, and this write would disturb it"
        ))
        .with_breach(Breach::Stamp)
}
