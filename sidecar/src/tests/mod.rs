//! The transaction path and the applier, on three real sidecars in this process. Their databases only keep notes.

mod admission;
mod applier;
mod commit;
mod notebook;
mod reruns;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colorstore::{Lane, Need};
use consensus::transport::Security;
use testbed::{REGIONS, free_port, wait_until};

use self::notebook::{Notebook, Shelf};
use crate::applier::Life;
use crate::engine::{Basis, Part, Sealed};
use crate::host;
use crate::settings::{ClientTls, Settings, Verify};
use crate::transaction::{Commit, Failure, Presence, Transaction};

type Site = Arc<Life<Notebook>>;

fn settings(region: usize, ports: &[u16; 3], folder: &std::path::Path) -> Settings {
    let address = |port: u16| std::net::SocketAddr::from(([127, 0, 0, 1], port));
    Settings {
        region: REGIONS[region].into(),
        regions: REGIONS.iter().zip(ports).map(|(name, port)| (name.to_string(), address(*port).to_string())).collect(),
        data_dir: folder.join(REGIONS[region]),
        engine: "notebook",
        backend_name: "notebook".into(),
        listen: Some(address(0)),
        peer_listen: address(ports[region]),
        admin_listen: address(0),
        admin_token: None,
        security: Security::new("the secret of a cluster that lives for one test", None).unwrap(),
        client_tls: ClientTls { acceptor: None, is_required: None, backend_has_it: false },
        max_connections: Some(1),
        max_transaction_mb: 1,
        applier_patience: Duration::from_secs(2),
        log_retention_mb: 16,
        drain_time: Duration::ZERO,
        placement: Default::default(),
        writes: Default::default(),
        verify: Verify { interval: None, mb_per_second: 1, ignored: Vec::new() },
    }
}

/// The first region owns every row at first.
fn on_three_regions(test: impl AsyncFnOnce(&[Site; 3])) {
    let (folder, ports) = (tempfile::tempdir().unwrap(), [0; 3].map(|_| free_port()));
    let (shelves, settings) =
        ([0; 3].map(|_| Shelf::default()), [0, 1, 2].map(|it| settings(it, &ports, folder.path())));
    let run = |at: usize| Box::pin(host::run(Some(&shelves[at]), &settings[at], false, std::future::pending()));
    let work = async {
        let is_ready = |site: &Site| site.region.unreadiness(true).is_none() && site.region.leads_own_color();
        let ready = async || Ok(shelves.iter().map(|it| it.life().filter(is_ready)).collect::<Option<Vec<_>>>());
        let sites = wait_until("all are ready", ready).await.unwrap();
        test(&[0, 1, 2].map(|at| sites[at].clone())).await;
    };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        tokio::select! {
            done = tokio::time::timeout(Duration::from_secs(120), work) => done.expect("the test hangs"),
            (ended, ..) = futures_util::future::select_all([0, 1, 2].map(run)) => panic!("{:?}", ended.err()),
        }
    });
}

fn row(id: u8) -> Need {
    Need::own(Lane::Plain.range(&[&[7; 12][..], &[id]].concat()))
}

fn session(site: &Site) -> Transaction {
    Transaction::new(site.region.clone(), Arc::new(Presence::new(Bytes::new())), site.transaction_bytes_max)
}

/// A connection whose transaction has these parts. It notes each step, and fails at one if it is told to.
#[derive(Default)]
struct Ending {
    parts: Vec<String>,
    keys: Vec<(Basis, Need)>,
    fails_at: &'static str,
    steps: Vec<&'static str>,
}

impl Ending {
    fn of(parts: &[&str]) -> Self {
        Self { parts: parts.iter().map(|part| part.to_string()).collect(), ..Self::default() }
    }

    fn step(&mut self, name: &'static str) -> Result<(), Failure> {
        self.steps.push(name);
        if name == self.fails_at { Err(Failure::Deadlock) } else { Ok(()) }
    }

    /// Gives its steps and its outcome.
    async fn run(mut self, site: &Site) -> String {
        let outcome = session(site).commit(&mut self, false).await;
        let outcome = outcome.map_or_else(|failure| failure.cause().unwrap_or("disconnected"), |()| "ok");
        format!("{} => {outcome}", self.steps.join(" "))
    }
}

impl Commit for Ending {
    fn seal(&mut self, _: u64) {
        self.steps.push("seal");
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        self.step("part")?;
        let part = Part { changes: self.parts.remove(0).into(), keys: self.keys.clone(), ..Part::default() };
        Ok((part, self.parts.is_empty().then(Sealed::default)))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        self.step("confirm")
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        self.step("commit")
    }

    async fn disown(&mut self) {
        self.steps.push("disown");
    }
}

async fn write(site: &Site, change: &str) {
    assert_eq!(Ending::of(&[change]).run(site).await, "seal part confirm commit => ok");
}

/// All that the region's applier has committed, once that is all that was acknowledged.
async fn applied(site: &Site) -> Vec<String> {
    session(site).refresh_fully(&colorstore::Sight::All).await.unwrap();
    site.database.transactions()
}
