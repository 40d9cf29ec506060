//! Filters and stamped values, with the variables of every model.
//!
//! Every spelling of a variable works in every model. One that was left as text would match
//! nothing, so a deny or a `$ne` that used it would let requests through.

use serde_json::Value;

use super::names::resembles_auth_id;
use crate::document::{FieldPath, Template, TemplateKind, Variable};
use crate::policy::{RowFilter, Stamp, Terms};
use crate::source::{Checked, Node, Reported};

const CURRENT_USER: &str = "$CURRENT_USER";
pub const CURRENT_TENANT: &str = "$CURRENT_TENANT";

/// Compiles `value`, which was written at `node`, for an ACL rule.
pub fn compile(node: &Node, value: &Value, kind: TemplateKind) -> Checked<Template> {
    Template::compile(value, variable, kind).map_err(|message| report_at(node, &message))
}

pub fn acl_filter(node: &Node, value: &Value) -> Checked<Box<RowFilter>> {
    compile(node, value, TemplateKind::Filter).map(|filter| RowFilter::new(filter, value).into())
}

/// Terms that cover the documents of one filter, if there is one, in reads and in writes.
pub fn filtered(filter: Option<(&Node, &Value)>) -> Checked<Terms> {
    let compile = || filter.map(|(node, value)| row_filter(node, value));
    Ok(Terms {
        read_filter: compile().transpose()?,
        write_filter: compile().transpose()?,
        ..Terms::default()
    })
}

/// A filter of the other models. Their grants are combined document by document, so the gateway must
/// be able to test it, and it cannot depend on the request.
fn row_filter(node: &Node, value: &Value) -> Checked<Box<RowFilter>> {
    let filter = Template::compile(value, of_the_caller, TemplateKind::Filter)
        .map_err(|message| report_at(node, &message))?;
    testable(node, RowFilter::new(filter, value).into())
}

/// A stamped value of the other models.
pub fn value(node: &Node) -> Checked<Template> {
    Template::compile(node.value(), of_the_caller, TemplateKind::Value)
        .map_err(|message| report_at(node, &message))
}

fn of_the_caller(value: &Value) -> Result<Option<Variable>, String> {
    match variable(value)? {
        Some(variable) if !variable.names_caller() && !matches!(variable, Variable::Now(_)) => {
            Err(format!(
                "`{}` works only in ACL rules",
                value.as_str().unwrap_or_default()
            ))
        }
        variable => Ok(variable),
    }
}

pub fn testable(node: &Node, filter: Box<RowFilter>) -> Checked<Box<RowFilter>> {
    match filter.unsupported() {
        None => Ok(filter),
        Some(operator) => Err(report_at(
            node,
            &format!("the gateway cannot evaluate this `{operator}`, and here it would have to"),
        )),
    }
}

/// Sets `field` to a variable.
pub fn stamp(node: &Node, field: &str, variable: &str) -> Checked<Stamp<Template>> {
    let path = FieldPath::parse(field).map_err(|error| node.fail(error))?;
    Ok(Stamp::set(
        path,
        compile(node, &variable.into(), TemplateKind::Value)?,
    ))
}

/// Reports a message at the first key or text below `node` that it quotes, or else at `node`.
pub fn report_at(node: &Node, message: &str) -> Reported {
    let quoted = message.split('`').nth(1).filter(|word| !word.is_empty());
    match quoted.and_then(|word| find(node, word)) {
        Some((node, Some(offset))) => node.fail_at(offset, message, None),
        Some((member, None)) => member.fail_key(message, None),
        None => node.fail(message),
    }
}

/// The member whose key is `word`, or a text that holds it and where.
fn find<'a>(node: &Node<'a>, word: &str) -> Option<(Node<'a>, Option<usize>)> {
    let found = match node.value() {
        Value::String(text) => return text.find(word).map(|offset| (node.clone(), Some(offset))),
        Value::Array(_) => node.list(|item| Ok(find(&item, word))),
        Value::Object(_) => node.entries(|key, member| {
            Ok(if key == word || key.strip_prefix('_') == Some(word) {
                Some((member, None))
            } else {
                find(&member, word)
            })
        }),
        _ => return None,
    };
    found.ok()?.into_iter().flatten().next()
}

pub fn variable(value: &Value) -> Result<Option<Variable>, String> {
    match value {
        Value::String(text) => parse_variable(text),
        Value::Object(object) => match object.get(CURRENT_USER) {
            None => Ok(None),
            Some(Value::String(path)) if object.len() == 1 => {
                let dot = if path.starts_with('[') { "" } else { "." };
                of_current_user(&format!("{dot}{path}")).map(Some)
            }
            Some(_) => Err(format!(
                "`{CURRENT_USER}` stands alone in its object, with a path such as \"id\""
            )),
        },
        _ => Ok(None),
    }
}

fn parse_variable(text: &str) -> Result<Option<Variable>, String> {
    let (head, path) = (text.find(['.', '[']))
        .and_then(|end| text.split_at_checked(end))
        .map_or((text, None), |(head, path)| (head, Some(path)));
    let upper = head.trim().to_ascii_uppercase();
    let unknown = |advice: &str| Err(format!("unknown variable `{text}`: {advice}"));
    match (head, path) {
        ("auth_id" | "{self}" | CURRENT_USER, None) => Ok(Some(Variable::UserId)),
        (CURRENT_USER, Some(path)) => of_current_user(path).map(Some),
        (CURRENT_TENANT, None) => Ok(Some(Variable::Tenant)),
        ("$CURRENT_ROLE", None | Some(".id" | "._id")) => Ok(Some(Variable::RoleId)),
        ("$CURRENT_ROLE", Some(".name")) => Ok(Some(Variable::RoleName)),
        ("$CURRENT_ROLE", _) => unknown("of a role, the gateway knows only `id` and `name`"),
        ("$NOW", None) => Ok(Some(Variable::Now(0))),
        _ if let Some(offset) = relative_time(text) => Ok(Some(Variable::Now(offset))),
        _ if upper.starts_with("$NOW-") || upper.starts_with("$NOW+") => unknown(
            "write it as in `$NOW-DAYS_14`, with SECONDS, MINUTES, HOURS, DAYS, WEEKS, MONTHS or YEARS",
        ),
        _ if text.starts_with("$COL(") => Err(format!(
            "`{text}` compares with another SQL column, which a filter on MongoDB cannot do here"
        )),
        _ if resembles_auth_id(text.trim()) => unknown("did you mean `auth_id`?"),
        _ if upper.starts_with('$')
            && (upper.starts_with("$CURRENT_")
                || strsim::osa_distance(&upper, CURRENT_USER) <= 2) =>
        {
            unknown(
                "there are `$CURRENT_USER`, `$CURRENT_USER.a.b`, `$CURRENT_ROLE`, `$CURRENT_TENANT` and `$NOW`",
            )
        }
        _ if text.trim() != text && !matches!(Variable::parse(text.trim()), Ok(None)) => {
            unknown("it has space around it")
        }
        _ => Variable::parse(text).map_err(|error| error.to_string()),
    }
}

/// The milliseconds that `$NOW-DAYS_14` and its like add. As in Baasix, a month is 30 days and a year 365.
fn relative_time(text: &str) -> Option<i64> {
    const DAY: i64 = 86_400;
    let (sign, rest) = text.strip_prefix("$NOW")?.split_at_checked(1)?;
    let (unit, count) = rest.split_once('_')?;
    let seconds = match unit.strip_suffix('S').unwrap_or(unit) {
        "SECOND" => 1,
        "MINUTE" => 60,
        "HOUR" => 3600,
        "DAY" => DAY,
        "WEEK" => 7 * DAY,
        "MONTH" => 30 * DAY,
        "YEAR" => 365 * DAY,
        _ => return None,
    };
    let millis = (seconds * 1000).checked_mul(count.parse::<u32>().ok()?.into())?;
    match sign {
        "+" => Some(millis),
        "-" => Some(-millis),
        _ => None,
    }
}

fn of_current_user(path: &str) -> Result<Variable, String> {
    Ok(match Variable::of_user(path)? {
        Variable::User(Some(path)) if path.names() == ["id"] => Variable::UserId,
        other => other,
    })
}
