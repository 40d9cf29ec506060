//! Keeps the other members of an object through an update of some, on backends that take nested
//! objects. The check takes them to be merged. A backend may replace them instead, or fill in the
//! defaults of the members that it is not sent.

use serde_json::json;

use crate::dialect::{Merge, Nesting, UpdateRejection};
use crate::document::{Document, FieldPath, FieldSet, set_at, value_at};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::{leaves, subdocument};

/// The body of a write, in the forms that a backend may need.
#[derive(Default)]
pub struct Preserved {
    pub body: Document,
    /// Whether a replace has had to become an update.
    pub is_update: bool,
    /// To be sent instead, if the backend rejects the body for that reason.
    pub fallbacks: Vec<(UpdateRejection, Document)>,
    /// The stored members that must stay as they are.
    pub kept: Vec<FieldPath>,
    /// The fields that are sent as dotted keys to a backend that may ignore those.
    pub split: Vec<FieldPath>,
    /// To be sent instead, if the backend ignores or rejects those.
    pub whole: Option<Document>,
    /// The fields that a replace leaves out, and that the update in its place removes.
    pub removed: Vec<FieldPath>,
}

impl Preserved {
    pub fn only(body: Document) -> Self {
        Self {
            body,
            ..Self::default()
        }
    }
}

/// `free` holds the fields that the policy does not protect. `asked` is the body before its stamps.
pub fn protect(
    request: &RoutedRequest<'_>,
    body: Document,
    asked: &Document,
    stored: &Document,
    free: &FieldSet,
) -> Preserved {
    let kept = omitted(&body, asked, stored, free);
    let is_at_stake = |key: &String| !free.child(key).is_all();
    let mut fallbacks = Vec::new();
    let body = match (request.dialect.writes().nesting, request.config.merge) {
        (Nesting::Objects | Nesting::Unknown, _) => with_stored(body, stored, &kept),
        _ if request
            .config
            .surely_merges(request.endpoint.collection_name()) =>
        {
            body
        }
        (Nesting::ObjectsOrPaths, Some(Merge::Shallow)) => as_paths(&body, is_at_stake),
        (Nesting::ObjectsOrPaths, None | Some(Merge::Deep)) => match as_paths(&body, is_at_stake) {
            paths if paths == body => body,
            paths => {
                let guarded = guarded(body.clone(), &paths, &kept, free);
                fallbacks = vec![
                    (UpdateRejection::NotMerged, paths),
                    (UpdateRejection::ByMiddleware, body),
                ];
                guarded
            }
        },
    };
    Preserved {
        body,
        is_update: false,
        fallbacks,
        kept,
        ..Preserved::default()
    }
}

/// The stored members that the objects of a body leave out, and that have to survive it.
pub fn omitted(
    body: &Document,
    asked: &Document,
    stored: &Document,
    free: &FieldSet,
) -> Vec<FieldPath> {
    let mut kept = Vec::new();
    for (key, value) in body {
        if let (Some(sent), Ok(path)) = (subdocument(value), FieldPath::parse(key)) {
            let asked = asked.get(key).and_then(subdocument);
            omitted_siblings(&path, sent, asked, stored, free.child(key), &mut kept);
        }
    }
    kept
}

fn omitted_siblings(
    path: &FieldPath,
    sent: &Document,
    asked: Option<&Document>,
    stored: &Document,
    free: &FieldSet,
    kept: &mut Vec<FieldPath>,
) {
    for key in (value_at(stored, path).and_then(subdocument).into_iter()).flat_map(Document::keys) {
        let Ok(member) = path.join(key) else { continue };
        match sent.get(key).map(subdocument) {
            // An object that only a stamp has put into the body must change nothing else.
            None if asked.is_none() || !free.child(key).is_all() => kept.push(member),
            Some(Some(sent)) => {
                let asked = asked.and_then(|asked| asked.get(key)).and_then(subdocument);
                omitted_siblings(&member, sent, asked, stored, free.child(key), kept);
            }
            None | Some(None) => {}
        }
    }
}

pub fn with_stored(mut body: Document, stored: &Document, kept: &[FieldPath]) -> Document {
    for path in kept {
        if let Some(value) = value_at(stored, path) {
            // Its parents are objects of the body, so this cannot fail.
            set_at(&mut body, path, value.clone()).ok();
        }
    }
    body
}

/// `{"a.b": 1}` for `{"a": {"b": 1}}`. The backend's hooks and its list of private fields know only
/// the second form, so this one is for a backend that leaves no choice.
pub fn as_paths(body: &Document, is_at_stake: impl Fn(&String) -> bool) -> Document {
    let mut paths = Document::new();
    for (key, value) in body {
        if is_at_stake(key) && subdocument(value).is_some() {
            let object = Document::from_iter([(key.clone(), value.clone())]);
            let leaves = leaves(&object).into_iter();
            paths.extend(leaves.map(|(path, value)| (path.to_string(), value.clone())));
        } else {
            paths.insert(key.clone(), value.clone());
        }
    }
    paths
}

/// Adds paths that hold an empty object. A backend that merges finds nothing in them to set. In one
/// that replaces, they conflict with their parent, and nothing is written.
fn guarded(mut body: Document, paths: &Document, kept: &[FieldPath], free: &FieldSet) -> Document {
    // Several, as mongoose drops a path that is not in its schema.
    let named = FieldSet::all().minus(free).named();
    let is_nested = |path: &&FieldPath| {
        path.parent().is_some() && body.get(path.root()).and_then(subdocument).is_some()
    };
    let guards: Vec<String> = (kept.iter().chain(&named).filter(is_nested))
        .map(FieldPath::to_string)
        .chain(paths.keys().filter(|key| key.contains('.')).cloned())
        .collect();
    body.extend(guards.into_iter().map(|path| (path, json!({}))));
    body
}
