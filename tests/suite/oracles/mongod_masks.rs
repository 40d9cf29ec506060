//! Field sets and the streaming mask against MongoDB's projections.

use std::borrow::Cow;
use std::sync::Arc;

use docgate::internals::document::{
    Document, FieldPath, FieldSet, MaskError, Masker, Shape, Syntax, View, parse_json,
};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::mongod::{Scratch, canonical, document, path, sample, to_bson};
use crate::support::property::check;

static LIST: Shape = Shape::Array(&Shape::Document);

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn masks_leave_what_mongod_projects() {
    let mut documents = sample(100, document());
    let scratch = Scratch::holding("masks", &mut documents);
    let response = format!("{:#}", json!(documents));
    let (mut pairs, mut changed) = (0, 0);
    let case = (projection(), any::<bool>(), 1..500_usize);
    check(250, case, |(projection, fixed, chunk)| {
        let fields = FieldSet::from_projection(&json!(projection)).unwrap();
        let streamed = stream(&fields, fixed, chunk, &response);
        let expected = scratch.read(&projection);
        assert_eq!((streamed.len(), expected.len()), (100, 100));
        for ((document, streamed), expected) in documents.iter().zip(streamed).zip(expected) {
            let document = Value::Object(document.clone());
            let ours = canonical(to_bson(streamed.as_object().unwrap()));
            prop_assert_eq!(ours, canonical(expected), "on {}", document);
            pairs += 1;
            changed += usize::from(streamed.as_object() != document.as_object());
            prop_assert_eq!(fields.project(&document), Some(streamed));
        }
        Ok(())
    });
    println!("masks: {pairs} pairs, {changed} with something removed");
    assert!(pairs >= 20_000 && changed > pairs / 2);
}

/// `_id` is always spelled out, because only MongoDB includes it unasked.
fn projection() -> impl Strategy<Value = Document> {
    (vec(path(), 1..5), any::<[bool; 2]>()).prop_map(|(wanted, [include, drops_id])| {
        let mut paths: Vec<FieldPath> = Vec::new();
        for path in wanted.iter().map(|path| FieldPath::parse(path).unwrap()) {
            // MongoDB refuses a path together with its ancestor.
            if !(paths.iter()).any(|other| path.starts_with(other) || other.starts_with(&path)) {
                paths.push(path);
            }
        }
        let id = (drops_id || include).then(|| ("_id".into(), json!(u8::from(!drops_id))));
        let paths = paths.iter().map(|path| (path.to_string(), json!(include)));
        paths.chain(id).collect()
    })
}

fn stream(fields: &FieldSet, fixed: bool, chunk: usize, response: &str) -> Vec<Value> {
    let view = Same {
        fields: fields.clone(),
        fixed,
    };
    let mut masker = Masker::new(&LIST, Arc::new(view), 1 << 20);
    let mut out = Vec::new();
    for chunk in response.as_bytes().chunks(chunk) {
        masker.push(chunk, &mut out).unwrap();
    }
    masker.finish(&mut out).unwrap();
    let list = parse_json(&out, Syntax::Strict, 100).unwrap();
    list.as_array().unwrap().clone()
}

/// The same fields for every document, whether or not the masker is told so.
struct Same {
    fields: FieldSet,
    fixed: bool,
}

impl View for Same {
    fn fixed(&self) -> Option<&FieldSet> {
        self.fixed.then_some(&self.fields)
    }

    fn fields(&self, _: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        Ok(Cow::Borrowed(&self.fields))
    }

    fn needs(&self) -> &FieldSet {
        &self.fields
    }

    fn link(&self, href: &str) -> String {
        href.to_owned()
    }
}
