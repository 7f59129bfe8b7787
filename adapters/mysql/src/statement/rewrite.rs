//! The few functions whose answers the proxy must have a say in. Each is made to read a variable that the proxy sets.

use super::tokens::{Class, Edit, Span, Tokens};

pub const ROW_COUNT: &str = "@rowhome_row_count";
pub const FOUND_ROWS: &str = "@rowhome_found_rows";
pub const WARNING_COUNT: &str = "@rowhome_warning_count";
pub const ERROR_COUNT: &str = "@rowhome_error_count";

/// GET_LOCK, or a function that asks about such a lock.
#[derive(Clone, Debug)]
pub struct LockCall {
    pub name: Span,
    /// Only GET_LOCK has one.
    pub timeout: Option<Span>,
}

impl LockCall {
    /// Whether its name comes out the same when the proxy evaluates it ahead of the statement.
    pub fn is_steady(&self, tokens: &Tokens) -> bool {
        let varies = |at| {
            tokens.is(at, "select :")
                || tokens.are(at, "uuid|uuid_short|rand|now|sysdate|sys_guid|unix_timestamp|nextval (")
        };
        !self.name.clone().any(varies)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rewrite {
    pub(super) edits: Vec<Edit>,
    /// What was put in, and what a column's name must show in its place.
    pub names: Vec<(Vec<u8>, Vec<u8>)>,
    pub reads_row_count: bool,
    pub reads_found_rows: bool,
    pub counts_warnings: bool,
    pub lock_calls: Vec<LockCall>,
}

/// It is true when no other region holds the lock of a statement's nth call.
pub fn lock_variable(call: usize) -> String {
    format!("@rowhome_free_{call}")
}

impl Rewrite {
    pub(super) fn of(tokens: &Tokens) -> Self {
        let mut rewrite = Self::default();
        for at in (0..tokens.count()).filter(|at| tokens.bytes(at + 1) == b"(" && tokens.is_name(*at)) {
            let place = |span| tokens.place(span);
            if tokens.are(at, "row_count|found_rows ( )") {
                let counts = tokens.is(at, "row_count");
                *(if counts { &mut rewrite.reads_row_count } else { &mut rewrite.reads_found_rows }) = true;
                // The function itself is there only to give the column its type.
                let (variable, function) = if counts { (ROW_COUNT, "row_count") } else { (FOUND_ROWS, "found_rows") };
                rewrite.replace(tokens, place(at..at + 3), format!("ifnull(cast({variable} as signed),{function}())"));
            } else if tokens.is(at, "get_lock release_lock is_free_lock is_used_lock") {
                let (inside, variable) = (tokens.inside(at + 1), lock_variable(rewrite.lock_calls.len()));
                let mut arguments = tokens.items(inside.clone()).into_iter();
                let Some(name) = arguments.next() else { continue };
                rewrite.lock_calls.push(LockCall { name, timeout: arguments.next() });
                let call = place(at..(inside.end + 1).min(tokens.count()));
                rewrite.replace(tokens, call.start..call.start, format!("if({variable},"));
                rewrite.replace(tokens, call.end..call.end, ",0*0)".into());
            }
        }
        if !tokens.dialect.version.is_mariadb() {
            rewrite.replace_warning_counts(tokens);
        }
        rewrite
    }

    fn replace_warning_counts(&mut self, tokens: &Tokens) {
        for at in (0..tokens.count()).filter(|at| tokens.class(*at) == Some(Class::Setting)) {
            let variable = match tokens.variable(at).trim_start_matches("session.").trim_start_matches("local.") {
                "warning_count" => WARNING_COUNT,
                "error_count" => ERROR_COUNT,
                _ => continue,
            };
            self.counts_warnings = true;
            // The comment keeps apart two spellings that columns' names must show.
            self.replace(tokens, tokens.place(at..at + 1), format!("cast({variable}/*{at}*/as unsigned)"));
        }
    }

    fn replace(&mut self, tokens: &Tokens, place: std::ops::Range<usize>, text: String) {
        self.names.push((text.clone().into(), tokens.text[place.clone()].to_vec()));
        self.edits.push((place, text.into()));
    }
}
