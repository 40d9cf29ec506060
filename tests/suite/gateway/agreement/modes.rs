//! Puts the same requests to each mode, and compares its answer with the live gateway's.

use std::fs;

use serde_json::{Value, json};

use super::cases::{Case, JSON, Sender, Settings};
use crate::support::admin::{admin_of, root, with_admin};
use crate::support::commands::json_of;
use crate::support::operator::logged;
use crate::support::{Client, Gateway, Recorded, Recorder, Reply, Setup};

/// `replay` names no more requests of one group.
pub const MAX_CASES: usize = 20;

/// What `test` says of a filter that it cannot apply to the sample documents.
const CANNOT_TELL: &str = "only the real upstream can tell";

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Agrees,
    /// The mode lacks something by design, or cannot be given this request.
    Unsettled,
    Differs(String),
}

pub struct Comparison {
    /// The live gateway's line in the log.
    pub live: Value,
    pub verdicts: Vec<(&'static str, Verdict)>,
}

impl Comparison {
    pub fn outcome(&self) -> &str {
        self.live["outcome"].as_str().unwrap()
    }
}

pub fn compare(settings: &Settings, cases: &[Case]) -> Vec<Comparison> {
    assert!(cases.len() <= MAX_CASES);
    let upstream = Recorder::start(answer);
    let gateway = (with_admin(settings.setup(&upstream)).set("log.decisions", "stdout")).start();
    let live = Vec::from_iter(
        (cases.iter().enumerate()).map(|(n, case)| Served::by(&gateway, &upstream, n, case)),
    );
    let in_shadow = settings.setup(&upstream).set("mode", "shadow").start();
    let shadowed = Vec::from_iter(
        (cases.iter().enumerate()).map(|(n, case)| Served::by(&in_shadow, &upstream, n, case)),
    );

    let log = |all: &[Served]| String::from_iter(all.iter().map(|it| format!("{}\n", it.line)));
    let setup = (settings.setup(&upstream))
        .file("cases.json", test_file(cases, &live).to_string())
        .file("live.log", log(&live))
        .file("shadow.log", log(&shadowed));
    let tested = setup.run(&["test", "cases.json", "--junit", "results.xml"]);
    let results = fs::read_to_string(setup.folder().join("results.xml"))
        .unwrap_or_else(|_| panic!("{tested:?}"));
    let replayed = json_of(&setup, &["replay", "live.log"]);
    let as_served = json_of(&setup, &["replay", "shadow.log", "--as-served"]);
    let admin = admin_of(&gateway);

    let comparisons = (cases.iter().zip(live).zip(shadowed)).map(|((case, live), shadowed)| {
        let verdicts = vec![
            ("shadow", shadow(&live, &shadowed)),
            ("explain", explain(&live, &setup, case)),
            ("test", test(&live, &results, case)),
            ("replay", replay(&live, &replayed)),
            (
                "replay --as-served",
                replay_as_served(&live, &shadowed, &as_served),
            ),
            ("/decide", decide(&live, &admin, case)),
        ];
        Comparison {
            live: live.line,
            verdicts,
        }
    });
    comparisons.collect()
}

fn stored() -> Value {
    json!({"_id": "1", "owner": "ann", "item": "tea", "secret": 1, "_etag": {"$oid": "0".repeat(24)}})
}

/// A collection of one order, which no write changes. Only a filter that names Bob misses it.
fn answer(request: &Recorded) -> Reply {
    let found = !request.target.contains("bob");
    match (&*request.method, request.path(), found) {
        ("GET", "/orders", true) => Reply::json(200, json!([stored()])),
        ("GET", "/orders", false) => Reply::json(200, "[]"),
        ("GET", _, true) => Reply::json(200, stored()),
        ("POST", ..) => Reply::new(201),
        (_, _, true) => Reply::new(204),
        (_, _, false) => Reply::new(404),
    }
}

/// What a running gateway did with a request.
struct Served {
    id: String,
    line: Value,
    /// The gateway's own status, code and message. Null if it passed the request on.
    refusal: Value,
    /// The request as it reached the upstream, if all of it did.
    forwarded: Option<Recorded>,
}

impl Served {
    fn by(gateway: &Gateway, upstream: &Recorder, number: usize, case: &Case) -> Self {
        let id = format!("r{number}");
        let mut request = (gateway.request(case.method, &case.target))
            .header("X-Request-Id", &id)
            .headers(case.headers.iter().map(|(name, it)| (*name, (*it).into())));
        if let Some(token) = case.caller.token() {
            request = request.bearer(&token);
        }
        if !case.body.is_empty() {
            request = request.body(case.body);
        }
        let before = upstream.requests().len();
        let response = request.send();
        let line = logged(gateway, &id);
        // The gateway's own requests are GETs, and it may send a write with another method.
        let forwarded = (upstream.requests().split_off(before).into_iter())
            .rfind(|it| !it.cut_off && (it.method == "GET") == (case.method == "GET"));
        let refusal = match line["outcome"].as_str().unwrap() {
            "allowed" | "preflight" | "shadow" => Value::Null,
            // The upstream found nothing for a request that was let through.
            "not_found" if forwarded.is_some() => Value::Null,
            _ => {
                let error = &response.json()["error"];
                json!({"status": response.status, "code": error["code"], "message": error["message"]})
            }
        };
        Self {
            id,
            line,
            refusal,
            forwarded,
        }
    }

    fn outcome(&self) -> &str {
        match self.line["outcome"].as_str().unwrap() {
            "not_found" if self.refusal.is_null() => "allowed",
            outcome => outcome,
        }
    }
}

/// Takes a name, the live gateway's value and the mode's.
fn same<const N: usize>(values: [(&str, &Value, &Value); N]) -> Verdict {
    match values.iter().find(|(_, live, found)| live != found) {
        Some((name, live, found)) => Verdict::Differs(format!("{name} is {found}, not {live}")),
        None => Verdict::Agrees,
    }
}

fn shadow(live: &Served, shadowed: &Served) -> Verdict {
    let member = |key| (key, &live.line[key], &shadowed.line[key]);
    let decision = ["client", "rules", "limits"].map(member);
    // Shadow mode answers preflights as enforcement does.
    let would = (shadowed.line.get("would")).unwrap_or(&shadowed.line["outcome"]);
    match (same(decision), would.as_str().unwrap()) {
        (Verdict::Agrees, "needs_stored") => Verdict::Unsettled,
        (Verdict::Agrees, _) => same([("the outcome", &live.outcome().into(), would)]),
        (differs, _) => differs,
    }
}

fn explain(live: &Served, setup: &Setup, case: &Case) -> Verdict {
    let headers = (case.headers.iter()).map(|(name, value)| format!("--header={name}: {value}"));
    let flags = Vec::from_iter(
        headers
            .chain(case.caller.token().map(|it| format!("--token={it}")))
            .chain((!case.body.is_empty()).then(|| format!("--body={}", case.body)))
            .chain(case.tells_stored.then(|| format!("--stored={}", stored()))),
    );
    let mut args = vec!["explain", case.method, &case.target];
    args.extend(flags.iter().map(String::as_str));
    let said = json_of(setup, &args);

    let rules = ("decided_by", &live.line["rules"], &said["decided_by"]);
    match said["outcome"].as_str().unwrap() {
        "needs_stored" if !case.tells_stored && rules.1 == rules.2 => Verdict::Unsettled,
        "unpredictable" => Verdict::Unsettled,
        "refused" if is_missing(live, &said["refusal"]) => same([rules]),
        "refused" => same([("the refusal", &live.refusal, &said["refusal"]), rules]),
        "allowed" if live.outcome() == "allowed" => {
            let forwarded = (live.forwarded.as_ref()).map(|it| {
                let header = |name: &str| it.header(name).into();
                essentials(&it.target, &String::from_utf8_lossy(&it.body), header)
            });
            let sent = &said["upstream"];
            let url = sent["url"].as_str().unwrap();
            let header = |name: &str| {
                let mut all = sent["headers"].as_array().unwrap().iter();
                all.find(|it| it[0] == name).map(|it| it[1].clone()).into()
            };
            let target = &url[url.find("/orders").unwrap()..];
            let sent = essentials(target, sent["body"].as_str().unwrap_or_default(), header);
            let forwarded = Value::from(forwarded);
            // The last form of a checked write depends on what the real backend says of itself.
            let part = match said["lookups"] == json!([]) {
                true => "",
                false => "/headers",
            };
            let [forwarded, sent] = [&forwarded, &sent].map(|it| it.pointer(part).unwrap_or(it));
            same([rules, ("the upstream's request", forwarded, sent)])
        }
        outcome => same([("the outcome", &live.outcome().into(), &outcome.into())]),
    }
}

/// A mode that knows what is stored can also tell that the upstream will find nothing.
fn is_missing(live: &Served, refusal: &Value) -> bool {
    live.line["outcome"] == "not_found" && refusal["code"] == "not_found"
}

fn essentials(target: &str, body: &str, header: impl Fn(&str) -> Value) -> Value {
    let names = "x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-port \
        x-docgate-user x-http-method-override upgrade";
    let headers = Value::from_iter(names.split(' ').map(|name| (name, header(name))));
    json!({"target": target, "headers": headers, "body": body})
}

fn headers_of(case: &Case) -> Value {
    case.headers.iter().copied().collect()
}

/// Expects of each case what the live gateway did.
fn test_file(cases: &[Case], live: &[Served]) -> Value {
    let named = (cases.iter().zip(live)).filter(|(case, _)| case.caller != Sender::BadToken);
    let cases = named.map(|(case, live)| {
        let mut expect = match &live.refusal {
            _ if live.line["outcome"] == "not_found" => json!({"status": 404}),
            Value::Null => json!({"outcome": "allowed"}),
            refusal => json!({"status": refusal["status"], "message": refusal["message"]}),
        };
        expect["rules"] = live.line["rules"].clone();
        json!({
            "name": live.id, "caller": case.caller.claims(), "headers": headers_of(case),
            "request": format!("{} {}", case.method, case.target), "body": case.body,
            "documents": [stored()], "expect": expect,
        })
    });
    json!({"cases": cases.collect::<Value>()})
}

fn test(live: &Served, results: &str, case: &Case) -> Verdict {
    if case.caller == Sender::BadToken {
        return Verdict::Unsettled;
    }
    let (_, rest) = (results.split_once(&format!(" name=\"{}\"", live.id))).expect(results);
    if rest.starts_with("/>") {
        return Verdict::Agrees;
    }
    match rest.lines().nth(1).unwrap().trim() {
        failure if failure.contains(CANNOT_TELL) => Verdict::Unsettled,
        failure => Verdict::Differs(failure.into()),
    }
}

/// The kind and the text of the finding that names this request.
fn finding<'a>(live: &Served, report: &'a Value) -> Option<(&'a str, &'a str)> {
    assert_eq!(report["unreadable_lines"], 0, "{report}");
    let group = report["groups"].as_array().unwrap().iter().find(|group| {
        let examples = group["examples"].as_array().unwrap();
        examples.iter().any(|it| it["request_id"] == live.id)
    })?;
    group["kind"].as_str().zip(group["what"].as_str())
}

/// Under the policy that wrote the log, nobody gains or loses.
fn replay(live: &Served, report: &Value) -> Verdict {
    match finding(live, report) {
        None => Verdict::Agrees,
        Some(("unsettled", _)) => Verdict::Unsettled,
        Some(finding) => Verdict::Differs(format!("{finding:?}")),
    }
}

/// Of the requests that shadow mode judged, exactly those that enforcement refuses are said to be.
fn replay_as_served(live: &Served, shadowed: &Served, report: &Value) -> Verdict {
    let (kind, what) = finding(live, report).unwrap_or(("unchanged", ""));
    let is_refused = !live.refusal.is_null() && shadowed.line.get("would").is_some();
    match kind {
        "unsettled" => Verdict::Unsettled,
        "loses" if what.contains("could still be refused") => Verdict::Unsettled,
        "loses" | "unchanged" if what.starts_with("is refused") == is_refused => Verdict::Agrees,
        _ => Verdict::Differs(format!("{kind}: {what}")),
    }
}

fn decide(live: &Served, admin: &Client, case: &Case) -> Verdict {
    let mut request = json!({
        "method": case.method, "path": case.target, "headers": headers_of(case), "client_ip": "127.0.0.1",
    });
    // A question has claims in place of a token, and JSON in place of a body.
    match serde_json::from_str::<Value>(case.body) {
        _ if case.caller == Sender::BadToken => return Verdict::Unsettled,
        Ok(body) if case.headers.contains(&JSON) => request["body"] = body,
        _ if case.body.is_empty() => {}
        _ => return Verdict::Unsettled,
    }
    let caller = (case.caller.claims())
        .map(|claims| json!({"id": claims["sub"], "roles": claims["roles"], "claims": claims}));
    let question = json!({"caller": caller, "request": request});
    let said = admin.post("/decide").bearer(&root()).json(question).send();
    let said = said.expect(200).json();

    let rules = ("rules", &live.line["rules"], &said["rules"]);
    let lacks = |what| said["needs"] == what && rules.1 == rules.2;
    if lacks("stored") || (lacks("body") && case.body.is_empty()) {
        return Verdict::Unsettled;
    }
    same([
        ("the refusal", &live.refusal, &said["refusal"]),
        ("allowed", &live.refusal.is_null().into(), &said["allowed"]),
        rules,
    ])
}
