//! Plays a script on the cluster and on one plain server, and compares all that the clients see and the final state.
//!
//! Each step is a session's letter, a mark and SQL, which may go on over indented lines. Sessions `a`, `b` and `c` are
//! in the three regions, as are `d`, `e` and `f`; a capital is a superuser's session.
//!
//! | Step | Meaning |
//! |---|---|
//! | `a: SQL` | Run it. It must succeed. |
//! | `a: SQL => text` | It must give these rows, joined by spaces, or this error code; `x or y` where versions differ. |
//! | `a& SQL` | Start it. It must wait. |
//! | `a^ SQL` | The same for one that waits on the cluster only. |
//! | `a! => text` | Take the result of what was started. |
//! | `a~ SQL => text` | Run it on the cluster only, where the answer differs by design. |
//! | `a.` | Close the session. |
//! | `# ids differ` | The final rows are compared between the regions only. |

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use testbed::{ADMIN, APP, Cluster, Postgres};
use tokio_postgres::Client;

use super::{assert_same_text, contents, on_shared_cluster, outcome, schema};

const WAITS: Duration = Duration::from_millis(300);
const STEP_TIME_MAX: Duration = Duration::from_secs(60);

struct Step {
    session: char,
    mark: char,
    sql: String,
    expected: Option<String>,
}

fn steps(script: &str) -> Vec<Step> {
    let mut texts: Vec<String> = Vec::new();
    for line in script.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match texts.last_mut().filter(|_| line.starts_with(' ')) {
            Some(text) => *text += &format!("\n{line}"),
            None => texts.push(line.into()),
        }
    }
    let step = |text: &String| {
        let (sql, expected) =
            text[2..].rsplit_once(" =>").map_or((&text[2..], None), |(sql, it)| (sql, Some(it.trim().into())));
        let [session, mark] = [0, 1].map(|at| text.as_bytes()[at] as char);
        Step { session, mark, sql: sql.trim().into(), expected }
    };
    texts.iter().map(step).collect()
}

/// The rows, and whatever else the client sees; or the error's code and its message.
pub type Outcome = Result<(Vec<String>, String), (String, String)>;

pub trait Session: Send + Sync + 'static {
    fn run(&self, sql: &str) -> impl Future<Output = Outcome> + Send;
}

impl Session for Client {
    async fn run(&self, sql: &str) -> Outcome {
        outcome(self, sql).await.map(|(rows, counts)| (rows, format!("{counts:?}")))
    }
}

/// Checks that the cluster's clients see what the plain server's do.
pub(super) async fn compare<S: Session>(
    script: &str,
    plain: impl AsyncFn(usize, &str) -> S,
    cluster: impl AsyncFn(usize, &str) -> S,
) {
    let steps = steps(script);
    let (right, ours) = (transcript(&steps, false, plain).await, transcript(&steps, true, cluster).await);
    ours.iter().zip(&right).for_each(|(ours, right)| assert_eq!(ours, right, "the cluster, and then the plain server"));
}

async fn transcript<S: Session>(
    steps: &[Step],
    is_cluster: bool,
    connect: impl AsyncFn(usize, &str) -> S,
) -> Vec<String> {
    let (mut sessions, mut started, mut transcript) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    let place = if is_cluster { "the cluster" } else { "the plain server" };
    for Step { session, mark, sql, expected } in steps.iter().filter(|step| is_cluster || step.mark != '~') {
        if !sessions.contains_key(session) {
            let region = (session.to_ascii_lowercase() as usize - 'a' as usize) % 3;
            sessions
                .insert(*session, Arc::new(connect(region, if session.is_uppercase() { ADMIN } else { APP }).await));
        }
        let (client, text) = (sessions[session].clone(), sql.clone());
        let start = || tokio::spawn(async move { client.run(&text).await });
        let (sql, running) = match mark {
            '.' => {
                sessions.remove(session);
                continue;
            }
            '&' | '^' => {
                let running = start();
                tokio::time::sleep(WAITS).await;
                let may_end = *mark == '^' && !is_cluster;
                assert!(
                    may_end || !running.is_finished(),
                    "on {place}, {session} does not wait: {sql}\n{:?}",
                    running.await
                );
                started.insert(*session, (sql, running));
                continue;
            }
            '!' => started.remove(session).expect("nothing was started"),
            _ => (sql, start()),
        };
        let result = tokio::time::timeout(STEP_TIME_MAX, running)
            .await
            .unwrap_or_else(|_| panic!("on {place}, {session} hangs: {sql}"))
            .unwrap();
        let seen = result.as_ref().map_or_else(|(code, _)| code.clone(), |(rows, _)| rows.join(" "));
        let as_expected =
            expected.as_ref().map_or(result.is_ok(), |expected| expected.split(" or ").any(|it| it == seen));
        assert!(as_expected, "on {place}, {session}: {sql}\nexpected {expected:?}, got {result:?}");
        if *mark != '~' {
            transcript.push(format!("{session}: {sql} => {seen} {:?}", result.ok().map(|(_, counts)| counts)));
        }
    }
    assert!(started.is_empty(), "the script leaves a statement waiting");
    transcript
}

pub async fn play_on(cluster: &Cluster, plain: &Postgres, script: &str) {
    let plain = async |_, user: &str| plain.connect(user, APP).await.unwrap();
    compare(script, plain, async |region, user| cluster.sites[region].connect(user).await.unwrap()).await;
}

pub fn play(script: &str) {
    on_shared_cluster(async |shared| {
        play_on(&shared.cluster, &shared.plain, script).await;
        if !script.contains("# ids differ") {
            let site = &shared.cluster.sites[0];
            outcome(&site.connect(ADMIN).await.unwrap(), "select").await.unwrap();
            assert_eq!(
                contents(&site.database).await,
                contents(&shared.plain).await,
                "the cluster, and then the plain server"
            );
            assert_same_text(
                &schema(&site.database).await,
                &schema(&shared.plain).await,
                "the schema is not the plain server's",
            );
        }
    });
}
