//! A cursor over a value, whose getters record what is wrong and where.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::RangeInclusive;

use serde_json::Value;

use super::env::{Environment, expand};
use super::excerpt::Highlight;
use super::outline::PathStep;
use super::problems::{Checked, RawProblem, Reported};
use super::{Source, ValuePath, suggest};
use crate::document::{Document, text_of};

/// A value and its path. Messages quote the value only as it is written in the file, so the content
/// of an environment variable is never printed.
#[derive(Clone)]
pub struct Node<'a> {
    source: &'a Source,
    value: &'a Value,
    path: Vec<PathStep<&'a str>>,
    environment: Option<Environment<'a>>,
}

impl Source {
    pub fn root(&self) -> Node<'_> {
        Node {
            source: self,
            value: &self.value,
            path: Vec::new(),
            environment: None,
        }
    }
}

impl<'a> Node<'a> {
    /// Sets whether text at and below this node has `${NAME}` replaced.
    pub fn with_environment(self, environment: Option<Environment<'a>>) -> Self {
        Self {
            environment,
            ..self
        }
    }

    /// The value as written.
    pub fn value(&self) -> &'a Value {
        self.value
    }

    /// The value as written, for a message.
    pub fn written(&self) -> Cow<'a, str> {
        text_of(self.value)
    }

    /// Whether the text comes from the environment, so that no message may be built from it.
    pub fn is_expanded(&self) -> bool {
        self.environment.is_some() && self.value.as_str().is_some_and(|text| text.contains("${"))
    }

    pub fn value_path(&self) -> ValuePath {
        ValuePath::new(self.source.name.clone(), &self.path)
    }

    pub fn text(&self) -> Checked<Cow<'a, str>> {
        match (self.value, self.environment) {
            (Value::String(text), None) => Ok(text.into()),
            (Value::String(text), Some(environment)) => expand(text, environment)
                .map(Cow::from)
                .map_err(|error| self.fail(error)),
            _ => Err(self.expected("text")),
        }
    }

    /// Text that names something. A whole number or an `{"$oid": …}` stands for its digits.
    pub fn name(&self) -> Checked<String> {
        let name = match self.wrapped(&["$oid", "$numberInt", "$numberLong"]) {
            Some(digits) => digits.to_owned(),
            None if is_whole_number(self.value) => self.value.to_string(),
            None => self.text()?.into_owned(),
        };
        let invisible = |c: char| c.is_control() || matches!(c, '\u{200b}' | '\u{feff}');
        if name.is_empty() {
            Err(self.fail(format!("{} is empty", self.subject())))
        } else if name.trim() != name || name.contains(invisible) {
            let subject = self.subject();
            Err(self.fail(format!(
                "{subject} has space around it or an invisible character in it"
            )))
        } else {
            Ok(name)
        }
    }

    /// Also takes `"true"` and `"false"`.
    pub fn boolean(&self) -> Checked<bool> {
        let flag = match self.value {
            Value::String(_) => self.text()?.trim().to_ascii_lowercase().parse().ok(),
            other => other.as_bool(),
        };
        flag.ok_or_else(|| self.fail(format!("{} must be true or false", self.subject())))
    }

    /// Also takes a number in quotes or in extended JSON, and `10.0`.
    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Checked<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let wrappers = [
            "$numberInt",
            "$numberLong",
            "$numberDouble",
            "$numberDecimal",
        ];
        let text = match self.wrapped(&wrappers) {
            Some(digits) => digits.into(),
            None if self.value.is_string() => self.text()?,
            None => self.written(),
        };
        // Only one zero: in much of the world `1.000` is a thousand.
        let digits = text.trim().strip_suffix(".0").unwrap_or(text.trim());
        let subject = self.subject();
        let number = (digits.parse::<i64>())
            .map_err(|_| self.fail(format!("{subject} must be a whole number, in plain digits")))?;
        T::try_from(number)
            .ok()
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                self.fail(format!(
                    "{subject} must be from {} to {}",
                    range.start(),
                    range.end()
                ))
            })
    }

    /// One of a fixed set of words, in any letter case.
    pub fn choice<T: Clone>(&self, what: &str, options: &[(&str, T)]) -> Checked<T> {
        let text = self.text()?;
        let chosen = options
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        chosen.map(|(_, value)| value.clone()).ok_or_else(|| {
            let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
            let written = self.written();
            self.fail_with(
                format!("unknown {what} `{written}`"),
                suggest(&written, &names),
            )
        })
    }

    /// Reads every item of a list, also after one has failed.
    pub fn list<T>(&self, read: impl FnMut(Self) -> Checked<T>) -> Checked<Vec<T>> {
        let items = self
            .value
            .as_array()
            .ok_or_else(|| self.expected("a list"))?;
        let nodes = items
            .iter()
            .enumerate()
            .map(|(index, item)| self.child(PathStep::Index(index), item));
        all(nodes.map(read))
    }

    /// Like `list`, for the one list whose items the source may hold apart. It gives those up one
    /// by one, so that a large file is never in memory as a whole tree.
    pub fn take_items(&self, mut read: impl FnMut(Node<'_>) -> Checked<()>) -> Checked<()> {
        let in_tree = self.list(&mut read);
        let packed = (self.source.packed.take().into_iter().enumerate()).map(|(index, item)| {
            let (list, item): (&Node<'_>, _) = (self, item.unpack());
            read(list.child(PathStep::Index(index), &item))
        });
        all(packed).and(in_tree).map(drop)
    }

    /// Whether all the items that `take_items` would give pass a test.
    pub fn all_items(&self, test: impl Fn(&Value) -> bool) -> bool {
        self.value.as_array().into_iter().flatten().all(&test)
            && (self.source.packed.borrow().iter()).all(|item| test(&item.unpack()))
    }

    pub fn first_item(&self) -> Option<Value> {
        let packed = || self.source.packed.borrow().first().map(|it| it.unpack());
        self.value.as_array()?.first().cloned().or_else(packed)
    }

    /// Like `list`, but a lone value is a list of one.
    pub fn one_or_list<T>(&self, mut read: impl FnMut(Self) -> Checked<T>) -> Checked<Vec<T>> {
        match self.value {
            Value::Array(_) => self.list(read),
            _ => Ok(vec![read(self.clone())?]),
        }
    }

    /// Reads every member of an object whose keys are free, also after one has failed.
    pub fn entries<T>(&self, mut read: impl FnMut(&'a str, Self) -> Checked<T>) -> Checked<Vec<T>> {
        all((self.object()?.iter())
            .map(|(key, value)| read(key, self.child(PathStep::Key(key), value))))
    }

    /// One member of an object, whatever else it has. Null counts as absent.
    pub fn get(&self, key: &str) -> Option<Self> {
        let (key, value) = self.value.as_object()?.get_key_value(key)?;
        (!value.is_null()).then(|| self.child(PathStep::Key(key), value))
    }

    pub fn fail(&self, message: impl Display) -> Reported {
        self.report(Highlight::Value, message, None)
    }

    pub fn fail_with(&self, message: impl Display, advice: impl Display) -> Reported {
        self.report(Highlight::Value, message, Some(advice.to_string()))
    }

    /// Points at the key that this value stands under.
    pub fn fail_key(&self, message: impl Display, advice: Option<String>) -> Reported {
        self.report(Highlight::Key, message, advice)
    }

    /// Points at a byte offset inside this string.
    pub fn fail_at(
        &self,
        offset: usize,
        message: impl Display,
        advice: Option<String>,
    ) -> Reported {
        let text = self.value.as_str().unwrap_or_default();
        let start = text
            .char_indices()
            .take_while(|(at, _)| *at <= offset)
            .map(|(_, c)| c);
        self.report(Highlight::EndOf(start.collect()), message, advice)
    }

    pub fn expected(&self, what: &str) -> Reported {
        let found = match self.value {
            Value::Null => "null",
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "text",
            Value::Array(_) => "a list",
            Value::Object(_) => "an object",
        };
        self.fail(format!("{} must be {what}, not {found}", self.subject()))
    }

    fn report(&self, target: Highlight, message: impl Display, advice: Option<String>) -> Reported {
        let finding = RawProblem {
            path: self.value_path().steps(),
            target,
            message: message.to_string(),
            advice,
        };
        self.source.findings.borrow_mut().push(finding);
        Reported(())
    }

    fn subject(&self) -> String {
        match self.path.as_slice() {
            [.., PathStep::Key(key)] => format!("`{key}`"),
            [.., PathStep::Key(key), PathStep::Index(_)] => format!("an item of `{key}`"),
            _ => "the value".to_owned(),
        }
    }

    pub fn object(&self) -> Checked<&'a Document> {
        self.value
            .as_object()
            .ok_or_else(|| self.expected("an object"))
    }

    /// The text inside extended JSON such as `{"$numberInt": "10"}`.
    fn wrapped(&self, wrappers: &[&str]) -> Option<&'a str> {
        let object = self.value.as_object().filter(|object| object.len() == 1)?;
        wrappers
            .iter()
            .find_map(|wrapper| object.get(*wrapper)?.as_str())
    }

    fn child(&self, step: PathStep<&'a str>, value: &'a Value) -> Self {
        Self {
            value,
            path: [self.path.as_slice(), &[step]].concat(),
            ..*self
        }
    }
}

/// Like `collect`, but runs to the end, so that every failure is reported.
pub fn all<T>(results: impl IntoIterator<Item = Checked<T>>) -> Checked<Vec<T>> {
    let results: Vec<_> = results.into_iter().collect();
    results.into_iter().collect()
}

fn is_whole_number(value: &Value) -> bool {
    (value.as_number()).is_some_and(|number| !number.as_str().contains(['.', 'e', 'E']))
}
