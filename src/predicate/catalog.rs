//! Every predicate by name: its parameters, and the node that a call to it becomes.

use std::cmp::Reverse;

use smol_str::SmolStr;

use super::arguments::Parameters::{FirstIsDefault, Named};
use super::arguments::{Parameters, PredicateCall};
use super::body::{BodyField, BodyValueTest, KeyTest};
use super::expr::{Expr, Words};
use super::java_regex::JavaRegex;
use super::lexer::Token;
use super::operand::{Operand, ParseState, literal, reject_variables};
use super::path::PathTemplate;
use super::{ParseError, path, query};

pub(super) struct Signature {
    name: &'static str,
    pub parameters: Parameters,
    pub build: Build,
}

type Build = fn(&mut PredicateCall<'_>) -> Built;
type Built = Result<Expr, ParseError>;

pub(super) fn find(name: &Token) -> Result<&'static Signature, ParseError> {
    if let Some(signature) = CATALOG.iter().find(|known| known.name == name.text) {
        return Ok(signature);
    }
    let unsupported = |reason| {
        ParseError::new(&name.span, format!("`{}` is not supported", name.text)).help(reason)
    };
    Err(match name.text.as_str() {
        "secure" => unsupported("a predicate cannot see whether the client used TLS"),
        "auth-required" => unsupported("use `roles`, or exists(%u)"),
        "max-content-size"
        | "min-content-size"
        | "request-larger-than"
        | "request-smaller-than" => {
            unsupported("Undertow measures the response with it, so in an ACL it is never true")
        }
        other => ParseError::new(&name.span, format!("unknown predicate `{other}`"))
            .suggest(other, CATALOG.iter().map(|known| known.name).chain(["not"])),
    })
}

const fn define(name: &'static str, parameters: Parameters, build: Build) -> Signature {
    Signature {
        name,
        parameters,
        build,
    }
}

static CATALOG: &[Signature] = &[
    define("true", Named(&[]), |_| Ok(Expr::Constant(true))),
    define("false", Named(&[]), |_| Ok(Expr::Constant(false))),
    define("method", FirstIsDefault(&["value"]), |call| {
        call.many("value", literal).map(words).map(Expr::Method)
    }),
    define("idempotent", Named(&[]), |_| {
        let methods = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];
        Ok(Expr::Method(words(methods)))
    }),
    define("path", FirstIsDefault(&["path"]), |call| {
        call.many("path", whole_path).map(words).map(Expr::Path)
    }),
    define("path-prefix", FirstIsDefault(&["path"]), path_prefix),
    define("path-suffix", FirstIsDefault(&["path"]), |call| {
        call.many("path", literal).map(Expr::PathSuffix)
    }),
    define(
        "path-template",
        FirstIsDefault(&["value", "match"]),
        path_template,
    ),
    define(
        "regex",
        FirstIsDefault(&["pattern", "value", "full-match", "case-sensitive"]),
        regex,
    ),
    define("equals", FirstIsDefault(&["value"]), equals),
    define("contains", Named(&["value", "search"]), |call| {
        let value = call.one("value", Operand::expanded)?;
        Ok(Expr::Contains(
            value,
            call.many("search", Operand::fragment)?,
        ))
    }),
    define("in", Named(&["value", "array"]), |call| {
        let value = call.one("value", Operand::expanded)?;
        Ok(Expr::In(value, call.many("array", Operand::plain)?))
    }),
    define("exists", FirstIsDefault(&["value"]), |call| {
        call.one("value", Operand::expanded).map(Expr::Exists)
    }),
    define("qparams-contain", FirstIsDefault(&["qparams"]), |call| {
        let names = call.many("qparams", literal)?;
        Ok(Expr::Query(query::QueryTest::Contain(names)))
    }),
    define(
        "qparams-blacklist",
        FirstIsDefault(&["blacklist"]),
        |call| {
            let names = call.many("blacklist", literal)?;
            Ok(Expr::Query(query::QueryTest::Blacklist(names)))
        },
    ),
    define(
        "qparams-whitelist",
        FirstIsDefault(&["whitelist"]),
        |call| {
            let names = call.any("whitelist", literal)?;
            Ok(Expr::Query(query::QueryTest::Whitelist(names)))
        },
    ),
    define("qparams-size", FirstIsDefault(&["size"]), |call| {
        Ok(Expr::Query(query::QueryTest::Size(
            call.one("size", count)?,
        )))
    }),
    define("bson-request-contains", FirstIsDefault(&["keys"]), |call| {
        Ok(Expr::Keys(KeyTest::Contains, call.many("keys", key)?))
    }),
    define(
        "bson-request-blacklist",
        FirstIsDefault(&["blacklist"]),
        |call| Ok(Expr::Keys(KeyTest::Blacklist, call.many("blacklist", key)?)),
    ),
    define(
        "bson-request-whitelist",
        FirstIsDefault(&["whitelist"]),
        |call| {
            call.scope.needs.body = true;
            Ok(Expr::Keys(KeyTest::Whitelist, call.any("whitelist", key)?))
        },
    ),
    define(
        "bson-request-prop-equals",
        Named(&["key", "value"]),
        |call| {
            let (key, value) = (call.one("key", key)?, call.one("value", Operand::json)?);
            Ok(Expr::Field(BodyValueTest::Equals, key, vec![value]))
        },
    ),
    define(
        "bson-request-array-contains",
        Named(&["key", "values"]),
        |call| array(call, BodyValueTest::ArrayContains),
    ),
    define(
        "bson-request-array-is-subset",
        Named(&["key", "values"]),
        |call| array(call, BodyValueTest::ArrayIsSubset),
    ),
];

fn path_prefix(call: &mut PredicateCall<'_>) -> Built {
    let mut prefixes = call.many("path", whole_path)?;
    prefixes.sort_by_key(|prefix| Reverse(prefix.len()));
    call.scope.captures.push(path::REMAINING.to_owned());
    Ok(Expr::PathPrefix(words(prefixes)))
}

fn path_template(call: &mut PredicateCall<'_>) -> Built {
    let subject = call.subject("match")?;
    let template = call.one("value", |token, scope| {
        PathTemplate::parse(&literal(token, scope)?)
            .map_err(|message| ParseError::new(&token.span, message))
    })?;
    let names = template.names().map(str::to_owned);
    call.scope.captures.extend(names);
    Ok(Expr::Template(template, subject))
}

fn regex(call: &mut PredicateCall<'_>) -> Built {
    let subject = call.subject("value")?;
    let token = call.token("pattern")?;
    reject_variables(token)?;
    let full_match = call.flag("full-match", false)?;
    let case_sensitive = call.flag("case-sensitive", true)?;
    let pattern = JavaRegex::compile(&token.text, full_match, case_sensitive)
        .map_err(|error| ParseError::new(&token.span, error.to_string()))?;
    call.scope.captures.extend_from_slice(pattern.groups());
    Ok(Expr::Regex(pattern.into(), subject))
}

fn equals(call: &mut PredicateCall<'_>) -> Built {
    let operands = call.many("value", Operand::expanded)?;
    if operands.len() < 2 {
        return Err(call.error("needs at least two values"));
    }
    Ok(Expr::Equals(operands))
}

fn array(call: &mut PredicateCall<'_>, test: BodyValueTest) -> Built {
    let key = call.one("key", key)?;
    Ok(Expr::Field(test, key, call.many("values", Operand::json)?))
}

fn words(list: impl IntoIterator<Item = impl AsRef<str>>) -> Words {
    list.into_iter().map(SmolStr::new).collect()
}

fn whole_path(token: &Token, scope: &mut ParseState) -> Result<String, ParseError> {
    Ok(path::normalize(&literal(token, scope)?))
}

fn key(token: &Token, scope: &mut ParseState) -> Result<BodyField, ParseError> {
    scope.needs.body = true;
    BodyField::parse(&literal(token, scope)?)
        .map_err(|message| ParseError::new(&token.span, message))
}

fn count(token: &Token, _: &mut ParseState) -> Result<usize, ParseError> {
    let message = || format!("`{}` is not a count", token.text);
    (token.text.parse()).map_err(|_| ParseError::new(&token.span, message()))
}
