//! Writes the settings of a new cluster, and its secrets.

use std::fmt::Write as _;
use std::io::Write as _;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use colorstore::STRIDE;

use crate::config::{KEYS, check_region};
use crate::demo::Engine;

const SECRETS: [&str; 2] = ["cluster_secret", "admin_token"];

type Regions = [(String, String)];

/// `words` are NAME=HOST:PORT. The first is the bootstrap region. No file is replaced.
pub fn init(folder: &Path, engine: Engine, words: &[String]) -> Result<()> {
    let mut regions: Vec<(String, String)> = Vec::new();
    for word in words {
        let (name, address) = word.split_once('=').with_context(|| format!("{word:?} is not NAME=HOST:PORT"))?;
        ensure!(regions.iter().all(|(known, _)| known != name), "region {name} is given twice");
        ensure!(KEYS.iter().all(|key| key.name != name), "{name} is a key of the settings; name the region otherwise");
        regions.push(check_region(name.into(), address)?);
    }
    ensure!((1..=STRIDE).contains(&regions.len()), "a cluster has 1 to {STRIDE} regions");
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let folder = folder.canonicalize()?;
    let place = folder.to_str().context("the folder's name is not UTF-8, so the settings could not hold it")?;

    let secrets = SECRETS.map(|name| (name.to_string(), hex::encode(rand::random::<[u8; 32]>()) + "\n"));
    let settings = regions.iter().map(|own| (format!("{}.toml", own.0), settings(own, &regions, engine, place)));
    let files: Vec<_> = settings.chain(secrets).map(|(name, text)| (folder.join(name), text)).collect();
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        bail!("{} exists, so nothing was written; choose another --dir", path.display());
    }
    for (path, text) in files {
        let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(&path);
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
        println!("wrote {}", path.display());
    }
    println!(
        "\nGive each region its own file and both secrets, in {place}, and set `backend` there. Then:\n\n  \
        rowhome check --config FILE\n  rowhome run --config FILE"
    );
    Ok(())
}

fn settings((name, address): &(String, String), regions: &Regions, engine: Engine, place: &str) -> String {
    // A string of JSON is one of TOML.
    let quoted = |text: &str| serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f");
    let mut text = format!("# rowhome's settings for region {name}. Each key can also be set as ROWHOME_<KEY>.\n");
    for key in &KEYS {
        let value = match (key.name, engine) {
            ("regions", _) => {
                let lines: Vec<_> = regions.iter().map(|(name, address)| format!("{name} = \"{address}\"\n")).collect();
                _ = write!(text, "\n# {}.\n[regions]\n{}", key.meaning, lines.concat());
                continue;
            }
            ("region", _) => Some(quoted(name)),
            ("bootstrap_region", _) => Some(quoted(&regions[0].0)),
            ("backend", Engine::Mysql) => Some(quoted("mysql://admin:secret@127.0.0.1:3306/app")),
            ("backend", Engine::Redis) => Some(quoted("redis://default:secret@127.0.0.1:6379")),
            ("peer_listen", _) => address.rsplit_once(':').map(|(_, port)| quoted(&format!("0.0.0.0:{port}"))),
            ("data_dir" | "backend" | "listen" | "admin_listen", _) => Some(key.example.into()),
            (name, _) => {
                name.strip_suffix("_file").filter(|it| SECRETS.contains(it)).map(|it| quoted(&format!("{place}/{it}")))
            }
        };
        let (mark, value) = value.as_deref().map_or(("# ", key.example), |value| ("", value));
        _ = write!(text, "\n# {}.\n{mark}{} = {value}\n", key.meaning, key.name);
    }
    text
}
