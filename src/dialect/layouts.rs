//! The shapes of the answers of a backend whose envelope is described.

use serde_json::Value;

use super::description::{Envelope, leaked};
use super::endpoint::Operation;
use super::envelope::{DOCUMENTS, ONE_OR_MANY};
use crate::document::{FieldPath, Shape, root_of, value_at};

/// The layouts of an [`Envelope`].
#[derive(Debug)]
pub(super) struct Layouts {
    pub list: Shape,
    pub one: Shape,
    /// What is created, which may be several documents.
    pub created: Shape,
    /// `{"count": …}`, in the place of one document.
    pub count: Shape,
    total: Option<FieldPath>,
}

impl Envelope {
    pub(super) fn layouts(&self) -> Layouts {
        let around = |at: &Option<FieldPath>, documents: Shape, total: Option<&FieldPath>| match at
        {
            None => documents,
            Some(at) => {
                let others = self
                    .keep
                    .iter()
                    .chain(total)
                    .map(|it| (it.as_str(), Shape::Keep));
                object(
                    [(at.as_str(), Shape::Required(Box::leak(documents.into())))]
                        .into_iter()
                        .chain(others)
                        .collect(),
                )
            }
        };
        Layouts {
            list: around(&self.list, DOCUMENTS, self.total.as_ref()),
            one: around(&self.one, Shape::Document, None),
            created: around(&self.one, ONE_OR_MANY, None),
            count: around(
                &self.one,
                object(vec![("count", Shape::Required(&Shape::Keep))]),
                None,
            ),
            total: self.total.clone(),
        }
    }
}

impl Layouts {
    pub(super) fn of(&self, operation: Operation) -> &Shape {
        match operation {
            Operation::List => &self.list,
            Operation::Insert => &self.created,
            _ => &self.one,
        }
    }

    pub(super) fn total(&self, answer: &Value) -> Option<u64> {
        value_at(answer.as_object()?, self.total.as_ref()?)?.as_u64()
    }
}

/// An object with these shapes at these paths, none of which lies below another, and nothing else.
fn object(mut paths: Vec<(&str, Shape)>) -> Shape {
    let mut members = Vec::new();
    while let Some((path, _)) = paths.first() {
        let key = root_of(path);
        let mut alike = Vec::from_iter(paths.extract_if(.., |it| root_of(it.0) == key));
        let is_required = alike.iter().any(|it| matches!(it.1, Shape::Required(_)));
        let shape = match alike.pop_if(|it| it.0 == key) {
            Some((_, shape)) => shape,
            None => {
                let inner = object(
                    alike
                        .into_iter()
                        .filter_map(|(path, shape)| Some((path.split_once('.')?.1, shape)))
                        .collect(),
                );
                if is_required {
                    Shape::Required(Box::leak(inner.into()))
                } else {
                    inner
                }
            }
        };
        members.push((leaked(key), shape));
    }
    Shape::Object(members.leak(), &Shape::Drop)
}
