//! A change event: what a subscriber is sent reads as an event, and takes their copy of the
//! document to the new one.
//!
//! Input: the upstream's event, the document before it and its visible fields, separated by tabs.

#![no_main]

use docgate_fuzz::document::{ChangeEvent, Difference, Document, Syntax, equal, parse_json};
use docgate_fuzz::{field_set, parts};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(parts(input));
});

fn check([event, old, visible]: [&[u8]; 3]) -> Option<()> {
    let parse = |text| parse_json(text, Syntax::Lenient, 20).ok();
    let ChangeEvent::Document(change) = ChangeEvent::parse(parse(event)?)? else {
        return None;
    };
    assert_eq!(
        change.fields().count(),
        change.written.len() + change.removed.len()
    );
    let visible = field_set(visible);
    let shown = |document: Value| visible.project(&document)?.as_object().cloned();
    let (mut copy, new) = (shown(parse(old)?)?, shown(change.document?.into())?);

    let difference = Difference::between(&copy, &new);
    // MongoDB's own events cannot name such a key either.
    if !copy.keys().chain(new.keys()).any(|key| key.contains('.')) {
        for key in &difference.removed {
            assert!(write(&mut copy, key, None).is_some());
        }
        for (key, value) in &difference.updated {
            write(&mut copy, key, Some(value.clone()));
        }
        assert!(is_same(&copy.into(), &new.clone().into()));
    }

    let sent = change
        .kind
        .event(&change.id, Some(new.clone().into()), difference);
    let Some(ChangeEvent::Document(again)) = ChangeEvent::parse(sent.into()) else {
        panic!("what was sent is no event");
    };
    assert_eq!(
        (again.kind, again.id, again.document),
        (change.kind, change.id, Some(new))
    );
    Some(())
}

/// Returns the value that was there.
fn write(document: &mut Document, key: &str, value: Option<Value>) -> Option<Value> {
    match (key.split_once('.'), value) {
        (Some((first, rest)), value) => {
            write(document[first].as_object_mut().unwrap(), rest, value)
        }
        (None, Some(value)) => document.insert(key.to_owned(), value),
        (None, None) => document.shift_remove(key),
    }
}

/// A difference does not tell the order of keys.
fn is_same(a: &Value, b: &Value) -> bool {
    equal(a, b)
        || a == b
        || a.as_object().zip(b.as_object()).is_some_and(|(a, b)| {
            let has = |(key, value)| b.get::<String>(key).is_some_and(|it| is_same(value, it));
            a.len() == b.len() && a.iter().all(has)
        })
}
