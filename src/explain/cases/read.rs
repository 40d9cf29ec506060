//! Reads a file of cases. A key that would assert nothing is an error, like any unknown one.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use crate::auth::Issuers;
use crate::document::{Document, Identity};
use crate::explain::{DescribedRequest, described};
use crate::gateway::Samples;
use crate::policy::Actions;
use crate::source::{Checked, Fields, FileFormat, Node, Problem, Problems, Source, suggest_or};

pub struct Suite {
    pub(super) file: String,
    pub(super) documents: Samples,
    pub(super) cases: Vec<TestCase>,
}

pub(super) struct TestCase {
    pub name: String,
    pub input: CaseInput,
    pub expected: Expectation,
}

pub(super) enum CaseInput {
    Request(Box<DescribedRequest>),
    /// Such as `/capabilities/network`, which no request is about.
    Permission(Option<Arc<Identity>>, String, Actions),
}

#[derive(Default)]
pub(super) struct Expectation {
    pub allowed: bool,
    pub status: Option<u16>,
    pub message: Option<String>,
    pub rules: Option<BTreeSet<String>>,
    pub rows: Option<BTreeSet<String>>,
    pub fields: Option<BTreeSet<String>>,
    pub shows: Option<Vec<Document>>,
    pub sends: Option<Value>,
}

/// A caller that could not be read keeps its name, so that its cases add no problem.
type NamedCallers<'a> = HashMap<&'a str, Checked<Arc<Identity>>>;

const OF_REQUESTS: [&str; 5] = ["request", "headers", "body", "client_ip", "documents"];
const IF_ALLOWED: [&str; 4] = ["rows", "fields", "shows", "sends"];
const IF_REFUSED: [&str; 2] = ["status", "message"];
const OUTCOMES: [(&str, bool); 2] = [("allowed", true), ("refused", false)];

impl Suite {
    pub fn load(path: &Path, issuers: &Issuers) -> Result<Self, Problems> {
        let file = path.display().to_string();
        let format = FileFormat::of(path).ok_or_else(|| {
            Problem::in_file(
                &file,
                "the name must end in .yaml, .yml, .json or .toml".into(),
            )
        })?;
        let source = Source::read(&file, path, format)?;
        let suite = Self::read(&source.root(), file, issuers);
        source.problems().or_loaded(suite)
    }

    fn read(root: &Node, file: String, issuers: &Issuers) -> Checked<Self> {
        let top = root.record(
            &["callers", "documents", "cases"],
            &["$schema", "description"],
        )?;
        let callers = top.or("callers", Vec::new(), |node| {
            node.entries(|name, claims| Ok((name, described::identity(&claims, issuers))))
        });
        let callers: NamedCallers = callers?.into_iter().collect();
        let documents = top.or("documents", Samples::new(), described::samples);
        let cases = top.required("cases", |node| {
            let cases = node.list(|node| case(&node, &callers, issuers))?;
            match cases.is_empty() {
                true => Err(node.fail("there is no case")),
                false => Ok(cases),
            }
        });
        Ok(Self {
            file,
            documents: documents?,
            cases: cases?,
        })
    }
}

fn case(node: &Node, callers: &NamedCallers, issuers: &Issuers) -> Checked<TestCase> {
    let keys = [
        &["name", "caller", "permission", "expect"][..],
        &OF_REQUESTS,
    ]
    .concat();
    let fields = node.fields(&keys)?;
    let name = fields.optional("name", |node| Ok(node.written().trim().to_owned()));
    let identity = fields.optional("caller", |node| caller(node, callers, issuers));
    let expected = fields.required("expect", expected);
    let input = match fields.get("permission") {
        Some(permission) => {
            let beyond_outcome = [&IF_ALLOWED[..], &IF_REFUSED, &["rules"]].concat();
            forbid(node, &OF_REQUESTS, "a `permission` case")?;
            if let Some(expect) = fields.get("expect") {
                forbid(&expect, &beyond_outcome, "a `permission` case")?;
            }
            let (path, actions) = self::permission(&permission)?;
            CaseInput::Permission(identity?, path, actions)
        }
        None => {
            let described = DescribedRequest::read_request(&fields, identity, "documents")?;
            CaseInput::Request(Box::new(described))
        }
    };
    Ok(TestCase {
        name: name?.unwrap_or_else(|| default_name(&fields)),
        input,
        expected: expected?,
    })
}

fn default_name(fields: &Fields) -> String {
    let text = |key| fields.get(key).map(|node| node.written().into_owned());
    let asked = text("request").or(text("permission")).unwrap_or_default();
    format!(
        "{asked} as {}",
        text("caller").as_deref().unwrap_or("nobody")
    )
}

/// A name under `callers`, or claims.
fn caller(node: &Node, callers: &NamedCallers, issuers: &Issuers) -> Checked<Arc<Identity>> {
    if node.value().is_object() {
        return described::identity(node, issuers);
    }
    let name = node.name()?;
    callers.get(name.as_str()).cloned().unwrap_or_else(|| {
        let mut known: Vec<_> = callers.keys().copied().collect();
        known.sort_unstable();
        let advice = suggest_or(
            &name,
            known,
            "write the claims here, or name them under `callers`",
        );
        Err(node.fail_with(format!("unknown caller `{name}`"), advice))
    })
}

fn permission(node: &Node) -> Checked<(String, Actions)> {
    let text = node.text()?;
    let actions = |word| Some(Actions::WORDS.iter().find(|it| it.0 == word)?.1);
    (text.trim().split_once(' '))
        .and_then(|(action, path)| Some((path.trim().to_owned(), actions(action)?)))
        .filter(|(path, _)| path.starts_with("/capabilities/") || path.starts_with("/roles/"))
        .ok_or_else(|| {
            node.fail_with(
                "`permission` must be `read`, `write` or `delete`, and a path",
                "write it as in `read /capabilities/network` or `write /roles/editor/assign`",
            )
        })
}

/// The outcome alone, or an object. Its other keys imply the outcome.
fn expected(node: &Node) -> Checked<Expectation> {
    if node.value().is_string() {
        return Ok(Expectation {
            allowed: node.choice("outcome", &OUTCOMES)?,
            ..Expectation::default()
        });
    }
    let fields = node.fields(&[&["outcome", "rules"][..], &IF_ALLOWED, &IF_REFUSED].concat())?;
    // A null would count as absent, and so pass whatever happens.
    node.entries(|_, member| match member.value() {
        Value::Null => Err(member.fail_with("this expects nothing", "for none, write `[]`")),
        _ => Ok(()),
    })?;
    let has = |keys: &[&str]| keys.iter().any(|key| fields.get(key).is_some());
    let allowed = match fields.get("outcome") {
        Some(outcome) => outcome.choice("outcome", &OUTCOMES)?,
        None if has(&IF_REFUSED) => false,
        None if has(&IF_ALLOWED) => true,
        None => {
            let implying = [&["outcome"][..], &IF_ALLOWED, &IF_REFUSED].concat();
            return Err(fields.missing(&implying, "`outcome` is missing"));
        }
    };
    let consistent = match allowed {
        true => forbid(node, &IF_REFUSED, "a request that is allowed"),
        false => forbid(node, &IF_ALLOWED, "a request that is refused"),
    };
    let [rules, rows, listed] = ["rules", "rows", "fields"].map(|key| {
        fields.optional(key, |node| {
            Ok(node.one_or_list(|it| it.name())?.into_iter().collect())
        })
    });
    let status = fields.optional("status", |node| node.integer(400..=599));
    let message = fields.optional("message", |node| Ok(node.text()?.into_owned()));
    let shows = fields.optional("shows", described::documents);
    consistent?;
    Ok(Expectation {
        allowed,
        status: status?,
        message: message?,
        rules: rules?,
        rows: rows?,
        fields: listed?,
        shows: shows?,
        sends: fields.get("sends").map(|node| node.value().clone()),
    })
}

fn forbid(object: &Node, keys: &[&str], what: &str) -> Checked<()> {
    let found = keys.iter().find_map(|key| Some((key, object.get(key)?)));
    found.map_or(Ok(()), |(key, node)| {
        Err(node.fail_key(format!("`{key}` has no meaning for {what}"), None))
    })
}
