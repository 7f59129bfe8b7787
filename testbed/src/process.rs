//! Child processes that cannot be left behind, ports for them, and waiting for them.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};

const WAIT_MAX: Duration = Duration::from_secs(90);

type Order = (Command, mpsc::Sender<std::io::Result<Child>>);

/// The kernel signals a child when the thread that started it ends, so one thread that never ends starts them all.
static STARTER: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
    let (orders, taken) = mpsc::channel::<Order>();
    std::thread::spawn(move || taken.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn()))));
    orders
});

pub struct Process {
    child: Child,
    /// What ends it at once, with its own children.
    deadly: Signal,
}

impl Process {
    /// Runs a program with its output in `log`, as `user` if one is given.
    pub fn start(words: &[&dyn AsRef<OsStr>], user: Option<&User>, deadly: Signal, log: &Path) -> Result<Self> {
        let log = File::options()
            .create(true)
            .append(true)
            .open(log)
            .with_context(|| format!("cannot write {}", log.display()))?;
        let mut command = Command::new("setpriv");
        if let Some(user) = user {
            command.args([format!("--reuid={}", user.uid), format!("--regid={}", user.gid), "--clear-groups".into()]);
        }
        command
            .args(["--pdeathsig", deadly.as_str().trim_start_matches("SIG"), "--"])
            .args(words.iter().map(|word| word.as_ref()));
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("ROWHOME_")).for_each(|(name, _)| {
            command.env_remove(name);
        });
        // In a group of its own, Ctrl-C does not reach it before its owner can end things in order.
        command.process_group(0).current_dir("/").stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let (reply, child) = mpsc::channel();
        STARTER.send((command, reply)).ok().context("the starter thread is gone")?;
        Ok(Self { child: child.recv()?.context("cannot run setpriv; install util-linux")?, deadly })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        let _ = kill(Pid::from_raw(self.child.id() as i32), signal);
    }

    pub fn children(&self) -> Vec<i32> {
        let listed = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.id())).unwrap_or_default();
        listed.split_whitespace().filter_map(|child| child.parse().ok()).collect()
    }

    /// Stops it and its children where they are, or lets them go on.
    pub fn set_paused(&self, is_paused: bool) {
        let signal = if is_paused { Signal::SIGSTOP } else { Signal::SIGCONT };
        self.signal(signal);
        for child in self.children() {
            let _ = kill(Pid::from_raw(child), signal);
        }
    }

    /// Nothing while it runs, and then whether it succeeded.
    pub fn outcome(&mut self) -> Option<bool> {
        self.child.try_wait().map_or(Some(false), |status| status.map(|status| status.success()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.outcome().is_none() {
            self.set_paused(false);
            self.signal(self.deadly);
            let _ = self.child.wait();
        }
    }
}

/// A port below those that outgoing connections draw from, which this process has not given out before.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    loop {
        let port = rand::random_range(15_000..30_000);
        if GIVEN.lock().is_ok_and(|mut given| given.insert(port)) && TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// Asks until there is an answer. An error ends the wait.
pub async fn wait_until<T>(what: &str, mut answer: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < WAIT_MAX {
        if let Some(answer) = answer().await? {
            return Ok(answer);
        }
        tokio::time::sleep(Duration::from_millis(30)).await;
    }
    bail!("gave up after {WAIT_MAX:?} waiting until {what}")
}

/// The end of a log, for an error.
pub fn last_lines(log: &Path) -> String {
    let text = std::fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<_> = text.lines().collect();
    format!("{} ends:\n{}", log.display(), lines[lines.len().saturating_sub(12)..].join("\n"))
}
