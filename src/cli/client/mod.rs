//! Lists and runs the client commands, which talk to the HTTP API or to the cluster, and maps their errors to exit
//! codes.

mod actions;
mod api;
mod customers;
mod deliveries;
pub mod erase;
mod events;
mod explain;
pub mod import;
pub mod input;
mod listen;
pub mod output;
mod preview;
mod publish;
mod relay;
mod repair;
mod status;
mod status_sources;
mod subscriptions;
pub mod target;
mod tunnel;
mod ui;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show how every subscription is doing, worst first
    Status(status::Args),
    /// Open the web console, signed in
    Ui(ui::Args),
    /// Say what became of an event at each subscription
    Explain(explain::Args),
    /// Publish events from the command line, a file or standard input
    Publish(publish::Args),
    /// List events, newest first
    Events(events::ListArgs),
    /// Print events as they are published
    Tail(events::TailArgs),
    /// List deliveries, or show one with its attempts
    Deliveries(deliveries::Args),
    /// Send failed deliveries again
    Requeue(actions::RequeueArgs),
    /// End pending deliveries as failed, so that those behind them go on
    Cancel(repair::CancelArgs),
    /// Send delivered or failed deliveries again
    Resend(repair::ResendArgs),
    /// Send a subscription the events of a time range again
    Replay(actions::ReplayArgs),
    /// Lift a suspension by outboxd, and retry now
    Resume(actions::Args),
    /// Send a subscription a test event, and wait for the answer
    Test(actions::TestArgs),
    /// Remove a subscription's backlog for good
    Purge(actions::PurgeArgs),
    /// Show what a manifest would do with an event, offline
    Preview(preview::Args),
    /// Receive webhooks and print them, or forward a namespace's events to a local program
    Listen(listen::Args),
    /// Publish the rows of an application's outbox table in PostgreSQL, MySQL, MariaDB or SQLite
    Relay(relay::Args),
    /// Create, list and delete subscriptions, and rotate their secrets
    #[command(subcommand)]
    Subscriptions(subscriptions::Command),
    /// List a portal's customers, make and revoke their tokens, and remove them
    #[command(subcommand)]
    Customers(customers::Command),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status(args) => status::run(args).await,
        Command::Ui(args) => ui::run(args).await,
        Command::Explain(args) => explain::run(args).await,
        Command::Publish(args) => publish::run(args).await,
        Command::Events(args) => events::list(args).await,
        Command::Tail(args) => events::tail(args).await,
        Command::Deliveries(args) => deliveries::run(args).await,
        Command::Requeue(args) => actions::requeue(args).await,
        Command::Cancel(args) => repair::cancel(args).await,
        Command::Resend(args) => repair::resend(args).await,
        Command::Replay(args) => actions::replay(args).await,
        Command::Resume(args) => actions::resume(args).await,
        Command::Test(args) => actions::test(args).await,
        Command::Purge(args) => actions::purge(args).await,
        Command::Preview(args) => preview::run(args).await,
        Command::Listen(args) => listen::run(args).await,
        Command::Relay(args) => relay::run(args).await,
        Command::Subscriptions(command) => subscriptions::run(command).await,
        Command::Customers(command) => customers::run(command).await,
    }
}

/// The errors that a script can tell apart by their exit code. Any other error exits with 1, and wrong usage with 2.
#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    /// The command ran, but what it found is a failure, such as an unhealthy subscription or an invalid signature.
    #[error("{0}")]
    CheckFailed(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    NotAllowed(String),
    /// Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Refused(String),
    /// The API refused the request's body, and would refuse the same body again.
    #[error("{why}")]
    Unacceptable {
        why: String,
        /// The indexes in the batch of the events whose ids are already taken. It is empty if the body was refused for
        /// another reason.
        conflicts: Vec<usize>,
    },
}

impl CommandError {
    pub fn of_status(status: u16, message: String) -> Self {
        match status {
            401 | 403 => Self::NotAllowed(message),
            404 => Self::NotFound(message),
            429 | 500.. => Self::Unavailable(message),
            _ => Self::Refused(message),
        }
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Refused(_) | Self::Unacceptable { .. } => 1,
            Self::CheckFailed(_) => 3,
            Self::NotFound(_) => 4,
            Self::NotAllowed(_) => 5,
            Self::Unavailable(_) => 6,
        })
    }
}

impl From<crate::cluster::Error> for CommandError {
    fn from(error: crate::cluster::Error) -> Self {
        Self::of_status(error.code().unwrap_or(503), error.to_string())
    }
}

/// Makes a call to the Kubernetes API, and turns its error into a `CommandError` so that the exit code fits the cause.
async fn kube_call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CommandError> {
    Ok(crate::cluster::call(request).await?)
}
