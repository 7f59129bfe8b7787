//! Tells a semicolon inside a routine's body from one that ends a statement.
//!
//! A mistake here does no harm: the server takes one statement at a time, and gives a syntax error for any other cut.

use super::tokens::Tokens;

const OPENERS: &str = "begin if case loop while repeat for";

/// The token where a stored program's body begins, or where a compound statement does.
pub fn body_start(tokens: &Tokens) -> Option<usize> {
    let all = 0..tokens.count();
    if tokens.are(0, "begin not atomic") || tokens.is(0, "if case loop while repeat for") || tokens.is(1, ":") {
        return Some(0);
    } else if !tokens.is(0, "create") {
        return None;
    }
    let object = tokens.find(all.clone(), "procedure function trigger event table view index database schema");
    if tokens.is(object, "trigger") {
        let after = tokens.outer(all).find(|at| tokens.are(*at, "for each row"))? + 3;
        Some(after + if tokens.is(after, "follows precedes") { 2 } else { 0 })
    } else if tokens.is(object, "event") {
        Some(tokens.find(all, "do") + 1)
    } else if tokens.is(object, "procedure function") {
        let mut rest = tokens.outer(tokens.inside(tokens.find(object..all.end, "(")).end..all.end);
        let starts = "return select insert update delete replace call create drop with";
        rest.find(|at| {
            tokens.is(*at, OPENERS)
                || tokens.is(*at, starts)
                || tokens.are(*at, "set") && !tokens.is(at - 1, "character")
        })
    } else {
        None
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Open {
    Block,
    CaseExpression,
}

#[derive(Default)]
pub struct Nesting {
    open: Vec<Open>,
    seen: usize,
}

impl Nesting {
    /// Whether a block is open at the semicolon that follows these tokens. Call it at each one.
    pub fn is_open(&mut self, tokens: &Tokens) -> bool {
        let Some(start) = (self.seen > 0).then_some(self.seen + 1).or_else(|| body_start(tokens)) else { return false };
        let (mut begins_statement, mut in_handler, mut in_until) = (true, false, false);
        for at in start..tokens.count() {
            let in_expression = self.open.last() == Some(&Open::CaseExpression);
            if tokens.is(at, "end") && (begins_statement || in_expression || in_until && tokens.is(at + 1, "repeat")) {
                self.open.pop();
                begins_statement = false;
                continue;
            }
            let opens = tokens.is(at, OPENERS) && (begins_statement || in_handler && tokens.is(at, "begin if"));
            if opens {
                self.open.push(Open::Block);
            } else if tokens.is(at, "case") && !tokens.is(at.wrapping_sub(1), "end") {
                self.open.push(Open::CaseExpression);
            }
            in_handler = !opens && (in_handler || tokens.are(at, "handler for"));
            in_until |= tokens.is(at, "until");
            begins_statement = opens && tokens.is(at, "begin loop repeat")
                || begins_statement && tokens.is(at, "not atomic")
                || (tokens.is(at, "then else") || tokens.is(at, "do") && !begins_statement) && !in_expression
                || tokens.is(at, ":") && !tokens.is(at + 1, "=");
        }
        self.seen = tokens.count();
        !self.open.is_empty()
    }
}
