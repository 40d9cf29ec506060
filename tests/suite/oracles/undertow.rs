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
use fastrand::Rng;
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::undertow_cases::{Generator, Sent};
use super::undertow_differences::DIFFERENCES;

const VALID: usize = 10_000;
const BROKEN: usize = 1_000;
const DISTURBED: usize = 1_000;
const PATTERNS: usize = 4_000;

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
    let mut rng = Rng::with_seed(1);
    let mut tally = Tally::default();
    for _ in 0..VALID {
        let mut generator = Generator::new(&mut rng);
        let text = generator.predicate();
        tally.compare(&mut undertow, &text, &generator.sent);
    }
    for _ in 0..BROKEN {
        let mut generator = Generator::new(&mut rng);
        let text = generator.broken_predicate();
        let answer = tally.compare(&mut undertow, &text, &generator.sent);
        assert_eq!(answer, Answer::Rejected, "{text}");
    }
    tally.assert_agreement("predicates");
    assert_eq!(tally.agreed[&Answer::Rejected], BROKEN);
    assert!(tally.agreed[&Answer::True] > VALID / 3);
    assert!(tally.agreed[&Answer::False] > VALID / 3);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_ambiguous_request_gets_undertows_answer_or_none() {
    let mut undertow = Undertow::start();
    let mut rng = Rng::with_seed(3);
    for difference in [
        "Absent value",
        "Repeated value",
        "Bracketed parameter",
        "Line break",
    ] {
        let mut tally = Tally::default();
        let mut unknown = 0;
        for _ in 0..DISTURBED {
            let mut generator = Generator::new(&mut rng);
            let text = generator.predicate();
            assert_ne!(docgate(&text, &generator.sent), Answer::Unknown, "{text}");
            generator.disturb(difference);
            match docgate(&text, &generator.sent) {
                Answer::Unknown => unknown += 1,
                _ => _ = tally.compare(&mut undertow, &text, &generator.sent),
            }
        }
        println!("{difference}: {unknown} unknown");
        tally.assert_agreement(difference);
        assert!((1..DISTURBED / 3).contains(&unknown), "{difference}");
    }
}

/// Arbitrary runs of regex syntax, valid or not. Only an error that names Java syntax is excused.
#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn arbitrary_patterns_get_javas_answer_or_are_called_unsupported() {
    let mut undertow = Undertow::start();
    let mut rng = Rng::with_seed(2);
    let mut tally = Tally::default();
    let mut unsupported = 0;
    for _ in 0..PATTERNS {
        let mut generator = Generator::new(&mut rng);
        let text = generator.arbitrary_regex();
        match Predicate::parse(&text) {
            Err(error) if error.message.contains("Java syntax that is not supported") => {
                unsupported += 1;
            }
            _ => _ = tally.compare(&mut undertow, &text, &generator.sent),
        }
    }
    println!("patterns: {unsupported} unsupported");
    tally.assert_agreement("patterns");
    assert!(unsupported < PATTERNS / 8);
    for answer in [Answer::True, Answer::False, Answer::Rejected] {
        assert!(tally.agreed[&answer] > PATTERNS / 10, "{answer:?}");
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
    let reference = include_str!("../../../docs/predicates.md");
    for (name, _) in DIFFERENCES {
        assert!(reference.contains(&format!("\n| {name} |")), "{name}");
    }
}

#[derive(Default)]
struct Tally {
    agreed: BTreeMap<Answer, usize>,
    disagreements: Vec<String>,
}

impl Tally {
    fn compare(&mut self, undertow: &mut Undertow, text: &str, sent: &Sent) -> Answer {
        let (theirs, ours) = (undertow.ask(text, sent), docgate(text, sent));
        if theirs == ours {
            *self.agreed.entry(ours).or_default() += 1;
        } else {
            let report = format!("{text}\n  {sent:?}\n  Undertow {theirs:?}, docgate {ours:?}");
            self.disagreements.push(report);
        }
        ours
    }

    fn assert_agreement(&self, what: &str) {
        println!("{what}: agreed on {:?}", self.agreed);
        let count = self.disagreements.len();
        let first = self.disagreements[..count.min(20)].join("\n");
        assert!(count == 0, "{count} disagreements:\n{first}");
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
