//! `docgate role`, `docgate user` and `docgate tool`.

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::CliError;
use super::client::{AdminClient, ConnectionOptions};
use super::output::{CommandOutput, cell, table};
use super::term::TermOptions;
use crate::policy::RecordKind;

#[derive(Subcommand)]
pub(in crate::cli) enum RoleAction {
    /// Create a role with no rights
    Create {
        /// The role's id
        role: String,
        /// A second name that the role answers to
        #[arg(long)]
        title: Option<String>,
        /// Who holds it without being assigned it
        #[arg(long, default_value = "normal", value_parser = ["normal", "anonymous", "user-default", "runnable-default"])]
        scope: String,
    },
    #[command(flatten)]
    Common(CommonAction),
    /// Give a role to a user
    Assign {
        #[command(flatten)]
        membership: Membership,
        #[command(flatten)]
        term: TermOptions,
    },
    /// Take a role from a user
    Unassign(Membership),
}

#[derive(Args)]
pub(in crate::cli) struct Membership {
    /// The role's id or title
    role: String,
    /// The id in the user's tokens
    user: String,
    /// Whose user it is [default: the issuer of your token]
    #[arg(long)]
    issuer: Option<String>,
}

#[derive(Args)]
pub(in crate::cli) struct Accounts<New: Args> {
    #[command(flatten)]
    pub connection: ConnectionOptions,
    /// Whose account it is [default: the issuer of your token]
    #[arg(long, global = true)]
    issuer: Option<String>,
    #[command(subcommand)]
    action: AccountAction<New>,
}

#[derive(Subcommand)]
enum AccountAction<New: Args> {
    /// Create a record with no rights
    Create(New),
    #[command(flatten)]
    Common(CommonAction),
    /// Give it a role
    Assign {
        /// The id in its tokens
        id: String,
        /// The role's id or title
        role: String,
        #[command(flatten)]
        term: TermOptions,
    },
    /// Take a role from it
    Unassign {
        /// The id in its tokens
        id: String,
        /// The role's id or title
        role: String,
    },
}

#[derive(Args)]
pub(in crate::cli) struct NewUser {
    /// The id in the user's tokens
    pub id: String,
}

#[derive(Args)]
pub(in crate::cli) struct NewTool {
    /// The id in the tool's tokens
    pub id: String,
    /// Make it a script or job, which holds roles and skips the route gate
    #[arg(long)]
    pub runnable: bool,
}

#[derive(Subcommand)]
pub(in crate::cli) enum CommonAction {
    /// List them all, with those from policy files
    List,
    /// Delete one, with all that it was granted
    Delete {
        /// Its id
        id: String,
    },
    /// Grant a capability, or replace the one of that id
    Grant {
        /// The id of the role, user or tool
        id: String,
        /// A name to revoke it by
        #[arg(long)]
        cap_id: String,
        /// What it allows
        #[arg(long, ignore_case = true, value_parser = ["read", "create", "modify", "delete", "write"])]
        op: String,
        /// Where, with the wildcards {any}, {self} and {...}
        #[arg(long)]
        path: String,
    },
    /// Revoke a capability
    Revoke {
        /// The id of the role, user or tool
        id: String,
        /// The name that it was granted under
        #[arg(long)]
        cap_id: String,
    },
}

/// The records of one kind, and for accounts of one issuer.
struct RecordClient<'a> {
    client: &'a AdminClient,
    kind: RecordKind,
    issuer: Option<&'a str>,
}

impl RoleAction {
    pub(super) fn run(&self, client: &AdminClient) -> Result<CommandOutput, CliError> {
        let roles = client.records(RecordKind::Roles, None);
        let change = |term, Membership { role, user, issuer }: &Membership| {
            let users = client.records(RecordKind::Users, issuer.as_deref());
            users.change_role(term, user, role)
        };
        match self {
            Self::Create { role, title, scope } => roles.create(
                &json!({"_id": role, "title": title.as_ref().unwrap_or(role), "scope": scope}),
            ),
            Self::Common(action) => roles.run(action),
            Self::Assign { membership, term } => change(Some(term), membership),
            Self::Unassign(membership) => change(None, membership),
        }
    }
}

impl<New: Args> Accounts<New> {
    /// `record` makes the body of a new account.
    pub(super) fn run(
        &self,
        client: &AdminClient,
        kind: RecordKind,
        record: fn(&New) -> Value,
    ) -> Result<CommandOutput, CliError> {
        let records = client.records(kind, self.issuer.as_deref());
        match &self.action {
            AccountAction::Create(new) => records.create(&record(new)),
            AccountAction::Common(action) => records.run(action),
            AccountAction::Assign { id, role, term } => records.change_role(Some(term), id, role),
            AccountAction::Unassign { id, role } => records.change_role(None, id, role),
        }
    }
}

impl AdminClient {
    fn records<'a>(&'a self, kind: RecordKind, issuer: Option<&'a str>) -> RecordClient<'a> {
        RecordClient {
            client: self,
            kind,
            issuer,
        }
    }
}

impl RecordClient<'_> {
    fn run(&self, action: &CommonAction) -> Result<CommandOutput, CliError> {
        let kind = self.kind.name();
        let (json, text) = match action {
            CommonAction::List => return self.list(),
            CommonAction::Delete { id } => {
                self.send(Method::DELETE, &[id], None)?;
                (json!({"deleted": id}), format!("deleted {kind}/{id}"))
            }
            CommonAction::Grant {
                id,
                cap_id,
                op,
                path,
            } => {
                let capability = json!({"op": op, "path": path});
                let held = self.send(
                    Method::PUT,
                    &[id, "capabilities", cap_id],
                    Some(&capability),
                )?;
                (held, format!("granted {cap_id} to {kind}/{id}"))
            }
            CommonAction::Revoke { id, cap_id } => {
                let held = self.send(Method::DELETE, &[id, "capabilities", cap_id], None)?;
                (held, format!("revoked {cap_id} from {kind}/{id}"))
            }
        };
        Ok(CommandOutput { json, text })
    }

    fn create(&self, body: &Value) -> Result<CommandOutput, CliError> {
        let json = self.send(Method::POST, &[], Some(body))?;
        let text = format!("created {}/{}", self.kind.name(), cell(&json, "_id"));
        Ok(CommandOutput { json, text })
    }

    /// Assigns the role for a term, or with none takes it away.
    fn change_role(
        &self,
        term: Option<&TermOptions>,
        id: &str,
        role: &str,
    ) -> Result<CommandOutput, CliError> {
        let method = term.map_or(Method::DELETE, |_| Method::PUT);
        let body = term.map(|term| term.members().into());
        let json = self.send(method, &[id, "roles", role], body.as_ref())?;
        let roles = cell(&json!({"roles": json}), "roles");
        let mut text = format!("roles of {}/{id}: {roles}", self.kind.name());
        text.extend(
            term.and_then(TermOptions::end)
                .map(|end| format!("\n{role} ends {end}")),
        );
        Ok(CommandOutput { json, text })
    }

    fn list(&self) -> Result<CommandOutput, CliError> {
        let mut records = self.client.list(self.kind)?;
        records.retain(|record| {
            self.issuer
                .is_none_or(|issuer| cell(record, "issuer") == issuer)
        });
        let own: &[&str] = match self.kind {
            RecordKind::Roles => &["title", "scope"],
            RecordKind::Tools => &["issuer", "runnable", "roles"],
            _ => &["issuer", "roles", "groups"],
        };
        let fields = [&["_id"], own, &["capabilities", "_source"]].concat();
        Ok(CommandOutput {
            text: table(&fields, &records),
            json: records.into(),
        })
    }

    fn send(
        &self,
        method: Method,
        below: &[&str],
        body: Option<&Value>,
    ) -> Result<Value, CliError> {
        let path = [&[self.kind.name()], below].concat();
        let query = self.issuer.map(|issuer| ("issuer", issuer));
        self.client.send(method, &path, query.as_slice(), body)
    }
}
