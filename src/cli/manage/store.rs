//! `docgate store`

use http::Method;

use super::client::AdminClient;
use super::output::CommandOutput;
use crate::cli::error::CliError;

#[derive(clap::Subcommand)]
pub(in crate::cli) enum StoreAction {
    /// Follow the store as it is now, and give up the changes that it has lost
    Accept,
    /// Write the policy in force back to the store
    Repair,
}

impl StoreAction {
    pub(super) fn run(&self, client: &AdminClient) -> Result<CommandOutput, CliError> {
        let (route, done) = match self {
            Self::Accept => ("accept", "records changed in the policy in force"),
            Self::Repair => ("repair", "records changed in the store"),
        };
        let json = client.send(Method::POST, &["store", route], &[], None)?;
        let count = json.get("differences").and_then(|count| count.as_u64());
        let text = format!("{done}: {}", count.unwrap_or_default());
        Ok(CommandOutput { json, text })
    }
}
