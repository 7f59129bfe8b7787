//! Takes out of a schema change's text what would mean something else in another region.

use std::ops::Range;

use super::tokens::{Source, Tokens};

/// The tokens of each clause that names a tablespace. The word is no reserved one, so its place tells.
fn tablespace_clauses(tokens: &Tokens) -> Vec<Range<usize>> {
    let (depths, count) = (tokens.depths(), tokens.0.len());
    let (mut clauses, mut creation) = (Vec::new(), None);
    for at in tokens.places() {
        // CREATE SCHEMA may hold several.
        creation = if depths[at] == 0 && tokens.word(at) == "create" { Some(at) } else { creation };
        if tokens.word(at) != "tablespace" || tokens.name(at + 1).is_none() {
            continue;
        }
        let ends = at + 2 == count || matches!(tokens.word(at + 2), "create" | "grant");
        let made = |kind: &str| creation.is_some_and(|first| (1..=2).any(|step| tokens.word(first + step) == kind));
        let in_filter = || (creation.unwrap_or(0)..at).any(|it| depths[it] == 0 && tokens.word(it) == "where");
        let closes_table = made("table") && ends && tokens.word(at + 1) != "default";
        let closes_index = made("index") && (ends || tokens.word(at + 2) == "where") && !in_filter();
        if [tokens.before(at, 2), tokens.before(at, 1)] == ["using", "index"] {
            // An index may itself have that name.
            if !matches!(tokens.word(at + 1), "deferrable" | "not" | "initially") {
                clauses.push(at - 2..at + 2);
            }
        } else if depths[at] == 0 && tokens.word(0) == "alter" && tokens.before(at, 1) == "set" {
            clauses.push(at - 1..at + 2);
        } else if depths[at] == 0 && (closes_table || closes_index) {
            clauses.push(at..at + 2);
        }
    }
    clauses
}

/// Where each partition's bounds begin. CREATE SCHEMA may make several.
pub(super) fn bounds(tokens: &Tokens) -> impl Iterator<Item = usize> {
    tokens.places().filter(|at| [tokens.word(*at), tokens.word(at + 1)] == ["for", "values"])
}

/// The tokens of the first bounds in which anything is computed.
pub(super) fn computed_bounds(tokens: &Tokens) -> Option<Range<usize>> {
    bounds(tokens).find_map(|first| if_computed(tokens, first))
}

fn if_computed(tokens: &Tokens, first: usize) -> Option<Range<usize>> {
    let depths = tokens.depths();
    let closings = (first..tokens.0.len()).filter(|at| depths[*at] == depths[first] && tokens.word(*at) == ")");
    let last = closings.take(if tokens.word(first + 2) == "from" { 2 } else { 1 }).last()?;
    let computes = |at: usize| match tokens.word(at) {
        "values" | "from" | "to" | "in" | "with" | "timestamp" | "timestamptz" | "numeric" | "varchar" => false,
        word => {
            ["current_", "localtime", "session_user", "user"].iter().any(|start| word.starts_with(start))
                || tokens.name(at).is_some() && tokens.word(at + 1) == "("
        }
    };
    (first..last).any(computes).then_some(first..last + 1)
}

/// The text without its tablespaces, and with `bounds` for those that it computes. Empty if nothing else is left.
pub(super) fn text(source: &Source, tokens: &Tokens, bounds: &str) -> String {
    let mut edits = Vec::from_iter(computed_bounds(tokens).map(|places| (places, bounds)));
    for clause in tablespace_clauses(tokens) {
        let places = match (tokens.word(clause.start), tokens.before(clause.start, 1), tokens.word(clause.end)) {
            ("set", ",", _) => clause.start - 1..clause.end,
            ("set", _, ",") => clause.start..clause.end + 1,
            ("set", ..) => return String::new(),
            _ => clause,
        };
        edits.push((places, " "));
    }
    edits.sort_by_key(|(places, _)| places.start);
    let (mut text, mut done) = (String::new(), 0);
    for (places, replacement) in edits {
        text.extend([&source.text[done..tokens.0[places.start].span.start.max(done)], replacement]);
        done = tokens.0[places.end - 1].span.end;
    }
    text + &source.text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::statement::Dialect;

    #[test]
    fn only_tablespaces_and_computed_bounds_change() {
        // What stands between brackets is taken out.
        let cases = [
            "create table t (a int primary key [using index tablespace x], tablespace text) [tablespace \"y z\"]",
            "create table p partition of tablespace default",
            "create table p partition of t default [tablespace x]",
            "create unique index tablespace on tablespace (a) [tablespace x] where tablespace isnull",
            "create index on t (a) where tablespace notnull",
            "create schema s create table t () [tablespace x] create index on t (a) [tablespace y]",
            "alter table t add unique using index tablespace deferrable, add tablespace text",
            "alter table t [set tablespace x,] add a int",
            "alter table t add a int [, set tablespace x], add b int",
            "alter table t [set tablespace x, set tablespace y]",
            "[alter index i set tablespace x]",
            "[alter table all in tablespace x owned by a, b set tablespace y nowait]",
            "create view v as select tablespace name from pg_tables",
            "create table p partition of t [for values from (minvalue) to (date(now()))] partition by list (f(a))",
            "alter table t attach partition p for values in ('a', 1.5::numeric(3, 1))",
        ];
        let squeezed = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
        for case in cases {
            let given = case.replace(['[', ']'], "");
            let source = Source::new(given.as_bytes(), Dialect { utf8: true, standard_strings: true });
            let kept = Vec::from_iter(case.split(['[', ']']).step_by(2)).join(" ");
            assert_eq!(squeezed(&text(&source, &source.tokens().unwrap(), " ")), squeezed(&kept), "{case}");
        }
    }
}
