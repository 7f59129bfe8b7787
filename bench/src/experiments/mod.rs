//! Each experiment gives one table of the manual.

pub mod applying;
pub mod commit;
pub mod cost;
pub mod floor;
pub mod memory;
pub mod proxy;
pub mod redis;
pub mod scale;
pub mod scan;
pub mod sysbench;
pub mod throughput;
pub mod timeline;
pub mod trips;

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};

use crate::load::Samples;
use crate::systems::Kind;

/// Runs a program to its end, and gives what it printed.
async fn output(program: impl AsRef<OsStr>, arguments: &[&str]) -> Result<String> {
    let ended = tokio::process::Command::new(&program).args(arguments).kill_on_drop(true).output().await?;
    let text = String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned();
    ensure!(ended.status.success(), "{:?} failed:\n{text}", program.as_ref());
    Ok(text)
}

fn number_after(text: &str, label: &str) -> Result<f64> {
    let number = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    number.with_context(|| format!("there is no number after `{label}` in:\n{text}"))
}

/// A row for each load and a column for each system. rowhome's rates are also given as multiples of the peers'.
fn comparison(loads: &[String], results: &[(Kind, Vec<Samples>)]) -> (Vec<String>, Vec<Vec<String>>) {
    let (ours, peers): (Vec<_>, Vec<_>) = results.iter().partition(|(kind, _)| Kind::ROWHOME.contains(kind));
    let peers: Vec<_> = peers.into_iter().filter(|(kind, _)| *kind != Kind::Frozen).collect();
    let mut head = vec!["Load".to_string()];
    head.extend(results.iter().map(|(kind, _)| kind.name().into()));
    head.extend(peers.iter().map(|(kind, _)| format!("rowhome ÷ {}", kind.word())));
    let row = |(at, load): (usize, &String)| {
        let ratios = |(_, peer): &&(Kind, Vec<Samples>)| {
            Vec::from_iter(ours.iter().map(|(_, own)| format!("{:.2}", own[at].rate() / peer[at].rate()))).join(", ")
        };
        let rates = results.iter().map(|(_, samples)| samples[at].cell());
        [load.clone()].into_iter().chain(rates).chain(peers.iter().map(ratios)).collect()
    };
    (head, loads.iter().enumerate().map(row).collect())
}
