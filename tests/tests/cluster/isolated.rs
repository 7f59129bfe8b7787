//! Full disks and remote clients. `make test-isolated` gives these mounts and a network of their own.

use std::path::Path;
use std::time::Duration;

use mysql_async::Conn;
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::{redis, run};
use testbed::{ADMIN, APP, Cluster, Mysql, Postgres, Process, REGIONS, mysql_options, wait_until};

fn remote_address() -> String {
    std::env::var("ROWHOME_ISOLATED").expect("run `make test-isolated`")
}

/// Moves a folder onto a disk of its own.
async fn give_disk(folder: &Path) {
    let script = r#"mv "$0" "$0.old"; mkdir "$0"; mount -t tmpfs -o size=400m disk "$0"; cp -a "$0.old/." "$0""#;
    run("sh", &["-ec", script, folder.to_str().unwrap()]).await;
}

/// While it is full, the others write a row that it owned, and far more than any file has room for.
async fn fill<E: Engine>(cluster: &Cluster<E>, folder: &Path, first: usize) {
    ask(&client(&cluster.sites[2]).await, "update t set v = 'ap' where id = 0").await;
    let (filler, eu) = (folder.join("filler"), client(&cluster.sites[0]).await);
    assert!(std::fs::write(&filler, vec![1; 400 << 20]).is_err());
    for id in first..first + 600 {
        let noise: String = (0..50_000).map(|_| rand::random_range('a'..='z')).collect();
        ask(&eu, &format!("insert into t values ({id}, '{noise}')")).await;
    }
    let site = &cluster.sites[2];
    let has_noticed = async || Ok((!matches!(site.get("/ready").await, Ok((200, _)))).then_some(()));
    wait_until("it is not ready", has_noticed).await.unwrap();
    ask(&eu, "update t set v = 'eu' where id = 0").await;
    if let Some(ap) = E::client(site.port, APP, site.database.password()).await {
        assert!(ap.run("update t set v = 'lost' where id = 0").await.is_err());
    }
    std::fs::remove_file(filler).unwrap();
}

fn a_full_disk<E: Engine>() {
    remote_address();
    on_regions::<E>(&REGIONS, "", async |cluster, folder| {
        let (site, data) = (&mut cluster.sites[2], folder.join(format!("ap-{}/data", E::SCHEME)));
        site.database.stop().await;
        std::fs::create_dir(&site.data_dir).unwrap();
        let log = site.data_dir.clone();
        tokio::join!(give_disk(&data), give_disk(&log));
        site.database.crash().await;
        cluster.start_sidecars().await.unwrap();
        ask(
            &client(&cluster.sites[0]).await,
            "create table t (id int primary key, v text); insert into t values (0, '')",
        )
        .await;

        fill(cluster, &log, 1).await;
        let site = &mut cluster.sites[2];
        assert_eq!(site.sidecar.as_mut().and_then(Process::outcome), Some(false));
        site.start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();

        fill(cluster, &data, 1000).await;
        // A server may stop when its own log has no room.
        tokio::time::sleep(Duration::from_millis(100)).await;
        if E::client(cluster.sites[2].database.port(), APP, cluster.sites[2].database.password()).await.is_none() {
            cluster.sites[2].database.crash().await;
        }
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(
            ask(&client(&cluster.sites[2]).await, "select count(*) from t; select v from t where id = 0").await,
            "1201 eu"
        );
        E::assert_converged(cluster).await;
        cluster.sites[2].sidecar = None;
        run("umount", &["--lazy", data.to_str().unwrap(), log.to_str().unwrap()]).await;
    });
}

#[test]
#[ignore = "needs root: make test-isolated"]
fn a_full_disk_stops_only_its_own_postgres_region() {
    a_full_disk::<Postgres>();
}

#[test]
#[ignore = "needs root: make test-isolated"]
fn a_full_disk_stops_only_its_own_mysql_region() {
    a_full_disk::<Mysql>();
}

async fn start_listening_widely<E: Engine>(cluster: &mut Cluster<E>) {
    cluster.sites[0].edit_config("\nlisten = \"127.0.0.1", "\nlisten = \"0.0.0.0").unwrap();
    cluster.start_sidecars().await.unwrap();
}

#[test]
#[ignore = "needs root: make test-isolated"]
fn postgres_trust_lets_no_remote_client_in() {
    let remote = remote_address();
    on_regions::<Postgres>(&["eu"], "", async |cluster, _| {
        let database = &mut cluster.sites[0].database;
        std::fs::write(
            database.data.join("pg_hba.conf"),
            "host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256",
        )
        .unwrap();
        database.crash().await;
        start_listening_widely(cluster).await;
        let site = &cluster.sites[0];
        let log_in = async |user, host: &str| {
            let outcome =
                tokio_postgres::connect(&site.url(user).replace("127.0.0.1", host), tokio_postgres::NoTls).await;
            outcome.err().map(|error| error.as_db_error().unwrap().message().to_string())
        };
        assert_eq!([log_in(APP, &remote).await, log_in(ADMIN, "127.0.0.1").await], [None, None]);
        assert_eq!(log_in(ADMIN, &remote).await.unwrap(), "rowhome: a remote client cannot log in by trust");
    });
}

#[test]
#[ignore = "needs root: make test-isolated"]
fn a_protected_redis_lets_no_remote_client_in() {
    let remote = remote_address();
    redis::on_servers(5, "", async |cluster, _| {
        cluster.sites[0].edit_config("\nlisten = \"127.0.0.1", "\nlisten = \"0.0.0.0").unwrap();
        cluster.start_sidecars().await.unwrap();
        let (port, mut admin) =
            (cluster.sites[0].port.to_string(), redis::Client::direct(&cluster.sites[0].database).await);
        let ping = async |host: &str| run("redis-cli", &["-h", host, "-p", &port, "ping"]).await;
        assert!(ping(&remote).await.starts_with("NOAUTH"));
        admin.play("acl setuser default on nopass +@all | config set protected-mode yes => OK | OK").await;
        assert!(ping(&remote).await.starts_with("DENIED"));
        assert_eq!(ping("127.0.0.1").await, "PONG\n");
    });
}

#[test]
#[ignore = "needs root: make test-isolated"]
fn a_local_mysql_account_lets_no_remote_client_in() {
    let remote = remote_address();
    on_regions::<Mysql>(&["eu"], "", async |cluster, _| {
        let account = "create user near@'127.0.0.1' identified by 'x'; grant select on app.* to near@'127.0.0.1'";
        ask(&cluster.sites[0].database.direct(ADMIN).await, account).await;
        start_listening_widely(cluster).await;
        let site = &cluster.sites[0];
        let log_in = async |user, password, host: &str| {
            Conn::new(mysql_options(site.port, user, password).ip_or_hostname(host))
                .await
                .err()
                .map(|error| error.to_string())
        };
        assert_eq!(
            [log_in(APP, &site.database.password, &remote).await, log_in("near", "x", "127.0.0.1").await],
            [None, None]
        );
        assert!(log_in("near", "x", &remote).await.unwrap().contains("which is not for a client at"));
    });
}
