//! Capabilities: `{id, op, path}`, held by a role, a user or a tool.

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::settings::CapabilityPaths;
use super::{crud, names};
use crate::policy::{Actions, PathPattern, PatternSegment, Principal, RuleScope, Terms};
use crate::source::{Checked, Node, all};

const OPS: [(&str, Actions); 5] = [
    ("read", Actions::READ),
    ("create", Actions::CREATE),
    ("modify", Actions::UPDATE),
    ("delete", Actions::DELETE),
    ("write", Actions::all()),
];
const WILDCARDS: &str = "the wildcards are `{any}`, `{self}`, `{other}` and, at the end, `{...}`";

/// `owner` names the principal in rule ids, as in `roles/member`.
pub fn add<'a>(
    builder: &mut PolicyBuilder<'a>,
    capabilities: &Node<'a>,
    principal: &Principal,
    owner: &str,
) -> Checked<()> {
    let (space, mut number) = (capabilities.value_path().to_string(), 0);
    let added = capabilities.list(|node| {
        number += 1;
        let record = node.record(&["id", "op", "path", "must_be_owner"], &METADATA_KEYS)?;
        let id = record.or("id", number.to_string(), |node| {
            let id = node.name()?;
            builder
                .reserve_within(&space, "capability", &id, node)
                .map(|()| id)
        });
        let actions = record.required("op", |node| node.choice("op", &OPS));
        let path = record.required("path", |node| {
            pattern(node, builder.semantics.capability_paths)
        });
        let terms = record.or("must_be_owner", Terms::default(), |node| {
            match node.boolean()? {
                true => Ok(Terms {
                    stamps: [crud::owner_stamp(node)?].into(),
                    ..crud::owned_terms(node, true)?
                }),
                false => Ok(Terms::default()),
            }
        });
        let scope = RuleScope::Resource {
            path: path?,
            actions: actions?,
        };
        builder.allow(
            &format!("{owner}/capabilities/{}", id?),
            std::slice::from_ref(principal),
            scope,
            terms?,
        );
        Ok(())
    });
    added.map(drop)
}

fn pattern(node: &Node, paths: CapabilityPaths) -> Checked<PathPattern> {
    let path = node.name()?;
    let mut segments = names::segments(&path);
    let open_ended = segments.pop_if(|(_, last)| *last == "{...}").is_some()
        || paths == CapabilityPaths::Subtree;
    let segments = all(segments.into_iter().map(|segment| match segment {
        (_, "{any}") => Ok(PatternSegment::Any),
        (_, "{self}") => Ok(PatternSegment::Caller),
        (_, "{other}") => Ok(PatternSegment::Other),
        (offset, "{...}") => Err(node.fail_at(
            offset,
            "`{...}` can only end a path",
            Some("write `{any}` for each segment".to_owned()),
        )),
        _ => names::literal(node, segment, WILDCARDS),
    }))?;
    Ok(PathPattern {
        segments,
        open_ended,
    })
}
