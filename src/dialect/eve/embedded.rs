//! The parameter `embedded`, which turns joins on and off by their fields' paths.

use serde_json::Value;

use crate::dialect::parse;
use crate::dialect::request::{DataRequest, Join};
use crate::document::{Document, FieldPath, Syntax, equal};
use crate::refusal::Refusal;

pub(super) fn may_join(text: &str) -> bool {
    let choices = parse::object("", text, Syntax::Strict, 2);
    !text.is_empty() && !choices.is_ok_and(|choices| choices.values().all(|it| is(it, false)))
}

/// Only the joins that are turned off are passed on. Eve ignores any other value than 0 and 1.
pub(super) fn decode(
    name: &str,
    mut choices: Document,
    request: &mut DataRequest,
) -> Result<(), Refusal> {
    let wanted = choices.iter().filter(|it| is(it.1, true));
    let mut paths: Vec<_> = wanted
        .map(|it| parse::field(name, it.0))
        .collect::<Result<_, _>>()?;
    paths.sort_by_key(|path| path.segments().count());
    for path in paths {
        add(&mut request.joins, path);
    }
    choices.retain(|_, choice| is(choice, false));
    if !choices.is_empty() {
        request
            .other
            .push((name.to_owned(), Value::from(choices).to_string()));
    }
    Ok(())
}

/// `task.project` beside `task` is a join in the joined task.
fn add(joins: &mut Vec<Join>, path: FieldPath) {
    let below = |join: &Join| {
        let rest = path.as_str().strip_prefix(join.field.as_str())?;
        FieldPath::parse(rest.strip_prefix('.')?).ok()
    };
    match joins.iter_mut().find_map(|join| Some((below(join)?, join))) {
        Some((rest, parent)) => add(&mut parent.query.joins, rest),
        None => joins.push(Join::on(path)),
    }
}

/// As Python compares.
fn is(choice: &Value, flag: bool) -> bool {
    *choice == flag || equal(choice, &u8::from(flag).into())
}
