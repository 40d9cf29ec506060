//! What takes the place of a stored record that does not load.
//!
//! Leaving it out could widen access: it may hold a deny, come before a broader ACL rule, or be
//! what makes a token a tool's. So whatever it might have limited is refused. Each part of it that
//! is still legible narrows that down.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::formats::{Settings, compile};
use super::order::SortKey;
use super::{
    Account, AclOrder, AclSource, Actions, Effect, Holder, Key, Kind, Methods, Pattern, Record,
    RoleScope, Rule, Scope, Terms,
};

/// The rules to add to the `sound` ones, and the accounts that lose everything.
pub(super) fn make<'a>(
    broken: impl Iterator<Item = &'a Record>,
    sound: &[Arc<Rule>],
    settings: &Settings,
    order: AclOrder,
) -> (Vec<Rule>, Vec<(Account, Holder)>) {
    let (mut rules, mut barred) = (Vec::new(), Vec::new());
    for record in broken {
        let wreck = Wreck {
            record,
            sound,
            settings,
        };
        match record.key.kind {
            Kind::Acl => rules.extend(wreck.acl_rule(order)),
            Kind::Roles => rules.extend(wreck.role()),
            Kind::Models => rules.push(wreck.model()),
            Kind::Permissions => rules.extend(wreck.permission()),
            Kind::Users | Kind::Tools => {
                let account = wreck.account();
                let holder = match record.key.kind {
                    Kind::Tools => Holder::Tool(account.clone()),
                    _ => Holder::User(account.clone()),
                };
                rules.extend(wreck.deny_all(std::slice::from_ref(&holder)));
                barred.push((account, holder));
            }
        }
    }
    (rules, barred)
}

struct Wreck<'a> {
    record: &'a Record,
    sound: &'a [Arc<Rule>],
    settings: &'a Settings,
}

impl Wreck<'_> {
    /// A rule that matches where the broken one might have, and grants nothing.
    fn acl_rule(&self, order: AclOrder) -> Vec<Rule> {
        let holders = self.part(&["roles", "role"], json!({"predicate": "true"}));
        let holders = holders.map_or_else(|| self.everyone(), |rule| rule.holders);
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
        let legible: [&[&str]; 4] = [
            &["predicate", "priority"],
            &["predicate"],
            &["priority"],
            &[],
        ];
        match legible
            .iter()
            .find_map(|fields| self.part(fields, rest.clone()))
        {
            Some(mut rule) => {
                if let Scope::Predicate(entry) = &mut rule.scope {
                    entry.is_stand_in = true;
                    // What is not legible might have put it first.
                    if let AclSource::Collection(key) = &mut entry.source {
                        key.id = SortKey::Max;
                        if entry.priority == Some(first) {
                            key.priority = SortKey::Max;
                        }
                    }
                }
                vec![Rule { holders, ..rule }]
            }
            None => self.deny_all(&holders),
        }
    }

    /// A misspelt key may be the title or the scope, either of which says who holds the role.
    fn role(&self) -> Vec<Rule> {
        let mut heading = self.record.body.clone();
        if let Some(members) = heading.as_object_mut() {
            members.shift_remove("permissions");
            members.shift_remove("capabilities");
        }
        let holders = compile(&self.record.key, &heading, self.settings)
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
                    .map(|name| Holder::Role(name.into()))
                    .collect()
            });
        self.deny_all(&holders.unwrap_or_else(|| self.everyone()))
    }

    /// A model only grants, but its stamp also holds for a create that something else allows.
    fn model(&self) -> Rule {
        let scope = Scope::Collection {
            name: Some(self.record.key.id.clone()),
            actions: Actions::CREATE,
            gated: false,
        };
        self.deny(&self.everyone(), scope)
    }

    /// The same goes for a permission, which has a stamp only if it is a tenant's.
    fn permission(&self) -> Option<Rule> {
        let scope = |name, actions| Scope::Collection {
            name,
            actions,
            gated: false,
        };
        match self.part(&["role_Id", "collection", "action", "tenant_Id"], json!({})) {
            _ if !self.settings.multi_tenant => None,
            Some(Rule {
                holders,
                scope: Scope::Collection { name, actions, .. },
                terms,
                ..
            }) => {
                let mut deny = self.deny(&holders, scope(name, actions & Actions::WRITE));
                deny.terms.tenant = terms.tenant;
                Some(deny)
            }
            _ => Some(self.deny(&self.everyone(), scope(None, Actions::WRITE))),
        }
    }

    /// An issuer that is not known may be a known one under its old name.
    fn account(&self) -> Account {
        let Key { id, issuer, .. } = self.record.key.clone();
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
        let (mut read, _) = compile(&Key::new(key.kind, "part"), &rest, self.settings).ok()?;
        let id = key.id.as_str().into();
        (read.rules.pop().and_then(Arc::into_inner)).map(|rule| Rule { id, ..rule })
    }

    /// Whoever is granted anything.
    fn everyone(&self) -> Vec<Holder> {
        let holders: HashSet<_> = self.sound.iter().flat_map(|rule| &rule.holders).collect();
        holders.into_iter().cloned().collect()
    }

    fn deny_all(&self, holders: &[Holder]) -> Vec<Rule> {
        let anywhere = || Pattern {
            segments: Vec::new(),
            open_ended: true,
        };
        let actions = Actions::all();
        let scopes = [
            Scope::Route {
                path: anywhere(),
                methods: Methods::all(),
            },
            Scope::Collection {
                name: None,
                actions,
                gated: false,
            },
            Scope::Named {
                path: anywhere(),
                actions,
            },
        ];
        scopes.map(|scope| self.deny(holders, scope)).into()
    }

    fn deny(&self, holders: &[Holder], scope: Scope) -> Rule {
        Rule {
            id: format!("broken/{}", self.record.key).into(),
            holders: holders.to_vec(),
            effect: Effect::Deny,
            scope,
            terms: Terms::default(),
            ambiguities: Box::default(),
        }
    }
}
