//! The choice of engine, by the URL in `backend`.

use std::fmt;
use std::path::Path;

use sidecar::host::AnyEngine;

/// The engine, and where its database is.
pub enum Backend {
    Postgres(Box<rowhome_postgres::Backend>),
    Mysql(rowhome_mysql::Backend),
    Redis(rowhome_redis::Backend),
    /// It votes and keeps logs, and has no database.
    Witness,
}

impl Backend {
    pub fn engine(&self) -> Option<&dyn AnyEngine> {
        match self {
            Self::Postgres(server) => Some(server.engine()),
            Self::Mysql(server) => Some(server.engine()),
            Self::Redis(server) => Some(server.engine()),
            Self::Witness => None,
        }
    }

    pub(super) fn engine_name(&self) -> &'static str {
        match self {
            Self::Postgres(_) => "postgres",
            Self::Mysql(_) => "mysql",
            Self::Redis(_) => "redis",
            Self::Witness => "witness",
        }
    }

    pub(super) fn keeping_files_in(mut self, data_dir: &Path) -> Self {
        if let Self::Mysql(server) = &mut self {
            server.data_dir = Some(data_dir.into());
        }
        self
    }

    pub(super) fn parse(url: &str, authority: Option<&Path>) -> Result<Self, String> {
        match url.split_once("://") {
            None if url == "witness" => Ok(Self::Witness),
            Some(("postgres" | "postgresql", _)) => {
                // The driver quotes a parameter that it does not know, which may be the rest of a password.
                let unquoted = |fault: String| match fault.contains("unknown option") {
                    true => "it has a parameter that is not known; write an & in a value as %26".into(),
                    false => fault,
                };
                Ok(Self::Postgres(Box::new(rowhome_postgres::Backend::parse(url, authority).map_err(unquoted)?)))
            }
            Some(("mysql" | "mariadb", rest)) => {
                Ok(Self::Mysql(rowhome_mysql::Backend::parse(&format!("mysql://{rest}"), authority)?))
            }
            Some(("redis" | "rediss" | "valkey" | "valkeys", _)) => {
                Ok(Self::Redis(rowhome_redis::Backend::parse(url, authority)?))
            }
            _ => Err("it must begin with postgres://, mysql:// or redis://, or be the word witness".into()),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (user, host, port, database) = match self {
            Self::Postgres(it) => (&it.user, &it.host, it.port, &it.database),
            Self::Mysql(it) => (&it.user, &it.host, it.port, &it.database),
            Self::Redis(it) => return write!(out, "redis://{}:<hidden>@{}:{}", it.user, it.host, it.port),
            Self::Witness => return write!(out, "witness"),
        };
        write!(out, "{}://{user}:<hidden>@{host}:{port}/{database}", self.engine_name())
    }
}
