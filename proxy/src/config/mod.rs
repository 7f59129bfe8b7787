//! The sidecar's settings, from a TOML file and `ROWHOME_*` variables. Every error names the key and the fix.

mod backend;
mod keys;
#[cfg(test)]
mod tests;
mod url;
mod values;

use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use colorstore::placement::Policy;
use config::{Environment, Map, Source};
use consensus::transport::Security;
use sidecar::settings::{ClientTls, Settings, Verify, Writes};

pub use self::backend::Backend;
pub(crate) use self::keys::KEYS;
pub(crate) use self::values::check_region;
use self::values::{Values, read_file};

const SECRET_CHARACTERS_MIN: usize = 32;
const TOKEN_CHARACTERS_MIN: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// A sidecar's settings, and the engine that they choose.
pub struct Config {
    settings: Settings,
    pub backend: Backend,
    /// The files of the TLS settings, by key.
    files: Vec<(&'static str, PathBuf)>,
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

fn wrong(key: &str, fault: impl fmt::Display) -> ConfigError {
    let example = key.split('.').next().and_then(keys::find).map(|it| format!("{} = {}", it.name, it.example));
    ConfigError(format!("`{key}`: {fault}. For example: {}", example.unwrap_or_default()))
}

const PLACEMENT_PARTS: [&str; 4] = ["heat", "correlation", "forecast", "leases"];

fn policy(values: &mut Values) -> Result<Policy, ConfigError> {
    let (off, usual) = (values.words("placement_off")?, Policy::default());
    if let Some(unknown) = off.iter().find(|word| !PLACEMENT_PARTS.contains(&&word[..])) {
        return Err(wrong("placement_off", format!("{unknown:?} is none of {}", PLACEMENT_PARTS.join(", "))));
    }
    let [heat, correlation, forecast, leases] = PLACEMENT_PARTS.map(|part| !off.iter().any(|word| word == part));
    let labels_max = values.number("max_labels", usual.labels_max as u64)? as usize;
    let statistics_bytes = (values.number("statistics_mb", usual.statistics_bytes as u64 >> 20)? << 20) as usize;
    Ok(Policy { heat, correlation, forecast, leases, labels_max, statistics_bytes })
}

fn writes(values: &mut Values, backend: &Backend) -> Result<Writes, ConfigError> {
    let Some(name) = values.0.contains_key("writes").then(|| values.text("writes")).transpose()? else {
        return Ok(Writes::default());
    };
    match Writes::named(&name) {
        None => Err(wrong("writes", format!("{name:?} is none of {}", Writes::NAMES.join(", ")))),
        Some(Writes::Optimistic) if matches!(backend, Backend::Redis(_)) => {
            Err(wrong("writes", "Redis cannot roll back, so its writes always wait"))
        }
        Some(mode) => Ok(mode),
    }
}

impl Config {
    /// The environment overrides the file.
    pub fn load(file: Option<&Path>, environment: Map<String, String>) -> Result<Self, ConfigError> {
        let in_file =
            |path: &Path| read_file(path).map_err(|fault| ConfigError(format!("{}: {fault}", path.display())));
        let mut values = file.map(in_file).transpose()?.unwrap_or_default();
        let is_known = |key: &str| keys::find(key).is_some();
        if let Some(unknown) = values.keys().find(|key| !is_known(key)) {
            let known = KEYS.map(|key| key.name).join(", ");
            return Err(ConfigError(format!("`{unknown}`: no such key; correct or remove it. The keys are: {known}")));
        }
        // Other variables are let be: Kubernetes sets ROWHOME_PORT and more for a Service of that name.
        let variables = Environment::with_prefix("ROWHOME").source(Some(environment)).collect();
        values.extend(
            variables.map_err(|error| ConfigError(error.to_string()))?.into_iter().filter(|(key, _)| is_known(key)),
        );
        Self::from_values(Values(values))
    }

    fn from_values(mut values: Values) -> Result<Self, ConfigError> {
        let regions = values.regions()?;
        let (region, bootstrap) = (values.region("region", &regions)?, values.region("bootstrap_region", &regions)?);
        let mut regions: Vec<_> = regions.into_iter().collect();
        regions.sort_by_key(|(name, _)| *name != bootstrap);

        let is_file = |key: &&str| key.contains("tls_") && *key != "tls_required";
        let file = |key| Some((key, PathBuf::from(values.0.get(key)?.to_string())));
        let files = KEYS.iter().map(|key| key.name).filter(is_file).filter_map(file).collect();
        let authority = values.path("backend_tls_ca")?;
        let mut url = url::normal(&values.secret("backend")?);
        if let Some(password) = values.optional_secret("backend_password")? {
            let fault = "`backend` must then name a user, and no password";
            url = url::with_password(&url, &password).ok_or_else(|| wrong("backend_password", fault))?;
        }
        let mut backend = Backend::parse(&url, authority.as_deref()).map_err(|fault| wrong("backend", fault))?;
        for name in values.words("void_entries")? {
            match (&mut backend, u64::from_str_radix(&name, 16)) {
                (Backend::Redis(redis), Ok(seed)) if name.len() == 16 => redis.void_entries.push(seed),
                (Backend::Redis(_), _) => return Err(wrong("void_entries", format!("{name:?} is not 16 hex digits"))),
                (Backend::Witness, _) => {}
                _ => return Err(wrong("void_entries", "it is for Redis only")),
            }
        }
        match (&mut backend, values.words("databases")?) {
            (Backend::Postgres(postgres), names) => postgres.adopted = names,
            (Backend::Mysql(_) | Backend::Redis(_), names) if !names.is_empty() => {
                return Err(wrong("databases", "it is for PostgreSQL only"));
            }
            _ => {}
        }
        let admin_token = values.optional_secret("admin_token")?;
        let fits_link = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte);
        if admin_token.as_ref().is_some_and(|it| it.len() < TOKEN_CHARACTERS_MIN || !it.bytes().all(fits_link)) {
            let fault = format!("it must have at least {TOKEN_CHARACTERS_MIN} ASCII letters, digits or -._~+/=");
            return Err(wrong("admin_token", fault));
        }
        let cluster_secret = values.secret("cluster_secret")?;
        if cluster_secret.chars().count() < SECRET_CHARACTERS_MIN {
            let fault = format!("it must have at least {SECRET_CHARACTERS_MIN} characters, the same in every region");
            return Err(wrong("cluster_secret", fault));
        }
        let peer_files = match values.identity("peer_tls_cert", "peer_tls_key")? {
            None if values.0.contains_key("peer_tls_ca") => {
                return Err(wrong("peer_tls_cert", "missing, though `peer_tls_ca` is set"));
            }
            None => None,
            identity => Some(tls::Files { identity, authority: Some(values.text("peer_tls_ca")?.into()) }),
        };
        let acceptor = |identity| tls::Acceptor::new(&tls::Files { identity: Some(identity), authority: None });
        let client_tls = ClientTls {
            acceptor: values
                .identity("tls_cert", "tls_key")?
                .map(acceptor)
                .transpose()
                .map_err(|fault| wrong("tls_cert", fault))?,
            is_required: values.flag("tls_required")?,
            backend_has_it: authority.is_some(),
        };
        if client_tls.is_required == Some(true) && client_tls.acceptor.is_none() {
            return Err(wrong("tls_cert", "missing, though `tls_required` is set"));
        }
        let is_witness = backend.engine().is_none();
        if is_witness && region == bootstrap {
            return Err(wrong("bootstrap_region", "it must be a region with a database, and this one is a witness"));
        }
        let settings = Settings {
            region,
            admin_token,
            client_tls,
            log_retention_mb: values.number("log_retention_mb", 1024)?,
            placement: policy(&mut values)?,
            writes: writes(&mut values, &backend)?,
            verify: Verify {
                interval: values.optional_number("verify_interval_seconds")?.map(Duration::from_secs),
                mb_per_second: values.number("verify_mb_per_second", 8)?,
                ignored: values.words("verify_ignore")?,
            },
            drain_time: Duration::from_secs(values.number("drain_seconds", 10)?),
            regions,
            data_dir: values.text("data_dir")?.into(),
            engine: backend.engine_name(),
            backend_name: backend.to_string(),
            listen: (!is_witness).then(|| values.address("listen")).transpose()?,
            peer_listen: values.address("peer_listen")?,
            admin_listen: values.address("admin_listen")?,
            security: Security::new(&cluster_secret, peer_files.as_ref())
                .map_err(|fault| wrong("peer_tls_cert", fault))?,
            max_connections: values.optional_number("max_connections")?.map(|most| most as usize),
            max_transaction_mb: values.number("max_transaction_mb", 4096)?,
            applier_patience: Duration::from_millis(values.number("applier_patience_ms", 2000)?),
        };
        let backend = backend.keeping_files_in(&settings.data_dir);
        Ok(Self { settings, backend, files })
    }
}

/// The settings as they are understood, without their secrets.
impl fmt::Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            out,
            "region = {:?}\nbootstrap_region = {:?}\ndata_dir = {:?}",
            self.region, self.regions[0].0, self.data_dir
        )?;
        writeln!(out, "backend = \"{}\"", self.backend)?;
        self.listen.iter().try_for_each(|listen| writeln!(out, "listen = \"{listen}\""))?;
        writeln!(out, "peer_listen = \"{}\"\nadmin_listen = \"{}\"", self.peer_listen, self.admin_listen)?;
        self.admin_token.iter().try_for_each(|_| writeln!(out, "admin_token = \"<hidden>\""))?;
        writeln!(out, "cluster_secret = \"<hidden>\"")?;
        self.max_connections.iter().try_for_each(|most| writeln!(out, "max_connections = {most}"))?;
        writeln!(
            out,
            "max_transaction_mb = {}\napplier_patience_ms = {}",
            self.max_transaction_mb,
            self.applier_patience.as_millis()
        )?;
        writeln!(out, "log_retention_mb = {}\ndrain_seconds = {}", self.log_retention_mb, self.drain_time.as_secs())?;
        writeln!(out, "writes = {:?}", self.writes.name())?;
        let Policy { heat, correlation, forecast, leases, labels_max, statistics_bytes } = self.placement;
        let off: Vec<_> = PLACEMENT_PARTS
            .iter()
            .zip([heat, correlation, forecast, leases])
            .filter(|(_, on)| !on)
            .map(|(part, _)| part)
            .collect();
        writeln!(
            out,
            "placement_off = {off:?}\nmax_labels = {labels_max}\nstatistics_mb = {}",
            statistics_bytes >> 20
        )?;
        let Verify { interval, mb_per_second, ignored } = &self.verify;
        interval.iter().try_for_each(|it| writeln!(out, "verify_interval_seconds = {}", it.as_secs()))?;
        writeln!(out, "verify_mb_per_second = {mb_per_second}\nverify_ignore = {ignored:?}")?;
        if let Backend::Postgres(postgres) = &self.backend {
            writeln!(out, "databases = {:?}", postgres.adopted)?;
        }
        if let Backend::Redis(redis) = &self.backend {
            writeln!(
                out,
                "void_entries = {:?}",
                Vec::from_iter(redis.void_entries.iter().map(|it| format!("{it:016x}")))
            )?;
        }
        self.client_tls.is_required.iter().try_for_each(|required| writeln!(out, "tls_required = {required}"))?;
        self.files.iter().try_for_each(|(key, path)| writeln!(out, "{key} = {path:?}"))?;
        writeln!(out, "\n[regions]")?;
        self.regions.iter().try_for_each(|(name, address)| writeln!(out, "{name} = {address:?}"))
    }
}
