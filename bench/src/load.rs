//! Runs transactions on many connections, and tells how many succeeded and how long they took.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::client::Client;

/// A transaction that is still open this long after its stint has failed.
const OVERTIME: Duration = Duration::from_secs(10);

/// One connection's part in a run.
pub struct Stint<'a> {
    pub client: &'a mut Client,
    /// Tells the work whose rows to use.
    pub user: usize,
    /// In seconds of the run.
    pub during: Range<f64>,
    /// The mean seconds between transactions, which then come by chance. Without it, each follows the last at once.
    pub gap: Option<f64>,
}

impl<'a> Stint<'a> {
    /// User n is the nth client, and all work without a pause.
    pub fn all(clients: &'a mut [Client], seconds: f64) -> impl Iterator<Item = Self> {
        clients.iter_mut().enumerate().map(move |(user, client)| Self { client, user, during: 0.0..seconds, gap: None })
    }
}

#[derive(Clone, Copy)]
struct Sample {
    ended: f64,
    milliseconds: f64,
    succeeded: bool,
}

pub struct Samples {
    samples: Vec<Sample>,
    seconds: f64,
}

impl Samples {
    /// Those that ended in these seconds. The last part of a run also has the failures that came after it.
    pub fn during(&self, period: Range<f64>) -> Self {
        let is_late = |it: &Sample| !it.succeeded && it.ended >= period.end && period.end >= self.seconds;
        let samples = self.samples.iter().filter(|it| period.contains(&it.ended) || is_late(it));
        Self { samples: samples.copied().collect(), seconds: period.end - period.start }
    }

    /// Successful transactions a second.
    pub fn rate(&self) -> f64 {
        (self.samples.len() - self.failed()) as f64 / self.seconds
    }

    pub fn failed(&self) -> usize {
        self.samples.iter().filter(|it| !it.succeeded).count()
    }

    /// Of the successful ones, in milliseconds.
    pub fn percentile(&self, percent: usize) -> f64 {
        percentile(self.samples.iter().filter(|it| it.succeeded).map(|it| it.milliseconds).collect(), percent)
    }

    /// The rate, with the failures if there were any.
    pub fn cell(&self) -> String {
        match self.failed() {
            0 => format!("{:.0}", self.rate()),
            failed => format!("{:.0} ({failed} failed)", self.rate()),
        }
    }
}

pub fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() * percent / 100).copied().unwrap_or(f64::NAN)
}

/// `work` is one transaction of a user.
pub async fn drive<'a>(
    stints: impl IntoIterator<Item = Stint<'a>>,
    work: impl AsyncFn(&mut Client, usize, &mut StdRng) -> Result<()>,
) -> Samples {
    let (stints, began) = (Vec::from_iter(stints), Instant::now());
    let seconds = stints.iter().map(|stint| stint.during.end).fold(0.0, f64::max);
    let moment = |seconds: f64| began + Duration::from_secs_f64(seconds);
    let serve = async |(number, Stint { client, user, during, gap }): (usize, Stint)| {
        let (mut dice, mut samples) = (StdRng::seed_from_u64(number as u64), Vec::new());
        let (mut due, end) = (moment(during.start), moment(during.end));
        loop {
            due += Duration::from_secs_f64(gap.map_or(0.0, |gap| -gap * (1.0 - dice.random::<f64>()).ln()));
            if due.max(Instant::now()) >= end {
                return samples;
            } else if due > Instant::now() {
                sleep_until(due).await;
            }
            let sent = Instant::now();
            let outcome = timeout_at(end + OVERTIME, work(client, user, &mut dice)).await;
            let (succeeded, milliseconds) = (matches!(outcome, Ok(Ok(()))), sent.elapsed().as_secs_f64() * 1000.0);
            samples.push(Sample { ended: began.elapsed().as_secs_f64(), milliseconds, succeeded });
            if let Ok(Err(error)) = &outcome
                && samples.iter().filter(|it| !it.succeeded).count() == 1
            {
                eprintln!("user {user} failed: {error:#}");
            }
            if !succeeded && !matches!(timeout_at(end + OVERTIME, client.run("rollback")).await, Ok(Ok(_))) {
                return samples;
            }
        }
    };
    Samples { samples: join_all(stints.into_iter().enumerate().map(serve)).await.concat(), seconds }
}
