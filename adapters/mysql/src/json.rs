//! What the text of MySQL's JSON leaves unsaid. A document keeps the SQL type that each of its scalars came with, and the
//! server reads some doubles' text inexactly. Such scalars travel beside the text, and are set again one by one.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use super::changes::Scalar;
use super::connect::literal;

/// Of one document's scalars that travel apart, with their paths.
const SCALAR_BYTES_MAX: usize = 32 << 20;
const DECIMAL_DIGITS_MAX: usize = 65;
const DECIMAL_PLACES_MAX: usize = 30;
/// How many columns [`selection`] has.
pub const SELECTED: usize = 3;
pub const WAY_OUT: &str = "Store CAST(CAST(value AS CHAR) AS JSON).";

/// What follows FROM to give as `v` the document and the elements of its arrays, and then the members of its objects.
fn nodes(value: &str) -> [String; 2] {
    ["$**[*]", "$**.*"].map(|path| {
        format!("json_table(json_array({value}), '{path}' columns (n for ordinality, v json path '$')) rowhome_node")
    })
}

/// A select list: the types of a document's nodes, and its text as the server would read that, if it differs.
pub fn selection(value: &str) -> String {
    // The server prints a long time wrongly inside a document.
    let kind = "if(json_type(v) = 'TIME', concat('TIME ', cast(v as time(6))), ifnull(json_type(v), 'NULL'))";
    let [elements, members] =
        nodes(value).map(|nodes| format!("(select group_concat({kind} order by n) from {nodes})"));
    let (text, bytes) = (format!("convert({value} using utf8mb4)"), format!("convert({value} using binary)"));
    let again = format!("if(json_valid({text}), nullif(convert(cast({text} as json) using binary), {bytes}), x'')");
    format!("{elements}, {members}, {again}")
}

/// SQL for whether a document has a scalar that no SQL can set again.
pub fn is_opaque(value: &str) -> String {
    let has_some = |nodes| format!("(select sum(json_type(v) in ('BLOB', 'BIT', 'OPAQUE')) from {nodes}) > 0");
    let [elements, members] = nodes(value).map(has_some);
    format!("({elements} or {members} or {value} is not null and not json_valid(convert({value} using utf8mb4)))")
}

struct Node<'a> {
    /// The first is an array around the document, and its own parent.
    parent: usize,
    /// As it is printed, if it is a member of an object.
    key: Option<&'a str>,
    place: usize,
    /// Of an array or an object, only the bracket.
    text: &'a str,
}

/// The nodes of a text that the server printed, in their order.
fn parse(text: &str) -> Option<Vec<Node<'_>>> {
    let mut nodes = vec![Node { parent: 0, key: None, place: 0, text: "[" }];
    // Each open container, with how many children it has so far.
    let (mut open, mut key, mut at, bytes) = (vec![(0, 0)], None, 0, text.as_bytes());
    while let Some(first) = bytes.get(at) {
        let start = at;
        at += 1;
        match first {
            b' ' | b',' | b':' => continue,
            b']' | b'}' => {
                open.pop();
                continue;
            }
            b'[' | b'{' => {}
            b'"' => {
                while *bytes.get(at)? != b'"' {
                    at += 1 + usize::from(bytes[at] == b'\\');
                }
                at += 1;
            }
            _ => at += bytes[at..].iter().take_while(|byte| !b",]}".contains(byte)).count(),
        }
        let (text, (parent, children)) = (text.get(start..at)?, open.last_mut()?);
        if nodes[*parent].text == "{" && key.is_none() {
            key = Some(text);
            continue;
        }
        nodes.push(Node { parent: *parent, key: key.take(), place: *children, text });
        *children += 1;
        open.extend(matches!(text, "[" | "{").then_some((nodes.len() - 1, 0)));
    }
    Some(nodes)
}

fn path(nodes: &[Node], at: usize) -> String {
    let line = std::iter::successors(Some(&nodes[at]), |node| Some(&nodes[node.parent]));
    let steps: Vec<_> = line.take_while(|node| node.parent != 0).collect();
    let step = |node: &&Node| node.key.map_or_else(|| format!("[{}]", node.place), |key| format!(".{key}"));
    ["$".into()].into_iter().chain(steps.iter().rev().map(step)).collect()
}

/// The type that the server's parser gives to a node with this text.
fn parsed_kind(text: &str) -> &'static str {
    match text.as_bytes() {
        b"[" => "ARRAY",
        b"{" => "OBJECT",
        b"null" => "NULL",
        b"true" | b"false" => "BOOLEAN",
        [b'"', ..] => "STRING",
        _ if text.parse::<i64>().is_ok_and(|number| number <= u32::MAX.into()) => "INTEGER",
        _ if text.parse::<u64>().is_ok() => "UNSIGNED INTEGER",
        _ => "DOUBLE",
    }
}

/// The scalars that a document's text does not give back, from the columns of [`selection`]. Nothing if one cannot be set.
pub fn scalars(
    column: usize,
    text: &[u8],
    [elements, members, again]: [Option<&[u8]>; SELECTED],
) -> Option<Vec<Scalar>> {
    let utf8 = |bytes| std::str::from_utf8(bytes).ok();
    let nodes = parse(utf8(text)?)?;
    let reread = match again {
        Some(again) => Some(parse(utf8(again)?).filter(|reread| reread.len() == nodes.len())?),
        None => None,
    };
    // The server lists the children of one container after those of another.
    let mut order: Vec<_> = (1..nodes.len()).collect();
    order.sort_by_key(|at| nodes[*at].parent);
    let mut kinds = [utf8(elements?)?, utf8(members.unwrap_or_default())?].map(|list| list.split_terminator(','));
    let (mut scalars, mut bytes) = (Vec::new(), 0);
    for at in order {
        let (node, kind) = (&nodes[at], kinds[usize::from(nodes[at].key.is_some())].next()?);
        let is_misread = reread.as_ref().is_some_and(|reread| reread[at].text != node.text);
        if is_misread || kind != parsed_kind(node.text) {
            let (kind, text) = kind.strip_prefix("TIME ").map_or((kind, node.text), |time| ("TIME", time));
            let (path, text) = (path(&nodes, at), text.trim_matches('"').to_string());
            bytes += path.len() + text.len();
            let scalar = Scalar { column: column as u32, path, kind: kind.into(), text, is_misread };
            scalars.push(Some(scalar).filter(|scalar| scalar.literal().is_some() && bytes <= SCALAR_BYTES_MAX)?);
        }
    }
    kinds.iter_mut().all(|rest| rest.next().is_none()).then_some(scalars)
}

impl Scalar {
    /// Numbers are known to come back as they were.
    pub fn is_number(&self) -> bool {
        ["INTEGER", "UNSIGNED INTEGER", "DECIMAL", "DOUBLE"].contains(&&self.kind[..])
    }

    /// Without it, the document differs in nothing but a number's type.
    pub fn is_only_a_type(&self) -> bool {
        self.is_number() && !self.is_misread
    }

    fn literal(&self) -> Option<String> {
        let text = Some(&self.text).filter(|text| text.bytes().all(|byte| b"0123456789.e+-: ".contains(&byte)))?;
        let is_number = text.parse::<f64>().is_ok();
        Some(match &self.kind[..] {
            "INTEGER" if is_number => format!("cast({text} as signed)"),
            "UNSIGNED INTEGER" if is_number => format!("cast({text} as unsigned)"),
            "DOUBLE" if is_number => format!("{text}{}", if text.contains('e') { "" } else { "e0" }),
            "DECIMAL" if is_number => {
                let (whole, places) = text.trim_start_matches(['-', '0']).split_once('.').unwrap_or((text, ""));
                let (digits, places) = (whole.trim_start_matches('-').len() + places.len(), places.len());
                (digits <= DECIMAL_DIGITS_MAX && places <= DECIMAL_PLACES_MAX).then_some(())?;
                format!("cast({text} as decimal({digits}, {places}))")
            }
            "DATE" => format!("date '{text}'"),
            "TIME" => format!("time '{text}'"),
            "DATETIME" => format!("timestamp '{text}'"),
            // Only a column has this type.
            "TIMESTAMP" => {
                format!("(select v from json_table('\"{text}\"', '$' columns (v timestamp(6) path '$')) rowhome_node)")
            }
            _ => return None,
        })
    }
}

/// Puts SQL that sets these scalars around the SQL for each column's text. Nothing if one is damaged.
pub fn restore(values: &mut [String], scalars: &[Scalar]) -> Option<()> {
    let mut settings = BTreeMap::<_, String>::new();
    for scalar in scalars {
        write!(settings.entry(scalar.column).or_default(), ", {}, {}", literal(&scalar.path), scalar.literal()?)
            .ok()?;
    }
    for (column, settings) in settings {
        let value = values.get_mut(column as usize)?;
        *value = format!("json_set(cast({value} as json){settings})");
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(text: &str, elements: &str, members: &str, again: Option<&str>) -> Option<Vec<String>> {
        let selected = [Some(elements), Some(members), again].map(|text| text.map(str::as_bytes));
        let shown = |it: &Scalar| format!("{} {}", it.path, it.literal().unwrap());
        scalars(0, text.as_bytes(), selected).map(|scalars| scalars.iter().map(shown).collect())
    }

    #[test]
    fn only_what_the_text_does_not_say_travels_apart() {
        let (text, again) = (
            r#"[[1, [7.10]], {"a\"]": [5], "b": "2031-05-06"}, 0.5]"#,
            r#"[[1, [7.1]], {"a\"]": [5], "b": "2031-05-06"}, 0.5]"#,
        );
        let elements = "ARRAY,ARRAY,OBJECT,DOUBLE,INTEGER,ARRAY,DECIMAL,UNSIGNED INTEGER";
        let right = [
            "$[0][1][0] cast(7.10 as decimal(3, 2))",
            r#"$[1]."b" date '2031-05-06'"#,
            r#"$[1]."a\"]"[0] cast(5 as unsigned)"#,
        ];
        assert_eq!(found(text, elements, "ARRAY,DATE", Some(again)).unwrap(), right);
        assert_eq!(found("5000000000", "INTEGER", "", None).unwrap(), ["$ cast(5000000000 as signed)"]);
        assert_eq!(found(r#"{"": null}"#, "OBJECT", "NULL", None), Some(Vec::new()));
    }

    #[test]
    fn what_cannot_be_set_or_does_not_add_up_is_no_answer() {
        assert_eq!(found(r#""base64:type15:YQ==""#, "BLOB", "", None), None);
        assert_eq!(found("[1]", "ARRAY", "", None), None);
        assert_eq!(found("[1]", "ARRAY,INTEGER,INTEGER", "", None), None);
        assert_eq!(found("[1]", "ARRAY,INTEGER", "", Some("")), None);
        assert_eq!(found("]]\"\\", "ARRAY", "", None), None);
    }
}
