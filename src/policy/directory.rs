//! Roles, users and tools: turns a token's identity into a `Caller`.

use std::collections::HashMap;
use std::sync::Arc;

use smol_str::SmolStr;

use super::{Account, Caller, Principal};
use crate::document::Identity;

#[derive(Clone, Debug)]
pub struct Role {
    pub id: String,
    pub title: Option<String>,
    pub scope: RoleScope,
}

/// Who holds a role without being assigned it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleScope {
    /// All people, with or without a token.
    Anonymous,
    /// Only callers with no token, as for Baasix's role `public`.
    NoToken,
    /// All people with a token.
    UserDefault,
    RunnableDefault,
    Normal,
}

#[derive(Clone, Debug)]
pub struct User {
    pub account: Arc<Account>,
    /// Roles and groups alike.
    pub roles: Vec<Assignment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub role: String,
    /// When it ends, in milliseconds since 1970.
    pub until: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Tool {
    pub account: Arc<Account>,
    pub runnable: bool,
    /// Only a runnable has any.
    pub roles: Vec<Assignment>,
}

/// What a policy says of one account, apart from its own rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountRecord<'a> {
    pub kind: AccountKind,
    pub roles: &'a [Assignment],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccountKind {
    User,
    Tool,
    Runnable,
    /// Its stored record is broken.
    Blocked,
}

/// Its maps are persistent, so a copy with one more user costs the same at any size.
#[derive(Clone, Debug, Default)]
pub(super) struct Directory {
    roles: Arc<Roles>,
    users: imbl::HashMap<Arc<Account>, Vec<Assignment>>,
    tools: imbl::HashMap<Arc<Account>, Tool>,
    /// Accounts whose stored record is broken, each with the principal that is denied everything.
    blocked: imbl::HashMap<Arc<Account>, Principal>,
}

#[derive(Debug, Default)]
struct Roles {
    all: Vec<Role>,
    /// A role's title by its `_id`, and the other way round.
    aliases: HashMap<String, String>,
    defaults: Vec<(RoleScope, String)>,
}

impl Assignment {
    pub fn lasting(role: String) -> Self {
        Self { role, until: None }
    }

    fn holds_at(&self, now: i64) -> bool {
        self.until.is_none_or(|until| now < until)
    }
}

impl Directory {
    pub(super) fn roles(&self) -> &[Role] {
        &self.roles.all
    }

    pub(super) fn accounts(&self) -> HashMap<&Account, AccountRecord<'_>> {
        let record = |kind, roles| AccountRecord { kind, roles };
        let users = (self.users.iter()).map(|(it, roles)| (it, record(AccountKind::User, roles)));
        let tools = self.tools.iter().map(|(it, tool)| match tool.runnable {
            true => (it, record(AccountKind::Runnable, &tool.roles)),
            false => (it, record(AccountKind::Tool, &[])),
        });
        let blocked = (self.blocked.keys()).map(|it| (it, record(AccountKind::Blocked, &[])));
        // The last record of an account is the one that `caller` goes by.
        let all = users.chain(tools).chain(blocked);
        all.map(|(account, record)| (&**account, record)).collect()
    }

    pub(super) fn set_roles(&mut self, all: Vec<Role>) {
        let mut roles = Roles::default();
        for role in &all {
            if let Some(title) = &role.title {
                roles.aliases.insert(role.id.clone(), title.clone());
                roles.aliases.insert(title.clone(), role.id.clone());
            }
            if role.scope != RoleScope::Normal {
                roles.defaults.push((role.scope, role.id.clone()));
            }
        }
        self.roles = Arc::new(Roles { all, ..roles });
    }

    pub(super) fn set_blocked(&mut self, accounts: Vec<(Arc<Account>, Principal)>) {
        self.blocked = accounts.into_iter().collect();
    }

    pub(super) fn add(
        &mut self,
        users: impl IntoIterator<Item = User>,
        tools: impl IntoIterator<Item = Tool>,
    ) {
        self.users
            .extend(users.into_iter().map(|user| (user.account, user.roles)));
        self.tools
            .extend(tools.into_iter().map(|tool| (tool.account.clone(), tool)));
    }

    pub(super) fn remove(&mut self, account: &Account) {
        self.users.remove(account);
        self.tools.remove(account);
    }

    pub(super) fn role_names<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        match self.roles.aliases.get(name) {
            None => vec![name],
            Some(other) if self.roles().iter().any(|role| role.id == name) => vec![name, other],
            Some(other) => vec![other, name],
        }
    }

    pub(super) fn caller(&self, identity: Option<Arc<Identity>>, now: i64) -> Caller {
        let Some(identity) = identity else {
            let roles = self.ranked(
                (self.defaults(RoleScope::Anonymous)).chain(self.defaults(RoleScope::NoToken)),
            );
            return Caller::new(None, None, roles, vec![Principal::Anonymous]);
        };
        let acting = identity.actor.as_ref().or(identity.id.as_ref());
        let tool = acting.and_then(|id| find(&self.tools, id, &identity.issuer));
        if let Some((_, blocked)) = acting.and_then(|id| find(&self.blocked, id, &identity.issuer))
        {
            let mut principals = vec![blocked.clone()];
            principals.extend(tool.map(|(account, _)| Principal::Tool(account.clone())));
            return Caller::new(Some(identity), None, Vec::new(), principals);
        }
        if let Some((_, tool)) = tool {
            return self.tool(tool, identity, now);
        }
        // An unknown actor gets no rights. If it got the subject's, deleting a tool's record could
        // widen what its tokens may do.
        if identity.actor.is_some() {
            return Caller::new(Some(identity), None, Vec::new(), Vec::new());
        }
        let record = identity
            .id
            .as_ref()
            .and_then(|id| find(&self.users, id, &identity.issuer));
        let assigned = record
            .map(|(_, roles)| roles.as_slice())
            .unwrap_or_default();
        let roles = (identity.roles.iter())
            .chain(held(assigned, now))
            .chain(self.defaults(RoleScope::Anonymous))
            .chain(self.defaults(RoleScope::UserDefault));
        let mut principals = vec![Principal::Authenticated];
        principals.extend(record.map(|(account, _)| Principal::User(account.clone())));
        let (id, roles) = (identity.id.clone(), self.ranked(roles));
        let mut caller = Caller::new(Some(identity), id, roles, principals);
        caller.roles_until = next_end(assigned, now);
        caller
    }

    fn tool(&self, tool: &Tool, identity: Arc<Identity>, now: i64) -> Caller {
        let principals = vec![Principal::Tool(tool.account.clone())];
        if !tool.runnable {
            let id = Some(tool.account.id.clone());
            return Caller::new(Some(identity), id, Vec::new(), principals);
        }
        let roles = held(&tool.roles, now).chain(self.defaults(RoleScope::RunnableDefault));
        let trigger = identity.actor.as_ref().and(identity.id.clone());
        let mut caller = Caller::new(Some(identity), trigger, self.ranked(roles), principals);
        caller.runnable = true;
        caller.roles_until = next_end(&tool.roles, now);
        caller
    }

    fn defaults(&self, wanted: RoleScope) -> impl Iterator<Item = &String> {
        self.roles
            .defaults
            .iter()
            .filter(move |(scope, _)| *scope == wanted)
            .map(|(_, id)| id)
    }

    /// A role is held under both its names, which share a rank.
    fn ranked<'a>(&'a self, names: impl Iterator<Item = &'a String>) -> Vec<(SmolStr, usize)> {
        let mut ranked = Vec::new();
        for (rank, name) in names.enumerate() {
            let spellings = [name].into_iter().chain(self.roles.aliases.get(name));
            ranked.extend(spellings.map(|name| (SmolStr::new(name), rank)));
        }
        ranked.sort_unstable();
        ranked.dedup_by(|later, first| later.0 == first.0);
        ranked
    }
}

fn held(assigned: &[Assignment], now: i64) -> impl Iterator<Item = &String> {
    let current = assigned.iter().filter(move |it| it.holds_at(now));
    current.map(|it| &it.role)
}

fn next_end(assigned: &[Assignment], now: i64) -> Option<i64> {
    let current = assigned.iter().filter(|it| it.holds_at(now));
    current.filter_map(|it| it.until).min()
}

fn find<'a, T>(
    records: &'a imbl::HashMap<Arc<Account>, T>,
    id: &str,
    issuer: &str,
) -> Option<(&'a Arc<Account>, &'a T)> {
    if records.is_empty() {
        return None;
    }
    [Some(issuer), None].into_iter().find_map(|issuer| {
        records.get_key_value(&Account {
            id: id.to_owned(),
            issuer: issuer.map(str::to_owned),
        })
    })
}
