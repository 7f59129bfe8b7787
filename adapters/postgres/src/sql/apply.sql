-- What the applier calls, with users' triggers and foreign keys switched off by session_replication_role.

-- The generated columns that take the origin's value, since a user's function may have changed since they were computed.
create or replace function pg_rowhome.copied_columns(rel oid) returns smallint[] language plpgsql stable as $$
begin
  return array(select attnum from pg_attribute join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
    where attrelid = rel and attgenerated = 's' and not pg_rowhome.is_restricted() and pg_rowhome.is_foreign_code(adbin::text));
end $$;

-- The columns that may hold nulls though they are NOT NULL, since that is NOT VALID.
create or replace function pg_rowhome.unchecked_columns(rel oid) returns smallint[] language plpgsql stable as $$
begin
  return array(select conkey[1] from pg_constraint where conrelid = rel and contype = 'n' and not convalidated);
end $$;

-- Whether `unhindered` may write a table's catalog row in the course of ordinary writes.
create or replace function pg_rowhome.may_be_lifted(class pg_class, skips_checks bool) returns bool language sql stable as $$
  select skips_checks or class.relforcerowsecurity or class.relacl is not null and not (
    has_table_privilege(class.relowner, class.oid, 'select') and has_table_privilege(class.relowner, class.oid, 'insert')
    and has_table_privilege(class.relowner, class.oid, 'update') and has_table_privilege(class.relowner, class.oid, 'delete'))
$$;

-- The source of a table's apply function. Its arguments are row images: those to delete (null for all), those to replace, their
-- replacements, and those to insert. A row that is not exactly as expected stops the region.
create or replace function pg_rowhome.apply_source(rel oid, primary_index oid) returns text language plpgsql stable as $$
declare
  name text := pg_rowhome.name_of(rel);
  stored name[];
  settable name[];
  compared name[];
  image text := 'pg_catalog.textin(pg_catalog.record_out(%s)) collate "C"';
  stored_image text;
  old_image text;
  olds text := format('(select image::%s as old_row from pg_catalog.unnest($1) image offset 0) change', name);
  matches text;
  finding text;
  has_nulls text;
  deleting text;
  updating text := 'null;';
begin
  select array_agg(attname order by attnum), array_agg(attname order by attnum) filter (where attidentity <> 'a'),
    array_agg(attname order by attnum) filter (where pg_rowhome.is_compared(rel, atttypid))
  into stored, settable, compared from pg_attribute
  where attrelid = rel and attnum > 0 and not attisdropped and (attgenerated = '' or attnum = any (pg_rowhome.copied_columns(rel)));
  stored_image := format(image, pg_rowhome.columns_sql('stored', compared));
  old_image := format(image, pg_rowhome.columns_sql('(change.old_row)', compared));
  select string_agg(format('stored.%1$I operator(%2$s.%3$s) (change.old_row).%1$I', attname, o.oprnamespace::regnamespace, o.oprname), ' and ' order by place)
  into matches
  from pg_index i cross join generate_series(1, indnkeyatts) place
  join pg_attribute on attrelid = rel and attnum = indkey[place - 1]
  join pg_opclass c on c.oid = indclass[place - 1]
  join pg_amop on amopfamily = opcfamily and amoplefttype = opcintype and amoprighttype = opcintype and amopstrategy = 3
  join pg_operator o on o.oid = amopopr
  where indexrelid = primary_index;

  if matches is null then
    -- With no primary key, any of the equal rows will do.
    finding := format('select (pg_catalog.array_agg(stored.ctid))[change.copy] from only %1$s stored
        join (select old_row, %2$s as image, row_number() over (partition by %2$s)::int as copy from %3$s) change on %4$s = change.image',
      name, old_image, olds, stored_image);
    -- An index finds those that have no null in its columns.
    select string_agg(format('stored.%1$I operator(pg_catalog.=) (change.old_row).%1$I', attname), ' and ' order by place),
      format('pg_catalog.num_nulls(%s) > 0', string_agg(format('(change.old_row).%I', attname), ', ' order by place))
    into matches, has_nulls from pg_index i cross join generate_series(1, indnkeyatts) place
    join pg_attribute on attrelid = rel and attnum = indkey[place - 1] and attgenerated = '' and attname = any (compared)
    join pg_opclass c on c.oid = indclass[place - 1] and c.oid < 16384 and opcmethod = 403
    join pg_type t on t.oid = opcintype and typtype = 'b' and (t.oid = atttypid or atttypid = 'varchar'::regtype)
    where indrelid = rel and indisvalid and indpred is null
    group by indexrelid, indisunique having min(place) = 1 order by indisunique desc, count(*) desc, 1 limit 1;
    deleting := format('delete from only %s where ctid = any (array(%s group by change.image, change.copy));', name,
      case when matches is null then finding else format('%1$s and %2$s group by change.image, change.copy
        union all %1$s where %3$s and exists (select from %4$s where %3$s)', finding, matches, has_nulls, olds) end);
  else
    matches := format('%s and %s = %s', matches, stored_image, old_image);
    deleting := format('delete from only %s stored using %s where %s;', name, olds, matches);
    if settable <> '{}' then
      updating := format('update only %1$s stored set (%2$s) = %3$s
        from (select before::%1$s as old_row, after::%1$s as new_row from rows from (pg_catalog.unnest($2), pg_catalog.unnest($3)) images (before, after) offset 0) change
        where %4$s;', name, (select string_agg(quote_ident(col), ', ') from unnest(settable) col),
        pg_rowhome.columns_sql('(change.new_row)', settable), matches);
    end if;
  end if;

  return format($source$#variable_conflict use_column
declare rowhome_count bigint;
begin
  if $1 is null then
    delete from only %1$s;
  elsif pg_catalog.cardinality($1) > 0 then
    %2$s
    get diagnostics rowhome_count = row_count;
    if rowhome_count <> pg_catalog.cardinality($1) then raise data_corrupted using message = %6$L, detail = left($1::text, 500); end if;
  end if;
  if $2 operator(pg_catalog.<>) $3 then
    %3$s
    get diagnostics rowhome_count = row_count;
    if rowhome_count <> pg_catalog.cardinality($2) then raise data_corrupted using message = %6$L, detail = left($2::text, 500); end if;
  end if;
  if pg_catalog.cardinality($4) > 0 then
    insert into %1$s %4$s overriding system value select %5$s from (select image::%1$s as new_row from pg_catalog.unnest($4) image offset 0) change;
  end if;
end$source$, name, deleting, updating,
    (select '(' || string_agg(quote_ident(col), ', ') || ')' from unnest(stored) col),
    (select string_agg(format('(change.new_row).%I', col), ', ') from unnest(stored) col),
    format('a row of %s is missing, or is not as the other regions had it', name));
end $$;

-- The server builds XML that it would not read, such as text with a control character. Then it reads XML as text for a
-- moment, which no other transaction sees.
create or replace function pg_rowhome.with_any_xml(confines bool, sql text, a text[], b text[], c text[], d text[]) returns void
language plpgsql as $$
begin
  begin
    if confines then perform pg_rowhome.confined(sql, a, b, c, d); else execute sql using a, b, c, d; end if;
  exception when invalid_xml_content or invalid_xml_document then
    update pg_type set typinput = 'textin'::regproc where oid = 'xml'::regtype;
    if confines then perform pg_rowhome.confined(sql, a, b, c, d); else execute sql using a, b, c, d; end if;
    update pg_type set typinput = 'xml_in'::regproc where oid = 'xml'::regtype;
  end;
end $$;

-- Runs a statement on a relation with whatever could stop its owner from writing lifted, and any checks that the origin
-- alone could make. No other transaction sees that, since it is put back before the commit.
create or replace function pg_rowhome.unhindered(rel regclass, sql text, a text[], b text[], c text[], d text[])
returns void language plpgsql as $$
declare
  class record;
  found_as record;
  hindered bool;
  copied smallint[];
  unchecked smallint[];
begin
  select runs_user_code, skips_checks, relkind, relforcerowsecurity, relacl, relowner, relnamespace, has_schema_privilege(relowner, relnamespace, 'usage') as visible,
    facts -> 'holds_xml' = 'true' as holds_xml
  into strict class from pg_class c join pg_rowhome.tables t on t.rel = c.oid where c.oid = unhindered.rel;
  copied := case when class.runs_user_code then pg_rowhome.copied_columns(rel) else '{}' end;
  -- An expression with a subquery costs as much as a statement, so the usual path has none.
  hindered := a is null or class.skips_checks or class.relkind = 'm' or class.relforcerowsecurity or class.relacl is not null and not (
    has_table_privilege(class.relowner, rel, 'insert') and (a = '{}' and b = '{}' or has_table_privilege(class.relowner, rel, 'select')
    and has_table_privilege(class.relowner, rel, 'update') and has_table_privilege(class.relowner, rel, 'delete')));
  -- A publication refuses deletes from a table with no identity, and an update of it is applied as one.
  if not hindered and a <> '{}' and pg_get_replica_identity_index(rel) is null then
    hindered := exists (select from pg_publication);
  end if;
  hindered := hindered and not pg_rowhome.is_restricted();
  if hindered then
    -- What is put back must be what is there once the row is locked.
    select relchecks, relreplident, relkind, relhasrules, relforcerowsecurity, relacl into found_as from pg_class where oid = rel for update;
    unchecked := pg_rowhome.unchecked_columns(rel);
    update pg_attribute set attnotnull = false where attrelid = rel and attnum = any (unchecked);
    update pg_class set relchecks = 0, relkind = 'r', relhasrules = false, relforcerowsecurity = false, relacl = null, relispopulated = true,
      relreplident = case when pg_get_replica_identity_index(rel) is null then 'f' else relreplident end
    where oid = rel;
  end if;
  if copied <> '{}' then update pg_attribute set attgenerated = '' where attrelid = rel and attnum = any (copied); end if;
  if not class.visible then
    execute format('grant usage on schema %s to %s', class.relnamespace::regnamespace, class.relowner::regrole);
  end if;
  if class.holds_xml then
    perform pg_rowhome.with_any_xml(class.runs_user_code, sql, a, b, c, d);
  elsif class.runs_user_code then
    perform pg_rowhome.confined(sql, a, b, c, d);
  else
    execute sql using a, b, c, d;
  end if;
  if copied <> '{}' then update pg_attribute set attgenerated = 's' where attrelid = rel and attnum = any (copied); end if;
  if not class.visible then
    execute format('revoke usage on schema %s from %s', class.relnamespace::regnamespace, class.relowner::regrole);
  end if;
  if hindered then
    update pg_class set (relchecks, relreplident, relkind, relhasrules, relforcerowsecurity, relacl) =
      (found_as.relchecks, found_as.relreplident, found_as.relkind, found_as.relhasrules, found_as.relforcerowsecurity, found_as.relacl) where oid = rel;
    update pg_attribute set attnotnull = true where attrelid = rel and attnum = any (unchecked);
  end if;
end $$;

create or replace function pg_rowhome.apply(name text, gone text[], olds text[], news text[], added text[])
returns void language plpgsql as $$
declare ignored text;
begin
  ignored := pg_rowhome.unhindered(name::regclass, format('select pg_rowhome.apply_%s($1, $2, $3, $4)', name::regclass::oid), gone, olds, news, added);
end $$;

-- For rows that take unique values from each other. Updates are tried one by one, there and back again. Those that are
-- left form cycles: they are deleted now, and inserted at `unpark` with the new rows. A local writer that waited on a
-- deleted row would not find its replacement, so the table's local writers finish first.
create or replace function pg_rowhome.apply_in_two_passes(name text, gone text[], olds text[], news text[], added text[])
returns void language plpgsql as $$
declare
  it record;
  -- No array here is read by place, since that takes longer the further in it is.
  trying_olds text[];
  trying_news text[];
begin
  perform pg_rowhome.apply(name, gone, '{}', '{}', '{}');
  for round in 1..4 loop
    trying_olds := olds;
    trying_news := news;
    olds := '{}';
    news := '{}';
    for it in select * from unnest(trying_olds, trying_news) with ordinality images (before, after, place)
      order by case when round = 1 then place else -place end
    loop
      begin
        perform pg_rowhome.apply(name, '{}', array[it.before], array[it.after], '{}');
      exception when unique_violation or exclusion_violation then
        olds := array_append(olds, it.before);
        news := array_append(news, it.after);
      end;
    end loop;
  end loop;
  if olds <> '{}' then
    execute format('lock table only %s in exclusive mode', name::regclass);
    perform pg_rowhome.apply(name, olds, '{}', '{}', '{}');
  end if;
  insert into pg_rowhome.parked (name, images) values (name, news || added);
end $$;

create or replace function pg_rowhome.unpark() returns void language plpgsql as $$
declare it record;
begin
  for it in delete from pg_rowhome.parked where xid = pg_current_xact_id() returning name, images loop
    perform pg_rowhome.apply(it.name, '{}', '{}', '{}', it.images);
  end loop;
end $$;

-- What refers to the table was truncated with it, at the origin.
create or replace function pg_rowhome.truncate(name text) returns void language plpgsql as $$
begin
  execute format('truncate only %s cascade', name::regclass);
end $$;

create or replace function pg_rowhome.clear(name text) returns void language sql as $$
  select pg_rowhome.apply(name, null, '{}', '{}', '{}')
$$;

-- Other regions may not be able to check a function's body, as it can name what only its origin's session had.
create or replace function pg_rowhome.run_as(role text, settings text, sql text, tag text) returns void
language plpgsql set check_function_bodies = off as $$
declare
  -- A session never forgets a function that it has run, so all changes take turns with one.
  runner constant text := 'pg_rowhome.replay_0';
  mine text := rowhome.settings();
  loan text;
begin
  if tag = 'ROLES' then
    perform set_config(key, value, true) from jsonb_each_text(settings::jsonb) where key <> 'search_path' and current_setting(key, true) is not null;
    perform set_config('role', role, true);
    execute sql;
    reset role;
  else
    perform from pg_rowhome.schema_version for update;
    -- Inside a definer function the statement cannot leave its role, as it could after SET ROLE.
    execute format('create or replace function %s(text[], text[]) returns void language plpgsql security definer
      set search_path = pg_catalog, pg_temp as %L', runner, 'declare sql text := $2[1]; begin
        perform set_config(key, value, true) from jsonb_each_text($1[1]::jsonb) where key ~ ''[.]'' or current_setting(key, true) is not null;
        execute sql;
      end');
    perform pg_rowhome.give(runner::regproc::oid, quote_ident(role)::regrole);
    loan := pg_rowhome.lend_tablespaces(role);
    -- An extension's script is the server's own, and may need what confinement forbids.
    if tag ~ 'EXTENSION$' then
      execute format('select %s($1, $2)', runner) using array[settings], array[sql];
    else
      perform pg_rowhome.confined(format('select %s($1, $2)', runner), array[settings], array[sql], null, null);
    end if;
    if loan is not null then execute loan; end if;
    -- DROP OWNED takes it along. What stays must lend nobody a role, and only a superuser can surely take it back.
    if pg_catalog.to_regproc(runner) is not null then
      execute pg_catalog.format(case when pg_rowhome.is_restricted() then 'drop function %s'
        else 'alter function %1$s security invoker; alter function %1$s owner to current_user' end, runner);
    end if;
  end if;
  perform pg_catalog.set_config(key, value, true) from pg_catalog.jsonb_each_text(mine::pg_catalog.jsonb);
end $$;

-- Drops the temporary relations that rest on replicated objects: those that an error names, or else all.
create or replace function pg_rowhome.drop_temporary_dependents(complaint text) returns bool language plpgsql as $$
declare it record;
begin
  for it in
    with dependents as (
      select distinct c.oid::regclass as rel, relkind, position(relname in complaint) > 0 as named
      from pg_depend d
      left join pg_attrdef a on classid = 'pg_attrdef'::regclass and a.oid = objid
      left join pg_rewrite r on classid = 'pg_rewrite'::regclass and r.oid = objid
      left join pg_constraint k on classid = 'pg_constraint'::regclass and k.oid = objid
      left join pg_trigger g on classid = 'pg_trigger'::regclass and g.oid = objid
      join pg_class c on c.oid = coalesce(adrelid, ev_class, conrelid, tgrelid, case when classid = 'pg_class'::regclass then objid end)
      where relpersistence = 't' and relkind in ('r', 'p', 'v') and refobjid >= 16384
        and (pg_identify_object(refclassid, refobjid, 0)).schema !~ '^pg_'
      -- Their owner is being dropped.
      union select oid, relkind, true from pg_class
      where relpersistence = 't' and relkind in ('r', 'p', 'v') and position(oid::regclass::text in complaint) > 0)
    select * from dependents where named or not exists (select from dependents where named)
  loop
    raise log 'rowhome drops the temporary relation %, which keeps a schema change from being applied', it.rel;
    execute format('drop %s if exists %s cascade', case it.relkind when 'v' then 'view' else 'table' end, it.rel);
  end loop;
  return found;
end $$;

create or replace function pg_rowhome.replay(role text, settings text, sql text, tag text) returns void
language plpgsql set check_function_bodies = off as $$
declare detail text;
begin
  -- The origin could not see what only this region has.
  while sql <> '' loop
    begin
      perform pg_rowhome.run_as(role, settings, sql, tag);
      exit;
    exception
      when dependent_objects_still_exist or feature_not_supported then
        get stacked diagnostics detail = pg_exception_detail;
        if not (tag = 'ROLES' and pg_rowhome.free_tablespaces(sqlerrm)) then
          if not pg_rowhome.drop_temporary_dependents(sqlerrm || detail) then raise; end if;
        end if;
      when invalid_parameter_value then
        -- This region has drawn past the sequence's new bounds. It follows the origin again afterwards.
        if tag <> 'ALTER SEQUENCE' or sql ~* '\mrestart\M' then raise; end if;
        sql := regexp_replace(sql, ';[\s;]*$', '') || E'\nrestart';
    end;
  end loop;
  perform pg_rowhome.compare_made(nullif(settings, '')::jsonb -> 'made');
  perform pg_rowhome.place(nullif(settings, '')::jsonb -> 'placed');
  perform set_config('rowhome.sequences', coalesce(nullif(settings, '')::jsonb ->> 'sequences', ''), true);
  perform pg_rowhome.sync_replayed(tag, sql, nullif(settings, '')::jsonb -> 'made');
end $$;

create or replace function pg_rowhome.listen(channel text) returns void language sql as $$
  update pg_rowhome.schema_version set version = version + 1;
  insert into pg_rowhome.channels values (channel) on conflict do nothing
$$;

-- Records what the applier's transaction has applied. A label with no color is deleted.
create or replace function pg_rowhome.advance(reached bigint[], passed bigint[], keys bytea[], colors smallint[], durable bool)
returns void language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
declare ignored text := case when not durable then set_config('synchronous_commit', 'off', true) end;
begin
  update pg_rowhome.applied set position = reached where one;
  if passed <> '{}' then
    delete from pg_rowhome.markers where marker = any (passed);
  end if;
  if keys <> '{}' then
    delete from rowhome.clabel where key = any (keys);
    insert into rowhome.clabel select * from unnest(keys, colors) label (key, color) where color is not null;
  end if;
end $$;

-- The same for a database other than the first. This commits first, and a recovery passes it on if the first then lacks it.
create or replace function pg_rowhome.advance_ahead(reached bigint[], passed bigint[], new_keys bytea[], new_colors smallint[], durable bool)
returns void language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
begin
  perform pg_rowhome.advance(reached, passed, '{}', '{}', false);
  update pg_rowhome.applied set (keys, colors) = (new_keys, new_colors) where one and (keys, colors) is distinct from (new_keys, new_colors);
end $$;
