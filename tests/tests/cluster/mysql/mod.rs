//! MariaDB, or the server that `$MYSQLD` names.

mod accounts;
mod clients;
mod crowds;
mod differential;
mod dump;
mod extremes;
mod faults;
mod flushing;
mod holders;
mod ids;
mod lag;
mod large;
mod limits;
mod new_tables;
mod races;
mod restarts;
mod sameness;
mod scenarios;

/// The options by which the server's own programs reach a port.
fn address(port: u16, user: &str, password: &str) -> Vec<String> {
    ["--no-defaults", "-h127.0.0.1", &format!("-P{port}"), &format!("-u{user}"), &format!("-p{password}")]
        .map(String::from)
        .into()
}

/// Runs one of the server's programs, and gives what it printed.
async fn tool(program: &str, address: &[String], arguments: &[&str]) -> String {
    let arguments: Vec<_> = address.iter().map(String::as_str).chain(arguments.iter().copied()).collect();
    rowhome_tests::cluster::run(program, &arguments).await
}
