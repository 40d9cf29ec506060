//! What the check of a write assumed would be stored, and how the stored document can differ.

use std::cell::LazyCell;

use serde_json::{Value, json};

use crate::dialect::Versions;
use crate::document::{Document, FieldPath, FieldSet, Reading, Verdict, date_millis, value_at};
use crate::enforce::collection::{BlockedWrite, Collection, Fact, ProbeResult};
use crate::enforce::values::{holds_digest, is_password_hash, leaves, same};
use crate::policy::Condition;

/// One document of a write.
pub struct ExpectedWrite {
    /// What is forwarded, with nested objects and the stamps.
    pub sent: Document,
    /// `None` for a create.
    pub before: Option<Document>,
    pub stamps: Vec<(FieldPath, Value)>,
    /// What a new document must match.
    pub filter: Option<Condition>,
    /// The fields that any filter of the decision reads.
    pub tested: FieldSet,
    pub writable: FieldSet,
    pub visible: FieldSet,
    /// Members beside the written ones, which must stay as they are.
    pub kept: Vec<FieldPath>,
    /// The fields that the gateway has sent as dotted keys, which a backend may ignore.
    pub split: Vec<FieldPath>,
    /// The fields that the gateway has asked to unset, which a backend may ignore too.
    pub removed: Vec<FieldPath>,
    /// Whether the backend is said to merge objects. A member that goes is then a hook's doing.
    pub is_merged: bool,
    /// Whether the client asked to replace a document with protected fields. Their values decide
    /// which method is used and what is sent, which must not show.
    pub hides_method: bool,
}

pub struct Mismatch {
    pub what: String,
    pub blocks: Vec<BlockedWrite>,
    /// Whether only this caller's writes are blocked, as a hook may have reacted to this one alone.
    pub is_callers_own: bool,
}

impl Mismatch {
    pub fn of_keys(what: String, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            what,
            blocks: keys
                .into_iter()
                .map(|key| BlockedWrite::Key(key.into()))
                .collect(),
            is_callers_own: false,
        }
    }
}

impl ExpectedWrite {
    /// What is wrong for certain with the document as it is served now.
    pub fn mismatch_in(&self, stored: &Document, collection: &Collection) -> Option<Mismatch> {
        let moved = self.moved(stored, collection);
        if let Some((key, field)) = moved.first() {
            let what = format!("what was sent as {key:?} was stored in `{field}`");
            let not_served = self.not_served(stored);
            // Block all these keys. Blocking only the one that moved would reveal a hidden value.
            if not_served.len() > 1 && moved.iter().any(|it| !self.visible.covers(&it.1)) {
                let all = Mismatch::of_keys(what, not_served.iter().map(|it| it.0.as_str()));
                return Some(Mismatch {
                    is_callers_own: true,
                    ..all
                });
            }
            return Some(Mismatch::of_keys(what, moved.into_iter().map(|it| it.0)));
        }
        for (field, stamp) in self.stamp_conditions(collection) {
            let is_another = stamp.test(stored, Reading::Collated) == Verdict::No;
            // A change of letter case matters only in a field that a filter tests.
            let is_respelled =
                self.tested.touches(&field) && stamp.test(stored, Reading::Served) == Verdict::No;
            if is_another || is_respelled {
                let what = format!("`{field}` does not hold its stamp");
                let aliases =
                    Vec::from_iter(self.not_served(stored).iter().map(|it| it.0.to_string()));
                if is_another && !aliases.is_empty() {
                    return Some(Mismatch::of_keys(what, aliases));
                }
                return Some(Mismatch {
                    what,
                    blocks: vec![BlockedWrite::values_of(&self.sent, FieldSet::only([field]))],
                    is_callers_own: true,
                });
            }
        }
        if let Some(filter) = &self.filter
            && filter.test(stored, Reading::Served) == Verdict::No
        {
            return Some(self.outside(filter, stored));
        }
        let before = self.before.as_ref()?;
        let is_literal = |field: &&FieldPath| {
            let key = field.as_str();
            field.parent().is_some() && stored.contains_key(key) && !before.contains_key(key)
        };
        if let Some(field) = self.split.iter().find(is_literal) {
            collection.remember(Fact::StoresPathsAsKeys, ProbeResult::Yes);
            let what = format!("the dotted key `{field}` was stored as a field of that name");
            return Some(Mismatch::of_keys(what, None::<String>));
        }
        if let Some(field) = self.removed.first()
            && (self.removed.iter()).all(|it| value_at(stored, it) == value_at(before, it))
        {
            let what = format!("`{field}` was left out of a PUT, and `$unset` did not remove it");
            return Some(Mismatch::of_keys(what, None::<String>));
        }
        let is_change = |field: &&FieldPath| {
            let values = value_at(before, field).zip(value_at(&self.sent, field));
            self.visible.covers(field) && values.is_some_and(|(then, sent)| !same(then, sent))
        };
        let mut changes = self
            .split
            .iter()
            .filter(|it| it.parent().is_some())
            .filter(is_change)
            .peekable();
        if let Some(&field) = changes.peek()
            && changes.all(|it| value_at(stored, it) == value_at(before, it))
        {
            return Some(Mismatch {
                what: format!(
                    "`{field}` was sent as a dotted key, to keep the members beside it, and was ignored (if the \
                     backend merges objects, add the lines that `docgate probe --write` prints)"
                ),
                blocks: Vec::new(),
                is_callers_own: true,
            });
        }
        // mongoose drops a list that is sent for an object, and the object with it.
        let is_dropped = |(key, sent): &(&String, &Value)| {
            sent.get(0).is_some_and(Value::is_object)
                && !self.tested.child(key).is_none()
                && before.get(*key).is_some_and(Value::is_object)
                && !stored.contains_key(*key)
        };
        if let Some((key, _)) = self.sent.iter().find(is_dropped) {
            let fault = Mismatch::of_keys(format!("{key:?} was erased, not set"), [key]);
            return Some(Mismatch {
                is_callers_own: true,
                ..fault
            });
        }
        let is_versioned = collection.dialect.writes().versions != Versions::Unversioned;
        // A hook may set a protected field, as with `updated_by`. One that hashes or wraps a value
        // that was sent along has destroyed it.
        let is_hashed = |field: &FieldPath, then: &Value, now: &Value| {
            then.as_str().zip(now.as_str()).is_some_and(|(then, now)| {
                let is_wrapped =
                    !then.is_empty() && now.contains(then) && now.len() > then.len() + 4;
                is_password_hash(now)
                    || ((is_wrapped || holds_digest(now)) && !self.visible.covers(field))
            })
        };
        // If a member beside this one has stayed without being sent, a hook has removed this one.
        let stayed = LazyCell::new(|| self.stayed(before, stored));
        let was_merged = |field: &FieldPath| {
            self.is_merged || field.parent().is_some_and(|it| !stayed.at(&it).is_none())
        };
        let is_lost = |field: &&FieldPath| match (value_at(before, field), value_at(stored, field))
        {
            (Some(then), Some(now)) if same(then, now) => false,
            (Some(then), Some(now)) if self.has(field) => is_hashed(field, then, now),
            (Some(_), Some(now)) => *now == json!({}) || (is_versioned && looks_like_default(now)),
            (Some(then), None) => *then != json!({}) && !was_merged(field),
            (None, _) => false,
        };
        let field = self.kept.iter().find(is_lost)?;
        let what =
            format!("`{field}` did not survive a write beside it (see `upstream.api.update`)");
        Some(Mismatch {
            what,
            blocks: vec![BlockedWrite::Object(field.root().to_owned())],
            is_callers_own: false,
        })
    }

    /// The fields that were not sent, and are as they were.
    fn stayed(&self, before: &Document, stored: &Document) -> FieldSet {
        let mut stayed = leaves(before);
        stayed.retain(|(field, then)| !self.has(field) && value_at(stored, field) == Some(then));
        FieldSet::only(stayed.into_iter().map(|(field, _)| field))
    }

    fn has(&self, field: &FieldPath) -> bool {
        value_at(&self.sent, field).is_some()
    }

    /// The values in fields that the policy cares about, which this write did not send there.
    fn unsent<'a>(&self, stored: &'a Document) -> Vec<(FieldPath, &'a Value)> {
        let is_guarded = |field: &FieldPath| {
            !self.writable.covers(field)
                || self.stamps.iter().any(|(stamp, _)| stamp.overlaps(field))
        };
        let mut unsent = leaves(stored);
        unsent.retain(|(field, value)| {
            let had = |it: &Document| value_at(it, field).is_some_and(|it| same(it, value));
            // A create's own filter is tested as a whole.
            let is_guarded =
                is_guarded(field) || (self.before.is_some() && self.tested.touches(field));
            is_guarded && !had(&self.sent) && !self.before.as_ref().is_some_and(had)
        });
        unsent
    }

    /// Notes what a write that has passed shows: which values the backend fills in by itself, and
    /// which keys it does not store anywhere.
    pub fn learn(&self, stored: &Document, collection: &Collection) {
        const LONGEST_DEFAULT: usize = 20;
        /// Each goes through the whole document.
        const MAX_SEARCHES: usize = 64;
        let (not_served, unsent) = (self.not_served(stored), self.unsent(stored));
        let printed = json!(stored).to_string().to_lowercase();
        for (key, value) in not_served.iter().take(MAX_SEARCHES) {
            let text = value.as_str().map(|it| it.trim().to_lowercase());
            // Any other text could have been cast, or could have left the field as it was.
            let is_word = |text: &String| {
                text.len() > 5
                    && text.contains(char::is_alphabetic)
                    && !text.contains(|it: char| it.is_control() || matches!(it, '"' | '\\'))
            };
            if self.before.is_none()
                && text
                    .filter(is_word)
                    .is_some_and(|it| !printed.contains(&it))
            {
                collection.remember(Fact::IsNoAlias(key), ProbeResult::Yes);
            }
        }
        let may_be_sent = |value: &Value| not_served.iter().any(|it| same(it.1, value));
        if self.before.is_some() || unsent.iter().any(|it| may_be_sent(it.1)) {
            return;
        }
        for (field, value) in &unsent {
            let value = value.to_string();
            if value.len() <= LONGEST_DEFAULT {
                collection.remember(Fact::Fills(field, &value), ProbeResult::Yes);
            }
        }
        collection.remember(Fact::DefaultsAreKnown, ProbeResult::Yes);
    }

    /// Keys whose values have turned up in such a field, as an alias does.
    fn moved(&self, stored: &Document, collection: &Collection) -> Vec<(String, FieldPath)> {
        // mongoose drops unknown keys, and a default is too often the same flag or number by chance.
        let drops_keys = collection.dialect.writes().drops_unknown_keys;
        let flags_tell = !drops_keys || collection.has_seen(Fact::DefaultsAreKnown);
        let mut changed = self.unsent(stored);
        changed.retain(|(field, value)| {
            let is_text = value.as_str().is_some_and(|it| !it.is_empty());
            let is_flag = value.is_boolean() || value.is_number();
            let printed = value.to_string();
            let is_default = collection.has_seen(Fact::Fills(field, &printed));
            self.before.is_some() || (!is_default && (is_text || (is_flag && flags_tell)))
        });
        // `{"owner": {"_id": x}}` is a cast of `owner`, which the check has allowed for.
        let target = |key: &FieldPath, value: &Value| {
            (changed.iter()).find(|it| same(it.1, value) && !it.0.overlaps(key))
        };
        let is_cleared = |key: &FieldPath| collection.has_seen(Fact::IsNoAlias(key));
        (self.not_served(stored).into_iter())
            .filter(|(key, value)| !value.is_string() || !is_cleared(key))
            .filter_map(|(key, value)| Some((key.to_string(), target(&key, value)?.0.clone())))
            .collect()
    }

    pub fn not_served(&self, stored: &Document) -> Vec<(FieldPath, &Value)> {
        let is_stamp = |field| self.stamps.iter().any(|(stamp, _)| stamp.overlaps(field));
        let sent = leaves(&self.sent);
        let not_served =
            (sent.iter()).filter(|it| value_at(stored, &it.0).is_none() && !is_stamp(&it.0));
        not_served.cloned().collect()
    }

    /// The fields of a filter that were sent, and are not served.
    pub fn missing(&self, filter: &Condition, stored: &Document) -> Vec<FieldPath> {
        let mut fields = filter.fields().unwrap_or_default();
        fields.retain(|field| {
            value_at(&self.sent, field).is_some_and(|it| !it.is_null())
                && value_at(stored, field).is_none()
        });
        fields
    }

    pub fn outside(&self, filter: &Condition, stored: &Document) -> Mismatch {
        let is_aliased = |field: &FieldPath| {
            let (sent, now) = (value_at(&self.sent, field), value_at(stored, field));
            sent.zip(now).is_some_and(|(sent, now)| !same(sent, now))
        };
        let fields = filter.fields().unwrap_or_default();
        let is_changed = fields.iter().any(is_aliased);
        let missing = self.missing(filter, stored);
        let is_stored =
            |value| (fields.iter()).any(|it| !self.has(it) && value_at(stored, it) == Some(value));
        let aliases = (self.not_served(stored).into_iter())
            .filter(|(_, value)| is_changed || is_stored(*value))
            .map(|it| it.0);
        let keys = Vec::from_iter(aliases.chain(missing).map(|field| field.to_string()));
        let names = Vec::from_iter(fields.iter().map(|field| format!("`{field}`"))).join(", ");
        let what = format!("it is outside the filter on {names} that it passed");
        if !keys.is_empty() {
            return Mismatch::of_keys(what, keys);
        }
        let mut failed = self.assumptions();
        failed.retain(|it| !is_changed && it.0.test(stored, Reading::Served) != Verdict::Yes);
        let mut blocks = Vec::from_iter(failed.into_iter().map(|it| BlockedWrite::Assuming(it.1)));
        if blocks.is_empty() {
            blocks.push(BlockedWrite::values_of(&self.sent, filter.roots()));
        }
        Mismatch {
            what,
            blocks,
            is_callers_own: is_changed,
        }
    }

    /// The clauses of the filter that passed with a field left out, which a default could fill.
    /// Each comes with a text that is equal for the writes which assume the same.
    pub fn assumptions(&self) -> Vec<(Condition, String)> {
        let is_open = |it: &&Condition| it.fields().iter().flatten().any(|it| !self.has(it));
        let clauses = (self.filter.iter().filter(is_open))
            .flat_map(|it| Condition::conjuncts(it.json().clone(), it.types()));
        let named = clauses.filter(|it| is_open(&it)).map(|clause| {
            let fields = clause.fields().unwrap_or_default();
            let sent = fields
                .iter()
                .map(|it| value_at(&self.sent, it).map(|value| [value]));
            let text = json!([self.before.is_none(), clause.json(), Vec::from_iter(sent)]);
            (clause, text.to_string())
        });
        named.collect()
    }

    pub fn assumed(&self) -> Vec<String> {
        self.assumptions().into_iter().map(|it| it.1).collect()
    }

    /// Dates are left out: backends round them, or set the time themselves.
    pub fn stamp_conditions(&self, collection: &Collection) -> Vec<(FieldPath, Condition)> {
        let stamps = (self.stamps.iter()).map(|(field, value)| (field.to_string(), value.clone()));
        (leaves(&stamps.collect()).into_iter())
            .filter(|(_, value)| {
                !value.is_null() && !value.is_array() && date_millis(value).is_none()
            })
            .filter_map(|(field, value)| {
                let filter = json!({field.as_str(): {"$eq": value}});
                Some((field, Condition::typed(filter, &collection.types)?))
            })
            .collect()
    }
}

fn looks_like_default(value: &Value) -> bool {
    value.is_null()
        || value.is_boolean()
        || value.as_f64() == Some(0.0)
        || value == ""
        || value == "0"
}
