//! Unchanged applications. Their programs are in `tests/apps`, where `rig.py` explains the steps.
//!
//! The ignored ones need what `make test-apps` installs.

mod round_trips;

use std::path::Path;
use std::time::Duration;

use rowhome_tests::cluster::{binary, on_own_servers, rows, run};
use testbed::{ADMIN, APP, Cluster, Mysql, Postgres, Redis, Server};

use crate::clients::PYTHON;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

trait Host: Server {
    /// Gives the ordinary account what an application's manual asks for, through this port.
    async fn prepare(&self, _port: u16) {}
}

impl Host for Postgres {
    async fn prepare(&self, port: u16) {
        rows(&testbed::connect(port, ADMIN, &self.password, APP).await.unwrap(), "alter user app createdb").await;
    }
}

impl Host for Mysql {}
impl Host for Redis {}

struct Application {
    name: &'static str,
    python: String,
    /// The program, and the folder that it keeps its files in.
    arguments: [String; 3],
}

impl Application {
    fn new(name: &'static str, folder: &Path) -> Self {
        std::fs::create_dir(folder).unwrap();
        let has_venv = Path::new(&format!("{ROOT}/tests/apps/requirements/{name}.txt")).exists();
        let python = if has_venv { format!("{ROOT}/target/apps/{name}/bin/python") } else { PYTHON.into() };
        let arguments = ["-B".into(), format!("{ROOT}/tests/apps/with_{name}.py"), folder.display().to_string()];
        Self { name, python, arguments }
    }

    /// Gives what the step has found.
    async fn step(&self, step: &str, urls: &[&str]) -> String {
        let arguments = self.arguments.iter().map(String::as_str).chain([step]).chain(urls.iter().copied());
        run(&self.python, &Vec::from_iter(arguments)).await.trim().into()
    }
}

/// Installs it away from the bootstrap region, uses it from two, and restarts it in the third.
fn works_in_every_region<S: Host>(name: &'static str) {
    on_own_servers(async |folder| {
        let cluster = Cluster::<S>::start(&binary(), folder, Duration::from_millis(10), "").await.unwrap();
        let [eu, us, ap] = &cluster.sites[..] else { unreachable!() };
        us.database.prepare(us.port).await;
        let application = Application::new(name, &folder.join(name));
        for (step, sites) in [("install", &[us][..]), ("use", &[us, eu]), ("restart", &[ap])] {
            let (urls, began) = (Vec::from_iter(sites.iter().map(|site| site.url(APP))), std::time::Instant::now());
            let found = application.step(step, &Vec::from_iter(urls.iter().map(String::as_str))).await;
            println!("{name}, {step}, {:.0?}: {found}", began.elapsed());
        }
        let verdict = eu.command(&["verify"]).await.unwrap();
        assert!(verdict.contains("are the same in 3 regions"), "{verdict}");
        println!("{name}, verify: {}", verdict.trim());
    });
}

macro_rules! applications {
    ($($engine:ident: $server:ty { $($(#[$slow:meta])? $name:ident),* })*) => {
        $(mod $engine {
            $(#[test] $(#[$slow])? fn $name() { super::works_in_every_region::<$server>(stringify!($name)) })*
        })*

        mod measured {
            $(mod $engine {
                $(#[test] #[ignore = "make bench-apps"]
                fn $name() { crate::apps::round_trips::compare::<$server>(stringify!($name)) })*
            })*
        }
    };
}

applications! {
    postgres: testbed::Postgres {
        django,
        procrastinate,
        #[ignore = "make test-apps"] synapse,
        #[ignore = "make test-apps"] airflow,
        #[ignore = "make test-apps"] mediawiki
    }
    mysql: testbed::Mysql {
        #[ignore = "make test-apps"] wordpress,
        #[ignore = "make test-apps"] mediawiki
    }
    redis: testbed::Redis { bullmq, dramatiq }
}
