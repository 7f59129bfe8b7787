//! What the steps that rowhome cannot do without cost on one bare server, with no sidecar and no other region.
//!
//! Each is in its plainest form. None works out keys, or proves that a write came through a proxy.

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use testbed::{Mysql, Postgres, Server};

use super::cost::{BULK_ROWS, CLIENTS, HEAP, LOADS, Load, RECORD, ROWS_EACH, filling, large_work, spent};
use crate::client::{Client, Engine};
use crate::report::Report;
use crate::systems::pgbouncer::PgBouncer;
use crate::systems::scratch;

/// Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Step {
    Plain,
    /// The log decides between the statements and their commit, which so takes a trip of its own.
    Held,
    /// Triggers note what was written.
    Noted,
    /// The notes are read before the commit.
    Drained,
}

const STEPS: [Step; 4] = [Step::Plain, Step::Held, Step::Noted, Step::Drained];

const POSTGRES_NOTES: &str = "
    create unlogged table note (xid xid8 default pg_current_xact_id(), old text, new text); create index on note (xid);
    create table marker (marker xid8 primary key);
    create function note_row() returns trigger language plpgsql as $$
      begin insert into note (old, new) values (old::text, new::text); return null; end $$;
    create function note_set() returns trigger language plpgsql as $$ begin
      if tg_op <> 'INSERT' then insert into note (old) select string_agg(it::text, '') from old_rows it group by id / 2000; end if;
      if tg_op <> 'DELETE' then insert into note (new) select string_agg(it::text, '') from new_rows it group by id / 2000; end if;
      return null; end $$;
    alter table note alter old set storage external, alter new set storage external;
    create function drain() returns setof note language plpgsql as $$ begin
      insert into marker values (pg_current_xact_id());
      return query delete from note where xid = pg_current_xact_id() returning *; end $$";
const POSTGRES_TRIGGERS: &str = "
    create trigger noting after insert or update or delete on record for each row execute function note_row();
    create trigger i after insert on heap referencing new table new_rows execute function note_set();
    create trigger u after update on heap referencing old table old_rows new table new_rows execute function note_set();
    create trigger d after delete on heap referencing old table old_rows execute function note_set()";
const MYSQL_NOTES: &str = "create table note (connection int, n bigint unsigned, id int, primary key (connection, n))";

fn mysql_triggers() -> String {
    let trigger = |table, (verb, row)| {
        format!(
            "create trigger {table}_{verb} after {verb} on {table} for each row
            insert into note values (connection_id(), uuid_short(), {row}.id);"
        )
    };
    let events = [("insert", "new"), ("update", "new"), ("delete", "old")];
    ["record", "heap"].into_iter().flat_map(|table| events.map(|event| trigger(table, event))).collect()
}

struct Session {
    engine: Engine,
    client: Client,
    /// On MySQL: a second connection, which sees what the first has not committed; that one's id; and its last note.
    reader: Option<(Client, String, String)>,
}

impl Session {
    async fn open(engine: Engine, port: u16, password: &str) -> Result<Self> {
        let mut client = Client::connect(engine, port, password).await?;
        if engine == Engine::Postgres {
            client.run("set synchronous_commit = off").await?;
            return Ok(Self { engine, client, reader: None });
        }
        let (mut reader, id) =
            (Client::connect(engine, port, password).await?, client.run("select connection_id()").await?);
        reader
            .run("set session transaction isolation level read uncommitted; set in_predicate_conversion_threshold = 0")
            .await?;
        Ok(Self { engine, client, reader: Some((reader, id, "0".into())) })
    }

    /// `rows` finds what it writes, a page at a time.
    async fn transact(
        &mut self,
        mut statements: Vec<String>,
        step: Step,
        rows: impl Iterator<Item = String>,
    ) -> Result<()> {
        if step == Step::Plain {
            return self.client.run_all(statements).await;
        }
        // The drain goes with an autocommit statement, or else where the client's COMMIT would have gone.
        let is_alone = statements.len() == 1;
        let drain = (step == Step::Drained && self.engine == Engine::Postgres).then_some("select * from drain()");
        match is_alone {
            true => statements[0] = format!("begin; {}; {}", statements[0], drain.unwrap_or_default()),
            false => drop(statements.splice(statements.len() - 1.., drain.map(String::from))),
        }
        self.client.run_all(statements).await?;
        if let Some((reader, id, last)) = self.reader.as_mut().filter(|_| step == Step::Drained) {
            let mut notes = format!("select max(n), sum(id) from note where connection = {id} and n > {last};");
            for rows in rows {
                let images = format!(
                    "select * from {rows}; set transaction isolation level read committed; select * from {rows}"
                );
                let first = reader.run(&format!("{notes}{images}")).await?;
                if !std::mem::take(&mut notes).is_empty() {
                    *last = first;
                }
            }
        }
        self.client.run("commit").await.map(drop)
    }

    async fn small(&mut self, number: usize, load: Load, step: Step) -> Result<()> {
        for id in number * ROWS_EACH..(number + 1) * ROWS_EACH {
            let statements = load(id);
            let others = if statements.len() == 1 { String::new() } else { format!(", {}, {}", id ^ 1, id ^ 2) };
            self.transact(statements, step, [format!("record where id in ({id}{others})")].into_iter()).await?;
        }
        Ok(())
    }

    async fn sweep(&mut self, step: Step) -> Result<()> {
        let is_due = self.engine == Engine::Mysql && step == Step::Drained;
        self.client.run_all(is_due.then_some("truncate note")).await
    }
}

/// Microseconds of `processes` for each small transaction.
async fn small(sessions: &mut [Session], load: Load, step: Step, processes: &[u32]) -> Result<Vec<f64>> {
    let work = async {
        try_join_all(sessions.iter_mut().enumerate().map(|(number, it)| it.small(number, load, step))).await?;
        sessions[0].sweep(step).await
    };
    Ok(spent(processes, work).await?.iter().map(|seconds| seconds * 1e6 / (CLIENTS * ROWS_EACH) as f64).collect())
}

/// Seconds for each of the three large statements.
async fn large(session: &mut Session, step: Step, process: u32) -> Result<Vec<f64>> {
    let hint = if session.engine == Engine::Mysql { "force index (primary)" } else { "" };
    let page = |first: usize| {
        format!(
            "heap {hint} where id in ({})",
            Vec::from_iter((first..first + 1000).map(|id| id.to_string())).join(", ")
        )
    };
    let mut times = Vec::new();
    for (_, statement) in large_work(session.engine).into_iter().skip(1) {
        let work = async {
            session.transact(statement, step, (0..BULK_ROWS).step_by(1000).map(page)).await?;
            session.sweep(step).await
        };
        times.push(spent(&[process], work).await?[0]);
    }
    Ok(times)
}

async fn sessions(engine: Engine, port: u16, password: &str) -> Result<Vec<Session>> {
    try_join_all((0..CLIENTS).map(|_| Session::open(engine, port, password))).await
}

/// A row for each load, with a cell for each step.
async fn measure(engine: Engine, server: &impl Server, name: &str) -> Result<Vec<Vec<String>>> {
    let process = server.process().context("the server is gone")?.id();
    let mut sessions = sessions(engine, server.port(), server.password()).await?;
    let (notes, triggers) = match engine {
        Engine::Postgres => (POSTGRES_NOTES, POSTGRES_TRIGGERS.into()),
        Engine::Mysql => (MYSQL_NOTES, mysql_triggers()),
    };
    let tables = [format!("create table record ({RECORD})"), format!("create table heap ({HEAP})"), notes.into()];
    sessions[0].client.run_all(tables.into_iter().chain(filling(engine))).await?;
    let large_ones = large_work(engine).into_iter().skip(1).map(|(name, _)| format!("{name} of {BULK_ROWS} rows, s"));
    let works = LOADS.iter().map(|(load, _)| format!("{load}, µs")).chain(large_ones);
    let mut rows = Vec::from_iter(works.map(|work| vec![name.into(), work]));
    for step in STEPS {
        sessions[0].client.run_all((step == Step::Noted).then_some(&triggers)).await?;
        for ((_, load), row) in LOADS.into_iter().zip(&mut rows) {
            row.push(format!("{:.0}", small(&mut sessions, load, step, &[process]).await?[0]));
        }
        for (seconds, row) in large(&mut sessions[0], step, process).await?.into_iter().zip(&mut rows[LOADS.len()..]) {
            row.push(format!("{seconds:.2}"));
        }
        sessions[0].client.run_all(["truncate note", "truncate heap"]).await?;
    }
    Ok(rows)
}

pub async fn run(report: &Report) -> Result<()> {
    let folder = scratch()?;
    let postgres = Postgres::create(&folder.path().join("postgres"), "plain").await?;
    let mut rows = measure(Engine::Postgres, &postgres, "PostgreSQL").await?;
    let bouncer = PgBouncer::start(&folder.path().join("pgbouncer"), &postgres).await?;
    let mut relayed = sessions(Engine::Postgres, bouncer.port, postgres.password()).await?;
    for ((_, load), row) in LOADS.into_iter().zip(&mut rows) {
        row.push(format!("{:.0}", small(&mut relayed, load, Step::Drained, &[bouncer.process.id()]).await?[0]));
    }
    drop((relayed, bouncer, postgres));
    let mut mysql = Mysql::create(&folder.path().join("mysql"), "plain").await?;
    mysql.kill();
    mysql.start_with(&["--innodb-flush-log-at-trx-commit=0"]).await?;
    rows.extend(measure(Engine::Mysql, &mysql, "MariaDB").await?);
    let head = ["Server", "Work", "Plain", "Commit held", "Rows noted", "Notes drained", "PgBouncer's own"];
    rows.iter_mut().for_each(|row| row.resize(head.len(), String::new()));
    report.table(&head, &rows)
}
