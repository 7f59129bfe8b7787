//! The `rowhome` command.

mod arguments;

use std::io::IsTerminal;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use rowhome::{commands, demo};
use sidecar::host::{self, Exit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use self::arguments::{Arguments, Change, Command, LogFormat};

/// SQL's parser recurses, within a limit on tokens that this leaves ample room for.
const STACK_BYTES: usize = 16 << 20;

/// With the system's allocator, resident memory went on rising with each buffer that the log wrote out.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Arguments { command, log_format } = Arguments::parse();
    let filter = EnvFilter::try_from_env("RUST_LOG").unwrap_or_else(|_| "warn,rowhome=info".into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    match log_format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    let Err(error) = run(command) else { return ExitCode::SUCCESS };
    match log_format {
        LogFormat::Json if tracing::enabled!(tracing::Level::ERROR) => tracing::error!("{error:#}"),
        _ => eprintln!("rowhome: {error:#}"),
    }
    ExitCode::FAILURE
}

fn run(command: Command) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    // The database beside it needs more processor time than it does, and threads that wake each other only add to that.
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    }
    let runtime = builder.enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(carry_out(command));
    runtime.shutdown_background();
    outcome
}

async fn carry_out(command: Command) -> Result<()> {
    match command {
        Command::Config(settings) => settings.load().map(|config| print!("{config}")),
        Command::Check(settings) => commands::check(&settings.load()?).await,
        Command::Init { regions, dir, engine } => commands::init(&dir, engine, &regions),
        Command::Status { settings, json } => commands::status(&settings.load()?, json).await,
        Command::Health(settings) => commands::health(&settings.load()?).await,
        Command::Statements { settings, top, json } => commands::statements(&settings.load()?, top, json).await,
        Command::Cap { most, statement, settings } => commands::cap(&settings.load()?, vec![most, statement]).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "rowhome", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
        }
        Command::Region(Change::Add { name, address, settings }) => {
            commands::add_region(&settings.load()?, name, &address).await
        }
        Command::Region(Change::Remove { name, settings }) => commands::remove_region(&settings.load()?, name).await,
        Command::Place { words, settings } => commands::place(&settings.load()?, words).await,
        Command::Verify(settings) => commands::verify(&settings.load()?).await,
        Command::Repair { settings, from } => commands::repair(&settings.load()?, from).await,
        Command::Void { entry, settings } => commands::void(&settings.load()?, entry).await,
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
            let config = settings.load()?;
            match host::run(config.backend.engine(), &config, overwrite, stop_signal()?).await? {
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
