//! JSON with variables in it: compiled once, resolved for each request.

mod lookups;
mod outline;
mod placeholder;
#[cfg(test)]
mod tests;
mod typed;

use serde_json::Value;
use smol_str::SmolStr;

use super::filter::{is_unsupported, tests_elements_as_values};
use super::keys::{is_type_key, nests_deeper};
use super::{FieldPath, Filter, Variable, Variables};
pub use lookups::LookupUse;
pub use outline::VariableUse;
use placeholder::{MAX_DEPTH, OperandKind, Placeholder, cast_named};

#[derive(Clone, Debug)]
pub struct Template {
    root: TemplateNode,
    kind: TemplateKind,
    unsupported: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TemplateKind {
    Filter,
    Value,
}

#[derive(Clone, Debug)]
enum TemplateNode {
    /// Holds no variable. Every other node holds at least one.
    Literal(Box<Value>),
    Placeholder(Placeholder),
    Array(Vec<TemplateNode>),
    Object(Vec<TemplateMember>),
}

type TemplateMember = (SmolStr, TemplateNode);
type VariableParser<'a> = &'a dyn Fn(&Value) -> Result<Option<Variable>, String>;

impl Template {
    /// `parse_variable` is asked about every node, and says whether it is a variable.
    pub fn compile(
        value: &Value,
        parse_variable: impl Fn(&Value) -> Result<Option<Variable>, String>,
        kind: TemplateKind,
    ) -> Result<Self, String> {
        if nests_deeper(value, MAX_DEPTH) {
            return Err(format!("nested deeper than {MAX_DEPTH} levels"));
        }
        let mut root = TemplateNode::read(value, &parse_variable)?;
        let mut unsupported = None;
        if kind == TemplateKind::Filter {
            root.place_in_filter("a whole filter")?;
            unsupported = root.check_filter()?;
        }
        root.lookups()?;
        Ok(Self {
            root,
            kind,
            unsupported,
        })
    }

    /// `None` if a variable is missing or its value cannot stand in its place.
    pub fn resolve(&self, variables: &dyn Variables) -> Option<Value> {
        self.root.resolve(variables, variables.types())
    }

    /// The same, for a value that is written to `field`.
    pub fn resolve_for(&self, field: &FieldPath, variables: &dyn Variables) -> Option<Value> {
        self.root
            .resolve(variables, variables.types().below(field.as_str()))
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.root.variables().into_iter()
    }

    /// With a made-up value for each variable.
    pub fn sample(&self) -> Value {
        self.root.sample()
    }

    /// The fields that a filter reads.
    pub fn fields(&self) -> Vec<FieldPath> {
        let filter = Filter::parse(&self.root.sample());
        (filter.ok().and_then(|it| it.fields().ok())).unwrap_or_default()
    }

    /// The part of a filter that says whose document it is: its conjuncts that name the caller.
    pub fn caller_conjuncts(&self) -> Option<Self> {
        let mut conjuncts = Vec::new();
        if self.kind == TemplateKind::Filter {
            self.root.collect_caller_conjuncts(&mut conjuncts);
        }
        let root = match conjuncts.len() {
            0 | 1 => conjuncts.pop()?,
            _ => TemplateNode::Object(vec![("$and".into(), TemplateNode::Array(conjuncts))]),
        };
        Some(Self {
            unsupported: (self.unsupported.as_ref())
                .and_then(|_| root.check_filter().unwrap_or_else(|it| Some(it.into()))),
            root,
            kind: self.kind,
        })
    }

    /// An operator in a filter that [`Filter::test`] cannot evaluate.
    pub fn unsupported(&self) -> Option<&str> {
        self.unsupported.as_deref()
    }
}

impl TemplateNode {
    fn read(value: &Value, parse_variable: VariableParser<'_>) -> Result<Self, String> {
        if let Some(variable) = parse_variable(value)? {
            return Ok(Self::Placeholder(Placeholder::new(variable)));
        }
        match value {
            Value::Array(items) => {
                let items = items.iter().map(|item| Self::read(item, parse_variable));
                let items = items.collect::<Result<Vec<_>, _>>()?;
                if !items.iter().all(Self::is_literal) {
                    return Ok(Self::Array(items));
                }
            }
            Value::Object(object) => {
                let mut members = Vec::with_capacity(object.len());
                for (key, value) in object {
                    match (Self::read(value, parse_variable)?, cast_named(key)) {
                        (Self::Placeholder(placeholder), cast @ Some(_))
                            if object.len() == 1 && placeholder.cast.is_none() =>
                        {
                            return Ok(Self::Placeholder(Placeholder {
                                cast,
                                ..placeholder
                            }));
                        }
                        (node, _) if !node.is_literal() && takes_no_variable(key) => {
                            return Err(misplaced(&format!("the operand of `{key}`")));
                        }
                        (node, _) => members.push((key.into(), node)),
                    }
                }
                if !members.iter().all(|(_, node)| node.is_literal()) {
                    return Ok(Self::Object(members));
                }
            }
            _ => {}
        }
        Ok(Self::Literal(value.clone().into()))
    }

    /// Tells each placeholder what kind of operand it is. Malformed parts are left to
    /// `check_filter`.
    fn place_in_filter(&mut self, role: &str) -> Result<(), String> {
        for (key, node) in self.members(role)? {
            match (key.as_str(), node) {
                ("$and" | "$or" | "$nor", Self::Array(clauses)) => {
                    for clause in clauses {
                        clause.place_in_filter(&format!("a clause of `{key}`"))?;
                    }
                }
                ("$and" | "$or" | "$nor", Self::Placeholder(_)) => {
                    return Err(misplaced(&format!("the operand of `{key}`")));
                }
                (key, _) if is_unsupported(key) => return Err(inside_unsupported(key)),
                (_, Self::Placeholder(placeholder)) => placeholder.place = OperandKind::Equality,
                (_, node) => node.place_in_operators("a condition")?,
            }
        }
        Ok(())
    }

    fn place_in_operators(&mut self, role: &str) -> Result<(), String> {
        for (key, node) in self.members(role)? {
            let role = format!("the operand of `{key}`");
            match (key.as_str(), node) {
                ("$in" | "$nin" | "$all", Self::Placeholder(placeholder)) => {
                    placeholder.place = OperandKind::List
                }
                ("$all", Self::Array(items)) => (items.iter_mut())
                    .filter(|item| matches!(item, Self::Object(_)))
                    .try_for_each(|item| item.place_in_operators(&role))?,
                ("$size", Self::Placeholder(placeholder)) => placeholder.place = OperandKind::Size,
                ("$mod", Self::Array(items)) => {
                    for (item, place) in items
                        .iter_mut()
                        .zip([OperandKind::Divisor, OperandKind::Remainder])
                    {
                        if let Self::Placeholder(placeholder) = item {
                            placeholder.place = place;
                        }
                    }
                }
                ("$mod", Self::Placeholder(placeholder)) => placeholder.place = OperandKind::Modulo,
                ("$not", node) => node.place_in_operators(&role)?,
                ("$elemMatch", node) if node.first_key().is_some_and(tests_elements_as_values) => {
                    node.place_in_operators(&role)?;
                }
                ("$elemMatch", node) => node.place_in_filter(&role)?,
                ("$exists", _) => return Err(misplaced(&role)),
                (key, _) if is_unsupported(key) => return Err(inside_unsupported(key)),
                _ => {}
            }
        }
        Ok(())
    }

    /// The members that hold variables, of a node that may not be one itself.
    fn members(&mut self, role: &str) -> Result<impl Iterator<Item = &mut TemplateMember>, String> {
        let members = match self {
            Self::Placeholder(_) => return Err(misplaced(role)),
            Self::Object(members) => members.as_mut_slice(),
            Self::Literal(_) | Self::Array(_) => &mut [],
        };
        Ok(members.iter_mut().filter(|(_, node)| !node.is_literal()))
    }

    /// Parses the filter with a sample value for each variable, and returns its unsupported
    /// operator.
    fn check_filter(&self) -> Result<Option<Box<str>>, String> {
        let filter = Filter::parse(&self.sample()).map_err(|error| error.to_string())?;
        Ok(filter.unsupported().map(Box::from))
    }

    fn collect_caller_conjuncts(&self, conjuncts: &mut Vec<Self>) {
        let Self::Object(members) = self else { return };
        for (key, node) in members {
            match node {
                Self::Array(clauses) if key == "$and" => {
                    (clauses.iter()).for_each(|clause| clause.collect_caller_conjuncts(conjuncts))
                }
                _ if node.variables().into_iter().any(Variable::names_caller) => {
                    conjuncts.push(Self::Object(vec![(key.clone(), node.clone())]));
                }
                _ => {}
            }
        }
    }

    fn sample(&self) -> Value {
        match self {
            Self::Literal(value) => Value::clone(value),
            Self::Placeholder(placeholder) => placeholder.sample(),
            Self::Array(items) => items.iter().map(Self::sample).collect(),
            Self::Object(members) => (members.iter())
                .map(|(key, node)| (key.as_str(), node.sample()))
                .collect(),
        }
    }

    fn variables(&self) -> Vec<&Variable> {
        match self {
            Self::Literal(_) => Vec::new(),
            Self::Placeholder(placeholder) => vec![&placeholder.variable],
            Self::Array(items) => items.iter().flat_map(Self::variables).collect(),
            Self::Object(members) => members.iter().flat_map(|(_, n)| n.variables()).collect(),
        }
    }

    fn first_key(&self) -> Option<&str> {
        match self {
            Self::Object(members) => members.first().map(|(key, _)| key.as_str()),
            _ => None,
        }
    }

    fn is_literal(&self) -> bool {
        matches!(self, Self::Literal(_))
    }
}

/// Keys whose operand decides what the object around them means, or means nothing.
fn takes_no_variable(key: &str) -> bool {
    is_type_key(key.as_bytes()) || matches!(key, "$ref" | "$comment")
}

fn misplaced(role: &str) -> String {
    format!("a variable cannot be {role}")
}

fn inside_unsupported(operator: &str) -> String {
    format!("a variable cannot stand inside `{operator}`")
}
