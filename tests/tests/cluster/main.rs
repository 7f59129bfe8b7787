//! Tests on real servers, through real sidecars. One binary, so that most share one cluster.

mod apps;
mod clients;
mod copies;
mod databases;
mod differential;
mod dump;
mod faults;
mod formats;
mod history;
mod isolated;
mod lag;
mod large;
mod life;
mod migrations;
mod mysql;
mod operation;
mod optimistic;
mod overload;
mod pgbench;
mod placement;
mod protocol;
mod races;
mod reads;
mod redis;
mod restricted;
mod scenarios;
mod security;
mod storage;
mod trips;
mod upgrade;
mod verify;
mod watch;
mod way_back;

/// `make test-long` runs the tests that have a size at full size.
fn sized<T>(in_ci: T, in_full: T) -> T {
    if std::env::var_os("ROWHOME_LONG").is_some() { in_full } else { in_ci }
}
