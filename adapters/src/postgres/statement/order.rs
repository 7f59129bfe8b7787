//! Reads `select rowhome.place(...)`, which the sidecar carries out.

use super::tokens::Class;
use super::{Parameter, Statement};

impl Statement {
    /// Its arguments, if it is that call alone and they are all literals or parameters.
    pub fn order(&self, parameters: &[Parameter]) -> Option<Vec<String>> {
        let (tokens, last) = (&self.tokens, self.tokens.0.len().checked_sub(1)?);
        if !tokens.matches(0, &["select", "rowhome", ".", "place", "("]) || tokens.word(last) != ")" {
            return None;
        }
        let argument = |argument: &[super::tokens::Token]| {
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
        tokens.0.get(5..last)?.split(|token| token.is(",")).map(argument).collect()
    }
}
