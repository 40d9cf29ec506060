//! The predicate language against undertow-core, over HTTP.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::env;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use docgate::internals::document::{Variable, Variables, Verdict};
use docgate::internals::predicate::{BodyView, Predicate, RequestView};
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestCaseResult;
use serde_json::Value;

use super::undertow_cases::{Sent, Subject, arbitrary_regex, subject};
use super::undertow_differences::DIFFERENCES;
use crate::support::property::{check, check_with, runner};

const VALID: usize = 10_000;
const BROKEN: usize = 1_000;
const DISTURBED: usize = 1_000;
const PATTERNS: usize = 4_000;
const PER_REQUEST: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    True,
    False,
    Unknown,
    Rejected,
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn generated_predicates_get_undertows_answer() {
    let mut undertow = Undertow::start();
    let mut tally = Tally::new();
    check_predicates(VALID, Subject::predicate, |text, sent| {
        undertow.agrees(text, sent, &mut tally)
    });
    check_predicates(BROKEN, Subject::broken_predicate, |text, sent| {
        prop_assert_eq!(docgate(text, sent), Answer::Rejected);
        undertow.agrees(text, sent, &mut tally)
    });
    println!("predicates: agreed on {tally:?}");
    assert_eq!(tally[&Answer::Rejected], BROKEN);
    assert!(tally[&Answer::True] > VALID / 3);
    assert!(tally[&Answer::False] > VALID / 3);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_ambiguous_request_gets_undertows_answer_or_none() {
    let mut undertow = Undertow::start();
    for difference in [
        "Absent value",
        "Repeated value",
        "Bracketed parameter",
        "Line break",
    ] {
        let (mut tally, mut unknown) = (Tally::new(), 0);
        check_predicates(DISTURBED, Subject::predicate, |text, sent| {
            prop_assert_ne!(docgate(text, sent), Answer::Unknown);
            let sent = sent.clone().disturbed(difference);
            if docgate(text, &sent) == Answer::Unknown {
                unknown += 1;
                return Ok(());
            }
            undertow.agrees(text, &sent, &mut tally)
        });
        println!("{difference}: {unknown} unknown, agreed on {tally:?}");
        assert!((1..DISTURBED / 3).contains(&unknown), "{difference}");
    }
}

/// Arbitrary runs of regex syntax, valid or not. Only an error that names Java syntax is excused.
#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn arbitrary_patterns_get_javas_answer_or_are_called_unsupported() {
    let mut undertow = Undertow::start();
    let (mut tally, mut unsupported) = (Tally::new(), 0);
    let case = (arbitrary_regex(), subject().prop_map(|it| it.sent));
    check(PATTERNS, case, |(text, sent)| {
        match Predicate::parse(&text) {
            Err(error) if error.message.contains("Java syntax that is not supported") => {
                unsupported += 1;
                Ok(())
            }
            _ => undertow.agrees(&text, &sent, &mut tally),
        }
    });
    println!("patterns: {unsupported} unsupported, agreed on {tally:?}");
    assert!(unsupported < PATTERNS / 8);
    for answer in [Answer::True, Answer::False, Answer::Rejected] {
        assert!(tally[&answer] > PATTERNS / 10, "{answer:?}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn each_intended_difference_is_as_documented() {
    let mut undertow = Undertow::start();
    let mut wrong = Vec::new();
    for (name, examples) in DIFFERENCES {
        for (text, request, theirs, ours) in *examples {
            assert_ne!(theirs, ours, "{name}: {text} is no difference");
            let sent = Sent::parse(request);
            let answers = (undertow.ask(text, &sent), docgate(text, &sent));
            if answers != (*theirs, *ours) {
                wrong.push(format!("{name}: {text} on {request}: {answers:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    let examples: usize = DIFFERENCES.iter().map(|(_, each)| each.len()).sum();
    println!("differences: {}, in {examples} examples", DIFFERENCES.len());
}

#[test]
fn the_reference_lists_each_intended_difference() {
    let reference = include_str!("../../../docs/reference/predicates.md");
    for (name, _) in DIFFERENCES {
        assert!(reference.contains(&format!("\n| {name} |")), "{name}");
    }
}

/// How often both sides gave each answer.
type Tally = BTreeMap<Answer, usize>;

/// Predicates are made to fit a request, so a failure shrinks the predicate and keeps the request.
#[track_caller]
fn check_predicates<S: Strategy<Value = String>>(
    cases: usize,
    predicates: fn(&Subject) -> S,
    mut test: impl FnMut(&str, &Sent) -> TestCaseResult,
) {
    let (runner, subjects) = (&mut runner(), subject());
    for _ in 0..cases / PER_REQUEST {
        let subject = subjects.new_tree(runner).unwrap().current();
        check_with(runner, PER_REQUEST, predicates(&subject), |text| {
            test(&text, &subject.sent)
        });
    }
}

fn docgate(text: &str, sent: &Sent) -> Answer {
    let Ok(predicate) = Predicate::parse(text) else {
        return Answer::Rejected;
    };
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (path, raw_query) = sent.target.split_once('?').unwrap_or((&sent.target, ""));
    let query: Vec<_> = (raw_query.replace('+', " ").split_terminator('&'))
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| (decode(name), decode(value)))
        .collect();
    let headers: HeaderMap = (sent.headers.iter())
        .map(|(name, value)| (name.parse().unwrap(), value.as_bytes()))
        .map(|(name, value)| (name, HeaderValue::from_bytes(value).unwrap()))
        .collect();
    let request = RequestView {
        method: &sent.method,
        path: &format!("/{}", decode(path).trim_matches('/')),
        raw_query,
        query: &query,
        headers: &headers,
        remote_ip: Ipv4Addr::LOCALHOST.into(),
        body: BodyView::Absent,
        ignore_case: false,
    };
    let user = headers.get("oracle-user");
    let user = User(user.map(|name| name.to_str().unwrap().into()));
    match predicate.test(&request, &user) {
        Verdict::Yes => Answer::True,
        Verdict::No => Answer::False,
        Verdict::Unknown => Answer::Unknown,
    }
}

struct User(Option<Value>);

impl Variables for User {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        assert_eq!(*variable, Variable::UserId);
        self.0.as_ref().map(Cow::Borrowed)
    }
}

/// `tests/servers/undertow/Oracle.java`, and one connection to it.
struct Undertow {
    process: Child,
    connection: BufReader<TcpStream>,
}

impl Undertow {
    fn start() -> Self {
        let setting = |name| env::var(name).unwrap_or_else(|_| panic!("scripts/test sets {name}"));
        let mut process = Command::new(setting("DOCGATE_TEST_JAVA"))
            .args(["-XX:TieredStopAtLevel=1", "-cp"])
            .arg(setting("DOCGATE_TEST_UNDERTOW_CLASSPATH"))
            .arg("tests/servers/undertow/Oracle.java")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let port = output.next().expect("the oracle did not start").unwrap();
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port.parse().unwrap())).unwrap();
        let patience = Duration::from_secs(120);
        stream.set_read_timeout(Some(patience)).unwrap();
        Self {
            process,
            connection: BufReader::new(stream),
        }
    }

    fn agrees(&mut self, text: &str, sent: &Sent, tally: &mut Tally) -> TestCaseResult {
        let (theirs, ours) = (self.ask(text, sent), docgate(text, sent));
        prop_assert!(
            theirs == ours,
            "Undertow {theirs:?}, docgate {ours:?}, on {sent:?}"
        );
        *tally.entry(ours).or_default() += 1;
        Ok(())
    }

    fn ask(&mut self, text: &str, sent: &Sent) -> Answer {
        let mut request = format!("{} {} HTTP/1.1\r\n", sent.method, sent.target);
        for (name, value) in &sent.headers {
            request += &format!("{name}: {value}\r\n");
        }
        let encoded = STANDARD.encode(text);
        request += &format!("Host: localhost\r\nOracle-Predicate: {encoded}\r\n\r\n");
        let stream = self.connection.get_mut();
        stream.write_all(request.as_bytes()).unwrap();

        let lines = (&mut self.connection).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        match head.iter().find_map(|h| h.strip_prefix("Oracle-Answer: ")) {
            Some("true") => Answer::True,
            Some("false") => Answer::False,
            Some("rejected") => Answer::Rejected,
            _ => panic!("no answer to {text} on {sent:?}: {head:?}"),
        }
    }
}

impl Drop for Undertow {
    /// Waiting closes the oracle's standard input, which stops it.
    fn drop(&mut self) {
        _ = self.process.wait();
    }
}
