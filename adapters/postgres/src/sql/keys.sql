-- The keys of rows, as SQL that capture triggers run. `keys.rs` reads them, and says what each kind means.
--
-- A key is: its kind, its lane, 8 bytes for the table, 4 for the index, then its parts. It stands for all keys that
-- begin with it, so a key that stops early is always safe.
--
-- Here and in the other files, a query that is costly to plan is wrapped in PL/pgSQL, which keeps its plan. A function
-- in SQL is planned at each call unless it is inlined, and one that claims to be more constant than its body is not.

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
create or replace function pg_rowhome.space(name text) returns bytea language sql stable as $$
  select substr(sha256(convert_to(coalesce(nullif(pg_rowhome.database(), 0)::text || ' ', '') || name, 'UTF8')), 1, 8)
$$;

-- The key that every writer of a table shares (`w`), that every reader shares (`r`), or both ('').
create or replace function pg_rowhome.schema_key(kind text, name text, users text) returns bytea
language sql stable as $$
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

create or replace function pg_rowhome.bytes_sql(bytes bytea) returns text language sql stable as $$
  select format('decode(%L, ''hex'')', encode(bytes, 'hex'))
$$;

create or replace function pg_rowhome.base_type(type oid) returns oid language plpgsql stable as $$
begin
  -- None of the server's own types is a domain.
  if type < 10000 then return type; end if;
  return (select case typbasetype when 0 then oid else pg_rowhome.base_type(typbasetype) end from pg_type where oid = type);
end $$;

create or replace function pg_rowhome.is_ordered(seq oid) returns bool language plpgsql stable as $$
begin
  return exists (select from pg_description where (objoid, classoid, objsubid) = (seq, 'pg_class'::regclass, 0) and description = 'rowhome: ordered');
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

-- All that keys take from an index.
--   digest  its 4 bytes, in hex
--   ids     `striped` or `ordered` if it begins with a generated id
--   parts   as `index_parts` gives them
--   inputs  the columns whose change may change its key
create or replace function pg_rowhome.about_index(idx oid) returns jsonb language plpgsql stable as $$
#variable_conflict use_column
declare
  i pg_index := (select i from pg_index i where indexrelid = idx);
  digest bytea;
  parts jsonb;
  ids text;
begin
  select substr(sha256(convert_to(string_agg(coalesce(col, pg_get_indexdef(idx, place, false)), ',' order by place), 'UTF8')), 1, 4),
    jsonb_agg(p order by place) into digest, parts from pg_rowhome.index_parts(idx) p;
  if parts -> 0 ->> 'form' = 'int' then
    ids := (select case bool_or(pg_rowhome.is_ordered(seq)) when true then 'ordered' when false then 'striped' end
      from pg_rowhome.sequences_of(i.indrelid) where col = parts -> 0 ->> 'col');
  end if;
  return jsonb_build_object('digest', encode(digest, 'hex'), 'ids', ids, 'parts', parts, 'inputs', array(
    select attname from pg_attribute where attrelid = i.indrelid and attnum > 0 and not attisdropped
      and (attnum = any (i.indkey[0 : i.indnkeyatts - 1]) or strpos(concat(i.indexprs, i.indpred), ':varattno 0 ') > 0
        or strpos(concat(i.indexprs, i.indpred), concat(':varattno ', attnum, ' ')) > 0)
    order by attnum));
end $$;

-- The table and index bytes of an index's keys.
create or replace function pg_rowhome.prefix_of(rel oid, about jsonb) returns bytea language sql stable as $$
  select pg_rowhome.space(pg_rowhome.name_of(rel)) || decode(about ->> 'digest', 'hex')
$$;

-- Triggers run as a superuser, so they must not call a function that a user wrote.
create or replace function pg_rowhome.index_calls_users(idx oid) returns bool language plpgsql stable as $$
begin
  return exists (
    select from pg_depend d
    left join pg_operator o on d.refclassid = 'pg_operator'::regclass and o.oid = d.refobjid
    left join pg_proc p on p.oid = case when d.refclassid = 'pg_proc'::regclass then d.refobjid else o.oprcode end
    left join pg_type t on d.refclassid = 'pg_type'::regclass and t.oid = d.refobjid
    where d.classid = 'pg_class'::regclass and d.objid = idx
      and (p.prolang not in (select oid from pg_language where lanname in ('c', 'internal'))
        or t.typtype <> 'e' and (t.typtype <> 'b' or t.typelem <> 0)));
end $$;

-- SQL for the lane, table, index and parts of `row`'s key in a unique or exclusion index. It gives null for a row
-- that the index does not constrain.
create or replace function pg_rowhome.key_sql(i pg_index, about jsonb, "row" text) returns text language plpgsql stable as $$
declare
  part jsonb;
  value text;
  "values" text[];
  key text := pg_rowhome.bytes_sql(pg_rowhome.prefix_of(i.indrelid, about));
  lane text := pg_rowhome.bytes_sql(decode('80', 'hex'));
  known bool := true;
  over_row text;
begin
  if i.indexprs is not null or i.indpred is not null then
    if pg_rowhome.index_calls_users(i.indexrelid) then return format('(%s || %s)', lane, key); end if;
    over_row := format(' from (select (%s).*) %I)', "row", (select relname from pg_class where oid = i.indrelid));
  end if;
  if i.indisexclusion then return format('(%s || %s)', lane, key); end if;

  for place in 1..i.indnkeyatts loop
    part := about -> 'parts' -> (place - 1);
    value := case when part ->> 'col' is null then '(select ' || pg_get_indexdef(i.indexrelid, place, false) || over_row
      else pg_rowhome.field_sql("row", part ->> 'col') end;
    "values" := "values" || value;
    if place = 1 and about ->> 'ids' = 'striped' then
      lane := format('set_byte(%s, 0, coalesce(((%s)::int8 %% 5 + 9) %% 5, 0)::int)', lane, value);
    end if;
    known := known and part ->> 'form' is not null;
    if known then
      key := format('%s || coalesce(%s, decode(''00'', ''hex''))', key,
        pg_rowhome.part_sql(value, part ->> 'form', (part ->> 'type')::oid, (part ->> 'coll')::oid));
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

-- A table's unique and exclusion indexes: what `about_index` gives, and SQL for the keys of the rows `old` and `new`.
create or replace function pg_rowhome.uniques_of(rel oid) returns jsonb[] language plpgsql stable as $$
begin
  return array(select about || jsonb_build_object('index', indexrelid, 'is_primary', indisprimary, 'is_immediate', indimmediate,
      'is_plain', indexprs is null and indpred is null, 'is_unique', indisunique,
      'old', case when indisprimary then pg_rowhome.key_sql(i, about, 'old') end, 'new', pg_rowhome.key_sql(i, about, 'new'))
    from pg_index i, pg_rowhome.about_index(indexrelid) about
    where indrelid = rel and (indisunique or indisexclusion) order by pg_rowhome.name_of(indexrelid));
end $$;

-- The foreign keys that refer to a table. `pg_constraint` has no index for that.
create or replace function pg_rowhome.references_to(rel oid) returns setof pg_constraint language plpgsql stable as $$
begin
  return query select c.* from (select distinct objid from pg_depend
      where refclassid = 'pg_class'::regclass and refobjid = rel and classid = 'pg_constraint'::regclass) d,
    lateral (select * from pg_constraint where oid = objid offset 0) c
  where contype = 'f' and confrelid = rel;
end $$;

-- Each foreign key from or to a table: its columns there, and SQL for the key that a child and its parent share, over the
-- rows `old` and `new`. `parent` is the index that it refers to, as the sidecar predicts its keys from those columns.
create or replace function pg_rowhome.links_of(rel oid) returns jsonb[] language plpgsql stable as $$
declare
  link record;
  about jsonb;
  shared bytea;
  links jsonb[] := '{}';
begin
  for link in select true as is_child, confrelid, conindid, confkey, conkey as cols from pg_constraint where contype = 'f' and conrelid = rel
    union select false, confrelid, conindid, confkey, confkey from pg_rowhome.references_to(rel)
  loop
    about := pg_rowhome.about_index(link.conindid);
    shared := pg_rowhome.prefix_of(coalesce(pg_partition_root(link.confrelid), link.confrelid), about);
    links := links || (
      with part as (
        select p.*, a.attname, a.atttypid, bool_and(p.form is not null and (pg_rowhome.base_type(a.atttypid) = p.type
          or pg_rowhome.base_type(a.atttypid) < 16384 and p.type < 16384)) over (order by place) as known
        from jsonb_to_recordset(about -> 'parts') p (place int, col name, type oid, coll oid, form text)
        join pg_attribute referenced on referenced.attrelid = link.confrelid and referenced.attname = p.col
        join pg_attribute a on a.attrelid = rel and a.attnum = link.cols[array_position(link.confkey, referenced.attnum)])
      select jsonb_build_object('is_child', link.is_child, 'index', link.conindid, 'inputs', jsonb_agg(attname order by place),
          'parent', jsonb_build_object('prefix', encode(pg_rowhome.prefix_of(link.confrelid, about), 'hex'), 'shared_prefix', encode(shared, 'hex'),
            'striped', about ->> 'ids' is not distinct from 'striped',
            'parts', jsonb_agg(jsonb_build_array(attname, case when atttypid = any (case form when 'int' then '{int2, int4, int8}'
              when 'text' then '{text, varchar}' when 'uuid' then '{uuid}' end::regtype[]) then form else '' end) order by place)))
        || (select jsonb_object_agg("row", sql) from (
          select "row", format('(case when num_nulls(%s) = 0 then %s end)', string_agg(value, ', ' order by place), concat_ws(' || ',
            pg_rowhome.bytes_sql(decode('80', 'hex') || shared),
            string_agg(pg_rowhome.part_sql(value, form, type, coll), ' || ' order by place) filter (where known))) as sql
          from part, unnest('{old, new}'::text[]) "row", pg_rowhome.field_sql("row", attname) value group by "row") keys)
      from part);
  end loop;
  return array(select distinct on (it ->> 'new', it -> 'is_child', it -> 'parent') it from unnest(links) it order by it ->> 'new', it -> 'is_child', it -> 'parent');
end $$;

-- For an operator's order: a table's primary key, and the parts for these first values of it.
create or replace function pg_rowhome.row_keys(rel oid, "values" text[], out prefix bytea, out striped bool, out forms text[], out parts bytea)
language plpgsql as $$
declare
  idx oid := pg_rowhome.primary_index(rel);
  about jsonb := pg_rowhome.about_index(idx);
  part record;
  bytes bytea;
begin
  prefix := pg_rowhome.prefix_of(rel, about);
  striped := about ->> 'ids' is not distinct from 'striped';
  forms := array(select coalesce(form, '') from pg_rowhome.index_parts(idx) order by place);
  parts := '';
  for part in select * from pg_rowhome.index_parts(idx) where place <= cardinality("values") order by place loop
    if part.form is null then raise exception 'all values of % share one key', part.col; end if;
    execute 'select ' || pg_rowhome.part_sql('$1', part.form, part.type, part.coll) into bytes using "values"[part.place];
    parts := parts || bytes;
  end loop;
end $$;
