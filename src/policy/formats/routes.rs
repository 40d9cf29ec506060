//! A role's `permissions`: `{path, action, allow, filter}` on routes, models, sandbox capabilities
//! and role assignment.

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::{names, templates};
use crate::document::FieldSet;
use crate::policy::{
    Actions, Effect, Methods, PathPattern, PatternSegment, Principal, RuleScope, Terms,
};
use crate::source::{Checked, Fields, Node, all, suggest};

const ROUTE_ACTIONS: [(&str, Methods); 6] = [
    ("get", Methods::GET),
    ("post", Methods::POST),
    ("put", Methods::PUT.union(Methods::PATCH)),
    ("patch", Methods::PATCH),
    ("delete", Methods::DELETE),
    ("*", Methods::all()),
];
const DATA_ACTIONS: [(&str, Actions); 4] = [
    ("read", Actions::READ),
    ("write", Actions::WRITE),
    ("delete", Actions::DELETE),
    ("*", Actions::all()),
];
const NAMESPACES: [&str; 4] = ["routes", "models", "capabilities", "roles"];

/// What a permission's path is about.
enum PermissionTarget {
    /// `/*`
    Everything,
    Route(PathPattern),
    Model {
        name: Option<String>,
        fields: FieldSet,
    },
    Named(PathPattern),
}

/// `number` is the permission's position in its role.
pub fn add<'a>(
    builder: &mut PolicyBuilder<'a>,
    node: &Node<'a>,
    role: &str,
    number: usize,
) -> Checked<()> {
    let record = node.record(&["path", "action", "allow", "filter"], &METADATA_KEYS)?;
    let allow = record.required("allow", Node::boolean);
    let target = record.required("path", |node| target(builder, node));
    // Which actions there are depends on the path.
    let rules = target.and_then(|target| compile(target, &record));
    let effect = if allow? { Effect::Allow } else { Effect::Deny };
    let (id, principals) = (
        format!("roles/{role}/permissions/{number}"),
        [Principal::Role(role.into())],
    );
    for (scope, terms) in rules? {
        builder.add_rule(&id, &principals, effect, scope, terms);
    }
    Ok(())
}

fn compile(target: PermissionTarget, record: &Fields) -> Checked<Vec<(RuleScope, Terms)>> {
    let filter = record.get("filter").filter(|node| {
        node.value()
            .as_object()
            .is_none_or(|filter| !filter.is_empty())
    });
    let action = record.required("action", |node| Ok(node.clone()))?;
    let scopes = match target {
        PermissionTarget::Model { name, fields } => {
            return Ok(vec![model(name, fields, &action, filter)?]);
        }
        PermissionTarget::Route(path) => vec![RuleScope::Route {
            path,
            methods: action.choice("route action", &ROUTE_ACTIONS)?,
        }],
        PermissionTarget::Named(path) => vec![RuleScope::Named {
            path,
            actions: action.choice("action", &DATA_ACTIONS)?,
        }],
        PermissionTarget::Everything => everything(&action)?,
    };
    if let Some(filter) = filter {
        return Err(filter.fail_with(
            "only a `/models/` permission can have a filter",
            "move it to one on `/models/<collection>/*`",
        ));
    }
    Ok(scopes
        .into_iter()
        .map(|scope| (scope, Terms::default()))
        .collect())
}

fn model(
    name: Option<String>,
    fields: FieldSet,
    action: &Node,
    filter: Option<Node>,
) -> Checked<(RuleScope, Terms)> {
    let actions = action
        .choice("model action", &DATA_ACTIONS)
        .and_then(|actions| match actions {
            _ if fields.is_all() => Ok(actions),
            Actions::DELETE => Err(action.fail_with(
                "`delete` is about whole documents",
                "end the path in `/*`; removing a field is a `write`",
            )),
            // Deletes ignore fields, so `*` on one field would otherwise cover whole documents.
            _ => Ok(actions - Actions::DELETE),
        });
    let terms = Terms {
        readable: fields.clone(),
        writable: fields,
        ..templates::filtered(filter.as_ref().map(|node| (node, node.value())))?
    };
    Ok((
        RuleScope::Collection {
            name,
            actions: actions?,
            gated: true,
        },
        terms,
    ))
}

/// The action counts in each namespace that has it.
fn everything(action: &Node) -> Checked<Vec<RuleScope>> {
    let names = [
        "get", "post", "put", "patch", "delete", "read", "write", "*",
    ];
    let name = action.choice("action", &names.map(|name| (name, name)))?;
    let methods = ROUTE_ACTIONS
        .iter()
        .filter(|it| it.0 == name)
        .map(|it| it.1);
    let actions = DATA_ACTIONS.iter().filter(|it| it.0 == name).map(|it| it.1);
    Ok(RuleScope::everything(
        methods.collect(),
        actions.collect(),
        true,
    ))
}

fn target<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<PermissionTarget> {
    let path = node.name()?;
    let segments = names::segments(&path);
    match segments.as_slice() {
        [(_, "*")] => Ok(PermissionTarget::Everything),
        [(_, "routes"), below @ ..] => pattern(node, below).map(PermissionTarget::Route),
        [(_, "models"), below @ ..] => model_target(node, below),
        [(_, "capabilities"), _, ..] | [(_, "roles"), (_, "*")] => {
            pattern(node, &segments).map(PermissionTarget::Named)
        }
        [(_, "roles"), (_, role), (_, "assign" | "*")] => {
            if *role != "*" {
                builder
                    .assigned_roles
                    .push(((*role).to_owned(), node.clone()));
            }
            pattern(node, &segments).map(PermissionTarget::Named)
        }
        [(_, "capabilities")] => Err(node.fail_with(
            "the path names no capability",
            "write `/capabilities/<name>` or `/capabilities/*`",
        )),
        [(_, "roles"), ..] => Err(node.fail_with(
            "the path is not a role assignment",
            "write `/roles/<role>/assign`",
        )),
        other => {
            let (offset, first) = other.first().copied().unwrap_or_default();
            Err(node.fail_at(
                offset,
                format!("unknown namespace `{first}`"),
                Some(suggest(first, &NAMESPACES)),
            ))
        }
    }
}

fn pattern(node: &Node, segments: &[(usize, &str)]) -> Checked<PathPattern> {
    const WILDCARDS: &str =
        "a segment is a name, `auth_id`, or `*`: any one segment, or at the end all below";
    let (segments, open_ended) = match segments {
        [parents @ .., (_, "*")] => (parents, true),
        _ => (segments, false),
    };
    let segments = all(segments.iter().map(|segment| match segment.1 {
        "*" => Ok(PatternSegment::Any),
        "auth_id" => Ok(PatternSegment::Caller),
        _ => names::literal(node, *segment, WILDCARDS),
    }))?;
    Ok(PathPattern {
        segments,
        open_ended,
    })
}

fn model_target(node: &Node, below: &[(usize, &str)]) -> Checked<PermissionTarget> {
    const SHAPE: &str =
        "write `/models/<collection>/<field>`, with dots in a nested field and `*` for all";
    let fail = |offset, message: String, advice: &str| {
        node.fail_at(offset, message, Some(advice.to_owned()))
    };
    if let Some((offset, text)) = below
        .iter()
        .find(|(_, text)| names::resembles_auth_id(text))
    {
        let advice =
            "to name the caller's documents, add a `filter` such as {\"_id\": \"auth_id\"}";
        return Err(fail(
            *offset,
            format!("`{text}` is neither a collection nor a field"),
            advice,
        ));
    }
    let (model, field) = match *below {
        [any @ (_, "*")] => (any, any),
        [model, field] => (model, field),
        [model, field, (_, "*")] if field.1 != "*" => (model, field),
        _ => return Err(node.fail_with("the path does not name a collection and a field", SHAPE)),
    };
    let name = match model {
        (_, "*") => None,
        (offset, name) => {
            names::check_collection(name)
                .map_err(|_| fail(offset, format!("`{name}` cannot name a collection"), SHAPE))?;
            Some(name.to_owned())
        }
    };
    let fields = match field {
        (_, "*") => FieldSet::all(),
        (offset, path) => {
            FieldSet::only([names::field(path).map_err(|message| fail(offset, message, SHAPE))?])
        }
    };
    Ok(PermissionTarget::Model { name, fields })
}
