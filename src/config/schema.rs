//! The `[upstream.schema.COLLECTION]` tables.

use serde_json::Value;

use super::confirmation::{self, Confirmation};
use crate::document::{FieldPath, FieldType, Types, is_position};
use crate::source::{Checked, Node};

/// What the operator has declared about one collection.
#[derive(Clone, Debug)]
pub struct Schema {
    pub types: Types,
    /// The fields that have a default; `None` if any may.
    pub defaults: Option<Vec<FieldPath>>,
    /// The fields that hold ids of other documents, each with the collection of those.
    pub references: Vec<(FieldPath, String)>,
    /// The fields of the text index.
    pub text: Vec<FieldPath>,
    pub confirmed: Vec<Confirmation>,
    /// The fields that stay as they are when they are sent back as they were served.
    pub carry: Vec<FieldPath>,
    /// The fields that are stored and not served; `None` if any may be.
    pub unserved: Option<Vec<FieldPath>>,
}

const NO_FIELD: &str = "this is not the path of a field or of a member of an object";
const NO_FIELD_ADVICE: &str = "write it as \"status.banned\", with no position in a list";

pub(super) fn read(node: &Node, ignores_case: bool) -> Checked<Vec<(String, Schema)>> {
    let mut names: Vec<&str> = Vec::new();
    node.entries(|collection, node| {
        if ignores_case && names.iter().any(|it| it.eq_ignore_ascii_case(collection)) {
            return Err(node.fail_key(
                format!("the collection `{collection}` has two schemas"),
                Some("this backend ignores the letter case of a collection's name".to_owned()),
            ));
        }
        names.push(collection);
        let table = node.fields(&[
            "types",
            "defaults",
            "references",
            "text",
            "confirmed",
            "carry",
            "unserved",
        ])?;
        let types = table.or("types", Types::default(), members);
        let defaults = table.optional("defaults", |node| node.list(|node| path(&node)));
        let references = table.or("references", Vec::new(), |node| references(node, ""));
        let text = table.or("text", Vec::new(), |node| node.list(|node| path(&node)));
        let confirmed = table.or("confirmed", Vec::new(), |node| {
            confirmation::read(node, collection)
        });
        let carry = table.or("carry", Vec::new(), |node| node.list(|node| path(&node)));
        let unserved = table.optional("unserved", |node| node.list(|node| path(&node)));
        let schema = Schema {
            types: types?,
            defaults: defaults?,
            references: references?,
            text: text?,
            confirmed: confirmed?,
            carry: carry?,
            unserved: unserved?,
        };
        Ok((collection.to_owned(), schema))
    })
}

fn path(node: &Node) -> Checked<FieldPath> {
    without_positions(&node.text()?).ok_or_else(|| node.fail_with(NO_FIELD, NO_FIELD_ADVICE))
}

fn without_positions(text: &str) -> Option<FieldPath> {
    let is_field =
        |it: &FieldPath| !it.segments().skip(1).any(is_position) && !text.starts_with('$');
    FieldPath::parse(text).ok().filter(is_field)
}

/// TOML reads an unquoted `items.product` as a table.
fn references(node: &Node, parent: &str) -> Checked<Vec<(FieldPath, String)>> {
    let lists = node.entries(|key, node| {
        let path = format!("{parent}{key}");
        if node.value().is_object() {
            return references(&node, &format!("{path}."));
        }
        let field = without_positions(&path);
        let field =
            field.ok_or_else(|| node.fail_key(NO_FIELD, Some(NO_FIELD_ADVICE.to_owned())))?;
        match node.name()? {
            name if name.contains('/') => Err(node.fail_with(
                "this is not the name of a collection",
                "a reference leads to a collection beside this one, as in assignee = \"users\"",
            )),
            name => Ok(vec![(field, name)]),
        }
    });
    Ok(lists?.concat())
}

fn members(node: &Node) -> Checked<Types> {
    let mut types = Types::default();
    node.entries(|key, node| {
        let fail = |message: &str, advice: &str| {
            node.fail_key(format!("`{key}` {message}"), Some(advice.to_owned()))
        };
        let path = FieldPath::parse(key)
            .map_err(|_| fail("is not the path of a field", "write it as place.zip"))?;
        if path.segments().any(is_position) {
            return Err(fail(
                "names a position in a list, or starts with `$`",
                "declare all of a list's elements, as in items = [{ cost = \"decimal\" }]",
            ));
        }
        if !types.declare(&path, field(&node)?) {
            return Err(fail(
                "contradicts or repeats an earlier entry",
                "give each field one type; only an object has members",
            ));
        }
        Ok(())
    })?;
    Ok(types)
}

fn field(node: &Node) -> Checked<Types> {
    match node.value() {
        Value::String(_) => node.choice("type", &FieldType::NAMES).map(Types::of),
        Value::Object(_) => members(node),
        Value::Array(items) if items.len() == 1 && !items.iter().any(Value::is_array) => {
            let element = node.list(|node| field(&node))?.pop();
            Ok(element.unwrap_or_default().into_list())
        }
        Value::Array(_) => Err(node.fail_with(
            "a list must hold exactly one type, that of its elements",
            "write it as [\"objectId\"] or [{ cost = \"decimal\" }]",
        )),
        _ => Err(node.expected("a type's name, a table of members or a list of one type")),
    }
}
