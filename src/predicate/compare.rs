//! Compares predicates by trying them on one request of each kind that they can tell apart.
//!
//! Clauses on anything but the method and the path are compared by their text. So each answer is
//! certain, and a doubtful case gives none.

use std::collections::BTreeSet;
use std::fmt;

use super::clause::PartialResult;
use super::eval::NoVariables;
use super::expr::Expr;
use super::prefixes::{PathShape, shapes};
use super::{BodyView, Predicate, RequestView};
use crate::document::Verdict;

/// A request that stands for all of its kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SampleRequest {
    pub method: String,
    pub path: String,
}

/// Stands for every segment that no predicate names.
pub const ANY_SEGMENT: &str = "{any}";
const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const ANY_OTHER_METHOD: &str = "OTHER";
/// Past this many kinds of path, no claim is made about all requests.
const MAX_SHAPES: usize = 256;

impl Predicate {
    /// Requests that it may match, the shortest paths first.
    pub fn samples(&self) -> Vec<SampleRequest> {
        let mut samples = samples(&[self]).unwrap_or_default();
        samples.retain(|sample| self.conditions(sample, |_| false).is_some());
        samples
    }

    /// A request that both match, as soon as one of them does.
    pub fn overlap(&self, other: &Self) -> Option<SampleRequest> {
        samples(&[self, other])?.into_iter().find(|sample| {
            let [own, others] = [self, other].map(|each| each.conditions(sample, |_| false));
            (own.zip(others)).is_some_and(|(a, b)| a.is_subset(&b) || b.is_subset(&a))
        })
    }

    /// Whether some request with one of these methods, or with any, might match both.
    pub fn may_overlap(&self, other: &Self, methods: Option<&[&str]>) -> bool {
        let may_match = |sample: &SampleRequest| {
            methods.is_none_or(|methods| methods.contains(&sample.method.as_str()))
                && [self, other]
                    .iter()
                    .all(|each| each.conditions(sample, is_opaque).is_some())
        };
        samples(&[self, other]).is_none_or(|samples| samples.iter().any(may_match))
    }

    /// The positions in `earlier` of predicates that between them match all that this one does.
    /// The list is empty if this one matches nothing.
    pub fn covered_by(&self, earlier: &[&Self]) -> Option<BTreeSet<usize>> {
        let mut covering = BTreeSet::new();
        for sample in samples(&[&[self], earlier].concat())? {
            if let Some(own) = self.conditions(&sample, is_opaque) {
                covering.insert(earlier.iter().position(|other| {
                    (other.conditions(&sample, is_opaque)).is_some_and(|some| some.is_subset(&own))
                })?);
            }
        }
        Some(covering)
    }

    /// The clauses that must hold for it to match the sample; `None` if it cannot.
    fn conditions(
        &self,
        sample: &SampleRequest,
        is_opaque: fn(&Expr) -> bool,
    ) -> Option<BTreeSet<String>> {
        let request = RequestView {
            body: BodyView::Unread,
            ..RequestView::bare(&sample.method, &sample.path)
        };
        match self.reduce_but(&request, &NoVariables, &|_| true, is_opaque) {
            PartialResult::Settled(verdict, _) => (verdict == Verdict::Yes).then(BTreeSet::new),
            PartialResult::Open(clauses, _) => Some(clauses),
        }
    }
}

/// Samples stand for all paths only where whole segments are compared.
fn is_opaque(leaf: &Expr) -> bool {
    !matches!(leaf, Expr::Constant(_) | Expr::Method(_)) && shapes(leaf).is_none()
}

fn samples(predicates: &[&Predicate]) -> Option<Vec<SampleRequest>> {
    let leaves = || predicates.iter().flat_map(|each| each.root.leaves());
    let mut kinds = BTreeSet::from([PathShape::new()]);
    for shape in leaves().filter_map(shapes).flatten() {
        let merged: Vec<_> = kinds
            .iter()
            .filter_map(|kind| merge(kind, &shape))
            .collect();
        kinds.extend(merged);
        if kinds.len() > MAX_SHAPES {
            return None;
        }
    }
    let deepest = kinds.iter().map(Vec::len).max().unwrap_or_default() + 1;
    let mut paths = BTreeSet::new();
    for kind in &kinds {
        let named = (kind.iter()).map(|segment| segment.as_deref().unwrap_or(ANY_SEGMENT));
        for depth in kind.len()..=deepest {
            let segments = named.clone().chain(std::iter::repeat(ANY_SEGMENT));
            let segments: Vec<_> = segments.take(depth).collect();
            paths.insert((depth, format!("/{}", segments.join("/"))));
        }
    }
    let mut methods = METHODS.map(str::to_owned).to_vec();
    let named = predicates.iter().flat_map(|it| it.methods());
    for method in named.chain([ANY_OTHER_METHOD]) {
        if !methods.contains(&method.to_ascii_uppercase()) {
            methods.push(method.to_ascii_uppercase());
        }
    }
    let on_path = |(_, path): (usize, String)| {
        methods.iter().map(move |method| SampleRequest {
            method: method.clone(),
            path: path.clone(),
        })
    };
    Some(paths.into_iter().flat_map(on_path).collect())
}

/// The shape of the paths that start as both do.
fn merge(a: &PathShape, b: &PathShape) -> Option<PathShape> {
    let at = |shape: &PathShape, position| shape.get(position).cloned().flatten();
    (0..a.len().max(b.len()))
        .map(|position| match (at(a, position), at(b, position)) {
            (Some(a), Some(b)) if a != b => None,
            (a, b) => Some(a.or(b)),
        })
        .collect()
}

impl fmt::Display for SampleRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Predicate {
        Predicate::parse(text).unwrap()
    }

    fn is_covered(text: &str, earlier: &[&str]) -> bool {
        let earlier: Vec<_> = earlier.iter().map(|text| parse(text)).collect();
        let earlier: Vec<_> = earlier.iter().collect();
        parse(text).covered_by(&earlier).is_some()
    }

    #[test]
    fn a_predicate_is_covered_only_if_no_request_escapes() {
        for (text, earlier) in [
            ("path('/a') and path('/b')", &[][..]),
            ("path-template('/a/{id}')", &["path-prefix('/a')"]),
            ("path-template('/a/{id}/b')", &["path-template('/a/*')"]),
            ("path('/a')", &["method(GET)", "not method(get)"]),
            ("path('/a') and exists(%{i,X})", &["exists(%{i,X})"]),
            ("regex('^/a') and method(GET)", &["method(GET, POST)"]),
        ] {
            assert!(is_covered(text, earlier), "{text}");
        }
        for (text, earlier) in [
            ("regex('^/a/[0-9]+')", &[][..]),
            (
                "path-prefix('/a')",
                &["path('/a')", "path-template('/a/{id}')"],
            ),
            ("path-prefix('/a')", &["not path-suffix('.csv')"]),
            ("path('/a')", &["method(GET, POST, PUT, PATCH, DELETE)"]),
            ("path('/a')", &["exists(%{i,X})"]),
            (
                "true",
                &["not path-prefix('/a')", "not path-template('/{x}/b')"],
            ),
            (
                "path-template('/{x}/{y}') and equals(${x}, %u)",
                &["path-template('/{y}/{x}') and equals(${x}, %u)"],
            ),
        ] {
            assert!(!is_covered(text, earlier), "{text}");
        }
    }

    #[test]
    fn an_overlap_comes_with_a_request_that_shows_it() {
        let overlap = |a, b| parse(a).overlap(&parse(b)).map(|sample| sample.to_string());
        let both = overlap(
            "path-template('/a/{x}')",
            "path-template('/{y}/b') and method(PUT)",
        );
        assert_eq!(both.as_deref(), Some("PUT /a/b"));
        assert_eq!(overlap("regex('^/b')", "path-prefix('/a')"), None);
        assert_eq!(overlap("equals(@user.x, a)", "equals(@user.x, b)"), None);
    }
}
