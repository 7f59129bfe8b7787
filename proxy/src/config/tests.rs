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
    for text in [CLEAN.to_string(), format!("\u{feff}{CLEAN}"), format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))] {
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
        ("backend = ", "backend =\u{a0}", "that line has a no-break or other special space"),
        ("data_dir", "data-dir", "`data-dir`: no such key"),
        ("listen = \"127.0.0.1:6432\"", "listen = 6432", "`listen`: \"6432\" is not an address"),
        ("-hunter2-hunter2\"", "\"", "`cluster_secret`: it must have at least 32"),
        ("postgres://", "oracle://", "`backend`: it must begin with postgres://, mysql:// or redis://"),
        ("postgres://", "redis://", "`backend`: it is not of the form redis://"),
        ("postgres://", "rediss://", "`backend`: rediss:// needs `backend_tls_ca`"),
        ("postgres://admin:hunter2@127.0.0.1:5432/app", "mysql://admin:hunter2@db", "`backend`: it names no database"),
        ("postgres://admin:hunter2@127.0.0.1:5432", "mysql://admin:hunter2@db:x", "`backend`: it is not of the form"),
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

#[test]
fn secrets_may_come_from_files_and_a_witness_needs_no_port() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "hunter2-hunter2-hunter2-hunter2-hunter2\n").unwrap();
    let environment = [("ROWHOME_CLUSTER_SECRET_FILE", file.path().to_str().unwrap())];
    assert!(load(CLEAN.as_bytes(), &environment).unwrap_err().contains("give either"));
    let without = CLEAN.replace("cluster_secret", "#");
    assert_eq!(load(without.as_bytes(), &environment), load(CLEAN.as_bytes(), &[]));
    let witness = CLEAN.replace("postgres://admin:hunter2@127.0.0.1:5432/app", "witness").replace("\nlisten", "\n#");
    assert!(load(witness.as_bytes(), &[]).unwrap().contains("backend = \"witness\""));
    assert!(load(CLEAN.as_bytes(), &[("ROWHOME_TLS_CERT", "/x")]).unwrap_err().contains("`tls_key`: missing"));
}

#[test]
fn a_password_may_stand_apart_and_a_token_must_fit_a_link() {
    let apart = [("ROWHOME_BACKEND_PASSWORD", "hunter2/@?:é")];
    assert!(load(CLEAN.as_bytes(), &apart).unwrap_err().contains("and no password"));
    assert_eq!(load(CLEAN.replace(":hunter2@", "@").as_bytes(), &apart), load(CLEAN.as_bytes(), &[]));
    assert_eq!(url::with_password("mysql://a@h/d", "@é").unwrap(), "mysql://a:%40%c3%a9@h/d");
    for (token, is_taken) in [("hunter2", false), ("hunter2 hunter2 hunter2", false), ("hunter2-hunter2-hunter2", true)]
    {
        let outcome = load(CLEAN.as_bytes(), &[("ROWHOME_ADMIN_TOKEN", token)]);
        assert!(outcome.is_ok() == is_taken && !format!("{outcome:?}").contains("hunter2"), "{outcome:?}");
    }
}

#[test]
fn a_password_may_have_any_character_and_is_never_shown() {
    use rand::seq::IndexedRandom;
    let mut random = <rand::rngs::StdRng as rand::SeedableRng>::seed_from_u64(15);
    let parts = ["hunter2", "@", "@", "/", ":", "?", "#", "=", "&", " ", "%", "%z", "[", "é", "\\", "+", "://", ":99"];
    let places = [
        ("postgres://a@b", "127.0.0.1:5432/app", "127.0.0.1:x/app"),
        ("mysql://a@b", "[::1]:3306/app", "db:x/app"),
        ("redis://a@b", "db.example.com:6379", "db:x"),
    ];
    for _ in 0..300 {
        let password: String = (0..6).map(|_| *parts.choose(&mut random).unwrap()).collect();
        for (start, right, mistaken) in places {
            let read = |place| load(CLEAN.as_bytes(), &[("ROWHOME_BACKEND", &format!("{start}:{password}@{place}"))]);
            let settings = read(right).unwrap_or_else(|error| panic!("{password}: {error}"));
            assert!(settings.contains(&format!("backend = \"{start}:<hidden>@{right}\"")), "{password}: {settings}");
            assert!(!read(mistaken).unwrap_err().contains("hunter2"), "{password}");
        }
        let url = url::normal(&format!("mysql://a:{password}@db/app"));
        assert_eq!(mysql_async::Opts::from_url(&url).unwrap().pass(), Some(&password[..]));
    }
    for (url, right) in [
        ("postgres://a:p%40ss@h/d@e", "postgres://a:p%40ss@h/d%40e"),
        ("postgres://a:p@h/d?application_name=x@y", "postgres://a:p@h/d?application_name=x%40y"),
        ("postgres://h:5432/d?user=a&password=p@ss", "postgres://h:5432/d?user=a&password=p%40ss"),
        ("postgres://a:p@/d?host=h", "postgres://a:p@/d?host=h"),
        ("redis://:p@h", "redis://:p@h"),
        ("redis://h", "redis://h"),
    ] {
        assert_eq!(url::normal(url), right);
    }
    let without = CLEAN.replace("backend =", "#");
    for mistake in [
        ("ROWHOME_BACKEND", "postgres://h/d?user=a&password=p&hunter2=x"),
        ("ROWHOME_BACKEND", "postgres://a:hunter2/app"),
        ("ROWHOME_BACKEND_FILE", "postgres://a:hunter2@h/app"),
    ] {
        assert!(!load(without.as_bytes(), &[mistake]).unwrap_err().contains("hunter2"), "{mistake:?}");
    }
}

#[test]
fn the_manual_has_every_key_with_its_default_and_no_other() {
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md")).unwrap();
    let table = manual.split("\n## ").find(|section| section.starts_with("Keys")).unwrap();
    let (settings, mut listed) = (load(CLEAN.as_bytes(), &[]).unwrap(), Vec::new());
    for row in table.lines().filter(|line| line.starts_with("| `")) {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        for name in cells[1].split(", ").map(|name| name.trim_matches(['`', '[', ']'])) {
            let default = settings.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = ")?.parse().ok());
            assert_eq!(cells[2].parse::<u64>().ok(), default, "{name}");
            let example = keys::find(name).expect(name).example;
            assert!(default.is_none_or(|default| example.parse() == Ok(default)), "{name}");
            listed.push(name);
        }
    }
    let mut known = KEYS.map(|key| key.name);
    listed.sort();
    known.sort();
    assert_eq!(listed, known);
}
