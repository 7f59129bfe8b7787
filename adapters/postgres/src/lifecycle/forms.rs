//! SQL for the bytes by which an audit knows a row. They come from each type's binary form, and not from the text that
//! capture and copies use. What rightly differs between regions is left out: oids, whether an array has room for nulls,
//! and the bits of a NaN.

use std::collections::HashMap;

use crate::Fault;
use crate::side::Connection;

/// Past these, a value is known by its text.
const DEPTH_MAX: usize = 12;
const NESTED_PARTS_MAX: usize = 5000;

/// Of each type: its kind, what that needs to know, and the names and types of its parts. A name in the catalog stands
/// for an oid. A dump keeps no more of a `tsquery` than its text, which leaves out needless brackets. A `refcursor`
/// borrows another type's binary form, which SQL cannot call for it.
const TYPES: &str = "select t.oid, case
      when typtype = 'd' then 'domain' when typtype = 'c' then 'row' when typtype = 'r' then 'range' when typtype = 'm' then 'ranges'
      when typsend = 'array_send'::regproc then 'array'
      when t.oid < 16384 and typname ~ '^reg' then 'name'
      when typtype <> 'b' or typsend = 0 or t.oid = 'tsquery'::regtype then 'text'
      when t.oid < 16384 and proargtypes[0] <> t.oid then 'text'
      when t.oid in ('float4'::regtype, 'float8'::regtype) then 'float'
      when t.oid < 16384 then case typcategory when 'G' then 'shape' else 'plain' end
      when has_schema_privilege(typnamespace, 'usage') and has_schema_privilege(pronamespace, 'usage')
        and has_function_privilege(p.oid, 'execute') and proargtypes[0] = t.oid then 'foreign'
      else 'text' end,
      coalesce(pronamespace::regnamespace || '.' || quote_ident(proname), ''), format('%s.%I', typnamespace::regnamespace, typname),
      coalesce(names, '{}'), coalesce(types, array_remove(array[nullif(typbasetype, 0), case when typsend = 'array_send'::regproc then typelem end,
        (select rngsubtype from pg_range where rngtypid = t.oid), (select rngtypid from pg_range where rngmultitypid = t.oid)], null))
    from pg_type t left join pg_proc p on p.oid = typsend, lateral (
      select array_agg(quote_ident(attname) order by attnum), array_agg(atttypid order by attnum) from pg_attribute
      where attrelid = typrelid and attnum > 0 and not attisdropped and attgenerated <> 'v') fields (names, types)
    where t.oid = any ($1)";

struct Type {
    kind: String,
    send: String,
    name: String,
    fields: Vec<String>,
    parts: Vec<u32>,
}

/// A table's row type, and all that it is made of.
pub struct Forms {
    types: HashMap<u32, Type>,
    row: u32,
}

fn list(parts: impl Iterator<Item = String>) -> String {
    format!("array_send(array[{}]::bytea[])", Vec::from_iter(parts).join(", "))
}

impl Forms {
    pub async fn read(client: &Connection, row: u32) -> Result<Self, Fault> {
        let (mut types, mut wanted) = (HashMap::new(), vec![row]);
        while !wanted.is_empty() {
            for it in client.query(TYPES, &[&std::mem::take(&mut wanted)]).await? {
                let (kind, send, name, fields) = (it.get(1), it.get(2), it.get(3), it.get(4));
                let found = Type { kind, send, name, fields, parts: it.get(5) };
                wanted.extend(&found.parts);
                types.insert(it.get(0), found);
            }
            wanted.retain(|oid| !types.contains_key(oid));
        }
        Ok(Self { types, row })
    }

    /// Whether a row's text may show an oid.
    pub fn has_names(&self) -> bool {
        self.types.values().any(|it| it.kind == "name")
    }

    /// Over a row called `new`.
    pub fn of_row(&self) -> String {
        let (row, mut left) = (self.types.get(&self.row), NESTED_PARTS_MAX);
        let columns = row.into_iter().flat_map(|row| row.fields.iter().zip(&row.parts));
        list(columns.map(|(name, oid)| self.of(&format!("new.{name}"), *oid, 0, &mut left)))
    }

    fn is_plain(&self, oid: u32) -> bool {
        self.types.get(&oid).is_some_and(|it| it.kind == "plain")
    }

    /// Null for null. It uses no cast and no function that a user could have written.
    fn of(&self, value: &str, oid: u32, depth: usize, left: &mut usize) -> String {
        let unless_null = |form: String| format!("case when num_nulls({value}) = 0 then {form} end");
        let text = format!("format('%s', {value})");
        *left = left.saturating_sub(usize::from(depth > 0));
        let known = self.types.get(&oid).filter(|_| depth == 0 || depth < DEPTH_MAX && *left > 0);
        let Some(Type { kind, send, name, fields, parts }) = known else {
            return unless_null(format!("textsend({text})"));
        };
        let mut inner = |value: &str, oid: &u32| self.of(value, *oid, depth + 1, left);
        let item = format!("items_{depth}.item");
        let items =
            |form| format!("array_send(array(select {form} from (select unnest({value})) items_{depth} (item)))");
        match (&kind[..], &parts[..]) {
            ("plain", _) => format!("{send}({value})"),
            ("foreign", _) => format!("{send}(({value})::{name})"),
            ("float", _) => format!("case when {value} = 'NaN'::float8 then ''::bytea else {send}({value}) end"),
            ("shape", _) => format!("case when {text} like '%NaN%' then textsend({text}) else {send}({value}) end"),
            // What it named is gone, and it shows the oid that this region had for it.
            ("name", _) => unless_null(format!("textsend(regexp_replace({text} collate \"C\", '^[0-9]+$', ''))")),
            ("domain", [base]) => inner(value, base),
            ("array", [element]) if self.is_plain(*element) => {
                format!("overlay(array_send({value}) placing ''::bytea from 5 for 8)")
            }
            ("array", [element]) => {
                unless_null(list([format!("textsend(array_dims({value}))"), items(inner(&item, element))].into_iter()))
            }
            ("ranges", [range]) => unless_null(items(inner(&item, range))),
            ("range", [bound]) => {
                let flags = ["isempty", "lower_inc", "upper_inc"].map(|it| format!("boolsend({it}({value}))"));
                let bounds = ["lower", "upper"].map(|it| inner(&format!("{it}({value})"), bound));
                unless_null(list(flags.into_iter().chain(bounds)))
            }
            ("row", _) => unless_null(list(
                fields.iter().zip(parts).map(|(field, oid)| inner(&format!("({value}).{field}"), oid)),
            )),
            _ => unless_null(format!("textsend({text})")),
        }
    }
}
