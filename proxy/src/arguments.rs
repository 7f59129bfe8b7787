//! The command line.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};
use rowhome::config::Config;
use rowhome::{commands, demo};

const EXAMPLES: &str = "\
Examples:
  rowhome demo
  rowhome init --dir /etc/rowhome eu=db.eu.example.com:7432 us=db.us.example.com:7432 ap=db.ap.example.com:7432
  rowhome check --config /etc/rowhome/eu.toml
  rowhome run --config /etc/rowhome/eu.toml";

/// Makes stock PostgreSQL, MariaDB, MySQL or Redis servers, one in each region, behave as one database that takes writes everywhere.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// How to write logs, which go to standard error. RUST_LOG sets their level
    #[arg(long, global = true, value_enum, env = "ROWHOME_LOG_FORMAT", default_value = "text", display_order = 100)]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
pub enum Command {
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
    /// Write commented settings for each region of a new cluster, and its secrets
    Init {
        /// Each region, and where the others reach it. The first one's database is the truth at first start
        #[arg(required = true, value_name = "NAME=HOST:PORT")]
        regions: Vec<String>,
        /// The folder to write to. No file there is replaced
        #[arg(long, default_value = ".")]
        dir: PathBuf,
        /// The servers that the regions run
        #[arg(long, value_enum, default_value = "postgres")]
        engine: demo::Engine,
    },
    /// Show the regions, as this one sees them
    Status {
        #[command(flatten)]
        settings: Settings,
        /// Print JSON, with more detail
        #[arg(long)]
        json: bool,
    },
    /// Succeed if this region is ready, or else say why it is not
    Health(Settings),
    /// List the shapes of statements that cost this region the most round trips, with reasons and remedies
    Statements {
        #[command(flatten)]
        settings: Settings,
        /// How many, of at most 100
        #[arg(long, default_value_t = 10)]
        top: usize,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Limit how many statements of one shape run at once in this region, until its sidecar restarts
    Cap {
        /// How many, or off. With 0, all are refused
        most: String,
        /// A statement of that shape, or the id that `rowhome statements` gives it
        statement: String,
        #[command(flatten)]
        settings: Settings,
    },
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
    /// Give up an entry that no region can apply, and keep what was in it in a file
    Void {
        /// As this region's alarm names it, such as eu:1042
        entry: String,
        #[command(flatten)]
        settings: Settings,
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
    /// Print a shell's completions
    Completions {
        /// The shell to print them for
        shell: clap_complete::Shell,
    },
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
pub enum Change {
    /// Give a new region a seat. Start its sidecar afterwards
    Add {
        /// The new region's name
        name: String,
        /// The host:port at which the others reach its `peer_listen`
        address: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Take a region's seat away, whether it is running or not
    Remove {
        /// The region's name
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(clap::Args)]
pub struct Settings {
    /// A TOML file. ROWHOME_* variables override it, or stand in for it
    #[arg(long, value_name = "FILE", env = "ROWHOME_CONFIG")]
    config: Option<PathBuf>,
}

impl Settings {
    pub fn load(&self) -> Result<Config> {
        let readable =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Ok(Config::load(self.config.as_deref(), readable.collect())?)
    }
}
