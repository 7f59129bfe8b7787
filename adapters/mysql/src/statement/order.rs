//! Reads what is meant for the sidecar: orders, views, and a statement's outline.

use sidecar::engine::outline::{Outliner, TOKENS_MAX};
use sidecar::engine::{Order, Outline, Outlined, View};

use super::{Class, Span, Statement, Tokens};

pub const SHOWN: &str = "@rowhome_shown";

/// The last part of `rowhome.NAME`, which follows this verb.
fn name_after(verb: &str, tokens: &Tokens) -> Option<String> {
    let is_ours = tokens.is(0, verb) && tokens.is(1, "rowhome") && tokens.is(2, ".");
    is_ours.then(|| tokens.name(3)).flatten().map(|name| name.to_lowercase())
}

/// What the server runs in a view's place.
pub(super) fn select(view: View) -> String {
    let column = |(name, kind): &(&str, &str)| {
        format!("`{name}` {kind}{} path '$.{name}'", if *kind == "text" { " character set utf8mb4" } else { "" })
    };
    let columns: Vec<_> = view.columns().iter().map(column).collect();
    format!("select * from json_table(convert({SHOWN} using utf8mb4), '$[*]' columns ({})) shown", columns.join(", "))
}

impl Statement {
    pub fn view(&self) -> Option<View> {
        View::named(&name_after("show", &self.tokens)?).filter(|_| self.tokens.count() == 4)
    }

    /// It is one if it is that call alone.
    pub fn order(&self) -> Option<(Order, Vec<Span>)> {
        let (tokens, order) = (&self.tokens, Order::named(&name_after("select", &self.tokens)?)?);
        (tokens.is(4, "(") && tokens.inside(4).end + 1 == tokens.count())
            .then(|| (order, tokens.items(tokens.inside(4))))
    }
}

impl Outlined for Statement {
    fn outline(&self) -> &Outline {
        self.outline.get_or_init(|| {
            let (mut outliner, tokens) = (Outliner::default(), &self.tokens);
            for at in 0..tokens.count().min(TOKENS_MAX) {
                let written = || String::from_utf8_lossy(tokens.bytes(at));
                let is_coded_number = matches!(tokens.bytes(at), [b'0', b'x' | b'b', ..]);
                match tokens.class(at) {
                    _ if outliner.is_full() => break,
                    Some(Class::Text | Class::Number | Class::Parameter) => outliner.value(),
                    Some(Class::Word) if is_coded_number => outliner.value(),
                    Some(Class::QuotedName) => outliner.word(&written()),
                    _ => outliner.word(&written().to_lowercase()),
                }
            }
            outliner.finish()
        })
    }
}
