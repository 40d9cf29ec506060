//! Runs a predicate's tree against one request.

use std::borrow::Cow;
use std::cell::Cell;
use std::net::IpAddr;

use http::header::COOKIE;
use serde_json::Value;

use super::expr::{Expr, Words};
use super::java_regex::JavaRegex;
use super::operand::{Attribute, Needs, Operand};
use super::path::PathTemplate;
use super::value::{OperandText, OperandValue, same};
use super::{RequestView, body, path, query};
use crate::document::{RequestProperty, SHORT_LIST, Variable, Variables, Verdict};

/// `contains` searches a text once for each part, and is undecided past this many bytes in all.
const MAX_SEARCHED_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(super) struct Evaluation<'a> {
    request: &'a RequestView<'a>,
    variables: &'a dyn Variables,
    /// A stack in which the last of a name counts. `None` if the predicate reads no capture.
    captures: Option<Vec<(&'a str, OperandValue<'a>)>>,
    /// Whether reading more of the body could settle a test that is unknown.
    awaits_body: bool,
    /// Whether the current test has read an absent value.
    saw_absent: Cell<bool>,
    /// Whether some test was unknown although no value that it reads is absent.
    pub saw_ambiguity: bool,
    /// The body's field that the test under way has read.
    field: Cell<Option<&'a body::BodyField>>,
    /// The body's field in the first such test that read one.
    pub undecided_field: Option<&'a body::BodyField>,
}

impl<'a> Evaluation<'a> {
    pub fn new(request: &'a RequestView<'a>, variables: &'a dyn Variables, needs: Needs) -> Self {
        Self {
            request,
            variables,
            captures: needs.captures.then(Vec::new),
            awaits_body: needs.body && !request.body.is_known(),
            saw_absent: Cell::new(false),
            saw_ambiguity: false,
            field: Cell::new(None),
            undecided_field: None,
        }
    }

    pub fn test(&mut self, node: &'a Expr) -> Verdict {
        self.saw_absent.set(false);
        self.field.set(None);
        let verdict = self.run(node);
        if verdict == Verdict::Unknown && node.children().is_empty() && !self.saw_absent.get() {
            self.saw_ambiguity = true;
            self.undecided_field = self.undecided_field.or(self.field.get());
        }
        verdict
    }

    fn run(&mut self, node: &'a Expr) -> Verdict {
        let request = self.request;
        let any_case = request.ignore_case;
        match node {
            Expr::Constant(value) => (*value).into(),
            Expr::Not(inner) => !self.branch(inner, |_| false).0,
            Expr::And(terms) => Verdict::all(terms.iter().map(|term| self.test(term))),
            Expr::Or(branches) => self.or(branches),
            Expr::Method(methods) => has_method(methods, request.method).into(),
            Expr::Path(paths) => (paths.iter().any(|p| same(p, request.path, any_case))).into(),
            Expr::PathPrefix(prefixes) => self.path_prefix(prefixes),
            Expr::PathSuffix(suffixes) => {
                let matches = |suffix: &String| path::has_suffix(request.path, suffix, any_case);
                suffixes.iter().any(matches).into()
            }
            Expr::Template(template, subject) => self.template(template, subject),
            Expr::Regex(pattern, subject) => self.regex(pattern, subject),
            Expr::Equals(operands) => self.equals(operands).unwrap_or(Verdict::Unknown),
            Expr::Contains(value, parts) => self.contains(value, parts).unwrap_or(Verdict::Unknown),
            Expr::In(value, array) => self.is_in(value, array).unwrap_or(Verdict::Unknown),
            Expr::Exists(operand) => self.exists(operand),
            Expr::Query(test) => test.run(request.query),
            Expr::Keys(test, keys) => test.run(keys, request),
            Expr::Field(test, key, operands) => {
                let values = self.read_all(operands);
                self.field.set(Some(key));
                values.map_or(Verdict::Unknown, |it| {
                    test.run(key, &it, request, self.variables)
                })
            }
        }
    }

    fn or(&mut self, branches: &'a [Expr]) -> Verdict {
        let mut doubtful = Vec::new();
        // Once the body is read, an earlier branch may hold, and then this one sets no capture.
        let mut is_reached = true;
        let verdict = Verdict::any(branches.iter().map(|branch| {
            let (verdict, dropped) =
                self.branch(branch, |verdict| is_reached && verdict == Verdict::Yes);
            if verdict != Verdict::No {
                doubtful.extend(dropped);
            }
            is_reached &= !(self.awaits_body && verdict == Verdict::Unknown);
            verdict
        }));
        // An unknown branch might have matched and set these captures, so their values are unknown.
        for (name, _) in doubtful {
            self.capture(name, || OperandValue::Unsettled);
        }
        verdict
    }

    /// Tests a node and, unless `keep` says otherwise, takes back the captures that it set.
    fn branch(
        &mut self,
        node: &'a Expr,
        keep: impl FnOnce(Verdict) -> bool,
    ) -> (Verdict, Vec<(&'a str, OperandValue<'a>)>) {
        let before = self.captures.as_ref().map_or(0, Vec::len);
        let verdict = self.test(node);
        match &mut self.captures {
            Some(captures) if !keep(verdict) => (verdict, captures.split_off(before)),
            _ => (verdict, Vec::new()),
        }
    }

    fn path_prefix(&mut self, prefixes: &Words) -> Verdict {
        let request = self.request;
        let below = |prefix| path::below(request.path, prefix, request.ignore_case);
        let Some(remaining) = prefixes.iter().find_map(|prefix| below(prefix)) else {
            return Verdict::No;
        };
        self.capture(path::REMAINING, || from_path(remaining.into(), request));
        Verdict::Yes
    }

    fn template(&mut self, template: &'a PathTemplate, subject: &'a Operand) -> Verdict {
        let Some(subject) = self.read(subject).into_text() else {
            return self.mark_unknown(template.names());
        };
        let matches = template.matches(&subject.text, subject.any_case, |name, range| {
            self.capture(name, || subject.slice(range));
        });
        matches.into()
    }

    fn regex(&mut self, pattern: &'a JavaRegex, subject: &'a Operand) -> Verdict {
        let groups = pattern.groups().iter().map(String::as_str);
        let reading = self.read(subject);
        let Some(subject) = reading.clone().into_text() else {
            return self.mark_unknown(groups);
        };
        let Some(regex) = pattern.for_subject(&subject.text, subject.any_case) else {
            return self.mark_unknown(groups);
        };
        match reading.test_text(&subject.text, &|text| regex.is_match(text)) {
            Verdict::Unknown => return self.mark_unknown(groups),
            Verdict::Yes if self.captures.is_some() => {}
            verdict => return verdict,
        }
        let Some(found) = regex.captures(&subject.text) else {
            return Verdict::No;
        };
        for (name, group) in groups.zip(found.iter()) {
            self.capture(name, || {
                group.map_or(OperandValue::Absent, |group| subject.slice(group.range()))
            });
        }
        Verdict::Yes
    }

    fn equals(&self, operands: &'a [Operand]) -> Option<Verdict> {
        let (first, others) = operands.split_first()?;
        let first = self.read_known(first)?;
        others.iter().try_fold(Verdict::Yes, |verdict, other| {
            Some(verdict.and(first.equals(&self.read_known(other)?)))
        })
    }

    fn contains(&self, value: &'a Operand, parts: &'a [Operand]) -> Option<Verdict> {
        let reading = self.read(value);
        let value = reading.borrowed().into_text()?;
        let mut found = Verdict::No;
        let mut searches_left = SHORT_LIST.max(MAX_SEARCHED_BYTES / value.text.len().max(1));
        for operand in parts {
            for part in self.read(operand).elements() {
                searches_left = searches_left.checked_sub(1)?;
                // Every text contains the empty one, so an empty claim must not count as a match.
                let is_literal = matches!(operand, Operand::Text(_));
                let part = (part.into_text()).filter(|part| is_literal || !part.text.is_empty())?;
                found = found
                    .or(reading.test_text(&value.text, &|text| part.is_in(text, value.any_case)));
            }
        }
        Some(found)
    }

    fn is_in(&self, value: &'a Operand, array: &'a [Operand]) -> Option<Verdict> {
        let value = self.read_known(value)?;
        array.iter().try_fold(Verdict::No, |verdict, operand| {
            let listed = self.read_known(operand)?;
            Some(verdict.or(listed.any_element(|item| value.equals(item))))
        })
    }

    /// Empty text does not exist, as in Undertow. An empty field does, since writing it erases a value.
    fn exists(&self, operand: &'a Operand) -> Verdict {
        match self.read(operand) {
            OperandValue::Text(text) => (!text.text.is_empty()).into(),
            OperandValue::Value(value) => (*value != "").into(),
            OperandValue::Written(_) => Verdict::Yes,
            OperandValue::Absent => Verdict::No,
            OperandValue::Unsettled => Verdict::Unknown,
        }
    }

    fn capture(&mut self, name: &'a str, value: impl FnOnce() -> OperandValue<'a>) {
        if let Some(captures) = &mut self.captures {
            captures.push((name, value()));
        }
    }

    /// An unknown match hides the earlier captures that it might have replaced.
    fn mark_unknown(&mut self, names: impl Iterator<Item = &'a str>) -> Verdict {
        names.for_each(|name| self.capture(name, || OperandValue::Unsettled));
        Verdict::Unknown
    }

    fn read_all(&self, operands: &'a [Operand]) -> Option<Vec<OperandValue<'a>>> {
        operands.iter().map(|each| self.read_known(each)).collect()
    }

    fn read_known(&self, operand: &'a Operand) -> Option<OperandValue<'a>> {
        Some(self.read(operand)).filter(OperandValue::is_known)
    }

    fn read(&self, operand: &'a Operand) -> OperandValue<'a> {
        let reading = match operand {
            Operand::Text(text) => OperandValue::exact(text),
            Operand::Json(value) => value.as_ref().into(),
            Operand::Attribute(attribute) => self.attribute(attribute),
            Operand::Capture(name) => (self.captures.iter().flatten())
                .rfind(|(captured, _)| captured == name)
                .map_or(OperandValue::Absent, |(_, value)| value.clone()),
            Operand::Variable(variable) => self.variable(variable),
            Operand::Body(key) => {
                self.field.set(Some(key));
                body::read(key, self.request, self.variables)
            }
            Operand::Joined(parts) => self
                .join(parts)
                .map_or(OperandValue::Unsettled, OperandValue::Text),
        };
        if matches!(reading, OperandValue::Absent) {
            self.saw_absent.set(true);
        }
        reading
    }

    fn join(&self, parts: &'a [Operand]) -> Option<OperandText<'a>> {
        let (mut text, mut any_case) = (String::new(), false);
        for part in parts {
            let part = self.read(part).into_text()?;
            text.push_str(&part.text);
            any_case |= part.any_case;
        }
        let text = text.into();
        Some(OperandText { text, any_case })
    }

    fn variable(&self, variable: &Variable) -> OperandValue<'a> {
        use RequestProperty::{Collection, Db, Id, Path};
        // Two claims that are both null must no more be equal than two that are both missing.
        let Some(value) = self.variables.get(variable).filter(|v| !v.is_null()) else {
            return OperandValue::Absent;
        };
        let value = OperandValue::Value(value);
        match variable {
            Variable::Request(Some(Path | Db | Collection | Id)) => (value.into_text())
                .map_or(OperandValue::Unsettled, |part| {
                    from_path(part.text, self.request)
                }),
            _ => value,
        }
    }

    fn attribute(&self, attribute: &Attribute) -> OperandValue<'a> {
        let request = self.request;
        match attribute {
            Attribute::Path => from_path(request.path.into(), request),
            Attribute::Method => OperandValue::exact(request.method),
            Attribute::User => match self.variable(&Variable::UserId) {
                OperandValue::Absent => OperandValue::Absent,
                id => id
                    .into_text()
                    .map_or(OperandValue::Unsettled, OperandValue::Text),
            },
            Attribute::RemoteIp => OperandValue::exact(address_text(request.remote_ip)),
            Attribute::Query if !request.raw_query.is_empty() => {
                OperandValue::exact(format!("?{}", request.raw_query))
            }
            Attribute::Query | Attribute::BareQuery => OperandValue::exact(request.raw_query),
            Attribute::Header(name) => {
                let copies = request.headers.get_all(name).into_iter();
                OperandValue::agreed(copies.map(|copy| str::from_utf8(copy.as_bytes()).ok()))
            }
            Attribute::Parameter(name) => query::read(name, request.query),
            Attribute::Cookie(name) => cookie(name, request),
        }
    }
}

pub(super) struct NoVariables;

impl Variables for NoVariables {
    fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
        None
    }
}

pub(super) fn has_method(methods: &Words, method: &str) -> bool {
    methods.iter().any(|each| each.eq_ignore_ascii_case(method))
}

fn from_path<'a>(text: Cow<'a, str>, request: &RequestView<'_>) -> OperandValue<'a> {
    let any_case = request.ignore_case;
    OperandValue::Text(OperandText { text, any_case })
}

/// As Java prints an address, which is what existing rules compare with: IPv6 has no `::`.
fn address_text(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => address.segments().map(|s| format!("{s:x}")).join(":"),
    }
}

fn cookie<'a>(name: &str, request: &RequestView<'a>) -> OperandValue<'a> {
    let headers = request.headers.get_all(COOKIE).into_iter();
    let pairs = headers.flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
    OperandValue::agreed(pairs.filter_map(|pair| {
        let mut halves = pair.splitn(2, |byte| *byte == b'=').map(<[u8]>::trim_ascii);
        halves.next().filter(|key| *key == name.as_bytes())?;
        let ([b'"', value @ .., b'"'] | value) = halves.next().unwrap_or_default();
        Some(str::from_utf8(value).ok())
    }))
}
