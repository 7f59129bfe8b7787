//! For tests that are written once and run on both engines.

use std::path::Path;
use std::time::Duration;

use mysql_async::prelude::Queryable;
use testbed::{ADMIN, APP, Cluster, Mysql, Postgres, Server, Site, mysql_options};

pub use super::scenario::Session;
use super::{binary, mysql, on_own_servers};

#[allow(async_fn_in_trait, reason = "tests run their futures on one thread")]
pub trait Engine: Server {
    type Client: Session;
    const SERIAL: &str;
    /// Gives the id that the session has just drawn.
    const LAST_ID: &str;
    /// Lets an admin's direct connection write with no capture.
    const BYPASS: &str;
    const BEGIN_SERIALIZABLE: &str;
    /// What the name of a rowhome setting begins with.
    const SETTING: &str;

    async fn client(port: u16, user: &str, password: &str) -> Option<Self::Client>;

    /// The first column, which is text, of a statement that is prepared before it is run.
    async fn prepared(client: &Self::Client, sql: &str) -> String;

    fn uuid_type(&self) -> &'static str {
        "uuid"
    }

    /// `kill -9`.
    async fn stop(&mut self);

    /// That, and a new start.
    async fn crash(&mut self);

    /// Leaves the database `app` as it was made.
    async fn wipe(&self);

    async fn direct(&self, user: &str) -> Self::Client {
        Self::client(self.port(), user, self.password()).await.unwrap()
    }

    async fn assert_converged(cluster: &Cluster<Self>);
}

impl Engine for Postgres {
    type Client = tokio_postgres::Client;
    const SERIAL: &str = "bigserial";
    const LAST_ID: &str = "select lastval()";
    const BYPASS: &str = "set session_replication_role = replica; set rowhome.applier = 'on'";
    const BEGIN_SERIALIZABLE: &str = "begin isolation level serializable";
    const SETTING: &str = "rowhome.";

    async fn client(port: u16, user: &str, password: &str) -> Option<Self::Client> {
        testbed::connect(port, user, password, APP).await.ok()
    }

    async fn prepared(client: &Self::Client, sql: &str) -> String {
        client.query(sql, &[]).await.unwrap().iter().map(|row| row.get(0)).collect::<Vec<&str>>().join(" ")
    }

    async fn stop(&mut self) {
        self.kill().await.unwrap();
    }

    async fn crash(&mut self) {
        self.stop().await;
        self.start().await.unwrap();
    }

    async fn wipe(&self) {
        let server = self.connect(ADMIN, "postgres").await.unwrap();
        ask(&server, "drop database app with (force)").await;
        ask(&server, "create database app owner app").await;
    }

    async fn assert_converged(cluster: &Cluster<Self>) {
        super::assert_converged(cluster).await;
    }
}

impl Engine for Mysql {
    type Client = mysql::Client;
    const SERIAL: &str = "bigint auto_increment";
    const LAST_ID: &str = "select last_insert_id()";
    const BYPASS: &str = "set @rowhome_applier = 1";
    const BEGIN_SERIALIZABLE: &str = "set transaction isolation level serializable; begin";
    const SETTING: &str = "@rowhome_";

    async fn client(port: u16, user: &str, password: &str) -> Option<Self::Client> {
        mysql_async::Conn::new(mysql_options(port, user, password)).await.ok().map(mysql::Client::new)
    }

    async fn prepared(client: &Self::Client, sql: &str) -> String {
        let first = |row: mysql_async::Row| row.get::<String, _>(0).unwrap();
        client.0.lock().await.exec_map(sql, (), first).await.unwrap().join(" ")
    }

    fn uuid_type(&self) -> &'static str {
        if self.is_mariadb { "uuid" } else { "char(36)" }
    }

    async fn stop(&mut self) {
        self.kill();
    }

    async fn crash(&mut self) {
        self.kill();
        self.start_with(&[]).await.unwrap();
    }

    async fn wipe(&self) {
        ask(&self.direct(ADMIN).await, "drop database rowhome; drop database app; create database app").await;
    }

    async fn assert_converged(cluster: &Cluster<Self>) {
        mysql::assert_converged(cluster).await;
    }
}

/// The rows, joined by spaces. It must succeed.
pub async fn ask(client: &impl Session, sql: &str) -> String {
    client.run(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error:?}")).0.join(" ")
}

/// An ordinary account's connection through a sidecar.
pub async fn client<E: Engine>(site: &Site<E>) -> E::Client {
    E::client(site.port, APP, site.database.password()).await.expect("the sidecar lets nobody in")
}

/// Runs a test on the databases of these regions, whose sidecars it starts itself.
pub fn on_regions<E: Engine>(names: &[&'static str], settings: &str, test: impl AsyncFnOnce(&mut Cluster<E>, &Path)) {
    on_own_servers(async |folder| {
        let mut cluster =
            Cluster::prepare(&binary(), folder, Duration::from_millis(10), settings, names).await.unwrap();
        test(&mut cluster, folder).await;
    });
}

/// Makes a test for each engine of each generic function.
#[macro_export]
macro_rules! on_both_engines {
    ($($name:ident),*) => {
        mod postgres {
            $(#[test] fn $name() { super::$name::<testbed::Postgres>() })*
        }
        mod mysql {
            $(#[test] fn $name() { super::$name::<testbed::Mysql>() })*
        }
    };
}
