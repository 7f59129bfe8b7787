//! Evens out deparsed SQL. A copy reads it in again, and the server then words the same thing otherwise: it moves an
//! array's cast to the elements, and gives a name to a result that has a cast.

const TYPE_WORDS: [&str; 6] = ["varying", "precision", "with", "without", "time", "zone"];

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || !character.is_ascii()
}

/// Words, quoted things, `::` and single marks.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let length = match first {
            '\'' | '"' => {
                let mut end = 0;
                while text[end..].starts_with(first) {
                    end = text[end + 1..].find(first).map_or(text.len(), |at| end + at + 2);
                }
                end
            }
            ':' if text.starts_with("::") => 2,
            _ if is_word(first) => text.find(|it| !is_word(it)).unwrap_or(text.len()),
            _ => 1,
        };
        let (token, rest) = text.split_at(length);
        tokens.extend((!first.is_ascii_whitespace()).then_some(token));
        text = rest;
    }
    tokens
}

/// What follows the name of a type.
fn past_type<'a, 'b>(tokens: &'a [&'b str]) -> &'a [&'b str] {
    let mut rest = tokens.get(1..).unwrap_or_default();
    loop {
        rest = match rest {
            [".", _, rest @ ..]
            | ["[", "]", rest @ ..]
            | ["(", _, ")", rest @ ..]
            | ["(", _, ",", _, ")", rest @ ..] => rest,
            [word, rest @ ..] if TYPE_WORDS.contains(word) => rest,
            _ => return rest,
        };
    }
}

pub fn even_out(code: &str) -> String {
    let (tokens, mut kept) = (tokens(code), Vec::new());
    let (mut rest, mut depth, mut has_cast) = (&tokens[..], 0, false);
    while let [token, after @ ..] = rest {
        let follows_array = depth == 0 && kept.last() == Some(&"]");
        rest = after;
        match *token {
            "::" if depth > 0 || follows_array => {
                (rest, has_cast) = (past_type(rest), true);
                continue;
            }
            "(" | ")" if depth > 0 => continue,
            "AS" if has_cast && rest.first().is_some_and(|name| *name != "(") => {
                rest = &rest[1..];
                continue;
            }
            "::" => has_cast = true,
            "SELECT" | "FROM" => has_cast = false,
            "[" if depth > 0 || kept.last() == Some(&"ARRAY") => depth += 1,
            "]" if depth > 0 => depth -= 1,
            _ => {}
        }
        kept.push(*token);
    }
    kept.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_copy_rewords_is_the_same_and_the_rest_is_not() {
        let first = "s::text = ANY (ARRAY['a'::character varying(3), NULL::character varying]::text[])";
        let copied = "s::text = ANY (ARRAY['a'::character varying(3)::text, (NULL::character varying)::text])";
        assert_eq!(even_out(first), even_out(copied));
        assert_eq!(
            even_out("SELECT 'b'::character varying\n FROM r"),
            even_out("SELECT 'b'::character varying AS \"varchar\" FROM r")
        );
        for (one, other) in
            [("'a'", "'b'"), ("'a'", "'a '"), ("'a'", "'a''::x'"), ("s::text", "s::name"), ("ANY", "ALL")]
        {
            assert_ne!(even_out(first), even_out(&first.replace(one, other)), "{other}");
        }
        assert_ne!(even_out("SELECT a AS x, b AS y"), even_out("SELECT a AS y, b AS x"));
        assert_ne!(even_out("(a OR b) AND c"), even_out("a OR b AND c"));
        assert_eq!(even_out("é 'open"), "é 'open");
    }
}
