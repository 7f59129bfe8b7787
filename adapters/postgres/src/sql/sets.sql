-- Captures a large statement by the set: one trigger call notes all its rows, in packs of about 128 kB.
--
-- The proxy asks for that before a statement that runs no user's code. A setting then turns one table's row trigger off
-- and its statement triggers on. It is one of the server's own, since only a superuser can set those, and has no other
-- effect with this value. Anyone can reset it, so the proxy checks it afterwards.

create or replace function pg_rowhome.by_set_sql(rel oid) returns text language sql stable as $$
  select format('current_setting(%L) = %L', 'backtrace_functions', 'rowhome_' || rel::text)
$$;

create or replace function pg_rowhome.is_by_set(rel oid) returns bool language sql stable as $$
  select current_setting('backtrace_functions') = 'rowhome_' || rel::text
$$;

create or replace function rowhome.begin_set(token bytea, rel oid) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  perform set_config('backtrace_functions', 'rowhome_' || rel::text, true);
end $$;

create or replace function rowhome.end_set(token bytea, rel oid) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  if not pg_rowhome.is_by_set(rel) then perform pg_rowhome.refuse_bypass(); end if;
  perform set_config('backtrace_functions', '', true);
end $$;

-- A statement trigger sees the rows of the table's children as its own, and none that are written through its parent.
-- Cascades that may come back to a table, and values or code that must be tried, are left to the row trigger as well.
create or replace function pg_rowhome.takes_sets(rel oid, survey pg_rowhome.survey) returns bool language plpgsql as $$
declare version int := current_setting('server_version_num');
begin
  -- Earlier minor releases would not let a table with such triggers become a partition or a child.
  if version < 170006 and version not between 150014 and 159999 and version not between 160010 and 169999
    or pg_rowhome.is_restricted() or num_nonnulls(survey.doubts, survey.compute, survey.inputs, pg_rowhome.unknown_in(rel)) > 0
    or to_jsonb(survey.uniques) @> any (array['[{"is_immediate": false}]', '[{"is_plain": false}]']::jsonb[])
    or exists (select from pg_inherits where inhrelid = rel) or exists (select from pg_inherits where inhparent = rel)
    or to_jsonb(survey.links) @> '[{"is_child": false}]'
      and exists (select from pg_constraint where conrelid = rel and contype = 'f' and concat(confupdtype, confdeltype) ~ '[cnd]')
  then
    return false;
  end if;
  -- A table that has its row trigger can do without the others, which are not worth a wait for a vacuum.
  if array(select tgname from pg_trigger where tgrelid = rel and tgname in ('rowhome_rows', '~rowhome_inserted')) = '{rowhome_rows}' then
    begin
      execute format('lock table only %s in share row exclusive mode nowait', rel::regclass);
    exception when lock_not_available then
      return false;
    end;
  end if;
  return true;
end $$;

-- The statement that notes rows in packs. `images` is SQL for their ids, olds and news, over `source`.
create or replace function pg_rowhome.pack_sql(name text, images text[], keys text[], source text, sorting text) returns text
language plpgsql stable as $$
declare
  bytes constant text := 'coalesce(octet_length(old), 0) + coalesce(octet_length(new), 0)';
  texts text;
  arrays text;
  key_columns text;
  key_arrays text;
begin
  select string_agg(format('convert_to(%s, %L) as %s', coalesce(image, 'null'), 'UTF8', label), ', '),
    string_agg(case when image is null then 'null' else format('array_agg(%s)', label) end, ', ')
  into texts, arrays from unnest(images, '{id, old, new}'::text[]) part (image, label);
  select string_agg(format(', %s as key_%s', key, place), ''), string_agg(format(' || array_agg(key_%1$s) filter (where key_%1$s is not null)', place), '')
  into key_columns, key_arrays from unnest(keys) with ordinality needed (key, place);
  return format($sql$insert into pg_rowhome.captured (kind, name, id, at, ids, olds, news, keys)
    select 'p', %1$L, began::text, began + min(place) * interval '1 us', %2$s, array[%3$s]%4$s
    from (select *, row_number() over sofar as place,
        sum(64 + case when %5$s then length(pg_rowhome.refuse_large(%1$L)) else %6$s end) over sofar >> 17 as pack
      from (select %7$s%8$s%9$s from %10$s offset 0) noted window sofar as (%11$s rows unbounded preceding)) noted
    group by pack$sql$,
    name, arrays, pg_rowhome.bytes_sql(pg_rowhome.schema_key('s', name, 'w')), key_arrays, pg_rowhome.is_too_large_sql(bytes), bytes,
    texts, key_columns, ', ' || sorting || ' as turn', source, case when sorting is not null then 'order by turn' end);
end $$;

create or replace function pg_rowhome.set_source(survey pg_rowhome.survey) returns text language plpgsql stable as $$
declare
  old_id text := case when survey.identity is not null then pg_rowhome.id_sql(survey.identity, 'old') end;
  new_id text := case when survey.identity is not null then pg_rowhome.id_sql(survey.identity, 'new') end;
  turn constant text := '"rowhome turn"';
  numbered constant text := '(select row_number() over () as %2$s, textin(record_out(%1$s.*)) as "rowhome image", * from %1$s_rows %1$s) %1$s';
  -- The server lists both versions of a row in the same place. Nothing rests on that but the cost.
  pairs text := format('%s join %s using (%s) where ', format(numbered, 'old', turn), format(numbered, 'new', turn), turn);
  has_moved text := case when survey.identity is null then 'true' else pg_rowhome.differs_sql(survey.identity) end;
  keys record;
begin
  select array_agg(key) filter (where is_new) as inserted, array_agg(key) filter (where not is_new) as deleted,
    array_agg(case when cols is null then key else format('case when %s then %s end', pg_rowhome.differs_sql(cols), key) end)
      filter (where not only_inserts) as updated
  into keys from (select *, format('(%L::bytea || %s)', kind, sql) as key from pg_rowhome.row_needs(survey)) needs;
  return format($source$#variable_conflict use_column
declare
  began timestamptz := clock_timestamp();
  packed bigint;
begin
  if not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
  if tg_op = 'INSERT' then
    %s;
  elsif tg_op = 'DELETE' then
    %s;
  else
    with packs as (%s returning cardinality(ids) as count) select coalesce(sum(count), 0) into packed from packs;
    if packed < (select count(*) from new_rows) then
      -- A row with no identity, or with another than before, goes, and another comes.
      %s;
      began := clock_timestamp();
      %s;
    end if;
  end if;
  return null;
end$source$,
    pg_rowhome.pack_sql(survey.name, array[new_id, null, 'textin(record_out(new.*))'], keys.inserted, 'new_rows new', null),
    pg_rowhome.pack_sql(survey.name, array[old_id, 'textin(record_out(old.*))', null], keys.deleted, 'old_rows old', null),
    pg_rowhome.pack_sql(survey.name, array[new_id, 'old."rowhome image"', 'new."rowhome image"'], keys.updated, pairs || 'not ' || has_moved, turn),
    pg_rowhome.pack_sql(survey.name, array[old_id, 'old."rowhome image"', null], null, pairs || has_moved, turn),
    pg_rowhome.pack_sql(survey.name, array[new_id, null, 'new."rowhome image"'], keys.updated, pairs || has_moved, turn));
end $$;

-- The tables whose packs are their net changes as they stand: this transaction has no other notes on them, and has
-- only inserted, only deleted, or updated once.
create or replace function pg_rowhome.packed_tables(me xid8) returns text[] language plpgsql stable as $$
begin
  return array(select name from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = me and kind in ('p', 'r') group by name
    having bool_and(kind = 'p') and (bool_and(olds is null) or bool_and(news is null) or min(id) = max(id) and bool_and(num_nulls(olds, news) = 0)));
end $$;
