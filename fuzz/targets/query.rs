//! What a client sends to be checked: what is forwarded means what was checked.
//!
//! Input: a query, form or JSON text, a stored document and its visible fields, separated by tabs.
//! The text goes to every parser, and each checks what it accepts.

#![no_main]

use std::collections::BTreeSet;

use docgate_fuzz::dialect::{self, Dialect, Endpoint, Operation, Params, parse_params};
use docgate_fuzz::document::{
    Casts, Document, FieldSet, Filter, Reading, Syntax, Update, all_of, expand_dotted, parse_json,
};
use docgate_fuzz::{field_set, parts};
use serde_json::{Value, json};

const NESTING: usize = 20;
/// Respelling a value as plain JSON may add levels.
const ANY_NESTING: usize = 256;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [text, stored, visible] = parts(input);
    if let Some(Value::Object(sent)) = check_json(text) {
        let stored = parse_json(stored, Syntax::Lenient, NESTING).ok();
        let stored = stored.and_then(|stored| stored.as_object().cloned());
        let stored = stored.unwrap_or_default();
        check_filter(&sent, &stored, &field_set(visible));
        check_update(&sent, &stored);
        check_expansion(sent);
    } else if let Ok(params) = parse_params(text) {
        for dialect in dialect::ALL {
            for operation in [Operation::List, Operation::Read] {
                check_parameters(dialect, operation, &params);
            }
            check_form(dialect, params.clone());
        }
    }
});

fn check_json(text: &[u8]) -> Option<Value> {
    let strict = parse_json(text, Syntax::Strict, NESTING);
    let lenient = parse_json(text, Syntax::Lenient, NESTING).ok();
    // serde_json reads the keys that start like this as its own markers.
    if !String::from_utf8_lossy(text).contains("serde_json") {
        match (&strict, serde_json::from_slice::<Value>(text)) {
            (Ok(ours), theirs) => assert_eq!(Some(ours), theirs.ok().as_ref()),
            (Err(error), Ok(_)) => {
                let on_purpose = ["duplicate key", "nested deeper"];
                assert!(on_purpose.iter().any(|why| error.reason.starts_with(why)));
            }
            (Err(error), Err(_)) => assert!(error.offset <= text.len()),
        }
    }
    if let Ok(strict) = strict {
        assert!(depth(&strict) <= NESTING);
        assert_eq!(Some(strict), lenient);
    }
    let forwarded = lenient.as_ref()?.to_string();
    let again = parse_json(forwarded.as_bytes(), Syntax::Strict, ANY_NESTING);
    assert_eq!(again.unwrap().to_string(), forwarded);
    lenient
}

/// A filter that passes the check on fields learns nothing about the others.
fn check_filter(sent: &Document, stored: &Document, visible: &FieldSet) -> Option<()> {
    let filter = Filter::parse(&sent.clone().into()).ok()?;
    let negated = Filter::parse(&json!({"$nor": [sent]})).unwrap();
    let whole = Value::Object(stored.clone());
    let is_allowed = (filter.fields()).is_ok_and(|read| read.iter().all(|f| visible.covers(f)));
    let shown = (visible.project(&whole)).filter(|_| is_allowed && has_plain_keys(&whole));
    for reading in [
        Reading::Exact,
        Reading::Rendered,
        Reading::Incoming(Casts::JavaScript),
    ] {
        let verdict = filter.test(stored, reading);
        assert_eq!(negated.test(stored, reading), !verdict);
        if let Some(Value::Object(shown)) = &shown {
            assert_eq!(filter.test(shown, reading), verdict);
        }
    }
    Some(())
}

/// An update changes only the fields that it owns up to.
fn check_update(sent: &Document, stored: &Document) -> Option<()> {
    let update = Update::parse(sent.clone()).ok()?;
    let again = Update::parse(update.clone().into_document()).unwrap();
    assert_eq!(again.changes.len(), update.changes.len());
    assert!(again.changes.iter().all(|c| update.changes.contains(c)));

    let written: Vec<_> = update.changes.iter().flat_map(|c| c.paths()).collect();
    let (after, _) = update.apply(stored);
    for key in stored.keys().chain(after.keys()) {
        assert!(stored.get(key) == after.get(key) || written.iter().any(|p| p.root() == key));
    }
    Some(())
}

fn check_expansion(sent: Document) {
    if let Ok(expanded) = expand_dotted(sent) {
        assert_eq!(expand_dotted(expanded.clone()), Ok(expanded));
    }
}

/// The forwarded query reaches no other collection, and reads as the one that was checked.
fn check_parameters(dialect: &dyn Dialect, operation: Operation, params: &Params) -> Option<()> {
    let read =
        |params: &Params, nesting| dialect.decode(&Endpoint::bare(operation), params, nesting);
    let checked = read(params, NESTING).ok()?;
    let forwarded = dialect.encode(checked.clone()).ok()?.params;
    // To a hand-written API any parameter could be a join.
    let reach = dialect.reach(&["orders"], operation, &forwarded);
    assert!(reach.is_none() || dialect.name() == "custom");

    // Python reads JSON's escapes in a forwarded sort; the gateway's own reader refuses them.
    let escapes = |(name, text): &(String, String)| name == "sort" && text.contains('\\');
    if dialect.name() == "eve" && forwarded.iter().any(escapes) {
        return None;
    }
    let again = read(&forwarded, ANY_NESTING).unwrap();
    // RESTHeart gets a clause more for a filter on a password.
    // Brackets spell a filter otherwise.
    if !forwarded.iter().any(|(_, text)| text.contains("password")) && !dialect.is_described() {
        assert_eq!(
            all_of(again.filters.clone()),
            all_of(checked.filters.clone())
        );
    }
    // The gateway applies a projection itself, so Feathers need not be sent one.
    assert!(
        again.projection == checked.projection
            || (dialect.is_described() && again.projection.is_none())
    );
    assert_eq!(again.distinct, checked.distinct);
    assert_eq!(
        BTreeSet::from_iter(again.revealed_fields().map(|it| it.1)),
        BTreeSet::from_iter(checked.revealed_fields().map(|it| it.1))
    );
    Some(())
}

/// A form that is written back beside an upload reads as the one that was checked.
fn check_form(dialect: &dyn Dialect, fields: Params) -> Option<()> {
    let bucket = Endpoint {
        stored_under: Some("metadata"),
        ..Endpoint::bare(Operation::Insert)
    };
    let document = dialect.decode_form(&bucket, fields, NESTING).ok()?;
    let written = dialect.encode_form(&bucket, document.clone()).ok()?;
    let again = dialect.decode_form(&bucket, written, ANY_NESTING);
    assert_eq!(again, Ok(document));
    Some(())
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Masking a key with a `$` can turn an object into a typed value, which no database would store.
fn has_plain_keys(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(has_plain_keys),
        Value::Object(members) => {
            (members.iter()).all(|(key, value)| !key.contains(['$', '.']) && has_plain_keys(value))
        }
        _ => true,
    }
}
