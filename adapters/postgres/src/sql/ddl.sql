-- Captures schema changes, by event triggers. A change is logged as its statement, its role and its settings, followed
-- by the rows that it computed, if another region would compute different ones.

-- Runs as the client, just before `on_ddl_end`, which cannot see the client's role and settings for its own.
create or replace function pg_rowhome.note_context() returns event_trigger language plpgsql as $$
declare ignored pg_catalog.text;
begin
  ignored := pg_catalog.set_config('rowhome.role', current_user::pg_catalog.text, true);
  ignored := pg_catalog.set_config('rowhome.settings', rowhome.settings(), true);
end $$;

-- The settings that change what a statement means. They are spelt out, since an expression is quicker than a query.
do $$
begin
  execute format('create or replace function rowhome.settings() returns text language sql stable as %L', (
    select format('select pg_catalog.jsonb_strip_nulls(pg_catalog.jsonb_build_object(%s))::pg_catalog.text',
      string_agg(format('%1$L, pg_catalog.current_setting(%1$L, true)', name), ', '))
    from unnest('{search_path, timezone, timezone_abbreviations, datestyle, intervalstyle, lc_monetary,
      standard_conforming_strings, backslash_quote, array_nulls, transform_null_equals, xmloption, xmlbinary, bytea_output,
      extra_float_digits, default_table_access_method, default_toast_compression, default_text_search_config,
      password_encryption, createrole_self_grant}'::text[]) name));
end $$;

create or replace function pg_rowhome.ignores(tag text) returns bool language sql stable as $$
  select tag = 'REINDEX' or current_setting('session_replication_role') = 'replica'
    and current_setting('rowhome.applier', true) is not distinct from 'on'
$$;

create or replace function pg_rowhome.details(wanted text) returns setof text language plpgsql stable as $$
begin
  return query select detail from pg_rowhome.ddl where xid = pg_current_xact_id() and fact = wanted;
end $$;

-- The tags of the schema changes that are running, one inside another. `sync` stands for all of the sidecar's own.
create or replace function pg_rowhome.running() returns text[] language plpgsql stable as $$
begin
  return array(select detail from pg_rowhome.ddl where xid = pg_current_xact_id() and fact = 'running');
end $$;

create or replace function pg_rowhome.rows_written() returns text language plpgsql stable as $$
begin
  return (select count(*) from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id()
    and statement = coalesce(nullif(current_setting('rowhome.statement', true), ''), '0')::int);
end $$;

create or replace function pg_rowhome.on_ddl_start() returns event_trigger language plpgsql security definer as $$
declare
  running text[];
  stack text;
begin
  if pg_rowhome.ignores(tg_tag) then return; end if;
  running := pg_rowhome.running();
  if 'sync' = any (running) then
    return;
  elsif running = '{}' then
    -- Such a statement commits as it goes, so its end would be too late.
    if current_query() ~* '\mconcurrently\M' and not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
    if pg_rowhome.watches_roles() then perform pg_rowhome.record_roles(); end if;
    get diagnostics stack = pg_context;
    if stack ~ '\n' then perform pg_rowhome.record_unseen_relations(); end if;
    if tg_tag = 'DROP OWNED' then perform pg_rowhome.record_large_objects(); end if;
    insert into pg_rowhome.ddl (fact, detail)
    values ('written', pg_rowhome.rows_written()), ('scans', pg_rowhome.temporary_scans()), ('large', pg_rowhome.large_object_writes());
  elsif not exists (select from unnest(running) tag where tag ~ 'EXTENSION$|^REFRESH') then
    perform pg_rowhome.refuse('a schema change cannot run inside another one', 'Run it as a statement of its own.');
  end if;
  insert into pg_rowhome.ddl (fact, detail) values ('running', tg_tag);
end $$;

-- A rule or a trigger is in no schema, so only its identity tells that its table is temporary.
create or replace function pg_rowhome.names_temporary(identity text) returns bool language sql immutable as $$
  select regexp_replace(identity, '"[^"]*"', 'quoted', 'g') ~ '( on |^)pg_temp(_\d+)?\.'
$$;

create or replace function pg_rowhome.on_drop() returns event_trigger language plpgsql security definer as $$
begin
  if pg_rowhome.ignores(tg_tag) or cardinality(pg_rowhome.running()) > 1 then return; end if;
  insert into pg_rowhome.ddl (fact, detail)
  select distinct 'schema', case when is_temporary or pg_rowhome.names_temporary(object_identity) then 'pg_temp'
    else coalesce(schema_name, object_name, '') end
  from pg_event_trigger_dropped_objects() where original and not (tg_tag = 'DROP OWNED' and schema_name is not distinct from 'pg_rowhome');
end $$;

create or replace function pg_rowhome.on_rewrite() returns event_trigger language plpgsql security definer as $$
begin
  if pg_rowhome.ignores(tg_tag) then return; end if;
  -- 2: a default is computed for each row. 4: a column is converted.
  insert into pg_rowhome.ddl (fact, detail) select fact, pg_event_trigger_table_rewrite_oid()
  from (values ('filled', 2), ('converted', 4), ('rewritten', 255)) reason (fact, bit) where pg_event_trigger_table_rewrite_reason() & bit <> 0;
end $$;

-- The text of the running schema change, from the call stack of `on_ddl_end`.
create or replace function pg_rowhome.running_statement(stack text) returns text language plpgsql as $$
declare callers text := substring(stack from '^[^\n]*\n(.*)$');
begin
  if callers is null then return current_query(); end if;
  if callers !~ '^SQL statement ".*"\nPL/pgSQL function ' then
    perform pg_rowhome.refuse('schema changes inside functions work only in PL/pgSQL', 'Run it as a statement of its own.');
  end if;
  return substr(split_part(callers, E'"\nPL/pgSQL function ', 1), length('SQL statement "') + 1);
end $$;

-- Whether a stored expression may give another result at another time.
create or replace function pg_rowhome.is_mutable(tree text) returns bool language sql stable as $$
  select tree ~ 'SQLVALUEFUNCTION' or exists (
    select from regexp_matches(tree, 'funcid (\d+)', 'g') id join pg_proc p on p.oid = id[1]::oid where provolatile <> 'i')
$$;

-- Refuses what the other regions could not repeat.
create or replace function pg_rowhome.check_schema(tag text, sql text, changed oid[]) returns void language plpgsql as $$
declare culprit text;
begin
  for culprit in select relname from pg_class where pg_my_temp_schema() <> 0 and relnamespace = pg_my_temp_schema()
    and sql ~* concat(case when tag in ('GRANT', 'REVOKE') then '\m' else '\m(?<!temp\s|temporary\s)(like|from|join|on|table|of)\s+"?' end,
      regexp_replace(relname, '\W', '.', 'g'), '\M')
    and (tag in ('GRANT', 'REVOKE') or oid in (select relation from pg_rowhome.held_locks()))
    union all select typname from pg_type where pg_my_temp_schema() <> 0 and typnamespace = pg_my_temp_schema() and typtype in ('d', 'e', 'r')
      and sql ~* concat('\m', regexp_replace(typname, '\W', '.', 'g'), '\M')
    union all select proname from pg_proc where sql ~* 'pg_temp\w*"?\s*\.' and pronamespace = pg_my_temp_schema()
  loop
    exit when tag in ('CREATE TABLE AS', 'SELECT INTO', 'CREATE FUNCTION', 'CREATE PROCEDURE');
    perform pg_rowhome.refuse(format('this schema change names the temporary object %s, which only this connection has', culprit),
      'Write the definition out, or drop the temporary object first.');
  end loop;
  if exists (select from pg_class where oid = any (changed) and relpersistence = 'u') then
    perform pg_rowhome.need_second_form('an unlogged table');
  end if;
  for culprit in select tgname from pg_trigger where tgrelid = any (changed) and tgenabled in ('A', 'R') and (select pronamespace from pg_proc where oid = tgfoid) <> 'pg_rowhome'::regnamespace
    union all select rulename from pg_rewrite where ev_class = any (changed) and ev_enabled in ('A', 'R')
  loop
    perform pg_rowhome.refuse(format('%s would fire again in every region, since it is enabled ALWAYS or REPLICA', culprit),
      'Enable it plainly: it then fires once, and what it writes is replicated.');
  end loop;
  for culprit in select seqrelid::regclass from pg_sequence where seqrelid = any (changed) and seqcycle loop
    perform pg_rowhome.refuse(format('%s would give the same values in every region once it cycled', culprit), 'Leave out CYCLE.');
  end loop;
  for culprit in select partrelid::regclass from pg_partitioned_table, unnest(partclass) class join pg_opclass o on o.oid = class
    where partrelid = any (changed) and partstrat = 'h' and opcintype in ('anyenum'::regtype, 'oid'::regtype)
  loop
    perform pg_rowhome.refuse(format('%s is hashed by oids, which differ between regions', culprit), 'Partition it by LIST.');
  end loop;
  -- Reading a row's image checks its domains again, in every region and at any later time.
  for culprit in select contypid::regtype from pg_constraint where tag ~ 'DOMAIN$' and contypid >= 16384
    and (not convalidated or pg_rowhome.is_mutable(conbin::text))
    and not exists (select from pg_depend where classid = 'pg_type'::regclass and objid = contypid and deptype = 'e')
    and contypid in (select oid from pg_type where typnamespace::regnamespace::text !~ '^pg_temp')
  loop
    perform pg_rowhome.refuse(format('a check of the domain %s is NOT VALID or not immutable, so a stored value may fail it', culprit),
      'Put the check on the table. If its function depends on its arguments alone, declare that IMMUTABLE.');
  end loop;
  if tag = 'CREATE CAST' and exists (
    select from pg_cast join pg_type t on t.oid in (castsource, casttarget) join pg_class c on c.reltype in (t.oid, t.typelem)
    where pg_cast.oid >= 16384 and c.relkind in ('r', 'm'))
  then
    perform pg_rowhome.refuse('a cast from or to a table''s row type would change how its rows are replicated', 'Use a function.');
  end if;
end $$;

-- The tables whose rows this change computed from chance, the time or a query.
create or replace function pg_rowhome.computed_tables(sql text, changed oid[]) returns setof oid language plpgsql as $$
#variable_conflict use_column
begin
  return query
  select rel::oid from pg_rowhome.details('filled') rel
  union select rel::oid from pg_rowhome.details('converted') rel where sql ~* '\musing\M'
  -- A rewrite stores a new column's default in each row.
  union select rel from pg_rowhome.tables join pg_class c on c.oid = rel
  where rel = any (array(select pg_rowhome.details('rewritten'))::oid[]) and relnatts > last_column
  union
  -- A new column whose one value for all old rows came from something like now().
  select attrelid from pg_attribute join pg_rowhome.tables on rel = attrelid
  left join pg_attrdef on adrelid = attrelid and adnum = attnum
  where attrelid = any (changed) and attnum > last_column and atthasmissing
    and (adbin is null or adbin::text ~ 'COERCEVIAIO' or sql ~* '\mset\s+default\M' or pg_rowhome.is_mutable(adbin::text));
end $$;

-- A statement that makes the relation as it is, without the query or the table that it was made from.
create or replace function pg_rowhome.empty_twin_sql(rel oid) returns text language sql stable as $$
  select case relkind
    when 'm' then format('create materialized view %s (%s)%s as %s with no data', rel::regclass, names, options, rtrim(pg_get_viewdef(rel), ';'))
    else format('create table %s (%s)%s', rel::regclass, concat_ws(', ', definitions, constraints), options) end
  from pg_class,
    lateral (select ' with (' || array_to_string(reloptions, ', ') || ')') o (options),
    lateral (select string_agg(format('constraint %I %s', conname, pg_get_constraintdef(oid)), ', ' order by oid), bool_or(contype = 'n')
      from pg_constraint where conrelid = rel) k (constraints, names_not_nulls),
    lateral (select string_agg(quote_ident(attname), ', ' order by attnum),
        string_agg(concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod),
          case when attcollation <> 0 then ' collate ' || attcollation::regcollation end, ' default ' || pg_get_expr(adbin, adrelid),
          case when attnotnull and names_not_nulls is not true then ' not null' end), ', ' order by attnum)
      from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum) where attrelid = rel and attnum > 0) c (names, definitions)
  where oid = rel
$$;

-- Whether a new table is LIKE a temporary one, which other regions lack, and has nothing that its twin would not have.
create or replace function pg_rowhome.needs_twin(sql text, rel oid, changed oid[]) returns bool language plpgsql as $$
begin
  if pg_my_temp_schema() = 0 or sql !~* '\mlike\M' then return false; end if;
  return exists (select from pg_class where relnamespace = pg_my_temp_schema() and oid in (select relation from pg_rowhome.held_locks())
      and sql ~* concat('\mlike\s+("?pg_temp\w*"?\s*\.\s*)?"?', regexp_replace(relname, '\W', '.', 'g'), '\M'))
    and exists (select from pg_class where oid = rel and relkind = 'r' and not relispartition and (relam = 2 and reloftype = 0))
    and not exists (select from pg_inherits where inhrelid = rel)
    and not exists (select from pg_sequence where seqrelid = any (changed))
    and not exists (select from pg_attribute join pg_type t on t.oid = atttypid
      where attrelid = rel and attnum > 0 and (attgenerated <> '' or attstorage <> typstorage or attcompression <> ''))
    and not exists (select from pg_index i join pg_class c on c.oid = indexrelid
      where indrelid = rel and (reloptions is not null or not exists (select from pg_constraint where conrelid = rel and conindid = indexrelid)))
    and not exists (select from pg_statistic_ext where stxrelid = rel)
    and not exists (select from pg_description where objoid = rel and classoid = 'pg_class'::regclass);
end $$;

-- The bounds of the partition that has just been made or attached, if the session's settings read their text alike.
create or replace function pg_rowhome.bounds_among(rels oid[], settings jsonb) returns text language plpgsql as $$
declare bounds text := (select pg_get_expr(relpartbound, c.oid) from pg_inherits i join pg_class c on c.oid = inhrelid
  where inhrelid = any (rels) and age(i.xmin) <= 0 order by i.cmin::text::bigint desc limit 1);
begin
  return case when settings ->> 'intervalstyle' <> 'sql_standard' and settings ->> 'standard_conforming_strings' = 'on' and settings ->> 'array_nulls' = 'on'
    and (bounds !~ '[$]' or settings ->> 'lc_monetary' ~ '^(C|POSIX|en_US)') then bounds end;
end $$;

create or replace function pg_rowhome.record_contents(rel oid) returns void language plpgsql as $$
declare
  forced bool := (select relforcerowsecurity from pg_class where oid = rel);
  rows text := pg_rowhome.rows_sql(rel, true);
  image text := pg_rowhome.image_sql(rel, 'new', false);
  inputs text := pg_rowhome.inputs_sql(rel);
  it record;
begin
  insert into pg_rowhome.captured (kind, name) values ('c', pg_rowhome.name_of(rel));
  if pg_rowhome.is_restricted() and (exists (select from pg_constraint where conrelid = rel and contype in ('c', 'n') and not convalidated)
    or exists (select from pg_publication_tables join pg_class on oid = rel where format('%I.%I', schemaname, tablename) = pg_rowhome.name_of(rel)
      and relreplident <> 'f' and pg_get_replica_identity_index(rel) is null))
  then
    perform pg_rowhome.refuse(format('the sidecar is no superuser, and could not replace the rows of %s in other regions', rel::regclass),
      'Validate its checks first, and give it a replica identity if it is published.');
  end if;
  if forced then update pg_class set relforcerowsecurity = false where oid = rel; end if;
  for it in select needed, trial from pg_rowhome.trials_sql(rel, 'new', null)
    union all select 'true', inputs where inputs is not null
    union all select 'true', format('pg_rowhome.try_code(%s, rowhome_row)', rel) where exists (select from pg_rowhome.computations(rel))
  loop
    execute format('select count(%s) from %s where %s', it.trial, rows, it.needed);
  end loop;
  if pg_rowhome.unchecked_columns(rel) <> '{}' then perform pg_rowhome.need_second_form('sending a table whose NOT NULL is NOT VALID'); end if;
  if exists (select from pg_rowhome.doubtful_columns(rel) where exact is not null) then
    image := format('pg_rowhome.exact_image(%s, %s)', image, pg_rowhome.image_sql(rel, 'new', true));
  end if;
  execute format('insert into pg_rowhome.captured (kind, name, id, new) select ''r'', $1, id, case when %s then pg_rowhome.refuse_large($1) else image end
    from (select %s, %s from %s offset 0) images (id, image)', pg_rowhome.is_too_large_sql('octet_length(image)'),
    (select id_sql from pg_rowhome.tables t where t.rel = record_contents.rel), image, rows) using pg_rowhome.name_of(rel);
  if forced then update pg_class set relforcerowsecurity = true where oid = rel; end if;
end $$;

-- The application's own settings that a statement, or a function that it may call, could read.
create or replace function pg_rowhome.custom_settings(sql text, may_call bool) returns jsonb language plpgsql stable set enable_seqscan = off as $$
begin
  return (select coalesce(jsonb_object_agg(name[1], current_setting(name[1], true)), '{}')
  from (select sql union all select prosrc from pg_proc where may_call and oid >= 16384
      and case when pronamespace not in ('pg_rowhome'::regnamespace, 'rowhome'::regnamespace) then prosrc like '%current\_setting%' end) source (text),
    regexp_matches(text, '''(\w+(?:\.\w+)+)''', 'g') name
  where name[1] !~ '^rowhome\.' and current_setting(name[1], true) is not null and pg_settings_get_flags(name[1]) @> '{NO_SHOW_ALL}');
end $$;

-- The tables whose writers a change must keep off, though it takes no lock on them.
create or replace function pg_rowhome.disturbed_by(tag text, objects oid[]) returns oid[] language plpgsql stable as $$
begin
  return array(select rel from pg_rowhome.stamps where tag in ('ALTER TYPE', 'ALTER DOMAIN') and has_own_types
    -- The applier writes these tables' catalog rows, which a GRANT holds.
    union all select rel from pg_rowhome.tables join pg_class c on c.oid = rel
    where tag in ('GRANT', 'REVOKE') and age(c.xmin) <= 0 and pg_rowhome.may_be_lifted(c, skips_checks)
    -- Their rows are read by the names of other objects.
    union all select rel from pg_rowhome.tables where facts @> '{"holds_names": true}' and born <> pg_current_xact_id()
      and tag ~ '^(DROP|ALTER|REVOKE|CREATE (FUNCTION|PROCEDURE|AGGREGATE|OPERATOR|EXTENSION))'
    union all select coalesce(conrelid, indrelid, adrelid) from pg_depend d
    left join pg_constraint c on classid = 'pg_constraint'::regclass and c.oid = objid
    left join pg_index on classid = 'pg_class'::regclass and indexrelid = objid
    left join pg_attrdef a on classid = 'pg_attrdef'::regclass and a.oid = objid
    where tag ~ 'FUNCTION$' and refclassid = 'pg_proc'::regclass and refobjid = any (objects));
end $$;

create or replace function pg_rowhome.record_ddl(tag text, sql text, piece bigint, objects oid[], locked oid[], kept_off text[]) returns void language plpgsql as $$
declare
  -- No event trigger tells of one that has no text.
  made jsonb := case when sql <> '' then pg_rowhome.made(tag, sql) end;
  reached oid[] := pg_rowhome.within_reach(tag, sql, made, locked);
  changed oid[] := pg_rowhome.changed_by(tag, sql, reached);
  role text := current_setting('rowhome.role');
  settings text := current_setting('rowhome.settings')::jsonb || pg_rowhome.custom_settings(sql, case
    when tag in ('CREATE TABLE', 'CREATE INDEX') then exists (select from unnest(changed) rel where pg_rowhome.has_own_code(rel))
    else tag !~ '^(DROP|COMMENT|GRANT|REVOKE)' end);
  -- Their rows have just passed a check that reads the clock or the session, and might fail it elsewhere. So the other
  -- regions make the change on an empty table.
  checked oid[] := array(select distinct conrelid from pg_constraint c join pg_rowhome.tables t on t.rel = conrelid
    where tag = 'ALTER TABLE' and sql ~* '\m(check|validate)\M' and conrelid = any (changed)
      and convalidated and age(c.xmin) <= 0 and pg_rowhome.is_mutable(conbin::text) and conrelid in (select oid from pg_class where relkind = 'r'));
  computed oid[] := checked || array(select pg_rowhome.computed_tables(sql, changed));
  -- So they do where they would compute rows only to replace them, with code that may fail outside this session.
  emptied oid[] := array(select unnest(checked) union select t.rel from pg_rowhome.tables t join pg_class c on c.oid = t.rel
    where tag = 'ALTER TABLE' and t.rel = any (computed) and relkind = 'r' and t.rel::text in (select pg_rowhome.details('rewritten'))
      -- A foreign key to a column that is converted or computed anew is checked again, and needs the rows.
      and (t.rel::text not in (select pg_rowhome.details('converted')) and sql !~* '\mset\s+expression\M'
        or not exists (select from pg_constraint where confrelid = t.rel and conrelid <> t.rel)));
  placed jsonb := pg_rowhome.placed(sql, locked);
  bounds text := case when sql ~* '\mvalues\M' then pg_rowhome.bounds_among(changed, settings::jsonb) end;
  is_filled bool := tag in ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW');
  large_before bigint[] := (select pg_rowhome.details('large'));
  sequences jsonb;
  -- Before the sync, which gives a renamed table its new name.
  keys bytea[] := pg_rowhome.catalog_key() || pg_rowhome.lock_keys(locked, kept_off, reached)
    || array(select pg_rowhome.schema_key('x', name, 'w') from pg_rowhome.tables where rel = any (checked || pg_rowhome.disturbed_by(tag, objects)))
    || case when tag = 'DROP OWNED' then array[pg_rowhome.schema_key('x', pg_rowhome.large_object_space(), 'w')] end;
begin
  if not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
  if tag = 'CREATE TABLE' and pg_rowhome.needs_twin(sql, objects[1], changed) then
    sql := pg_rowhome.empty_twin_sql(objects[1]);
    settings := rowhome.settings();
  end if;
  perform pg_rowhome.check_schema(tag, sql, changed);
  perform pg_rowhome.check_made(tag, sql, objects, changed);
  perform pg_rowhome.refuse_obstacles(role);
  if sql !~* '^[^,(;]*\mtrigger\M[^,(;]*[;\s]*$' and pg_rowhome.is_restricted() and exists (select from pg_trigger join pg_proc p on p.oid = tgfoid
    where tgrelid = any (changed) and tgenabled in ('D', 'R') and pronamespace = 'pg_rowhome'::regnamespace)
  then
    perform pg_rowhome.refuse('the rest of this statement would run without capture', 'Disable triggers in a statement of its own.');
  end if;
  if tag = 'ALTER TRIGGER' and exists (select from pg_trigger join pg_proc p on p.oid = tgfoid
    where pg_trigger.oid = any (objects) and pronamespace = 'pg_rowhome'::regnamespace)
  then
    perform pg_rowhome.refuse('this trigger belongs to the sidecar', 'Leave it as it is.');
  end if;
  if is_filled then
    computed := array(select oid from pg_class where oid = objects[1] and relispopulated);
    if tag <> 'REFRESH MATERIALIZED VIEW' then
      -- With no object, IF NOT EXISTS found one.
      sql := pg_rowhome.empty_twin_sql(objects[1]);
      settings := rowhome.settings();
    elsif computed <> '{}' then
      sql := null;
    end if;
  elsif pg_rowhome.rows_written() not in (select pg_rowhome.details('written')) then
    perform pg_rowhome.refuse('this schema change writes to other tables, and every region would repeat that',
      'Make the change without that default or expression, and fill the column with an UPDATE.');
  end if;
  if tag <> 'DROP OWNED' and pg_rowhome.large_object_writes() <> large_before then
    -- Other regions must not run the code that wrote them.
    if not (is_filled or computed <> '{}' and computed <@ emptied) then
      perform pg_rowhome.refuse('this schema change writes large objects, and every region would repeat that', 'Fill the column with an UPDATE.');
    end if;
    perform pg_rowhome.find_large_objects(large_before, true);
  end if;
  if current_setting('transaction_isolation') <> 'read committed' and exists (
    select from pg_rowhome.tables where rel = any (computed) and born <> pg_current_xact_id()
      and rel::text not in (select pg_rowhome.details('rewritten')))
  then
    perform pg_rowhome.refuse('this schema change computes rows, which an older snapshot could miss', 'Run it under READ COMMITTED.');
  end if;

  insert into pg_rowhome.ddl (fact, detail) values ('running', 'sync');
  perform set_config('rowhome.sequences', case when not pg_rowhome.has_second_form() then ''
    when sql ~* '\mincrement\s+(by\s+)?[-+]?\s*\d' then 'stepped' else 'born' end, true);
  if piece is not null and current_setting('rowhome.sequences') = 'stepped' and exists (
    select from pg_rowhome.sequences join pg_sequence on seqrelid = seq where seq = any (changed) and seqincrement = increment and step <> increment)
  then
    perform pg_rowhome.refuse('the proxy cannot tell which sequence of this EXECUTE gets the increment', 'Give each its own EXECUTE.');
  end if;
  keys := keys || array(select pg_rowhome.schema_key('x', known_as, case when is_gone then '' else 'w' end) from pg_rowhome.sync(tag, sql, reached, changed));
  if current_setting('rowhome.sequences') <> '' then
    sequences := pg_rowhome.tell_sequences(changed);
    if sequences <> '{}' or tag ~ '(PUBLICATION|SCHEMA|EXTENSION)$' then perform pg_rowhome.need_second_form('this schema change'); end if;
  end if;
  insert into pg_rowhome.captured (kind, name) select 'c', pg_rowhome.name_of(rel) from unnest(emptied) rel;
  insert into pg_rowhome.captured (kind, name, id, old, new, keys)
  values ('d', role, tag, settings::jsonb || jsonb_build_object('made', made, 'sequences', sequences, 'piece', piece)
    || jsonb_strip_nulls(jsonb_build_object('placed', placed, 'bounds', bounds)), sql, keys);
  perform pg_rowhome.record_contents(rel) from pg_rowhome.tables t join pg_class c on c.oid = rel
  where rel = any (computed) and relkind <> 'p' and relispopulated;
end $$;

-- EXPLAIN ANALYZE makes a table, or a materialized view, and fires no event trigger.
create or replace function pg_rowhome.record_unseen_relations() returns void language plpgsql as $$
declare it record;
begin
  if pg_stat_get_xact_tuples_inserted('pg_class'::regclass) = 0 then return; end if;
  for it in select c.* from pg_rowhome.held_locks(), lateral (select oid, relkind, relowner from pg_rowhome.replicated() where oid = relation offset 0) c
    where mode = 'AccessExclusiveLock' and relkind in ('r', 'm') and (select rel from pg_rowhome.tables where rel = c.oid) is null order by c.oid
  loop
    perform set_config('rowhome.role', pg_get_userbyid(it.relowner), true), set_config('rowhome.settings', rowhome.settings(), true);
    insert into pg_rowhome.ddl (fact, detail) values ('running', 'EXPLAIN');
    perform pg_rowhome.record_ddl(case it.relkind when 'r' then 'CREATE TABLE AS' else 'CREATE MATERIALIZED VIEW' end, '', null, array[it.oid], array[it.oid], '{""}');
    delete from pg_rowhome.ddl where xid = pg_current_xact_id();
  end loop;
end $$;

-- Its settings take time to change, so the changes inside another do not come here.
create or replace function pg_rowhome.finish_ddl(tag text, stack text) returns void language plpgsql as $$
declare
  schemas text[];
  sql text;
  piece bigint;
begin
  -- One EXECUTE may hold several statements, and each sees the text of all. The proxy picks its own by this count.
  if stack ~ '^[^\n]*\nSQL statement ".*"\nPL/pgSQL function ' and pg_rowhome.is_open() then
    sql := pg_rowhome.running_statement(stack);
    piece := case when sql ~ ';\s*\S' then
      (select count(*) from pg_rowhome.of_statement(current_setting('rowhome.statement', true)::int) where kind = 'D' and name = sql) end;
  end if;
  schemas := array(
    select pg_rowhome.details('schema')
    union select case when pg_rowhome.names_temporary(object_identity) then 'pg_temp' else coalesce(schema_name, object_identity, '') end
    from pg_event_trigger_ddl_commands() where not in_extension);
  if tag in ('ALTER LARGE OBJECT', 'GRANT', 'REVOKE', 'COMMENT') and exists (select from pg_event_trigger_ddl_commands() where lower(object_type) = 'large object') then
    perform pg_rowhome.note_named_large_objects(pg_rowhome.running_statement(stack), array(select objid from pg_event_trigger_ddl_commands()));
  elsif schemas && '{rowhome, pg_rowhome}' or pg_rowhome.is_restricted() and 'rowhome_loan' = any (schemas) then
    perform pg_rowhome.refuse('the schemas rowhome and pg_rowhome belong to the sidecar', 'Leave them as they are.');
  elsif 'pg_temp' = any (schemas) and cardinality(schemas) > 1 then
    perform pg_rowhome.refuse('one statement cannot change both temporary and permanent objects', 'Use two statements.');
  elsif schemas <> '{pg_temp}' and (schemas <> '{}' or tag = 'DROP OWNED') then
    perform pg_rowhome.record_ddl(tag, pg_rowhome.running_statement(stack), piece, array(select objid from pg_event_trigger_ddl_commands()),
      coalesce(array_agg(rel), '{}'), coalesce(array_agg(users), '{}')) from pg_rowhome.locked();
  end if;
  if piece is not null then insert into pg_rowhome.captured (kind, name) values ('D', sql); end if;
  delete from pg_rowhome.ddl where xid = pg_current_xact_id();
end $$;

create or replace function pg_rowhome.on_ddl_end() returns event_trigger language plpgsql security definer as $$
declare
  running text[];
  stack text;
begin
  if pg_rowhome.ignores(tg_tag) then return; end if;
  running := pg_rowhome.running();
  if cardinality(running) <= 1 then
    get diagnostics stack = pg_context;
    perform pg_rowhome.finish_ddl(tg_tag, stack);
  elsif 'sync' <> all (running) then
    delete from pg_rowhome.ddl where ctid = (
      select ctid from pg_rowhome.ddl where xid = pg_current_xact_id() and fact = 'running' order by cmin::text::bigint desc limit 1);
  end if;
end $$;
