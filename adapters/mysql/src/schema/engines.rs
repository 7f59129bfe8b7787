//! Only InnoDB can roll back. So a table that is asked for in another of the usual engines is made in that one.

use crate::catalog::Table;
use crate::statement::ddl::{Ddl, Object};
use crate::statement::{Edit, Tokens};

const REPLACED: [&str; 4] = ["myisam", "aria", "memory", "heap"];

impl Table {
    /// For one that is found in such an engine: the statement that makes it InnoDB.
    pub fn conversion(&self) -> Option<String> {
        let engine = self.other_engine.as_ref()?.to_lowercase();
        let options = if engine == "aria" { ", transactional = default" } else { "" };
        let sql = format!("alter table {} engine = InnoDB, row_format = default{options}", self.name.quoted());
        REPLACED.contains(&&engine[..]).then_some(sql)
    }
}

/// The edits that make its table InnoDB. There are none unless it names one of those engines.
pub fn to_innodb(tokens: &Tokens, ddl: &Ddl) -> Vec<Edit> {
    if !matches!(ddl.object, Object::Table | Object::Sequence) {
        return Vec::new();
    }
    let span = ddl.target.end..ddl.body;
    let partitions = tokens.find(span.clone(), "partition");
    // A column may be called `engine` too, and be renamed to `memory`.
    let is_option = |at: &usize| !tokens.is(at - 1, "change column exists");
    let options = Vec::from_iter(tokens.outer(span.start..partitions).chain(partitions..span.end).filter(is_option));
    let edits = |option: &'static str, values: &'static [&str], instead: &'static str| {
        let edit = move |at: &usize| {
            let value = tokens.skip(at + 1, "=");
            let word = tokens.bytes(value).iter().copied().filter(|byte| !b"`'\"".contains(byte));
            let word = Vec::from_iter(word);
            values.iter().find(|it| word.eq_ignore_ascii_case(it.as_bytes()))?;
            Some((tokens.place(*at..value + 1), format!(" {instead} ").into()))
        };
        options.iter().filter(move |at| tokens.is(**at, option)).filter_map(edit)
    };
    let mut all = Vec::from_iter(edits("engine", &REPLACED, "engine = InnoDB"));
    if !all.is_empty() {
        // InnoDB would refuse these.
        all.extend(edits("row_format", &["fixed", "page"], "row_format = default"));
        all.extend(edits("transactional", &["0", "1"], "transactional = default"));
    }
    all
}
