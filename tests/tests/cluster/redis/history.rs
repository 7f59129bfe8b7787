//! Appends and transfers from all regions on a few keys, under random faults.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_redis::resp;
use rowhome_tests::cluster::redis::{Client, on_servers, shown};
use rowhome_tests::history::{Outcome, Transaction, check};
use testbed::{APP, Cluster, Redis, Server};

const KEYS: u32 = 6;
const ALL_MONEY: &str = "mget money:0 money:1 money:2 money:3 money:4 money:5";

fn list(reply: &Bytes) -> Vec<u32> {
    resp::items(reply).iter().map(|item| shown(item).parse().unwrap()).collect()
}

#[derive(Default)]
struct Workload {
    history: RefCell<Vec<Transaction>>,
    appended: Cell<u32>,
    is_over: Cell<bool>,
}

impl Workload {
    /// Gives nothing if the connection is gone.
    async fn step(&self, client: &mut Client, dice: &mut StdRng, record: &mut Transaction) -> Option<()> {
        let [read, from, to] = [0; 3].map(|_| dice.random_range(0..KEYS));
        let (look, mut writes) = (format!("lrange list:{read} 0 -1"), Vec::new());
        for (key, amount) in BTreeMap::from([(from, -1), (to, 1)]).into_iter().filter(|_| from != to) {
            let value = self.appended.replace(self.appended.get() + 1);
            record.appends.push((key, value));
            writes.push(format!("rpush list:{key} {value} | incrby money:{key} {amount}"));
        }
        let (mut seen, writes) = (None, writes.join(" | "));
        let commands = match dice.random_bool(0.3) {
            _ if from == to => format!("{ALL_MONEY} | {look}"),
            true => {
                let replies = client.replies(&format!("watch list:{read} | {look}")).await?;
                seen = Some(replies.iter().all(|reply| !resp::is_error(reply)).then(|| list(&replies[1]))?);
                format!("multi | {writes} | exec")
            }
            false => format!("multi | {look} | {writes} | exec"),
        };
        (record.outcome, record.is_serializable) = (Outcome::Unknown, from != to);
        let replies = client.replies(&commands).await?;
        let last = replies.last().unwrap();
        if replies.iter().any(|reply| resp::is_error(reply)) || resp::is_null(last) {
            assert!(resp::is_null(last) || replies.iter().any(|it| it.starts_with(b"-TRYAGAIN")), "{replies:?}");
            record.outcome = Outcome::RolledBack;
            return Some(());
        } else if from == to {
            let sum: i32 = resp::items(&replies[0]).iter().map(|item| shown(item).parse().unwrap_or(0)).sum();
            assert_eq!(sum, 0, "a read saw half a transfer");
            seen = Some(list(last));
        }
        record.reads.push((read, seen.unwrap_or_else(|| list(&resp::items(last)[0]))));
        (record.outcome, record.ended) = (Outcome::Committed, Instant::now());
        Some(())
    }

    async fn keep_working(&self, port: u16, password: &str, seed: u64) {
        let mut dice = StdRng::seed_from_u64(seed);
        while !self.is_over.get() {
            let mut connection = Client::open(port, APP, password).await;
            while let Some(client) = connection.as_mut().filter(|_| !self.is_over.get()) {
                let (began, outcome, reads, appends) = (Instant::now(), Outcome::RolledBack, Vec::new(), Vec::new());
                let mut record = Transaction { began, ended: began, outcome, is_serializable: false, reads, appends };
                if self.step(client, &mut dice, &mut record).await.is_none() {
                    connection = None;
                }
                self.history.borrow_mut().push(record);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn commits(&self) -> usize {
        self.history.borrow().iter().filter(|it| it.outcome == Outcome::Committed && it.is_serializable).count()
    }

    async fn progress(&self) {
        let goal = self.commits() + 30;
        testbed::wait_until("transactions commit", async || Ok((self.commits() >= goal).then_some(()))).await.unwrap();
    }

    async fn inflict_faults(&self, cluster: &mut Cluster<Redis>) {
        let mut dice = StdRng::seed_from_u64(5);
        for round in 0..crate::sized(8, 56) {
            let (victim, fault) = (dice.random_range(0..3), round % 8);
            self.progress().await;
            let site = &mut cluster.sites[victim];
            match fault {
                0 | 1 => site.sidecar = None,
                2 | 7 => site.database.kill(),
                3 => site.sidecar.as_ref().unwrap().set_paused(true),
                6 => site.database.process().unwrap().set_paused(true),
                4 => cluster.set_cut_off(victim, true),
                _ => cluster.set_link_cut(victim, (victim + 1) % 3, true),
            }
            self.progress().await;
            cluster.set_cut_off(victim, false);
            let site = &mut cluster.sites[victim];
            match fault {
                1 => std::fs::remove_dir_all(&site.data_dir).unwrap(),
                7 => drop(std::fs::remove_file(site.database.folder.join("dump.rdb"))),
                _ => {}
            }
            match site.database.process() {
                Some(server) => server.set_paused(false),
                None => site.database.start_with(&[]).await.unwrap(),
            }
            match &site.sidecar {
                Some(sidecar) => sidecar.set_paused(false),
                None => site.start_sidecar().unwrap(),
            }
            cluster.wait_until_ready().await.unwrap();
        }
        self.is_over.set(true);
    }
}

#[test]
fn histories_have_no_anomaly() {
    on_servers(10, "log_retention_mb = 1", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let (workload, password) = (Workload::default(), cluster.sites[0].database.password.clone());
        let ports = Vec::from_iter(cluster.sites.iter().map(|site| site.port));
        let clients = join_all((0..6).map(|number| workload.keep_working(ports[number % 3], &password, number as u64)));
        tokio::join!(clients, workload.inflict_faults(cluster));
        cluster.wait_until_ready().await.unwrap();
        rowhome_tests::cluster::redis::assert_converged(cluster).await;
        let (mut reader, mut finals) = (Client::of(&cluster.sites[1]).await, BTreeMap::new());
        for key in 0..KEYS {
            finals.insert(key, list(&reader.replies(&format!("lrange list:{key} 0 -1")).await.unwrap()[0]));
        }
        println!("{} transactions, {} of them committed writes", workload.history.borrow().len(), workload.commits());
        check(&workload.history.borrow(), &finals).unwrap();
    });
}
