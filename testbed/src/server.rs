//! What a cluster needs of a database server, and what the engines' servers share.

use std::path::Path;

use anyhow::{Context, Result};
use nix::unistd::{Uid, User};

use crate::Process;

/// The account with every privilege.
pub const ADMIN: &str = "admin";
/// An ordinary account, and the database that it owns.
pub const APP: &str = "app";

pub trait Server: Sized {
    /// That of its URLs.
    const SCHEME: &str;
    /// The account with the least that a sidecar needs.
    const SIDECAR: &str;

    /// Makes and starts a server in `folder`, which must not exist yet.
    fn create(folder: &Path, password: &str) -> impl Future<Output = Result<Self>>;

    /// Lets that account change the server's settings too, where it can do without.
    fn allow_settings(&self) -> impl Future<Output = Result<()>> {
        async { Ok(()) }
    }

    /// While it runs.
    fn process(&self) -> Option<&Process>;

    fn port(&self) -> u16;

    /// That of all accounts.
    fn password(&self) -> &str;

    fn url(&self, user: &str) -> String {
        self.url_at(user, self.port())
    }

    /// For reaching it through another port.
    fn url_at(&self, user: &str, port: u16) -> String {
        format!("{}://{user}:{}@127.0.0.1:{port}/{APP}", Self::SCHEME, self.password())
    }
}

/// Makes a server's folder with one secret file in it. Gives the account to run as, since servers will not run as root.
pub fn make_home(folder: &Path, file: &Path, contents: &str) -> Result<Option<User>> {
    let user = match Uid::effective().is_root() {
        true => Some(User::from_name("nobody")?.context("there is no account `nobody` to run the server as")?),
        false => None,
    };
    std::os::unix::fs::DirBuilderExt::mode(&mut std::fs::DirBuilder::new(), 0o700).create(folder)?;
    std::fs::write(file, contents)?;
    for path in [folder, file] {
        nix::unistd::chown(path, user.as_ref().map(|user| user.uid), user.as_ref().map(|user| user.gid))?;
    }
    Ok(user)
}
