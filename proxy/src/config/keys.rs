//! Every key of the settings. Errors and `rowhome init` take their words from here.

pub struct Key {
    pub name: &'static str,
    /// In TOML. Where the key has a default, this is it.
    pub example: &'static str,
    pub meaning: &'static str,
}

const fn key(name: &'static str, example: &'static str, meaning: &'static str) -> Key {
    Key { name, example, meaning }
}

pub const KEYS: [Key; 36] = [
    key("region", "\"eu\"", "This region's name, one of [regions]"),
    key("bootstrap_region", "\"eu\"", "Its database is the truth at first start. The same in every region"),
    key("data_dir", "\"/var/lib/rowhome\"", "The folder for the logs, on a disk that lasts"),
    key(
        "backend",
        "\"postgres://admin:secret@127.0.0.1:5432/app\"",
        "This region's database and the sidecar's account there, or the word witness",
    ),
    key("backend_file", "\"/run/secrets/backend\"", "A file that holds `backend`, in its place"),
    key("backend_password", "\"secret\"", "The password, as it is, for a `backend` that has none"),
    key("backend_password_file", "\"/run/secrets/backend_password\"", "A file that holds it, in its place"),
    key(
        "databases",
        "\"reports, jobs\"",
        "More databases of a PostgreSQL server, to adopt at the cluster's first start",
    ),
    key("listen", "\"0.0.0.0:6432\"", "For clients, who log in with their own database accounts"),
    key("peer_listen", "\"0.0.0.0:7432\"", "For the other sidecars"),
    key("admin_listen", "\"127.0.0.1:9432\"", "For the status page, /ready and /metrics"),
    key("cluster_secret", "\"<the output of: openssl rand -hex 32>\"", "The same in every region"),
    key("cluster_secret_file", "\"/run/secrets/cluster_secret\"", "A file that holds the cluster's secret"),
    key(
        "admin_token",
        "\"<the output of: openssl rand -hex 16>\"",
        "Lets a viewer of the status page see keys' values",
    ),
    key("admin_token_file", "\"/run/secrets/admin_token\"", "A file that holds the token for the status page"),
    key("max_connections", "500", "Client connections, if they are to be fewer than the server has room for"),
    key("max_transaction_mb", "4096", "The most that one transaction may log"),
    key("applier_patience_ms", "2000", "How long a local transaction may block another region's commit"),
    key("writes", "\"wait\"", "Whether statements wait for rows from other regions, or are optimistic"),
    key("log_retention_mb", "1024", "How much log is kept for regions that are behind"),
    key("drain_seconds", "10", "How long open transactions have to finish at SIGTERM"),
    key("max_labels", "1000000", "Boundaries between rows of different homes. The same in every region"),
    key("statistics_mb", "32", "Memory for what placement learns"),
    key("placement_off", "\"forecast, leases\"", "Parts to switch off, of heat, correlation, forecast and leases"),
    key(
        "void_entries",
        "\"3f9a0c51d2e87b64\"",
        "Redis entries that stop every server, and are not to be run. The same in every region",
    ),
    key("verify_interval_seconds", "86400", "The time between comparisons of the regions in the background"),
    key("verify_mb_per_second", "8", "How fast each region reads its database for those"),
    key("verify_ignore", "\"datadog, public.by_name\"", "Roles and other things that may differ between regions"),
    key("tls_cert", "\"/etc/rowhome/server.pem\"", "A certificate to show to clients"),
    key("tls_key", "\"/etc/rowhome/server.key\"", "Its key"),
    key("tls_required", "true", "Turns away clients that do not use TLS"),
    key("backend_tls_ca", "\"/etc/rowhome/database-ca.pem\"", "Who signs the database's certificate. It turns TLS on"),
    key("peer_tls_cert", "\"/etc/rowhome/peer.pem\"", "For other sidecars, in place of one made from the secret"),
    key("peer_tls_key", "\"/etc/rowhome/peer.key\"", "Its key"),
    key("peer_tls_ca", "\"/etc/rowhome/peer-ca.pem\"", "Who signs the other sidecars' certificates"),
    key("regions", "{ eu = \"db.eu.example.com:7432\" }", "How this sidecar reaches each region's `peer_listen`"),
];

pub fn find(name: &str) -> Option<&'static Key> {
    KEYS.iter().find(|key| key.name == name)
}
