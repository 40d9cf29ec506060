//! What the caller may read and write, said as plainly as possible. It shares no code with docgate.

use std::cmp::Ordering;
use std::rc::Rc;

use mongodb::bson::DateTime;
use serde_json::Value;

use super::documents::{set, within};
use super::probe::Probe;
use super::schema::Schema;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Read,
    Create,
    Update,
    Delete,
}

/// Which requests something applies to.
pub type When = Rc<dyn Fn(&Probe) -> bool>;

/// An allow or a deny of one action on some fields of some documents.
#[derive(Clone)]
pub struct Right {
    pub allow: bool,
    pub action: Action,
    pub rows: Rows,
    pub fields: Fields,
    pub stamps: Vec<(&'static str, Value)>,
    pub when: When,
}

pub struct Model {
    pub schema: Rc<Schema>,
    pub rights: Vec<Right>,
    /// Requests that a route denies, whatever the rights.
    pub blocks: Vec<When>,
}

impl Model {
    /// The rights that count in one request. The whole model is what any request could reach.
    pub fn serving(&self, probe: &Probe) -> Self {
        let is_blocked = self.blocks.iter().any(|block| block(probe));
        let serves = |right: &&Right| !is_blocked && (right.when)(probe);
        Self {
            schema: self.schema.clone(),
            rights: self.rights.iter().filter(serves).cloned().collect(),
            blocks: Vec::new(),
        }
    }

    pub fn allows(&self, action: Action) -> impl Iterator<Item = &Right> {
        let rights = self.rights.iter();
        rights.filter(move |right| right.allow && right.action == action)
    }

    pub fn denies(&self, action: Action) -> impl Iterator<Item = &Right> {
        let rights = self.rights.iter();
        rights.filter(move |right| !right.allow && right.action == action)
    }

    /// What applies to one document; `None` if the action is not allowed on it at all.
    pub fn on(&self, action: Action, document: &Value) -> Option<Cover<'_>> {
        let applies = |right: &&Right| right.rows.matches(document);
        let cover = Cover {
            allows: self.allows(action).filter(applies).collect(),
            denies: self.denies(action).filter(applies).collect(),
        };
        let is_denied = cover.denies.iter().any(|deny| deny.fields.is_all());
        (!cover.allows.is_empty() && !is_denied).then_some(cover)
    }

    /// Whether the field shows in every readable document, whatever the database holds.
    pub fn always_shows(&self, path: &str) -> bool {
        let reads = || self.allows(Action::Read);
        let by_all = reads().count() > 0 && reads().all(|right| right.fields.has(path));
        let on_all = reads().any(|right| right.rows.0.is_empty() && right.fields.has(path));
        let hides = |deny: &Right| !deny.fields.is_all() && deny.fields.has(path);
        (by_all || on_all) && !self.denies(Action::Read).any(hides)
    }

    pub fn tests(&self) -> impl Iterator<Item = &Test> {
        let clauses = self.rights.iter().flat_map(|right| &right.rows.0);
        clauses.flatten()
    }
}

/// The rights of one action on one document.
pub struct Cover<'a> {
    pub allows: Vec<&'a Right>,
    pub denies: Vec<&'a Right>,
}

impl Cover<'_> {
    pub fn has(&self, path: &str) -> bool {
        let has = |right: &&Right| right.fields.has(path);
        self.allows.iter().any(has) && !self.denies.iter().any(has)
    }

    /// Whether it has the path or anything below it.
    pub fn touches(&self, schema: &Schema, path: &str) -> bool {
        let mut below = schema.leaves.iter().filter(|leaf| within(leaf, path));
        self.has(path) || below.any(|leaf| self.has(leaf))
    }

    pub fn stamps(&self) -> impl Iterator<Item = &(&'static str, Value)> {
        self.allows.iter().flat_map(|right| &right.stamps)
    }

    pub fn is_stamped(&self, path: &str) -> bool {
        self.stamps().any(|(stamp, _)| within(path, stamp))
    }

    pub fn stamped(&self, document: &Value) -> Value {
        let mut document = document.clone();
        for (path, value) in self.stamps() {
            set(&mut document, path, Some(value.clone()));
        }
        document
    }

    /// What is left of it once an update has made the document `after`: nobody hands one away.
    pub fn kept<'m>(&'m self, model: &'m Model, after: &Value) -> Cover<'m> {
        let still_owns = |right: &&Right| right.rows.ownership().matches(after);
        let now_applies =
            |deny: &&Right| !deny.rows.ownership().0.is_empty() && deny.rows.matches(after);
        let new_denies = model.denies(Action::Update).filter(now_applies);
        Cover {
            allows: self.allows.iter().copied().filter(still_owns).collect(),
            denies: self.denies.iter().copied().chain(new_denies).collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fields {
    Only(Vec<&'static str>),
    Except(Vec<&'static str>),
}

impl Fields {
    pub const ALL: Self = Self::Except(Vec::new());

    pub fn has(&self, path: &str) -> bool {
        match self {
            Self::Only(listed) => listed.iter().any(|parent| within(path, parent)),
            Self::Except(listed) => !listed.iter().any(|parent| within(path, parent)),
        }
    }

    pub fn is_all(&self) -> bool {
        *self == Self::ALL
    }
}

/// A filter: every clause must hold, and a clause holds if any of its tests does.
#[derive(Clone, Debug, Default)]
pub struct Rows(pub Vec<Vec<Test>>);

impl Rows {
    pub fn one(test: Test) -> Self {
        Self(vec![vec![test]])
    }

    pub fn matches(&self, document: &Value) -> bool {
        let holds = |clause: &Vec<Test>| clause.iter().any(|test| test.holds(document));
        self.0.iter().all(holds)
    }

    /// The clauses that name the caller.
    pub fn ownership(&self) -> Self {
        let names_caller = |clause: &&Vec<Test>| clause.iter().any(|test| test.claim.is_some());
        Self(self.0.iter().filter(names_caller).cloned().collect())
    }

    /// Whether it needs a claim that the caller lacks.
    pub fn is_unresolved(&self) -> bool {
        self.0.iter().flatten().any(|test| test.value.is_null())
    }
}

#[derive(Clone, Debug)]
pub struct Test {
    pub path: &'static str,
    pub op: Op,
    pub value: Value,
    /// The claim that the policy takes the value from.
    pub claim: Option<&'static str>,
    /// How the policy writes the operand, if not as the bare value or claim.
    pub operand: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Eq,
    Ne,
    Gt,
    Lte,
    In,
}

impl Test {
    pub fn literal(path: &'static str, op: Op, value: impl Into<Value>) -> Self {
        Self {
            path,
            op,
            value: value.into(),
            claim: None,
            operand: None,
        }
    }

    pub fn by_claim(
        path: &'static str,
        op: Op,
        claim: &'static str,
        value: impl Into<Value>,
    ) -> Self {
        Self {
            claim: Some(claim),
            ..Self::literal(path, op, value)
        }
    }

    /// As in MongoDB, a list matches if one of its elements does.
    pub fn holds(&self, document: &Value) -> bool {
        fn elements(value: &Value) -> &[Value] {
            value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice)
        }
        let mut found = vec![document];
        for key in self.path.split('.') {
            let members = found.iter().filter_map(|value| value.get(key));
            found = members.flat_map(elements).collect();
        }
        let mut found = found.into_iter();
        let order = |found: &Value| {
            let numbers = number(found).zip(number(&self.value));
            let (a, b) = numbers.or(millis(found).zip(millis(&self.value)))?;
            a.partial_cmp(&b)
        };
        let equals = |found: &Value| order(found).map_or(*found == self.value, Ordering::is_eq);
        match self.op {
            Op::Eq => found.any(equals),
            Op::Ne => !found.any(equals),
            Op::Gt => found.any(|found| order(found).is_some_and(Ordering::is_gt)),
            Op::Lte => found.any(|found| order(found).is_some_and(Ordering::is_le)),
            Op::In => found.any(|found| {
                let mut choices = self.value.as_array().unwrap().iter();
                choices.any(|choice| {
                    found == choice || number(choice).is_some_and(|n| number(found) == Some(n))
                })
            }),
        }
    }
}

/// Of any BSON type. The generated ones are short enough for a double to tell them apart.
pub fn number(value: &Value) -> Option<f64> {
    let digits = value.get("$numberDecimal").or(value.get("$numberLong"));
    value.as_f64().or_else(|| digits?.as_str()?.parse().ok())
}

pub fn millis(value: &Value) -> Option<f64> {
    let date = value.get("$date")?;
    let parsed = date
        .as_str()
        .and_then(|text| DateTime::parse_rfc3339_str(text).ok());
    parsed
        .map(|date| date.timestamp_millis() as f64)
        .or(number(date))
}
