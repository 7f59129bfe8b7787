//! The `rowhome` command.

use std::io::IsTerminal;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use rowhome::config::Config;
use rowhome::sidecar::Exit;
use rowhome::{commands, demo, sidecar};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// SQL's parser recurses, within a limit on tokens that this leaves ample room for.
const STACK_BYTES: usize = 16 << 20;

/// Makes stock PostgreSQL, MariaDB or MySQL servers, one in each region, behave as one database that takes writes everywhere.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one region's sidecar
    Run {
        #[command(flatten)]
        settings: Settings,
        /// Replace what a new region's database holds with a copy of the cluster's
        #[arg(long)]
        overwrite: bool,
    },
    /// List what stands in the way of using a database. Changes nothing
    Check(Settings),
    /// Show the regions, as this one sees them
    Status(Settings),
    /// Add or remove a region, while the cluster serves
    #[command(subcommand)]
    Region(Change),
    /// Show or decide where rows live
    #[command(after_help = commands::PLACE_USAGE)]
    Place {
        /// One of the orders below
        #[arg(required = true, allow_negative_numbers = true)]
        words: Vec<String>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Compare all regions' rows at one position, and name those that differ
    Verify(Settings),
    /// Replace this region's database with a copy of another's
    Repair {
        #[command(flatten)]
        settings: Settings,
        /// The region to copy from
        #[arg(long, value_name = "REGION")]
        from: String,
    },
    /// Take all that is rowhome's out of this region's database. Stop its sidecar first
    Uninstall {
        #[command(flatten)]
        settings: Settings,
        /// Go on although the database lacks commits, or its log is gone
        #[arg(long)]
        force: bool,
    },
    /// Check the settings, and print them without their secrets
    Config(Settings),
    /// Start three regions on this machine, until Ctrl-C
    Demo {
        /// The servers to start
        #[arg(long, value_enum, default_value = "postgres")]
        engine: demo::Engine,
        /// Round-trip time between the regions, in milliseconds
        #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(..=400))]
        rtt: u64,
        /// Keep data and logs in this folder, instead of a temporary one
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
enum Change {
    /// Give a new region a seat. Start its sidecar afterwards
    Add {
        name: String,
        /// The host:port at which the others reach its `peer_listen`
        address: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Take a region's seat away, whether it is running or not
    Remove {
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(clap::Args)]
struct Settings {
    /// A TOML file. ROWHOME_* variables override it, or stand in for it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Settings {
    fn load(&self) -> Result<Config> {
        let readable =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Ok(Config::load(self.config.as_deref(), readable.collect())?)
    }
}

fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    let filter = EnvFilter::try_from_env("RUST_LOG").unwrap_or_else(|_| "warn,rowhome=info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rowhome: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(carry_out(command));
    runtime.shutdown_background();
    outcome
}

async fn carry_out(command: Command) -> Result<()> {
    match command {
        Command::Config(settings) => settings.load().map(|config| print!("{config}")),
        Command::Check(settings) => commands::check(&settings.load()?).await,
        Command::Status(settings) => commands::status(&settings.load()?).await,
        Command::Region(Change::Add { name, address, settings }) => {
            commands::add_region(&settings.load()?, name, &address).await
        }
        Command::Region(Change::Remove { name, settings }) => commands::remove_region(&settings.load()?, name).await,
        Command::Place { words, settings } => commands::place(&settings.load()?, words).await,
        Command::Verify(settings) => commands::verify(&settings.load()?).await,
        Command::Repair { settings, from } => commands::repair(&settings.load()?, from).await,
        Command::Uninstall { settings, force } => commands::uninstall(&settings.load()?, force).await,
        Command::Demo { engine, rtt, dir } => {
            tokio::select! { ended = demo::run(engine, Duration::from_millis(rtt), dir) => ended.map(drop), () = stop_signal()? => Ok(()) }
        }
        Command::Run { settings, overwrite } => {
            // After a panic the protocol's state cannot be trusted, and a restart recovers from the log.
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                report(panic);
                std::process::abort();
            }));
            match sidecar::run(settings.load()?, overwrite, stop_signal()?).await? {
                Exit::Stopped => Ok(()),
                Exit::StartAgain => Err(std::process::Command::new(std::env::current_exe()?)
                    .args(std::env::args_os().skip(1))
                    .exec()
                    .into()),
            }
        }
    }
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}
