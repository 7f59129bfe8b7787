//! The sidecar's settings, from a TOML file and `ROWHOME_*` variables. Every error names the key and the fix.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use adapters::{mysql, postgres};
use colorstore::STRIDE;
use config::{Environment, File, FileFormat, Map, Source, Value};

const FILE_BYTES_MAX: u64 = 1 << 20;
const SECRET_CHARACTERS_MIN: usize = 32;

/// Each key, with an example of it.
const KEYS: [(&str, &str); 12] = [
    ("region", "region = \"eu\""),
    ("bootstrap_region", "bootstrap_region = \"eu\""),
    ("data_dir", "data_dir = \"/var/lib/rowhome\""),
    ("backend", "backend = \"postgres://admin:secret@127.0.0.1:5432/app\""),
    ("listen", "listen = \"0.0.0.0:6432\""),
    ("peer_listen", "peer_listen = \"0.0.0.0:7432\""),
    ("admin_listen", "admin_listen = \"127.0.0.1:9432\""),
    ("cluster_secret", "cluster_secret = \"<the output of: openssl rand -hex 32>\""),
    ("regions", "[regions] eu = \"db.eu.example.com:7432\""),
    ("max_connections", "max_connections = 5000"),
    ("max_transaction_mb", "max_transaction_mb = 4096"),
    ("applier_patience_ms", "applier_patience_ms = 2000"),
];

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// The engine, and where its database is.
pub enum Backend {
    Postgres(Box<postgres::Backend>),
    Mysql(mysql::Backend),
}

impl Backend {
    fn parse(url: &str) -> Result<Self, String> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(Box::new(postgres::Backend::parse(url)?))),
            Some(("mysql" | "mariadb", rest)) => Ok(Self::Mysql(mysql::Backend::parse(&format!("mysql://{rest}"))?)),
            _ => Err("it must begin with postgres:// or mysql://".into()),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, user, host, port, database) = match self {
            Self::Postgres(it) => ("postgres", &it.user, &it.host, it.port, &it.database),
            Self::Mysql(it) => ("mysql", &it.user, &it.host, it.port, &it.database),
        };
        write!(out, "{scheme}://{user}:<hidden>@{host}:{port}/{database}")
    }
}

pub struct Config {
    pub region: String,
    /// Names and addresses. The order numbers the regions: the bootstrap region first, then the others by name.
    pub regions: Vec<(String, String)>,
    pub data_dir: PathBuf,
    pub backend: Backend,
    pub listen: SocketAddr,
    pub peer_listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub cluster_secret: String,
    pub max_connections: usize,
    pub max_transaction_mb: u64,
    pub applier_patience: Duration,
}

fn wrong(key: &str, fault: impl fmt::Display) -> ConfigError {
    let example =
        KEYS.iter().find(|(known, _)| key.split('.').next() == Some(known)).map_or("", |(_, example)| example);
    ConfigError(format!("`{key}`: {fault}. For example: {example}"))
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and any line ending.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let unmarked = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, _, malformed) = unmarked.decode(bytes);
    if malformed {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        return Err(format!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn read_file(path: &Path) -> Result<Map<String, Value>, String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(|error| error.to_string())?;
    std::io::Read::read_to_end(&mut std::io::Read::take(file, FILE_BYTES_MAX + 1), &mut bytes)
        .map_err(|error| error.to_string())?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err("it is larger than 1 MiB, so it is hardly a configuration file".into());
    }
    File::from_str(&decode(&bytes)?, FileFormat::Toml).collect().map_err(|error| {
        // The lines in between quote the file, which holds secrets.
        let message = error.to_string();
        let lines: Vec<_> = message.lines().filter(|line| !line.contains(" |")).collect();
        format!("{}; write each setting as key = \"value\"", lines.join(": "))
    })
}

struct Values(Map<String, Value>);

impl Values {
    fn text(&mut self, key: &str) -> Result<String, ConfigError> {
        let missing = || wrong(key, format!("missing; set it in the file, or as ROWHOME_{}", key.to_uppercase()));
        let text =
            self.0.remove(key).ok_or_else(missing)?.into_string().map_err(|_| wrong(key, "it must be a string"))?;
        if text.trim().is_empty() { Err(missing()) } else { Ok(text.trim().into()) }
    }

    fn address(&mut self, key: &str) -> Result<SocketAddr, ConfigError> {
        let text = self.text(key)?;
        let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        address.ok_or_else(|| wrong(key, format!("\"{text}\" is not an address with a port")))
    }

    fn number(&mut self, key: &str, default: u64) -> Result<u64, ConfigError> {
        if !self.0.contains_key(key) {
            return Ok(default);
        }
        let number = self.text(key)?.parse().ok().filter(|number| (1..=u32::MAX.into()).contains(number));
        number.ok_or_else(|| wrong(key, "it must be a whole number above 0"))
    }

    fn regions(&mut self) -> Result<BTreeMap<String, String>, ConfigError> {
        let missing =
            || wrong("regions", "missing; list every region, or set ROWHOME_REGIONS=eu=host:port,us=host:port");
        let value = self.0.remove("regions").ok_or_else(missing)?;
        let regions: BTreeMap<String, String> = match value.clone().into_table() {
            Ok(table) => {
                table.into_iter().map(|(name, address)| (name, address.into_string().unwrap_or_default())).collect()
            }
            Err(_) => {
                let pair =
                    |pair: &str| pair.split_once('=').map(|(name, address)| (name.trim().into(), address.into()));
                value.to_string().split(',').map(pair).collect::<Option<_>>().ok_or_else(missing)?
            }
        };
        if let Some((key, _)) = KEYS.iter().find(|(key, _)| regions.contains_key(*key)) {
            return Err(wrong(key, "it stands below [regions], where it counts as a region; move it above"));
        }
        if !(1..=STRIDE).contains(&regions.len()) {
            return Err(wrong("regions", format!("it must list 1 to {STRIDE} regions")));
        }
        regions.into_iter().map(|(name, address)| check_region(name, address.trim())).collect()
    }

    fn region(&mut self, key: &str, regions: &BTreeMap<String, String>) -> Result<String, ConfigError> {
        let (name, known) = (self.text(key)?, regions.keys().cloned().collect::<Vec<_>>().join(", "));
        if regions.contains_key(&name) {
            Ok(name)
        } else {
            Err(wrong(key, format!("\"{name}\" is not one of [regions]: {known}")))
        }
    }
}

fn check_region(name: String, address: &str) -> Result<(String, String), ConfigError> {
    let key = format!("regions.{name}");
    let is_plain = |text: &str, marks: &str| {
        !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || marks.contains(it))
    };
    if !is_plain(&name, "-_") || name.len() > 63 {
        return Err(wrong(&key, "a name has up to 63 ASCII letters, digits, - and _"));
    }
    match address.rsplit_once(':') {
        Some((host, port)) if is_plain(host, "-_.:[]") && port.parse::<u16>().is_ok_and(|port| port != 0) => {
            Ok((name, address.into()))
        }
        _ => Err(wrong(&key, "it must be the host and port where that region's `peer_listen` is reached")),
    }
}

impl Config {
    /// The environment overrides the file.
    pub fn load(file: Option<&Path>, environment: Map<String, String>) -> Result<Self, ConfigError> {
        let in_file =
            |path: &Path| read_file(path).map_err(|fault| ConfigError(format!("{}: {fault}", path.display())));
        let mut values = file.map(in_file).transpose()?.unwrap_or_default();
        let is_known = |key: &str| KEYS.iter().any(|(known, _)| *known == key);
        if let Some(unknown) = values.keys().find(|key| !is_known(key)) {
            let known = KEYS.map(|(key, _)| key).join(", ");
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

        let backend = Backend::parse(&values.text("backend")?).map_err(|fault| wrong("backend", fault))?;
        let cluster_secret = values.text("cluster_secret")?;
        if cluster_secret.chars().count() < SECRET_CHARACTERS_MIN {
            let fault = format!("it must have at least {SECRET_CHARACTERS_MIN} characters, the same in every region");
            return Err(wrong("cluster_secret", fault));
        }
        Ok(Self {
            region,
            regions,
            data_dir: values.text("data_dir")?.into(),
            backend,
            listen: values.address("listen")?,
            peer_listen: values.address("peer_listen")?,
            admin_listen: values.address("admin_listen")?,
            cluster_secret,
            max_connections: values.number("max_connections", 5000)? as usize,
            max_transaction_mb: values.number("max_transaction_mb", 4096)?,
            applier_patience: Duration::from_millis(values.number("applier_patience_ms", 2000)?),
        })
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
        writeln!(
            out,
            "listen = \"{}\"\npeer_listen = \"{}\"\nadmin_listen = \"{}\"",
            self.listen, self.peer_listen, self.admin_listen
        )?;
        writeln!(out, "cluster_secret = \"<hidden>\"\nmax_connections = {}", self.max_connections)?;
        writeln!(
            out,
            "max_transaction_mb = {}\napplier_patience_ms = {}",
            self.max_transaction_mb,
            self.applier_patience.as_millis()
        )?;
        writeln!(out, "\n[regions]")?;
        self.regions.iter().try_for_each(|(name, address)| writeln!(out, "{name} = {address:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = r#"region = "us"
bootstrap_region = "eu"
data_dir = "/var/lib/röwhome"
backend = "postgres://admin:hunter2@127.0.0.1:5432/app"
listen = "127.0.0.1:6432"
peer_listen = "127.0.0.1:7432"
admin_listen = "127.0.0.1:9432"
cluster_secret = "hunter2-hunter2-hunter2-hunter2-hunter2"

[regions]
us = "us.example.com:7432"
ap = "ap.example.com:7432"
eu = "eu.example.com:7432"
"#;

    fn load(bytes: &[u8], environment: &[(&str, &str)]) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let environment = environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Config::load(Some(file.path()), environment).map(|config| config.to_string()).map_err(|error| error.to_string())
    }

    #[test]
    fn marks_line_ends_and_utf16_read_as_a_clean_file() {
        let clean = load(CLEAN.as_bytes(), &[]).unwrap();
        assert!(
            clean.contains("röwhome")
                && clean.ends_with(
                    "eu = \"eu.example.com:7432\"\nap = \"ap.example.com:7432\"\nus = \"us.example.com:7432\"\n"
                )
        );
        for text in [CLEAN.to_string(), format!("\u{feff}{CLEAN}"), format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))]
        {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(load(&bytes, &[]).as_ref(), Ok(&clean));
            }
        }
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let environment = [
            ("ROWHOME_REGION", "eu"),
            ("ROWHOME_REGIONS", "eu=a:1, zz=b:2"),
            ("ROWHOME_PORT", "tcp://x"),
            ("ROWHOME_MAX_CONNECTIONS", "7"),
        ];
        let config = load(CLEAN.as_bytes(), &environment).unwrap();
        assert!(
            config.starts_with("region = \"eu\"")
                && config.contains("max_connections = 7")
                && config.ends_with("eu = \"a:1\"\nzz = \"b:2\"\n")
        );
    }

    #[test]
    fn each_fault_names_its_key_and_no_secret() {
        let faults = [
            ("region = \"us\"", "region = \"mars\"", "`region`: \"mars\" is not one of [regions]: ap, eu, us"),
            ("data_dir", "data-dir", "`data-dir`: no such key"),
            ("listen = \"127.0.0.1:6432\"", "listen = 6432", "`listen`: \"6432\" is not an address"),
            ("-hunter2-hunter2\"", "\"", "`cluster_secret`: it must have at least 32"),
            ("postgres://", "oracle://", "`backend`: it must begin with postgres:// or mysql://"),
            (
                "postgres://admin:hunter2@127.0.0.1:5432/app",
                "mysql://admin:hunter2@db",
                "`backend`: it names no database",
            ),
            (
                "postgres://admin:hunter2@127.0.0.1:5432",
                "mysql://admin:hunter2@db:x",
                "`backend`: it is not of the form",
            ),
            ("5432/app", "5432", "`backend`: it names no database"),
            (":5432/", ":x/", "`backend`:"),
            ("hunter2\"\n\n", "hunter2\n\n", "line 8"),
            ("ap.example.com:7432", "ap.example.com", "`regions.ap`: it must be the host and port"),
            ("ap = ", "max_connections = ", "`max_connections`: it stands below [regions]"),
            (
                "peer_listen = \"127.0.0.1:7432\"",
                "",
                "`peer_listen`: missing; set it in the file, or as ROWHOME_PEER_LISTEN",
            ),
        ];
        for (right, mistaken, expected) in faults {
            let error = load(CLEAN.replace(right, mistaken).as_bytes(), &[]).unwrap_err();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
        assert!(load(b"region = \"eu\"\ndata_dir = \"r\xf6w\"", &[]).unwrap_err().contains("line 2 is neither UTF-8"));
    }
}
