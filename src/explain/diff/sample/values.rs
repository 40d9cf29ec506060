//! The values of a sample's claims, headers and parameters.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde_json::{Value, json};
use smol_str::SmolStr;

use crate::auth::{Issuers, set_claim};
use crate::config::UpstreamConfig;
use crate::document::{Document, FieldPath, FieldType, Variable, set_at, text_of};
use crate::explain::diff::changes::{Subject, SubjectKind};
use crate::explain::diff::logic::{Circuit, Comparand, LogicFact, LogicOperand, TestPart};
use crate::policy::name_in;
use crate::predicate::{Example, ValueSource};

/// Facts, each with whether it must hold.
pub(super) type Needed = [(Rc<LogicFact>, bool)];

pub(super) const EXAMPLE: &str = "example";

pub struct Sampler<'a> {
    pub(super) circuit: &'a Circuit,
    pub(super) upstream: Option<&'a UpstreamConfig>,
    subject: SubjectKind<'a>,
    now: i64,
    pub(super) roles: &'a [SmolStr],
    values: BTreeMap<ValueSource, Value>,
    missing: BTreeSet<ValueSource>,
    ids: usize,
    /// By collection.
    pub(super) lookup_documents: BTreeMap<String, Vec<Document>>,
    /// The value that has been put into each set of lookups.
    pub(super) looked_up: BTreeMap<Vec<usize>, Value>,
}

impl<'a> Sampler<'a> {
    pub fn new(
        circuit: &'a Circuit,
        upstream: Option<&'a UpstreamConfig>,
        subject: &Subject<'a>,
        roles: &'a [SmolStr],
        needed: &Needed,
    ) -> Self {
        let mut sampler = Self {
            circuit,
            upstream,
            subject: subject.kind,
            now: subject.since,
            roles,
            values: BTreeMap::new(),
            missing: BTreeSet::new(),
            ids: 0,
            lookup_documents: BTreeMap::new(),
            looked_up: BTreeMap::new(),
        };
        if let SubjectKind::User(account) | SubjectKind::Tool(account) = subject.kind {
            sampler
                .values
                .insert(ValueSource::CallerId, account.id.as_str().into());
        }
        // The first value that a source gets stays, so the most exact facts come first.
        for step in [
            Self::set_exact,
            Self::set_typed,
            Self::set_dependent,
            Self::set_present,
        ] {
            needed
                .iter()
                .for_each(|(fact, holds)| step(&mut sampler, fact, *holds));
        }
        sampler
    }

    pub fn given(&self, source: &ValueSource) -> Option<Value> {
        self.values.get(source).cloned()
    }

    fn set_exact(&mut self, fact: &LogicFact, holds: bool) {
        match (fact, holds) {
            (LogicFact::Has(source), false) => drop(self.missing.insert(source.clone())),
            (LogicFact::IsText(source), false) => self.set(source, json!([EXAMPLE])),
            (
                LogicFact::Equals {
                    source,
                    term: Comparand::Text(text),
                    is_loose,
                },
                true,
            ) => {
                let value = match source {
                    ValueSource::Tenant => serde_json::from_str(text).unwrap_or_default(),
                    _ if *is_loose => text.to_uppercase().into(),
                    _ => text.as_str().into(),
                };
                self.set(source, value);
            }
            _ => {}
        }
    }

    fn set_typed(&mut self, fact: &LogicFact, holds: bool) {
        let LogicFact::Fits {
            operand,
            field_type,
            ..
        } = fact
        else {
            return;
        };
        let Some(LogicOperand::Variable { variable, .. }) = &self.circuit.operand(*operand) else {
            return;
        };
        match (source_of(variable), holds, field_type) {
            (Some(source), false, None) => drop(self.missing.insert(source)),
            (Some(source), true, Some(wanted)) if *wanted != FieldType::String => {
                let value = self.new_id(Some(*wanted));
                self.set(
                    &source,
                    name_in(&value)
                        .filter(|_| value.is_object())
                        .map_or(value.clone(), Value::from),
                );
            }
            _ => {}
        }
    }

    fn set_dependent(&mut self, fact: &LogicFact, holds: bool) {
        match fact {
            LogicFact::Equals {
                source,
                term: Comparand::CallerId,
                is_loose,
            } if holds => {
                let id = self.value(&ValueSource::CallerId);
                let other = id.as_str().filter(|_| *is_loose).map(str::to_uppercase);
                self.set(source, other.map_or(id, Value::from));
            }
            LogicFact::Test {
                part: TestPart::Holds,
                hints,
                ..
            } => {
                let hint = if holds {
                    &hints.if_true
                } else {
                    &hints.if_false
                };
                if let Some((source, example)) = hint {
                    let value = self.example(example);
                    self.set(source, value);
                }
            }
            _ => {}
        }
    }

    fn set_present(&mut self, fact: &LogicFact, holds: bool) {
        match fact {
            LogicFact::Has(source) if holds => drop(self.value(source)),
            LogicFact::Test {
                part: TestPart::IsDecided,
                hints,
                ..
            } if holds && hints.reads.len() > 1 => {
                hints
                    .reads
                    .iter()
                    .for_each(|source| drop(self.value(source)));
            }
            _ => {}
        }
    }

    fn example(&mut self, example: &Example) -> Value {
        match example {
            Example::Value(value) => value.clone(),
            Example::SameAs(source) => self.value(source),
            Example::ListOf(item) => json!([self.example(item)]),
        }
    }

    fn set(&mut self, source: &ValueSource, value: Value) {
        self.values.entry(source.clone()).or_insert(value);
    }

    fn value(&mut self, source: &ValueSource) -> Value {
        let usual = match source {
            ValueSource::CallerId => "some-user".to_owned(),
            ValueSource::Tenant => "some-tenant".to_owned(),
            ValueSource::ClientAddress => "127.0.0.1".to_owned(),
            ValueSource::Claim(path) => format!("some-{}", path.join("-")),
            _ => format!("some-value-{}", self.values.len()),
        };
        self.values
            .entry(source.clone())
            .or_insert(usual.into())
            .clone()
    }

    /// Of the operand with this number. A lookup is the values that have been put into it.
    pub(super) fn operand(&mut self, number: usize) -> Value {
        let Some(LogicOperand::Variable {
            variable,
            cast,
            value,
        }) = &self.circuit.operand(number)
        else {
            let sets = self.looked_up.iter().filter(|it| it.0.contains(&number));
            return sets.map(|it| it.1.clone()).collect();
        };
        let value = match (value, source_of(variable), variable) {
            (Some(value), ..) => value.clone(),
            (_, Some(source), _) => self.value(&source),
            (.., Variable::Now(offset)) => {
                json!({"$date": self.now.saturating_add(*offset)})
            }
            (.., Variable::UserRoles) => self.roles.iter().map(SmolStr::as_str).collect(),
            _ => self.roles.first().map_or(EXAMPLE, SmolStr::as_str).into(),
        };
        cast.and_then(|it| it.cast(&value)).unwrap_or(value)
    }

    /// A value that no other has, an ObjectId unless another type is declared.
    pub fn new_id(&mut self, declared: Option<FieldType>) -> Value {
        self.ids += 1;
        let hex = format!("ab{:022x}", self.ids);
        match declared {
            Some(FieldType::String) => hex.into(),
            Some(
                FieldType::Int
                | FieldType::Long
                | FieldType::Double
                | FieldType::Decimal
                | FieldType::Number,
            ) => self.ids.into(),
            Some(FieldType::Uuid) => format!("00000000-0000-4000-8000-{:012x}", self.ids).into(),
            Some(FieldType::Bool) => true.into(),
            Some(FieldType::Date) => "2020-01-01T00:00:00Z".into(),
            _ => json!({"$oid": hex}),
        }
    }

    /// Null for a caller with no token.
    pub fn claims(&mut self, issuers: &Issuers) -> Value {
        let has_tenant = self.values.contains_key(&ValueSource::Tenant);
        let own = self.subject.account().and_then(|it| it.issuer.as_deref());
        let profile = (issuers.profiles().find(|it| Some(it.name()) == own)).or_else(|| {
            issuers
                .profiles()
                .find(|it| !has_tenant || it.claims.tenant.is_some())
        });
        let Some(profile) = profile.filter(|_| self.subject != SubjectKind::Anonymous) else {
            return Value::Null;
        };
        self.value(&ValueSource::CallerId);
        let prefix = profile.id_prefix.as_deref().unwrap_or_default();
        let without_prefix = |id: &str| Value::from(id.strip_prefix(prefix).unwrap_or(id));
        let mut claims = Document::new();
        if let Some(name) = profile.names.first().filter(|_| issuers.names().len() > 1) {
            claims.insert("iss".to_owned(), name.as_str().into());
        }
        let names = &profile.claims;
        for (source, value) in self.present() {
            let (path, value): (&[_], _) = match (source, value.as_str()) {
                (ValueSource::CallerId, Some(id)) => (&names.id, without_prefix(id)),
                (ValueSource::CallerId, None) => (&names.id, value.clone()),
                (ValueSource::Tenant, _) => (names.tenant.as_deref().unwrap_or(&[]), value.clone()),
                (ValueSource::Claim(path), _) => (path, value.clone()),
                _ => continue,
            };
            set_claim(&mut claims, path, value).ok();
        }
        if !self.roles.is_empty() {
            let roles = self.roles.iter().map(SmolStr::as_str).collect();
            set_claim(&mut claims, &names.roles, roles).ok();
        }
        if let SubjectKind::Actor(tool) = self.subject {
            claims.insert("act".to_owned(), json!({"sub": without_prefix(&tool.id)}));
        }
        claims.into()
    }

    pub(super) fn headers(&self) -> Value {
        let (mut headers, mut cookies) = (Document::new(), Vec::new());
        for (source, value) in self.present() {
            match source {
                ValueSource::Header(name) => {
                    drop(headers.insert(name.clone(), text_of(value).into()))
                }
                ValueSource::Cookie(name) => cookies.push(format!("{name}={}", text_of(value))),
                _ => {}
            }
        }
        headers.extend(
            (!cookies.is_empty()).then(|| ("cookie".to_owned(), cookies.join("; ").into())),
        );
        headers.into()
    }

    pub(super) fn parameters(&self, further: Option<FieldPath>) -> Vec<(String, String)> {
        let given = self.present().filter_map(|(source, value)| match source {
            ValueSource::Parameter(name) => Some((name.clone(), text_of(value).into_owned())),
            _ => None,
        });
        given
            .chain(further.map(|name| (name.to_string(), "1".to_owned())))
            .collect()
    }

    pub(super) fn add_body_values(&self, body: &mut Document) {
        for (source, value) in self.present() {
            if let ValueSource::Body(field) = source
                && let Ok(field) = FieldPath::parse(field)
            {
                set_at(body, &field, value.clone()).ok();
            }
        }
    }

    fn present(&self) -> impl Iterator<Item = (&ValueSource, &Value)> {
        self.values.iter().filter(|it| !self.missing.contains(it.0))
    }
}

fn source_of(variable: &Variable) -> Option<ValueSource> {
    match variable {
        Variable::QueryParameter(name) => Some(ValueSource::Parameter(name.clone())),
        Variable::Body(Some(field)) => Some(ValueSource::Body(field.to_string())),
        other => ValueSource::of(other),
    }
}
