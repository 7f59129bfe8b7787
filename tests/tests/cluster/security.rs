//! TLS on every side, with an operator's own certificates.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rowhome_tests::cluster::either::{Engine, ask, on_regions};
use rowhome_tests::cluster::run;
use testbed::{ADMIN, APP, Cluster, Mysql, Postgres, tool};

/// Writes `<name>-ca.pem`, and `<name>.pem` with `<name>.key` for 127.0.0.1.
pub fn issue(folder: &Path, name: &str) -> String {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let (authority, key) =
        (CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap(), KeyPair::generate().unwrap());
    let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    let stem = folder.join(name).display().to_string();
    for (ending, pem) in [("-ca.pem", authority.pem()), (".pem", certificate.pem()), (".key", key.serialize_pem())] {
        std::fs::write(format!("{stem}{ending}"), pem).unwrap();
    }
    stem
}

/// Starts the sidecars with three authorities: the clients', the peers' and the database's. Gives the first.
async fn start_secured<E: Engine>(cluster: &mut Cluster<E>, folder: &Path, database: &str) -> String {
    let [front, peer] = ["front", "peer"].map(|name| issue(folder, name));
    let settings = format!(
        "tls_cert = '{front}.pem'\ntls_key = '{front}.key'\ntls_required = true\nbackend_tls_ca = '{database}-ca.pem'\n\
        peer_tls_cert = '{peer}.pem'\npeer_tls_key = '{peer}.key'\npeer_tls_ca = '{peer}-ca.pem'\n[regions]"
    );
    cluster.sites.iter().for_each(|site| site.edit_config("[regions]", &settings).unwrap());
    cluster.start_sidecars().await.unwrap();
    assert!(E::client(cluster.sites[0].port, APP, cluster.sites[0].database.password()).await.is_none());
    format!("{front}-ca.pem")
}

/// Statements and rows around the 16 KiB of one TLS record, and around the 16 MiB of one MySQL frame.
fn sweep() -> (String, String) {
    let lengths = (16_330..16_400).step_by(3).chain([0xff_ffff - 11, 0xff_ffff - 10, 0xff_ffff - 4]);
    let statements = lengths.clone().map(|length| format!("select '{}';\n", "x".repeat(length)));
    (statements.collect(), lengths.map(|length| "x".repeat(length) + "\n").collect())
}

async fn assert_no_secret_shows<E: Engine>(cluster: &Cluster<E>) {
    let site = &cluster.sites[0];
    let settings = std::fs::read_to_string(&site.config).unwrap();
    let secret = settings.split("cluster_secret = \"").nth(1).unwrap().split('"').next().unwrap();
    let shown = [
        std::fs::read_to_string(&site.log).unwrap(),
        site.get("/metrics").await.unwrap().1,
        site.command(&["config"]).await.unwrap(),
    ];
    assert!(shown.iter().all(|text| !text.contains(secret) && !text.contains(site.database.password())));

    // A certificate alone lets nobody give orders.
    site.command(&["status"]).await.unwrap();
    site.edit_config(secret, &secret.chars().rev().collect::<String>()).unwrap();
    assert!(
        site.command(&["region", "remove", "us"]).await.unwrap_err().to_string().contains("`cluster_secret` differs")
    );
}

async fn complaint(program: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> String {
    let output = tokio::process::Command::new(program).args(arguments).output().await.unwrap();
    assert!(!output.status.success());
    String::from_utf8_lossy(&output.stderr).into()
}

#[test]
fn postgres_works_inside_tls_on_every_side() {
    postgres_inside_tls(false);
}

#[test]
fn and_so_it_does_with_no_superuser() {
    postgres_inside_tls(true);
}

fn postgres_inside_tls(is_restricted: bool) {
    on_regions::<Postgres>(&["eu", "us"], "", async |cluster, folder| {
        let database = issue(folder, "database");
        for site in &mut cluster.sites {
            // The server takes only a key of its own account's.
            let admin = site.database.direct(ADMIN).await;
            let script =
                format!("cp {database}.pem server.crt && cp {database}.key server.key && chmod 600 server.key");
            ask(&admin, &format!("copy (select where false) to program '{script}'")).await;
            ask(&admin, "alter system set ssl = on").await;
            site.database.crash().await;
        }
        ask(
            &cluster.sites[0].database.direct(APP).await,
            "create table t (v text); insert into t values ('copied inside TLS')",
        )
        .await;
        if is_restricted {
            crate::restricted::demote(cluster).await;
        }
        let authority = start_secured(cluster, folder, &database).await;
        let (psql, site) = (tool("psql").unwrap(), &cluster.sites[1]);
        let url = |binding: &str| {
            format!("{}?sslmode=verify-full&sslrootcert={authority}&channel_binding={binding}", site.url(APP))
        };
        let query = "select v, ssl from t, pg_stat_ssl where pid = pg_backend_pid()";
        for binding in ["disable", "prefer"] {
            assert_eq!(run(&psql, &[&url(binding), "-XAtc", query]).await, "copied inside TLS|t\n");
        }
        assert!(complaint(&psql, &[&url("require"), "-c", query]).await.contains("channel binding"));
        let wrong = url("prefer").replace(&site.database.password, "wrong");
        assert!(complaint(&psql, &[&wrong, "-c", query]).await.contains("password authentication failed"));

        // New certificates count from the next connection on.
        issue(folder, "front");
        let (script, (statements, rows)) = (folder.join("sweep.sql"), sweep());
        std::fs::write(&script, statements).unwrap();
        assert!(run(&psql, &[&url("prefer"), "-XAtf", script.to_str().unwrap()]).await == rows);

        // With TLS on one side only.
        for (from, to, mode, has_tls) in
            [("= true", "= false", "disable", "t"), ("backend_tls_ca", "# ", "require", "f")]
        {
            let site = &mut cluster.sites[1];
            site.edit_config(from, to).unwrap();
            site.start_sidecar().unwrap();
            site.wait_until_ready().await.unwrap();
            let answer = run(&psql, &[&format!("{}?sslmode={mode}", site.url(APP)), "-XAtc", query]).await;
            assert_eq!(answer, format!("copied inside TLS|{has_tls}\n"));
        }
        assert_no_secret_shows(cluster).await;
    });
}

#[test]
fn mysql_works_inside_tls_on_every_side() {
    on_regions::<Mysql>(&["eu", "us"], "", async |cluster, folder| {
        let database = issue(folder, "database");
        for site in &mut cluster.sites {
            site.database.kill();
            site.database
                .start_with(&[&format!("--ssl-cert={database}.pem"), &format!("--ssl-key={database}.key")])
                .await
                .unwrap();
        }
        let authority = format!("--ssl-ca={}", start_secured(cluster, folder, &database).await);
        let client = async |region: usize, sql: &str| {
            let site = &cluster.sites[region];
            let (port, password) = (format!("-P{}", site.port), format!("-p{}", site.database.password));
            let options =
                ["--no-defaults", "-h127.0.0.1", &port, "-uapp", &password, &authority, "--ssl-verify-server-cert"];
            run("mariadb", &[&options[..], &["--max-allowed-packet=64M", "-N", APP, "-e", sql]].concat()).await
        };
        client(0, "create table t (v text); insert into t values ('x')").await;
        assert!(client(1, "select v from t; show status like 'Ssl_version'").await.starts_with("x\nSsl_version\tTLS"));
        let (script, (statements, rows)) = (folder.join("sweep.sql"), sweep());
        std::fs::write(&script, statements).unwrap();
        assert!(client(1, &format!("source {}", script.display())).await == rows);
        assert_no_secret_shows(cluster).await;
    });
}
