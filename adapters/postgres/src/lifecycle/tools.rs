//! PostgreSQL's own programs, which alone know how to write every kind of object out and read it in again.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;

use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

use crate::Backend;

pub const OPTIONS: &str = "-c session_replication_role=replica -c rowhome.applier=on";
const COMPLAINT_BYTES_MAX: u64 = 2000;

/// In `$PG_BIN`, in Debian's folder for that major version, or on the PATH.
pub fn find(name: &str, version: i32) -> Result<PathBuf, String> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::var_os("PG_BIN")
        .map(PathBuf::from)
        .into_iter()
        .chain([format!("/usr/lib/postgresql/{version}/bin").into()]);
    let found = folders.chain(std::env::split_paths(&path)).map(|folder| folder.join(name)).find(|file| file.exists());
    found.ok_or_else(|| {
        format!("Install {name} of PostgreSQL {version} beside the sidecar, or set PG_BIN to its folder.")
    })
}

pub struct Tool {
    pub child: Child,
    name: &'static str,
    complaint: JoinHandle<String>,
}

impl Tool {
    /// The account goes by the environment, which other users cannot read.
    pub fn start(backend: &Backend, name: &'static str, version: i32, arguments: &[&str]) -> Result<Self, String> {
        let mut command = Command::new(find(name, version)?);
        let (host, port, user, database) = (&backend.host, &backend.port.to_string(), &backend.user, &backend.database);
        command.envs([("PGHOST", host), ("PGPORT", port), ("PGUSER", user), ("PGDATABASE", database)]);
        command.env("PGPASSWORD", OsStr::from_bytes(backend.config.get_password().unwrap_or_default()));
        command.env("PGOPTIONS", OPTIONS);
        command.env("PGSSLMODE", if backend.authority.is_some() { "verify-full" } else { "disable" });
        command.envs(backend.authority.iter().map(|path| ("PGSSLROOTCERT", path)));
        command
            .arg("--no-password")
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().map_err(|error| format!("{name} cannot be run: {error}"))?;
        let errors = child.stderr.take();
        let complaint = tokio::spawn(async move {
            let mut start = Vec::new();
            if let Some(mut errors) = errors {
                let _ = (&mut errors).take(COMPLAINT_BYTES_MAX).read_to_end(&mut start).await;
                let _ = tokio::io::copy(&mut errors, &mut tokio::io::sink()).await;
            }
            String::from_utf8_lossy(&start).trim().to_string()
        });
        Ok(Self { child, name, complaint })
    }

    /// Ends its input, and waits for it.
    pub async fn finish(&mut self) -> Result<(), String> {
        match self.child.wait().await {
            Ok(status) if status.success() => Ok(()),
            _ => Err(format!("{} failed: {}", self.name, (&mut self.complaint).await.unwrap_or_default())),
        }
    }
}
