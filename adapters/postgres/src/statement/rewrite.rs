//! The few edits that a client's text gets, for what no trigger sees. Each adds to the text, blanks a keyword, or
//! names one of the sidecar's functions in the place of the catalog's.

use std::ops::Range;

use pg_query::NodeEnum;
use pg_query::protobuf::Node;

use super::kind::{self, Kind};
use super::tokens::{Source, Tokens};
use crate::Catalog;

/// Each of these has a twin in the schema `rowhome`, which also notes what it did.
const REPLACED: [&str; 7] = ["setval", "lo_creat", "lo_create", "lo_from_bytea", "lo_import", "lo_open", "lo_put"];

type Edits = Vec<(Range<usize>, String)>;

#[derive(Debug, Default)]
pub(super) struct Rewrite {
    edits: Edits,
    /// It locks rows that `rowhome.locking` will not see, so their whole tables must be borrowed.
    pub misses_locks: bool,
    pub replaces_calls: bool,
}

impl Rewrite {
    pub fn new(source: &Source, tokens: &Tokens, kind: &Kind, catalog: &Catalog) -> Self {
        let mut rewrite = Self::default();
        if let (Kind::Schema { .. }, Some(at)) = (kind, kind::concurrently(tokens)) {
            rewrite.edits.push((tokens.0[at].span.clone(), " ".repeat("concurrently".len())));
        }
        // The table would be made logged again, and the server would then refuse the same change to one that it refers to.
        if tokens.matches(0, &["alter", "table"]) {
            for at in tokens.places().filter(|at| tokens.matches(*at, &["set", "unlogged"])) {
                rewrite.edits.push((tokens.0[at + 1].span.clone(), "  logged".into()));
            }
        }
        if !matches!(kind, Kind::Query | Kind::Prepare(_)) || catalog.is_lobby {
            return rewrite;
        }
        // Nothing runs, so the plan is that of the client's own text.
        if tokens.word(0) == "explain" && !tokens.has(&["analyze"]) && !tokens.has(&["analyse"]) {
            return rewrite;
        }
        let mut depths = None;
        rewrite.replaces_calls = true;
        for at in tokens.places() {
            if let Some(name) = tokens.name(at).filter(|name| REPLACED.contains(name) && tokens.word(at + 1) == "(") {
                if matches!(tokens.lead_in(at)[1], "into" | "with" | "recursive") {
                    continue;
                }
                let first = match tokens.qualified(at) {
                    Some((None, _)) => at,
                    Some((Some("pg_catalog"), _)) => at - 2,
                    _ => continue,
                };
                rewrite.edits.push((tokens.0[first].span.start..tokens.0[at].span.end, format!(" rowhome.{name}")));
            }
            rewrite.edits.extend(catalog_as_declared(tokens, at));
            if tokens.matches(at, &["do", "update"]) {
                let edits = watch_conflict(tokens, depths.get_or_insert_with(|| tokens.depths()), at, catalog);
                rewrite.edits.extend(edits.into_iter().flatten());
            }
            if tokens.locking_at(at).is_some() {
                // A cursor takes its locks at each FETCH, which cannot be run again.
                let edits = watch_locks(source, tokens, depths.get_or_insert_with(|| tokens.depths()), at, catalog);
                let edits = edits.filter(|_| tokens.word(0) != "declare");
                rewrite.misses_locks |= edits.is_none();
                rewrite.edits.extend(edits.into_iter().flatten());
            }
        }
        rewrite.edits.sort_by_key(|(span, _)| span.start);
        rewrite
    }

    pub fn apply(&self, text: &str) -> String {
        let (mut edited, mut done) = (String::new(), 0);
        for (span, replacement) in &self.edits {
            edited.extend([&text[done..span.start], replacement]);
            done = span.end;
        }
        edited + &text[done..]
    }
}

/// Puts a function of the same name in the place of a catalog's table that would show a striped sequence's increment,
/// or a capture trigger.
fn catalog_as_declared(tokens: &Tokens, at: usize) -> Option<(Range<usize>, String)> {
    let (schema, name) = tokens.qualified(at)?;
    let shows_one = match (schema, name) {
        (None | Some("pg_catalog"), "pg_sequence" | "pg_sequences" | "pg_trigger")
        | (Some("information_schema"), "sequences") => true,
        (Some("information_schema"), "columns") => {
            tokens.places().any(|at| tokens.name(at) == Some("identity_increment"))
        }
        _ => false,
    };
    let first = if schema.is_some() { at - 2 } else { at };
    if !shows_one || !matches!(tokens.before(first, 1), "from" | "join" | ",") {
        return None;
    }
    // A function has no system columns and no schema to be named with, and its rows cannot be locked.
    let is_grouped_by_key = |it: usize| tokens.name(it) == Some("oid") && (0..it).any(|at| tokens.word(at) == "group");
    let needs_table = |it: usize| {
        matches!(tokens.name(it), Some("xmin" | "ctid" | "cmin" | "xmax" | "cmax"))
            || name == "pg_trigger"
                && (matches!(tokens.name(it), Some("tableoid" | "tgisinternal")) || is_grouped_by_key(it))
            || tokens.locking_at(it).is_some()
            || tokens.name(it) == Some(name) && tokens.before(it, 1) == "." && tokens.word(it + 1) == "."
    };
    let is_item =
        tokens.word(at + 1) != "." && tokens.word(at + 1) != "(" && (0..at).any(|it| tokens.word(it) == "from");
    let span = tokens.0[first].span.start..tokens.0[at].span.end;
    (is_item && !tokens.places().any(needs_table)).then(|| (span, format!(" rowhome.{name}()")))
}

/// Adds `rowhome.locking` to the WHERE of the SELECT whose locking clause begins at `clause`.
fn watch_locks(source: &Source, tokens: &Tokens, depths: &[i32], clause: usize, catalog: &Catalog) -> Option<Edits> {
    let level = |at: &usize| depths[*at] == depths[clause];
    let select = (0..clause)
        .rev()
        .take_while(|at| depths[*at] >= depths[clause])
        .filter(level)
        .find(|at| tokens.word(*at) == "select")?;
    let own_words = || (select..=clause).filter(level);
    let from = own_words().find(|at| tokens.word(*at) == "from" && tokens.before(*at, 1) != "distinct")?;
    let ends_filter = |at: &usize| {
        let is_clause = matches!(tokens.word(*at), "order" | "limit" | "offset" | "fetch" | "window")
            && tokens.before(*at, 1) != ".";
        is_clause || tokens.locking_at(*at).is_some()
    };
    let end = own_words().filter(|at| *at > from).find(ends_filter)?;
    let filter = own_words().find(|at| (from..end).contains(at) && tokens.word(*at) == "where");

    let mode = tokens.locking_at(clause)?;
    let mut locked = Vec::new();
    let mut at = clause + 1 + mode.split(' ').count();
    while tokens.word(at) == if locked.is_empty() { "of" } else { "," } {
        locked.push(tokens.name(at + 1)?);
        at += 2;
    }
    let from_end = filter.unwrap_or(end);
    let from_text = source.scannable()[tokens.0[from].span.start..tokens.0[from_end].span.start].to_string();
    let parsed = super::parse(&format!("select {from_text}"), from_end - from)?;
    let NodeEnum::SelectStmt(select) = parsed else { return None };
    let mut items = Vec::new();
    select.from_clause.iter().try_for_each(|node| collect_items(node, &mut items))?;
    items.retain(|item| locked.is_empty() || locked.contains(&item.alias.as_str()));

    let is_table = |item: &Item| {
        let is_cte = tokens.places().any(|at| {
            tokens.name(at) == Some(&item.name)
                && matches!(tokens.before(at, 1), "with" | "recursive" | ",")
                && matches!(tokens.word(at + 1), "as" | "(")
                && tokens.has(&["with"])
        });
        let mut candidates = catalog.candidates(item.schema.as_deref(), &item.name).peekable();
        !is_cte && candidates.peek().is_some() && candidates.all(|relation| relation.lockable)
    };
    if items.is_empty() || !items.iter().all(is_table) {
        return None;
    }
    let call = locking_call(mode, &items.iter().map(|item| item.alias.as_str()).collect::<Vec<_>>());
    // A second clause on the same SELECT must not add a second WHERE.
    let is_first_clause = own_words().filter(|at| tokens.locking_at(*at).is_some()).count() == 1;
    match filter {
        Some(filter) => {
            Some(vec![after(tokens, filter, " (".into()), after(tokens, end - 1, format!(") and {call} "))])
        }
        None => is_first_clause.then(|| vec![after(tokens, end - 1, format!(" where {call} "))]),
    }
}

/// ON CONFLICT DO UPDATE locks its row even if its WHERE then says no, and no trigger fires.
fn watch_conflict(tokens: &Tokens, depths: &[i32], clause: usize, catalog: &Catalog) -> Option<Edits> {
    let level = |at: &usize| depths[*at] == depths[clause];
    let end = (clause..tokens.0.len())
        .find(|at| depths[*at] < depths[clause] || level(at) && tokens.word(*at) == "returning");
    let end = end.unwrap_or(tokens.0.len());
    let filter = (clause..end).filter(level).find(|at| tokens.word(*at) == "where")?;
    let insert = (0..clause).rev().filter(level).find(|at| tokens.matches(*at, &["insert", "into"]))?;
    let target = (insert..clause).find(|at| *at > insert + 1 && kind::is_target(tokens, *at))?;
    let (schema, name) = tokens.qualified(target)?;
    catalog.table(schema, name).filter(|(relation, _)| relation.lockable && !relation.has_children)?;
    let alias = if tokens.word(target + 1) == "as" { tokens.name(target + 2)? } else { name };
    let opening = format!(" {} and (", locking_call("no key update", &[alias]));
    Some(vec![after(tokens, filter, opening), after(tokens, end - 1, ")".into())])
}

fn after(tokens: &Tokens, at: usize, text: String) -> (Range<usize>, String) {
    (tokens.0[at].span.end..tokens.0[at].span.end, text)
}

fn locking_call(mode: &str, aliases: &[&str]) -> String {
    let column = |name: &str| {
        let references: Vec<_> =
            aliases.iter().map(|alias| format!("\"{}\".{name}", alias.replace('"', "\"\""))).collect();
        references.join(", ")
    };
    format!("rowhome.locking('{mode}', array[{}], array[{}])", column("tableoid"), column("ctid"))
}

/// One thing in a FROM. What is no relation has no name.
struct Item {
    schema: Option<String>,
    name: String,
    alias: String,
}

fn collect_items(node: &Node, items: &mut Vec<Item>) -> Option<()> {
    match node.node.as_ref()? {
        NodeEnum::RangeVar(relation) => items.push(Item {
            schema: Some(relation.schemaname.clone()).filter(|schema| !schema.is_empty()),
            name: relation.relname.clone(),
            alias: relation.alias.as_ref().map_or(&relation.relname, |alias| &alias.aliasname).clone(),
        }),
        NodeEnum::JoinExpr(join) if join.alias.is_none() => {
            collect_items(join.larg.as_ref()?, items)?;
            collect_items(join.rarg.as_ref()?, items)?;
        }
        NodeEnum::RangeSubselect(query) => {
            let alias = query.alias.as_ref().map(|alias| alias.aliasname.clone()).unwrap_or_default();
            items.push(Item { schema: None, name: String::new(), alias });
        }
        NodeEnum::RangeFunction(_) => {}
        _ => return None,
    }
    Some(())
}
