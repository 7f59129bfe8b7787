//! Prints an experiment's table, and puts it between that experiment's marks in the manual.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::systems::Kind;

pub struct Report {
    name: &'static str,
    /// Empty for all.
    chosen: Vec<Kind>,
}

fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs")
}

impl Report {
    pub fn new(name: &'static str, chosen: Vec<Kind>) -> Self {
        Self { name, chosen }
    }

    /// Those of an experiment's systems that are to run.
    pub fn among(&self, kinds: &[Kind]) -> Vec<Kind> {
        kinds.iter().copied().filter(|kind| self.chosen.is_empty() || self.chosen.contains(kind)).collect()
    }

    pub fn chart(&self, svg: &str) -> Result<()> {
        if self.chosen.is_empty() {
            std::fs::write(docs().join(format!("charts/{}.svg", self.name)), svg)?;
        }
        Ok(())
    }

    pub fn table(&self, head: &[impl AsRef<str>], rows: &[Vec<String>]) -> Result<()> {
        let head: Vec<_> = head.iter().map(AsRef::as_ref).collect();
        let mut table = format!("| {} |\n|{}\n", head.join(" | "), "---|".repeat(head.len()));
        table.extend(rows.iter().map(|row| format!("| {} |\n", row.join(" | "))));
        println!("\n{}\n\n{table}", self.name);
        if !self.chosen.is_empty() {
            return Ok(());
        }
        let (file, mark) = (docs().join("performance.md"), format!("<!-- {} -->\n", self.name));
        let page = std::fs::read_to_string(&file)?;
        let [before, _, after] = page.splitn(3, &mark).collect::<Vec<_>>()[..] else {
            return None.with_context(|| format!("{} needs this line twice: {mark}", file.display()));
        };
        Ok(std::fs::write(file, format!("{before}{mark}\n{table}\n{mark}{after}"))?)
    }
}
