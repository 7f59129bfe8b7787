//! Data folders that are made once and then copied, since making one takes most of a server's start.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use tokio::sync::Mutex;

static FOLDER: OnceLock<PathBuf> = OnceLock::new();
static MAKING: Mutex<()> = Mutex::const_new(());

/// For a process that starts many servers. Until it is called, each data folder is made anew.
pub fn keep_templates_in(folder: &Path) {
    FOLDER.get_or_init(|| folder.into());
}

async fn copy(from: &Path, to: &Path) -> Result<()> {
    let copied = tokio::process::Command::new("cp").arg("-a").args([from, to]).status().await?;
    ensure!(copied.success(), "cannot copy {} to {}", from.display(), to.display());
    Ok(())
}

/// Fills `data` as `make` would. `recipe` is all that the result depends on.
pub(crate) async fn fill(data: &Path, recipe: impl Hash, make: impl Future<Output = Result<()>>) -> Result<()> {
    let Some(folder) = FOLDER.get() else { return make.await };
    let mut hasher = DefaultHasher::new();
    recipe.hash(&mut hasher);
    let (template, making) = (folder.join(format!("{:x}", hasher.finish())), MAKING.lock().await);
    if template.exists() {
        drop(making);
        return copy(&template, data).await;
    }
    make.await?;
    let partial = template.with_extension("new");
    let _ = std::fs::remove_dir_all(&partial);
    copy(data, &partial).await?;
    Ok(std::fs::rename(partial, template)?)
}
