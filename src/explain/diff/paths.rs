//! One path of each kind that the rules and the configuration tell apart, where a rule has changed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use super::changes::Changes;
use super::logic::Circuit;
use crate::config::UpstreamConfig;
use crate::dialect::encode_segment;
use crate::document::{has_other_spellings, may_be_same_id};
use crate::policy::{Effect, Rule, RuleScope};
use crate::predicate::{ANY_SEGMENT, segments};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Segment {
    pub text: String,
    pub kind: SegmentKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SegmentKind {
    /// A rule or the configuration has it.
    Named,
    /// It stands for all that nothing names.
    Any,
    /// The backend gives it a meaning below a collection.
    Keyword,
    /// It stands for the other spellings of a name, or for a special kind of collection.
    Unusual,
}

pub(super) struct PathClass {
    pub segments: Vec<Segment>,
    /// The rules that may apply here or below.
    pub rules: Rc<[usize]>,
    /// The same for the path above.
    pub parent_rules: Rc<[usize]>,
}

/// The start of some paths. `None` is any one segment.
struct PathStart {
    parts: Vec<Option<(String, SegmentKind)>>,
    /// The rule that may apply to these paths. Without one, the shape only tells paths apart.
    rule: Option<usize>,
    /// Whether another spelling of a part may be treated like it.
    is_loose: bool,
}

#[derive(Default)]
pub(super) struct PathTree {
    shapes: Vec<PathStart>,
}

/// Below the longest shape, a path can still end in a sub-resource's name, or in that and an id.
const EXTRA_DEPTH: usize = 2;
const STEPS_PER_PATH: usize = 100;

impl Segment {
    pub fn is_open(&self) -> bool {
        matches!(self.kind, SegmentKind::Any | SegmentKind::Unusual)
    }
}

pub(super) fn encoded(path: &[Segment]) -> String {
    joined(path, |it| {
        encode_segment(&it.text.replace("%2F", "/")).to_string()
    })
}

pub(super) fn decoded(path: &[Segment]) -> String {
    joined(path, |it| it.text.clone())
}

/// As a report shows it.
pub(super) fn pattern(path: &[Segment]) -> String {
    joined(path, |it| match it.kind {
        SegmentKind::Any => ANY_SEGMENT.to_owned(),
        _ => it.text.clone(),
    })
}

fn joined(path: &[Segment], text: impl Fn(&Segment) -> String) -> String {
    format!("/{}", Vec::from_iter(path.iter().map(text)).join("/"))
}

fn named<'a>(
    parts: impl IntoIterator<Item = Option<&'a str>>,
) -> Vec<Option<(String, SegmentKind)>> {
    let part = |text: Option<&str>| text.map(|it| (it.to_owned(), SegmentKind::Named));
    parts.into_iter().map(part).collect()
}

impl PathTree {
    /// The paths of requests.
    pub fn of_requests(changes: &Changes, upstreams: &[&UpstreamConfig]) -> Self {
        let mut tree = Self::default();
        for (at, paired) in changes.rules.iter().enumerate() {
            match &paired.rule.scope {
                RuleScope::Predicate(entry) => {
                    for prefix in entry.predicate.prefixes() {
                        tree.add(prefix.iter().map(|it| Some(it.as_str())), Some(at), false);
                    }
                    for shape in entry.predicate.path_shapes() {
                        tree.add(shape.iter().map(Option::as_deref), None, false);
                    }
                }
                RuleScope::Route { .. } | RuleScope::Resource { .. } => {
                    tree.add_pattern(at, paired.rule)
                }
                RuleScope::Collection { name: None, .. } => tree.add([], Some(at), false),
                RuleScope::Collection {
                    name: Some(name), ..
                } => {
                    upstreams
                        .iter()
                        .for_each(|it| tree.add_collection(it, name, Some(at)));
                }
                RuleScope::Named { .. } => {}
            }
        }
        let tenancy = changes.policy.new.tenancy().into_iter();
        let of_tenancy = tenancy.flat_map(|it| {
            it.shared
                .iter()
                .chain(it.other_fields.iter().map(|it| &it.0))
        });
        for upstream in upstreams {
            let declared = (upstream.schemas.iter().map(|it| &it.0))
                .chain(upstream.handlers.iter().map(|it| &it.collection))
                .chain(upstream.sub_resources.iter().map(|it| &it.1))
                .chain(of_tenancy.clone());
            declared.for_each(|name| tree.add_collection(upstream, name, None));
            tree.add_upstream(upstream);
        }
        tree
    }

    pub fn add_pattern(&mut self, at: usize, rule: &Rule) {
        if let Some(path) = rule.scope.path() {
            self.add(path.shape(), Some(at), rule.effect == Effect::Deny);
        }
    }

    pub fn add<'a>(
        &mut self,
        parts: impl IntoIterator<Item = Option<&'a str>>,
        rule: Option<usize>,
        is_loose: bool,
    ) {
        let parts = named(parts);
        self.shapes.push(PathStart {
            parts,
            rule,
            is_loose,
        });
    }

    /// Every path at which the collection is served.
    fn add_collection(&mut self, upstream: &UpstreamConfig, name: &str, rule: Option<usize>) {
        if upstream.dialect.filtering().is_some() {
            let is_loose = upstream.dialect.profile().ignores_case && rule.is_some();
            self.add(mount(upstream).chain([Some(name)]), rule, is_loose);
        }
        let is_it = |collection: &str| collection.eq_ignore_ascii_case(name);
        for handler in upstream.handlers.iter().filter(|it| is_it(&it.collection)) {
            let parts = segments(&handler.path).map(|it| (it != "*").then_some(it));
            self.add(parts, rule, false);
        }
        for (url, _) in upstream.sub_resources.iter().filter(|it| is_it(&it.1)) {
            self.add(mount(upstream).chain(url.shape()), rule, false);
        }
    }

    fn add_upstream(&mut self, upstream: &UpstreamConfig) {
        self.add(segments(&upstream.prefix).map(Some), None, true);
        if upstream.dialect.filtering().is_none() {
            return;
        }
        self.add(mount(upstream).chain([None, None]), None, true);
        let special = upstream.dialect.special_names();
        let is_free = |name: &&&str| {
            let mut parts = self.shapes.iter().flat_map(|it| it.parts.iter().flatten());
            !parts.any(|it| it.0.eq_ignore_ascii_case(name))
        };
        let collections = special
            .collections
            .iter()
            .filter_map(|names| names.iter().find(is_free));
        let collections =
            collections.map(|name| vec![Some(((*name).to_owned(), SegmentKind::Unusual))]);
        let below = special.below.iter().map(|path| {
            let keyword =
                |it: &&str| (!it.is_empty()).then(|| ((*it).to_owned(), SegmentKind::Keyword));
            [None].into_iter().chain(path.iter().map(keyword)).collect()
        });
        for end in Vec::from_iter(collections.chain(below)) {
            let parts = [named(mount(upstream)), end].concat();
            self.shapes.push(PathStart {
                parts,
                rule: None,
                is_loose: false,
            });
        }
    }

    /// Stops early if the budget is spent.
    pub fn classes(&self, changes: &Changes, circuit: &Circuit) -> Vec<PathClass> {
        let is_touched = |rule: &usize| changes.is_touched(*rule);
        let mut classes = Vec::new();
        let mut pending = vec![(Vec::new(), Vec::from_iter(&self.shapes), Rc::from([]))];
        while let Some((segments, shapes, parent_rules)) = pending.pop() {
            circuit.spend(STEPS_PER_PATH + shapes.len());
            if circuit.is_exhausted() {
                break;
            }
            let mut rules = Vec::from_iter(shapes.iter().filter_map(|it| it.rule));
            rules.sort_unstable();
            rules.dedup();
            let rules = Rc::<[usize]>::from(rules);
            let longest = shapes.iter().map(|it| it.parts.len()).max().unwrap_or(0);
            if rules.iter().any(is_touched) && segments.len() < longest + EXTRA_DEPTH {
                let below = children(&shapes, segments.len(), &is_touched, circuit);
                for (segment, shapes) in below.into_iter().rev() {
                    let path = [segments.as_slice(), &[segment]].concat();
                    pending.push((path, shapes, Rc::clone(&rules)));
                }
            }
            classes.push(PathClass {
                segments,
                rules,
                parent_rules,
            });
        }
        classes
    }
}

/// The segments that may follow at `depth`, each with the shapes that it fits in some spelling.
fn children<'a>(
    shapes: &[&'a PathStart],
    depth: usize,
    is_touched: &dyn Fn(&usize) -> bool,
    circuit: &Circuit,
) -> Vec<(Segment, Vec<&'a PathStart>)> {
    let (mut anywhere, mut respelt, mut by_name) =
        (Vec::new(), Vec::new(), HashMap::<_, Vec<_>>::new());
    let (mut kinds, mut loose) = (BTreeMap::new(), BTreeSet::new());
    for shape in shapes.iter().copied() {
        let Some(Some((text, kind))) = shape.parts.get(depth) else {
            anywhere.push(shape);
            continue;
        };
        match has_other_spellings(text) {
            true => respelt.push((text, shape)),
            false => by_name
                .entry(text.to_ascii_lowercase())
                .or_default()
                .push(shape),
        }
        let known = kinds.entry(text.clone()).or_insert(*kind);
        *known = (*known).max(*kind);
        loose.extend(shape.is_loose.then_some(text));
    }
    for text in loose {
        let mut capital = text.to_ascii_lowercase();
        capital.get_mut(..1).map(str::make_ascii_uppercase);
        let spellings = [
            text.to_ascii_uppercase(),
            text.to_ascii_lowercase(),
            capital,
            format!("0{text}"),
            format!("00{text}"),
            "0".to_owned(),
        ];
        let free =
            (spellings.into_iter()).find(|it| !kinds.contains_key(it) && may_be_same_id(text, it));
        kinds.extend(free.map(|it| (it, SegmentKind::Unusual)));
    }
    let mut unnamed = "example".to_owned();
    while by_name.contains_key(&unnamed) {
        unnamed.push('s');
    }
    kinds.insert(unnamed, SegmentKind::Any);

    let has_touched = |shapes: &[&PathStart]| {
        shapes
            .iter()
            .any(|it| it.rule.as_ref().is_some_and(is_touched))
    };
    let is_touched_anywhere = has_touched(&anywhere);
    let is_respelt_touched = has_touched(&Vec::from_iter(respelt.iter().map(|it| it.1)));
    let mut children = Vec::new();
    for (text, kind) in kinds {
        let mut own = (by_name.get(&text.to_ascii_lowercase()).cloned()).unwrap_or_default();
        // A bulk write reaches the documents that other paths name.
        let is_wanted = is_touched_anywhere || kind == SegmentKind::Keyword || has_touched(&own);
        if !(is_wanted || is_respelt_touched) || circuit.is_exhausted() {
            continue;
        }
        circuit.spend(respelt.len());
        own.extend(
            respelt
                .iter()
                .filter(|it| may_be_same_id(it.0, &text))
                .map(|it| it.1),
        );
        if is_wanted || has_touched(&own) {
            circuit.spend(anywhere.len());
            own.extend(&anywhere);
            children.push((Segment { text, kind }, own));
        }
    }
    children.sort_by_key(|(segment, _)| segment.kind != SegmentKind::Any);
    children
}

/// The public path up to a collection's name.
fn mount(upstream: &UpstreamConfig) -> impl Iterator<Item = Option<&str>> {
    let stripped = segments(upstream.stripped_prefix());
    stripped.map(Some).chain(upstream.collections.shape())
}
