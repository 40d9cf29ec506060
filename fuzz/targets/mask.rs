//! A response: the streaming mask equals the projection of the tree, however the bytes arrive.
//!
//! Input: visible fields, chunk sizes and the response, separated by tabs.

#![no_main]

use std::borrow::Cow;
use std::sync::Arc;

use docgate_fuzz::document::{
    Document, FieldSet, MaskError, Masker, Shape, Syntax, View, parse_json,
};
use docgate_fuzz::{field_set, parts};
use serde_json::{Value, json};

static DOCUMENTS: Shape = Shape::ByKind {
    array: &Shape::Array(&Shape::Document),
    object: &Shape::Document,
};
static ENVELOPE: Shape = Shape::Object(
    &[
        ("items", Shape::Array(&Shape::Document)),
        ("next", Shape::Link),
        ("total", Shape::Keep),
    ],
    &Shape::Drop,
);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [fields, sizes, response] = parts(input);
    let fields = field_set(fields);
    let tree = parse_json(response, Syntax::Strict, 100).ok();
    for shape in [&DOCUMENTS, &ENVELOPE, &Shape::Free] {
        for fixed in [true, false] {
            let view = Arc::new(Same {
                fields: fields.clone(),
                fixed,
            });
            let output = mask(shape, view.clone(), response, &[]);
            assert_eq!(mask(shape, view, response, sizes), output);

            // Whatever came in, even with repeated keys, nothing is left to hide.
            let output = output.map(|bytes| parse_json(&bytes, Syntax::Strict, 100).ok());
            if let Ok(Some(output)) = &output {
                assert_eq!(project(shape, &fields, output).as_ref(), Some(output));
            }
            // A free shape drops the scalars in a list only when it streams.
            let is_exact = fixed || !matches!(shape, Shape::Free);
            if let Some(tree) = tree.as_ref().filter(|_| is_exact) {
                // As text, so that the order of keys and the digits of numbers count.
                let text = |value: Option<Value>| value.map(|value| value.to_string());
                assert_eq!(
                    text(output.ok().flatten()),
                    text(project(shape, &fields, tree))
                );
            }
        }
    }
});

/// Each byte of `sizes` gives the length of a chunk. With none, the response is one chunk.
fn mask(
    shape: &'static Shape,
    view: Arc<Same>,
    mut response: &[u8],
    sizes: &[u8],
) -> Result<Vec<u8>, MaskError> {
    let (mut masker, mut output) = (Masker::new(shape, view, 1 << 20), Vec::new());
    let mut sizes = sizes.iter().cycle().map(|size| usize::from(size % 48) + 1);
    while !response.is_empty() {
        let size = sizes.next().unwrap_or(usize::MAX).min(response.len());
        masker.push(response.split_off(..size).unwrap(), &mut output)?;
    }
    masker.finish(&mut output).map(|()| output)
}

/// The mask on a tree. `None` if the value does not have the shape.
fn project(shape: &Shape, fields: &FieldSet, value: &Value) -> Option<Value> {
    match (shape, value) {
        (Shape::Keep, _) | (Shape::Link, Value::String(_)) => Some(value.clone()),
        (Shape::Document | Shape::Free, Value::Object(_)) => {
            Some(fields.project(value).unwrap_or(json!({})))
        }
        (Shape::Free, Value::Array(items)) => {
            let shown = |item: &&Value| {
                item.is_array() || item.is_object() || fields.project(item).is_some()
            };
            let items = items.iter().filter(shown);
            items.map(|item| project(shape, fields, item)).collect()
        }
        (Shape::Free, scalar) => Some(scalar.clone()),
        (Shape::Array(each), Value::Array(items)) => {
            (items.iter().map(|item| project(each, fields, item))).collect()
        }
        (Shape::ByKind { array, .. }, Value::Array(_)) => project(array, fields, value),
        (Shape::ByKind { object, .. }, _) => project(object, fields, value),
        (Shape::Object(listed, _), Value::Object(members)) => {
            let members = members.iter().filter_map(|(key, value)| {
                let (_, shape) = listed.iter().find(|(name, _)| name == key)?;
                Some(project(shape, fields, value).map(|value| (key.clone(), value)))
            });
            members.collect::<Option<Document>>().map(Value::Object)
        }
        _ => None,
    }
}

/// Shows the same fields of every document. Unless it is `fixed`, each one is buffered first.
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
