//! Says which clause decides a predicate, or which inputs would be needed to decide it.
//!
//! Every verdict comes from [`Evaluation`]. This file only chooses which parts to ask it about.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use super::eval::Evaluation;
use super::expr::Expr;
use super::operand::{Attribute, Operand};
use super::query::QueryTest;
use super::{Predicate, RequestView};
use crate::document::{ClaimPath, RequestProperty, Variable, Variables, Verdict};

/// Something that a rule reads, besides the method and the path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuleInput {
    /// The id, the roles or the tenant.
    Caller,
    /// A top-level claim, or all of them.
    Claim(Option<String>),
    Header(String),
    Cookie(String),
    ParameterNames,
    /// The value of a query parameter, or of all of them.
    Parameter(Option<String>),
    ClientFilter,
    Body,
    Lookup(String),
    /// The time, the client's address or the like.
    Circumstance,
}

/// What is left of a predicate once all that can be tested has been.
#[derive(Debug)]
pub enum PartialResult {
    /// With the clause that caused it, unless the verdict is yes.
    Settled(Verdict, String),
    /// It holds if all of these clauses do, and they read these inputs.
    Open(BTreeSet<String>, BTreeSet<RuleInput>),
}

/// A node, with the text that it was written as.
struct QuotedExpr<'a> {
    node: &'a Expr,
    text: String,
    parts: Vec<QuotedExpr<'a>>,
}

#[derive(Clone)]
struct PartialEvaluation<'a> {
    whole: &'a str,
    evaluation: Evaluation<'a>,
    is_withheld: &'a dyn Fn(&RuleInput) -> bool,
    is_opaque: fn(&Expr) -> bool,
    /// The inputs that the captures so far may depend on, if a test that could set one was left
    /// open.
    capture_inputs: Option<BTreeSet<RuleInput>>,
}

impl Predicate {
    /// Everything that it reads, whatever the request.
    pub fn inputs(&self) -> BTreeSet<RuleInput> {
        (self.root.leaves().into_iter().flat_map(inputs_of)).collect()
    }

    /// The query parameters whose values it reads, or that it asks for or allows by name.
    pub fn parameters(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.root.leaves().into_iter().flat_map(|leaf| {
            let listed: &[String] = match leaf {
                Expr::Query(QueryTest::Contain(names) | QueryTest::Whitelist(names)) => names,
                _ => &[],
            };
            let read = inputs_of(leaf).filter_map(|input| match input {
                RuleInput::Parameter(name) => name.map(Cow::Owned),
                _ => None,
            });
            listed.iter().map(|it| it.as_str().into()).chain(read)
        })
    }

    /// The claims that it tests, each with the text that it wants there, if it names one.
    pub fn tested_claims(&self) -> Vec<(&ClaimPath, Option<&str>)> {
        tested_claims(&self.root, false)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// How many of the clauses that must all hold do not.
    pub fn misses(&self, request: &RequestView<'_>, variables: &dyn Variables) -> usize {
        let mut evaluation = Evaluation::new(request, variables, self.needs);
        let clauses = match &self.root {
            Expr::And(terms) => terms.as_slice(),
            whole => std::slice::from_ref(whole),
        };
        (clauses
            .iter()
            .filter(|it| evaluation.test(it) != Verdict::Yes))
        .count()
    }

    /// Tests all but the clauses that read a withheld input.
    pub fn reduce(
        &self,
        request: &RequestView<'_>,
        variables: &dyn Variables,
        is_withheld: &dyn Fn(&RuleInput) -> bool,
    ) -> PartialResult {
        self.reduce_but(request, variables, is_withheld, |_| false)
    }

    pub(super) fn reduce_but(
        &self,
        request: &RequestView<'_>,
        variables: &dyn Variables,
        is_withheld: &dyn Fn(&RuleInput) -> bool,
        is_opaque: fn(&Expr) -> bool,
    ) -> PartialResult {
        let mut calls = (self.calls.iter()).filter_map(|span| self.text.get(span.clone()));
        let mut reduction = PartialEvaluation {
            whole: &self.text,
            evaluation: Evaluation::new(request, variables, self.needs),
            is_withheld,
            is_opaque,
            capture_inputs: None,
        };
        reduction.reduce(&QuotedExpr::of(&self.root, &mut calls))
    }
}

impl<'a> QuotedExpr<'a> {
    fn of(node: &'a Expr, calls: &mut dyn Iterator<Item = &str>) -> Self {
        let parts: Vec<_> = (node.children().iter())
            .map(|child| Self::of(child, calls))
            .collect();
        let joined = |word| {
            let texts = parts.iter().map(|part| match part.node {
                Expr::And(_) | Expr::Or(_) => format!("({})", part.text),
                _ => part.text.clone(),
            });
            texts.collect::<Vec<_>>().join(word)
        };
        let text = match node {
            Expr::Not(_) => format!("not {}", joined("")),
            Expr::And(_) => joined(" and "),
            Expr::Or(_) => joined(" or "),
            _ => (calls.next().unwrap_or_default().lines().map(str::trim))
                .collect::<Vec<_>>()
                .join(" "),
        };
        Self { node, text, parts }
    }
}

impl<'a> PartialEvaluation<'a> {
    fn reduce(&mut self, clause: &QuotedExpr<'a>) -> PartialResult {
        match clause.node {
            Expr::And(_) => self.all(&clause.parts),
            _ if !self.has_open(clause.node) => {
                PartialResult::Settled(self.evaluation.test(clause.node), clause.text.clone())
            }
            Expr::Or(_) => self.any(clause),
            Expr::Not(_) => match self.clone().all(&clause.parts) {
                PartialResult::Settled(verdict, _) => {
                    PartialResult::Settled(!verdict, clause.text.clone())
                }
                PartialResult::Open(_, inputs) => self.open(clause, inputs),
            },
            leaf => {
                let mut inputs = self.withheld(leaf);
                if leaf.reads_capture() {
                    inputs.extend(self.capture_inputs.iter().flatten().cloned());
                }
                if matches!(leaf, Expr::Template(..) | Expr::Regex(..)) {
                    self.capture_inputs
                        .get_or_insert_default()
                        .extend(inputs.clone());
                }
                self.open(clause, inputs)
            }
        }
    }

    fn all(&mut self, terms: &[QuotedExpr<'a>]) -> PartialResult {
        let (mut clauses, mut inputs, mut unknown) = (BTreeSet::new(), BTreeSet::new(), None);
        for term in terms {
            match self.reduce(term) {
                PartialResult::Settled(Verdict::Yes, _) => {}
                failed @ PartialResult::Settled(Verdict::No, _) => return failed,
                PartialResult::Settled(Verdict::Unknown, text) => drop(unknown.get_or_insert(text)),
                PartialResult::Open(more, read) => {
                    clauses.extend(more);
                    inputs.extend(read);
                }
            }
        }
        match unknown {
            None if clauses.is_empty() => PartialResult::Settled(Verdict::Yes, String::new()),
            Some(text) if clauses.is_empty() => PartialResult::Settled(Verdict::Unknown, text),
            unknown => PartialResult::Open(clauses.into_iter().chain(unknown).collect(), inputs),
        }
    }

    fn any(&mut self, clause: &QuotedExpr<'a>) -> PartialResult {
        let (mut verdict, mut open) = (Verdict::No, Vec::new());
        for branch in &clause.parts {
            let mut own = self.clone();
            match own.reduce(branch) {
                PartialResult::Settled(settled, _) => verdict = verdict.or(settled),
                PartialResult::Open(clauses, inputs) => open.push((clauses, inputs)),
            }
            if verdict == Verdict::Yes {
                *self = own;
                break;
            }
        }
        let inputs: BTreeSet<_> = open.iter().flat_map(|(_, read)| read).cloned().collect();
        if !open.is_empty() {
            self.capture_inputs
                .get_or_insert_default()
                .extend(inputs.clone());
        }
        match (verdict, open.pop()) {
            (Verdict::Yes, _) | (_, None) => PartialResult::Settled(verdict, clause.text.clone()),
            (Verdict::No, Some((only, _))) if open.is_empty() => PartialResult::Open(only, inputs),
            _ => self.open(clause, inputs),
        }
    }

    /// Equal text means the same in two predicates, unless it reads a capture.
    fn open(&self, clause: &QuotedExpr<'_>, inputs: BTreeSet<RuleInput>) -> PartialResult {
        let text = match clause.node.leaves().into_iter().any(Expr::reads_capture) {
            true => format!("{} in {}", clause.text, self.whole),
            false => clause.text.clone(),
        };
        PartialResult::Open([text].into(), inputs)
    }

    fn has_open(&self, node: &Expr) -> bool {
        node.leaves().into_iter().any(|leaf| {
            (self.is_opaque)(leaf)
                || !self.withheld(leaf).is_empty()
                || (self.capture_inputs.is_some() && leaf.reads_capture())
        })
    }

    fn withheld(&self, leaf: &Expr) -> BTreeSet<RuleInput> {
        inputs_of(leaf).filter(self.is_withheld).collect()
    }
}

fn tested_claims(expr: &Expr, is_negated: bool) -> Vec<(&ClaimPath, Option<&str>)> {
    let operands = expr.operands();
    let wanted = operands.iter().find_map(|operand| match operand {
        Operand::Text(text) if !is_negated => Some(text.as_str()),
        _ => None,
    });
    let own = operands.into_iter().filter_map(|operand| match operand {
        Operand::Variable(Variable::User(Some(path))) => Some((path, wanted)),
        _ => None,
    });
    let is_negated = is_negated != matches!(expr, Expr::Not(_));
    let below = (expr.children().iter()).flat_map(|child| tested_claims(child, is_negated));
    own.chain(below).collect()
}

fn inputs_of(leaf: &Expr) -> impl Iterator<Item = RuleInput> {
    let own = match leaf {
        Expr::Query(_) => Some(RuleInput::ParameterNames),
        Expr::Keys(..) | Expr::Field(..) => Some(RuleInput::Body),
        _ => None,
    };
    (leaf.operands().into_iter().filter_map(Operand::input)).chain(own)
}

impl Operand {
    fn input(&self) -> Option<RuleInput> {
        Some(match self {
            Self::Variable(variable) => RuleInput::of(variable),
            Self::Body(_) => RuleInput::Body,
            Self::Attribute(attribute) => match attribute {
                Attribute::Path | Attribute::Method => return None,
                Attribute::User => RuleInput::Caller,
                Attribute::RemoteIp => RuleInput::Circumstance,
                Attribute::Query | Attribute::BareQuery => RuleInput::Parameter(None),
                Attribute::Header(name) => RuleInput::Header(name.to_string()),
                Attribute::Parameter(name) => RuleInput::Parameter(Some(name.clone())),
                Attribute::Cookie(name) => RuleInput::Cookie(name.clone()),
            },
            Self::Text(_) | Self::Json(_) | Self::Capture(_) | Self::Joined(_) => return None,
        })
    }
}

impl RuleInput {
    pub fn of(variable: &Variable) -> Self {
        match variable {
            Variable::UserId
            | Variable::UserRoles
            | Variable::RoleId
            | Variable::RoleName
            | Variable::Tenant => Self::Caller,
            Variable::Request(None | Some(RequestProperty::QueryString)) => Self::Parameter(None),
            Variable::User(path) => Self::Claim(path.as_ref().map(|path| path.root().to_owned())),
            Variable::Body(_) => Self::Body,
            Variable::QueryParameter(name) => Self::Parameter(Some(name.clone())),
            Variable::Filter => Self::ClientFilter,
            Variable::Lookup(name) => Self::Lookup(name.to_string()),
            Variable::Request(_)
            | Variable::Now(_)
            | Variable::Random(_)
            | Variable::MongoPermissions(_) => Self::Circumstance,
        }
    }
}

impl fmt::Display for RuleInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Caller => f.write_str("the caller"),
            Self::Claim(Some(name)) => write!(f, "the claim `{name}`"),
            Self::Claim(None) => f.write_str("all the claims"),
            Self::Header(name) => write!(f, "the header `{name}`"),
            Self::Cookie(name) => write!(f, "the cookie `{name}`"),
            Self::ParameterNames => f.write_str("the names of the query parameters"),
            Self::Parameter(Some(name)) => write!(f, "the value of the query parameter `{name}`"),
            Self::Parameter(None) => f.write_str("the whole query"),
            Self::ClientFilter => f.write_str("the client's filter"),
            Self::Body => f.write_str("the body"),
            Self::Lookup(name) => write!(f, "the lookup `{name}`"),
            Self::Circumstance => f.write_str("the request's circumstances"),
        }
    }
}
