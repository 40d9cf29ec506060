//! What one rule covers in one action: `policy/bindings.rs` and `policy/tenancy.rs` as formulas.

use std::rc::Rc;

use serde_json::{Value, json};

use super::caller::CallerId;
use super::{ModelRequest, Modeller};
use crate::document::{
    FieldSet, FieldType, LookupUse, Template, Types, Variable, VariableUse, date_millis,
    is_typed_value, is_vacuous,
};
use crate::explain::diff::logic::{Bit, FieldTest, LogicFact, LogicOperand, Slot};
use crate::policy::{
    Actions, Effect, MAX_LOOKUP_DEPTH, ResourceKind, RowFilter, Rule, Stamp, Tenancy, list_tests,
    possible_lists,
};
use crate::predicate::ValueSource;

/// Its value is an outline.
pub type StampKey = Stamp<String>;

#[derive(PartialEq, Eq, Hash)]
pub struct GrantModel {
    /// Whether its variables have values.
    pub resolves: Bit,
    /// Whether it covers the stored document, or for a create the new one.
    pub covers: Bit,
    /// For an allow, whether it lets an update leave the written document. For a deny, whether it
    /// comes to cover that.
    pub after: Bit,
    pub is_filtered: Bit,
    pub is_checked: bool,
    pub has_lookups: bool,
    pub fields: FieldSet,
    /// Each with whether it is set.
    pub stamps: Vec<(StampKey, Bit)>,
}

/// The rule, the action, whether its filter counts, and the request's collection.
pub(super) type GrantKey = (usize, u8, bool, Rc<str>);

/// Where a template stands.
#[derive(Clone, Copy)]
struct TemplateSite<'a> {
    rule: Option<&'a Rule>,
    view: &'a ModelRequest<'a>,
    collection: &'a str,
    /// Of the field that it is written to.
    field: &'a str,
    /// How many lookups lead here.
    depth: usize,
}

const RANGES: [&str; 4] = ["$lt", "$lte", "$gt", "$gte"];

impl GrantModel {
    pub(super) fn of(fields: FieldSet) -> Self {
        Self {
            resolves: Bit::TRUE,
            covers: Bit::TRUE,
            after: Bit::TRUE,
            is_filtered: Bit::FALSE,
            is_checked: false,
            has_lookups: false,
            fields,
            stamps: Vec::new(),
        }
    }
}

impl Modeller<'_> {
    pub(super) fn resolve(
        &self,
        (at, rule): (usize, &Rule),
        action: Actions,
        is_filtered: bool,
        view: &ModelRequest,
    ) -> Rc<GrantModel> {
        let request = &view.request;
        let key = (
            at,
            action.bits(),
            is_filtered,
            Rc::clone(&view.collection_key),
        );
        if let Some(known) = self.grants.borrow().get(&key) {
            return Rc::clone(known);
        }
        let place = TemplateSite {
            rule: Some(rule),
            view,
            collection: request.collection.unwrap_or_default(),
            field: "",
            depth: 0,
        };
        let mut grant = self.terms(rule, action, is_filtered, place);
        match (rule.effect, self.policy().tenancy()) {
            (Effect::Allow, Some(tenancy)) => {
                self.confine(&mut grant, (rule, action), tenancy, place)
            }
            (Effect::Allow, None) => {}
            // A deny whose variable is missing covers every document.
            (Effect::Deny, _) => {
                let written = (rule.terms.filter(action))
                    .filter(|it| action == Actions::UPDATE && it.names_caller());
                grant.after = written.map_or(Bit::FALSE, |it| {
                    self.condition(it.template(), Slot::Written, place, &mut Vec::new())
                });
                grant.covers = self.circuit.or(!grant.resolves, grant.covers);
                grant.is_filtered = self.circuit.and(grant.resolves, grant.is_filtered);
                grant.resolves = Bit::TRUE;
            }
        }
        // The id of a document that a rule by path or by collection shows is never hidden.
        let id = FieldSet::only([request.id_field.clone()]);
        match rule.effect {
            _ if action != Actions::READ || rule.acl().is_some() => {}
            Effect::Allow => grant.fields = grant.fields.union(&id),
            Effect::Deny if grant.fields.is_all() => {}
            Effect::Deny => grant.fields = grant.fields.minus(&id),
        }
        let grant = Rc::new(grant);
        if !rule.terms.variables().any(is_of_request) {
            self.grants.borrow_mut().insert(key, Rc::clone(&grant));
        }
        grant
    }

    fn terms(
        &self,
        rule: &Rule,
        action: Actions,
        is_filtered: bool,
        place: TemplateSite,
    ) -> GrantModel {
        let (circuit, terms) = (self.circuit, &rule.terms);
        let (mut grant, mut needs) = (GrantModel::of(rule.fields(action)), Vec::new());
        let counts = |it: &&RowFilter| !is_vacuous(&it.template().outline(&mut |_| 0));
        let filter = terms.filter(action).filter(|_| is_filtered).filter(counts);
        if let Some(filter) = filter {
            grant.covers = self.condition(filter.template(), slot_of(action), place, &mut needs);
            grant.is_filtered = Bit::TRUE;
            if let Some(ownership) = filter
                .template()
                .caller_conjuncts()
                .filter(|_| action == Actions::UPDATE)
            {
                grant.after = self.condition(&ownership, Slot::Written, place, &mut needs);
            }
        }
        if Actions::WRITE.contains(action) {
            let check = terms.check_filter.as_deref().filter(counts);
            let lookups = Vec::from_iter(
                filter
                    .iter()
                    .chain(&check)
                    .flat_map(|it| it.template().lookups()),
            );
            grant.has_lookups = !lookups.is_empty();
            if let Some(check) = check {
                let holds = self.condition(check.template(), Slot::Written, place, &mut needs);
                grant.is_checked = true;
                match action {
                    Actions::CREATE => {
                        (grant.covers, grant.is_filtered) =
                            (circuit.and(grant.covers, holds), Bit::TRUE)
                    }
                    _ => grant.after = circuit.and(grant.after, holds),
                }
            }
            let lists_pass = self.list_checks(&lookups, check, place);
            match (rule.effect, action) {
                (Effect::Deny, _) => {}
                (_, Actions::CREATE) => grant.covers = circuit.and(grant.covers, lists_pass),
                _ => grant.after = circuit.and(grant.after, lists_pass),
            }
            for Stamp { path, value, mode } in &terms.stamps {
                let place = TemplateSite {
                    field: path.as_str(),
                    ..place
                };
                let value = self.outline(value, place, &mut needs).to_string();
                let (path, mode) = (path.clone(), *mode);
                grant.stamps.push((Stamp { path, value, mode }, Bit::TRUE));
            }
        }
        grant.resolves = circuit.all(needs);
        grant
    }

    /// As `Grant::add_list_checks`. The filters themselves say which variables need values.
    fn list_checks(
        &self,
        lookups: &[LookupUse],
        check: Option<&RowFilter>,
        place: TemplateSite,
    ) -> Bit {
        let needs = &mut Vec::new();
        let mut tests = check.map_or(Vec::new(), |it| {
            list_tests(&self.outline(it.template(), place, needs))
        });
        for usage in lookups
            .iter()
            .filter(|it| !it.is_negated && !it.is_in_element)
        {
            let number = self.lookup(&usage.name, None, place, needs);
            tests.push((usage.field.clone(), json!({"$in": format!("@{number}")})));
        }
        tests.retain(|(field, _)| {
            possible_lists(field, place.view.request.types)
                .next()
                .is_some()
        });
        self.circuit.all(tests.iter().map(|(field, test)| {
            let one_passes = self.field(field.as_str(), test, Slot::Source, place);
            self.circuit.fact(LogicFact::Field {
                slot: Slot::Written,
                field: field.to_string(),
                test: FieldTest::Every(test.to_string(), one_passes),
            })
        }))
    }

    fn confine(
        &self,
        grant: &mut GrantModel,
        (rule, action): (&Rule, Actions),
        tenancy: &Tenancy,
        place: TemplateSite,
    ) {
        let (circuit, request) = (self.circuit, &place.view.request);

        let is_confined = match request.kind {
            ResourceKind::Handler if action != Actions::READ => return,
            _ if rule.terms.tenant.is_some() => Bit::TRUE,
            ResourceKind::Route => return,
            _ if tenancy.is_shared(request) => return,
            _ => !self.is_exempt(),
        };
        let other = tenancy
            .other_fields
            .iter()
            .find(|it| request.is_about(&it.0));
        let written = other.map_or(&tenancy.field, |it| &it.1);
        let field = request
            .stored_under
            .map_or_else(|| written.to_string(), |root| format!("{root}.{written}"));
        let mut needs = Vec::new();
        let (tenant, is_own) = self.own_tenant(tenancy, &field, slot_of(action), place, &mut needs);
        grant.resolves = circuit.and(grant.resolves, circuit.or(!is_confined, circuit.all(needs)));
        grant.covers = circuit.and(grant.covers, circuit.or(!is_confined, is_own));
        grant.is_filtered = circuit.or(grant.is_filtered, is_confined);
        if Actions::WRITE.contains(action) && field != request.id_field.as_str() {
            for (_, is_set) in grant
                .stamps
                .iter_mut()
                .filter(|it| it.0.path.overlaps(written))
            {
                *is_set = !is_confined;
            }
            grant
                .stamps
                .push((Stamp::set(written.clone(), tenant.to_string()), is_confined));
        }
    }

    /// The outline of the caller's tenant, and whether a document has it.
    fn own_tenant(
        &self,
        tenancy: &Tenancy,
        field: &str,
        slot: Slot,
        place: TemplateSite,
        needs: &mut Vec<Bit>,
    ) -> (Value, Bit) {
        let usage = VariableUse {
            variable: &Variable::Tenant,
            cast: tenancy.field_type,
            field,
            operand: None,
        };
        let tenant = Value::from(format!("@{}", self.number(usage, place, needs)));
        let is_own = self.filter(&json!({field: tenant}), slot, place);
        (tenant, is_own)
    }

    fn condition(
        &self,
        filter: &Template,
        slot: Slot,
        place: TemplateSite,
        needs: &mut Vec<Bit>,
    ) -> Bit {
        self.filter(&self.outline(filter, place, needs), slot, place)
    }

    /// Adds to `needs` what must hold for each variable to have a value.
    fn outline(&self, template: &Template, place: TemplateSite, needs: &mut Vec<Bit>) -> Value {
        template.outline(&mut |usage| self.number(usage, place, needs))
    }

    fn number(&self, usage: VariableUse, place: TemplateSite, needs: &mut Vec<Bit>) -> usize {
        let (circuit, variable, cast) = (self.circuit, usage.variable, usage.cast);
        if let Variable::Lookup(name) = variable {
            return self.lookup(name, cast, place, needs);
        }
        let mut key = format!("{} {cast:?}", self.variable_key(variable, place.rule));
        if is_of_request(variable) {
            key += &view_key(place.view);
        }
        let value = match (variable, self.id()) {
            (Variable::UserId, CallerId::Known(id)) => Some(id.into()),
            _ => None,
        };
        let operand = circuit.number(
            key,
            LogicOperand::Variable {
                variable: variable.clone(),
                cast,
                value,
            },
        );
        needs.push(match (ValueSource::of(variable), variable) {
            (Some(source), _) => self.has(&source),
            (_, Variable::User(None)) => self.has(&ValueSource::CallerId),
            _ => Bit::TRUE,
        });
        let field = Vec::from_iter(
            [place.field, usage.field]
                .into_iter()
                .filter(|it| !it.is_empty()),
        )
        .join(".");
        let types = self.types(place.collection, &field);
        let is_always_data = matches!(
            variable,
            Variable::UserId
                | Variable::Tenant
                | Variable::UserRoles
                | Variable::Now(_)
                | Variable::Random(_)
        );
        if !is_always_data
            || cast.is_some()
            || usage.operand.is_some()
            || types.iter().any(|it| !it.is_empty())
        {
            let wanted = cast.or_else(|| types.iter().find_map(|it| it.own()));
            needs.push(circuit.fact(LogicFact::Fits {
                operand,
                usage: format!("{:?} {types:?}", usage.operand),
                field_type: wanted,
            }));
        }
        operand
    }

    /// Lookups with the same `where` share a number, whatever their names.
    fn lookup(
        &self,
        name: &str,
        cast: Option<FieldType>,
        place: TemplateSite,
        needs: &mut Vec<Bit>,
    ) -> usize {
        let circuit = self.circuit;
        let (from, select, condition) = match self
            .policy()
            .lookup(name)
            .filter(|_| place.depth < MAX_LOOKUP_DEPTH)
        {
            None => {
                needs.push(Bit::FALSE);
                (String::new(), String::new(), Bit::FALSE)
            }
            Some(lookup) => {
                let collection = lookup.from.rsplit('/').next().unwrap_or_default();
                let place = TemplateSite {
                    rule: None,
                    collection,
                    field: "",
                    depth: place.depth + 1,
                    ..place
                };
                let mut all = Vec::from_iter(
                    lookup
                        .conditions()
                        .map(|it| self.condition(it, Slot::Source, place, needs)),
                );
                if let Some(tenancy) = self
                    .policy()
                    .tenancy()
                    .filter(|it| !it.shared.iter().any(|it| it == collection))
                {
                    let (field, mut own_needs) = (tenancy.field_of(collection), Vec::new());
                    let (_, is_own) = self.own_tenant(
                        tenancy,
                        field.as_str(),
                        Slot::Source,
                        place,
                        &mut own_needs,
                    );
                    all.push(circuit.or(self.is_exempt(), is_own));
                    needs.push(circuit.or(self.is_exempt(), circuit.all(own_needs)));
                }
                (
                    lookup.from.clone(),
                    lookup.select.to_string(),
                    circuit.all(all),
                )
            }
        };
        let key = format!("{:?}", (&from, &select, cast, condition));
        circuit.number(
            key,
            LogicOperand::Lookup {
                from,
                select,
                cast,
                condition,
            },
        )
    }

    /// What each upstream declares about a field.
    fn types(&self, collection: &str, field: &str) -> Vec<&Types> {
        self.upstreams
            .iter()
            .map(|it| it.types(collection).below(field))
            .collect()
    }

    fn filter(&self, outline: &Value, slot: Slot, place: TemplateSite) -> Bit {
        let circuit = self.circuit;
        let members = outline.as_object().into_iter().flatten();
        circuit.all(members.map(|(key, operand)| {
            let clauses = operand.as_array().into_iter().flatten();
            let clauses = clauses.map(|it| self.filter(it, slot, place));
            match key.as_str() {
                "$and" => circuit.all(clauses),
                "$or" => circuit.any(clauses),
                "$nor" => !circuit.any(clauses),
                _ if key.starts_with('$') => circuit.fact(LogicFact::Field {
                    slot,
                    field: String::new(),
                    test: FieldTest::Other(json!({key: operand}).to_string()),
                }),
                field => self.field(field, operand, slot, place),
            }
        }))
    }

    fn field(&self, field: &str, condition: &Value, slot: Slot, place: TemplateSite) -> Bit {
        let circuit = self.circuit;
        let fact = |test| {
            circuit.fact(LogicFact::Field {
                slot,
                field: field.to_owned(),
                test,
            })
        };
        let is = |value: &Value| fact(FieldTest::Is(value.to_string()));
        let other = |operators: Value| fact(FieldTest::Other(operators.to_string()));
        let is_in = |list: &Value| match (list.as_array(), Template::number_in(list)) {
            (Some(values), _) => circuit.any(values.iter().map(is)),
            (_, Some(number))
                if matches!(circuit.operand(number), Some(LogicOperand::Lookup { .. })) =>
            {
                fact(FieldTest::InLookup(number))
            }
            _ => other(json!({"$in": list})),
        };
        let is_operator =
            |key: &String| key.starts_with('$') && !["$ref", "$id", "$db"].contains(&key.as_str());
        let operators = condition
            .as_object()
            .filter(|it| !is_typed_value(condition) && it.keys().next().is_some_and(is_operator));
        let Some(operators) = operators else {
            return is(condition);
        };
        // Text is ordered by a collation, and a number that is cast to text too.
        let is_ordered = |value: &Value| {
            (value.is_number()
                || date_millis(value).is_some()
                || circuit.time_offset(value).is_some())
                && !(self.types(place.collection, field).iter())
                    .any(|it| it.own() == Some(FieldType::String))
        };
        // `$eq` takes a pattern for a value, and `$in` does not.
        let is_pattern = |value: &Value| {
            value
                .get("$regex")
                .or(value.get("$regularExpression"))
                .is_some()
        };
        circuit.all(operators.iter().map(|(operator, operand)| {
            match operator.as_str() {
                "$eq" if !is_pattern(operand) => is(operand),
                "$ne" if !is_pattern(operand) => !is(operand),
                "$in" => is_in(operand),
                "$nin" => !is_in(operand),
                "$not" => !self.field(field, operand, slot, place),
                "$exists" if let Some(exists) = operand.as_bool() => {
                    other(json!({"$exists": true})).is(exists)
                }
                "$regex" | "$options" => {
                    let both = operators
                        .iter()
                        .filter(|it| it.0 == "$regex" || it.0 == "$options");
                    other(
                        both.map(|(key, value)| (key.as_str(), value.clone()))
                            .collect(),
                    )
                }
                name if let Some(range) = RANGES
                    .into_iter()
                    .find(|it| *it == name && is_ordered(operand)) =>
                {
                    fact(FieldTest::Range(range, operand.to_string()))
                }
                _ => other(json!({operator: operand})),
            }
        }))
    }
}

fn slot_of(action: Actions) -> Slot {
    if action == Actions::CREATE {
        Slot::Written
    } else {
        Slot::Stored
    }
}

/// Whether it may differ between a write and the plain reads that decide its response.
fn is_of_request(variable: &Variable) -> bool {
    use Variable::{Body, Filter, QueryParameter, Request};
    matches!(variable, Request(_) | Body(_) | QueryParameter(_) | Filter)
}

fn view_key(view: &ModelRequest) -> String {
    let http = &view.request.http;
    format!("{:?}", (http.method, http.path, view.is_bare))
}
