//! What takes the place of a stored record that does not load.
//!
//! Leaving it out could widen access: it may hold a deny, come before a broader ACL rule, or mark a
//! token as a tool's. So everything that it might have restricted is refused. The parts of it that
//! still load narrow that down.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::acl_source::BsonKey;
use super::formats::{RecordSettings, compile};
use super::{
    Account, AclOrder, AclSource, Actions, Effect, Methods, Principal, Record, RecordKey,
    RecordKind, Revocation, RoleScope, Rule, RuleScope, Terms,
};

/// The rules to add to the `valid` ones, and the accounts that lose everything.
pub(super) fn make<'a>(
    records: impl Iterator<Item = &'a Record>,
    valid: &[Arc<Rule>],
    settings: &RecordSettings,
    order: AclOrder,
) -> (Vec<Rule>, Vec<(Arc<Account>, Principal)>) {
    let (mut rules, mut blocked) = (Vec::new(), Vec::new());
    for record in records {
        let broken = BrokenRecord {
            record,
            valid,
            settings,
        };
        match record.key.kind {
            // A request that needs a missing lookup fails anyway.
            RecordKind::Lookups => {}
            RecordKind::Acl => rules.extend(broken.acl_rule(order)),
            RecordKind::Roles => rules.extend(broken.role()),
            RecordKind::Models => rules.push(broken.model()),
            RecordKind::Permissions => rules.extend(broken.permission()),
            // If it names a subject, the catalog revokes all of that subject's tokens instead.
            RecordKind::Revocations => {
                if Revocation::of_broken(&record.key.id, &record.body).is_none() {
                    rules.extend(broken.deny_all(&broken.everyone()));
                }
            }
            RecordKind::Users | RecordKind::Tools => {
                let account = Arc::new(broken.account());
                let principal = match record.key.kind {
                    RecordKind::Tools => Principal::Tool(account.clone()),
                    _ => Principal::User(account.clone()),
                };
                rules.extend(broken.deny_all(std::slice::from_ref(&principal)));
                blocked.push((account, principal));
            }
        }
    }
    (rules, blocked)
}

struct BrokenRecord<'a> {
    record: &'a Record,
    valid: &'a [Arc<Rule>],
    settings: &'a RecordSettings,
}

impl BrokenRecord<'_> {
    /// A rule that matches where the broken one might have, and grants nothing.
    fn acl_rule(&self, order: AclOrder) -> Vec<Rule> {
        let principals = self.part(&["roles", "role"], json!({"predicate": "true"}));
        let principals = principals.map_or_else(|| self.everyone(), |rule| rule.principals);
        let first = match order {
            AclOrder::Ascending => i64::MIN,
            AclOrder::Descending | AclOrder::Restheart => i64::MAX,
        };
        // A rule that needs a missing variable refuses, and no later one is tried.
        let never = json!({"_id": "@mongoPermissions.missing"});
        let rest = json!({
            "roles": "any", "predicate": "true", "priority": first,
            "mongo": {"readFilter": never, "writeFilter": never, "mergeRequest": never},
        });
        let loadable: [&[&str]; 4] = [
            &["predicate", "priority"],
            &["predicate"],
            &["priority"],
            &[],
        ];
        match loadable
            .iter()
            .find_map(|fields| self.part(fields, rest.clone()))
        {
            Some(mut rule) => {
                if let RuleScope::Predicate(entry) = &mut rule.scope {
                    entry.replaces_broken = true;
                    // The parts that do not load might have sorted it first.
                    if let AclSource::Collection(key) = &mut entry.source {
                        key.id = BsonKey::Max;
                        if entry.priority == Some(first) {
                            key.priority = BsonKey::Max;
                        }
                    }
                }
                vec![Rule { principals, ..rule }]
            }
            None => self.deny_all(&principals),
        }
    }

    /// A misspelt key may be the title or the scope, either of which says who holds the role.
    fn role(&self) -> Vec<Rule> {
        let mut heading = self.record.body.unpack();
        if let Some(members) = heading.as_object_mut() {
            members.shift_remove("permissions");
            members.shift_remove("capabilities");
        }
        let principals = compile(&self.record.key, heading, self.settings)
            .ok()
            .filter(|(read, _)| {
                read.roles
                    .iter()
                    .all(|role| role.scope == RoleScope::Normal)
            })
            .map(|(_, names)| {
                names
                    .declared
                    .iter()
                    .map(|name| Principal::Role(name.clone()))
                    .collect()
            });
        self.deny_all(&principals.unwrap_or_else(|| self.everyone()))
    }

    /// A model only grants, but its stamp also applies to creates that other rules allow. So all
    /// creates in its collection are denied.
    fn model(&self) -> Rule {
        let scope = RuleScope::ungated(Some(self.record.key.id.clone()), Actions::CREATE);
        self.deny(&self.everyone(), scope)
    }

    /// Likewise for a permission. It has a stamp only in multi-tenant mode.
    fn permission(&self) -> Option<Rule> {
        let scope = RuleScope::ungated;
        match self.part(&["role_Id", "collection", "action", "tenant_Id"], json!({})) {
            _ if !self.settings.multi_tenant => None,
            Some(Rule {
                principals,
                scope: RuleScope::Collection { name, actions, .. },
                terms,
                ..
            }) => {
                let mut deny = self.deny(&principals, scope(name, actions & Actions::WRITE));
                deny.terms.tenant = terms.tenant;
                Some(deny)
            }
            _ => Some(self.deny(&self.everyone(), scope(None, Actions::WRITE))),
        }
    }

    /// An issuer that is not known may be a known one under its old name.
    fn account(&self) -> Account {
        let RecordKey { id, issuer, .. } = self.record.key.clone();
        let issuer = Some(issuer).filter(|issuer| self.settings.issuers.contains(issuer));
        Account { id, issuer }
    }

    /// The rule that these fields of the record make together with `rest`, if they load.
    fn part(&self, fields: &[&str], mut rest: Value) -> Option<Rule> {
        let Record { key, body, .. } = self.record;
        let members = rest.as_object_mut()?;
        for field in fields {
            let value = body.get(field).filter(|value| !value.is_null());
            members.extend(value.map(|value| ((*field).to_owned(), value.clone())));
        }
        // The record's own id may be what is wrong with it.
        members.insert("_id".to_owned(), "part".into());
        let (mut read, _) = compile(&RecordKey::new(key.kind, "part"), rest, self.settings).ok()?;
        let id = key.id.as_str().into();
        (read.rules.pop().and_then(Arc::into_inner)).map(|rule| Rule { id, ..rule })
    }

    /// Every principal that has a rule.
    fn everyone(&self) -> Box<[Principal]> {
        let principals: HashSet<_> = self
            .valid
            .iter()
            .flat_map(|rule| &rule.principals)
            .collect();
        principals.into_iter().cloned().collect()
    }

    fn deny_all(&self, principals: &[Principal]) -> Vec<Rule> {
        let scopes = RuleScope::everything(Methods::all(), Actions::all(), false);
        let deny = |scope| self.deny(principals, scope);
        scopes.into_iter().map(deny).collect()
    }

    fn deny(&self, principals: &[Principal], scope: RuleScope) -> Rule {
        Rule {
            id: format!("broken/{}", self.record.key).into(),
            principals: principals.into(),
            effect: Effect::Deny,
            scope,
            terms: Terms::default(),
            ambiguities: Box::default(),
        }
    }
}
