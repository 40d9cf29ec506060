//! The `[tenancy]` table.

use super::names;
use super::settings::Deployment;
use crate::document::{FieldPath, FieldType};
use crate::policy::Tenancy;
use crate::source::{Checked, Node};

const TYPES: [(&str, FieldType); 5] = [
    ("string", FieldType::String),
    ("objectId", FieldType::ObjectId),
    ("uuid", FieldType::Uuid),
    ("int", FieldType::Int),
    ("long", FieldType::Long),
];

pub fn read(node: &Node, deployment: &Deployment) -> Checked<Tenancy> {
    let table = node.fields(&["field", "fields", "type", "shared", "exempt_roles"])?;
    let own = table.required("field", field);
    let other_fields = table.or("fields", Vec::new(), |node| {
        node.entries(|collection, node| Ok((collection.to_owned(), field(&node)?)))
    });
    let field_type = table.optional("type", |node| node.choice("type", &TYPES));
    let shared = table.or("shared", Vec::new(), |node| {
        node.one_or_list(|node| collection(&node))
    });
    let exempt_roles = table.or("exempt_roles", Vec::new(), |node| {
        names::roles(node, |it| names::role(&it))
    });
    if deployment.multi_tenant == Some(false) {
        return Err(node.fail_with("no caller has a tenant", "set `tenant_claim` on the issuer"));
    }
    Ok(Tenancy {
        field: own?,
        other_fields: other_fields?,
        field_type: field_type?,
        shared: shared?,
        exempt_roles: exempt_roles?,
    })
}

fn field(node: &Node) -> Checked<FieldPath> {
    names::field(&node.name()?).map_err(|message| node.fail(message))
}

fn collection(node: &Node) -> Checked<String> {
    let name = node.name()?;
    names::check_collection(&name)
        .map_err(|advice| node.fail_with(format!("`{name}` cannot name a collection"), advice))?;
    Ok(name)
}
