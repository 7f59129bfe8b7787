//! How often the common write goes to its own database, and what it sends there. The counts must not creep up.

use std::sync::{Arc, Mutex};

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use testbed::{Mysql, Postgres};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// What one connection sent from an answer until the next.
struct Trip {
    connection: u16,
    bytes: Vec<u8>,
}

impl Trip {
    fn has(&self, text: &str) -> bool {
        self.bytes.windows(text.len()).any(|window| window == text.as_bytes())
    }
}

type Trips = Arc<Mutex<Vec<Trip>>>;

async fn relay(mut near: TcpStream, mut far: TcpStream, trips: Trips) -> std::io::Result<()> {
    let (connection, mut is_answered) = (near.peer_addr()?.port(), true);
    let (mut request, mut answer) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    loop {
        tokio::select! {
            length = near.read(&mut request) => {
                let bytes @ [_, ..] = &request[..length?] else { return Ok(()) };
                {
                    let mut trips = trips.lock().unwrap();
                    match trips.iter_mut().rfind(|trip| trip.connection == connection).filter(|_| !is_answered) {
                        Some(trip) => trip.bytes.extend(bytes),
                        None => trips.push(Trip { connection, bytes: bytes.into() }),
                    }
                }
                is_answered = false;
                far.write_all(bytes).await?;
            }
            length = far.read(&mut answer) => {
                let bytes @ [_, ..] = &answer[..length?] else { return Ok(()) };
                is_answered = true;
                near.write_all(bytes).await?;
            }
        }
    }
}

/// Gives a port that leads to `target`.
async fn tap(target: u16, trips: Trips) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(relay(near, TcpStream::connect(("127.0.0.1", target)).await.unwrap(), trips.clone()));
        }
    });
    port
}

/// Runs each statement, and compares the statements of each of its trips, as `count` finds them.
fn assert_trips<E: Engine>(count: fn(&[u8]) -> usize, steps: &[(&str, &[usize])]) {
    on_regions::<E>(&["eu"], "", async |cluster, _| {
        let (site, trips) = (&cluster.sites[0], Trips::default());
        let table = "create table tally (id int primary key, n int); insert into tally values (1, 0), (2, 0)";
        ask(&site.database.direct(testbed::APP).await, table).await;
        let ports = [site.database.port(), tap(site.database.port(), trips.clone()).await];
        site.edit_config(&format!(":{}/", ports[0]), &format!(":{}/", ports[1])).unwrap();
        cluster.start_sidecars().await.unwrap();
        let session = client(&cluster.sites[0]).await;
        // The first round lets the sidecar learn the statements' shapes.
        for (sql, _) in steps {
            ask(&session, sql).await;
        }
        let own = trips.lock().unwrap().iter().find(|trip| trip.has(steps[0].0)).unwrap().connection;
        let mut found = Vec::new();
        for (sql, _) in steps {
            trips.lock().unwrap().clear();
            ask(&session, sql).await;
            // MySQL's notes and images are read on another connection.
            let is_its = |trip: &&Trip| trip.connection == own || trip.has("tally") || trip.has(" and n > ");
            found.push((
                *sql,
                Vec::from_iter(trips.lock().unwrap().iter().filter(is_its).map(|trip| count(&trip.bytes))),
            ));
        }
        assert_eq!(found, Vec::from_iter(steps.iter().map(|(sql, counts)| (*sql, counts.to_vec()))));
        assert_eq!(ask(&session, "select id, n from tally order by id").await, "1|4 2|2");
    });
}

const UPDATE: &str = "update tally set n = n + 1 where id = 1";
const OTHER_UPDATE: &str = "update tally set n = n + 1 where id = 2";
const INSERT: &str = "insert into tally values (3, 0)";
const DELETE: &str = "delete from tally where id = 3";

#[test]
fn a_write_on_postgres() {
    // Those that the server parses: Query and Parse.
    let count = |mut bytes: &[u8]| {
        let mut parsed = 0;
        while let [tag, a, b, c, d, ..] = *bytes {
            parsed += usize::from(matches!(tag, b'Q' | b'P'));
            bytes = &bytes[1 + u32::from_be_bytes([a, b, c, d]) as usize..];
        }
        parsed
    };
    let alone: &[usize] = &[3, 1];
    let steps = [(UPDATE, alone), (INSERT, alone), (DELETE, alone)];
    let block: [(_, &[usize]); 4] = [("begin", &[1]), (UPDATE, &[1]), (OTHER_UPDATE, &[1]), ("commit", &[1, 1])];
    assert_trips::<Postgres>(count, &[&steps[..], &block].concat());
}

#[test]
fn a_write_on_mysql() {
    let count = |mut bytes: &[u8]| {
        let mut statements = 0;
        while let [a, b, c, _, ref rest @ ..] = *bytes {
            let (packet, rest) = rest.split_at(u32::from_le_bytes([a, b, c, 0]) as usize);
            (statements, bytes) = (statements + packet.split(|byte| *byte == b';').count(), rest);
        }
        statements
    };
    let alone: &[usize] = &[2, 4, 1];
    let steps = [(UPDATE, alone), (INSERT, alone), (DELETE, alone)];
    let block: [(_, &[usize]); 4] = [("begin", &[1]), (UPDATE, &[2]), (OTHER_UPDATE, &[1]), ("commit", &[4, 3])];
    assert_trips::<Mysql>(count, &[&steps[..], &block].concat());
}
