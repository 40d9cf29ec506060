//! Asks the backend whether an object is stored where it is served, or joined in from elsewhere.

use serde_json::{Value, json};

use super::candidates::{SampleDocument, VirtualKind, is_name};
use super::derived;
use crate::dialect::SOME_OBJECT;
use crate::document::{Document, FieldPath, FieldSet, Types, may_be_printed, values_at};
use crate::enforce::collection::client::Collection;
use crate::enforce::collection::facts::{ProbeResult, Unanswered};
use crate::enforce::values::items;
use crate::refusal::Refusal;

pub const MEMBERS_ASKED: usize = 8;
/// A longer text does not go into a URL.
const MAX_TEXT_BYTES: usize = 200;
const UNSETTLED: ProbeResult = ProbeResult::Unanswered(Unanswered::Unreadable);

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
            VirtualKind::Joined(id_key) => self.embeds_document(id_key, seen).await?,
            VirtualKind::JoinedEmpty => self.holds_no_reference(seen).await?,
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
        let Some(has_member) = self.has_member(seen).await? else {
            return Ok(ProbeResult::No);
        };
        let (field, casts) = (&seen.place, self.filtering.runs_setters);
        match self.finds_in(seen, &has_member).await? {
            // An old document may hold a copy where the schema now has a reference, or a virtual.
            ProbeResult::Yes => {
                let id = field.join(id_key).unwrap_or_else(|_| field.clone());
                let is_joined = (casts && self.cannot_cast(field, json!({})).await?)
                    || derived::is_served_unloaded(self, &seen.id, field, &id).await?;
                Ok((!is_joined).into())
            }
            // A document that stores nothing there may only show a subdocument's default.
            ProbeResult::No
                if self.finds_in(seen, &self.exists(field)).await? == ProbeResult::No
                    && casts
                    && self.cannot_cast(field, json!("docgate")).await? =>
            {
                self.finds(has_member).await
            }
            finding => Ok(finding),
        }
    }

    /// For an object with no id, as most stored ones are.
    async fn embeds_object(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        let finding = match self.takes_exists().await? {
            true => match self.has_member(seen).await? {
                Some(has_member) => self.stores_a_member(seen, has_member).await?,
                None => UNSETTLED,
            },
            false => UNSETTLED,
        };
        let finding = match finding {
            ProbeResult::Unanswered(_) => self.stores_a_value(seen).await?,
            finding => finding,
        };
        // An app that stores any field may have a copy under the name into which it joins.
        let may_have_copy = self.filtering.is_described && seen.place.parent().is_none();
        if finding == ProbeResult::Yes && may_have_copy {
            let field = std::slice::from_ref(&seen.place);
            let made = derived::made_from_others(self, &seen.id, field).await?;
            return Ok(made.is_none_or(|it| it.is_empty()).into());
        }
        Ok(finding)
    }

    async fn stores_a_member(
        &self,
        seen: &SampleDocument<'_>,
        has_member: Value,
    ) -> Result<ProbeResult, Refusal> {
        let finding = self.finds_in(seen, &has_member).await?;
        let (field, scalars) = (&seen.place, seen.scalars());
        let member = scalars.first().map_or(field, |it| &it.0);
        match finding {
            ProbeResult::Unanswered(_) => return Ok(finding),
            // What mongoose has a type for is stored, or a default.
            _ if member != field
                && self.dialect.writes().drops_unknown_keys
                && self.has_type(member).await?
                && !self.has_type(&self.unknown_field()).await? =>
            {
                return Ok(ProbeResult::Yes);
            }
            // A default of any other kind is taken for one if some document stores the like.
            ProbeResult::No
                if self.finds_in(seen, &self.exists(field)).await? != ProbeResult::No
                    || self.finds(has_member).await? != ProbeResult::Yes =>
            {
                return Ok(ProbeResult::No);
            }
            ProbeResult::Yes | ProbeResult::No => {}
        }
        let is_old_copy = self.filtering.runs_setters
            && (self.cannot_cast(field, json!({})).await?
                || derived::is_served_unloaded(self, &seen.id, field, member).await?);
        Ok((!is_old_copy).into())
    }

    /// For a backend that takes no `$exists`, as Feathers.
    async fn stores_a_value(&self, seen: &SampleDocument<'_>) -> Result<ProbeResult, Refusal> {
        let mut lacks_text = false;
        for (member, value) in seen.scalars() {
            let condition = match value.as_str() {
                Some(text) if text.len() > MAX_TEXT_BYTES => json!({"$gte": ""}),
                _ => json!({"$in": [value]}),
            };
            let has_value = json!({member.as_str(): condition});
            match self.finds_in(seen, &has_value).await? {
                ProbeResult::Yes if self.applies_filter_on(&member).await? == ProbeResult::Yes => {
                    return Ok(ProbeResult::Yes);
                }
                // Any other value may have arrived as text, and so have matched nothing.
                ProbeResult::No => {
                    let text = value.as_str();
                    lacks_text |= text.is_some_and(|it| !may_be_printed(it, Types::none()));
                }
                _ => {}
            }
        }
        match lacks_text {
            true => Ok(ProbeResult::No),
            false => self.stores_an_object(seen).await,
        }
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

    /// The filter for a document that stores one of the object's members. `None` if the backend would drop it.
    async fn has_member(&self, seen: &SampleDocument<'_>) -> Result<Option<Value>, Refusal> {
        let (drops_unknown, mut members) = (self.drops_unknown().await?, Vec::new());
        for member in seen.members(self) {
            if !drops_unknown || self.applies_filter_on(&member).await? != ProbeResult::No {
                members.push(self.exists(&member));
            }
        }
        Ok((!members.is_empty()).then(|| json!({"$or": members})))
    }

    async fn finds_in(
        &self,
        seen: &SampleDocument<'_>,
        filter: &Value,
    ) -> Result<ProbeResult, Refusal> {
        self.finds(self.narrowed(&seen.id, filter)).await
    }
}
