//! A connection with one face on both engines. It sends each statement as text, and waits for its answer.

use anyhow::{Context, Result};
use mysql_async::prelude::Queryable;
use testbed::{APP, mysql_options};
use tokio_postgres::SimpleQueryMessage;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    Mysql,
}

impl Engine {
    pub fn generated_id(self) -> &'static str {
        match self {
            Self::Postgres => "bigserial",
            Self::Mysql => "bigint auto_increment",
        }
    }

    /// A FROM item with the numbers of this range, in its column `seq`.
    pub fn numbers(self, range: std::ops::Range<usize>) -> String {
        match self {
            Self::Postgres => format!("generate_series({}, {}) seq", range.start, range.end - 1),
            Self::Mysql => format!("seq_{}_to_{}", range.start, range.end - 1),
        }
    }
}

pub enum Client {
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

impl Client {
    pub async fn connect(engine: Engine, port: u16, password: &str) -> Result<Self> {
        Ok(match engine {
            Engine::Postgres => Self::Postgres(testbed::connect(port, APP, password, APP).await?),
            Engine::Mysql => Self::Mysql(mysql_async::Conn::new(mysql_options(port, APP, password)).await?),
        })
    }

    /// Reads all rows, and gives the first value of the first.
    pub async fn run(&mut self, sql: &str) -> Result<String> {
        let first = match self {
            Self::Postgres(client) => client.simple_query(sql).await.map_err(anyhow::Error::from).map(|messages| {
                messages.iter().find_map(|message| match message {
                    SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(String::from),
                    _ => None,
                })
            }),
            Self::Mysql(client) => {
                let rows = client.query::<mysql_async::Row, _>(sql).await;
                rows.map_err(anyhow::Error::from).map(|rows| rows.first().and_then(|row| row.get(0)).flatten())
            }
        };
        Ok(first.with_context(|| sql.chars().take(200).collect::<String>())?.unwrap_or_default())
    }

    pub async fn run_all(&mut self, statements: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        for sql in statements {
            self.run(sql.as_ref()).await?;
        }
        Ok(())
    }

    /// In one statement, with each row's values as they stand between parentheses.
    pub async fn insert(&mut self, table: &str, rows: impl IntoIterator<Item = String>) -> Result<()> {
        self.run(&format!("insert into {table} values ({})", Vec::from_iter(rows).join("), ("))).await.map(drop)
    }
}
