//! Keeps the history of a large record in proportion to its changes.
//!
//! A change's `before` is stored as a delta from its `after`. Once a later change starts from that
//! `after`, it is replaced by a reference to that change's `before`. Both begin with [`MARK`], as no
//! JSON does. A record's last change always has its `after` whole.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use similar::{Algorithm, DiffOp, capture_diff_slices_deadline};

use super::{ChangeId, Pending, RecordChange, StoreError, StoredChange};

const MARK: char = '~';
/// A smaller record is stored whole.
const LARGE_BYTES: usize = 1024;
/// Past this, a delta is longer than it need be.
const DIFF_TIME: Duration = Duration::from_millis(100);

/// A change as it is written.
pub(super) struct EncodedChange {
    pub stored: StoredChange,
    /// If the record's previous change has this `after`, it may now refer to this change.
    pub superseded: Option<String>,
}

pub(super) fn encode(change: &RecordChange) -> EncodedChange {
    let [mut before, after] =
        [&change.before, &change.after].map(|body| body.as_ref().map(Value::to_string));
    let mut superseded = None;
    if let Some((whole, after)) = before.as_mut().zip(after.as_ref())
        && whole.len() >= LARGE_BYTES
        && let delta = delta(after, whole)
        && delta.len() < whole.len() / 2
    {
        // Leaving one whole now and then keeps chains short, and at most doubles the space.
        let stays_whole = fastrand::usize(..whole.len()) < delta.len();
        superseded = Some(std::mem::replace(whole, delta)).filter(|_| !stays_whole);
    }
    EncodedChange {
        stored: StoredChange { before, after },
        superseded,
    }
}

pub(super) fn reference_to(id: ChangeId) -> String {
    format!("{MARK}{}.{}", id.revision, id.number)
}

pub(super) fn referent(after: &str) -> Option<ChangeId> {
    let (revision, number) = after.strip_prefix(MARK)?.split_once('.')?;
    Some(ChangeId {
        revision: revision.parse().ok()?,
        number: number.parse().ok()?,
    })
}

/// The whole `before` of a change. `fetch` reads that change and the later ones that it leads to.
pub(super) async fn before_of<'a>(
    mut id: ChangeId,
    fetch: impl Fn(ChangeId) -> Pending<'a, StoredChange>,
) -> Result<String, StoreError> {
    let mut deltas = Vec::new();
    let whole = loop {
        let StoredChange { before, after } = fetch(id).await?;
        let (before, after) = before.zip(after).ok_or_else(damaged)?;
        deltas.push(before);
        match referent(&after) {
            Some(next) if next.revision > id.revision => id = next,
            Some(_) => return Err(damaged()),
            None => break after,
        }
    };
    (deltas.into_iter().rev()).try_fold(whole, |after, before| expand(before, &after))
}

/// A stored `before` as whole text.
pub(super) fn expand(before: String, after: &str) -> Result<String, StoreError> {
    let Some(delta) = before.strip_prefix(MARK) else {
        return Ok(before);
    };
    let pieces: Vec<Value> = serde_json::from_str(delta).map_err(|_| damaged())?;
    let offset = |piece: &Value, end| usize::try_from(piece.get(end)?.as_u64()?).ok();
    let texts = pieces.iter().map(|piece| match piece {
        Value::String(text) => Some(text.as_str()),
        range => after.get(offset(range, 0)?..offset(range, 1)?),
    });
    texts.collect::<Option<_>>().ok_or_else(damaged)
}

/// A list of the pieces of `wanted`: each is text, or the start and end of some bytes of `base`.
fn delta(base: &str, wanted: &str) -> String {
    let [base, wanted] = [base, wanted].map(|text| Vec::from_iter(text.split_inclusive(',')));
    let deadline = Some(Instant::now() + DIFF_TIME);
    let steps = capture_diff_slices_deadline(Algorithm::Myers, &base, &wanted, deadline);
    let mut end = 0;
    let pieces = steps.iter().filter_map(|step| {
        let start = end;
        end += base
            .get(step.old_range())?
            .iter()
            .map(|it| it.len())
            .sum::<usize>();
        match step {
            DiffOp::Equal { .. } => Some(json!([start, end])),
            DiffOp::Delete { .. } => None,
            _ => Some(wanted.get(step.new_range())?.concat().into()),
        }
    });
    format!("{MARK}{}", Value::from_iter(pieces))
}

pub(super) fn damaged() -> StoreError {
    StoreError::Unusable(
        "its history refers to a change that is missing or damaged; restore it from one point in time"
            .to_owned(),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::property::check;

    #[test]
    fn a_delta_gives_back_the_text() {
        const TEXT: &str = "(a,|b,|é,|~|,|\"|\\\\){0,30}";
        check(500, (TEXT, TEXT), |(base, wanted)| {
            prop_assert_eq!(expand(delta(&base, &wanted), &base), Ok(wanted));
            Ok(())
        });
    }
}
