//! The `docgate` command.

mod check;
mod demo;
mod diff;
mod error;
mod explain;
mod explanation_text;
mod init;
mod manage;
mod markdown;
mod policy_source;
mod probe;
mod replay;
mod serve;
mod terminal;
mod test;
mod token;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::observe::diagnostics::{self, Stderr};
use error::CliError;
use terminal::Palette;

/// Route, document and field authorization in front of an existing MongoDB REST API.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with `docgate demo`, or with `docgate init` for your own API. `docgate help COMMAND` has examples."
)]
struct Arguments {
    /// The configuration file
    #[arg(
        long,
        short,
        global = true,
        default_value = "gateway.toml",
        value_name = "FILE"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: CliCommand,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Run the gateway
    #[command(after_help = "It reloads its files when they change, and on SIGHUP. \
        With `mode = \"shadow\"` it logs decisions and enforces nothing.

Examples:
  docgate serve
  docgate serve --config /etc/docgate/gateway.toml")]
    Serve,
    /// Write a first configuration, policy and test cases from a running backend
    Init(init::InitOptions),
    /// Report every error in the configuration and the policy, and warn of likely mistakes
    Check(check::CheckOptions),
    /// Check the configuration against the running backend, and print the lines that it lacks
    Probe(probe::ProbeOptions),
    /// Show what becomes of one request, and why; no server is needed
    Explain(explain::ExplainOptions),
    /// Run policy tests that are written as data
    Test(test::TestOptions),
    /// Compare two policy files, and list who would gain or lose what; no traffic is needed
    Diff(diff::DiffOptions),
    /// Decide the requests of a decision log again, and list who would gain or lose what
    Replay(replay::ReplayOptions),
    /// Sign a development token with the configured secret
    #[command(after_help = "Examples:
  docgate token --sub ann --role user
  docgate token --sub bob --role staff --claim department=sales --ttl 60")]
    Token(token::TokenOptions),
    /// Run the gateway before a small built-in orders API, and print requests to try
    #[command(after_help = "Examples:
  docgate demo
  docgate demo --listen 127.0.0.1:9090")]
    Demo(demo::DemoOptions),
    #[command(flatten)]
    Manage(manage::ManageCommand),
    /// Print a script that lets a shell complete docgate's commands and options
    #[command(after_help = "Examples:
  docgate completions bash > ~/.local/share/bash-completion/completions/docgate
  docgate completions zsh > \"${fpath[1]}/_docgate\"
  docgate completions fish > ~/.config/fish/completions/docgate.fish")]
    Completions {
        /// The shell
        shell: Shell,
    },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let Arguments { config, command } = Arguments::parse();
    diagnostics::init();
    let outcome = match command {
        CliCommand::Serve => serve::run(&config),
        CliCommand::Init(options) => block_on(init::run(&config, options)),
        CliCommand::Check(options) => check::run(&config, &options),
        CliCommand::Probe(options) => block_on(probe::run(&config, options)),
        CliCommand::Explain(options) => block_on(explain::run(&config, &options)),
        CliCommand::Test(options) => block_on(test::run(&config, &options)),
        CliCommand::Diff(options) => diff::run(&config, &options),
        CliCommand::Replay(options) => block_on(replay::run(&config, &options)),
        CliCommand::Completions { shell } => completions(shell),
        CliCommand::Token(options) => token::run(&config, options),
        CliCommand::Demo(options) => demo::run(&options),
        CliCommand::Manage(command) => manage::run(&config, &command),
    };
    let code = match &outcome {
        Ok(()) => 0,
        Err(CliError::Undecided(_)) => 2,
        Err(_) => 1,
    };
    outcome.or_else(|failure| report(&failure)).ok();
    Stderr.flush().ok();
    ExitCode::from(code)
}

fn report(failure: &CliError) -> io::Result<()> {
    match failure {
        CliError::Reported => Ok(()),
        CliError::Undecided(cause) => report(cause),
        // The reader of the output, such as `head`, has closed the pipe.
        CliError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        CliError::Problems(problems) if Palette::of(&io::stderr()).has_colour => {
            writeln!(Stderr, "{}", problems.coloured())
        }
        _ => writeln!(Stderr, "{failure}"),
    }
}

fn block_on(command: impl Future<Output = Result<(), CliError>>) -> Result<(), CliError> {
    let runtime = serve::runtime()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}

fn completions(shell: Shell) -> Result<(), CliError> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "docgate", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_and_argument_has_help() {
        let mut commands = vec![Arguments::command()];
        let mut silent = Vec::new();
        while let Some(command) = commands.pop() {
            let name = command.get_name();
            silent.extend(command.get_about().is_none().then(|| name.to_owned()));
            let arguments = command.get_arguments().filter(|it| it.get_help().is_none());
            silent.extend(arguments.map(|argument| format!("{name} {}", argument.get_id())));
            commands.extend(command.get_subcommands().cloned());
        }
        assert_eq!(silent, [""; 0]);
    }

    #[test]
    fn every_command_shows_examples() {
        let top = Arguments::command();
        let has_examples = |command: &&clap::Command| {
            let help = command.get_after_help().map(ToString::to_string);
            help.is_some_and(|help| help.contains(&format!("docgate {}", command.get_name())))
        };
        let without = top.get_subcommands().filter(|it| !has_examples(it));
        assert_eq!(
            Vec::from_iter(without.map(clap::Command::get_name)),
            [""; 0]
        );
    }
}
