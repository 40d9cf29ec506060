//! What can be said about a predicate's paths without a request.

use smol_str::SmolStr;

use super::eval::has_method;
use super::expr::Expr;
use super::operand::Operand;
use super::path;
use crate::document::{RequestProperty, Variable, Verdict};

/// The start of a path. `None` is any one segment.
pub(super) type PathShape = Vec<Option<String>>;

pub(super) fn prefixes(node: &Expr) -> Vec<Vec<String>> {
    let shortest = |prefixes: &Vec<Vec<String>>| prefixes.iter().map(Vec::len).min();
    let found = match node {
        Expr::And(terms) => terms.iter().map(prefixes).max_by_key(shortest),
        Expr::Or(branches) => Some(branches.iter().flat_map(prefixes).collect()),
        leaf => shapes(leaf).map(|shapes| {
            let fixed_start = |shape: PathShape| shape.into_iter().map_while(|it| it).collect();
            shapes.into_iter().map(fixed_start).collect()
        }),
    };
    found.unwrap_or_else(|| vec![Vec::new()])
}

/// The paths that a test names, if it compares whole segments.
pub(super) fn shapes(leaf: &Expr) -> Option<Vec<PathShape>> {
    let shape = |path: &SmolStr| {
        let segments = super::segments(path);
        segments.map(|segment| Some(segment.to_owned())).collect()
    };
    match leaf {
        Expr::Path(paths) | Expr::PathPrefix(paths) => Some(paths.iter().map(shape).collect()),
        Expr::Template(template, subject) if *subject == Operand::PATH => {
            Some(vec![template.shape()?])
        }
        _ => None,
    }
}

/// Whether the text of the path's segment at this position can matter, captures aside.
pub(super) fn reads_segment(node: &Expr, position: usize) -> bool {
    if let Some(shapes) = shapes(node) {
        return (shapes.iter()).any(|shape| shape.get(position).is_some_and(Option::is_some));
    }
    match node {
        Expr::Not(inner) => reads_segment(inner, position),
        Expr::And(nodes) | Expr::Or(nodes) => nodes.iter().any(|it| reads_segment(it, position)),
        Expr::PathSuffix(_) => true,
        Expr::Template(_, subject) | Expr::Regex(_, subject) => holds_path(subject),
        Expr::Contains(first, rest) | Expr::In(first, rest) => {
            rest.iter().chain([first]).any(holds_path)
        }
        Expr::Equals(operands) | Expr::Field(_, _, operands) => operands.iter().any(holds_path),
        _ => false,
    }
}

pub(super) fn holds_path(operand: &Operand) -> bool {
    match operand {
        Operand::Joined(parts) => parts.iter().any(holds_path),
        Operand::Variable(Variable::Request(property)) => {
            matches!(
                property,
                None | Some(RequestProperty::Path | RequestProperty::Id)
            )
        }
        _ => *operand == Operand::PATH,
    }
}

/// A leaf is `Yes` only in the letter case written, and `No` only in every case.
pub(super) fn test_all_under(node: &Expr, prefix: &str, method: &str) -> Verdict {
    let test = |node| test_all_under(node, prefix, method);
    let is_under =
        |path: &str, ancestor: &str, any_case| path::below(path, ancestor, any_case).is_some();
    let settle = |always, never| match (always, never) {
        (true, _) => Verdict::Yes,
        (_, true) => Verdict::No,
        _ => Verdict::Unknown,
    };
    match node {
        Expr::Constant(value) => (*value).into(),
        Expr::Not(inner) => !test(inner),
        Expr::And(terms) => Verdict::all(terms.iter().map(test)),
        Expr::Or(branches) => Verdict::any(branches.iter().map(test)),
        Expr::Method(methods) => has_method(methods, method).into(),
        Expr::Path(paths) => settle(false, !paths.iter().any(|p| is_under(p, prefix, true))),
        Expr::PathPrefix(prefixes) => Verdict::any(prefixes.iter().map(|own| {
            let apart = !is_under(prefix, own, true) && !is_under(own, prefix, true);
            settle(is_under(prefix, own, false), apart)
        })),
        Expr::Template(template, subject) if *subject == Operand::PATH => settle(
            template.matches_all_under(prefix),
            template.matches_none_under(prefix),
        ),
        _ => Verdict::Unknown,
    }
}
