//! A decision's restrictions, in the form that the decision log keeps and `replay` compares.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::{Access, Actions, Decision, Grant};
use crate::document::{FieldSet, all_of, conjuncts};
use crate::predicate::RuleInput;

/// The restrictions on each action, by the action's name. An action that is not listed has none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Restrictions(BTreeMap<String, Vec<Restriction>>);

/// A grant or a deny.
#[derive(Clone, Debug, PartialEq)]
pub struct Restriction {
    pub is_deny: bool,
    /// The text [`WITHHELD`] if the filter contains a value that must stay out of the log.
    pub filter: Option<Value>,
    /// What an updated document must match. It can be withheld in the same way.
    pub check: Option<Value>,
    pub fields: FieldSet,
    /// Only their names: a value may be random, or come from the request.
    pub stamps: Vec<String>,
}

const WITHHELD: &str = "withheld";

impl Restrictions {
    /// `claims` names the claims whose values may be kept.
    pub fn of(decision: &Decision, actions: Actions, claims: &[String]) -> Self {
        let restricted = decision
            .accesses(actions)
            .filter(|(_, it)| !it.is_unrestricted());
        let parts = |(action, access): (Actions, &Access)| {
            let of = |is_deny| move |grant| Restriction::of(grant, is_deny, claims);
            let grants = access.grants.iter().map(of(false));
            let denies = access.denies.iter().map(of(true));
            (action.names().concat(), grants.chain(denies).collect())
        };
        Self(restricted.map(parts).collect())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.0.is_empty()
    }

    /// The grants and denies of one action.
    pub fn parts(&self, action: &str) -> &[Restriction] {
        static UNRESTRICTED: [Restriction; 1] = [Restriction {
            is_deny: false,
            filter: None,
            check: None,
            fields: FieldSet::all(),
            stamps: Vec::new(),
        }];
        self.0.get(action).map_or(&UNRESTRICTED, Vec::as_slice)
    }

    pub fn has_withheld_filter(&self) -> bool {
        (self.0.values().flatten())
            .any(|part| part.filter.iter().chain(&part.check).any(Value::is_string))
    }

    /// Whether this surely allows all that `other` does in one action.
    pub fn covers(&self, other: &Self, action: &str) -> bool {
        let (own, others) = (self.parts(action), other.parts(action));
        // The fields that `parts` give or take in all of `part`'s documents.
        let throughout = |parts: &[Restriction], part: &Restriction| {
            // A filter that has all of another's clauses is at least as narrow.
            let clauses = part.clauses();
            let covering = parts.iter().filter(|it| {
                it.is_deny == part.is_deny
                    && it.stamps.iter().all(|stamp| part.stamps.contains(stamp))
                    && it.clauses().iter().all(|clause| clauses.contains(clause))
            });
            FieldSet::union_of(covering.map(|it| it.fields.clone()))
        };
        let is_within =
            |part: &Restriction, parts| part.fields.minus(&throughout(parts, part)).is_none();
        (others.iter().filter(|it| !it.is_deny)).all(|grant| is_within(grant, own))
            && (own.iter().filter(|it| it.is_deny)).all(|deny| is_within(deny, others))
    }

    pub fn write_json(&self, out: &mut Vec<u8>) -> serde_json::Result<()> {
        serde_json::to_writer(out, &self.0)
    }

    pub fn from_json(json: &Value) -> Option<Self> {
        let action = |(name, parts): (&String, &Value)| {
            let parts = parts.as_array()?.iter().map(Restriction::from_json);
            Some((name.clone(), parts.collect::<Option<_>>()?))
        };
        (json.as_object()?.iter().map(action).collect::<Option<_>>()).map(Self)
    }
}

impl Restriction {
    fn of(grant: &Grant, is_deny: bool, claims: &[String]) -> Self {
        let may_keep = |input: &RuleInput| matches!(input, RuleInput::Claim(Some(name)) if claims.contains(name));
        let is_public = (grant.confidential.as_deref()).is_none_or(|it| it.iter().all(may_keep));
        let logged = |filter| if is_public { filter } else { WITHHELD.into() };
        Self {
            is_deny,
            filter: grant.documents.as_ref().map(|it| logged(it.json().clone())),
            check: all_of(grant.checks.iter().map(|it| it.json().clone())).map(logged),
            fields: grant.fields.clone(),
            stamps: (grant.stamps.iter().map(|it| it.path.to_string())).collect(),
        }
    }

    fn clauses(&self) -> Vec<Value> {
        let checks = self
            .check
            .iter()
            .cloned()
            .flat_map(conjuncts)
            .map(|it| json!({"$check": it}));
        (self
            .filter
            .iter()
            .cloned()
            .flat_map(conjuncts)
            .chain(checks))
        .collect()
    }

    fn from_json(json: &Value) -> Option<Self> {
        let members = json.as_object()?;
        let names = |list| Vec::<String>::deserialize(list).ok();
        Some(Self {
            is_deny: members.contains_key("deny"),
            filter: members.get("filter").cloned(),
            check: members.get("check").cloned(),
            fields: match members.get("fields") {
                Some(fields) => FieldSet::described(
                    names(fields.get("include")?)?,
                    names(fields.get("exclude")?)?,
                )?,
                None => FieldSet::all(),
            },
            stamps: members.get("stamps").map_or(Some(Vec::new()), names)?,
        })
    }
}

impl Serialize for Restriction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = (!self.fields.is_all()).then(|| self.fields.describe());
        let stamps = (!self.stamps.is_empty()).then(|| json!(self.stamps));
        let members = [
            ("deny", self.is_deny.then_some(&Value::Bool(true))),
            ("filter", self.filter.as_ref()),
            ("check", self.check.as_ref()),
            ("fields", fields.as_ref()),
            ("stamps", stamps.as_ref()),
        ];
        serializer.collect_map((members.into_iter()).filter_map(|(key, value)| Some((key, value?))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(parts: Value) -> Restrictions {
        Restrictions::from_json(&json!({"read": parts})).unwrap()
    }

    #[test]
    fn nested_fields_survive_the_log() {
        let fields = json!({"include": ["*", "a.b"], "exclude": ["a", "a.b.c", "x"]});
        let parts =
            json!([{"filter": {"a": 1}, "fields": fields, "stamps": ["s"]}, {"deny": true}]);
        let (json, mut text) = (json!({"create": [], "read": parts}), Vec::new());
        let restrictions = Restrictions::from_json(&json).unwrap();
        restrictions.write_json(&mut text).unwrap();
        assert_eq!(String::from_utf8(text).unwrap(), json.to_string());
    }

    #[test]
    fn each_further_restriction_covers_less() {
        let only_a = json!({"include": ["a"], "exclude": []});
        let narrowing = [
            Restrictions::default(),
            read(json!([{"filter": {"a": 1}}])),
            read(json!([{"filter": {"$and": [{"b": 2}, {"a": 1}]}}])),
            read(json!([{"filter": {"a": 1, "b": 2}, "fields": only_a}])),
            read(
                json!([{"filter": {"a": 1, "b": 2}, "fields": only_a}, {"deny": true, "filter": {"c": 3}}]),
            ),
            read(json!([{"deny": true, "filter": {"c": 3}}])),
        ];
        for (i, wide) in narrowing.iter().enumerate() {
            for (j, narrow) in narrowing.iter().enumerate() {
                assert_eq!(wide.covers(narrow, "read"), i <= j, "{i} {j}");
            }
        }
    }
}
