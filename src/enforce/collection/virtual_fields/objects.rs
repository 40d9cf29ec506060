//! Asks the backend whether an object is stored where it is served, or joined in from elsewhere.

use serde_json::{Value, json};

use super::candidates::{SampleDocument, VirtualKind, is_name};
use super::derived;
use crate::dialect::{DataRequest, Endpoint, Operation, Part, SOME_OBJECT};
use crate::document::{Document, FieldPath, FieldSet, Types, may_be_printed, values_at};
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{ProbeResult, Unanswered};
use crate::enforce::collection::probe::BAD_FILTER;
use crate::enforce::values::{is_base64, items, subdocument};
use crate::refusal::Refusal;

pub const MEMBERS_ASKED: usize = 8;
/// A longer text does not go into a URL.
const MAX_TEXT_BYTES: usize = 200;
/// Documents among which a second sample is looked for.
const OTHERS_READ: u64 = 25;
const UNSETTLED: ProbeResult = ProbeResult::Unanswered(Unanswered::Unreadable);

/// How some of the values that an object is served with compare with what its document stores.
struct ServedValues {
    /// One is stored.
    has_value: bool,
    /// A text is not.
    lacks_text: bool,
}

impl SampleDocument<'_> {
    /// Some paths that are stored, unless the object is joined.
    pub fn members(&self, collection: &Collection) -> Vec<FieldPath> {
        let keys = self.object.into_iter().flat_map(Document::keys);
        let data = keys.filter(|key| is_name(key) && !collection.fields.contains(key));
        let paths = data.filter_map(|key| self.place.join(key).ok());
        paths.take(MEMBERS_ASKED).collect()
    }

    /// Some of the object's scalars. A refusal can follow from them, so none is a hidden one.
    fn scalars(&self) -> Vec<(FieldPath, &Value)> {
        fn add<'a>(
            parent: &FieldPath,
            object: &'a Document,
            readable: &FieldSet,
            found: &mut Vec<(FieldPath, &'a Value)>,
        ) {
            for (key, value) in object.iter().filter(|it| is_name(it.0)) {
                let (readable, first) = (readable.child(key), items(value).first());
                let (Ok(path), Some(first)) = (parent.join(key), first) else {
                    continue;
                };
                match first {
                    _ if readable.is_none() || found.len() >= MEMBERS_ASKED => {}
                    Value::Object(members) => add(&path, members, readable, found),
                    Value::Null | Value::Array(_) => {}
                    scalar => found.push((path, scalar)),
                }
            }
        }
        let mut found = Vec::new();
        (self.object.iter()).for_each(|it| add(&self.place, it, self.readable, &mut found));
        found
    }
}

impl Collection {
    /// Whether the object is stored there. `None` if the document has changed since it was served.
    pub(super) async fn embeds(
        &self,
        (field, suspected): &(FieldPath, VirtualKind),
        seen: &SampleDocument<'_>,
    ) -> Result<Option<ProbeResult>, Refusal> {
        let finding = match suspected {
            VirtualKind::JoinedEmpty => self.holds_no_reference(seen).await?,
            _ if self.dialect.runs_app_code() => self.embeds_in_app(field, seen).await?,
            VirtualKind::Joined(id_key) => self.embeds_document(id_key, seen).await?,
            _ => self.embeds_object(seen).await?,
        };
        if finding != ProbeResult::No || matches!(suspected, VirtualKind::Joined(_)) {
            return Ok(Some(finding));
        }
        // No filter finds an object that has just been removed. That says nothing of other documents.
        let now = self.read_except(&seen.id, &[]).await?;
        let is_there = values_at(&now, field).iter().any(|it| !it.is_null());
        Ok(is_there.then_some(finding))
    }

    async fn embeds_document(
        &self,
        id_key: &str,
        seen: &SampleDocument<'_>,
    ) -> Result<ProbeResult, Refusal> {
        let (field, casts) = (&seen.place, self.filtering.runs_setters);
        let finding = match self.has_member(seen).await? {
            None | Some((_, ProbeResult::Unanswered(_))) if casts => {
                self.stores_a_value(seen).await?
            }
            None => ProbeResult::No,
            // A document that stores nothing there may only show a subdocument's default.
            Some((has_member, ProbeResult::No))
                if casts
                    && self.stores_nothing(seen).await?
                    && self.cannot_cast(field, json!("docgate")).await? =>
            {
                return match self.has_typed_member(seen).await? {
                    true => Ok(ProbeResult::Yes),
                    false => self.finds(has_member).await,
                };
            }
            Some((_, finding)) => finding,
        };
        let id = field.join(id_key).unwrap_or_else(|_| field.clone());
        match finding {
            ProbeResult::Yes => Ok((!self.is_old_copy(seen, &id).await?).into()),
            _ => Ok(finding),
        }
    }

    /// An app that stores any field lets a caller put a copy under the name into which it joins. So a
    /// document that the caller has not chosen must pass too.
    async fn embeds_in_app(
        &self,
        field: &FieldPath,
        seen: &SampleDocument<'_>,
    ) -> Result<ProbeResult, Refusal> {
        let finding = self.embeds_object(seen).await?;
        if finding != ProbeResult::Yes
            || *field != seen.place
            || self.has_typed_member(seen).await?
        {
            return Ok(finding);
        }
        let has_member = self.has_member(seen).await?.filter(|it| it.1 == finding);
        let lacks_members = has_member.map(|it| json!({"$nor": [it.0]}));
        let first = DataRequest {
            restriction: lacks_members.filter(|it| self.try_to_write(it.clone()).is_ok()),
            limit: Some(OTHERS_READ),
            ..DataRequest::new(Endpoint::bare(Operation::List))
        };
        let others = (self.page(first).await?).map_or(Vec::new(), |it| it.documents);
        let other = others.iter().find_map(|document| {
            let other = SampleDocument {
                id: self.fields.id_of(document).filter(|id| *id != seen.id)?,
                place: field.clone(),
                object: values_at(document, field).into_iter().find_map(subdocument),
                readable: seen.readable,
            };
            (!other.scalars().is_empty()).then_some(other)
        });
        match other {
            Some(other) => self.embeds_object(&other).await,
            None => Ok(finding),
        }
    }

    /// For an object with no id, as most stored ones are, and for any that an app's own code serves.
    async fn embeds_object(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        let is_app = self.dialect.runs_app_code();
        let finding = match self.has_member(seen).await? {
            None | Some((_, ProbeResult::Unanswered(_))) => self.stores_a_value(seen).await?,
            _ if self.has_typed_member(seen).await? => return Ok(ProbeResult::Yes),
            // An app may serve another object than it stores, or add members to it.
            Some((_, ProbeResult::Yes)) if is_app && self.served_values(seen).await?.lacks_text => {
                UNSETTLED
            }
            Some((_, ProbeResult::Yes)) => ProbeResult::Yes,
            // A default of any other kind is taken for one if some document stores the like.
            Some((has_member, ProbeResult::No)) => {
                let may_be_default = self.stores_nothing(seen).await?
                    && self.finds(has_member).await? == ProbeResult::Yes;
                match self.dialect.name_of(Part::Projection) {
                    // Only a projection tells that from a copy of a joined document.
                    "" if may_be_default => UNSETTLED,
                    _ => may_be_default.into(),
                }
            }
        };
        if finding != ProbeResult::Yes {
            return Ok(finding);
        }
        let (field, scalars) = (&seen.place, seen.scalars());
        let member = scalars.first().map_or(field, |it| &it.0);
        if self.filtering.runs_setters && self.is_old_copy(seen, member).await? {
            return Ok(ProbeResult::No);
        }
        if self.filtering.is_described && field.parent().is_none() {
            let made =
                derived::made_from_others(self, &seen.id, std::slice::from_ref(field)).await?;
            return Ok(made.is_none_or(|it| it.is_empty()).into());
        }
        Ok(finding)
    }

    /// An old document may hold a copy where the schema now has a reference, or a virtual.
    async fn is_old_copy(
        &self,
        seen: &SampleDocument<'_>,
        member: &FieldPath,
    ) -> Result<bool, Refusal> {
        // mongoose can be set to reject any condition on a field outside its schema, null too.
        let is_reference = self.filtering.runs_setters
            && self.has_value(seen, &seen.place, &json!({})).await? == BAD_FILTER
            && self.has_value(seen, &seen.place, &Value::Null).await? != BAD_FILTER;
        Ok(
            is_reference
                || derived::is_served_unloaded(self, &seen.id, &seen.place, member).await?,
        )
    }

    /// What mongoose has a type for is stored, or a default.
    async fn has_typed_member(&self, seen: &SampleDocument<'_>) -> Result<bool, Refusal> {
        let Some((member, _)) = seen.scalars().into_iter().next() else {
            return Ok(false);
        };
        Ok(self.dialect.writes().drops_unknown_keys
            && self.has_type(&member).await?
            && !self.has_type(&self.unknown_field()).await?)
    }

    async fn stores_nothing(&self, seen: &SampleDocument<'_>) -> Result<bool, Refusal> {
        Ok(self.finds_in(seen, &self.exists(&seen.place)).await? == ProbeResult::No)
    }

    /// For a backend that takes no `$exists`, such as Feathers.
    async fn stores_a_value(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        let served = self.served_values(seen).await?;
        let is_object = match served.has_value {
            true => ProbeResult::Yes,
            false => self.stores_an_object(seen).await?,
        };
        Ok(match is_object {
            _ if !served.lacks_text => is_object,
            ProbeResult::Yes => UNSETTLED,
            _ => ProbeResult::No,
        })
    }

    async fn served_values(&self, seen: &SampleDocument<'_>) -> Result<ServedValues, Refusal> {
        let (mut has_value, mut lacks_text) = (false, false);
        for (member, value) in seen.scalars() {
            let condition = match value.as_str() {
                Some(text) if text.len() > MAX_TEXT_BYTES => &json!({"$gte": ""}),
                _ => value,
            };
            match self.has_value(seen, &member, condition).await? {
                ProbeResult::Yes if !has_value => {
                    has_value = self.applies_filter_on(&member).await? == ProbeResult::Yes;
                }
                // An object inside it is asked about by itself.
                ProbeResult::No if member.parent().as_ref() == Some(&seen.place) => {
                    // Any other value may have arrived as text, and so have matched nothing.
                    let is_plain = |it| !may_be_printed(it, Types::none()) && !is_base64(it);
                    lacks_text |= value.as_str().is_some_and(is_plain);
                }
                _ => {}
            }
        }
        Ok(ServedValues {
            has_value,
            lacks_text,
        })
    }

    async fn has_value(
        &self,
        seen: &SampleDocument<'_>,
        field: &FieldPath,
        value: &Value,
    ) -> Result<ProbeResult, Refusal> {
        let both = [self.with_id(&seen.id), json!({field.as_str(): value})];
        self.finds(json!({"$and": both})).await
    }

    /// MongoDB compares only values of one type, so just an object is above or below another.
    async fn stores_an_object(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        for operator in ["$lt", "$gte"] {
            let is_object = json!({seen.place.as_str(): {operator: *SOME_OBJECT}});
            match self.finds_in(seen, &is_object).await? {
                ProbeResult::No => {}
                ProbeResult::Yes
                    if self.applies_filter_on(&seen.place).await? == ProbeResult::Yes =>
                {
                    return Ok(ProbeResult::Yes);
                }
                _ => return Ok(UNSETTLED),
            }
        }
        Ok(ProbeResult::No)
    }

    /// An app may serve an empty object where it stores nothing.
    async fn holds_no_reference(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        let is_object = json!({seen.place.as_str(): {"$type": "object"}});
        if self.finds_in(seen, &is_object).await? != ProbeResult::No {
            return Ok(ProbeResult::Yes);
        }
        let is_there = self.finds_in(seen, &self.exists(&seen.place)).await?;
        Ok((is_there != ProbeResult::Yes).into())
    }

    /// The filter for a document that stores one of the object's members, and whether this one does. `None` if
    /// the backend would drop it.
    async fn has_member(
        &self,
        seen: &SampleDocument<'_>,
    ) -> Result<Option<(Value, ProbeResult)>, Refusal> {
        if !self.takes_exists().await? {
            return Ok(None);
        }
        let (drops_unknown, members) = (self.drops_unknown().await?, seen.members(self));
        let mut tests = Vec::new();
        for member in &members {
            if !drops_unknown || self.applies_filter_on(member).await? != ProbeResult::No {
                tests.push(self.exists(member));
            }
        }
        let ask = async |tests: Vec<Value>| {
            if tests.is_empty() {
                return Ok::<_, Refusal>(None);
            }
            let filter = json!({"$or": tests});
            let finding = self.finds_in(seen, &filter).await?;
            Ok(Some((filter, finding)))
        };
        let asked = ask(tests).await?;
        if matches!(asked, Some((_, ProbeResult::Yes | ProbeResult::No)))
            || !self.filtering.runs_setters
            || self.compares_bytes().await? != ProbeResult::Yes
        {
            return Ok(asked);
        }
        // mongoose's `strictQuery` lets an expression through, and that finding shows that one is applied.
        let has_values = |it| json!({"$expr": {"$ne": [{"$ifNull": [format!("${it}"), []]}, []]}});
        ask(members.iter().map(has_values).collect()).await
    }

    async fn finds_in(
        &self,
        seen: &SampleDocument<'_>,
        filter: &Value,
    ) -> Result<ProbeResult, Refusal> {
        self.finds(self.narrowed(&seen.id, filter)).await
    }
}
