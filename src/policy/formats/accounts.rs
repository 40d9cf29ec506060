//! The records under `roles`, `users` and `tools`.

use std::sync::Arc;

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::{capabilities, layout, names, permissions, routes, times};
use crate::policy::{
    Account, Actions, Assignment, Principal, RecordKind, Role, RoleScope, RuleScope, Terms, Tool,
    User,
};
use crate::source::{Checked, Fields, Node};

const SCOPES: [(&str, RoleScope); 4] = [
    ("normal", RoleScope::Normal),
    ("anonymous", RoleScope::Anonymous),
    ("user-default", RoleScope::UserDefault),
    ("runnable-default", RoleScope::RunnableDefault),
];

/// The member of a user or tool that lists the roles which it holds until a time.
pub const TEMPORARY_ROLES: &str = "temporary_roles";

/// What Baasix has about invitations and tenants. They grant nothing.
const BAASIX_ROLE_KEYS: [&str; 2] = ["isTenantSpecific", "canInviteRoleIds"];

/// A placeholder for a name that could not be read, so that the rest of its record is still
/// checked.
const UNREAD: &str = "?";

pub fn add_role<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<String> {
    let record = node.record(
        &[
            "_id",
            "role_id",
            "title",
            "name",
            "scope",
            "permissions",
            "capabilities",
        ],
        &[METADATA_KEYS.as_slice(), &BAASIX_ROLE_KEYS].concat(),
    )?;
    let title = match (record.get("title"), record.get("name")) {
        (Some(_), Some(name)) => {
            return Err(name.fail_with("the role has both `title` and `name`", "keep one"));
        }
        (title, name) => title.or(name),
    };
    let is_named = |name: &str| record.get("name").is_some_and(|node| node.value() == name);
    let mut declare = |node: &Node<'a>| {
        let name = names::role(node)?;
        builder.declared_roles.insert(name.clone());
        builder.reserve("role", &name, node).map(|()| name)
    };
    let id_node = names::id_of_kind(&record, RecordKind::Roles).or(title.clone());
    let id = id_node.as_ref().map_or_else(
        || Err(record.missing(&["_id", "title"], "`_id` is missing")),
        &mut declare,
    );
    let is_another_name = |title: &Node| {
        id_node
            .as_ref()
            .is_none_or(|id| id.written() != title.written())
    };
    let title = title
        .filter(is_another_name)
        .as_ref()
        .map(declare)
        .transpose();
    let usual = match is_named("public") {
        true => RoleScope::NoToken,
        false => RoleScope::Normal,
    };
    let scope = record.or("scope", usual, |node| node.choice("scope", &SCOPES));

    let name = id.as_deref().unwrap_or(UNREAD);
    if is_named("administrator") {
        let (id, role) = (format!("roles/{name}"), Principal::Role(name.into()));
        builder.allow(
            &id,
            &[role],
            RuleScope::ungated(None, Actions::all()),
            Terms::default(),
        );
    }
    let mut number = 0;
    let permissions = record.or("permissions", Vec::new(), |entries| {
        entries.list(|entry| {
            number += 1;
            match layout::is_collection_permission(entry.value()) {
                true => permissions::add(builder, &entry, Some(name)).map(drop),
                false => routes::add(builder, &entry, name, number),
            }
        })
    });
    let capabilities = record.or("capabilities", (), |node| {
        capabilities::add(
            builder,
            node,
            &Principal::Role(name.into()),
            &format!("roles/{name}"),
        )
    });
    builder.definitions.roles.push(Role {
        id: id.clone()?,
        title: title?,
        scope: scope?,
    });
    permissions.and(capabilities).and(id)
}

pub fn add_user<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<Arc<Account>> {
    let record = node.record(
        &[
            "_id",
            "user_id",
            "issuer",
            "roles",
            TEMPORARY_ROLES,
            "groups",
            "admin",
            "capabilities",
        ],
        &METADATA_KEYS,
    )?;
    let roles = assigned_roles(builder, &record);
    // A group exists by having a member.
    let groups = record.or("groups", Vec::new(), |node| {
        names::roles(node, |node| names::role(&node))
    });
    let admin = (record.or("admin", false, Node::boolean))
        .map(|is_admin| Vec::from_iter(is_admin.then(|| "admin".to_owned())));
    let account = add_account(builder, &record, RecordKind::Users, Principal::User)?;
    let lasting = groups?.into_iter().chain(admin?).map(Assignment::lasting);
    builder.definitions.users.push(User {
        account: account.clone(),
        roles: roles?.into_iter().chain(lasting).collect(),
    });
    Ok(account)
}

pub fn add_tool<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<Arc<Account>> {
    let record = node.record(
        &[
            "_id",
            "tool_id",
            "issuer",
            "runnable",
            "roles",
            TEMPORARY_ROLES,
            "capabilities",
        ],
        &[METADATA_KEYS.as_slice(), &["use_limit"]].concat(),
    )?;
    if let Some(limit) = record.get("use_limit") {
        return Err(limit.fail_key(
            "`use_limit` cannot be enforced, as the gateway does not count a tool's writes",
            Some("remove it, and give the tool a token that expires".to_owned()),
        ));
    }
    let runnable = record.or("runnable", false, Node::boolean);
    let written = record.get("roles").or(record.get(TEMPORARY_ROLES));
    let roles = assigned_roles(builder, &record).and_then(|roles| match written {
        Some(node) if !roles.is_empty() && !runnable? => Err(node.fail_with(
            "only a runnable can hold roles",
            "set `runnable` to true, or give the tool `capabilities`",
        )),
        _ => Ok(roles),
    });
    let account = add_account(builder, &record, RecordKind::Tools, Principal::Tool)?;
    builder.definitions.tools.push(Tool {
        account: account.clone(),
        runnable: runnable?,
        roles: roles?,
    });
    Ok(account)
}

/// Reads whom the record is about, and adds their capabilities.
fn add_account<'a>(
    builder: &mut PolicyBuilder<'a>,
    record: &Fields<'a>,
    kind: RecordKind,
    principal: fn(Arc<Account>) -> Principal,
) -> Checked<Arc<Account>> {
    let issuer = issuer(record, builder.deployment.issuers.as_deref());
    let id_node =
        names::id_of_kind(record, kind).ok_or_else(|| record.missing(&["_id"], "`_id` is missing"));
    let account = id_node.and_then(|node| {
        let (id, issuer) = (node.name()?, issuer?);
        builder.reserve_within(
            issuer.as_deref().unwrap_or_default(),
            "user or tool",
            &id,
            &node,
        )?;
        Ok(Arc::new(Account { id, issuer }))
    });
    record.or("capabilities", (), |node| {
        let account = account.clone().unwrap_or(Arc::new(Account {
            id: UNREAD.to_owned(),
            issuer: None,
        }));
        let owner = format!("{}/{}", kind.name(), account.id);
        capabilities::add(builder, node, &principal(account), &owner)
    })?;
    account
}

fn issuer(record: &Fields, trusted: Option<&[&str]>) -> Checked<Option<String>> {
    let Some(node) = record.get("issuer") else {
        return match trusted {
            Some([_, _, ..]) => Err(record.missing(
                &["issuer"],
                "`issuer` is missing; with several issuers, an id alone names nobody",
            )),
            _ => Ok(None),
        };
    };
    let name = node.name()?;
    match trusted {
        // The known names are not listed, as they may come from the environment.
        Some(trusted) if !trusted.contains(&name.as_str()) => Err(node.fail_with(
            format!("unknown issuer `{name}`"),
            "write the first name in the `issuer` key of an `[[issuer]]`",
        )),
        Some([_]) => Ok(None),
        _ => Ok(Some(name)),
    }
}

fn assigned_roles<'a>(
    builder: &mut PolicyBuilder<'a>,
    record: &Fields<'a>,
) -> Checked<Vec<Assignment>> {
    let mut role = |node: Node<'a>| {
        let role = names::role(&node)?;
        builder.assigned_roles.push((role.clone(), node));
        Ok(role)
    };
    let lasting = record.or("roles", Vec::new(), |node| {
        names::roles(node, |node| role(node).map(Assignment::lasting))
    });
    let temporary = record.or(TEMPORARY_ROLES, Vec::new(), |node| {
        node.list(|entry| {
            let entry = entry.fields(&["role", "until", "reason"])?;
            let name = entry.required("role", |node| role(node.clone()));
            let until = entry.required("until", times::read);
            entry.optional("reason", |node| node.text().map(drop))?;
            Ok(Assignment {
                role: name?,
                until: Some(until?),
            })
        })
    });
    Ok([lasting?, temporary?].concat())
}
