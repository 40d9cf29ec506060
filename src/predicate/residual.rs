//! What is left of a predicate once the method and the path are known, for `diff` to reason about.

use serde_json::Value;

use super::body::{BodyField, BodyValueTest, KeyTest};
use super::eval::{Evaluation, NoVariables};
use super::expr::Expr;
use super::operand::{Attribute, Needs, Operand};
use super::prefixes::{PathShape, shapes};
use super::query::QueryTest;
use super::{Predicate, RequestView, segments};
use crate::document::{Variable, Verdict};

/// A request that stands for all of its kind.
pub struct RequestClass<'a> {
    pub http: RequestView<'a>,
    /// For each segment of the path, whether it stands for others too.
    pub open_segments: &'a [bool],
    /// The same for the method.
    pub is_method_open: bool,
    /// Whether it has no query and no body.
    pub is_bare: bool,
}

#[derive(Debug)]
pub enum Residual {
    /// With whether it is unknown because the request is ambiguous.
    Known(Verdict, bool),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
    HasText(ValueSource, String),
    /// The caller's id is the segment at this position.
    IsCaller(usize),
    HasRole(String),
    /// The query, or else the body, has nothing but these.
    Only {
        in_query: bool,
        names: Vec<String>,
    },
    Other(Box<OpenTest>),
}

/// A place in a request or a token that holds a value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ValueSource {
    CallerId,
    Tenant,
    Claim(Vec<String>),
    Header(String),
    Cookie(String),
    Parameter(String),
    Body(String),
    Segment(usize),
    ClientAddress,
}

/// A test that is known only by its key. With the same variables, equal keys have equal verdicts.
#[derive(Debug)]
pub struct OpenTest {
    pub key: String,
    pub variables: Vec<Variable>,
    pub decidable: Decidable,
    pub hints: Hints,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decidable {
    Always,
    IfBodyIsReadable,
    Sometimes,
}

/// How a sample request might get each verdict from a test.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hints {
    pub reads: Vec<ValueSource>,
    pub if_true: Option<(ValueSource, Example)>,
    pub if_false: Option<(ValueSource, Example)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Example {
    Value(Value),
    SameAs(ValueSource),
    ListOf(Box<Self>),
}

#[derive(Clone)]
struct Reducer<'a> {
    class: &'a RequestClass<'a>,
    needs: Needs,
    /// The tests that may have set a capture so far.
    setters: Vec<&'a Expr>,
}

const EXAMPLE: &str = "example";

impl Predicate {
    /// The class must tell apart all of [`Self::path_shapes`] and [`Self::methods`].
    pub fn residual(&self, class: &RequestClass<'_>) -> Residual {
        let (needs, setters) = (self.needs, Vec::new());
        let reducer = Reducer {
            class,
            needs,
            setters,
        };
        reducer.reduce(&self.root)
    }

    /// The starts of paths that it names. For a pattern there is a guess at a path that matches.
    pub fn path_shapes(&self) -> Vec<PathShape> {
        let guess = |call: &str| {
            let is_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-');
            let word = |segment: &str| match segment.split(|c| !is_word(c)).next() {
                Some("") | None => Some("1".to_owned()),
                Some(word) => Some(word.to_owned()),
            };
            vec![Vec::from_iter(
                call.replace("[^/]", ".").split('/').skip(1).map(word),
            )]
        };
        let calls = (self.calls.iter()).filter_map(|span| self.text.get(span.clone()));
        let of_leaf = |(leaf, call): (&Expr, &str)| match leaf {
            Expr::Regex(_, Operand::Attribute(Attribute::Path))
            | Expr::Template(_, Operand::Attribute(Attribute::Path)) => {
                shapes(leaf).unwrap_or_else(|| guess(call))
            }
            _ => shapes(leaf).unwrap_or_default(),
        };
        let calls = calls.chain(std::iter::repeat(""));
        (self.root.leaves().into_iter().zip(calls).flat_map(of_leaf)).collect()
    }

    pub fn methods(&self) -> impl Iterator<Item = &str> {
        let named = self.root.leaves().into_iter().flat_map(|leaf| match leaf {
            Expr::Method(methods) => methods.as_slice(),
            _ => &[],
        });
        named.map(|method| method.as_str())
    }

    pub fn variables(&self) -> Vec<Variable> {
        self.root.leaves().into_iter().flat_map(variables).collect()
    }
}

impl<'a> Reducer<'a> {
    fn reduce(&self, node: &'a Expr) -> Residual {
        match node {
            Expr::Not(inner) => match self.reduce(inner) {
                Residual::Known(verdict, is_ambiguous) => Residual::Known(!verdict, is_ambiguous),
                open => Residual::Not(open.into()),
            },
            Expr::Or(branches) => {
                Residual::Any(branches.iter().map(|it| self.reduce(it)).collect())
            }
            Expr::And(terms) => {
                let (mut reducer, mut all) = (self.clone(), Vec::new());
                for term in terms {
                    match reducer.reduce(term) {
                        no @ Residual::Known(Verdict::No, _) if all.is_empty() => return no,
                        Residual::Known(Verdict::Yes, _) => {}
                        residual => all.push(residual),
                    }
                    let sets = self.needs.captures && term.leaves().into_iter().any(sets_capture);
                    reducer.setters.extend(sets.then_some(term));
                }
                Residual::All(all)
            }
            leaf if self.is_settled(leaf) => {
                let mut evaluation = Evaluation::new(&self.class.http, &NoVariables, self.needs);
                Residual::Known(evaluation.test(leaf), evaluation.saw_ambiguity)
            }
            leaf => (self.split(leaf)).unwrap_or_else(|| Residual::Other(self.open(leaf).into())),
        }
    }

    /// Whether every request of the class gets the same verdict.
    fn is_settled(&self, leaf: &Expr) -> bool {
        let class = self.class;
        let is_known = |operand: &Operand| match operand {
            Operand::Text(_) | Operand::Json(_) => true,
            Operand::Attribute(Attribute::Path) => !class.open_segments.contains(&true),
            Operand::Attribute(Attribute::Method) => !class.is_method_open,
            Operand::Attribute(
                Attribute::Query | Attribute::BareQuery | Attribute::Parameter(_),
            )
            | Operand::Body(_) => class.is_bare,
            _ => false,
        };
        match leaf {
            _ if shapes(leaf).is_some() => true,
            Expr::PathSuffix(suffixes) => {
                let last = segments(class.http.path).last().unwrap_or_default();
                let is_within = |it: &String| it.len() <= last.len() + 1 || !it.contains('/');
                !class.open_segments.contains(&true)
                    || (class.open_segments.last() == Some(&false)
                        && suffixes.iter().all(is_within))
            }
            Expr::Query(_) | Expr::Keys(..) | Expr::Field(..) if !class.is_bare => false,
            _ => leaf.operands().into_iter().all(is_known),
        }
    }

    /// The tests whose parts can be compared one by one.
    fn split(&self, leaf: &'a Expr) -> Option<Residual> {
        let named = |kind: &str, source: ValueSource, decidable, is_wanted: bool| {
            let example = Some((source.clone(), Example::Value(EXAMPLE.into())));
            Residual::Other(Box::new(OpenTest {
                key: format!("{kind} {source:?}"),
                variables: Vec::new(),
                decidable,
                hints: Hints {
                    reads: Vec::new(),
                    if_true: example.clone().filter(|_| is_wanted),
                    if_false: example.filter(|_| !is_wanted),
                },
            }))
        };
        let parameters = |names: &[String], kind, decidable, is_wanted| {
            let sources = names.iter().cloned().map(ValueSource::Parameter);
            Residual::All(
                sources
                    .map(|it| named(kind, it, decidable, is_wanted))
                    .collect(),
            )
        };
        Some(match leaf {
            Expr::Query(QueryTest::Contain(names)) => {
                parameters(names, "has", Decidable::Sometimes, true)
            }
            Expr::Query(QueryTest::Blacklist(names)) => {
                parameters(names, "lacks", Decidable::Always, false)
            }
            Expr::Query(QueryTest::Whitelist(names)) => Residual::Only {
                in_query: true,
                names: names.clone(),
            },
            Expr::Keys(KeyTest::Blacklist, keys) => {
                let lacks = |key| named("lacks", in_body(key), Decidable::IfBodyIsReadable, false);
                Residual::All(keys.iter().map(lacks).collect())
            }
            Expr::Keys(KeyTest::Whitelist, keys) => Residual::Only {
                in_query: false,
                names: keys.iter().map(|key| key.segments().join(".")).collect(),
            },
            Expr::Equals(operands) if let [a, b] = operands.as_slice() => {
                self.equality(a, b).or_else(|| self.equality(b, a))?
            }
            Expr::In(Operand::Text(role), array)
                if *array == [Operand::Variable(Variable::UserRoles)] =>
            {
                Residual::HasRole(role.clone())
            }
            Expr::In(value, array) if !array.is_empty() => {
                let texts = array.iter().map(|item| match item {
                    Operand::Text(_) => self.equality(value, item),
                    _ => None,
                });
                Residual::Any(texts.collect::<Option<_>>()?)
            }
            _ => return None,
        })
    }

    fn equality(&self, a: &Operand, b: &Operand) -> Option<Residual> {
        match (self.source(a)?, b) {
            // The backend may cast what is written.
            (ValueSource::Body(_), _) => None,
            (ValueSource::Segment(at), _) if self.source(b) == Some(ValueSource::CallerId) => {
                Some(Residual::IsCaller(at))
            }
            (ValueSource::Segment(_), _) if self.class.http.ignore_case => None,
            (ValueSource::Segment(at), Operand::Text(text))
                if self.class.open_segments.get(at) == Some(&false) =>
            {
                let holds = segments(self.class.http.path).nth(at) == Some(text);
                Some(Residual::Known(holds.into(), false))
            }
            (source, Operand::Text(text)) => Some(Residual::HasText(source, text.clone())),
            _ => None,
        }
    }

    fn open(&self, leaf: &'a Expr) -> OpenTest {
        let (http, operands) = (&self.class.http, leaf.operands());
        let mut key = describe(leaf);
        let mut variables = variables(leaf);
        if leaf.reads_capture() {
            key.extend(self.setters.iter().map(|setter| describe(setter)));
            let leaves = self.setters.iter().flat_map(|setter| setter.leaves());
            variables.extend(leaves.flat_map(self::variables));
        }
        // A write is also decided as the reads of its document and its collection.
        let is_same_in_those = |operand: &&Operand| {
            use Attribute::{Cookie, Header, RemoteIp, User};
            matches!(
                operand,
                Operand::Text(_)
                    | Operand::Json(_)
                    | Operand::Attribute(Cookie(_) | Header(_) | RemoteIp | User)
            ) || matches!(operand, Operand::Variable(it) if it.names_caller())
        };
        if matches!(
            leaf,
            Expr::PathSuffix(_) | Expr::Regex(_, Operand::Attribute(Attribute::Path))
        ) {
            key += &format!(" at {} {}", http.path, http.ignore_case);
        } else if operands.is_empty() || !operands.iter().all(is_same_in_those) {
            let (method, is_bare) = (http.method, self.class.is_bare);
            key += &format!(" at {} {} {method} {is_bare}", http.path, http.ignore_case);
        }
        OpenTest {
            key,
            variables,
            decidable: match leaf {
                Expr::PathSuffix(_) | Expr::Query(_) => Decidable::Always,
                _ => Decidable::Sometimes,
            },
            hints: Hints {
                reads: operands.iter().filter_map(|it| self.source(it)).collect(),
                if_true: self.example(leaf),
                if_false: None,
            },
        }
    }

    fn example(&self, leaf: &Expr) -> Option<(ValueSource, Example)> {
        let value = |operand: &Operand| match operand {
            Operand::Text(text) => Some(Example::Value(text.as_str().into())),
            Operand::Json(value) => Some(Example::Value(Value::clone(value))),
            other => self.source(other).map(Example::SameAs),
        };
        let set = |a, b| self.source(a).zip(value(b));
        let list = |item| value(item).map(|it| Example::ListOf(it.into()));
        let any = Example::Value(EXAMPLE.into());
        match leaf {
            Expr::Equals(operands) if let [a, b, ..] = operands.as_slice() => {
                let is_id = self.source(a) == Some(ValueSource::CallerId);
                set(a, b).filter(|_| !is_id).or_else(|| set(b, a))
            }
            Expr::In(item, array) => {
                (self.source(array.first()?).zip(list(item))).or_else(|| set(item, array.first()?))
            }
            Expr::Contains(whole, parts) => set(whole, parts.first()?),
            Expr::Exists(operand) => Some((self.source(operand)?, any)),
            Expr::Keys(_, keys) => Some((in_body(keys.first()?), any)),
            Expr::Field(BodyValueTest::Equals, key, values) => {
                Some((in_body(key), value(values.first()?)?))
            }
            Expr::Field(_, key, values) => Some((in_body(key), list(values.first()?)?)),
            Expr::PathSuffix(suffixes) => {
                let last = self.class.open_segments.len().checked_sub(1)?;
                let end = suffixes.first()?.rsplit('/').next()?;
                Some((ValueSource::Segment(last), Example::Value(end.into())))
            }
            _ => None,
        }
    }

    fn source(&self, operand: &Operand) -> Option<ValueSource> {
        Some(match operand {
            Operand::Variable(variable) => ValueSource::of(variable)?,
            Operand::Body(key) if !key.segments().is_empty() => in_body(key),
            Operand::Attribute(Attribute::User) => ValueSource::CallerId,
            Operand::Attribute(Attribute::RemoteIp) => ValueSource::ClientAddress,
            Operand::Attribute(Attribute::Header(name)) => ValueSource::Header(name.to_string()),
            Operand::Attribute(Attribute::Cookie(name)) => ValueSource::Cookie(name.clone()),
            Operand::Attribute(Attribute::Parameter(name)) if !self.class.is_bare => {
                ValueSource::Parameter(name.clone())
            }
            Operand::Capture(name) => match self.setters.last()? {
                Expr::Template(template, Operand::Attribute(Attribute::Path)) => {
                    ValueSource::Segment(template.position_of(name)?)
                }
                _ => return None,
            },
            _ => return None,
        })
    }
}

impl ValueSource {
    pub fn of(variable: &Variable) -> Option<Self> {
        Some(match variable {
            Variable::UserId => Self::CallerId,
            Variable::Tenant => Self::Tenant,
            Variable::User(Some(path)) => Self::Claim(path.names().to_vec()),
            _ => return None,
        })
    }
}

fn in_body(key: &BodyField) -> ValueSource {
    ValueSource::Body(key.segments().join("."))
}

fn sets_capture(leaf: &Expr) -> bool {
    matches!(
        leaf,
        Expr::Template(..) | Expr::Regex(..) | Expr::PathPrefix(_)
    )
}

fn variables(leaf: &Expr) -> Vec<Variable> {
    let read = leaf
        .operands()
        .into_iter()
        .filter_map(|operand| match operand {
            Operand::Variable(variable) => Some(variable.clone()),
            Operand::Attribute(Attribute::User) => Some(Variable::UserId),
            _ => None,
        });
    read.collect()
}

/// The same for any way of writing it, and whether or not its patterns have been compiled.
fn describe(node: &Expr) -> String {
    let parts = || Vec::from_iter(node.children().iter().map(describe));
    match node {
        Expr::Not(_) => format!("not{:?}", parts()),
        Expr::And(_) => format!("and{:?}", parts()),
        Expr::Or(_) => format!("or{:?}", parts()),
        Expr::Regex(pattern, subject) => format!("regex({:?}, {subject:?})", pattern.identity()),
        leaf => format!("{leaf:?}"),
    }
}
