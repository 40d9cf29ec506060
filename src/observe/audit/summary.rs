//! Combines what was read from a write's path, body and answer.

use std::fmt;

use serde_json::{Map, Value, json};

use super::seen::{MAX_NAME_BYTES, Names, ReadState, SeenBody, Shared};
use super::{SeenAnswer, WriteAudit};
use crate::dialect::Operation;
use crate::document::{conjuncts, is_object_id, usual_spelling};
use crate::observe::redact::without_tokens;
use crate::sync::lock;

/// The member `write` of a line. `docs/reference/log-and-metrics.md` describes it.
pub struct WriteSummary(Map<String, Value>);

/// Why a list may not be exactly what was written.
type Gap = Option<&'static str>;

const MAX_FILTER_NESTING: usize = 16;

impl WriteAudit {
    pub fn summary(&self) -> WriteSummary {
        let copy = |found: &Shared| lock(found).clone();
        let answer = self.forwarded.get().and_then(|it| it.answer.get());
        let answered = answer.map(|it| copy(&it.body)).unwrap_or_default();
        let sent = self.sent.as_ref().map(copy);
        let (ids, id_gap) = self.ids(sent.as_ref(), answer, &answered);
        let (fields, field_gap) = self.fields(sent.as_ref());

        let mut counts = answered.counts;
        let documents = sent.map_or(0, |it| it.documents);
        if documents > 1 && self.names_documents_in_body() {
            counts.insert("sent", documents);
        }
        let gaps = [("ids", id_gap), ("fields", field_gap)].into_iter();
        let gaps = Value::from_iter(gaps.filter_map(|(list, gap)| Some((list, gap?))));
        let name = |name: &Option<String>| {
            (name.as_deref()).map(|name| without_tokens(name, MAX_NAME_BYTES).into())
        };
        let members = [
            ("operation", Some(self.operation().into())),
            ("database", name(&self.endpoint.db)),
            ("collection", name(&self.endpoint.collection)),
            ("ids", Some(Value::from_iter(ids.kept))),
            ("fields", Some(Value::from_iter(fields.kept))),
            ("counts", (!counts.is_empty()).then(|| json!(counts))),
            ("forwarded", Some(self.forwarded.get().is_some().into())),
            (
                "upstream_status",
                answer.map(|it| it.status.as_u16().into()),
            ),
            ("incomplete", id_gap.or(field_gap).map(|_| gaps)),
        ];
        let present = |(key, value): (&str, Option<Value>)| Some((key.to_owned(), value?));
        WriteSummary(members.into_iter().filter_map(present).collect())
    }

    fn operation(&self) -> &'static str {
        match self.endpoint.operation {
            Operation::Insert => "insert",
            Operation::Replace(_) => "replace",
            Operation::Update(_) => "update",
            Operation::Delete => "delete",
            Operation::UpdateMany => "update_many",
            Operation::DeleteMany => "delete_many",
            Operation::Manage => "manage",
            Operation::Handler => "handler",
            _ => "unknown",
        }
    }

    fn names_documents_in_body(&self) -> bool {
        let operation = self.endpoint.operation;
        self.endpoint.id.is_none() && matches!(operation, Operation::Insert | Operation::Replace(_))
    }

    fn ids(
        &self,
        sent: Option<&SeenBody>,
        answer: Option<&SeenAnswer>,
        answered: &SeenBody,
    ) -> (Names, Gap) {
        let (mut ids, forwarded) = (answered.ids.clone(), self.forwarded.get());
        let is_told = !ids.is_empty();
        let gap = if let Some(id) = &self.endpoint.id {
            if !(self.has_lookup_fields && is_told) {
                self.add_spellings(id, &mut ids);
            }
            (self.has_lookup_fields && !is_told).then_some("unconfirmed")
        } else if self.names_documents_in_body() {
            // With a lookup field, the link holds that field's value.
            let located = answer.and_then(|it| it.id_in_location.as_deref());
            (located.filter(|_| !is_told && !self.has_lookup_fields)).inspect(|id| ids.add(id));
            // A backend may choose another id for a new document, and lists none that it replaced.
            let is_added = ids.is_empty() || self.endpoint.operation != Operation::Insert;
            (sent.filter(|_| is_added)).inspect(|sent| ids.add_all(&sent.ids));
            let documents = sent.map_or(0, |it| it.documents).max(1);
            (forwarded.is_some() && (ids.kept.len() as u64) < documents).then_some("unknown")
        } else if is_told || answered.is_list {
            (answered.progress != ReadState::Finished).then_some("unknown")
        } else {
            forwarded.inspect(|it| ids.add_all(&it.ids_in_filter));
            Some(if ids.is_empty() {
                "unknown"
            } else {
                "unconfirmed"
            })
        };
        let gap = ids.is_cut.then_some("cut").or(gap);
        (ids, gap)
    }

    /// With the usual spelling too, so that a search by id finds a request that used another.
    fn add_spellings(&self, id: &str, ids: &mut Names) {
        ids.add(id);
        if is_object_id(id) {
            ids.add(&id.to_ascii_lowercase());
        } else if self.casts_id {
            usual_spelling(id).inspect(|usual| ids.add(usual));
        }
    }

    /// The ids to which the filter of a bulk write confines it, if it does.
    pub(super) fn ids_in_filter(&self) -> Names {
        let mut ids = Names::default();
        if !self.is_bulk() {
            return ids;
        }
        let query = (self.dialect).decode(&self.endpoint, &self.bulk_params, MAX_FILTER_NESTING);
        let mut clauses = (query.into_iter().flat_map(|it| it.filters)).flat_map(conjuncts);
        let named = clauses.find_map(|clause| {
            let test = clause.get(self.dialect.fields().id.as_str())?;
            match test.get("$in").and_then(Value::as_array) {
                Some(listed) => listed.iter().map(id_text).collect(),
                None => Some(vec![id_text(test.get("$eq").unwrap_or(test))?]),
            }
        });
        (named.iter().flatten()).for_each(|id| self.add_spellings(id, &mut ids));
        ids
    }

    fn fields(&self, sent: Option<&SeenBody>) -> (Names, Gap) {
        let mut fields = sent.map(|it| it.fields.clone()).unwrap_or_default();
        if let Some((stamps, checked)) = self.forwarded.get().and_then(|it| it.stamps.as_ref()) {
            let checked = &lock(checked).fields.kept;
            let prefix = (self.endpoint.stored_under).map_or(String::new(), |it| format!("{it}."));
            for stamp in stamps {
                let [whole, root] = [stamp.as_str(), stamp.root()].map(|it| prefix.clone() + it);
                if checked.contains(&whole) || checked.contains(&root) {
                    fields.add(&whole);
                }
            }
        }
        let gap = sent.and_then(|sent| match sent.progress {
            ReadState::Unfinished => Some("unread"),
            ReadState::Unreadable => Some("unreadable"),
            ReadState::Finished => sent.has_unnamed_fields.then_some("unreadable"),
        });
        let gap = fields.is_cut.then_some("cut").or(gap);
        (fields, gap)
    }
}

fn id_text(id: &Value) -> Option<String> {
    const WRAPPERS: [&str; 4] = ["$oid", "$uuid", "$numberLong", "$numberInt"];
    match WRAPPERS.iter().find_map(|key| id.get(key)).unwrap_or(id) {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

impl WriteSummary {
    pub fn write_json(&self, line: &mut Vec<u8>) -> serde_json::Result<()> {
        serde_json::to_writer(line, &self.0)
    }
}

/// For a terminal: the first few ids and fields, with control characters escaped.
impl fmt::Display for WriteSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 5;
        for list in ["ids", "fields"] {
            let names = self.0.get(list).and_then(Value::as_array);
            for (index, name) in names.into_iter().flatten().enumerate().take(SHOWN + 1) {
                let name = name.as_str().unwrap_or_default().escape_debug();
                match index {
                    0 => write!(f, "  {list} {name}")?,
                    SHOWN => write!(f, ", ...")?,
                    _ => write!(f, ", {name}")?,
                }
            }
        }
        Ok(())
    }
}
