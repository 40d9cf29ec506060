//! Requests, and predicates that have a fair chance of matching them.
//!
//! Until a request is disturbed on purpose, they stay clear of `undertow_differences`.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::property::pick;

/// A request as it goes over the wire.
#[derive(Clone, Debug)]
pub struct Sent {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
}

impl Sent {
    /// Reads `target | Name: value | …` as a GET.
    pub fn parse(text: &str) -> Self {
        let mut parts = text.split(" | ");
        Self {
            method: "GET".to_owned(),
            target: parts.next().unwrap().to_owned(),
            headers: (parts.map(|header| header.split_once(": ").unwrap()))
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .collect(),
        }
    }

    /// Changes the request so that it provokes the named difference.
    pub fn disturbed(mut self, difference: &str) -> Self {
        let Sent {
            target, headers, ..
        } = &mut self;
        let separator = if target.contains('?') { "&" } else { "?" };
        match difference {
            "Absent value" => {
                headers.clear();
                target.truncate(target.find('?').unwrap_or(target.len()));
            }
            "Repeated value" => {
                let again = Sent::parse("/ | X-Team: other | Cookie: sid=other");
                headers.extend(again.headers);
                *target += &format!("{separator}p=other");
            }
            "Bracketed parameter" => *target += &format!("{separator}p%5Bx%5D=other"),
            "Line break" => *target = target.replace("&p=", "&p=%0A"),
            other => panic!("no way to provoke {other}"),
        }
        self
    }
}

const METHODS: &[&str] = &["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
const TOKENS: &[&str] = &["a", "b", "ab", "A", "12", "a.b", "a-b", "x_1"];
const AWKWARD: &[&str] = &[
    "a b", "é", "É", "it's", "\"q\"", "a,b", "(a)", "k=v", "5%", "$5",
];
const PATH_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

const BROKEN_CALLS: &[&str] = &[
    "path-prefx('/a')",
    "Path('/a')",
    "path()",
    "path('/a'",
    "path['/a')",
    "path('/a' '/b')",
    "path('/a',)",
    "path({'/a')",
    "path(a'b')",
    "path(value='/a')",
    "path(path=)",
    "contains(%R, a)",
    "contains(value=%R)",
    "exists(%R, %m)",
    "exists('%{i,a')",
    "exists('a%')",
    "idempotent(a)",
    "regex('(')",
    "regex('a', value=%R)",
    "regex(value=%R)",
    "path-template('/{a')",
    "path-template('/{a}b')",
];

type Text = BoxedStrategy<String>;
/// How an attribute or a capture is spelled, and its likely value.
type Known = (String, String);
/// A call, and what it captures.
type Setter = (String, Vec<Known>);
/// The values of each parameter.
type Arguments = Vec<(&'static str, Vec<String>)>;

/// A request, from which the predicates to try on it are made.
#[derive(Debug)]
pub struct Subject {
    pub sent: Sent,
    segments: Vec<&'static str>,
    attributes: Vec<Known>,
}

pub fn subject() -> impl Strategy<Value = Subject> {
    let query = option::weighted(0.75, (word(), pick(&["%20", "+"])));
    let tokens = [(); 3].map(|()| pick(TOKENS));
    let parts = (pick(METHODS), vec(word(), 0..4), query, tokens);
    parts.prop_map(|(method, segments, query, [user, header, cookie])| {
        let path = format!("/{}", segments.join("/"));
        let mut target = utf8_percent_encode(&path, PATH_ESCAPES).to_string();
        let mut attributes = Vec::new();
        // Each attribute is listed four times, so that all are equally likely.
        let mut add = |spellings: &str, value: &str| {
            let spellings = spellings.split(' ').cycle().take(4);
            attributes.extend(spellings.map(|it| (it.to_owned(), value.to_owned())));
        };
        add("%R %{RELATIVE_PATH} %{REQUEST_PATH}", &path);
        add("%m %{METHOD}", method);
        add("%u %{REMOTE_USER}", user);
        add("%a %h %{REMOTE_IP} %{REMOTE_HOST}", "127.0.0.1");
        add("%{i,X-Team} %{i,x-team}", header);
        add("%{c,sid} %{req-cookie,sid}", cookie);
        if target == path {
            add("%U %{REQUEST_URL}", &path);
        }
        if let Some((parameter, space)) = query {
            let encoded = utf8_percent_encode(parameter, NON_ALPHANUMERIC).to_string();
            let query = format!("e=&p={}", encoded.replace("%20", space));
            target += &format!("?{query}");
            add("%{q,p}", parameter);
            add("%{q,e}", "");
            add("%q %{QUERY_STRING}", &format!("?{query}"));
            add("%{BARE_QUERY_STRING}", &query);
        } else {
            add("%q %{BARE_QUERY_STRING}", "");
        }
        let mut sent = Sent::parse(&format!(
            "{target} | Oracle-User: {user} | X-Team: {header} | Cookie: z=1; sid={cookie}"
        ));
        sent.method = method.to_owned();
        Subject {
            sent,
            segments,
            attributes,
        }
    })
}

pub fn arbitrary_regex() -> impl Strategy<Value = String> {
    const PIECES: &str = r"a a a b b A B 1 / / . . - - _ é , ^ $ | | * * + ? ? ( ( ) ) ) (?: (?i) (?-i) (?i: (?s) (?<n> [ [^ ] ] [a-c] [^a] [A-b] [\w-] [--a] {2} {1,} {0,1} {2,1} { } & ~~ \d \D \w \W \s \S \. \- \< \] \Q \E \A \z \Z \x41 \u00e9 \p{Lower} \P{Upper} \p{Punct} \pL";
    let pattern = vec(pick(&Vec::from_iter(PIECES.split(' '))), 1..6);
    (pattern, weighted(0.125), any::<bool>()).prop_map(|(pieces, full, sensitive)| {
        let pattern = pieces.concat();
        // Undertow takes a lone mark for punctuation even in quotes.
        let end = if pattern.len() == 1 { "?" } else { "" };
        format!("regex(pattern='{pattern}{end}', full-match={full}, case-sensitive={sensitive})")
    })
}

impl Subject {
    pub fn predicate(&self) -> impl Strategy<Value = String> + use<> {
        let [flat, one_deep, two_deep] = self.expressions();
        let expression = prop_oneof![flat, one_deep, two_deep];
        concat([text(&["", "", "", "# why\n"]), expression.boxed()])
    }

    pub fn broken_predicate(&self) -> impl Strategy<Value = String> + use<> {
        let [_, good, _] = self.expressions();
        let operator = text(&[" AND ", " && ", " and or ", " , "]);
        prop_oneof![
            2 => concat([good.clone(), text(&[" and", ")"])]),
            2 => concat([text(&["or ", "("]), good.clone()]),
            1 => concat([good.clone(), operator, self.leaf()]),
            3 => concat([good.clone(), text(&[" or "]), text(BROKEN_CALLS)]),
            2 => concat([text(BROKEN_CALLS), text(&[" and "]), good]),
        ]
    }

    /// By depth. Operators have no parentheses, so that precedence decides.
    fn expressions(&self) -> [Text; 3] {
        let (not, capture) = (text(&["", "", "not "]), self.capture_and_use());
        let enclosed = |inner| concat([not.clone(), text(&["("]), inner, text(&[")"])]);
        let leaf = concat([not.clone(), self.leaf()]);
        let flat = prop_oneof![13 => leaf, 2 => capture.clone(), 3 => enclosed(capture)].boxed();
        let deeper = |inner, most| {
            let term = prop_oneof![5 => flat.clone(), 1 => enclosed(inner)].boxed();
            let space = text(&[" ", " ", "\t ", " \n", " \n  "]);
            let more = vec(
                concat([space, text(&["and ", "or "]), term.clone()]),
                0..=most,
            );
            (term, more)
                .prop_map(|(first, more)| first + &more.concat())
                .boxed()
        };
        let one_deep = deeper(flat.clone(), 1);
        let two_deep = deeper(one_deep.clone(), 2);
        [flat, one_deep, two_deep]
    }

    fn leaf(&self) -> Text {
        let method = (pick(METHODS), any::<bool>()).prop_map(|(method, lower)| match lower {
            true => method.to_lowercase(),
            false => method.to_owned(),
        });
        let suffix = concat([text(&["", "/"]), self.near(9)]);
        let name = prop_oneof![
            4 => text(&["%{i,None}", "%{q,p}", "%{q,P}", "%{c,SID}"]),
            1 => pick(&self.attributes).prop_map(|(name, _)| name),
        ];
        prop_oneof![
            1 => text(&["true", "false", "idempotent()"]),
            5 => (pick(&self.attributes), self.test()).prop_map(|(known, test)| test.of(known)),
            1 => call_with("path", "path", vec(self.path(), 1..4)),
            1 => call_with("path-prefix", "path", vec(self.path(), 1..4)),
            1 => call_with("method", "value", vec(method, 1..4)),
            1 => call_with("path-suffix", "path", vec(suffix, 1..4)),
            1 => self.template().prop_map(|(call, _)| call),
            1 => call_with("exists", "value", vec(name, 1)),
        ]
        .boxed()
    }

    fn capture_and_use(&self) -> Text {
        let path = format!("/{}", self.segments.join("/"));
        let rest = String::from_iter(self.segments.iter().skip(1).flat_map(|it| ["/", it]));
        let prefix = call_with("path-prefix", "path", vec(self.path(), 1..4))
            .prop_map(move |call| (call, vec![("${remaining}".into(), rest.clone())]));
        let pattern = text(&["^/([^/]*)(.*)$", r"/(\w+?)(b|/|$)", "(?<n>a|ab)(.?)"]);
        let regex = (call_with("regex", "pattern", vec(pattern, 1)), self.near(0));
        let regex = regex.prop_map(move |(call, first)| {
            let groups = [("${0}", &path), ("$1", &first), ("${2}", &first)];
            (
                call,
                groups
                    .map(|(name, value)| (name.into(), value.clone()))
                    .into(),
            )
        });
        let either = (self.near(0), self.near(1), [spelling(), spelling()]);
        let either = either.prop_map(|(first, second, [a, b])| {
            let a = a.call(
                "path-template",
                vec![("value", vec![format!("/{first}/{{x}}")])],
            );
            let b = b.call(
                "path-template",
                vec![("value", vec![format!("/{{x}}/{second}/*")])],
            );
            (format!("({a} or {b})"), vec![("${x}".into(), second)])
        });
        let setter = prop_oneof![prefix, regex, either, self.template()];
        let parts = (setter, any::<Index>(), pick(&["", "not "]), self.test());
        let text =
            parts.prop_map(
                |((setter, captures), index, not, test)| match captures.is_empty() {
                    true => setter,
                    false => format!(
                        "{setter} and {not}{}",
                        test.of(index.get(&captures).clone())
                    ),
                },
            );
        text.boxed()
    }

    fn template(&self) -> impl Strategy<Value = Setter> + use<> {
        let may_capture = !self.segments.is_empty();
        let segments = [0, 1, 2].map(|index| (self.near(index), any::<bool>()));
        let wildcard = option::weighted(0.33, (any::<bool>(), self.near(9)));
        let subject = option::weighted(0.25, text(&["%R", "/%u/%{i,X-Team}", "%u"]));
        let parts = (
            1..4_usize,
            segments,
            wildcard,
            0..2_usize,
            subject,
            spelling(),
        );
        parts.prop_map(
            move |(length, segments, wildcard, start, subject, spelling)| {
                let (mut template, mut captures) = (String::new(), Vec::new());
                for (index, (segment, captured)) in segments.into_iter().take(length).enumerate() {
                    if captured && may_capture {
                        template += &format!("/{{p{index}}}");
                        captures.push((format!("${{p{index}}}"), segment));
                    } else {
                        template += &format!("/{segment}");
                    }
                }
                if let Some((glued, rest)) = wildcard {
                    template += if glued && captures.is_empty() {
                        "*"
                    } else {
                        "/*"
                    };
                    captures.push(("${*}".to_owned(), rest));
                }
                let mut arguments = vec![("value", vec![template[start..].to_owned()])];
                arguments.extend(subject.map(|subject| ("match", vec![subject])));
                (spelling.call("path-template", arguments), captures)
            },
        )
    }

    fn test(&self) -> impl Strategy<Value = Test> + use<> {
        // Before release 19, Java's `\b` counted letters outside ASCII as word characters.
        let is_ascii = self.attributes.iter().all(|(_, value)| value.is_ascii());
        let start = pick(&["", "^", "(?i)", ".*", if is_ascii { r"\b" } else { "" }]);
        let body = pick(&[r"\w+", "[a-z]+", r"\d{2}", "(a|B).?", r"[^/\s]*"]);
        let flags = ["full-match", "case-sensitive"]
            .map(|flag| option::of((Just(flag), vec(text(&["true", "false", "TRUE"]), 1))));
        let third = option::weighted(0.2, pick(&self.attributes));
        let kind = prop_oneof![
            (third, 0..3_usize).prop_map(|(third, turn)| Kind::Equals(third, turn)),
            vec(text(TOKENS), 1..4).prop_map(Kind::Contains),
            (
                start,
                option::weighted(0.67, body),
                pick(&["", "$", ".*"]),
                flags
            )
                .prop_map(|(start, body, end, flags)| Kind::Regex(
                    start,
                    body,
                    end,
                    flags.into_iter().flatten().collect()
                )),
        ];
        let joined = option::weighted(0.25, pick(&self.attributes));
        let parts = (kind, option::weighted(0.25, word()), joined, spelling());
        parts.prop_map(|(kind, other_value, joined, spelling)| Test {
            kind,
            other_value,
            joined,
            spelling,
        })
    }

    fn path(&self) -> impl Strategy<Value = String> + use<> {
        let segments = (0..4_usize, [0, 1, 2].map(|index| self.near(index)));
        (pick(&["/", "/", ""]), segments, pick(&["", "", "/"])).prop_map(
            |(start, (length, segments), end)| {
                format!("{start}{}{end}", segments[..length].join("/"))
            },
        )
    }

    /// Most often the request's segment at `index`, or its last one.
    fn near(&self, index: usize) -> Text {
        // Alone, `$5` reads as a capture.
        let own = (self.segments.get(index).or(self.segments.last())).filter(|it| **it != "$5");
        let own = own.map_or(Vec::new(), |own| vec![*own; 4 * TOKENS.len()]);
        text(&[&own, TOKENS].concat())
    }
}

/// A comparison that has yet to be given its subject.
#[derive(Debug)]
struct Test {
    kind: Kind,
    other_value: Option<&'static str>,
    joined: Option<Known>,
    spelling: Spelling,
}

#[derive(Debug)]
enum Kind {
    /// A third value, and how far the values are rotated.
    Equals(Option<Known>, usize),
    Contains(Vec<String>),
    /// The pattern's start, its body if that is not the value, its end, and the flags.
    Regex(&'static str, Option<&'static str>, &'static str, Arguments),
}

impl Test {
    fn of(self, (mut subject, value): Known) -> String {
        let mut value = self.other_value.map_or(value, String::from);
        if let Some((other, its_value)) = self.joined {
            subject += &format!(":{other}");
            value += &format!(":{its_value}");
        }
        let (name, arguments) = match self.kind {
            Kind::Equals(third, turn) => {
                let mut values = vec![subject, value.replace('%', "%%").replace('$', "$$")];
                values.extend(third.map(|(name, _)| name));
                let turn = turn % values.len();
                values.rotate_left(turn);
                ("equals", vec![("value", values)])
            }
            Kind::Contains(search) => (
                "contains",
                vec![("value", vec![subject]), ("search", search)],
            ),
            Kind::Regex(start, body, end, flags) => {
                let body = body.map_or(format!(r"\Q{value}\E"), String::from);
                let pattern = ("pattern", vec![format!("{start}{body}{end}")]);
                (
                    "regex",
                    [vec![pattern, ("value", vec![subject])], flags].concat(),
                )
            }
        };
        self.spelling.call(name, arguments)
    }
}

/// One of the ways to write a call. Each choice is a digit of the number, so 0 is the plainest way.
#[derive(Debug)]
struct Spelling(u32);

fn spelling() -> impl Strategy<Value = Spelling> {
    any::<u32>().prop_map(Spelling)
}

impl Spelling {
    fn call(mut self, name: &str, arguments: Arguments) -> String {
        let (open, close) = self.choose(&[("(", ")"), ("( ", " )"), (" (", ")"), ("[", "]")]);
        let comma = self.choose(&[", ", ",", " , ", ",\n "]);
        let is_named = arguments.len() > 1 || self.choose(&[false, false, true]);
        let mut spelled = Vec::new();
        for (parameter, values) in arguments {
            let mut text = Vec::from_iter(values.iter().map(|value| self.quote(value))).join(comma);
            if values.len() > 1 && (is_named || self.choose(&[false, true])) {
                text = format!("{{{text}}}");
            }
            if is_named {
                text = format!("{parameter}{}{text}", self.choose(&["=", " = "]));
            }
            let places = Vec::from_iter((0..=spelled.len()).rev());
            spelled.insert(self.choose(&places), text);
        }
        format!("{name}{open}{}{close}", spelled.join(comma))
    }

    fn quote(&mut self, value: &str) -> String {
        let is_attribute = value.starts_with(['%', '$']) && !value.contains(':');
        let is_word = !value.is_empty() && !value.contains(|c| " '\"()[]{},=".contains(c));
        match self.choose(&["'", "\"", ""]) {
            "" if is_attribute || is_word => value.to_owned(),
            "\"" => format!("\"{}\"", value.replace('"', "\\\"")),
            _ => format!("'{}'", value.replace('\'', "\\'")),
        }
    }

    fn choose<T: Copy>(&mut self, choices: &[T]) -> T {
        let (number, base) = (self.0 as usize, choices.len());
        self.0 = (number / base) as u32;
        choices[number % base]
    }
}

fn call_with(
    name: &'static str,
    parameter: &'static str,
    values: impl Strategy<Value = Vec<String>>,
) -> impl Strategy<Value = String> {
    (values, spelling()).prop_map(move |(values, it)| it.call(name, vec![(parameter, values)]))
}

fn word() -> impl Strategy<Value = &'static str> {
    prop_oneof![3 => pick(TOKENS), 1 => pick(AWKWARD)]
}

fn text(choices: &[&'static str]) -> Text {
    pick(choices).prop_map(String::from).boxed()
}

fn concat<const N: usize>(parts: [Text; N]) -> Text {
    parts.prop_map(|parts| parts.concat()).boxed()
}
