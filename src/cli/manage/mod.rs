//! The commands that talk to the admin API: `role`, `user`, `tool`, `revoke`, `import`, `export` and `store`.

mod client;
mod output;
mod principals;
mod revoke;
mod store;
mod term;
mod transfer;

use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use super::error::CliError;
use crate::policy::RecordKind;
use client::{AdminClient, ConnectionOptions};
use output::printable_lines;

#[derive(clap::Subcommand)]
pub(super) enum ManageCommand {
    /// Manage roles: their capabilities, and who holds them
    #[command(after_help = "Examples:
  docgate role create editor
  docgate role grant editor --cap-id posts --op write --path 'posts/{any}'
  docgate role assign editor ann
  docgate role assign support sue --for 2h --reason 'ticket 4711'")]
    Role {
        #[command(flatten)]
        connection: ConnectionOptions,
        #[command(subcommand)]
        action: principals::RoleAction,
    },
    /// Manage users' roles and capabilities
    #[command(after_help = "Examples:
  docgate user create ann
  docgate user assign ann editor
  docgate user list")]
    User(principals::Accounts<principals::NewUser>),
    /// Manage tools, which are service accounts and runnables
    #[command(after_help = "Examples:
  docgate tool create mailer --runnable
  docgate tool grant mailer --cap-id users --op read --path 'users/{any}'")]
    Tool(principals::Accounts<principals::NewTool>),
    /// Refuse a user's tokens, one token or a session, on every replica
    #[command(after_help = "Examples:
  docgate revoke --user ann --reason 'laptop lost'
  docgate revoke --token-file stolen.txt
  docgate revoke --list
  docgate revoke --user ann --lift")]
    Revoke(revoke::Revoke),
    /// Store the records of a policy file, all or none
    #[command(after_help = "Examples:
  docgate import policy.yaml
  docgate import acl.json --replace")]
    Import(transfer::Import),
    /// Print the stored records as a policy file
    #[command(after_help = "Examples:
  docgate export
  docgate export stored.json")]
    Export(transfer::Export),
    /// Choose which policy to keep after the store was emptied, replaced or restored
    #[command(after_help = "Examples:
  docgate store accept
  docgate store repair")]
    Store {
        #[command(flatten)]
        connection: ConnectionOptions,
        #[command(subcommand)]
        action: store::StoreAction,
    },
}

pub(super) fn run(config: &Path, command: &ManageCommand) -> Result<(), CliError> {
    let connection = match command {
        ManageCommand::Role { connection, .. } | ManageCommand::Store { connection, .. } => {
            connection
        }
        ManageCommand::User(users) => &users.connection,
        ManageCommand::Tool(tools) => &tools.connection,
        ManageCommand::Revoke(revoke) => &revoke.connection,
        ManageCommand::Import(import) => &import.connection,
        ManageCommand::Export(export) => &export.connection,
    };
    let client = AdminClient::new(config, connection)?;
    let report = match command {
        ManageCommand::Role { action, .. } => action.run(&client),
        ManageCommand::User(users) => {
            users.run(&client, RecordKind::Users, |new| json!({"_id": new.id}))
        }
        ManageCommand::Tool(tools) => tools.run(
            &client,
            RecordKind::Tools,
            |new| json!({"_id": new.id, "runnable": new.runnable}),
        ),
        ManageCommand::Revoke(revoke) => revoke.run(&client),
        ManageCommand::Import(import) => import.run(&client),
        ManageCommand::Export(export) => export.run(&client),
        ManageCommand::Store { action, .. } => action.run(&client),
    }?;
    Ok(match connection.json {
        true => writeln!(io::stdout(), "{:#}", report.json),
        false => writeln!(io::stdout(), "{}", printable_lines(&report.text)),
    }?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_character_but_the_line_feed_reaches_the_terminal() {
        let shown = printable_lines("é\u{1b}[2J\u{9b}2J\u{7f}\r\n");
        assert_eq!(shown, "é\u{fffd}[2J\u{fffd}2J\u{fffd}\u{fffd}\n");
    }
}
