//! Parses the command line and runs the command. Each command, or group of related commands, has a file of its own.

mod check;
mod client;
mod crds;
mod delivery;
mod dev;
mod dispatcher;
mod erase;
mod import;
mod keys;
mod migrate;
mod operator;
mod process;
mod sandbox;
mod signature;
mod trial_secret;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::process::block_on;

/// Delivers a PostgreSQL transactional outbox to the subscriptions that a Kubernetes cluster declares.
///
/// The servers take the database from DATABASE_URL, and the cluster from KUBECONFIG or the pod. The other commands follow
/// kubectl's habits, and also run as `kubectl outboxd`.
#[derive(Parser)]
#[command(name = "outboxd", version, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Client(Box<client::Command>),
    /// Judge manifests offline, as the API server and the operator would
    Check(check::Args),
    /// Run the manifests of a folder on this machine, with PostgreSQL and no cluster
    Dev(Box<dev::Args>),
    /// Turn another outbox's configuration into manifests, or its users' hooks into a portal's endpoints
    Import(Box<import::Args>),
    /// Print the headers that sign a body
    Sign(Box<signature::SignArgs>),
    /// Check a request's signature, and say why if it does not match
    Verify(Box<signature::VerifyArgs>),
    /// Create or upgrade the `outbox` schema
    Migrate(migrate::Args),
    /// Sync subscriptions and their Secrets into the database
    Operator(Box<operator::Args>),
    /// Route and deliver events; run as many as you like
    Dispatcher(Box<dispatcher::Args>),
    /// Print the CustomResourceDefinitions
    Crds(crds::Args),
    /// Remove the events of a subject, source, id or customer, or all that a namespace has stored
    Erase(Box<erase::Args>),
    /// Create the Secret of the chart's trial database, unless it exists
    TrialSecret(trial_secret::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Run filters, templates and schemas for the process that started this one
    #[command(hide = true)]
    Sandbox,
}

pub fn main() -> ExitCode {
    crate::tls::crypto().install_default().expect("no provider is installed before this one");
    let result = match Cli::parse().command {
        Command::Client(command) => block_on(client::run(*command)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "outboxd", &mut script);
            client::output::print(&String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Check(args) => block_on(check::run(args)),
        Command::Import(args) => import::run(*args),
        Command::Sign(args) => signature::sign(*args),
        Command::Verify(args) => signature::verify(*args),
        Command::Sandbox => sandbox::run(),
        Command::Dev(args) => dev::run(*args),
        Command::Migrate(args) => block_on(migrate::run(args)),
        Command::Operator(args) => block_on(operator::run(*args)),
        Command::Dispatcher(args) => dispatcher::run(*args),
        Command::Crds(args) => crds::run(&args),
        Command::Erase(args) => block_on(erase::run(*args)),
        Command::TrialSecret(args) => block_on(trial_secret::run(args)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", client::output::sanitize(&error.to_string()));
            error.downcast_ref::<client::CommandError>().map_or(ExitCode::FAILURE, client::CommandError::exit_code)
        }
    }
}
