//! PgBouncer in front of one server. It pools by session, which costs it least and lets statements be prepared.

use std::path::Path;

use anyhow::Result;
use nix::sys::signal::Signal;
use testbed::{APP, Postgres, Process, free_port, make_home, wait_until};

pub struct PgBouncer {
    pub port: u16,
    pub process: Process,
}

impl PgBouncer {
    pub async fn start(folder: &Path, server: &Postgres) -> Result<Self> {
        let (port, accounts, settings) = (free_port(), folder.join("accounts"), folder.join("pgbouncer.ini"));
        let user = make_home(folder, &accounts, &format!("\"{APP}\" \"{}\"\n", server.password))?;
        let text = format!(
            "[databases]\n{APP} = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
            unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {}\npool_mode = session\ndefault_pool_size = 100\n",
            server.port,
            accounts.display()
        );
        std::fs::write(&settings, text)?;
        let log = folder.with_extension("log");
        let process = Process::start(&[&"/usr/sbin/pgbouncer", &settings], user.as_ref(), Signal::SIGKILL, &log)?;
        wait_until("PgBouncer answers", async || Ok(testbed::connect(port, APP, &server.password, APP).await.ok()))
            .await?;
        Ok(Self { port, process })
    }
}
