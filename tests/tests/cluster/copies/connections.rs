//! What a sidecar makes of its server's connections.

use colorstore::Labels;
use rowhome_tests::cluster::either::{Engine, ask};
use rowhome_tests::cluster::redis::Client;
use rowhome_tests::cluster::{binary, on_own_servers};
use sidecar::engine::{Database, Identity, Server as _, Stored};
use sidecar::host::Engine as _;
use testbed::{ADMIN, Cluster, Postgres, Redis, Server, wait_until};

const IDENTITY: Identity = Identity { region: 0, log_id: 1 };

async fn is_served_only_while_its_sidecar_lives<S: Server>(
    cluster: &mut Cluster<S>,
    server: &dyn sidecar::engine::Server,
) {
    assert!(!server.is_served().await.unwrap());
    cluster.start_sidecars().await.unwrap();
    assert!(server.is_served().await.unwrap());
    cluster.sites[0].sidecar = None;
    wait_until("it is free", async || Ok((!server.is_served().await?).then_some(()))).await.unwrap();
    server.uninstall().await.unwrap();
    let stored = Stored { applied: vec![0; 5], markers: Vec::new(), labels: Labels::initial(1) };
    server.install(IDENTITY, &stored).await.unwrap();
}

#[test]
fn postgres_tells_who_serves_it_and_how_many_clients_fit() {
    on_own_servers(async |folder| {
        let cluster =
            &mut Cluster::<Postgres>::prepare(&binary(), folder, Default::default(), "", &["eu"]).await.unwrap();
        crate::restricted::demote(cluster).await;
        let backend = rowhome_postgres::Backend::parse(&cluster.sites[0].database.url("sidecar"), None).unwrap();
        is_served_only_while_its_sidecar_lives(cluster, &backend).await;
        let admin = cluster.sites[0].database.direct(ADMIN).await;
        for (limit, room) in [
            ("alter role sidecar connection limit 40", 270),
            ("alter database app connection limit 50", 23),
            ("alter role app nologin", 13),
            ("alter database app connection limit 20", 1),
        ] {
            ask(&admin, limit).await;
            let (database, _) = backend.open(IDENTITY, Default::default()).await.unwrap();
            assert_eq!(database.room(), room, "{limit}");
            assert!(!backend.is_served().await.unwrap(), "it takes itself for another");
        }
    });
}

#[test]
fn redis_tells_who_serves_it_and_how_many_clients_fit() {
    on_own_servers(async |folder| {
        let cluster = &mut Cluster::<Redis>::prepare(&binary(), folder, Default::default(), "", &["eu"]).await.unwrap();
        let backend = rowhome_redis::Backend::parse(&cluster.sites[0].database.url(ADMIN), None).unwrap();
        is_served_only_while_its_sidecar_lives(cluster, &backend).await;
        Client::direct(&cluster.sites[0].database).await.play("config set maxclients 100 => OK").await;
        let (database, _) = backend.open(IDENTITY, Default::default()).await.unwrap();
        assert_eq!(database.room(), 90);
        assert!(!backend.is_served().await.unwrap(), "it takes itself for another");
    });
}
