//! A class of requests, and the other requests that deciding one of them looks at.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use crate::document::{Verdict, has_other_spellings, may_be_same_id};
use crate::explain::diff::paths::{Segment, SegmentKind, decoded};
use crate::policy::{AccessRequest, Actions, ResourceKind, Rule};
use crate::predicate::{Predicate, RequestClass, Residual, segments};

/// The method that stands for all that no rule names.
pub const OTHER_METHOD: &str = "OTHER";

pub struct ModelRequest<'a> {
    pub request: AccessRequest<'a>,
    /// Of `request.http.path`.
    pub segments: &'a [Segment],
    /// Whether it is a plain read, which has no query and no body.
    pub is_bare: bool,
    /// All that a grant depends on, unless its variables read the request.
    pub(super) collection_key: Rc<str>,
    /// The paths that the backend may take for the same, and whether that is only so if it casts ids.
    pub(super) spellings: Vec<(Vec<Segment>, bool)>,
    open_segments: Vec<bool>,
    residuals: RefCell<HashMap<ResidualKey, Rc<Residual>>>,
}

/// The predicate's address, and the spelling.
type ResidualKey = (usize, Option<usize>);

pub struct Views<'a> {
    /// As it is sent, for the denies on routes.
    pub sent: AccessRequest<'a>,
    pub own: ModelRequest<'a>,
    /// For a HEAD.
    pub as_get: Option<ModelRequest<'a>>,
    pub plain_reads: Vec<ModelRequest<'a>>,
}

impl<'a> Views<'a> {
    pub fn of<'r>(
        sent: &AccessRequest<'a>,
        path: &'a [Segment],
        rules: impl Iterator<Item = &'r Rule> + Clone,
    ) -> Self {
        let own = sent.as_granted();
        let view = |request, is_bare| ModelRequest::new(request, path, is_bare, rules.clone());
        let mut as_get = own;
        as_get.http.method = "GET";
        let shows_documents = own.actions != Actions::READ && own.kind != ResourceKind::Management;
        let reads = own.plain_reads().filter(|_| shows_documents);
        Self {
            sent: *sent,
            own: view(own, false),
            as_get: (own.http.method == "HEAD").then(|| view(as_get, false)),
            plain_reads: reads.map(|get| view(get, true)).collect(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &ModelRequest<'a>> {
        [&self.own]
            .into_iter()
            .chain(&self.as_get)
            .chain(&self.plain_reads)
    }
}

impl<'a> ModelRequest<'a> {
    pub fn new<'r>(
        request: AccessRequest<'a>,
        path: &'a [Segment],
        is_bare: bool,
        rules: impl Iterator<Item = &'r Rule>,
    ) -> Self {
        let path = path
            .get(..segments(request.http.path).count())
            .unwrap_or(path);
        let mut spellings = Vec::from_iter(request.other_spellings.then(|| (path.to_vec(), false)));
        let ids = Vec::from_iter(path.iter().enumerate().filter(|(_, segment)| {
            (request.id == Some(&segment.text) || request.parents.contains(&segment.text))
                && has_other_spellings(&segment.text)
        }));
        let entries = rules.take_while(|_| !ids.is_empty()).filter_map(Rule::acl);
        for word in entries.flat_map(|entry| entry.predicate.path_words()) {
            for (at, _) in ids
                .iter()
                .filter(|(_, id)| id.text != word && may_be_same_id(word, &id.text))
            {
                let mut respelt = path.to_vec();
                respelt.splice(
                    *at..=*at,
                    [Segment {
                        text: word.to_owned(),
                        kind: SegmentKind::Named,
                    }],
                );
                spellings.push((respelt, true));
            }
        }
        spellings.dedup();
        Self {
            request,
            segments: path,
            is_bare,
            collection_key: format!(
                "{:?} {} {} {}",
                (request.collection, request.kind, request.stored_under),
                request.may_be_alias,
                request.root,
                request.id_field
            )
            .into(),
            spellings,
            open_segments: path.iter().map(Segment::is_open).collect(),
            residuals: RefCell::default(),
        }
    }

    /// Of the collection's path.
    pub fn collection_segments(&self) -> &'a [Segment] {
        (self
            .segments
            .get(..segments(self.request.collection_path).count()))
        .unwrap_or(self.segments)
    }

    /// Every deny on a collection counts for such a request.
    pub fn may_serve_any_collection(&self) -> bool {
        let request = &self.request;
        request.kind == ResourceKind::Unknown
            || request.collection.is_none()
            || request.may_be_alias
    }

    /// Whether an ACL rule can match it in some spelling.
    pub fn may_match(&self, rule: &Rule) -> bool {
        let predicates = rule
            .acl()
            .into_iter()
            .flat_map(|it| [Some(&it.predicate), it.with_roles_as_text.as_deref()]);
        predicates.flatten().any(|predicate| {
            let mut spellings = [None]
                .into_iter()
                .chain((0..self.spellings.len()).map(Some));
            spellings.any(|spelling| !is_false(&self.residual(predicate, spelling)))
        })
    }

    pub(super) fn residual(&self, predicate: &Predicate, spelling: Option<usize>) -> Rc<Residual> {
        let key = (std::ptr::from_ref(predicate).addr(), spelling);
        let mut known = self.residuals.borrow_mut();
        Rc::clone(known.entry(key).or_insert_with(|| {
            let respelt = spelling.and_then(|it| self.spellings.get(it));
            let text = respelt
                .filter(|(_, is_cast)| *is_cast)
                .map(|it| decoded(&it.0));
            let mut http = self.request.http;
            http.ignore_case = respelt.is_some() && text.is_none();
            http.path = text.as_deref().unwrap_or(http.path);
            Rc::new(predicate.residual(&RequestClass {
                http,
                open_segments: &self.open_segments,
                is_method_open: http.method == OTHER_METHOD,
                is_bare: self.is_bare,
            }))
        }))
    }
}

fn is_false(residual: &Residual) -> bool {
    match residual {
        Residual::Known(verdict, _) => *verdict == Verdict::No,
        Residual::All(terms) => terms.iter().any(is_false),
        Residual::Any(branches) => branches.iter().all(is_false),
        _ => false,
    }
}
