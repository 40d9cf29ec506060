//! A sample's documents: the stored one, the written one, and those that its lookups read.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::values::{EXAMPLE, Needed, Sampler};
use crate::document::{
    Document, FieldPath, FieldSet, Filter, Reading, Template, Types, Verdict, date_millis,
    is_typed_value, set_at, value_at,
};
use crate::explain::diff::logic::{Bit, FieldTest, LogicFact, LogicOperand, Slot, Solver};
use crate::explain::diff::search::preferences;
use crate::policy::{Actions, failing_value};

/// Each with whether it must hold.
type Tests<'a> = Vec<(&'a FieldTest, bool)>;

const HOUR: i64 = 60 * 60 * 1000;

impl<'a> Sampler<'a> {
    /// The stored document and the written one, which an update leaves as alike as it can.
    pub fn documents(
        &mut self,
        needed: &Needed,
        collection: &str,
        action: Actions,
    ) -> (Document, Document) {
        let (before, after) = (
            tests_on(needed, Slot::Stored),
            tests_on(needed, Slot::Written),
        );
        let (mut stored, mut written) = (Document::new(), Document::new());
        for field in BTreeSet::from_iter(before.keys().chain(after.keys())) {
            let [before, after] =
                [&before, &after].map(|it| it.get(field).cloned().unwrap_or_default());
            let both = [before.as_slice(), &after].concat();
            let is_kept = action == Actions::UPDATE
                && !both
                    .iter()
                    .any(|(test, holds)| both.contains(&(test, !holds)));
            let kept = is_kept
                .then(|| self.value_for(collection, field, &both, false))
                .flatten();
            for (document, tests) in [(&mut stored, before), (&mut written, after)] {
                if kept.is_some() || !tests.is_empty() {
                    let value = kept
                        .clone()
                        .or_else(|| self.value_for(collection, field, &tests, true));
                    self.put(document, collection, field, value.flatten());
                }
            }
        }
        (stored, written)
    }

    pub(super) fn take_lookup_documents(&mut self) -> BTreeMap<String, Vec<Document>> {
        std::mem::take(&mut self.lookup_documents)
    }

    fn put(
        &self,
        document: &mut Document,
        collection: &str,
        field: &FieldPath,
        value: Option<Value>,
    ) {
        if let Some(value) = value {
            let cast = self.types(collection).below(field.as_str()).cast(&value);
            set_at(document, field, cast.unwrap_or(value)).ok();
        }
    }

    fn types(&self, collection: &str) -> &'a Types {
        self.upstream
            .map_or(Types::none(), |it| it.types(collection))
    }

    /// The first likely value that passes the tests. The inner `None` leaves the field out.
    fn value_for(
        &mut self,
        collection: &str,
        field: &FieldPath,
        tests: &Tests,
        may_be_list: bool,
    ) -> Option<Option<Value>> {
        let mut wanted = Vec::from_iter(self.looked_up_value(collection, field, tests));
        let mut others = vec![EXAMPLE.into()];
        let (mut filters, mut items) = (Vec::new(), Vec::new());
        for (test, holds) in tests {
            let mut fill = |text: &str| {
                let outline = serde_json::from_str(text).unwrap_or_default();
                Template::fill_outline(&outline, &mut |number| self.operand(number))
            };
            let operators = match test {
                FieldTest::Is(value) => json!({"$in": [fill(value)]}),
                FieldTest::InLookup(number) => json!({"$in": fill(&format!("\"@{number}\""))}),
                FieldTest::Range(operator, bound) => json!({*operator: fill(bound)}),
                FieldTest::Other(operators) => fill(operators),
                FieldTest::Every(operators, _) => fill(operators),
            };
            let near = likely_values(&operators);
            let is_on_items = matches!(test, FieldTest::Every(..));
            let operators = match is_on_items {
                true => json!({"$not": {"$elemMatch": failing_value(&operators)}}),
                false => operators,
            };
            if is_on_items {
                items.extend(near)
            } else if *holds {
                wanted.extend(near)
            } else {
                others.extend(near)
            }
            filters.push((
                Filter::parse(&json!({"value": operators})).ok()?,
                Verdict::from(*holds),
            ));
        }
        // A field that only has to differ from something is left out if it can be.
        let list = (may_be_list && wanted.len() > 1).then(|| Value::from(wanted.clone()));
        items.extend((!items.is_empty()).then(|| EXAMPLE.into()));
        let first = wanted.first().cloned();
        let mixed = (items.into_iter().filter(|_| may_be_list))
            .map(|item| Value::from_iter(first.clone().into_iter().chain([item])));
        let absent = (field.as_str() != FieldPath::id().as_str()).then_some(None);
        let mut candidates = (wanted.into_iter().map(Some).chain(absent))
            .chain(others.into_iter().chain(list).chain(mixed).map(Some));
        candidates.find(|candidate| {
            let document =
                Document::from_iter(candidate.clone().map(|it| ("value".to_owned(), it)));
            filters
                .iter()
                .all(|(filter, wanted)| filter.test(&document, Reading::Exact) == *wanted)
        })
    }

    /// A value that is in the lookups that must have it, with the documents that put it there.
    fn looked_up_value(
        &mut self,
        collection: &str,
        field: &FieldPath,
        tests: &Tests,
    ) -> Option<Value> {
        let [mut within, without] = [true, false].map(|wanted| {
            Vec::from_iter(tests.iter().filter_map(|(test, holds)| match test {
                FieldTest::InLookup(number) if *holds == wanted => Some(*number),
                _ => None,
            }))
        });
        within.sort_unstable();
        within.dedup();
        if within.is_empty() || self.looked_up.contains_key(&within) {
            return self.looked_up.get(&within).cloned();
        }
        let mut value = None;
        for number in &within {
            let LogicOperand::Lookup {
                from,
                select,
                condition,
                cast,
            } = self.circuit.operand(*number)?
            else {
                return None;
            };
            let others = without
                .iter()
                .filter_map(|it| match self.circuit.operand(*it)? {
                    LogicOperand::Lookup {
                        from: own,
                        condition,
                        ..
                    } if own == from => Some(!condition),
                    _ => None,
                });
            let (source, select) = (from.rsplit('/').next()?, FieldPath::parse(&select).ok()?);
            let mut document =
                self.lookup_document(source, self.circuit.all(others.chain([condition])))?;
            let declared = (self.types(source).at(&select))
                .or(cast)
                .or(self.types(collection).at(field));
            let own = value
                .take()
                .or_else(|| value_at(&document, &select).cloned())
                .unwrap_or_else(|| self.new_id(declared));
            self.put(&mut document, source, &select, Some(own.clone()));
            let id = self.new_id(self.types(source).at(&FieldPath::id()));
            document.entry(FieldPath::id().as_str()).or_insert(id);
            self.lookup_documents
                .entry(source.to_owned())
                .or_default()
                .push(document);
            value = Some(own);
        }
        self.looked_up.insert(within, value.clone()?);
        value
    }

    fn lookup_document(&mut self, collection: &str, condition: Bit) -> Option<Document> {
        let mut solver = Solver::new(self.circuit, condition);
        let roles = solver.roles().into_iter();
        let roles = Vec::from_iter(roles.map(|(name, bit)| bit.is(self.roles.contains(&name))));
        let preferred = [roles.clone(), preferences(self.circuit, &solver)].concat();
        let needed = solver
            .model(&preferred)
            .or_else(|| solver.model(&roles))?
            .needed(Bit::TRUE);
        let mut document = Document::new();
        for (field, tests) in tests_on(&needed, Slot::Source) {
            let value = self.value_for(collection, &field, &tests, true);
            self.put(&mut document, collection, &field, value.flatten());
        }
        Some(document)
    }
}

fn tests_on(needed: &Needed, wanted: Slot) -> BTreeMap<FieldPath, Tests<'_>> {
    let mut by_field = BTreeMap::<_, Tests>::new();
    for (fact, holds) in needed {
        if let LogicFact::Field { slot, field, test } = &**fact
            && let Some(field) = FieldPath::parse(field).ok().filter(|_| *slot == wanted)
        {
            by_field.entry(field).or_default().push((test, *holds));
        }
    }
    by_field
}

/// Values at and beside what some operators name.
fn likely_values(operators: &Value) -> Vec<Value> {
    let mut values = Vec::new();
    for (operator, operand) in operators.as_object().into_iter().flatten() {
        match (operator.as_str(), operand) {
            ("$in", Value::Array(items)) => values.extend(items.iter().cloned()),
            ("$size", _) => values
                .push(vec![EXAMPLE; operand.as_u64().map_or(0, |it| it.min(16) as usize)].into()),
            ("$regex", Value::String(pattern)) => {
                values.push(pattern.replace(|c: char| !c.is_alphanumeric(), "").into())
            }
            ("$elemMatch", Value::Object(members))
                if !members.keys().any(|it| it.starts_with('$')) =>
            {
                let member = |(key, test): (&String, &Value)| {
                    let inner = likely_values(test)
                        .into_iter()
                        .next()
                        .filter(|_| !is_typed_value(test));
                    (key.clone(), inner.unwrap_or_else(|| test.clone()))
                };
                values.push(json!([Document::from_iter(members.iter().map(member))]));
            }
            ("$elemMatch", _) => {
                values.extend(likely_values(operand).into_iter().map(|it| json!([it])))
            }
            (_, Value::Number(number)) => {
                let whole = number.as_f64().unwrap_or_default() as i64;
                values.extend([
                    operand.clone(),
                    whole.saturating_sub(1).into(),
                    whole.saturating_add(1).into(),
                ]);
            }
            _ if let Some(millis) = date_millis(operand) => {
                values
                    .extend([-HOUR, HOUR, 0].map(|it| json!({"$date": millis.saturating_add(it)})));
            }
            _ => values.push(operand.clone()),
        }
    }
    values
}

/// A field that the set has, by a name from the policy if there is one.
pub fn example_field(fields: &FieldSet) -> Option<FieldPath> {
    let described = fields.describe();
    let listed = |key| {
        described
            .get(key)
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
    };
    let below = listed("include").map(|it| format!("{it}.{EXAMPLE}"));
    let names = listed("include")
        .map(str::to_owned)
        .chain([EXAMPLE.to_owned(), format!("{EXAMPLE}2")])
        .chain(below);
    let mut covered = Vec::from_iter(
        names
            .filter(|it| !it.starts_with('*'))
            .filter_map(|it| FieldPath::parse(&it).ok())
            .filter(|it| fields.covers(it)),
    );
    covered.sort_by_key(|it| *it == FieldPath::id());
    covered.into_iter().next()
}
