//! Which fields of each document in a response the client gets.

use std::borrow::Cow;
use std::sync::{Mutex, OnceLock};

use serde_json::Value;
use smol_str::SmolStr;

use crate::dialect::{Dialect, Operation, Params};
use crate::document::{Document, FieldPath, FieldSet, MaskError, Reading, View, value_at};
use crate::enforce::collection::{
    BackendAnswers, PathName, TestedDocument, VirtualFields, path_name,
};
use crate::enforce::request::RoutedRequest;
use crate::policy::Access;
use crate::sync::lock;

pub struct CallerView {
    pub read: Access,
    /// The fields that `read` covers in every document.
    always: FieldSet,
    /// Whether the backend has applied the filter of `read` to the response.
    pub is_filtered: bool,
    pub is_write: bool,
    dialect: &'static dyn Dialect,
    on_unreadable: OnUnreadable,
    /// Applied on top: the client's own projection, or what it saw of the document before a write.
    cap: FieldSet,
    /// Whether the backend's links in a document can repeat the injected filter.
    links_echo: bool,
    name: Option<PathName>,
    /// Whether each document must have an id, and the one that the path names.
    needs_id: bool,
    segment: Option<SmolStr>,
    has_lookup_fields: bool,
    client_params: Params,
    fixed: Option<FieldSet>,
    needs: OnceLock<FieldSet>,
    /// What was readable in earlier documents, and what was shown of them.
    kinds: Mutex<Vec<(FieldSet, FieldSet)>>,
}

const MAX_KINDS: usize = 8;

pub const WRONG_DOCUMENT: MaskError = MaskError::Shape("the document that was asked for");

/// What becomes of a document that the caller may not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnUnreadable {
    /// None can come, since the backend applies the filter exactly.
    Impossible,
    /// The backend should have left it out, so the response fails.
    Fail,
    /// The caller wrote it, and learns its id.
    IdOnly,
}

impl CallerView {
    pub fn new(
        request: &RoutedRequest<'_>,
        read: Access,
        on_unreadable: OnUnreadable,
        cap: FieldSet,
    ) -> Self {
        let (dialect, operation) = (request.dialect, request.endpoint.operation);
        let by_id = operation == Operation::Read;
        let always = read.fields_always();
        let name = by_id
            .then(|| PathName::if_maybe_hidden(request, &read))
            .flatten();
        let is_fixed = name.is_none()
            && !read.is_empty()
            && (on_unreadable == OnUnreadable::Impossible || !read.has_condition())
            && always == read.fields_ever()
            && (dialect.fields().derived_by_name.is_none() || (always.is_all() && cap.is_all()));
        let is_write = request.holds_documents();
        let mut visible = Self {
            read,
            always,
            is_filtered: false,
            is_write,
            dialect,
            on_unreadable,
            cap,
            links_echo: by_id && request.is_exact(),
            name,
            needs_id: operation != Operation::List,
            // A write may change the field by which its document was found.
            segment: (request.endpoint.id.as_deref().filter(|_| !is_write)).map(SmolStr::new),
            has_lookup_fields: !request.lookup_fields.is_empty(),
            client_params: request.params.clone(),
            fixed: None,
            needs: OnceLock::new(),
            kinds: Mutex::default(),
        };
        visible.fixed = is_fixed
            .then(|| visible.shown(&visible.always, &VirtualFields::NONE, &Document::new()));
        visible
    }

    /// For a response whose documents were checked beforehand, and need not have their id.
    pub fn unnamed(self) -> Self {
        Self {
            name: None,
            segment: None,
            needs_id: false,
            ..self
        }
    }

    /// The id in the path of a read.
    pub fn segment(&self) -> Option<&str> {
        self.segment.as_deref()
    }

    pub fn check_id(&self, document: &Document) -> Result<(), MaskError> {
        let (dialect, segment) = (self.dialect, self.segment());
        let is_lookup = self.has_lookup_fields;
        match !self.needs_id || path_name::is_asked_for(dialect, segment, is_lookup, document) {
            true => Ok(()),
            false => Err(WRONG_DOCUMENT),
        }
    }

    /// What the policy lets the caller read of a document.
    pub fn readable(
        &self,
        document: &Document,
        reading: Reading,
        answers: &BackendAnswers,
    ) -> Result<FieldSet, MaskError> {
        let tested = TestedDocument {
            access: &self.read,
            document,
            reading,
            answers,
        };
        (tested.fields())
            .filter(|readable| (self.name.iter()).all(|name| name.is_visible(document, readable)))
            .or_else(|| {
                (self.on_unreadable == OnUnreadable::IdOnly).then(|| self.acknowledged_fields())
            })
            .ok_or(MaskError::OutsideFilter)
    }

    /// Whether the response may hold a document that the caller must not know of.
    pub fn may_refuse(&self) -> bool {
        self.on_unreadable == OnUnreadable::Fail
            && (self.read.has_condition() || self.name.is_some())
    }

    /// Whether a document may be shown with less than all its fields.
    pub fn is_masked(&self) -> bool {
        !self.always.is_all()
            || !self.cap.is_all()
            || (self.on_unreadable == OnUnreadable::IdOnly && self.read.has_condition())
    }

    /// What the client gets of the readable fields.
    pub fn shown(
        &self,
        readable: &FieldSet,
        virtual_fields: &VirtualFields,
        document: &Document,
    ) -> FieldSet {
        let system = self.dialect.fields();
        let mut shown = readable.intersect(&self.cap);
        for field in &virtual_fields.declared {
            // A mask that kept a joined document's id but not a null, or the reverse, would tell the two apart.
            let below = shown.at(field);
            let shows_id = below
                .child(system.id_key(document).unwrap_or(system.id.as_str()))
                .is_all();
            if !(shows_id && below.has_unlisted()) {
                shown = shown.minus(&FieldSet::only([field.clone()]));
            }
        }
        // A reference's link is made of what is stored, so it must not depend on what was joined.
        let mut linked = shown.clone();
        if !readable.is_all() && !virtual_fields.computed.is_none() {
            let references = FieldSet::only(virtual_fields.references.iter().cloned());
            linked = linked.minus(&virtual_fields.computed.minus(&references));
            shown = shown.minus(&virtual_fields.computed);
        }
        if !virtual_fields.joined.is_none() {
            // A reference to a missing document stays null, whatever the other documents have there.
            let is_null = |it: &&FieldPath| value_at(document, it).is_some_and(Value::is_null);
            let missing = FieldSet::only(virtual_fields.references.iter().filter(is_null).cloned());
            shown = shown.minus(&virtual_fields.joined.minus(&missing));
        }
        if !shown.has_unlisted() {
            shown = shown.union(&system.protocol);
        }
        if !readable.child(system.id.as_str()).is_all() {
            // Links are made of the id.
            return shown.minus(&system.derived_roots());
        }
        if self.links_echo {
            return shown.minus(&system.derived);
        }
        if !readable.is_all() || !self.cap.is_all() {
            let harmless = system.derived_from(&linked, document);
            return shown.minus(&system.derived.minus(&harmless));
        }
        shown
    }

    /// The documents of a response fall into few kinds, so each kind is worked out once.
    fn recall_shown(&self, readable: FieldSet, document: &Document) -> FieldSet {
        if self.dialect.fields().derived_by_name.is_some() {
            return self.shown(&readable, &VirtualFields::NONE, document);
        }
        let mut kinds = lock(&self.kinds);
        if let Some((_, shown)) = kinds.iter().find(|(kind, _)| *kind == readable) {
            return shown.clone();
        }
        let shown = self.shown(&readable, &VirtualFields::NONE, document);
        if kinds.len() < MAX_KINDS {
            kinds.push((readable, shown.clone()));
        }
        shown
    }

    /// Eve answers a write with its bookkeeping alone, which no filter can match.
    fn acknowledged_fields(&self) -> FieldSet {
        let system = self.dialect.fields();
        let bookkeeping = system.bookkeeping.iter().filter(|_| self.is_write);
        let bookkeeping =
            FieldSet::only(bookkeeping.filter_map(|name| FieldPath::parse(name).ok()));
        bookkeeping
            .intersect(&self.always)
            .union(&FieldSet::only([system.id.clone()]))
    }
}

impl View for CallerView {
    fn fixed(&self) -> Option<&FieldSet> {
        self.fixed.as_ref()
    }

    fn needs(&self) -> &FieldSet {
        self.needs.get_or_init(|| {
            let id = FieldSet::only(self.name.iter().map(|_| self.dialect.fields().id.clone()));
            let links = FieldSet::only(self.dialect.fields().derived_by_name.clone());
            self.read.fields_tested().union(&id).union(&links)
        })
    }

    fn fields(&self, document: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        let reading = self.dialect.typing().stored();
        let readable = self.readable(document, reading, &BackendAnswers::default())?;
        Ok(Cow::Owned(self.recall_shown(readable, document)))
    }

    fn link(&self, href: &str) -> String {
        self.dialect.rewrite_link(href, &self.client_params)
    }
}
