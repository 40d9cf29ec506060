//! Lookups: `{_id, from, where, select, max_values, cache_seconds}`.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::{acl, layout, names, templates};
use crate::document::{
    FieldPath, LookupUse, Template, TemplateKind, Variable, all_of, conjuncts, is_lookup_name,
    is_position,
};
use crate::policy::{Lookup, RecordKind, name_in};
use crate::source::{Checked, Node, suggest_or};

const KEYS: [&str; 6] = [
    "_id",
    "from",
    "where",
    "select",
    "max_values",
    "cache_seconds",
];
const DEFAULT_MAX_VALUES: usize = 1000;
const DEFAULT_CACHE_SECONDS: u64 = 5;

pub fn add<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<String> {
    let record = node.record(&KEYS, &METADATA_KEYS)?;
    let name = record.required("_id", |node| {
        let name = node.name()?;
        if !is_lookup_name(&name) {
            return Err(node.fail_with(
                format!("`{name}` cannot name a lookup"),
                "use letters, digits, `_` and `-`",
            ));
        }
        builder.reserve("lookup", &name, node).map(|()| name)
    });
    let from = record.required("from", source);
    let select = record.or("select", FieldPath::id(), |node| {
        let field = names::field(&node.name()?).map_err(|message| node.fail(message))?;
        match field.segments().any(is_position) {
            true => Err(node.fail_with(
                "`select` cannot name a position in a list",
                "name the list, and all its values are taken",
            )),
            false => Ok(field),
        }
    });
    // It is required, since a forgotten one would give every caller every value.
    let clauses = record.required("where", |node| clauses(builder, node));
    let max_values = record.or("max_values", DEFAULT_MAX_VALUES, |node| {
        node.integer(1..=100_000)
    });
    let seconds = record.or("cache_seconds", DEFAULT_CACHE_SECONDS, |node| {
        node.integer(0..=3600)
    });
    let (name, [own, dependent]) = (name?, clauses?);
    let reads_time = (own.iter().chain(&dependent).flat_map(Template::variables))
        .any(|it| matches!(it, Variable::Now(_)));
    let lookup = Lookup {
        name: name.as_str().into(),
        from: from?,
        select: select?,
        uses: dependent.iter().flat_map(Template::lookups).collect(),
        reads_time,
        own,
        dependent,
        max_values: max_values?,
        cache_time: Duration::from_secs(seconds?),
    };
    builder.definitions.lookups.push(Arc::new(lookup));
    builder.lookup_nodes.extend(record.get("where"));
    Ok(name)
}

fn source(node: &Node) -> Checked<String> {
    let from = node.name()?;
    let is_plain = |name: &str| {
        names::check_collection(name).is_ok()
            && !matches!(name, "." | "..")
            && !name.contains(['?', '%', '#'])
    };
    let is_valid = match from.strip_prefix('/') {
        Some(path) => path.split('/').all(is_plain),
        None => is_plain(&from),
    };
    match is_valid {
        true => Ok(from),
        false => Err(node.fail_with(
            format!("`{from}` is neither a collection's name nor its path"),
            "write it as `memberships` or `/crm/memberships`, with no query",
        )),
    }
}

/// The clauses of `where` that use no other lookup, and those that do.
fn clauses(builder: &PolicyBuilder, node: &Node) -> Checked<[Option<Template>; 2]> {
    let filter = Value::from(acl::document(node)?.unwrap_or_default());
    let compile = |filter: &Value| {
        Template::compile(filter, variable, TemplateKind::Filter)
            .map_err(|it| templates::report_at(node, &it))
    };
    let whole = compile(&filter)?;
    if let Some(operator) = whole.unsupported() {
        return Err(templates::report_at(
            node,
            &format!("a lookup cannot use `{operator}`"),
        ));
    }
    require_known(builder, node, &whole.lookups())?;
    let is_own = |clause: &Value| compile(clause).is_ok_and(|it| it.lookups().is_empty());
    let (own, dependent): (Vec<_>, Vec<_>) = conjuncts(filter).into_iter().partition(is_own);
    let part = |clauses| all_of(clauses).as_ref().map(compile).transpose();
    Ok([part(own)?, part(dependent)?])
}

/// A lookup serves every rule and request of a caller alike.
fn variable(value: &Value) -> Result<Option<Variable>, String> {
    match templates::variable(value)? {
        variable @ (None
        | Some(
            Variable::UserId
            | Variable::UserRoles
            | Variable::User(_)
            | Variable::Tenant
            | Variable::Now(_)
            | Variable::Lookup(_),
        )) => Ok(variable),
        Some(_) => Err(format!(
            "`{}` cannot be used in a lookup, which knows only the caller, the time and other lookups",
            value.as_str().unwrap_or_default()
        )),
    }
}

/// The names that a file gives its lookups, before any of it is checked.
pub fn names_in(file: &Value) -> impl Iterator<Item = String> {
    let records = file
        .get(RecordKind::Lookups.name())
        .unwrap_or(file)
        .as_array();
    let lookups = records
        .into_iter()
        .flatten()
        .filter(|it| layout::kind_of(it) == RecordKind::Lookups);
    lookups.filter_map(|it| Some(name_in(it.get("_id")?)?.to_owned()))
}

/// A stored record is read alone, and the catalog checks its lookups later.
pub fn require_known<'u>(
    builder: &PolicyBuilder,
    node: &Node,
    uses: impl IntoIterator<Item = &'u LookupUse>,
) -> Checked<()> {
    let Some(known) = &builder.lookup_names else {
        return Ok(());
    };
    let Some(unknown) = uses.into_iter().find(|it| !known.contains(&*it.name)) else {
        return Ok(());
    };
    let advice = suggest_or(&unknown.name, known, "declare it under `lookups`");
    Err(templates::report_at(
        node,
        &format!("unknown lookup `@lookup.{}`: {advice}", unknown.name),
    ))
}
