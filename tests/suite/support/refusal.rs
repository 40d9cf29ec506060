//! The gateway's own errors, as the tests expect them.

use std::borrow::Cow;

use serde_json::json;

use crate::support::Response;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    status: u16,
    code: Cow<'static, str>,
    pub message: Cow<'static, str>,
}

impl Refusal {
    pub fn new(status: u16, code: &str, message: &str) -> Self {
        Self {
            status,
            code: code.to_owned().into(),
            message: message.to_owned().into(),
        }
    }

    pub const fn fixed(status: u16, code: &'static str, message: &'static str) -> Self {
        Self {
            status,
            code: Cow::Borrowed(code),
            message: Cow::Borrowed(message),
        }
    }

    #[track_caller]
    pub fn of(response: &Response) -> Self {
        let body = serde_json::from_slice(&response.bytes).unwrap_or(serde_json::Value::Null);
        let error = &body["error"];
        match (error["code"].as_str(), error["message"].as_str()) {
            (Some(code), Some(message)) => Self::new(response.status, code, message),
            _ => panic!("the gateway did not refuse: {response:?}"),
        }
    }
}

impl<M: AsRef<str>> From<(u16, &str, M)> for Refusal {
    fn from((status, code, message): (u16, &str, M)) -> Self {
        Self::new(status, code, message.as_ref())
    }
}

/// Asserts the whole form of the answer.
#[track_caller]
pub fn assert_refusal(response: &Response, expected: impl Into<Refusal>) {
    let Refusal {
        status,
        code,
        message,
    } = expected.into();
    let request_id = response.header("x-request-id");
    let error = json!({"error": {"message": message, "code": code, "request_id": request_id}});
    assert_eq!((response.status, response.json()), (status, error));
    assert_eq!(response.header("content-type"), Some("application/json"));
}

pub fn forbidden(message: &str) -> Refusal {
    Refusal::new(403, "forbidden", message)
}

pub fn unenforceable(message: &str) -> Refusal {
    Refusal::new(403, "unenforceable", message)
}

pub fn undecided(collection: &str, field: &str) -> Refusal {
    forbidden(&format!(
        "the upstream could store `{field}` as another value, which the policy may not allow; send \
         it in the field's own type, or declare that in `upstream.schema.{collection}.types`"
    ))
}

pub fn no_rule() -> Refusal {
    forbidden("no rule allows this request")
}

pub fn no_token() -> Refusal {
    Refusal::new(401, "no_token", "this request needs a bearer token")
}

pub fn not_found() -> Refusal {
    Refusal::new(404, "not_found", "no such document")
}

pub fn hidden_field(parameter: &str, field: &str) -> Refusal {
    forbidden(&format!(
        "query parameter `{parameter}` may not use the field `{field}`"
    ))
}

pub fn unknown_parameter(name: &str) -> Refusal {
    unenforceable(&format!(
        "query parameter `{name}` is not allowed when the policy restricts this request; leave it out"
    ))
}

pub fn bad_parameter(name: &str, reason: &str) -> Refusal {
    Refusal::new(
        400,
        "bad_query",
        &format!("query parameter `{name}`: {reason}"),
    )
}

pub fn unlisted_parameter(name: &str) -> Refusal {
    unenforceable(&format!(
        "query parameter `{name}` is not allowed when the policy restricts this request; if it is \
         harmless, add it to the upstream's `pass_parameters`"
    ))
}

pub fn management() -> Refusal {
    unenforceable(
        "the policy restricts this request, and the gateway cannot enforce that on a request about \
         a database, a collection or its indexes; allow it by a rule with no restriction",
    )
}

pub fn unlisted_sub_resource() -> Refusal {
    unenforceable(
        "the upstream does not list this path as a sub-resource; if it is one, declare it in the \
         upstream's `sub_resources`",
    )
}

pub fn reaches_other_collections() -> Refusal {
    forbidden(
        "this request reaches into other collections, which needs unrestricted access to all of them",
    )
}

pub fn undeclared_join(collection: &str, field: &str) -> Refusal {
    forbidden(&format!(
        "a join on `{field}` needs unrestricted access to all collections, unless the field is declared in \
         `upstream.schema.{collection}.references`"
    ))
}

pub fn unwritable(field: &str) -> Refusal {
    forbidden(&format!("the field `{field}` may not be written"))
}

pub fn would_erase(field: &str) -> Refusal {
    forbidden(&format!(
        "replacing `{field}` could erase parts of it that may not be seen or written"
    ))
}

pub fn disturbs(stamp: &str) -> Refusal {
    forbidden(&format!(
        "the field `{stamp}` is set by the gateway, and this write would disturb it"
    ))
}

pub fn given_away() -> Refusal {
    forbidden(
        "this write could move the document outside the filter that lets the caller change it",
    )
}

pub fn not_creatable() -> Refusal {
    forbidden("this document is outside those that may be created")
}

pub fn withheld(status: u16) -> Refusal {
    let line = ::http::StatusCode::from_u16(status).unwrap();
    let message =
        format!("the upstream answered {line}; its text is withheld, as it could show hidden data");
    Refusal::new(status, "upstream_refused", &message)
}
