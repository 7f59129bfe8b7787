//! Commands that show how a sidecar is doing, and hold back what loads it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidecar::control::{Request, Verb};
use sidecar::shapes::Shape;
use sidecar::status::Status;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{ask, printable};
use crate::config::Config;

const HEALTH_TIME_MAX: Duration = Duration::from_secs(3);
const HEALTH_BYTES_MAX: u64 = 64 << 10;

pub async fn status(config: &Config, as_json: bool) -> Result<()> {
    let status: Status = serde_json::from_str(&ask(config, Request::new(Verb::Overview, "")).await?.text)?;
    if as_json {
        println!("{}", serde_json::to_string_pretty(&status)?);
        return Ok(());
    }
    let time = |milliseconds: Option<u32>| milliseconds.map_or("-".into(), |it| format!("{it} ms"));
    let mut rows = vec![["REGION", "ADDRESS", "ROLE", "LED BY", "RTT", "LAG", "STATE"].map(String::from)];
    for seat in status.regions {
        let (leader, rtt, lag) = (seat.leader.unwrap_or("-".into()), time(seat.round_trip_ms), time(seat.apply_lag_ms));
        rows.push([seat.region, seat.address, seat.role, leader, rtt, lag, printable(&seat.state)]);
    }
    for row in &rows {
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let cells: Vec<_> = row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}", width(at))).collect();
        println!("{}", cells.join("  ").trim_end());
    }
    Ok(())
}

pub async fn statements(config: &Config, top: usize, as_json: bool) -> Result<()> {
    let mut shapes: Vec<Shape> = serde_json::from_str(&ask(config, Request::new(Verb::Statements, "")).await?.text)?;
    let mut rank = 0..;
    shapes.retain(|shape| rank.next() < Some(top) || shape.cap.is_some());
    if as_json {
        println!("{}", serde_json::to_string_pretty(&shapes)?);
        return Ok(());
    } else if shapes.is_empty() {
        println!("No statement has cost a round trip since this sidecar started.");
    }
    for Shape { id, round_trips, waited_ms, cap, reason, remedy, statement, causes } in shapes {
        println!("{id}  {}", printable(&statement));
        cap.iter().for_each(|most| println!("  cap:     {most} at a time"));
        if round_trips > 0 {
            let causes: Vec<_> = causes.iter().map(|(cause, count)| format!("{cause} {count}")).collect();
            println!("  cost:    {round_trips} round trips ({}), {waited_ms} ms", causes.join(", "));
            println!("  reason:  {reason}\n  remedy:  {remedy}");
        }
        println!();
    }
    Ok(())
}

pub async fn cap(config: &Config, words: Vec<String>) -> Result<()> {
    println!("{}", printable(&ask(config, Request { words, ..Request::new(Verb::Cap, "") }).await?.text));
    Ok(())
}

/// For an image that has no HTTP client.
pub async fn health(config: &Config) -> Result<()> {
    let address = match config.admin_listen {
        SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
        SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
        address => address,
    };
    let get = async {
        let (mut stream, mut response) = (tokio::net::TcpStream::connect(address).await?, String::new());
        stream.write_all(b"GET /ready HTTP/1.0\r\n\r\n").await?;
        stream.take(HEALTH_BYTES_MAX).read_to_string(&mut response).await.map(|_| response)
    };
    let silent = || format!("no sidecar answers at {address}");
    let response = tokio::time::timeout(HEALTH_TIME_MAX, get).await.with_context(silent)?.with_context(silent)?;
    let (head, body) = response.split_once("\r\n\r\n").with_context(silent)?;
    ensure!(head.split(' ').nth(1) == Some("200"), printable(body.trim()));
    println!("ready");
    Ok(())
}
