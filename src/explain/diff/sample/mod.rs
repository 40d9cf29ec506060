//! Makes a request, a token and stored documents of the facts that the solver found. It is a guess,
//! which only a dry run can prove right.

mod documents;
mod values;

use serde_json::{Value, json};
use smol_str::SmolStr;

pub(super) use documents::example_field;
use values::Needed;
pub(super) use values::Sampler;

use super::aspects::{Decisions, Widening};
use super::changes::Subject;
use super::logic::{Bit, LogicFact, Model};
use super::model::field_classes;
use super::paths::{self, Segment};
use super::report::Aspect;
use crate::auth::Issuers;
use crate::dialect::{Operation, Part, encode_segment};
use crate::document::{Document, FieldPath, FieldSet, set_at, value_at};
use crate::gateway::RequestReading;
use crate::policy::{Actions, ResourceKind, name_in};
use crate::predicate::{ValueSource, segments};

/// What a sample is to show.
pub(super) struct SampleGoal<'a> {
    pub reading: &'a RequestReading<'a>,
    pub path: &'a [Segment],
    pub query: &'a str,
    pub subject: &'a Subject<'a>,
    pub widening: &'a Widening,
    pub decisions: &'a Decisions<'a>,
}

pub(super) struct DescribedSample {
    /// As `docgate explain` and `POST /explain` read it.
    pub described: Value,
    /// The fields that an update gives other values because a filter tests them.
    pub changed: FieldSet,
}

impl SampleGoal<'_> {
    pub fn sample(
        &self,
        model: &mut Model,
        roles: &[SmolStr],
        issuers: &Issuers,
    ) -> DescribedSample {
        let RequestReading {
            request,
            upstream,
            operation,
        } = *self.reading;
        let preference = if model.holds(self.widening.preference) {
            self.widening.preference
        } else {
            Bit::TRUE
        };
        let needed = model.needed(preference);
        let mut sampler = Sampler::new(
            self.decisions.circuit,
            Some(upstream),
            self.subject,
            roles,
            &needed,
        );
        let action = self.widening.action;
        let (mut stored, written) =
            sampler.documents(&needed, request.collection.unwrap_or_default(), action);
        let differs = |key: &&String| stored.get(*key) != written.get(*key);
        let changed = Vec::from_iter(
            stored
                .keys()
                .chain(written.keys())
                .filter(differs)
                .filter_map(|it| FieldPath::parse(it).ok()),
        );

        let path = self.path_of(&mut sampler, &mut stored);
        let mut body = match operation {
            Operation::Update(_) | Operation::UpdateMany if action == Actions::UPDATE => {
                let value =
                    |field: &FieldPath| value_at(&written, field).cloned().unwrap_or_default();
                changed
                    .iter()
                    .map(|it| (it.to_string(), value(it)))
                    .collect()
            }
            _ => written,
        };
        if request.id.is_some() {
            body.shift_remove(request.id_field.as_str());
        }
        sampler.add_body_values(&mut body);
        let is_write = request.actions.intersects(Actions::WRITE);
        let shown = example_field(&self.widening.fields);
        match (self.widening.aspect, shown) {
            (Aspect::Response, Some(field)) => add_value(&mut stored, &field),
            (Aspect::Fields, Some(field)) if !is_write => add_value(&mut stored, &field),
            (Aspect::Fields, Some(field)) => add_value(&mut body, &field),
            (Aspect::Unstamped, Some(field))
                if model.holds(
                    self.decisions
                        .more
                        .access(action)
                        .keeps(&self.widening.fields),
                ) =>
            {
                add_value(&mut body, &field);
            }
            _ if is_write && body.is_empty() => {
                let field = listed_field(&needed, false).or_else(|| self.writable_field(model));
                field.iter().for_each(|it| add_value(&mut body, it));
            }
            _ => {}
        }
        let mut query = Vec::from_iter((!self.query.is_empty()).then(|| self.query.to_owned()));
        let mut parameters = sampler.parameters(listed_field(&needed, true));
        let passed = example_field(&self.widening.fields)
            .filter(|_| self.widening.aspect == Aspect::Parameter)
            .filter(|name| parameters.iter().all(|it| it.0 != name.as_str()));
        parameters.extend(passed.map(|name| (name.to_string(), values::EXAMPLE.to_owned())));
        query.extend(
            parameters
                .iter()
                .map(|(name, value)| format!("{}={}", encode_segment(name), encode_segment(value))),
        );
        if request.kind == ResourceKind::Bulk && upstream.dialect.typing().is_exact() {
            let filter = json!({request.id_field.as_str(): stored.get(request.id_field.as_str())});
            query.push(format!(
                "{}={filter}",
                upstream.dialect.name_of(Part::Filter)
            ));
        }
        let query = if query.is_empty() {
            String::new()
        } else {
            format!("?{}", query.join("&"))
        };
        let as_served = |document: Document| upstream.dialect.encode_value(document.into());
        let mut lookups = sampler.take_lookup_documents();
        let beside = request
            .collection
            .and_then(|name| lookups.remove(name))
            .unwrap_or_default();
        let is_stored = action != Actions::CREATE;
        let stored = is_stored
            .then_some(stored)
            .into_iter()
            .chain(beside)
            .map(as_served);
        let lookups = lookups
            .into_iter()
            .map(|(name, all)| (name, Value::from_iter(all.into_iter().map(as_served))));
        let members = [
            (
                "request",
                format!("{} {}{query}", request.http.method, paths::encoded(&path)).into(),
            ),
            ("claims", sampler.claims(issuers)),
            ("headers", sampler.headers()),
            (
                "client_ip",
                sampler
                    .given(&ValueSource::ClientAddress)
                    .unwrap_or_default(),
            ),
            (
                "body",
                if is_write {
                    as_served(body)
                } else {
                    Value::Null
                },
            ),
            ("stored", stored.collect()),
            ("documents", lookups.collect()),
        ];
        let is_needless = |(key, value): &(&str, Value)| {
            value.is_null() || (*key != "body" && *key != "claims" && *value == json!({}))
        };
        DescribedSample {
            described: members.into_iter().filter(|it| !is_needless(it)).collect(),
            changed: FieldSet::only(changed),
        }
    }

    /// The path, with the id of the stored document in it, or else that document with the path's id.
    fn path_of(&self, sampler: &mut Sampler, stored: &mut Document) -> Vec<Segment> {
        let request = self.reading.request;
        let (id_key, id_at) = (
            request.id_field.as_str(),
            segments(request.collection_path).count(),
        );
        let mut path = self.path.to_vec();
        for (at, segment) in path.iter_mut().enumerate() {
            let given = sampler
                .given(&ValueSource::Segment(at))
                .filter(|_| segment.is_open());
            let is_id = request.id.is_some() && at == id_at;
            let is_free = is_id && given.is_none() && segment.kind == paths::SegmentKind::Any;
            let own = is_free.then(|| {
                stored
                    .entry(id_key)
                    .or_insert_with(|| sampler.new_id(request.types.at(request.id_field)))
                    .clone()
            });
            if let Some(text) = own.or(given).as_ref().and_then(name_in) {
                segment.text = text.to_owned();
            }
            if is_id && !is_free {
                let id = self
                    .reading
                    .upstream
                    .dialect
                    .decode_id(&segment.text, &Vec::new());
                stored.insert(
                    id_key.to_owned(),
                    id.unwrap_or_else(|_| segment.text.as_str().into()),
                );
            }
        }
        stored
            .entry(id_key)
            .or_insert_with(|| sampler.new_id(request.types.at(request.id_field)));
        path
    }

    fn writable_field(&self, model: &mut Model) -> Option<FieldPath> {
        let access = self.decisions.more.access(self.widening.action);
        let classes = field_classes(self.decisions.circuit, [access, access]).into_iter();
        classes
            .filter(|it| model.holds(access.keeps(it)))
            .find_map(|it| example_field(&it))
    }
}

/// A name that the whitelists which must hold have, and that one which must not lacks.
fn listed_field(needed: &Needed, wanted_in_query: bool) -> Option<FieldPath> {
    let lists = Vec::from_iter(needed.iter().filter_map(|(fact, holds)| match &**fact {
        LogicFact::Only { in_query, names } if *in_query == wanted_in_query => {
            Some((names, *holds))
        }
        _ => None,
    }));
    let is_needed = lists.iter().any(|it| !it.1 || !wanted_in_query);
    let other = [values::EXAMPLE.to_owned()];
    let mut names = lists
        .iter()
        .flat_map(|it| it.0)
        .chain(&other)
        .filter(|_| is_needed);
    FieldPath::parse(names.find(|name| {
        lists
            .iter()
            .all(|(list, holds)| list.contains(name) == *holds)
    })?)
    .ok()
}

fn add_value(document: &mut Document, field: &FieldPath) {
    if value_at(document, field).is_none() {
        set_at(document, field, values::EXAMPLE.into()).ok();
    }
}
