//! The command line. A command parses its arguments, calls a running node and renders the reply.

mod block;
mod bucket;
mod console;
mod dev;
mod health;
mod key;
mod layout;
mod layout_pages;
mod logs;
mod meta;
mod node;
mod progress;
mod repair;
mod restore;
mod server;
mod session;
mod stats;
mod status;
mod terminal;
mod text;
mod worker;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{ArgAction, Args, CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use tracing_subscriber::filter::LevelFilter;

use crate::node::config::{self, Config, LogFormat};
use session::Session;

/// For disk writes that are under way when the program ends.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// A durable, leaderless, S3-compatible object store
#[derive(Parser)]
// `-h` names the host, as in Garage.
#[command(name = "carport", version, disable_help_flag = true)]
struct Cli {
    #[command(flatten)]
    options: Options,
    /// Print help
    #[arg(long, global = true, action = ArgAction::Help)]
    help: Option<bool>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Options {
    /// The config file [default: $CARPORT_CONFIG_FILE, $GARAGE_CONFIG_FILE, or /etc/garage.toml if it exists]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The node to talk to [default: $CARPORT_RPC_HOST, $GARAGE_RPC_HOST, or the one in the config file]
    #[arg(short = 'h', long, value_name = "[ID@]HOST:PORT")]
    rpc_host: Option<String>,
    /// The cluster's secret; other users of this machine can see it, so prefer a file
    #[arg(short = 's', long, value_name = "SECRET")]
    rpc_secret: Option<String>,
    /// A file that holds the cluster's secret
    #[arg(long, value_name = "FILE", conflicts_with = "rpc_secret")]
    rpc_secret_file: Option<String>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Server(server::Server),
    /// Run a cluster on this machine, to try things on
    Dev(dev::Dev),
    /// Show a node's id, or connect nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Take, list and restore snapshots of the metadata
    #[command(subcommand)]
    Meta(meta::Command),
    #[command(flatten)]
    Remote(Remote),
    /// Print a link that signs in to the web console
    Console,
    /// Print a script with which a shell completes these commands
    Completions { shell: Shell },
}

#[derive(Subcommand)]
enum Remote {
    /// Show the nodes of the cluster and their health
    Status,
    /// Tell whether quorums can be met; exits with 1 if not
    Health,
    /// Show what each reachable node holds, has repaired and has served
    Stats,
    /// Choose which nodes hold the data
    #[command(subcommand)]
    Layout(layout::Command),
    /// Manage buckets, and who may use them
    #[command(subcommand)]
    Bucket(bucket::Command),
    /// Manage access keys
    #[command(subcommand)]
    Key(key::Command),
    /// Check and repair data now, without waiting for the timers
    Repair(repair::Repair),
    /// Show background work
    #[command(subcommand)]
    Worker(worker::Command),
    /// Show data blocks that are in trouble
    #[command(subcommand)]
    Block(block::Command),
}

impl Options {
    fn host(&self) -> Option<String> {
        let variable = |name| std::env::var(name).ok().filter(|host| !host.is_empty());
        self.rpc_host.clone().or_else(|| variable("CARPORT_RPC_HOST")).or_else(|| variable("GARAGE_RPC_HOST"))
    }

    fn load_config(&self) -> Result<Config> {
        let mut variables = config::variables()?;
        let given = match (&self.rpc_secret, &self.rpc_secret_file) {
            (Some(secret), _) => {
                config::parse_secret(secret).map_err(|why| anyhow::anyhow!("--rpc-secret {why}"))?;
                Some(("CARPORT_RPC_SECRET", secret))
            }
            (None, file) => file.as_ref().map(|file| ("CARPORT_RPC_SECRET_FILE", file)),
        };
        if let Some((name, value)) = given {
            variables.retain(|name, _| !name.contains("_RPC_SECRET"));
            variables.insert(name.into(), value.clone());
        }
        Config::load(config::find_file(self.config.clone(), &variables).as_deref(), variables)
    }
}

/// The whole program.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(arguments());
    let json = cli.options.json;
    // A server starts its own, once it has read its configuration.
    if !matches!(cli.command, Command::Server(_)) {
        logs::start(LevelFilter::WARN, LogFormat::Text);
    }
    let outcome = runtime().context("cannot start threads").and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        runtime.shutdown_timeout(EXIT_TIMEOUT);
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let message = format!("{error:#}");
    let lines = if json {
        serde_json::json!({ "error": message }).to_string() + "\n"
    } else {
        message.lines().map(|line| format!("error: {}\n", text::safe(line))).collect()
    };
    let _ = std::io::stderr().write_all(lines.as_bytes());
    ExitCode::FAILURE
}

/// One core is left to the threads that commit, hash and compact. Requests that hop between threads cost a third more.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    tokio::runtime::Builder::new_multi_thread().worker_threads((cores - 1).max(1)).enable_all().build()
}

async fn run(Cli { options, command, .. }: Cli) -> Result<()> {
    let command = match command {
        Command::Server(server) => return server.run(options).await,
        Command::Dev(dev) => return dev.run(&options).await,
        Command::Node(command) => return command.run(&options).await,
        Command::Console => return console::console(&options),
        Command::Completions { shell } => return completions(shell),
        Command::Meta(command) => return command.run(&options).await,
        Command::Remote(command) => command,
    };
    let session = &Session::open(&options).await?;
    match command {
        Remote::Status => status::status(session).await,
        Remote::Health => health::health(session).await,
        Remote::Stats => stats::stats(session).await,
        Remote::Layout(command) => command.run(session).await,
        Remote::Bucket(command) => command.run(session).await,
        Remote::Key(command) => command.run(session).await,
        Remote::Repair(command) => command.run(session).await,
        Remote::Worker(command) => command.run(session).await,
        Remote::Block(command) => command.run(session).await,
    }
}

fn completions(shell: Shell) -> Result<()> {
    // The generator would panic if it wrote to a pipe that has closed.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "carport", &mut script);
    terminal::print(&String::from_utf8_lossy(&script))
}

/// A `-h` with no host after it can only be a wish for help.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if !arguments.iter().any(|argument| argument == "--")
        && let Some(last) = arguments.last_mut().filter(|last| *last == "-h")
    {
        *last = "--help".into();
    }
    arguments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_arguments_clash() {
        Cli::command().debug_assert();
    }

    #[test]
    fn dash_c_is_the_config_before_the_verb_and_the_capacity_after_it() {
        let cli = Cli::parse_from("carport -c a.toml layout assign -z z -c 50G abcd --json".split(' '));
        assert_eq!((cli.options.config, cli.options.json), (Some("a.toml".into()), true));
    }
}
