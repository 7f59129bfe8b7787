-- Makes each table's capture trigger, and keeps it in step with the table.
--
-- The trigger records the exact old and new image of every row version. Their difference is the transaction's net
-- effect, in whatever order the triggers fired.

create or replace function pg_rowhome.refuse(reason text, way_out text) returns void language plpgsql as $$
begin
  raise feature_not_supported using message = 'rowhome: ' || reason, hint = way_out;
end $$;

-- Valid in one transaction of one connection, so a client that reads it gains nothing.
create or replace function pg_rowhome.proof(secret bytea) returns text language sql stable as $$
  select encode(sha256(sha256(secret || int4send(pg_backend_pid())) || timestamptz_send(now())), 'hex')
$$;

-- Whether the transaction may write to `captured`. One that has a pad may from here on.
create or replace function pg_rowhome.is_open() returns bool language plpgsql as $$
declare ignored text := pg_rowhome.spill_pad();
begin
  return exists (select from pg_rowhome.secret where pg_rowhome.proof(secret) = current_setting('rowhome.open', true));
end $$;

create or replace function pg_rowhome.refuse_bypass() returns void language sql as $$
  select pg_rowhome.refuse('this write did not come through the proxy, so the other regions would never see it',
    'Connect to the rowhome sidecar. If you did, a function that is not declared VOLATILE wrote, or ran RESET ALL.')
$$;

-- No ordinary account can meet this: it takes session_replication_role.
create or replace function pg_rowhome.applying_sql() returns text language sql immutable as $$
  select $sql$current_setting('session_replication_role') = 'replica'
    and current_setting('rowhome.applier', true) is not distinct from 'on'$sql$
$$;

-- The settings under which a row's text is exact, and the same whoever wrote it.
create or replace function pg_rowhome.image_settings() returns text language sql immutable as $$
  select $sql$set datestyle = 'ISO, YMD' set intervalstyle = 'postgres' set timezone = 'UTC' set extra_float_digits = 3
    set bytea_output = 'hex' set lc_monetary = 'C' set xmloption = 'content' set array_nulls = on
    set quote_all_identifiers = off set standard_conforming_strings = on$sql$
$$;

create or replace function pg_rowhome.columns_sql("row" text, cols name[]) returns text language plpgsql immutable as $$
#variable_conflict use_column
begin
  return (select format('row(%s)', string_agg(pg_rowhome.field_sql("row", col), ', ' order by place))
    from unnest(cols) with ordinality c (col, place));
end $$;

create or replace function pg_rowhome.names_in(list jsonb) returns name[] language plpgsql immutable as $$
begin
  return array(select jsonb_array_elements_text(list));
end $$;

create or replace function pg_rowhome.differs_sql(cols name[]) returns text language sql stable as $$
  select format('record_image_ne(%s, %s)', pg_rowhome.columns_sql('old', cols), pg_rowhome.columns_sql('new', cols))
$$;

create or replace function pg_rowhome.primary_index(rel oid) returns oid language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select indexrelid from pg_index where indrelid = rel and indisprimary);
end $$;

-- All that a table's generated functions and its facts are made from, so that the catalog is asked once.
--   uniques, links  as `uniques_of` and `links_of` give them
--   primary         its primary key, among the uniques
--   identity        two versions that agree in these columns become an UPDATE. None can set a column that is always generated.
--   row_key         SQL for the keys that locking the rows `old` and `new` needs
--   doubts          what its `doubtful_columns` have, if there are any
drop type if exists pg_rowhome.survey cascade;
create type pg_rowhome.survey as (name text, uniques jsonb[], links jsonb[], "primary" jsonb, identity name[], row_key jsonb,
  sequences bigint[], ordered text[], doubts jsonb, compute text, inputs text);
create or replace function pg_rowhome.survey(rel oid, has_own_code bool,
  out name text, out uniques jsonb[], out links jsonb[], out "primary" jsonb, out identity name[], out row_key jsonb,
  out sequences bigint[], out ordered text[], out doubts jsonb, out compute text, out inputs text) language plpgsql stable as $$
declare whole text;
begin
  name := pg_rowhome.name_of(rel);
  uniques := pg_rowhome.uniques_of(rel);
  links := pg_rowhome.links_of(rel);
  "primary" := (select it from unnest(uniques) it where (it -> 'is_primary')::bool);
  if "primary" is null then
    whole := pg_rowhome.bytes_sql(decode('80', 'hex') || pg_rowhome.space(name) || int4send(1));
  else
    identity := pg_rowhome.names_in("primary" -> 'inputs') || array(select attname from pg_attribute where attrelid = rel and attidentity = 'a' order by attnum);
  end if;
  row_key := coalesce("primary", jsonb_build_object('old', whole, 'new', whole));
  select coalesce(array_agg(distinct seq::bigint), '{}'),
    coalesce(array_agg(distinct encode(pg_rowhome.sequence_key(seq), 'hex')) filter (where pg_rowhome.is_ordered(seq)), '{}')
  into sequences, ordered from pg_rowhome.sequences_of(rel);
  doubts := (select jsonb_build_object('xml', bool_or(is_xml), 'names', bool_or(has_names), 'as_owner', bool_or(as_owner), 'inexact', count(exact) > 0)
    from pg_rowhome.doubtful_columns(rel) having count(*) > 0);
  if has_own_code then
    compute := pg_rowhome.compute_source(rel);
    inputs := pg_rowhome.inputs_sql(rel);
  end if;
end $$;

create or replace function pg_rowhome.id_sql(identity name[], "row" text) returns text language sql stable as $$
  select case when identity is null then 'null::text' else format('textin(record_out(%s))', pg_rowhome.columns_sql("row", identity)) end
$$;

-- The keys that writing a row needs, as SQL over its old or its new version. An update needs one that has `cols` only
-- if it changes one of those.
create or replace function pg_rowhome.row_needs(survey pg_rowhome.survey)
returns table (is_new bool, only_inserts bool, cols name[], kind text, sql text) language plpgsql stable as $$
declare
  -- An update of any of these locks the row against its children, whichever of them they refer to.
  lock_columns name[] := array(select distinct col::name from unnest(survey.uniques) it, jsonb_array_elements_text(it -> 'inputs') col
    where (it -> 'is_unique')::bool and (it -> 'is_plain')::bool order by 1);
  it jsonb;
  key text;
begin
  return query select false, false, null::name[], 'r', survey.row_key ->> 'old';
  foreach it in array survey.uniques loop
    return query select true, false, pg_rowhome.names_in(it -> 'inputs'), case when (it -> 'is_immediate')::bool then 'n' else 'c' end, it ->> 'new'
      union all select true, true, null, 't', it ->> 'new' where it ->> 'ids' = 'ordered';
  end loop;
  foreach key in array survey.ordered loop
    return query select true, true, null::name[], '', pg_rowhome.bytes_sql(decode(key, 'hex'));
  end loop;
  foreach it in array survey.links loop
    -- A partitioned parent has one for each partition, and all give the same key.
    continue when key = concat(it -> 'is_child', it ->> 'new');
    key := concat(it -> 'is_child', it ->> 'new');
    if (it -> 'is_child')::bool then
      return query select true, false, pg_rowhome.names_in(it -> 'inputs'), 's', it ->> 'new';
    else
      return query select false, false, lock_columns, 'x', it ->> 'old';
    end if;
  end loop;
end $$;

create or replace function pg_rowhome.trigger_source(rel oid, survey pg_rowhome.survey) returns text language plpgsql stable as $$
declare
  name text := survey.name;
  on_old text;
  on_new text;
  opening text := concat(
    '  perform pg_rowhome.refuse_unknown(' || quote_literal(pg_rowhome.unknown_in(rel)) || E');\n',
    '  if tg_op <> ''DELETE'' then perform ' || survey.inputs || E'; end if;\n');
  closing text;
begin
  if survey.compute is not null then
    opening := opening || format(E'  if tg_when = ''AFTER'' and tg_op <> ''DELETE'' then perform pg_rowhome.try_code(%s, new); end if;\n'
      '  sessions := pg_rowhome.swap_settings(%L);\n', rel, pg_rowhome.image_setting_pairs());
    closing := 'sessions := pg_rowhome.swap_settings(sessions); ';
  end if;
  select string_agg(line, '') filter (where not is_new), coalesce(string_agg(line, '') filter (where is_new), '') into on_old, on_new
  from (select is_new, format(E'    if %s then keys := keys || (%L::bytea || %s); end if;\n', case when only_inserts then 'tg_op = ''INSERT'''
      when cols is null then 'true' else format('(tg_op <> ''UPDATE'' or %s)', pg_rowhome.differs_sql(cols)) end, kind, sql) as line
    from pg_rowhome.row_needs(survey)) lines;
  if survey.doubts is not null then
    on_old := on_old || pg_rowhome.vetting_source(rel, 'old', (survey.doubts -> 'inexact')::bool);
    on_new := on_new || pg_rowhome.vetting_source(rel, 'new', (survey.doubts -> 'inexact')::bool);
  end if;

  return format($source$#variable_conflict use_column
declare
  keys bytea[] := array[%1$s];
  old_id text; old_image text; new_id text; new_image text; sessions text[]; ignored text;
begin
%8$s  if tg_when = 'BEFORE' then
    -- The row is locked by now, and a user's trigger may yet skip the write.
    ignored := pg_rowhome.spill_pad();
    insert into pg_rowhome.captured (kind, keys) values ('k', array['l'::bytea || %7$s]);
    %9$sif tg_op = 'DELETE' then return old; else return new; end if;
  end if;
  if tg_op <> 'INSERT' then
    old_id := %2$s;
    old_image := textin(record_out(old));
%3$s  end if;
  if tg_op <> 'DELETE' then
    new_id := %4$s;
    new_image := textin(record_out(new));
%5$s  end if;
%11$s%10$s  if tg_op = 'UPDATE' and (old_id collate "C" = new_id collate "C") is not true then
    insert into pg_rowhome.captured (kind, name, id, old) values ('r', %6$L, old_id, old_image);
    old_image := null;
  end if;
  declare needed bytea[] := keys;
  begin
    insert into pg_rowhome.captured (kind, name, id, old, new, keys)
    select 'r', %6$L, coalesce(new_id, old_id), old_image, new_image, needed from pg_rowhome.secret
    where pg_rowhome.proof(secret) = current_setting('rowhome.open', true);
  end;
  if not found then perform pg_rowhome.refuse_bypass(); end if;
  %9$sreturn null;
end$source$,
    pg_rowhome.bytes_sql(pg_rowhome.schema_key('s', name, 'w')),
    pg_rowhome.id_sql(survey.identity, 'old'), on_old, pg_rowhome.id_sql(survey.identity, 'new'), on_new, name,
    survey.row_key ->> 'old', opening, closing,
    case when exists (select from pg_attribute where attrelid = rel and attnum > 0 and attlen < 0) then format(
      E'  if %s then perform pg_rowhome.refuse_large(%L); end if;\n',
      pg_rowhome.is_too_large_sql('coalesce(octet_length(old_image), 0) + coalesce(octet_length(new_image), 0)'), name) end,
    pg_rowhome.pad_source(name, closing));
end $$;

create or replace function pg_rowhome.is_users(it pg_trigger) returns bool language sql immutable as $$
  select not it.tgisinternal and it.tgname not in ('rowhome_rows', '!rowhome_locked', '~rowhome_truncating', '!rowhome_truncated')
$$;

-- What the proxy puts in the place of `pg_trigger`, where a statement does not itself tell internal triggers apart.
create or replace function rowhome.pg_trigger() returns setof pg_catalog.pg_trigger language sql stable as $$
  select * from pg_catalog.pg_trigger
  where tgname operator(pg_catalog.<>) all ('{rowhome_rows, !rowhome_locked, ~rowhome_truncating, !rowhome_truncated,
    ~rowhome_inserted, ~rowhome_updated, ~rowhome_deleted}'::pg_catalog.name[])
$$;

create or replace function pg_rowhome.on_truncate() returns trigger language plpgsql security definer as $$
declare name text := pg_rowhome.name_of(tg_relid);
begin
  if not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
  if tg_when = 'BEFORE' then
    insert into pg_rowhome.captured (kind, name, keys) values ('t', name, array[pg_rowhome.schema_key('x', name, '')]);
    return null;
  end if;
  -- A user's BEFORE trigger may have written rows since, which are gone now.
  if exists (select from pg_trigger g where tgtype & 34 = 34 and pg_rowhome.is_users(g) and tgrelid in (select rel from pg_rowhome.locked())) then
    perform pg_rowhome.record_contents(tg_relid);
  end if;
  -- RESTART IDENTITY has locked and reset these.
  perform pg_rowhome.record_sequence(seqrelid) from pg_rowhome.held_locks() join pg_sequence on seqrelid = relation
  where mode = 'AccessExclusiveLock' and seqstart = pg_rowhome.next_value(seqrelid)
    and seqrelid in (select seq from pg_rowhome.sequences);
  return null;
end $$;

-- What lets the sidecar tell a statement's keys from its text.
create or replace function pg_rowhome.facts(rel oid, survey pg_rowhome.survey, by_set bool) returns jsonb language plpgsql stable as $$
#variable_conflict use_column
declare
  guarded name[] := array(select jsonb_array_elements_text(it -> 'inputs') from unnest(survey.uniques || survey.links) it);
  has_uniques bool := cardinality(survey.uniques) > case when (survey.primary -> 'is_immediate')::bool then 1 else 0 end;
  columns name[];
  links record;
begin
  select coalesce(array_agg(attname order by attnum), '{}'),
    coalesce(array_agg(attname order by attnum) filter (where attname = any (guarded) or is_key_generated), '{}')
  into columns, guarded
  from (select attname, attnum, bool_or(attgenerated <> '' and attname = any (guarded)) over () as is_key_generated
    from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped) columns;
  select coalesce(jsonb_agg(it -> 'parent') filter (where is_child), '[]') as parents, count(*) filter (where not is_child) > 0 as is_referenced,
    count(*) filter (where not is_child and it -> 'index' is distinct from survey.primary -> 'index') = 0 as by_key_only,
    min(it -> 'parent' ->> 'shared_prefix') filter (where not is_child and it -> 'index' = survey.primary -> 'index') as shared_prefix
  into links from unnest(survey.links) it, cast(it -> 'is_child' as bool) is_child;
  return jsonb_build_object(
    'space', encode(pg_rowhome.space(survey.name), 'hex'), 'columns', columns, 'guarded', guarded,
    'key', (select jsonb_build_object('prefix', encode(pg_rowhome.space(survey.name), 'hex') || (survey.primary ->> 'digest'),
        'shared_prefix', links.shared_prefix, 'striped', survey.primary ->> 'ids' is not distinct from 'striped',
        'parts', jsonb_agg(jsonb_build_array(part -> 'col', coalesce(part ->> 'form', '')) order by part -> 'place'))
      from jsonb_array_elements(survey.primary -> 'parts') part having count(*) > 0),
    'other_keys', has_uniques or links.parents <> '[]', 'only_parents', not has_uniques, 'parents', links.parents,
    'referenced', links.is_referenced, 'referenced_by_key_only', links.by_key_only,
    'holds_xml', survey.doubts -> 'xml' is not distinct from 'true', 'holds_names', survey.doubts -> 'names' is not distinct from 'true',
    'sequences', survey.sequences, 'ordered', survey.ordered, 'by_set', case when by_set then rel::bigint end,
    'defers_keys', to_jsonb(survey.uniques) @> '[{"is_immediate": false}]');
end $$;

create or replace function pg_rowhome.install_triggers(rel oid, by_set bool) returns void language plpgsql as $$
declare
  it record;
  hidden name[];
  always constant text := format('not (%s)', pg_rowhome.applying_sql());
  in_sets constant text := pg_rowhome.by_set_sql(rel);
  had_sets bool := exists (select from pg_trigger where tgrelid = rel and tgname = '~rowhome_inserted' and tgisinternal);
begin
  if had_sets and not by_set then
    if pg_rowhome.is_by_set(rel) then
      perform pg_rowhome.refuse(format('this statement both writes to %s and changes what it is', rel::regclass), 'Use two statements.');
    end if;
    -- DROP TRIGGER would keep readers off. Writers are kept off below.
    with gone as (delete from pg_trigger where tgrelid = rel and tgisinternal and tgname ~ '^~rowhome_(inserted|updated|deleted)$' returning oid)
    delete from pg_depend where classid = 'pg_trigger'::regclass and objid = any (array(select oid from gone));
  end if;
  for it in select wanted.*, g.oid is not null as is_there, tgenabled, name = 'rowhome_rows' and had_sets <> by_set as is_outdated,
    tgisinternal or pg_rowhome.is_restricted() and tgfoid = to_regproc('pg_rowhome.' || function) as is_ours
  from (values
    -- Triggers fire in the order of their names.
    ('rowhome_rows'::name, 'after insert or update or delete', 'for each row',
      concat(always, case when by_set then format(' and not (%s)', in_sets) end), 'capture_' || rel, true),
    ('!rowhome_locked', 'before update or delete', 'for each row', always, 'capture_' || rel,
      exists (select from pg_trigger where tgrelid = rel and tgtype & 3 = 3 and tgtype & 24 <> 0 and tgname <> '!rowhome_locked')),
    ('~rowhome_inserted', 'after insert', 'referencing new table new_rows', in_sets, 'capture_set_' || rel, by_set),
    ('~rowhome_updated', 'after update', 'referencing old table old_rows new table new_rows', in_sets, 'capture_set_' || rel, by_set),
    ('~rowhome_deleted', 'after delete', 'referencing old table old_rows', in_sets, 'capture_set_' || rel, by_set),
    ('~rowhome_truncating', 'before truncate', '', always, 'on_truncate', true),
    ('!rowhome_truncated', 'after truncate', '', always, 'on_truncate', true)) wanted (name, events, level, condition, function, needed)
    left join pg_trigger g on tgrelid = rel and tgname = name
    where needed or g.oid is not null
  loop
    continue when it.is_ours and it.tgenabled = 'A' and not it.is_outdated;
    if it.is_there and not it.is_ours then
      perform pg_rowhome.refuse(format('the trigger name %s is reserved', it.name), 'Choose another name.');
    elsif not it.is_there or it.is_outdated then
      if it.is_there then update pg_trigger set tgisinternal = false where tgrelid = rel and tgname = it.name; end if;
      execute format('create or replace trigger %I %s on %s %s when (%s) execute function pg_rowhome.%I()',
        it.name, it.events, rel::regclass, it.level, it.condition, it.function);
    end if;
    if not pg_rowhome.is_restricted() then
      hidden := hidden || it.name;
    -- That one matters only where users' triggers fire, and may be new while deferred checks are pending.
    elsif it.name <> '!rowhome_locked' or it.tgenabled <> 'O' then
      execute format('alter table only %s enable always trigger %I', rel::regclass, it.name);
    end if;
  end loop;
  if hidden is not null then
    -- As an internal trigger it stays out of dumps, and only a superuser can touch it. ALTER TABLE would refuse to enable
    -- it while deferred checks are pending. Touching the table's own row makes every session read its triggers again.
    update pg_trigger set tgisinternal = true, tgenabled = 'A' where tgrelid = rel and tgname = any (hidden);
    update pg_class set relhastriggers = true where oid = rel;
  end if;
end $$;

-- Brings one relation's capture up to date. Tells whether its keys changed.
create or replace function pg_rowhome.sync_table(rel oid, has_own_code bool) returns bool language plpgsql
set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set join_collapse_limit = 1 as $$
declare
  class record;
  survey pg_rowhome.survey := pg_rowhome.survey(rel, has_own_code);
  known record;
  capture text;
  sets text;
  apply text;
  settings text := '';
  apply_settings text;
  wanted text;
  owned text[] := '{}';
  function text;
  -- A session that turns a kind of scan off makes plans look costly, and they would be compiled for each row.
  capture_settings constant text := 'set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan';
  by_key constant text := 'set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set plan_cache_mode = force_generic_plan';
  -- Its plans are made for one statement and kept for all. Grouping by hash keeps the rows in their order.
  by_hash constant text := 'set enable_nestloop = off set enable_sort = off set enable_hashjoin = on set enable_hashagg = on set work_mem = 16384';
  runs_user_code bool := pg_rowhome.runs_user_code(rel);
  skips_checks bool := exists (select from pg_constraint
    where conrelid = rel and contype in ('c', 'n') and (not convalidated or pg_rowhome.is_foreign_code(conbin::text)));
  tries bool := survey.doubts -> 'as_owner' is not distinct from 'true';
  path text := 'pg_catalog';
begin
  if runs_user_code or skips_checks then path := pg_rowhome.path_for_user_code(rel); end if;
  -- Its checks cannot be skipped there.
  runs_user_code := runs_user_code or skips_checks and pg_rowhome.is_restricted();
  -- Sessions keep a function's plans until it is replaced, and those hold the columns' places and types.
  select relkind, relowner, relnatts, columns.* into class from pg_class c, lateral (
    select string_agg(concat_ws(' ', attnum, atttypid, atttypmod, attcollation), ',' order by attnum) as layout,
      bool_or(not attisdropped and pg_rowhome.base_type(atttypid)
        <> all ('{bool, int2, int4, int8, numeric, text, varchar, bpchar, uuid, json, jsonb}'::regtype[])) as read_settings
    from pg_attribute where attrelid = rel and attnum > 0) columns
  where c.oid = rel;
  if class.relkind = 'r' then
    capture := pg_rowhome.trigger_source(rel, survey);
    sets := case when pg_rowhome.takes_sets(rel, survey) then pg_rowhome.set_source(survey) end;
  end if;
  -- Each setting costs time at every call, and most types read none.
  if class.read_settings or to_jsonb(survey.uniques) @> '[{"is_unique": true, "is_plain": false}]' then
    settings := pg_rowhome.image_settings();
  end if;
  if class.relkind in ('r', 'm') then
    apply := pg_rowhome.apply_source(rel, (survey.primary ->> 'index')::oid);
    apply_settings := concat_ws(' ', case when runs_user_code or skips_checks or survey.compute is not null then pg_rowhome.image_settings() else settings end,
      case when survey.primary is null then 'set plan_cache_mode = force_custom_plan' else by_key end);
  end if;
  -- The first digest covers its keys.
  wanted := pg_rowhome.digest(concat(survey.name, capture, sets)) || pg_rowhome.digest(concat_ws(';', class.layout, class.relowner::regrole,
    runs_user_code, skips_checks, path, settings, apply, apply_settings, survey.compute, tries, capture_settings, by_hash));
  select source, (select proowner from pg_proc where proname = ('apply_' || t.rel)::name and pronamespace = 'pg_rowhome'::regnamespace) as owner
  into known from pg_rowhome.tables t where t.rel = sync_table.rel;

  -- REASSIGN OWNED may have moved its functions.
  if wanted is distinct from known.source or known.owner <> class.relowner then
    if capture is not null then
      execute format('create or replace function pg_rowhome.capture_%s() returns trigger language plpgsql security definer
        %s %s as %L', rel, capture_settings, case when survey.compute is null then settings end, capture);
    end if;
    if sets is not null then
      execute format('create or replace function pg_rowhome.capture_set_%s() returns trigger language plpgsql security definer %s %s %s as %L;
        revoke all on function pg_rowhome.capture_set_%1$s from public', rel, capture_settings, by_hash, settings, sets);
    end if;
    if apply is not null and (right(wanted, 16) is distinct from right(known.source, 16) or known.owner is distinct from class.relowner) then
      -- It runs as the table's owner, since constraints and index expressions are that user's code.
      execute format('create or replace function pg_rowhome.apply_%s(text[], text[], text[], text[]) returns void
        language plpgsql security definer set search_path = %s, pg_temp set row_security = off %s as %L',
        rel, path, apply_settings, apply);
      owned := array['apply'];
      if known.source is not null then
        execute format('drop function if exists pg_rowhome.read_%s, pg_rowhome.compute_%1$s, pg_rowhome.try_%1$s', rel);
      end if;
      if survey.compute is not null then
        execute format('create function pg_rowhome.compute_%s(anyelement) returns record language plpgsql security definer
          set search_path = %s, pg_temp set row_security = off as %L', rel, path, survey.compute);
        owned := owned || 'compute'::text;
      end if;
      if tries then
        execute format('create function pg_rowhome.try_%s(anyelement, text, text) returns bool language plpgsql security definer
          set search_path = %s, pg_temp set row_security = off as ''begin return rowhome.reads_back($1, $1, $2, $3); end''', rel, path);
        owned := owned || 'try'::text;
      end if;
      if runs_user_code or skips_checks then
        execute format('create function pg_rowhome.read_%s(tid[]) returns setof record language plpgsql stable security definer
          set search_path = %s, pg_temp set row_security = off as %L', rel, path, pg_rowhome.read_source(rel));
        owned := owned || 'read'::text;
      end if;
      execute 'revoke all on function ' || (select string_agg(format('pg_rowhome.%s_%s', it, rel), ', ')
        from unnest(owned || case when capture is not null then '{capture}'::text[] end) it) || ' from public';
      foreach function in array owned loop
        perform pg_rowhome.give(format('pg_rowhome.%s_%s', function, rel)::regproc::oid, class.relowner);
      end loop;
    end if;
  end if;
  if capture is not null then
    perform pg_rowhome.install_triggers(rel, sets is not null);
  end if;

  insert into pg_rowhome.tables as t
  values (rel, survey.name, pg_current_xact_id(), class.relnatts, wanted, pg_rowhome.id_sql(survey.identity, 'new'),
    format('%s as row_key, array[%s]::bytea[] as parent_keys', survey.row_key ->> 'new',
      (select string_agg(distinct it ->> 'new', ', ') from unnest(survey.links) it where not (it -> 'is_child')::bool)),
    runs_user_code, skips_checks, pg_rowhome.facts(rel, survey, sets is not null))
  on conflict on constraint tables_pkey do update
  set (name, last_column, source, id_sql, lock_sql, runs_user_code, skips_checks, facts) = (excluded.name,
    excluded.last_column, excluded.source, excluded.id_sql, excluded.lock_sql, excluded.runs_user_code, excluded.skips_checks, excluded.facts)
  where (t.last_column, t.source, t.facts) <> (excluded.last_column, excluded.source, excluded.facts);
  return left(wanted, 16) is distinct from left(known.source, 16);
end $$;
