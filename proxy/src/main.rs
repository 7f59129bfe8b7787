//! The `rowhome` command.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use rowhome::config::Config;
use rowhome::{demo, sidecar};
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
    Run(Settings),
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
    let outcome = match command {
        Command::Config(settings) => settings.load().map(|config| print!("{config}")),
        Command::Demo { engine, rtt, dir } => {
            runtime.block_on(until_stopped(demo::run(engine, Duration::from_millis(rtt), dir)))
        }
        Command::Run(settings) => {
            // After a panic the protocol's state cannot be trusted, and a restart recovers from the log.
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                report(panic);
                std::process::abort();
            }));
            runtime.block_on(until_stopped(sidecar::run(settings.load()?)))
        }
    };
    runtime.shutdown_background();
    outcome
}

async fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        ended = work => ended.map(drop),
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}
