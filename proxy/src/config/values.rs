//! Reads the settings' file, and each kind of value.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use colorstore::STRIDE;
use config::{File, FileFormat, Map, Source, Value};

use super::{ConfigError, KEYS, wrong};

const FILE_BYTES_MAX: u64 = 1 << 20;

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

fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(|error| error.to_string())?;
    std::io::Read::read_to_end(&mut std::io::Read::take(file, FILE_BYTES_MAX + 1), &mut bytes)
        .map_err(|error| error.to_string())?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err("it is larger than 1 MiB, so it is hardly a configuration file".into());
    }
    decode(&bytes)
}

pub fn read_file(path: &Path) -> Result<Map<String, Value>, String> {
    File::from_str(&read_text(path)?, FileFormat::Toml).collect().map_err(|error| {
        // The lines in between quote the file, which holds secrets.
        let message = error.to_string();
        let lines: Vec<_> = message.lines().filter(|line| !line.contains(" |")).collect();
        let has_odd_space = message.chars().any(|it| it.is_whitespace() && !it.is_ascii());
        let odd = if has_odd_space { "that line has a no-break or other special space; " } else { "" };
        format!("{}; {odd}write each setting as key = \"value\"", lines.join(": "))
    })
}

pub struct Values(pub Map<String, Value>);

impl Values {
    pub fn text(&mut self, key: &str) -> Result<String, ConfigError> {
        let missing = || wrong(key, format!("missing; set it in the file, or as ROWHOME_{}", key.to_uppercase()));
        let text =
            self.0.remove(key).ok_or_else(missing)?.into_string().map_err(|_| wrong(key, "it must be a string"))?;
        if text.trim().is_empty() { Err(missing()) } else { Ok(text.trim().into()) }
    }

    pub fn path(&mut self, key: &str) -> Result<Option<PathBuf>, ConfigError> {
        self.0.contains_key(key).then(|| self.text(key).map(PathBuf::from)).transpose()
    }

    /// A certificate's file and its key's, which come together or not at all.
    pub fn identity(&mut self, certificate: &str, key: &str) -> Result<Option<(PathBuf, PathBuf)>, ConfigError> {
        let is_given = self.0.contains_key(certificate) || self.0.contains_key(key);
        is_given.then(|| Ok((self.text(certificate)?.into(), self.text(key)?.into()))).transpose()
    }

    /// From the key itself, or from the file that `<key>_file` names.
    pub fn secret(&mut self, key: &str) -> Result<String, ConfigError> {
        let file_key = format!("{key}_file");
        let Some(path) = self.path(&file_key)? else { return self.text(key) };
        if self.0.contains_key(key) {
            return Err(wrong(&file_key, format!("give either this or `{key}`")));
        }
        // What stands there may be the secret itself, unless its folder exists.
        let is_path = path.parent().is_some_and(Path::is_dir);
        let shown = if is_path { path.display().to_string() } else { "the file that it names".into() };
        read_text(&path).map(|text| text.trim().into()).map_err(|fault| wrong(&file_key, format!("{shown}: {fault}")))
    }

    pub fn optional_secret(&mut self, key: &str) -> Result<Option<String>, ConfigError> {
        (self.0.contains_key(key) || self.0.contains_key(&format!("{key}_file"))).then(|| self.secret(key)).transpose()
    }

    pub fn flag(&mut self, key: &str) -> Result<Option<bool>, ConfigError> {
        self.0
            .remove(key)
            .map(|value| value.into_bool().map_err(|_| wrong(key, "it must be true or false")))
            .transpose()
    }

    pub fn address(&mut self, key: &str) -> Result<SocketAddr, ConfigError> {
        let text = self.text(key)?;
        let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        address.ok_or_else(|| wrong(key, format!("\"{text}\" is not an address with a port")))
    }

    pub fn number(&mut self, key: &str, default: u64) -> Result<u64, ConfigError> {
        Ok(self.optional_number(key)?.unwrap_or(default))
    }

    pub fn optional_number(&mut self, key: &str) -> Result<Option<u64>, ConfigError> {
        if !self.0.contains_key(key) {
            return Ok(None);
        }
        let number = self.text(key)?.parse().ok().filter(|number| (1..=u32::MAX.into()).contains(number));
        number.map(Some).ok_or_else(|| wrong(key, "it must be a whole number above 0"))
    }

    /// A list, or one text with commas.
    pub fn words(&mut self, key: &str) -> Result<Vec<String>, ConfigError> {
        let Some(value) = self.0.remove(key) else { return Ok(Vec::new()) };
        let items = value.clone().into_array().unwrap_or_else(|_| vec![value]);
        let texts: Result<Vec<_>, _> = items.into_iter().map(config::Value::into_string).collect();
        let text = texts.map_err(|_| wrong(key, "it must be a list of words"))?.join(",");
        Ok(text.split(',').map(str::trim).filter(|word| !word.is_empty()).map(String::from).collect())
    }

    pub fn regions(&mut self) -> Result<BTreeMap<String, String>, ConfigError> {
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
        if let Some(key) = KEYS.iter().map(|key| key.name).find(|key| regions.contains_key(*key)) {
            return Err(wrong(key, "it stands below [regions], where it counts as a region; move it above"));
        }
        if !(1..=STRIDE).contains(&regions.len()) {
            return Err(wrong("regions", format!("it must list 1 to {STRIDE} regions")));
        }
        regions.into_iter().map(|(name, address)| check_region(name, address.trim())).collect()
    }

    pub fn region(&mut self, key: &str, regions: &BTreeMap<String, String>) -> Result<String, ConfigError> {
        let (name, known) = (self.text(key)?, regions.keys().cloned().collect::<Vec<_>>().join(", "));
        if regions.contains_key(&name) {
            Ok(name)
        } else {
            Err(wrong(key, format!("\"{name}\" is not one of [regions]: {known}")))
        }
    }
}

pub fn check_region(name: String, address: &str) -> Result<(String, String), ConfigError> {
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
