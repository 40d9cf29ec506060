//! Values that the policy sets on every write, whatever the client sent.

use serde_json::Value;

use crate::dialect::Dialect;
use crate::document::{
    Change, Document, FieldPath, Operator, Update, is_typed_value, root_of, set_at,
};
use crate::policy::Grant;
use crate::refusal::{Cause, Refusal};

#[derive(Default, PartialEq)]
pub struct Stamps(Vec<(FieldPath, Value)>);

impl Stamps {
    /// The stamps of all these grants, which must agree.
    pub fn of<'a>(
        grants: impl IntoIterator<Item = &'a Grant>,
        dialect: &dyn Dialect,
    ) -> Result<Self, Refusal> {
        let mut stamps = Vec::new();
        for (path, value) in grants.into_iter().flat_map(|grant| &grant.stamps) {
            let stamp = (path.clone(), dialect.encode_value(value.clone()));
            if stamps.contains(&stamp) {
                continue;
            }
            if stamps.iter().any(|(other, _)| path.overlaps(other)) {
                return Err(Cause::Forbidden.because(format!(
                    "the rules that cover this write disagree about `{path}`"
                )));
            }
            stamps.push(stamp);
        }
        Ok(Self(stamps))
    }

    /// The same as the policy gives them, with their types.
    pub fn as_in_policy<'a>(grants: impl Iterator<Item = &'a Grant>) -> Vec<(FieldPath, Value)> {
        let mut stamps = Vec::new();
        for stamp in grants.flat_map(|grant| &grant.stamps) {
            stamps.extend((!stamps.contains(stamp)).then(|| stamp.clone()));
        }
        stamps
    }

    pub fn paths(&self) -> impl Iterator<Item = &FieldPath> {
        self.0.iter().map(|(path, _)| path)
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

    pub fn apply(&self, document: &mut Document) -> Result<(), Refusal> {
        self.0.iter().try_for_each(|(stamp, value)| {
            set_at(document, stamp, value.clone()).map_err(|_| disturbed(stamp))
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
        for (stamp, value) in &self.0 {
            match update
                .changes
                .iter_mut()
                .find_map(|change| enclosing(change, stamp))
            {
                Some((parent, rest)) => {
                    let rest = FieldPath::parse(rest).map_err(|_| disturbed(stamp))?;
                    set_at(parent, &rest, value.clone()).map_err(|_| disturbed(stamp))?;
                }
                None => update
                    .changes
                    .push(Change::set(stamp.clone(), value.clone())),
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
    Cause::Forbidden.because(format!(
        "the field `{stamp}` is set by the gateway, and this write would disturb it"
    ))
}
