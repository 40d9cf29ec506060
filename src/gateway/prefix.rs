//! Matches a path against prefixes, segment by segment.

use std::sync::Arc;

use crate::predicate::segments;
use crate::upstream::Upstream;

pub(super) fn upstream_of<'a>(
    upstreams: &'a [Arc<Upstream>],
    path: &str,
) -> Option<&'a Arc<Upstream>> {
    (upstreams.iter()).find(|upstream| is_under(segments(&upstream.config.prefix), path))
}

/// Case is ignored, or `/API` could reach a backend through another upstream's dialect.
pub(super) fn is_under<'a>(mut prefix: impl Iterator<Item = &'a str>, path: &str) -> bool {
    let mut found = segments(path);
    prefix.all(|wanted| (found.next()).is_some_and(|it| it.eq_ignore_ascii_case(wanted)))
}
