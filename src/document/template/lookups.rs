//! Where a filter uses lookups, and how.

use smol_str::SmolStr;

use super::placeholder::OperandKind;
use super::{Template, TemplateNode};
use crate::document::{FieldPath, Variable};

/// One comparison of a field with the values of a lookup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LookupUse {
    pub name: SmolStr,
    pub field: FieldPath,
    /// Whether more values make the filter match fewer documents.
    pub is_negated: bool,
    /// Whether it stands in an `$elemMatch`.
    pub is_in_element: bool,
}

#[derive(Clone, Default)]
struct FilterPosition {
    field: Option<FieldPath>,
    is_negated: bool,
    is_in_element: bool,
}

impl Template {
    pub fn lookups(&self) -> Vec<LookupUse> {
        // A template in which one is misplaced does not compile.
        self.root.lookups().unwrap_or_default()
    }
}

impl TemplateNode {
    /// A lookup can stand only where a part of its values gives a part of the answer.
    pub(super) fn lookups(&self) -> Result<Vec<LookupUse>, String> {
        let mut uses = Vec::new();
        self.collect_lookups("", &FilterPosition::default(), &mut uses)?;
        Ok(uses)
    }

    /// `key` is the one that this node is the value of.
    fn collect_lookups(
        &self,
        key: &str,
        at: &FilterPosition,
        uses: &mut Vec<LookupUse>,
    ) -> Result<(), String> {
        match self {
            Self::Placeholder(placeholder)
                if let Variable::Lookup(name) = &placeholder.variable =>
            {
                let is_list = matches!(placeholder.place, OperandKind::List) && key != "$all";
                let field = at.field.clone().filter(|_| is_list).ok_or_else(|| {
                    format!(
                        "`@lookup.{name}` is a list of values, and can be only the whole operand of `$in` or `$nin` in a filter"
                    )
                })?;
                uses.push(LookupUse {
                    name: name.clone(),
                    field,
                    is_negated: at.is_negated,
                    is_in_element: at.is_in_element,
                });
                Ok(())
            }
            Self::Array(items) => {
                (items.iter()).try_for_each(|it| it.collect_lookups("", at, uses))
            }
            Self::Object(members) => (members.iter())
                .try_for_each(|(key, node)| node.collect_lookups(key, &at.below(key), uses)),
            Self::Literal(_) | Self::Placeholder(_) => Ok(()),
        }
    }
}

impl FilterPosition {
    fn below(&self, key: &str) -> Self {
        let mut below = self.clone();
        match key {
            "$nor" | "$not" | "$nin" => below.is_negated ^= true,
            "$elemMatch" => below.is_in_element = true,
            _ if key.starts_with('$') => {}
            _ => {
                let field = self.field.as_ref();
                below.field = FieldPath::member(field, key).ok();
            }
        }
        below
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::TemplateKind;
    use crate::document::testing::shell;

    fn compile(text: &str, kind: TemplateKind) -> Result<Template, String> {
        let variable =
            |value: &serde_json::Value| Ok((value == "@").then(|| Variable::Lookup("l".into())));
        Template::compile(&shell(text), variable, kind)
    }

    #[test]
    fn each_negation_turns_a_use_round() {
        for (text, field, is_negated) in [
            ("{a:{$in:'@'}}", "a", false),
            ("{$or:[{b:1},{a:{$nin:'@'}}]}", "a", true),
            ("{$nor:[{a:{$not:{$in:{$oid:'@'}}}}]}", "a", false),
            ("{$nor:[{a:{$elemMatch:{b:{$in:'@'}}}}]}", "a.b", true),
        ] {
            let uses = compile(text, TemplateKind::Filter).unwrap().lookups();
            let found = Vec::from_iter(uses.iter().map(|it| (it.field.as_str(), it.is_negated)));
            assert_eq!(found, [(field, is_negated)], "{text}");
        }
    }

    #[test]
    fn a_lookup_stands_nowhere_else() {
        for text in [
            "{a:'@'}",
            "{a:{$all:'@'}}",
            "{a:{$ne:'@'}}",
            "{a:{$in:['@']}}",
        ] {
            let error = compile(text, TemplateKind::Filter).unwrap_err();
            assert!(error.contains("`@lookup.l` is a list"), "{text}: {error}");
        }
        compile("{a:{$in:'@'}}", TemplateKind::Value).unwrap_err();
    }
}
