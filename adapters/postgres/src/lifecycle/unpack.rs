//! Feeds an archive of pg_dump to pg_restore as it arrives, without rowhome's own triggers and what comes in other ways.
//!
//! pg_restore leaves out only what a list says. It makes that from the archive's head, so the head is held until then.

use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;

use super::tools::{OPTIONS, Tool};
use crate::Backend;

pub struct Unpacker<'a> {
    backend: &'a Backend,
    version: i32,
    /// More options for its session.
    options: &'a str,
    omitted: &'a [String],
    keeps_tablespaces: bool,
    list: NamedTempFile,
    /// Until the list is made.
    head: Option<Vec<u8>>,
    tool: Tool,
}

/// Tells whether it still reads. If not, its outcome says why.
async fn feed(tool: &mut Tool, bytes: &[u8]) -> bool {
    match &mut tool.child.stdin {
        Some(input) => input.write_all(bytes).await.is_ok(),
        None => false,
    }
}

fn unwritable(error: std::io::Error) -> String {
    format!("a temporary file cannot be written; set TMPDIR to a writable folder: {error}")
}

impl<'a> Unpacker<'a> {
    pub fn start(
        backend: &'a Backend,
        version: i32,
        options: &'a str,
        omitted: &'a [String],
        keeps_tablespaces: bool,
    ) -> Result<Self, String> {
        let list = NamedTempFile::new().map_err(unwritable)?;
        let tool =
            Tool::start(backend, "pg_restore", version, &["--list", &format!("--file={}", list.path().display())])?;
        Ok(Self { backend, version, options, omitted, keeps_tablespaces, list, head: Some(Vec::new()), tool })
    }

    pub async fn feed(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.head.iter_mut().for_each(|head| head.extend(bytes));
        if feed(&mut self.tool, bytes).await { Ok(()) } else { self.end_step().await }
    }

    async fn end_step(&mut self) -> Result<(), String> {
        self.tool.finish().await?;
        let Some(head) = self.head.take() else { return Ok(()) };
        // A line is `number; catalog oid kind ...`.
        let is_ours = |line: &&str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            [_, "0", _, kind] => {
                kind.starts_with("MATERIALIZED VIEW DATA ") || kind.starts_with("COMMENT - EXTENSION ")
            }
            [_, catalog, oid, _] => self.omitted.contains(&format!("{catalog} {oid}")),
            _ => false,
        };
        let listed = String::from_utf8_lossy(&std::fs::read(&self.list).map_err(unwritable)?).into_owned();
        std::fs::write(&self.list, listed.lines().filter(|line| !is_ours(line)).collect::<Vec<_>>().join("\n") + "\n")
            .map_err(unwritable)?;
        let list = format!("--use-list={}", self.list.path().display());
        let database = format!("--dbname=options='{OPTIONS} {}'", self.options);
        let mut arguments = vec!["--exit-on-error", "--clean", "--if-exists", &list, &database];
        arguments.extend((!self.keeps_tablespaces).then_some("--no-tablespaces"));
        self.tool = Tool::start(self.backend, "pg_restore", self.version, &arguments)?;
        feed(&mut self.tool, &head).await;
        Ok(())
    }

    pub async fn finish(mut self) -> Result<(), String> {
        self.end_step().await?;
        self.tool.finish().await
    }
}
