//! An operator's commands. Those that act on a running cluster reach it on the peer port, as a sidecar does.

mod init;
mod uninstall;
mod verify;
mod watch;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use consensus::transport::Talk;
pub use init::init;
pub use sidecar::control::placement::USAGE as PLACE_USAGE;
use sidecar::control::{Reply, Request, Verb};
use sidecar::status::Member;
pub use uninstall::uninstall;
pub use verify::verify;
pub use watch::{cap, health, statements, status};

use crate::config::{Config, check_region};

const PRINTED_CHARACTERS_MAX: usize = 500;
const LOOK_GAP: Duration = Duration::from_millis(500);

/// Asks the sidecar that these settings are for.
async fn ask(config: &Config, request: Request) -> Result<Reply> {
    let (_, address) =
        config.regions.iter().find(|(name, _)| *name == config.region).context("`region` is not in [regions]")?;
    let mut talk = Talk::open(&config.security, address).await.map_err(|fault| anyhow!(fault))?;
    request.ask(&mut talk).await.map_err(|refusal| anyhow!(refusal))
}

/// Names and keys are users' text, and must not steer a terminal.
fn printable(text: &str) -> String {
    let shown = |it: char| if it.is_control() { it.escape_default().collect() } else { it.to_string() };
    text.chars()
        .take(PRINTED_CHARACTERS_MAX)
        .map(shown)
        .chain(text.chars().nth(PRINTED_CHARACTERS_MAX).map(|_| "…".into()))
        .collect()
}

async fn members(config: &Config) -> Result<Vec<Member>> {
    Ok(ask(config, Request::new(Verb::Status, "")).await?.members)
}

pub async fn check(config: &Config) -> Result<()> {
    let findings = config.backend.engine().context("a witness has no database")?.check().await?;
    for finding in &findings {
        println!("{}: {finding}", if finding.is_blocker { "blocker" } else { "note" });
    }
    let blockers = findings.iter().filter(|finding| finding.is_blocker).count();
    ensure!(blockers == 0, "the database cannot be used until {blockers} of these are mended");
    println!("Nothing stands in the way.");
    Ok(())
}

pub async fn add_region(config: &Config, name: String, address: &str) -> Result<()> {
    let (name, address) = check_region(name, address)?;
    // If it lost its `data_dir`, a region that knows no other would take itself for a new cluster.
    ensure!(config.regions.len() > 1, "first list {name} in [regions] of this region's settings; no restart is needed");
    ask(config, Request { address, ..Request::new(Verb::Add, &name) }).await?;
    println!(
        "Region {name} has a seat. Start its sidecar with an empty `data_dir`; `rowhome status` shows when it is ready."
    );
    Ok(())
}

pub async fn remove_region(config: &Config, name: String) -> Result<()> {
    ask(config, Request::new(Verb::Remove, &name)).await?;
    println!("Region {name} is out of the cluster. Its sidecar can be stopped.");
    Ok(())
}

pub async fn place(config: &Config, words: Vec<String>) -> Result<()> {
    println!("{}", ask(config, Request { words, ..Request::new(Verb::Place, "") }).await?.text);
    Ok(())
}

pub async fn void(config: &Config, entry: String) -> Result<()> {
    println!("{}", ask(config, Request::new(Verb::Void, entry)).await?.text);
    Ok(())
}

pub async fn repair(config: &Config, from: String) -> Result<()> {
    ask(config, Request::new(Verb::Repair, from)).await?;
    let mut shown = String::new();
    loop {
        let own = members(config)
            .await?
            .into_iter()
            .find(|member| member.name == config.region)
            .context("this region was removed")?;
        ask(config, Request::new(Verb::Repaired, "")).await.context("nothing was changed")?;
        if own.state != shown {
            println!("{}", printable(&own.state));
        }
        if own.is_ready {
            return Ok(());
        }
        shown = own.state;
        tokio::time::sleep(LOOK_GAP).await;
    }
}
