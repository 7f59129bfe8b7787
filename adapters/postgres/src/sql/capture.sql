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
  select encode(sha256(secret || int4send(pg_backend_pid()) || timestamptz_send(now())), 'hex')
$$;

create or replace function pg_rowhome.is_open() returns bool language sql stable as $$
  select exists (select from pg_rowhome.secret where pg_rowhome.proof(secret) = current_setting('rowhome.open', true))
$$;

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

create or replace function pg_rowhome.changed_sql(cols name[]) returns text language sql immutable as $$
  select format('(tg_op <> ''UPDATE'' or record_image_ne(%s, %s))',
    pg_rowhome.columns_sql('old', cols), pg_rowhome.columns_sql('new', cols))
$$;

create or replace function pg_rowhome.primary_index(rel oid) returns oid language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select indexrelid from pg_index where indrelid = rel and indisprimary);
end $$;

-- Two versions with the same identity become an UPDATE. No UPDATE can set a column that is always generated.
create or replace function pg_rowhome.id_sql(rel oid, "row" text) returns text language sql stable as $$
  select case when pg_rowhome.primary_index(rel) is not null then
    format('textin(record_out(%s))', pg_rowhome.columns_sql("row", pg_rowhome.index_inputs(pg_rowhome.primary_index(rel))
      || array(select attname from pg_attribute where attrelid = rel and attidentity = 'a' order by attnum)))
  else 'null::text' end
$$;

create or replace function pg_rowhome.row_key_sql(rel oid, "row" text) returns text language sql stable as $$
  select case when pg_rowhome.primary_index(rel) is not null then pg_rowhome.key_sql(pg_rowhome.primary_index(rel), "row")
    else pg_rowhome.bytes_sql(decode('80', 'hex') || pg_rowhome.space(pg_rowhome.name_of(rel)) || int4send(1)) end
$$;

create or replace function pg_rowhome.trigger_source(rel oid) returns text language plpgsql stable as $$
declare
  name text := pg_rowhome.name_of(rel);
  add constant text := E'    if %s then keys := keys || (%L::bytea || %s); end if;\n';
  on_old text := format(add, 'true', 'r', pg_rowhome.row_key_sql(rel, 'old'));
  on_new text := '';
  -- An update of any of these locks the row against its children, whichever of them they refer to.
  lock_columns name[] := array(select distinct unnest(pg_rowhome.index_inputs(indexrelid)) from pg_index
    where indrelid = rel and indisunique and indexprs is null and indpred is null order by 1);
  computes bool := exists (select from pg_rowhome.computations(rel));
  inputs text := pg_rowhome.inputs_sql(rel);
  opening text := concat(
    '  perform pg_rowhome.refuse_unknown(' || quote_literal(pg_rowhome.unknown_in(rel)) || E');\n',
    '  if tg_op <> ''DELETE'' then perform ' || inputs || E'; end if;\n',
    case when computes then format(E'  if tg_when = ''AFTER'' and tg_op <> ''DELETE'' then perform pg_rowhome.try_code(%s, new); end if;\n'
      '  sessions := pg_rowhome.swap_settings(%L);\n', rel, pg_rowhome.image_setting_pairs()) end);
  closing text := case when computes then 'sessions := pg_rowhome.swap_settings(sessions); ' end;
  it record;
begin
  for it in select indexrelid idx, indimmediate, indisprimary from pg_index
    where indrelid = rel and (indisunique or indisexclusion) order by pg_rowhome.name_of(indexrelid)
  loop
    on_new := on_new || format(add, pg_rowhome.changed_sql(pg_rowhome.index_inputs(it.idx)),
      case when it.indimmediate then 'n' else 'c' end, pg_rowhome.key_sql(it.idx, 'new'));
    if pg_rowhome.index_ids(it.idx) = 'ordered' then
      on_new := on_new || format(add, 'tg_op = ''INSERT''', 't', pg_rowhome.key_sql(it.idx, 'new'));
    end if;
  end loop;
  for it in select pg_rowhome.sequence_key(seq) as key from pg_rowhome.sequences_of(rel) where pg_rowhome.is_ordered(seq) order by 1 loop
    on_new := on_new || format(add, 'tg_op = ''INSERT''', '', pg_rowhome.bytes_sql(it.key));
  end loop;
  for it in select * from pg_rowhome.references_of(rel, 'new') where is_child order by key loop
    on_new := on_new || format(add, pg_rowhome.changed_sql(it.inputs), 's', it.key);
  end loop;
  for it in select * from pg_rowhome.references_of(rel, 'old') where not is_child order by key loop
    on_old := on_old || format(add, pg_rowhome.changed_sql(lock_columns), 'x', it.key);
  end loop;

  on_old := on_old || pg_rowhome.vetting_source(rel, 'old');
  on_new := on_new || pg_rowhome.vetting_source(rel, 'new');

  return format($source$#variable_conflict use_column
declare
  keys bytea[] := array[%1$s];
  old_id text; old_image text; new_id text; new_image text; sessions text[];
begin
%8$s  if tg_when = 'BEFORE' then
    -- The row is locked by now, and a user's trigger may yet skip the write.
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
%10$s  if tg_op = 'UPDATE' and (old_id collate "C" = new_id collate "C") is not true then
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
    pg_rowhome.id_sql(rel, 'old'), on_old, pg_rowhome.id_sql(rel, 'new'), on_new, name,
    pg_rowhome.row_key_sql(rel, 'old'), opening, closing,
    case when exists (select from pg_attribute where attrelid = rel and attnum > 0 and attlen < 0) then format(
      E'  if %s then perform pg_rowhome.refuse_large(%L); end if;\n',
      pg_rowhome.is_too_large_sql('coalesce(octet_length(old_image), 0) + coalesce(octet_length(new_image), 0)'), name) end);
end $$;

create or replace function pg_rowhome.is_users(it pg_trigger) returns bool language sql immutable as $$
  select not it.tgisinternal and it.tgname not in ('rowhome_rows', '!rowhome_locked', '~rowhome_truncating', '!rowhome_truncated')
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
create or replace function pg_rowhome.facts(rel oid) returns jsonb language plpgsql stable as $$
#variable_conflict use_column
begin
  return (with indexes as (select * from pg_index where indrelid = rel and (indisunique or indisexclusion)),
    refs as (select * from pg_rowhome.references_of(rel, 'new')),
    guarded as (select unnest(pg_rowhome.index_inputs(indexrelid)) col from indexes union select unnest(inputs) from refs),
    columns as (select * from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped)
    select jsonb_build_object(
      'space', encode(pg_rowhome.space(pg_rowhome.name_of(rel)), 'hex'),
      'columns', array(select attname from columns order by attnum),
      'guarded', array(select attname from columns where attname in (table guarded)
        or exists (select from columns where attgenerated <> '' and attname in (table guarded)) order by attnum),
      'key', (select jsonb_build_object(
          'prefix', encode(pg_rowhome.index_prefix(pg_rowhome.name_of(rel), indexrelid), 'hex'),
          'shared_prefix', (select encode(pg_rowhome.parent_prefix(rel, indexrelid), 'hex') from pg_rowhome.references_to(rel)
            where conindid = indexrelid limit 1),
          'striped', pg_rowhome.index_ids(indexrelid) is not distinct from 'striped',
          'parts', (select jsonb_agg(jsonb_build_array(col, coalesce(form, '')) order by place) from pg_rowhome.index_parts(indexrelid)))
        from indexes where indisprimary),
      'other_keys', exists (select from indexes where not (indisprimary and indimmediate)) or exists (select from refs where is_child),
      'sequences', array(select distinct seq::bigint from pg_rowhome.sequences_of(rel) order by 1),
      'only_parents', not exists (select from indexes where not (indisprimary and indimmediate)),
      'parents', array(select jsonb_build_object(
          'prefix', encode(pg_rowhome.index_prefix(pg_rowhome.name_of(confrelid), conindid), 'hex'),
          'shared_prefix', encode(pg_rowhome.parent_prefix(confrelid, conindid), 'hex'),
          'striped', pg_rowhome.index_ids(conindid) is not distinct from 'striped',
          'parts', (select jsonb_agg(jsonb_build_array(a.attname, case when a.atttypid = any (case form when 'int' then '{int2, int4, int8}'
              when 'text' then '{text, varchar}' when 'uuid' then '{uuid}' end::regtype[]) then form else '' end) order by place)
            from pg_rowhome.index_parts(conindid) p
            join pg_attribute referenced on referenced.attrelid = confrelid and referenced.attname = p.col
            join columns a on a.attnum = conkey[array_position(confkey, referenced.attnum)]))
        from pg_constraint where contype = 'f' and conrelid = rel order by conname),
      'referenced_by_key_only', not exists (select from pg_rowhome.references_to(rel)
        where conindid is distinct from pg_rowhome.primary_index(rel)),
      'holds_xml', exists (select from pg_rowhome.doubtful_columns(rel) where is_xml),
      'holds_names', exists (select from pg_rowhome.doubtful_columns(rel) where has_names),
      'referenced', exists (select from refs where not is_child),
      'ordered', array(select encode(pg_rowhome.sequence_key(seq), 'hex') from pg_rowhome.sequences_of(rel)
        where pg_rowhome.is_ordered(seq) order by 1)));
end $$;

create or replace function pg_rowhome.install_triggers(rel oid) returns void language plpgsql as $$
declare it record;
begin
  for it in select * from (values
    -- Triggers fire in the order of their names.
    ('rowhome_rows', 'after insert or update or delete', 'row', 'capture_' || rel, true),
    ('!rowhome_locked', 'before update or delete', 'row', 'capture_' || rel,
      exists (select from pg_trigger where tgrelid = rel and tgtype & 3 = 3 and tgtype & 24 <> 0 and tgname <> '!rowhome_locked')),
    ('~rowhome_truncating', 'before truncate', 'statement', 'on_truncate', true),
    ('!rowhome_truncated', 'after truncate', 'statement', 'on_truncate', true)) wanted (name, events, level, function, needed)
    where needed or exists (select from pg_trigger where tgrelid = rel and tgname = name)
  loop
    continue when exists (select from pg_trigger where tgrelid = rel and tgname = it.name and tgenabled = 'A'
      and (tgisinternal or pg_rowhome.is_restricted()) and tgfoid = ('pg_rowhome.' || it.function)::regproc);
    if exists (select from pg_trigger where tgrelid = rel and tgname = it.name and not tgisinternal
      and not (pg_rowhome.is_restricted() and tgfoid = ('pg_rowhome.' || it.function)::regproc))
    then
      perform pg_rowhome.refuse(format('the trigger name %s is reserved', it.name), 'Choose another name.');
    end if;
    if not exists (select from pg_trigger where tgrelid = rel and tgname = it.name) then
      execute format('create trigger %I %s on %s for each %s when (not (%s)) execute function pg_rowhome.%I()',
        it.name, it.events, rel::regclass, it.level, pg_rowhome.applying_sql(), it.function);
    end if;
    if pg_rowhome.is_restricted() then
      -- This one matters only where users' triggers fire, and may be new while deferred checks are pending.
      continue when exists (select from pg_trigger where tgrelid = rel and tgname = it.name and tgname = '!rowhome_locked' and tgenabled = 'O');
      execute format('alter table only %s enable always trigger %I', rel::regclass, it.name);
      continue;
    end if;
    -- As an internal trigger it stays out of dumps, and only a superuser can touch it. ALTER TABLE would refuse to enable
    -- it while deferred checks are pending. Touching the table's own row makes every session read its triggers again.
    update pg_trigger set tgisinternal = true, tgenabled = 'A' where tgrelid = rel and tgname = it.name;
    update pg_class set relhastriggers = true where oid = rel;
  end loop;
end $$;

-- Brings one relation's capture up to date. Tells whether its keys changed.
create or replace function pg_rowhome.sync_table(rel oid) returns bool language plpgsql
set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set join_collapse_limit = 1 as $$
declare
  class pg_class;
  capture text;
  apply text;
  settings text := '';
  apply_settings text;
  layout text;
  wanted text;
  changed bool;
  rekeyed bool;
  made regprocedure;
  -- A session that turns a kind of scan off makes plans look costly, and they would be compiled for each row.
  capture_settings constant text := 'set search_path = pg_catalog, pg_temp set jit = off';
  by_key constant text := 'set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set plan_cache_mode = force_generic_plan';
  runs_user_code bool := pg_rowhome.runs_user_code(rel);
  skips_checks bool := exists (select from pg_constraint
    where conrelid = rel and contype in ('c', 'n') and (not convalidated or pg_rowhome.is_foreign_code(conbin::text)));
  compute text := pg_rowhome.compute_source(rel);
  tries bool := exists (select from pg_rowhome.doubtful_columns(rel) where as_owner);
  path text := case when runs_user_code or skips_checks then pg_rowhome.path_for_user_code(rel) else 'pg_catalog' end;
begin
  -- Its checks cannot be skipped there.
  runs_user_code := runs_user_code or skips_checks and pg_rowhome.is_restricted();
  select * into class from pg_class where oid = rel;
  if class.relkind = 'r' then
    capture := pg_rowhome.trigger_source(rel);
  end if;
  -- Each setting costs time at every call, and these types read none.
  if exists (select from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped
      and pg_rowhome.base_type(atttypid) <> all ('{bool, int2, int4, int8, numeric, text, varchar, bpchar, uuid, json, jsonb}'::regtype[]))
    or exists (select from pg_index where indrelid = rel and indisunique and (indexprs is not null or indpred is not null))
  then
    settings := pg_rowhome.image_settings();
  end if;
  if class.relkind in ('r', 'm') then
    apply := pg_rowhome.apply_source(rel);
    apply_settings := concat_ws(' ', case when runs_user_code or skips_checks or compute is not null then pg_rowhome.image_settings() else settings end,
      case when pg_rowhome.primary_index(rel) is not null then by_key end);
  end if;
  -- Sessions keep a function's plans until it is replaced, and those hold the columns' places and types.
  layout := (select string_agg(concat_ws(' ', attnum, atttypid, atttypmod, attcollation), ',' order by attnum)
    from pg_attribute where attrelid = rel and attnum > 0);
  wanted := concat(pg_rowhome.name_of(rel), capture, ';', layout, class.relowner::regrole, runs_user_code, skips_checks, path, settings, apply, apply_settings,
    compute, tries, capture_settings);
  changed := wanted is distinct from (select source from pg_rowhome.tables t where t.rel = sync_table.rel)
    -- REASSIGN OWNED has moved it.
    or exists (select from pg_proc where proname = ('apply_' || rel)::name and proowner <> class.relowner);
  rekeyed := not exists (select from pg_rowhome.tables t
    where t.rel = sync_table.rel and starts_with(source, concat(pg_rowhome.name_of(t.rel), capture, ';')));

  if changed and capture is not null then
    execute format('create or replace function pg_rowhome.capture_%s() returns trigger language plpgsql security definer
      %s %s as %L', rel, capture_settings, case when compute is null then settings end, capture);
    execute format('revoke all on function pg_rowhome.capture_%s from public', rel);
  end if;
  if changed and apply is not null then
    -- It runs as the table's owner, since constraints and index expressions are that user's code.
    execute format('create or replace function pg_rowhome.apply_%s(text[], text[], text[], text[]) returns void
      language plpgsql security definer set search_path = %s, pg_temp set row_security = off %s as %L',
      rel, path, apply_settings, apply);
    execute format('drop function if exists pg_rowhome.read_%s, pg_rowhome.compute_%1$s, pg_rowhome.try_%1$s', rel);
    if compute is not null then
      execute format('create function pg_rowhome.compute_%s(anyelement) returns record language plpgsql security definer
        set search_path = %s, pg_temp set row_security = off as %L', rel, path, compute);
    end if;
    if tries then
      execute format('create function pg_rowhome.try_%s(anyelement, text, text) returns bool language plpgsql security definer
        set search_path = %s, pg_temp set row_security = off as ''begin return rowhome.reads_back($1, $1, $2, $3); end''', rel, path);
    end if;
    if runs_user_code or skips_checks then
      execute format('create function pg_rowhome.read_%s(tid[]) returns setof record language plpgsql stable security definer
        set search_path = %s, pg_temp set row_security = off as %L', rel, path, pg_rowhome.read_source(rel));
    end if;
    for made in select oid from pg_proc where proname in ('apply_' || rel, 'read_' || rel, 'compute_' || rel, 'try_' || rel)
      and pronamespace = 'pg_rowhome'::regnamespace
    loop
      perform pg_rowhome.give(made, class.relowner);
      execute format('revoke all on function %s from public', made);
    end loop;
  end if;
  if capture is not null then
    perform pg_rowhome.install_triggers(rel);
  end if;

  insert into pg_rowhome.tables as t
  values (rel, pg_rowhome.name_of(rel), pg_current_xact_id(), class.relnatts, wanted, pg_rowhome.id_sql(rel, 'new'),
    format('%s as row_key, array[%s]::bytea[] as parent_keys', pg_rowhome.row_key_sql(rel, 'new'),
      (select string_agg(key, ', ') from pg_rowhome.references_of(rel, 'new') where not is_child)),
    runs_user_code, skips_checks, pg_rowhome.facts(rel))
  on conflict on constraint tables_pkey do update
  set (name, last_column, source, id_sql, lock_sql, runs_user_code, skips_checks, facts) = (excluded.name,
    excluded.last_column, excluded.source, excluded.id_sql, excluded.lock_sql, excluded.runs_user_code, excluded.skips_checks, excluded.facts)
  where (t.last_column, t.source, t.facts) <> (excluded.last_column, excluded.source, excluded.facts);
  return rekeyed;
end $$;
