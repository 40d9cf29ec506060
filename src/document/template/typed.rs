//! Resolving a template with each operand cast to the declared type of its field.

use serde_json::Value;

use super::TemplateNode;
use crate::document::value::Bson;
use crate::document::{Types, Variables};

impl TemplateNode {
    /// `types` is what is declared at the field that this node is about.
    pub(super) fn resolve(&self, variables: &dyn Variables, types: &Types) -> Option<Value> {
        match self {
            Self::Literal(value) => Some(literal(value, types)),
            Self::Placeholder(placeholder) => {
                placeholder.fill(variables.get(&placeholder.variable)?.as_ref(), types)
            }
            Self::Array(items) => (items.iter())
                .map(|item| item.resolve(variables, types))
                .collect(),
            Self::Object(members) => (members.iter())
                .map(|(key, node)| {
                    Some((key.as_str(), node.resolve(variables, under(types, key))?))
                })
                .collect(),
        }
    }
}

fn literal(value: &Value, types: &Types) -> Value {
    if types.is_empty() {
        return value.clone();
    }
    match Bson::of(value) {
        Bson::Array(items) => items.iter().map(|item| literal(item, types)).collect(),
        Bson::Object(members) => (members.iter())
            .map(|(key, member)| (key.as_str(), literal(member, under(types, key))))
            .collect(),
        _ => types.cast_literal(value),
    }
}

/// What is declared for the value of a key, which is a field's path or an operator.
fn under<'a>(types: &'a Types, key: &str) -> &'a Types {
    match key {
        "$and" | "$or" | "$nor" | "$not" | "$elemMatch" | "$eq" | "$ne" | "$gt" | "$gte"
        | "$lt" | "$lte" | "$in" | "$nin" | "$all" => types,
        _ if key.starts_with('$') => Types::none(),
        _ => types.below(key),
    }
}

#[cfg(test)]
mod tests {
    use std::borrow::Cow;

    use super::*;
    use crate::document::testing::{path, shell, types};
    use crate::document::{Template, TemplateKind, Variable};

    const ID: &str = "abcdef012345678901234567";

    /// Gives every variable one value.
    struct TypedVariables(Value, Types);

    impl Variables for TypedVariables {
        fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
            Some(Cow::Borrowed(&self.0))
        }

        fn types(&self) -> &Types {
            &self.1
        }
    }

    fn parse(text: &str) -> Value {
        shell(&text.replace("ID", ID))
    }

    fn prepare(text: &str, value: &str, kind: TemplateKind) -> (Template, TypedVariables) {
        let parse_variable = |value: &Value| Ok((value == "@").then_some(Variable::UserId));
        let declared = "o:objectId l:[objectId] m.o:objectId i:int g:long d:decimal s:string \
                        t:date b:bool u:uuid";
        let template = Template::compile(&parse(text), parse_variable, kind).unwrap();
        (template, TypedVariables(parse(value), types(declared)))
    }

    fn filter(text: &str, value: &str) -> Option<Value> {
        let (template, variables) = prepare(text, value, TemplateKind::Filter);
        template.resolve(&variables)
    }

    #[test]
    fn a_variable_is_cast_to_the_type_of_its_field() {
        for (text, value, expected) in [
            ("{o:'@', x:'@'}", "'ID'", "{o:{$oid:'ID'}, x:'ID'}"),
            (
                "{$nor:[{o:{$not:{$in:'@'}}}]}",
                "['ID']",
                "{$nor:[{o:{$not:{$in:[{$oid:'ID'}]}}}]}",
            ),
            (
                "{m:{$elemMatch:{o:'@'}}}",
                "'ID'",
                "{m:{$elemMatch:{o:{$oid:'ID'}}}}",
            ),
            ("{'m.0.o':'@'}", "'ID'", "{'m.0.o':{$oid:'ID'}}"),
            ("{l:'@'}", "['ID']", "{l:{$eq:[{$oid:'ID'}]}}"),
            ("{l:{$size:'@'}}", "1", "{l:{$size:1}}"),
            ("{i:'@', g:'@'}", "'7'", "{i:7, g:{$numberLong:'7'}}"),
            ("{s:'@', d:'@'}", "7", "{s:'7', d:{$numberDecimal:'7'}}"),
            (
                "{t:{$lt:'@'}}",
                "'1970-01-02'",
                "{t:{$lt:{$date:86400000}}}",
            ),
            ("{b:'@'}", "'true'", "{b:true}"),
            ("{s:{$numberLong:'@'}}", "'7'", "{s:{$numberLong:'7'}}"),
        ] {
            assert_eq!(filter(text, value), Some(parse(expected)), "{text}");
        }
    }

    #[test]
    fn a_variable_that_does_not_fit_is_missing() {
        for (text, value) in [
            ("{o:'@'}", "'ann'"),
            ("{o:{$nin:'@'}}", "['ID','ann']"),
            ("{m:'@'}", "{o:7}"),
            ("{i:'@'}", "'007'"),
            ("{i:'@'}", "7.5"),
            ("{u:'@'}", "'ID'"),
            ("{s:'@'}", "true"),
        ] {
            assert_eq!(filter(text, value), None, "{text} with {value}");
        }
    }

    #[test]
    fn a_literal_is_cast_only_if_it_fits() {
        let cast = filter("{o:{$in:['ID','ann',null]}, i:'7'}", "1");
        assert_eq!(cast, Some(parse("{o:{$in:[{$oid:'ID'},'ann',null]}, i:7}")));
        let kept = "{d:{$gt:0.1}, s:{$oid:'ID'}, t:{$exists:1, $type:9}, i:{$regex:'7'}}";
        assert_eq!(filter(kept, "1"), Some(parse(kept)));
    }

    #[test]
    fn a_stamp_is_cast_member_by_member() {
        let (template, variables) = prepare("{o:'@', x:'@'}", "'ID'", TemplateKind::Value);
        let stamp = template.resolve_for(&path("m"), &variables);
        assert_eq!(stamp, Some(parse("{o:{$oid:'ID'}, x:'ID'}")));
    }
}
