//! Reads what is meant for the sidecar: orders, views, and a statement's outline.

use sidecar::engine::outline::{Outliner, TOKENS_MAX};
use sidecar::engine::{Order, Outline, Outlined, View};

use super::tokens::{Class, Token};
use super::{Parameter, Statement};

/// What the server runs in a view's place.
pub(super) fn select(view: View) -> String {
    let columns: Vec<_> = view.columns().iter().map(|(name, kind)| format!("\"{name}\" {kind}")).collect();
    format!(
        "select * from pg_catalog.jsonb_to_recordset(rowhome.answer()::pg_catalog.jsonb) as shown ({})",
        columns.join(", ")
    )
}

impl Statement {
    pub fn view(&self) -> Option<View> {
        let tokens = &self.tokens;
        View::named(tokens.word(3)).filter(|_| tokens.0.len() == 4 && tokens.matches(0, &["show", "rowhome", "."]))
    }

    /// It is one if it is that call alone, and its arguments are all literals or parameters.
    pub fn order(&self, parameters: &[Parameter]) -> Option<(Order, Vec<String>)> {
        let (tokens, last) = (&self.tokens, self.tokens.0.len().checked_sub(1)?);
        if !tokens.matches(0, &["select", "rowhome", "."]) || tokens.word(4) != "(" || tokens.word(last) != ")" {
            return None;
        }
        let argument = |argument: &[Token]| {
            let [token] = argument else { return None };
            let written = &self.source.text[token.span.clone()];
            match token.class {
                Class::Text => Some(written.strip_prefix('\'')?.strip_suffix('\'')?.replace("''", "'"))
                    .filter(|text| self.source.is_utf8 && (self.source.standard_strings || !text.contains('\\'))),
                _ => {
                    let number: usize = written.strip_prefix('$')?.parse().ok()?;
                    String::from_utf8(parameters.get(number.checked_sub(1)?)?.value?.into()).ok()
                }
            }
        };
        let words = tokens.0.get(5..last)?.split(|token| token.is(",")).map(argument).collect();
        Order::named(tokens.word(3)).zip(words)
    }
}

impl Outlined for Statement {
    fn outline(&self) -> &Outline {
        self.outline.get_or_init(|| {
            let mut outliner = Outliner::default();
            for token in self.tokens.0.iter().take(TOKENS_MAX) {
                match token.class {
                    _ if outliner.is_full() => break,
                    Class::Text | Class::Number => outliner.value(),
                    Class::Mark if token.word.starts_with('$') || token.word == "?" => outliner.value(),
                    Class::Quoted => outliner.word(&self.source.text[token.span.clone()]),
                    Class::Word | Class::Mark => outliner.word(&token.word),
                }
            }
            outliner.finish()
        })
    }
}
