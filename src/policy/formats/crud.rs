//! `models`: for each collection, the letters of `crud` that each group has.

use serde_json::json;

use super::{PolicyBuilder, names, templates};
use crate::document::{FieldSet, Template};
use crate::policy::{Actions, Principal, RuleScope, Stamp, Terms};
use crate::source::{Checked, Node};

const OWNER_FIELD: &str = "_owner_id";
const CALLER: &str = "@user._id";
const SPECIAL_GROUPS: [&str; 4] = ["all", "user", "owner", "admin"];

pub fn add<'a>(
    builder: &mut PolicyBuilder<'a>,
    collection: &str,
    groups: &Node<'a>,
) -> Checked<()> {
    let named = names::check_collection(collection)
        .map_err(|advice| {
            groups.fail_key(
                format!("`{collection}` cannot name a collection"),
                Some(advice.to_owned()),
            )
        })
        .and_then(|()| builder.reserve("model", collection, groups));
    // A JXP model has them under one of these keys.
    let wrapped =
        ["perms", "_perms"].map(|key| groups.get(key).filter(|it| it.value().is_object()));
    let groups = wrapped.iter().flatten().next().unwrap_or(groups);
    if !groups.value().is_null() {
        groups.entries(|group, letters| add_group(builder, collection, group, &letters))?;
    }
    named
}

fn add_group(
    builder: &mut PolicyBuilder,
    collection: &str,
    group: &str,
    node: &Node,
) -> Checked<()> {
    let (principals, actions) = (principals(builder, group, node), letters(node));
    let (principals, actions) = (principals?, actions?);
    let id = format!("models/{collection}/{group}");
    let scope = |actions| RuleScope::ungated(Some(collection.to_owned()), actions);
    let stamp = owner_stamp(node)?;
    let unstamped = || owned_terms(node, group == "owner");

    // A stamp also applies to updates, where it would hand the document to whoever edits it.
    let on_stored = actions - Actions::CREATE;
    if !on_stored.is_empty() {
        builder.allow(&id, &principals, scope(on_stored), unstamped()?);
    }
    for principal in principals
        .into_iter()
        .filter(|_| actions.contains(Actions::CREATE))
    {
        let terms = match principal {
            Principal::Anonymous => unstamped()?,
            _ => Terms {
                stamps: [stamp.clone()].into(),
                ..Terms::default()
            },
        };
        builder.allow(&id, &[principal], scope(Actions::CREATE), terms);
    }
    Ok(())
}

pub fn owner_stamp(node: &Node) -> Checked<Stamp<Template>> {
    templates::stamp(node, OWNER_FIELD, CALLER)
}

/// Terms under which the owner cannot be changed.
pub fn owned_terms(node: &Node, only_own: bool) -> Checked<Terms> {
    let filter = only_own.then(|| json!({ OWNER_FIELD: CALLER }));
    Ok(Terms {
        writable: FieldSet::except([owner_stamp(node)?.path]),
        ..templates::filtered(filter.as_ref().map(|filter| (node, filter)))?
    })
}

fn principals(builder: &mut PolicyBuilder, group: &str, node: &Node) -> Checked<Vec<Principal>> {
    let fail =
        |advice: String| node.fail_key(format!("`{group}` cannot name a group"), Some(advice));
    if let Some(special) = SPECIAL_GROUPS
        .iter()
        .find(|special| **special != group && special.eq_ignore_ascii_case(group))
    {
        return Err(fail(format!("did you mean `{special}`?")));
    }
    names::check_role(group).map_err(|_| {
        fail("write `all`, `user`, `owner` or the name of a group or role".to_owned())
    })?;
    Ok(match group {
        "all" => vec![Principal::Anonymous, Principal::Authenticated],
        "user" | "owner" => vec![Principal::Authenticated],
        _ => {
            builder.granted_roles.insert(group.to_owned());
            vec![Principal::Role(group.into())]
        }
    })
}

fn letters(node: &Node) -> Checked<Actions> {
    if node.value().is_null() {
        return Ok(Actions::empty());
    }
    let text = node.text()?;
    let letters = text
        .char_indices()
        .filter(|(_, letter)| !letter.is_whitespace());
    let actions = letters.map(|(offset, letter)| match letter.to_ascii_lowercase() {
        'c' => Ok(Actions::CREATE),
        'r' => Ok(Actions::READ),
        'u' => Ok(Actions::UPDATE),
        'd' => Ok(Actions::DELETE),
        _ => {
            let advice = "the letters are c (create), r (retrieve), u (update) and d (delete)";
            Err(node.fail_at(
                offset,
                format!("unknown letter `{letter}`"),
                Some(advice.to_owned()),
            ))
        }
    });
    actions.collect()
}
