//! Reading, replacing and removing some members of each document in a response, without parsing the others.

use std::borrow::Cow;
use std::sync::{Arc, Mutex};

use super::{MaskError, Masker, Shape, View};
use crate::document::fields::{ALL, NONE};
use crate::document::{Document, FieldSet};
use crate::sync::lock;

/// Takes the wanted top-level members of each document. The masker's output is of no use.
pub struct DocumentCollector {
    wanted: FieldSet,
    documents: Mutex<Vec<Document>>,
}

/// The new members of each document, in their order.
struct Replacer(Mutex<std::vec::IntoIter<Document>>);

/// The same fields of every document.
struct FixedView(FieldSet);

impl DocumentCollector {
    pub fn of(wanted: FieldSet) -> Arc<Self> {
        Arc::new(Self {
            wanted,
            documents: Mutex::default(),
        })
    }

    /// Those that have come since the last call.
    pub fn take(&self) -> Vec<Document> {
        std::mem::take(&mut lock(&self.documents))
    }
}

/// The wanted top-level members of each document in a complete response.
pub fn read_members(
    shape: &'static Shape,
    response: &[u8],
    wanted: FieldSet,
) -> Result<Vec<Document>, MaskError> {
    let collector = DocumentCollector::of(wanted);
    mask_whole(shape, response, collector.clone())?;
    Ok(collector.take())
}

/// The response with new values for the members that [`read_members`] gave.
pub fn replace_members(
    shape: &'static Shape,
    response: &[u8],
    members: Vec<Document>,
) -> Result<Vec<u8>, MaskError> {
    let replacer = Replacer(members.into_iter().into());
    mask_whole(shape, response, Arc::new(replacer))
}

/// The response without these fields in any document.
pub fn remove_fields(
    shape: &'static Shape,
    response: &[u8],
    unwanted: &FieldSet,
) -> Result<Vec<u8>, MaskError> {
    mask_whole(shape, response, Arc::new(FixedView(ALL.minus(unwanted))))
}

fn mask_whole(
    shape: &'static Shape,
    response: &[u8],
    view: Arc<dyn View>,
) -> Result<Vec<u8>, MaskError> {
    let (mut masker, mut output) = (Masker::new(shape, view, response.len()), Vec::new());
    masker.push(response, &mut output)?;
    masker.finish(&mut output)?;
    Ok(output)
}

impl View for DocumentCollector {
    fn fields(&self, document: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        lock(&self.documents).push(std::mem::take(document));
        Ok(Cow::Borrowed(&NONE))
    }

    fn needs(&self) -> &FieldSet {
        &self.wanted
    }

    fn link(&self, _: &str) -> String {
        String::new()
    }
}

impl View for Replacer {
    fn fields(&self, _: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        Ok(Cow::Borrowed(&ALL))
    }

    fn replacements(&self) -> Option<Document> {
        lock(&self.0).next()
    }

    fn link(&self, href: &str) -> String {
        href.to_owned()
    }
}

impl View for FixedView {
    fn fixed(&self) -> Option<&FieldSet> {
        Some(&self.0)
    }

    fn fields(&self, _: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        Ok(Cow::Borrowed(&self.0))
    }

    fn link(&self, href: &str) -> String {
        href.to_owned()
    }
}
