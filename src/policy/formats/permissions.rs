//! Collection permissions: `{role_Id, collection, action, fields, conditions, tenant_Id}`.

use serde_json::{Value, json};

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::templates::CURRENT_TENANT;
use super::{conditions, merge_request, names, templates};
use crate::document::{FieldSet, Template};
use crate::policy::{Actions, Principal, RuleScope, Stamp, StampMode, Terms};
use crate::source::{Checked, Fields, Node, all};

const KEYS: [&str; 8] = [
    "role_Id",
    "collection",
    "action",
    "fields",
    "conditions",
    "defaultValues",
    "relConditions",
    TENANT_FIELD,
];
const TENANT_FIELD: &str = "tenant_Id";
const EVERY_COLLECTION: &str = "*";
const ACTIONS: [(&str, Actions); 4] = [
    ("read", Actions::READ),
    ("create", Actions::CREATE),
    ("update", Actions::UPDATE),
    ("delete", Actions::DELETE),
];

/// `within` is the role whose record holds the permission, if one does.
pub fn add<'a>(
    builder: &mut PolicyBuilder<'a>,
    node: &Node<'a>,
    within: Option<&str>,
) -> Checked<String> {
    // Baasix's API can join a row's role in.
    let joined = node.value().get("role").filter(|role| role.is_object());
    let ignored = Vec::from_iter(METADATA_KEYS.into_iter().chain(joined.map(|_| "role")));
    let record = node.record(&KEYS, &ignored)?;
    let id = names::id_of(&record).map(|node| {
        node.name()
            .and_then(|id| builder.reserve("permission", &id, &node).map(|()| id))
    });
    let role = match (within, record.get("role_Id")) {
        (Some(role), None) => Ok(role.to_owned()),
        _ => record.required("role_Id", |node| {
            let role = names::role(node)?;
            if within.is_some_and(|within| within != role) {
                return Err(node.fail("`role_Id` is not the role that holds this permission"));
            }
            builder.granted_roles.insert(role.clone());
            builder.permission_roles.push((role.clone(), node.clone()));
            Ok(role)
        }),
    };
    let collection = record.required("collection", |node| {
        let name = node.name()?;
        match names::check_collection(&name) {
            Err(_) if name != EVERY_COLLECTION => Err(node.fail_with(
                format!("`{name}` cannot name a collection"),
                "name one collection, or write `*` for all",
            )),
            _ => Ok(name),
        }
    });
    let action = record.required("action", |node| {
        node.choice("action", &ACTIONS.map(|action| (action.0, action)))
    });
    let creates = action.is_ok_and(|(_, actions)| actions == Actions::CREATE);
    let terms = terms(builder, &record, creates)?;
    let (role, collection, (action, actions)) = (role?, collection?, action?);
    let id = id.unwrap_or_else(|| {
        Ok(generated_id(
            builder,
            format!("{role}/{collection}/{action}"),
        ))
    })?;
    let scope = RuleScope::ungated(
        Some(collection).filter(|it| it != EVERY_COLLECTION),
        actions,
    );
    builder.allow(
        &format!("permissions/{id}"),
        &[Principal::Role(role.into())],
        scope,
        terms,
    );
    Ok(id)
}

fn generated_id(builder: &mut PolicyBuilder, id: String) -> String {
    match *builder
        .generated_ids
        .entry(id.clone())
        .and_modify(|count| *count += 1)
        .or_insert(1)
    {
        1 => id,
        count => format!("{id}/{count}"),
    }
}

fn terms(builder: &mut PolicyBuilder, record: &Fields, creates: bool) -> Checked<Terms> {
    let fields = record.or("fields", FieldSet::all(), fields);
    let defaults = record.or("defaultValues", Vec::new(), |node| {
        node.entries(default_value)
    });
    record.or("relConditions", (), |node| {
        match node.object()?.is_empty() {
            true => Ok(()),
            false => Err(node.fail_key(
                "`relConditions` filters the rows of a SQL join, and has no meaning on MongoDB",
                Some(
                    "give the related collection a read permission with these conditions"
                        .to_owned(),
                ),
            )),
        }
    })?;
    let has_tenancy = builder.semantics.has_tenancy;
    let tenant = tenant(
        record,
        builder.deployment.multi_tenant.filter(|_| !has_tenancy),
    );
    let node = record
        .get("conditions")
        .unwrap_or_else(|| record.node().clone());
    let mut clauses = record.or("conditions", Vec::new(), |node| {
        conditions::clauses(builder, node)
    })?;
    let mut stamps = defaults?;
    for stamp in &mut stamps {
        // Otherwise sending the stored value back, which is allowed, would keep it from being set.
        if !creates && fields.as_ref().is_ok_and(|it| !it.touches(&stamp.path)) {
            stamp.mode = StampMode::Set;
        }
    }
    if let (Ok(Some(_)), false) = (&tenant, has_tenancy) {
        clauses.push((TENANT_FIELD.to_owned(), json!(CURRENT_TENANT)));
        stamps.retain(|stamp| stamp.path.root() != TENANT_FIELD);
        stamps.push(templates::stamp(&node, TENANT_FIELD, CURRENT_TENANT)?);
    }
    let filter = (!clauses.is_empty()).then(|| conditions::all_of(clauses));
    let filtered = templates::filtered(filter.as_ref().map(|filter| (&node, filter)))?;
    Ok(Terms {
        readable: fields.clone()?,
        writable: fields?,
        stamps: stamps.into(),
        tenant: tenant?.map(Box::new),
        ..filtered
    })
}

fn default_value(key: &str, node: Node) -> Checked<Stamp<Template>> {
    let path = names::field(key).map_err(|message| node.fail_key(message, None))?;
    if let Some(operator) = merge_request::operator_in(node.value()) {
        return Err(node.fail(format!("`{operator}` has no meaning in `defaultValues`")));
    }
    let (value, mode) = (templates::value(&node)?, StampMode::Default);
    Ok(Stamp { path, value, mode })
}

/// A list, or one string with commas between the names.
pub fn fields(node: &Node) -> Checked<FieldSet> {
    let is_list = node.value().is_array();
    let sets = node.one_or_list(|node| {
        let text = node.name()?;
        let names = match is_list {
            true => vec![text.as_str()],
            false => text.split(',').map(str::trim).collect(),
        };
        all(names
            .into_iter()
            .map(|name| match name.trim_end_matches(".*") {
                "*" => Ok(FieldSet::all()),
                name => {
                    (names::field(name).map(|path| FieldSet::only([path]))).map_err(|message| {
                        node.fail_with(message, "write a list of fields, or `*` for all")
                    })
                }
            }))
    })?;
    Ok(FieldSet::union_of(sets.into_iter().flatten()))
}

fn tenant(record: &Fields, multi_tenant: Option<bool>) -> Checked<Option<Value>> {
    match (record.get(TENANT_FIELD), multi_tenant) {
        (None, Some(true)) => Err(record.missing(
            &[TENANT_FIELD],
            "`tenant_Id` is missing; in multi-tenant mode, the permission would reach every tenant's documents, unless `[tenancy]` confines it",
        )),
        (None, _) => Ok(None),
        (Some(node), Some(false)) => Err(node.fail_with("no caller has a tenant", "set `tenant_claim` on the issuer")),
        (Some(node), _) => {
            let name = node.name()?;
            // Tokens carry plain numbers, never extended JSON.
            let is_wrapped_number = node.value().is_object() && node.get("$oid").is_none();
            let number = name.parse::<i64>().ok().filter(|_| is_wrapped_number);
            Ok(Some(number.map_or_else(|| node.value().clone(), Value::from)))
        }
    }
}
