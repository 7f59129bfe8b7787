-- The keys of rows, as SQL that capture triggers run. `keys.rs` reads them, and says what each kind means.
--
-- A key is: its kind, its lane, 8 bytes for the table, 4 for the index, then its parts. It stands for all keys that
-- begin with it, so a key that stops early is always safe.
--
-- Here and in the other files, a query that is costly to plan is wrapped in PL/pgSQL, which keeps its plan.

create or replace function pg_rowhome.name_of(rel oid) returns text language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select format('%I.%I', nspname, relname) from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = rel);
end $$;

-- Always in quotes, since `quote_ident` does not know the words that PL/pgSQL reserves, such as `by` and `loop`.
create or replace function pg_rowhome.field_sql("row" text, field name) returns text language sql immutable as $$
  select "row" || '."' || replace(field, '"', '""') || '"'
$$;

-- By name, since oids differ between regions. A rename holds the whole table, so its keys may start afresh.
create or replace function pg_rowhome.space(name text) returns bytea language sql immutable as $$
  select substr(sha256(convert_to(case pg_rowhome.database() when 0 then name else pg_rowhome.database()::text || ' ' || name end, 'UTF8')), 1, 8)
$$;

-- The key that every writer of a table shares (`w`), that every reader shares (`r`), or both ('').
create or replace function pg_rowhome.schema_key(kind text, name text, users text) returns bytea
language sql immutable as $$
  select kind::bytea || decode('80', 'hex') || pg_rowhome.space(name) || int4send(0) || users::bytea
$$;

create or replace function pg_rowhome.catalog_key() returns bytea language sql immutable as $$
  select 'c'::bytea || decode('80', 'hex') || int8send(0)
$$;

create or replace function pg_rowhome.sequence_key(seq oid) returns bytea language sql stable as $$
  select 'o'::bytea || decode('80', 'hex') || pg_rowhome.space(pg_rowhome.name_of(seq))
$$;

create or replace function pg_rowhome.text_part(utf8 bytea) returns bytea language sql immutable as $$
  select case when length(utf8) <= 64 then utf8 else substr(utf8, 1, 48) || substr(sha256(utf8), 1, 16) end
    || decode('00', 'hex')
$$;

create or replace function pg_rowhome.bytes_sql(bytes bytea) returns text language sql immutable as $$
  select format('decode(%L, ''hex'')', encode(bytes, 'hex'))
$$;

create or replace function pg_rowhome.base_type(type oid) returns oid language plpgsql stable as $$
#variable_conflict use_column
begin
  return (with recursive chain(oid, base) as (
      select oid, typbasetype from pg_type where oid = type
      union all select t.oid, t.typbasetype from chain join pg_type t on t.oid = chain.base)
    select oid from chain where base = 0);
end $$;

create or replace function pg_rowhome.is_ordered(seq oid) returns bool language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select coalesce(obj_description(seq, 'pg_class') = 'rowhome: ordered', false));
end $$;

-- The sequences that fill a table's columns, also through the table that it is a partition of.
create or replace function pg_rowhome.sequences_of(rel oid) returns table (col name, seq oid) language plpgsql stable as $$
#variable_conflict use_column
begin
  return query
  select distinct a.attname, s.seqrelid
  from pg_attribute a
  cross join lateral (
    select objid from pg_depend
    where refclassid = 'pg_class'::regclass and refobjid = a.attrelid and refobjsubid = a.attnum and deptype = 'i'
    union all
    select d.refobjid from pg_attrdef ad join pg_depend d on d.classid = 'pg_attrdef'::regclass and d.objid = ad.oid
    where ad.adrelid = a.attrelid and ad.adnum = a.attnum and d.refclassid = 'pg_class'::regclass) source (oid)
  join pg_sequence s on s.seqrelid = source.oid
  where a.attrelid in (rel, pg_partition_root(rel)) and a.attnum > 0;
end $$;

-- An index's key columns, each with the form that gives equal bytes to values that the index calls equal. The form is
-- null where none is known. `hash` is the server's own, which may join unequal values but never parts equal ones.
create or replace function pg_rowhome.index_parts(idx oid)
returns table (place int, col name, type oid, coll oid, form text) language plpgsql stable as $$
#variable_conflict use_column
begin
  return query
  select place, a.attname::name, t.oid, i.indcollation[place - 1],
    case
      when not (o.opcdefault or o.opcname ~ '^(text|varchar|bpchar)_pattern_ops$') then null
      when t.oid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'int'
      when t.oid = 'uuid'::regtype then 'uuid'
      when t.oid in ('text'::regtype, 'bpchar'::regtype) and c.collisdeterministic then t.typname::text
      when t.typtype = 'e' then 'enum'
      when t.typnamespace = 'pg_catalog'::regnamespace and ltrim(t.typname, '_') = any ('{text, bpchar, varchar, name,
        char, bool, int2, int4, int8, numeric, float4, float8, date, time, timetz, timestamp, timestamptz, interval,
        bytea, uuid, inet, cidr, macaddr, macaddr8, jsonb}') then 'hash'
      when t.typname = 'citext' and t.typtype = 'b' then 'hash'
    end
  from pg_index i
  cross join generate_series(1, i.indnkeyatts) place
  join pg_opclass o on o.oid = i.indclass[place - 1]
  join pg_type declared on declared.oid = o.opcintype
  left join pg_attribute a on a.attrelid = i.indrelid and a.attnum = i.indkey[place - 1]
  join pg_attribute stored on stored.attrelid = idx and stored.attnum = place
  join pg_type t on t.oid = case declared.typtype
    when 'p' then pg_rowhome.base_type(coalesce(a.atttypid, stored.atttypid)) else declared.oid end
  left join pg_collation c on c.oid = i.indcollation[place - 1]
  where i.indexrelid = idx;
end $$;

create or replace function pg_rowhome.part_sql(value text, form text, type oid, coll oid) returns text
language sql stable as $$
  select case
    when form = 'int' then format('int8send((%s)::int8 # (-9223372036854775807 - 1))', value)
    when form = 'uuid' then format('uuid_send((%s)::uuid)', value)
    when form in ('text', 'bpchar') then format('pg_rowhome.text_part(convert_to((%s)::%s::text, ''UTF8''))', value, form)
    when form = 'enum' then format('pg_rowhome.text_part(convert_to(textin(enum_out((%s)::%s)), ''UTF8''))', value, type::regtype)
    when form = 'hash' then format('int8send(hash_array_extended(array[(%s)::%s%s], 0))',
      value, format_type(type, -1), case when coll <> 0 then ' collate ' || coll::regcollation end)
  end
$$;

-- The table and index bytes of an index's keys.
create or replace function pg_rowhome.index_prefix(name text, idx oid) returns bytea language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select pg_rowhome.space(name) || substr(sha256(convert_to(string_agg(
      coalesce(col, pg_get_indexdef(idx, place, false)), ',' order by place), 'UTF8')), 1, 4)
    from pg_rowhome.index_parts(idx));
end $$;

-- `striped` or `ordered` for an index that begins with a generated id, else null.
create or replace function pg_rowhome.index_ids(idx oid) returns text language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select case bool_or(pg_rowhome.is_ordered(s.seq)) when true then 'ordered' when false then 'striped' end
    from pg_index i, pg_rowhome.index_parts(idx) p, pg_rowhome.sequences_of(i.indrelid) s
    where i.indexrelid = idx and p.place = 1 and p.form = 'int' and s.col = p.col);
end $$;

-- The columns whose change may change an index's key.
create or replace function pg_rowhome.index_inputs(idx oid) returns name[] language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select coalesce(array_agg(attname order by attnum), '{}')
    from pg_index i join pg_attribute a on attrelid = indrelid and attnum > 0 and not attisdropped
    where indexrelid = idx and (
      attnum = any (indkey[0 : indnkeyatts - 1])
      or concat(indexprs, indpred) ~ format(':varattno (0|%s) ', attnum)));
end $$;

-- SQL for the lane, table, index and parts of `row`'s key in a unique or exclusion index. It gives null for a row
-- that the index does not constrain.
create or replace function pg_rowhome.key_sql(idx oid, "row" text) returns text language plpgsql stable as $$
declare
  i pg_index;
  part record;
  value text;
  "values" text[];
  key text;
  lane text := pg_rowhome.bytes_sql(decode('80', 'hex'));
  known bool := true;
  over_row text;
begin
  select * into i from pg_index where indexrelid = idx;
  key := pg_rowhome.bytes_sql(pg_rowhome.index_prefix(pg_rowhome.name_of(i.indrelid), idx));
  -- Triggers run as a superuser, so they must not call a function that a user wrote.
  if i.indisexclusion or exists (
    select from pg_depend d
    left join pg_operator o on d.refclassid = 'pg_operator'::regclass and o.oid = d.refobjid
    left join pg_proc p on p.oid = case when d.refclassid = 'pg_proc'::regclass then d.refobjid else o.oprcode end
    left join pg_type t on d.refclassid = 'pg_type'::regclass and t.oid = d.refobjid
    where d.classid = 'pg_class'::regclass and d.objid = idx
      and (p.prolang not in (select oid from pg_language where lanname in ('c', 'internal'))
        or t.typtype <> 'e' and (t.typtype <> 'b' or t.typelem <> 0)))
  then
    return format('(%s || %s)', lane, key);
  end if;

  over_row := format(' from (select (%s).*) %I)', "row", (select relname from pg_class where oid = i.indrelid));
  for part in select * from pg_rowhome.index_parts(idx) order by place loop
    value := case when part.col is null then '(select ' || pg_get_indexdef(idx, part.place, false) || over_row
      else pg_rowhome.field_sql("row", part.col) end;
    "values" := "values" || value;
    if part.place = 1 and pg_rowhome.index_ids(idx) = 'striped' then
      lane := format('set_byte(%s, 0, coalesce(((%s)::int8 %% 5 + 9) %% 5, 0)::int)', lane, value);
    end if;
    known := known and part.form is not null;
    if known then
      key := format('%s || coalesce(%s, decode(''00'', ''hex''))', key, pg_rowhome.part_sql(value, part.form, part.type, part.coll));
    end if;
  end loop;
  key := format('(%s || %s)', lane, key);
  if not i.indnullsnotdistinct and not i.indisprimary then
    key := format('(case when num_nulls(%s) = 0 then %s end)', array_to_string("values", ', '), key);
  end if;
  if i.indpred is not null then
    key := format('(case when (select %s%s then %s end)', pg_get_expr(i.indpred, i.indrelid), over_row, key);
  end if;
  return key;
end $$;

create or replace function pg_rowhome.parent_prefix(parent oid, idx oid) returns bytea language sql stable as $$
  select pg_rowhome.index_prefix(pg_rowhome.name_of(coalesce(pg_partition_root(parent), parent)), idx)
$$;

-- The foreign keys that refer to a table. `pg_constraint` has no index for that.
create or replace function pg_rowhome.references_to(rel oid) returns setof pg_constraint language plpgsql stable as $$
begin
  return query select c.* from (select distinct objid from pg_depend
      where refclassid = 'pg_class'::regclass and refobjid = rel and classid = 'pg_constraint'::regclass) d,
    lateral (select * from pg_constraint where oid = objid offset 0) c
  where contype = 'f' and confrelid = rel;
end $$;

-- For each foreign key from or to a table: its columns there, and SQL for the key that a child and its parent share.
create or replace function pg_rowhome.references_of(rel oid, "row" text)
returns table (is_child bool, inputs name[], key text) language plpgsql stable as $$
#variable_conflict use_column
begin
  return query
  select distinct c.is_child, parts.inputs,
    format('(case when num_nulls(%s) = 0 then %s end)', parts.values, concat_ws(' || ',
      pg_rowhome.bytes_sql(decode('80', 'hex') || pg_rowhome.parent_prefix(c.confrelid, c.conindid)), parts.key))
  from (select true, confrelid, conindid, confkey, conkey from pg_constraint where contype = 'f' and conrelid = rel
    union select false, confrelid, conindid, confkey, confkey from pg_rowhome.references_to(rel)) c (is_child, confrelid, conindid, confkey, cols)
  cross join lateral (
    select array_agg(attname order by place) inputs, string_agg(value, ', ' order by place) "values",
      string_agg(pg_rowhome.part_sql(value, form, type, coll), ' || ' order by place) filter (where known) as key
    from (
      select p.*, a.attname, pg_rowhome.field_sql("row", a.attname) as value,
        bool_and(p.form is not null and (pg_rowhome.base_type(a.atttypid) = p.type
          or pg_rowhome.base_type(a.atttypid) < 16384 and p.type < 16384)) over (order by place) as known
      from pg_rowhome.index_parts(c.conindid) p
      join pg_attribute referenced on referenced.attrelid = c.confrelid and referenced.attname = p.col
      join pg_attribute a on a.attrelid = rel and a.attnum = c.cols[array_position(c.confkey, referenced.attnum)]
    ) part) parts;
end $$;

-- For an operator's order: a table's primary key, and the parts for these first values of it.
create or replace function pg_rowhome.row_keys(rel oid, "values" text[], out prefix bytea, out striped bool, out forms text[], out parts bytea)
language plpgsql as $$
declare
  idx oid := pg_rowhome.primary_index(rel);
  part record;
  bytes bytea;
begin
  prefix := pg_rowhome.index_prefix(pg_rowhome.name_of(rel), idx);
  striped := pg_rowhome.index_ids(idx) is not distinct from 'striped';
  forms := array(select coalesce(form, '') from pg_rowhome.index_parts(idx) order by place);
  parts := '';
  for part in select * from pg_rowhome.index_parts(idx) where place <= cardinality("values") order by place loop
    if part.form is null then raise exception 'all values of % share one key', part.col; end if;
    execute 'select ' || pg_rowhome.part_sql('$1', part.form, part.type, part.coll) into bytes using "values"[part.place];
    parts := parts || bytes;
  end loop;
end $$;
