//! What a sidecar answers on its peer port, to other sidecars and to an operator's commands. Whoever gets this far has
//! shown a certificate and the cluster's secret.

mod compare;
pub mod copy;
mod explain;
pub mod members;
pub mod placement;
mod void;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colorstore::{Color, KeyRange, Sight};
use consensus::transport::Talk;
use tokio::sync::watch;

pub use self::compare::{AUDIT, DEFINITIONS, VERDICT};
use crate::applier::{Current, Life};
use crate::engine::Order;
use crate::region::{Read, Region};
use crate::status::{self, Member, Status};

const CONSULTING_TIME_MAX: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Verb {
    Status = 0,
    Add = 1,
    Remove = 2,
    Repair = 3,
    Copy = 4,
    /// Is refused if the last repair was given up.
    Repaired = 10,
    Place = 11,
    /// Takes the ranges in `pairs` into that region.
    Fetch = 12,
    /// This and the next are answered in JSON.
    Overview = 13,
    Statements = 14,
    Cap = 15,
    Void = 16,
    /// `name` is a question for the engine.
    Consult = 17,
    /// This and the rest are the steps of a comparison, in their order.
    Pause = 5,
    Snapshot = 6,
    Resume = 7,
    Buckets = 8,
    Rows = 9,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Request {
    #[prost(enumeration = "Verb", tag = 1)]
    pub verb: i32,
    /// A region's or a table's.
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub address: String,
    /// A position, or buckets.
    #[prost(uint64, repeated, tag = 4)]
    pub numbers: Vec<u64>,
    #[prost(string, repeated, tag = 5)]
    pub words: Vec<String>,
    #[prost(message, repeated, tag = 6)]
    pub pairs: Vec<Pair>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Reply {
    #[prost(string, optional, tag = 1)]
    pub refusal: Option<String>,
    #[prost(message, repeated, tag = 2)]
    pub members: Vec<Member>,
    /// A position, or the sums of buckets.
    #[prost(uint64, repeated, tag = 3)]
    pub numbers: Vec<u64>,
    /// Labels, tables or rows.
    #[prost(message, repeated, tag = 4)]
    pub pairs: Vec<Pair>,
    /// A copy ends with a reply that has neither this nor pairs.
    #[prost(bytes = "bytes", optional, tag = 5)]
    pub piece: Option<Bytes>,
    #[prost(string, tag = 6)]
    pub text: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Pair {
    #[prost(bytes = "vec", tag = 1)]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = 2)]
    pub value: Vec<u8>,
}

impl Request {
    pub fn new(verb: Verb, name: impl Into<String>) -> Self {
        Self { verb: verb.into(), name: name.into(), ..Self::default() }
    }

    pub async fn ask(&self, talk: &mut Talk) -> Result<Reply, String> {
        // One that has refused and gone has left its reason.
        let _ = talk.say(self).await;
        hear(talk).await
    }
}

pub async fn hear(talk: &mut Talk) -> Result<Reply, String> {
    let mut reply: Reply = talk.hear().await?;
    reply.refusal.take().map_or(Ok(reply), Err)
}

/// Gives lines for the operator, or why not.
pub async fn carry_out(life: &Life, order: Order, words: &[String]) -> Result<String, String> {
    match order {
        Order::Place => placement::carry_out(life, words).await,
        Order::Cap => life.region.shapes.cap(&life.database, words),
    }
}

/// Puts a question to another region's engine, whose database is fresh by then. Nothing if it gives no answer in time.
pub async fn consult(region: &Region, other: Color, question: &str) -> Option<String> {
    let asked = async { Request::new(Verb::Consult, question).ask(&mut region.mesh.talk(other).await?).await };
    Some(tokio::time::timeout(CONSULTING_TIME_MAX, asked).await.ok()?.ok()?.text)
}

/// The other members that have a database, or may have.
pub fn other_databases(region: &Region) -> Vec<Color> {
    let is_witness = |other| region.mesh.news(other).is_some_and(|(beacon, _)| beacon.is_witness);
    region.log.roster().seated().without(region.number).iter().filter(|other| !is_witness(*other)).collect()
}

/// By its latest beacon.
pub fn is_serving(region: &Region, other: Color) -> bool {
    region.mesh.news(other).is_some_and(|(beacon, is_heard)| is_heard && beacon.is_ready)
}

fn in_json(answer: impl serde::Serialize) -> Result<Reply, String> {
    serde_json::to_string(&answer).map(|text| Reply { text, ..Reply::default() }).map_err(|error| error.to_string())
}

pub async fn answer(mut talk: Talk, region: Arc<Region>, life: watch::Receiver<Current>) {
    let Ok(request) = talk.hear::<Request>().await else { return };
    let life = life.borrow().clone();
    let lost = || "its database is not available".to_string();
    let forget_leavers = async |life: Current| match life {
        Some(life) => life.during(placement::forget_leavers(&life)).await.unwrap_or_else(|| Err(lost())),
        None => Ok(()),
    };
    let outcome = match (Verb::try_from(request.verb), life) {
        (Ok(Verb::Status), _) => Ok(Reply { members: status::members(&region, true), ..Reply::default() }),
        (Ok(Verb::Overview), _) => in_json(Status::of(&region, true)),
        (Ok(Verb::Statements), _) => in_json(region.shapes.list()),
        (Ok(Verb::Add), life) => match forget_leavers(life).await {
            Ok(()) => members::add(&region, &request.name, &request.address).await.map(|()| Reply::default()),
            Err(fault) => Err(fault),
        },
        (Ok(Verb::Remove), life) => {
            members::remove(&region, &request.name).await.and(forget_leavers(life).await).map(|()| Reply::default())
        }
        (Ok(Verb::Repair), _) => copy::order(&region, &request.name).await.map(|()| Reply::default()),
        (Ok(Verb::Void), _) => void::order(&region, &request.name).await.map(|text| Reply { text, ..Reply::default() }),
        (Ok(Verb::Repaired), _) => region.health.repair_fault().map_or(Ok(Reply::default()), Err),
        (Ok(Verb::Copy), Some(life)) => life.during(copy::give(&life, &mut talk)).await.unwrap_or_else(|| Err(lost())),
        (Ok(Verb::Pause), Some(life)) => {
            life.during(compare::serve(&life, &mut talk)).await.unwrap_or_else(|| Err(lost()))
        }
        (Ok(verb @ (Verb::Place | Verb::Cap)), Some(life)) => {
            let order = if verb == Verb::Cap { Order::Cap } else { Order::Place };
            let answer = life.during(carry_out(&life, order, &request.words)).await.unwrap_or_else(|| Err(lost()));
            answer.map(|text| Reply { text, ..Reply::default() })
        }
        (Ok(Verb::Fetch), Some(life)) => {
            let ranges =
                request.pairs.into_iter().map(|Pair { key, value }| KeyRange { start: key, end: value }).collect();
            life.during(placement::fetch(&region, ranges))
                .await
                .unwrap_or_else(|| Err(lost()))
                .map(|()| Reply::default())
        }
        (Ok(Verb::Consult), Some(life)) => {
            let answer = async {
                if let Some(fresh) = region.read(Read::Fresh(&Sight::All)) {
                    fresh.await;
                }
                life.database.answer(&request.name).await
            };
            let answer = tokio::time::timeout(CONSULTING_TIME_MAX, life.during(answer)).await.ok().flatten();
            answer.unwrap_or_else(|| Err(lost())).map(|text| Reply { text, ..Reply::default() })
        }
        (Ok(Verb::Copy | Verb::Pause | Verb::Place | Verb::Cap | Verb::Fetch | Verb::Consult), None) => Err(lost()),
        _ => Err("this release does not know that request".into()),
    };
    let _ = talk.say(&outcome.unwrap_or_else(|refusal| Reply { refusal: Some(refusal), ..Reply::default() })).await;
}
