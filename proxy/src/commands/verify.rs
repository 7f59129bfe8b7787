//! Compares the regions' databases, and prints what differs.

use anyhow::{Result, ensure};
use sidecar::verify::{Comparison, Verdict};

use super::printable;
use crate::config::Config;

pub async fn verify(config: &Config) -> Result<()> {
    let members: Vec<_> = super::members(config).await?.into_iter().filter(|member| !member.is_witness).collect();
    for member in members.iter().filter(|member| !member.is_ready) {
        println!(
            "Region {} is not ready. If an alarm has stopped it, what it has yet to apply differs too.",
            member.name
        );
    }
    let say = |names: &[&str], words: &str| {
        println!("{}{words}", Vec::from_iter(names.iter().map(|name| printable(name))).join(" "));
    };
    let Verdict { is_audit, tables, differing_tables, definitions, differing_definitions, skipped } =
        Comparison::new(config, &members, 0, &say).run().await?;
    if !is_audit {
        println!(
            "Some region runs an earlier release, so only tables were compared, and by the images that are logged."
        );
    }
    let others = match differing_definitions {
        0 => String::new(),
        count => format!(", and {count} of {definitions} other definitions"),
    };
    ensure!(
        differing_tables + differing_definitions == 0,
        "{differing_tables} of {tables} tables differ{others}; `rowhome repair` replaces one region's database with another's"
    );
    ensure!(skipped == 0, "{skipped} of {tables} tables could not be compared, and the rest are the same; try again");
    if definitions > 0 {
        println!("All {definitions} definitions beside those of tables agree.");
    }
    println!("All {tables} tables are the same in {} regions.", members.len());
    Ok(())
}
