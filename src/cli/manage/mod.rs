//! The commands that talk to the admin API: `role`, `user`, `tool`, `import` and `export`.

mod client;
mod holders;
mod output;
mod transfer;

use std::io::{self, Write};
use std::path::Path;

use super::error::Failure;
use client::{Client, Connection};
use output::printable;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Manage roles: their capabilities, and who holds them
    #[command(after_help = "Examples:
  docgate role create editor
  docgate role grant editor --cap-id posts --op write --path 'posts/{any}'
  docgate role assign editor ann")]
    Role {
        #[command(flatten)]
        connection: Connection,
        #[command(subcommand)]
        action: holders::RoleAction,
    },
    /// Manage users' roles and capabilities
    #[command(after_help = "Examples:
  docgate user create ann
  docgate user assign ann editor
  docgate user list")]
    User(holders::Accounts<holders::NewUser>),
    /// Manage tools, which are service accounts and runnables
    #[command(after_help = "Examples:
  docgate tool create mailer --runnable
  docgate tool grant mailer --cap-id users --op read --path 'users/{any}'")]
    Tool(holders::Accounts<holders::NewTool>),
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
}

pub(super) fn run(config: &Path, command: &Command) -> Result<(), Failure> {
    let connection = match command {
        Command::Role { connection, .. } => connection,
        Command::User(users) => &users.connection,
        Command::Tool(tools) => &tools.connection,
        Command::Import(import) => &import.connection,
        Command::Export(export) => &export.connection,
    };
    let client = Client::new(config, connection)?;
    let report = match command {
        Command::Role { action, .. } => action.run(&client),
        Command::User(users) => users.run(&client),
        Command::Tool(tools) => tools.run(&client),
        Command::Import(import) => import.run(&client),
        Command::Export(export) => export.run(&client),
    }?;
    Ok(match connection.json {
        true => writeln!(io::stdout(), "{:#}", report.json),
        false => writeln!(io::stdout(), "{}", printable(&report.text)),
    }?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_character_but_the_line_feed_reaches_the_terminal() {
        let shown = printable("é\u{1b}[2J\u{9b}2J\u{7f}\r\n");
        assert_eq!(shown, "é\u{fffd}[2J\u{fffd}2J\u{fffd}\u{fffd}\n");
    }
}
