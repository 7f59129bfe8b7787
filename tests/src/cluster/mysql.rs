//! The same for MariaDB, or for the server that `$MYSQLD` names.

use std::path::Path;
use std::time::Duration;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Error, Row, Value};
use testbed::{ADMIN, APP, Cluster, Mysql, Server};
use tokio::sync::Mutex;

use super::scenario::{Outcome, Session, compare};
use super::{RUNTIME, SHARED_ROUND_TRIP, Scratch, assert_same_text, binary, in_time, on_own_servers};

const USERS_DATABASES: &str = "not in ('mysql', 'sys', 'information_schema', 'performance_schema', 'rowhome')";

static SHARED: Mutex<Option<Shared>> = Mutex::const_new(None);

pub struct Shared {
    pub cluster: Cluster<Mysql>,
    /// One server with no proxy: the source of every right answer.
    pub plain: Mysql,
    pub scratch: Scratch,
}

impl Shared {
    pub async fn clients(&self) -> [Client; 3] {
        clients(&self.cluster).await
    }

    /// Past the proxies.
    pub async fn on_every_server(&self, sql: &str) {
        for server in self.cluster.sites.iter().map(|site| &site.database).chain([&self.plain]) {
            Client::direct(server).await.rows(sql).await;
        }
    }

    /// The cluster holds what the plain server does.
    pub async fn assert_like_plain(&self) {
        assert_converged(&self.cluster).await;
        let site = &self.cluster.sites[0];
        let (ours, right) = (
            state(&Client::new(site.connect(ADMIN).await.unwrap())).await,
            state(&Client::direct(&self.plain).await).await,
        );
        assert_same_text(&ours, &right, "the cluster is not like the plain server");
    }
}

/// Runs a test on the shared cluster and its plain server, whose database `app` is empty.
pub fn on_shared_cluster(test: impl AsyncFnOnce(&Shared)) {
    with_turns(1, test);
}

/// The same with no other test beside it, for one whose load would starve the sidecars until their leases run out.
pub fn alone_on_shared_cluster(test: impl AsyncFnOnce(&Shared)) {
    with_turns(super::TESTS_AT_ONCE, test);
}

fn with_turns(turns: u32, test: impl AsyncFnOnce(&Shared)) {
    RUNTIME.block_on(async {
        let (mut kept, _turn) = (SHARED.lock().await, super::TURNS.acquire_many(turns).await);
        let shared = match kept.take() {
            Some(shared) => shared,
            None => {
                let scratch = Scratch::create();
                let cluster = Cluster::<Mysql>::start(&binary(), &scratch.path, SHARED_ROUND_TRIP, "").await.unwrap();
                let plain =
                    Mysql::create(&scratch.path.join("plain"), &cluster.sites[0].database.password).await.unwrap();
                Shared { cluster, plain, scratch }
            }
        };
        in_time(async {
            test(&shared).await;
            assert_converged(&shared.cluster).await;
            for admin in [
                Client::new(shared.cluster.sites[0].connect(ADMIN).await.unwrap()),
                Client::direct(&shared.plain).await,
            ] {
                for database in admin
                    .rows(&format!(
                        "select schema_name from information_schema.schemata where schema_name {USERS_DATABASES}"
                    ))
                    .await
                {
                    admin.rows(&format!("drop database `{database}`")).await;
                }
                admin.rows("create database app").await;
            }
        })
        .await;
        *kept = Some(shared);
    });
}

/// Runs a test on a cluster that it may break.
pub fn on_own_cluster(round_trip_ms: u64, settings: &str, test: impl AsyncFnOnce(&mut Cluster<Mysql>, &Path)) {
    on_own_servers(async |folder| {
        let mut cluster =
            Cluster::start(&binary(), folder, Duration::from_millis(round_trip_ms), settings).await.unwrap();
        test(&mut cluster, folder).await;
    });
}

/// An ordinary account's connection in each region.
pub async fn clients(cluster: &Cluster<Mysql>) -> [Client; 3] {
    let connect = async |region: usize| Client::new(cluster.sites[region].connect(APP).await.unwrap());
    [connect(0).await, connect(1).await, connect(2).await]
}

pub struct Client(pub Mutex<Conn>);

fn shown(row: Row) -> String {
    let value = |value| match value {
        Value::Bytes(bytes) => String::from_utf8(bytes).unwrap_or_else(|bytes| format!("{:02x?}", bytes.as_bytes())),
        _ => "null".into(),
    };
    row.unwrap().into_iter().map(value).collect::<Vec<_>>().join("|")
}

impl Client {
    pub fn new(connection: Conn) -> Self {
        Self(Mutex::new(connection))
    }

    /// The admin's connection past any proxy.
    pub async fn direct(server: &Mysql) -> Self {
        Self::new(server.connect(ADMIN).await.unwrap())
    }

    /// Each row as its values joined by `|`; and for each result its columns, count, warnings and status.
    pub async fn outcome(&self, sql: &str) -> Outcome {
        let (mut connection, mut rows, mut details) = (self.0.lock().await, Vec::new(), String::new());
        let work = async {
            let mut result = connection.query_iter(sql).await?;
            loop {
                let columns: Vec<_> =
                    result.columns_ref().iter().map(|column| column.name_str().into_owned()).collect();
                details += &if columns.is_empty() {
                    format!("{} {}; ", result.affected_rows(), result.warnings())
                } else {
                    format!("{columns:?}; ")
                };
                let is_last = result.is_empty();
                rows.extend(result.map(shown).await?);
                if is_last || result.is_empty() {
                    break result.drop_result().await;
                }
            }
        };
        match work.await {
            Ok(()) => {
                // Whether a transaction is open, and whether autocommit is on.
                let status = connection.last_ok_packet().map(|ok| ok.status_flags().bits() & 3);
                Ok((rows, format!("{details}{status:?}")))
            }
            Err(Error::Server(error)) => Err((error.code.to_string(), error.message)),
            Err(error) => Err(("closed".into(), error.to_string())),
        }
    }

    pub async fn rows(&self, sql: &str) -> Vec<String> {
        self.outcome(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error:?}")).0
    }

    pub async fn value(&self, sql: &str) -> String {
        self.rows(sql).await.join(" ")
    }

    /// The error's number, or "ok".
    pub async fn code(&self, sql: &str) -> String {
        self.outcome(sql).await.map_or_else(|(code, _)| code, |_| "ok".into())
    }
}

impl Session for Client {
    async fn run(&self, sql: &str) -> Outcome {
        self.outcome(sql).await
    }
}

/// The users' schema; and for each table a checksum of its stored bytes, and its first rows.
async fn state(client: &Client) -> String {
    let listed = |view, columns, database| {
        format!("select {columns} from information_schema.{view} where {database} {USERS_DATABASES} order by 1, 2")
    };
    let mut state = client.rows(&listed("schemata", "schema_name, default_collation_name", "schema_name")).await;
    state.extend(
        client
            .rows(&listed(
                "routines",
                // MySQL keeps the semicolon after one that was made in a batch.
                "routine_name, routine_type, trim(trailing ';' from routine_definition), definer, sql_mode",
                "routine_schema",
            ))
            .await,
    );
    state.extend(
        client.rows(&listed("views", "table_name, view_definition, definer, security_type", "table_schema")).await,
    );
    // A capture trigger's name ends in eight digits that only keep it apart from those which the table had before.
    let triggers = "if(trigger_name like 'rowhome\\_%', left(trigger_name, 32), trigger_name), event_object_table, action_statement, definer";
    state.extend(client.rows(&listed("triggers", triggers, "trigger_schema")).await);
    let tables = listed(
        "tables",
        "concat('`', table_schema, '`.`', replace(table_name, '`', '``'), '`'), table_type",
        "table_schema",
    );
    for table in client.rows(&tables).await.iter().filter_map(|row| row.strip_suffix("|BASE TABLE")) {
        // MySQL prints a column's character set if its collation was spelled out, as in any copy of a table.
        let created = client
            .value(&format!("show create table {table}"))
            .await
            .replace("CHARACTER SET utf8mb4 COLLATE", "COLLATE");
        state
            .push(created.split(' ').filter(|word| !word.starts_with("AUTO_INCREMENT=")).collect::<Vec<_>>().join(" "));
        let mut rows = client.rows(&format!("select * from {table}")).await;
        rows.sort();
        // The server's checksum reads generated columns from a buffer that it has not filled.
        let sum = if created.contains("GENERATED") {
            String::new()
        } else {
            client.value(&format!("checksum table {table}")).await
        };
        let digest = std::hash::BuildHasher::hash_one(
            &std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default(),
            &rows,
        );
        let sample: Vec<String> = rows.iter().take(30).map(|row| row.chars().take(200).collect()).collect();
        state.push(format!("{table}: {sum} {} {digest} {}", rows.len(), sample.join(" ")));
    }
    state.join("\n")
}

/// All three databases, read past their proxies, hold the same rows, the same schema and the same triggers.
pub async fn assert_converged(cluster: &Cluster<Mysql>) {
    let mut states = Vec::new();
    for site in &cluster.sites {
        // A fresh read of the schema returns once the database has every acknowledged commit.
        Client::new(site.connect(ADMIN).await.unwrap()).rows("show tables").await;
        states.push(state(&Client::direct(&site.database).await).await);
    }
    states[1..].iter().for_each(|state| assert_same_text(state, &states[0], "the regions differ"));
}

/// Of each `<<MariaDB's text || MySQL's text>>`, keeps the server's own.
fn in_dialect(mut script: &str, is_mariadb: bool) -> String {
    let mut kept = String::new();
    while let Some((before, rest)) = script.split_once("<<") {
        let (mariadb, rest) = rest.split_once("||").expect("a << lacks its ||");
        let mysql;
        (mysql, script) = rest.split_once(">>").expect("a << lacks its >>");
        kept += &[before, if is_mariadb { mariadb } else { mysql }.trim()].concat();
    }
    kept + script
}

/// Plays a script in the format that [`super::play`] explains, with error numbers in the place of SQLSTATEs.
pub fn play(script: &str) {
    on_shared_cluster(async |shared| {
        let script = &in_dialect(script, shared.plain.is_mariadb);
        let plain = async |_, user: &str| Client::new(shared.plain.connect(user).await.unwrap());
        compare(script, plain, async |region, user| {
            Client::new(shared.cluster.sites[region].connect(user).await.unwrap())
        })
        .await;
        if !script.contains("# ids differ") {
            shared.assert_like_plain().await;
        }
    });
}
