//! Appends and transfers from all regions on a few rows, which therefore keep moving, under random faults. Half of them
//! are optimistic.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::history::{Outcome, Transaction, check};
use testbed::{APP, Cluster, REGIONS};

rowhome_tests::on_both_engines!(histories_have_no_anomaly);

/// The first half is used under SERIALIZABLE only.
const KEYS: u32 = 8;
/// With these a commit is known not to have happened.
const REFUSALS: [&str; 3] = ["40001", "40P01", "1213"];

fn list(text: &str) -> Vec<u32> {
    text.split_whitespace().map(|value| value.parse().unwrap()).collect()
}

#[derive(Default)]
struct Workload {
    history: RefCell<Vec<Transaction>>,
    appended: Cell<u32>,
    is_over: Cell<bool>,
}

impl Workload {
    /// Tells whether the connection can go on.
    async fn transaction<E: Engine>(&self, client: &E::Client, dice: &mut StdRng) -> bool {
        let (is_serializable, now) = (dice.random_bool(0.4), Instant::now());
        let [read, from, to] =
            [0; 3].map(|_| dice.random_range(0..KEYS / 2) + if is_serializable { 0 } else { KEYS / 2 });
        let mut record = Transaction {
            began: now,
            ended: now,
            outcome: Outcome::RolledBack,
            is_serializable,
            reads: Vec::new(),
            appends: Vec::new(),
        };
        let work = async {
            let writes = if dice.random_bool(0.5) { "optimistic" } else { "wait" };
            client.run(&format!("set {}writes = '{writes}'", E::SETTING)).await?;
            client.run(if is_serializable { E::BEGIN_SERIALIZABLE } else { "begin" }).await?;
            record
                .reads
                .push((read, list(&client.run(&format!("select items from list where id = {read}")).await?.0[0])));
            for (key, amount) in BTreeMap::from([(from, -1), (to, 1)]).into_iter().filter(|_| from != to) {
                let value = self.appended.replace(self.appended.get() + 1);
                record.appends.push((key, value));
                client
                    .run(&format!(
                        "update list set items = concat(items, ' {value}'), money = money + {amount} where id = {key}"
                    ))
                    .await?;
            }
            record.outcome = Outcome::Unknown;
            client.run("commit").await?;
            (record.outcome, record.ended) = (Outcome::Committed, Instant::now());
            assert_eq!(client.run("select sum(money) from list").await?.0, ["0"], "a read saw half a transfer");
            Ok::<_, (String, String)>(())
        };
        let failure = work.await.err();
        if record.outcome == Outcome::Unknown && failure.as_ref().is_some_and(|(code, _)| REFUSALS.contains(&&code[..]))
        {
            record.outcome = Outcome::RolledBack;
        }
        self.history.borrow_mut().push(record);
        failure.is_none()
    }

    async fn keep_working<E: Engine>(&self, port: u16, password: &str, seed: u64) {
        let mut dice = StdRng::seed_from_u64(seed);
        while !self.is_over.get() {
            if let Some(client) = E::client(port, APP, password).await {
                while !self.is_over.get() && self.transaction::<E>(&client, &mut dice).await {}
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn run<E: Engine>(
        self,
        cluster: &mut Cluster<E>,
        faults: impl AsyncFnOnce(&mut Cluster<E>, &Self),
    ) -> Result<(), String> {
        cluster.start_sidecars().await.unwrap();
        let rows: Vec<_> = (0..KEYS).map(|key| format!("({key}, '', 0)")).collect();
        ask(
            &client(&cluster.sites[0]).await,
            &format!(
                "create table list (id int primary key, items text, money int); insert into list values {}",
                rows.join(", ")
            ),
        )
        .await;
        let (ports, password): (Vec<_>, _) =
            (cluster.sites.iter().map(|site| site.port).collect(), cluster.sites[0].database.password().to_string());
        let clients =
            join_all((0..6).map(|number| self.keep_working::<E>(ports[number % 3], &password, number as u64)));
        tokio::join!(clients, async { (faults(cluster, &self).await, self.is_over.set(true)) });
        E::assert_converged(cluster).await;
        let (reader, mut finals) = (client(&cluster.sites[1]).await, BTreeMap::new());
        for key in 0..KEYS {
            finals.insert(key, list(&ask(&reader, &format!("select items from list where id = {key}")).await));
        }
        println!("{} transactions, {} of them committed", self.history.borrow().len(), self.commits());
        check(&self.history.borrow(), &finals)
    }

    fn commits(&self) -> usize {
        self.history.borrow().iter().filter(|it| it.outcome == Outcome::Committed).count()
    }

    async fn progress(&self, commits: usize) {
        let goal = self.commits() + commits;
        testbed::wait_until("transactions commit", async || Ok((self.commits() >= goal).then_some(()))).await.unwrap();
    }
}

fn histories_have_no_anomaly<E: Engine>() {
    on_regions::<E>(&REGIONS, "log_retention_mb = 1", async |cluster, _| {
        let faults = async |cluster: &mut Cluster<E>, workload: &Workload| {
            let mut dice = StdRng::seed_from_u64(5);
            for round in 0..crate::sized(7, 49) {
                let (victim, fault) = (dice.random_range(0..3), round % 7);
                workload.progress(10).await;
                let site = &mut cluster.sites[victim];
                match fault {
                    0 | 1 => site.sidecar = None,
                    2 => site.database.crash().await,
                    3 => site.sidecar.as_ref().unwrap().set_paused(true),
                    6 => site.database.process().unwrap().set_paused(true),
                    4 => cluster.set_cut_off(victim, true),
                    _ => cluster.set_link_cut(victim, (victim + 1) % 3, true),
                }
                workload.progress(10).await;
                cluster.set_cut_off(victim, false);
                let site = &mut cluster.sites[victim];
                site.database.process().unwrap().set_paused(false);
                if fault == 1 {
                    std::fs::remove_dir_all(&site.data_dir).unwrap();
                }
                match &site.sidecar {
                    Some(sidecar) => sidecar.set_paused(false),
                    None => site.start_sidecar().unwrap(),
                }
                cluster.wait_until_ready().await.unwrap();
            }
        };
        Workload::default().run(cluster, faults).await.unwrap();
    });
}
