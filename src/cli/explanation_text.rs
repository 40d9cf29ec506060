//! An explanation as text. It is made from the JSON, so the two cannot differ.

use serde_json::Value;

use super::terminal::{BAD, DOUBTFUL, GOOD, HEADING, PLAIN, Palette, count};
use crate::source::printable;

pub(super) struct ExplanationText {
    text: String,
    palette: Palette,
}

const PREFLIGHT: &str = "a CORS preflight, answered without asking any rule";
const NEEDS_STORED: &str = "depends on the stored document";
const GIVE_STORED: &str =
    "Give it with --stored JSON to see the rest, or --stored [] if there is none.";

const GIVE_DOCUMENTS: &str =
    "Give its collection with --documents JSON, or let --fetch read it from the upstream.";

impl ExplanationText {
    pub(super) fn of(explanation: &Value, palette: Palette) -> String {
        let mut page = Self {
            text: String::new(),
            palette,
        };
        page.outcome(explanation);
        page.rules(explanation);
        for (action, access) in at(explanation, "/access").as_object().into_iter().flatten() {
            page.access(action, access);
        }
        for lookup in items(explanation, "/policy_lookups") {
            page.request(
                &format!("Lookup `{}`", text(lookup, "/name")),
                at(lookup, "/request"),
            );
            page.field("values", &text(lookup, "/values"));
            page.field("no result", &text(lookup, "/error"));
        }
        for lookup in items(explanation, "/lookups") {
            page.request("Lookup that the gateway makes first", lookup);
        }
        if let Some(upstream) = explanation.get("upstream").filter(|it| !it.is_null()) {
            page.request("Upstream request", upstream);
        }
        if let Value::Array(shown) = at(explanation, "/shown") {
            page.heading(&format!(
                "The client gets {}",
                count(shown.len(), "document")
            ));
            shown.iter().for_each(|it| page.line(&it.to_string()));
        }
        page.text
    }

    fn outcome(&mut self, explanation: &Value) {
        let text = |pointer| text(explanation, pointer);
        let (status, code) = (text("/refusal/status"), text("/refusal/code"));
        let refused = format!("refused with {status} {code}");
        let (style, outcome, detail) = match text("/outcome").as_str() {
            "allowed" => (GOOD, "allowed", None),
            "preflight" => (GOOD, PREFLIGHT, None),
            "refused" => (BAD, refused.as_str(), Some(text("/refusal/message"))),
            "needs_stored" => (DOUBTFUL, NEEDS_STORED, Some(GIVE_STORED.to_owned())),
            "needs_lookup" => (
                DOUBTFUL,
                "depends on a lookup",
                Some(GIVE_DOCUMENTS.to_owned()),
            ),
            _ => (DOUBTFUL, "cannot be predicted", Some(text("/doubt"))),
        };
        let request = printable(&text("/request"));
        self.text += &format!("{request}: {}\n", self.palette.paint(style, outcome));
        if let Some(detail) = detail {
            self.line(&detail);
        }
        if let Some(stored) = explanation.pointer("/example/stored") {
            let why = text("/example/refusal/message");
            self.line(&format!("on {stored} it is refused with 403: {why}"));
        }
        let caller = match at(explanation, "/caller") {
            Value::Null if text("/endpoint").is_empty() => return,
            Value::Null => "no token".to_owned(),
            _ => {
                let roles: Vec<_> = items(explanation, "/caller/roles").map(plain).collect();
                let known = [
                    ("id", text("/caller/id")),
                    ("roles", roles.join(" ")),
                    ("tenant", text("/caller/tenant")),
                    ("acting", text("/caller/actor")),
                ];
                labelled(&known)
            }
        };
        self.field("caller", &caller);
        let endpoint = ["dialect", "operation", "collection", "id"]
            .map(|key| (key, self::text(explanation, &format!("/endpoint/{key}"))));
        self.field("endpoint", &labelled(&endpoint));
    }

    fn rules(&mut self, explanation: &Value) {
        if at(explanation, "/endpoint").is_null() {
            return;
        }
        self.heading("Rules");
        let name = |rule: &Value| match at(rule, "/priority") {
            Value::Null => text(rule, "/id"),
            priority => format!("{} ({priority})", text(rule, "/id")),
        };
        let rules = || items(explanation, "/rules");
        let width = rules().map(|rule| name(rule).chars().count()).max();
        for rule in rules() {
            let (style, verdict) = match (text(rule, "/verdict").as_str(), text(rule, "/effect")) {
                ("applies", effect) if effect == "deny" => (BAD, "denies".to_owned()),
                ("applies", _) => (GOOD, "applies".to_owned()),
                ("no_match", _) => (PLAIN, "no match".to_owned()),
                (other, _) => (DOUBTFUL, other.replace('_', " ")),
            };
            let width = width.unwrap_or_default();
            let rest = format!("{:width$}  {}", name(rule), text(rule, "/reason"));
            let verdict = self.palette.paint(style, &format!("{verdict:13}"));
            self.text += &format!("  {verdict}  {}\n", printable(rest.trim_end()));
        }
        match at(explanation, "/rules_for_others").as_u64() {
            Some(1) => self.line("1 rule is for other callers"),
            Some(others @ 2..) => self.line(&format!("{others} rules are for other callers")),
            _ => {}
        }
    }

    fn access(&mut self, action: &str, access: &Value) {
        self.heading(&format!("May {action}"));
        let grants: Vec<_> = items(access, "/grants").collect();
        if grants.is_empty() {
            return self.line("nothing");
        }
        let documents = |of| match at(of, "/filter") {
            Value::Null => "all".to_owned(),
            filter => filter.to_string(),
        };
        self.field("documents", &documents(access));
        let label = if action == "read" {
            "visible"
        } else {
            "writable"
        };
        if action != "delete" {
            self.field(label, &text(access, "/fields"));
        }
        if !at(access, "/fields_in_some").is_null() {
            let denies = items(access, "/denies").map(|it| ("except", it));
            for (label, part) in grants.into_iter().map(|it| ("granted", it)).chain(denies) {
                self.field(
                    label,
                    &format!("{} in {}", text(part, "/fields"), documents(part)),
                );
            }
        }
        self.field("afterwards", &text(access, "/check"));
        if at(access, "/stamps")
            .as_object()
            .is_some_and(|it| !it.is_empty())
        {
            self.field("stamped", &text(access, "/stamps"));
        }
    }

    fn request(&mut self, heading: &str, request: &Value) {
        self.heading(heading);
        self.line(&format!(
            "{} {}",
            text(request, "/method"),
            text(request, "/url")
        ));
        for pair in items(request, "/query") {
            self.line(&format!("    {} = {}", text(pair, "/0"), text(pair, "/1")));
        }
        for pair in items(request, "/headers") {
            self.line(&format!("{}: {}", text(pair, "/0"), text(pair, "/1")));
        }
        if let Value::String(body) = at(request, "/body") {
            self.text.push('\n');
            body.lines().for_each(|line| self.line(line));
        }
    }

    fn heading(&mut self, heading: &str) {
        self.text += &format!("\n{}\n", self.palette.paint(HEADING, heading));
    }

    fn field(&mut self, label: &str, value: &str) {
        if !value.is_empty() {
            self.line(&format!("{label:10} {value}"));
        }
    }

    fn line(&mut self, line: &str) {
        self.text += &format!("  {}\n", printable(line));
    }
}

fn labelled(values: &[(&str, String)]) -> String {
    let known = values.iter().filter(|(_, value)| !value.is_empty());
    Vec::from_iter(known.map(|(label, value)| format!("{label} {value}"))).join(", ")
}

fn at<'a>(value: &'a Value, pointer: &str) -> &'a Value {
    value.pointer(pointer).unwrap_or(&Value::Null)
}

fn items<'a>(value: &'a Value, pointer: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    at(value, pointer).as_array().into_iter().flatten()
}

fn text(value: &Value, pointer: &str) -> String {
    plain(at(value, pointer))
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
