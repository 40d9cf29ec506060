//! Collection permissions: `{role_Id, collection, action, fields, conditions, tenant_Id}`.

use serde_json::{Value, json};

use super::builder::{METADATA_KEYS, PolicyBuilder};
use super::templates::CURRENT_TENANT;
use super::{conditions, names, templates};
use crate::document::FieldSet;
use crate::policy::{Actions, Principal, RuleScope, Terms};
use crate::source::{Checked, Fields, Node};

const KEYS: [&str; 6] = [
    "role_Id",
    "collection",
    "action",
    "fields",
    "conditions",
    TENANT_FIELD,
];
const TENANT_FIELD: &str = "tenant_Id";
const ACTIONS: [(&str, Actions); 4] = [
    ("read", Actions::READ),
    ("create", Actions::CREATE),
    ("update", Actions::UPDATE),
    ("delete", Actions::DELETE),
];

pub fn add<'a>(builder: &mut PolicyBuilder<'a>, node: &Node<'a>) -> Checked<String> {
    let record = node.record(&KEYS, &METADATA_KEYS)?;
    let id = names::id_of(&record).map(|node| {
        node.name()
            .and_then(|id| builder.reserve("permission", &id, &node).map(|()| id))
    });
    let role = record.required("role_Id", |node| {
        let role = names::role(node)?;
        builder.granted_roles.insert(role.clone());
        builder.permission_roles.push((role.clone(), node.clone()));
        Ok(role)
    });
    let collection = record.required("collection", |node| {
        let name = node.name()?;
        names::check_collection(&name).map_err(|advice| {
            node.fail_with(format!("`{name}` cannot name a collection"), advice)
        })?;
        Ok(name)
    });
    let action = record.required("action", |node| {
        node.choice("action", &ACTIONS.map(|action| (action.0, action)))
    });
    let terms = terms(builder, &record)?;
    let (role, collection, (action, actions)) = (role?, collection?, action?);
    let id = id.unwrap_or_else(|| {
        Ok(generated_id(
            builder,
            format!("{role}/{collection}/{action}"),
        ))
    })?;
    let scope = RuleScope::ungated(Some(collection), actions);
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

fn terms(builder: &mut PolicyBuilder, record: &Fields) -> Checked<Terms> {
    let fields = record.or("fields", FieldSet::all(), fields);
    let tenant = tenant(record, builder.deployment.multi_tenant);
    let node = record
        .get("conditions")
        .unwrap_or_else(|| record.node().clone());
    let mut clauses = record.or("conditions", Vec::new(), |node| {
        conditions::clauses(builder, node)
    })?;
    let mut stamps = Vec::new();
    if let Ok(Some(_)) = tenant {
        clauses.push((TENANT_FIELD.to_owned(), json!(CURRENT_TENANT)));
        stamps.push(templates::stamp(&node, TENANT_FIELD, CURRENT_TENANT)?);
    }
    let filter = (!clauses.is_empty()).then(|| conditions::all_of(clauses));
    let filtered = templates::filtered(filter.as_ref().map(|filter| (&node, filter)))?;
    Ok(Terms {
        readable: fields.clone()?,
        writable: fields?,
        stamps,
        tenant: tenant?.map(Box::new),
        ..filtered
    })
}

fn fields(node: &Node) -> Checked<FieldSet> {
    let sets = node.one_or_list(|node| {
        let name = node.name()?;
        if name == "*" {
            return Ok(FieldSet::all());
        }
        names::field(name.strip_suffix(".*").unwrap_or(&name))
            .map(|path| FieldSet::only([path]))
            .map_err(|message| node.fail_with(message, "write a list of fields, or `*` for all"))
    })?;
    Ok(sets
        .iter()
        .fold(FieldSet::none(), |all, set| all.union(set)))
}

fn tenant(record: &Fields, multi_tenant: Option<bool>) -> Checked<Option<Value>> {
    match (record.get(TENANT_FIELD), multi_tenant) {
        (None, Some(true)) => Err(record.missing(
            &[TENANT_FIELD],
            "`tenant_Id` is missing; in multi-tenant mode, the permission would reach every tenant's documents",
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
