//! Finds out whether a collection applies a filter as the policy means it, before anything rests
//! on that. Each probe is a list request that matches nothing if all is well.

use http::StatusCode;
use serde_json::{Value, json};

use super::backend::Backend;
use super::client::Collection;
use super::collation;
use super::facts::{Fact, ProbeResult, Unanswered};
use crate::dialect::{LostTypes, Operation, Part};
use crate::document::{FieldPath, FieldType, Filter, date_millis, is_object_id};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::holds;
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

/// Patterns make a URL long. Above this many, only the texts that certainly need one get one.
const MAX_OPTIONAL_PATTERNS: usize = 16;

/// Each may cost a request.
const MAX_CAST_TEXTS: usize = 64;

pub(super) const BAD_FILTER: ProbeResult =
    ProbeResult::Unanswered(Unanswered::Rejected(StatusCode::BAD_REQUEST));

/// The filter to send, or why the backend cannot be trusted with it.
pub type Pushdown = Result<Value, Refusal>;

/// Whether this request's filter is known to need no probe and no change. That is the usual case
/// on a backend that hands filters to MongoDB as they are, and costs one look at the cache.
pub fn can_skip(request: &RoutedRequest<'_>, read: &Access, backend: &impl Backend) -> bool {
    let Some(facts) = backend.facts() else {
        return true;
    };
    request.is_exact()
        && match facts.get(facts.key(request), Fact::HasNoCollation) {
            Some(ProbeResult::Yes) => true,
            Some(ProbeResult::Unanswered(Unanswered::Unreadable)) => {
                !rests_on_filter_alone(request)
            }
            Some(_) | None => !read.has_condition(),
        }
}

/// The filter to send with the client's request.
pub async fn for_request(
    request: &RoutedRequest<'_>,
    collection: Option<&Collection>,
    filter: Option<Value>,
) -> Result<Option<Value>, Refusal> {
    let (Some(collection), Some(json)) = (collection, &filter) else {
        return Ok(filter);
    };
    if request.is_exact()
        && let ProbeResult::Unanswered(why) = collection.applies_filters().await?
    {
        let is_no_collection = matches!(
            why,
            Unanswered::Rejected(StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED)
        );
        if is_no_collection || rests_on_filter_alone(request) {
            let refusal = collection.unanswered(why);
            return Err((request.endpoint.id.as_ref()).map_or(refusal, |_| Refusal::not_found()));
        }
        // No setting makes such a backend drop a filter, so the configured dialect is trusted.
        collection.remember(Fact::HasNoCollation, ProbeResult::Unanswered(why));
        return Ok(filter);
    }
    Ok(Some(collection.pushed_down(json).await??))
}

/// Where the gateway takes a database for a collection, a write to a "document" would change or
/// drop a collection, whatever filter it carried and although no rule allows management.
pub async fn require_collection(
    request: &RoutedRequest<'_>,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let (id, facts) = (request.id_field(), backend.facts());
    let known = facts.and_then(|facts| facts.get(facts.key(request), Fact::AppliesFilterOn(id)));
    if known.is_none_or(|finding| finding == ProbeResult::No)
        && let Some(collection) = Collection::of(request, backend)
        && collection.applies_filter_on(id).await? == ProbeResult::No
    {
        let check = collection.filtering.advice.ignored_filter;
        return Err(collection.misconfigured("has no collection at this path", None, check));
    }
    Ok(())
}

/// Where the gateway takes a prefix for a collection, a document's path looks like a sub-resource,
/// and a caller who may not read would change it unchecked.
pub async fn require_list(
    request: &RoutedRequest<'_>,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let Some(collection) = Collection::of(request, backend) else {
        return Ok(());
    };
    match collection.applies_filters().await? {
        ProbeResult::Unanswered(Unanswered::Rejected(status)) if !status.is_redirection() => Ok(()),
        ProbeResult::Unanswered(_) => {
            let check = collection.filtering.advice.wrong_layout;
            Err(collection.misconfigured("has no collection at this path", None, check))
        }
        _ => Ok(()),
    }
}

/// Whether the gateway sees no documents to test, as with a count or a bulk write.
fn rests_on_filter_alone(request: &RoutedRequest<'_>) -> bool {
    matches!(
        request.endpoint.operation,
        Operation::Count | Operation::UpdateMany | Operation::DeleteMany
    ) || request
        .dialect
        .parameter(Part::Total, request.params)
        .is_some()
}

impl Collection {
    pub async fn pushed_down(&self, filter: &Value) -> Result<Pushdown, Refusal> {
        let advice = &self.filtering.advice;
        let fields = match self.is_exact() {
            true => Some(vec![self.fields.id.clone()]),
            false => (Filter::parse(filter).ok()).and_then(|filter| filter.fields().ok()),
        };
        let Some(fields) = fields else {
            let message = "the policy's filter has an operator that this backend cannot be given";
            return Ok(Err(Cause::Unenforceable.because(message)));
        };
        if self.filtering.is_described
            && let Err(refusal) = self.try_to_write(filter.clone())
        {
            return Ok(Err(refusal));
        }
        let id = Some(&self.fields.id).filter(|_| self.filtering.is_described);
        for field in id.into_iter().chain(&fields) {
            match self.applies_filter_on(field).await? {
                ProbeResult::Yes => {}
                ProbeResult::No => {
                    let fault = "ignores the policy's filter";
                    return Ok(Err(self.misconfigured(
                        fault,
                        Some(field),
                        advice.ignored_filter,
                    )));
                }
                ProbeResult::Unanswered(why) => return Ok(Err(self.unanswered(why))),
            }
        }
        if let Some(refusal) = Box::pin(self.refusal_of_types(filter)).await? {
            return Ok(Err(refusal));
        }
        let is_date = |value: &Value| date_millis(value).is_some();
        // Dates sort after all texts.
        let is_text = || json!({"$expr": {"$lt": [{"$date": 0}, "\u{ffff}"]}});
        if let Some(check) = advice.unread_date.filter(|_| holds(filter, &is_date))
            && self.matches_nothing(Fact::ReadsDates, is_text()).await? != ProbeResult::Yes
        {
            let fault = "is not known to read the dates in the policy's filter as dates";
            return Ok(Err(self.misconfigured(fault, None, check)));
        }
        if let Some(check) = advice.binary_uuid.filter(|_| holds(filter, &is_uuid)) {
            for field in &fields {
                let is_binary = json!({field.as_str(): {"$type": "binData"}});
                let fact = Fact::HoldsNoBinary(field);
                if self.matches_nothing(fact, is_binary).await? == ProbeResult::No {
                    let fault = "cannot be asked for a UUID that it stores as binary";
                    return Ok(Err(self.misconfigured(fault, Some(field), check)));
                }
            }
        }
        match self.uncastable_texts(filter).await?.as_slice() {
            [] => self.with_exact_texts(filter).await,
            texts => {
                self.with_exact_texts(&collation::without(filter, texts))
                    .await
            }
        }
    }

    /// The texts for which mongoose would reject the whole filter, such as a user id in a field of
    /// ObjectIds. They match nothing, if the field holds no text.
    async fn uncastable_texts(&self, filter: &Value) -> Result<Vec<(FieldPath, String)>, Refusal> {
        let mut uncastable = Vec::new();
        let texts = self
            .filtering
            .runs_setters
            .then(|| collation::texts(filter));
        let suspects = (texts.into_iter().flatten()).filter(|(_, text)| !is_object_id(text));
        for (field, text) in suspects.take(MAX_CAST_TEXTS) {
            let is_text = json!({field.as_str(): {"$type": "string"}});
            if self.types.at(&field) != Some(FieldType::String)
                && !self.takes_text(&field, "docgate").await?
                && !self.takes_text(&field, &text).await?
                && self
                    .matches_nothing(Fact::HoldsNoText(&field), is_text)
                    .await?
                    == ProbeResult::Yes
            {
                uncastable.push((field, text));
            }
        }
        Ok(uncastable)
    }

    pub(super) async fn takes_text(&self, field: &FieldPath, text: &str) -> Result<bool, Refusal> {
        let fact = Fact::TakesText(field, text);
        let finding = match self.recall(fact) {
            Some(finding) => finding,
            None => self.remember(fact, (!self.cannot_cast(field, text.into()).await?).into()),
        };
        Ok(finding == ProbeResult::Yes)
    }

    /// Whether the backend applies filters at all.
    pub async fn applies_filters(&self) -> Result<ProbeResult, Refusal> {
        self.applies_filter_on(&self.fields.id).await
    }

    /// Whether a condition on the field reaches MongoDB.
    pub async fn applies_filter_on(&self, field: &FieldPath) -> Result<ProbeResult, Refusal> {
        // Outside an `$or`, Eve would hold a condition on its `auth_field` to the caller's name.
        let nothing = json!({"$or": [{field.as_str(): {"$in": []}}]});
        let fact = Fact::AppliesFilterOn(field);
        Ok(match self.matches_nothing(fact, nothing).await? {
            ProbeResult::Yes | BAD_FILTER if self.filtering.is_described => {
                Box::pin(self.finds_all()).await?.into()
            }
            // It has read the condition. The request's own will be applied or refused, not dropped.
            BAD_FILTER if !self.is_exact() => ProbeResult::Yes,
            finding => finding,
        })
    }

    /// Whether any document matches.
    pub async fn finds(&self, filter: impl Into<Option<Value>>) -> Result<ProbeResult, Refusal> {
        let answer = self.ask(filter.into(), 1).await?;
        Ok(answer.map_or_else(ProbeResult::Unanswered, |it| (!it.is_empty).into()))
    }

    /// Whether the schema's type for the field does not take this condition.
    pub async fn cannot_cast(&self, field: &FieldPath, condition: Value) -> Result<bool, Refusal> {
        let filter = json!({self.fields.id.as_str(): {"$in": []}, field.as_str(): condition});
        Ok(self.finds(filter).await? == BAD_FILTER)
    }

    /// Whether mongoose's schema has the field or a parent, which it shows by failing to cast a bound.
    pub async fn has_in_schema(&self, field: &FieldPath) -> Result<bool, Refusal> {
        for field in field.and_ancestors() {
            let fact = Fact::Casts(&field);
            if self.recall(fact).is_none() {
                let nonsense = json!({"$gt": {"docgate": 1}});
                self.remember(fact, self.cannot_cast(&field, nonsense).await?.into());
            }
            if self.recall(fact) == Some(ProbeResult::Yes) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A text in the policy means those very bytes. A collation, a setter or a cast to a number
    /// could make it match others, which patterns do not.
    async fn with_exact_texts(&self, filter: &Value) -> Result<Pushdown, Refusal> {
        let mut texts = collation::texts(filter);
        let is_exact = self.is_exact();
        if texts.is_empty() && !is_exact {
            return Ok(Ok(filter.clone()));
        }
        let compares_bytes = self.compares_bytes().await?;
        let (is_collated, may_be_collated) = (
            compares_bytes == ProbeResult::No,
            compares_bytes != ProbeResult::Yes,
        );
        let is_cast = self.filtering.runs_setters;
        let is_required = |(field, text): &(FieldPath, String)| {
            let is_text = self.types.at(field) == Some(FieldType::String);
            (is_collated && !is_object_id(text)) || (is_cast && !is_text && is_padded_number(text))
        };
        let is_optional =
            |text: &str| may_be_collated || (is_cast && text != text.trim().to_lowercase());
        texts.retain(|it| is_required(it) || is_optional(&it.1));
        if texts.len() > MAX_OPTIONAL_PATTERNS && is_collated == may_be_collated {
            texts.retain(is_required);
        }

        let mut exact = Vec::new();
        for text in texts {
            if self.takes_pattern(&text.0).await? {
                exact.push(text);
            } else if is_required(&text) {
                let fault = "could take other values for a text in the policy's filter";
                let check = self.filtering.advice.rejected_pattern;
                return Ok(Err(self.misconfigured(fault, Some(&text.0), check)));
            } else if may_be_collated
                && !is_collated
                && self.filtering.lost_types != Some(LostTypes::All)
            {
                self.warn(
                    "the upstream takes neither `$expr` nor `$regex`, so a collation would go \
                     unnoticed; allow one of them, or make sure that the collection has none",
                );
            }
        }
        let guarded = (!exact.is_empty())
            .then(|| json!({"$and": [filter, collation::filter(filter, &exact)]}));
        // Brackets cannot negate a pattern. Each document is still tested by its bytes.
        let can_be_said = |it: &Value| {
            self.filtering.lost_types != Some(LostTypes::All)
                || self.try_to_write(it.clone()).is_ok()
        };
        Ok(Ok(guarded
            .filter(can_be_said)
            .unwrap_or_else(|| filter.clone())))
    }

    /// Unanswered if the backend forbids `$expr`.
    pub async fn compares_bytes(&self) -> Result<ProbeResult, Refusal> {
        // By bytes capitals come first, and in every collation `a` does.
        let collated = json!({"$expr": {"$lt": ["a", "B"]}});
        let fact = Fact::HasNoCollation;
        Ok(match self.matches_nothing(fact, collated).await? {
            // RESTHeart's answer to a forbidden operator, which is the same for every caller.
            ProbeResult::Unanswered(Unanswered::Rejected(StatusCode::FORBIDDEN)) => {
                self.remember(fact, BAD_FILTER)
            }
            finding => finding,
        })
    }

    async fn takes_pattern(&self, field: &FieldPath) -> Result<bool, Refusal> {
        let fact = Fact::TakesPattern(field);
        if let Some(finding) = self.recall(fact) {
            return Ok(finding == ProbeResult::Yes);
        }
        let both = json!({"$and": [self.with_ids(&[]), {field.as_str(): {"$regex": "^"}}]});
        let answer = self.ask(Some(both), 1).await?;
        let finding = answer.map_or_else(ProbeResult::Unanswered, |_| ProbeResult::Yes);
        Ok(self.remember(fact, finding) == ProbeResult::Yes)
    }

    pub async fn matches_nothing(
        &self,
        fact: Fact<'_>,
        filter: Value,
    ) -> Result<ProbeResult, Refusal> {
        if let Some(finding) = self.recall(fact) {
            return Ok(finding);
        }
        // An empty collection passes any probe, so that is not kept. Looking for a document can cost
        // a count of them all, which confirming an earlier pass is not worth.
        if self.facts().last(self.key, fact) != Some(ProbeResult::Yes) {
            match self.find_a_document().await? {
                ProbeResult::Yes => {}
                ProbeResult::No => return Ok(ProbeResult::Yes),
                // This 400 must not be taken as a rejection of the probe's filter, which was not sent.
                BAD_FILTER => return Ok(ProbeResult::Unanswered(Unanswered::Unreadable)),
                unanswered => return Ok(self.remember(fact, unanswered)),
            }
        }
        let answer = self.ask(Some(filter), 1).await?;
        let finding = answer.map_or_else(ProbeResult::Unanswered, |found| found.is_empty.into());
        Ok(self.remember(fact, finding))
    }

    pub(super) async fn find_a_document(&self) -> Result<ProbeResult, Refusal> {
        if let Some(finding) = self.has_documents.get() {
            return Ok(*finding);
        }
        let finding = self.finds(None).await?;
        Ok(*self.has_documents.get_or_init(|| finding))
    }

    /// The field is part of the policy, so only the log names it.
    pub fn misconfigured(&self, fault: &str, field: Option<&FieldPath>, check: &str) -> Refusal {
        let on = field.map(|it| format!(", on `{it}`")).unwrap_or_default();
        self.warn(&format!("the upstream {fault}{on}; check {check}"));
        Cause::Unenforceable.because(format!("the upstream {fault}; check {check}"))
    }
}

pub fn is_uuid(value: &Value) -> bool {
    let has_form = |text: &str| text.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
    value.as_str().is_some_and(has_form) || value.get("$binary").is_some()
}

/// Such as `007`, which in a number field would match the documents of `7`.
fn is_padded_number(text: &str) -> bool {
    let bare = text.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
    let is_plain = text.bytes().all(|it| it.is_ascii_digit()) && !text.starts_with('0');
    let has_radix = ["0x", "0o", "0b"].contains(&&*bare.get(..2).unwrap_or("").to_lowercase());
    let is_respelled = bare
        .parse()
        .is_ok_and(|it: f64| it.is_finite() && it.to_string() != text);
    (has_radix || is_respelled) && !is_plain && !is_object_id(text)
}
