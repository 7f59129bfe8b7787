-- What a schema change made: that it rests on nothing of one session or server, and a digest for the regions to compare.

-- Whether an object is a temporary one, a TOAST table, or a part of either.
create or replace function pg_rowhome.is_local(class oid, object oid) returns bool language plpgsql stable as $$
declare rel oid := case class::regclass
  when 'pg_attrdef'::regclass then (select adrelid from pg_attrdef where oid = object)
  when 'pg_rewrite'::regclass then (select ev_class from pg_rewrite where oid = object)
  when 'pg_trigger'::regclass then (select tgrelid from pg_trigger where oid = object)
  when 'pg_policy'::regclass then (select polrelid from pg_policy where oid = object) end;
begin
  if rel is not null then return pg_rowhome.is_local('pg_class'::regclass, rel); end if;
  return object >= 16384 and coalesce((select case when class = 'pg_namespace'::regclass then identity else schema end
    from pg_identify_object(class, object, 0)) ~ '^pg_(temp|toast)', false);
end $$;

create or replace function pg_rowhome.temporary_scans() returns text language plpgsql as $$
begin
  if pg_my_temp_schema() = 0 then return '0'; end if;
  return (select coalesce(sum(pg_stat_get_xact_numscans(oid)), 0) from pg_class where relnamespace = pg_my_temp_schema());
end $$;

-- What a later PostgreSQL may bring, and capture would not know how to follow.
create or replace function pg_rowhome.unknown_in(rel oid) returns text language plpgsql stable as $$
begin
  return (select format('%s of %s is of a kind that this release does not know', what, pg_rowhome.name_of(rel)) from (
      select 'the storage' from pg_class where oid = rel and not (relkind = any ('{r, i, S, t, v, m, c, f, p, I}') and relpersistence = any ('{p, u, t}'))
      union all select format('the column %I', attname) from pg_attribute
      where attrelid = rel and attnum > 0 and not (attgenerated in ('', 's', 'v') and attidentity in ('', 'a', 'd'))
      union all select format('the constraint %I', conname) from pg_constraint where conrelid = rel and contype <> all ('{c, f, n, p, t, u, x}')
    ) unknown (what) limit 1);
end $$;

create or replace function pg_rowhome.refuse_unknown(what text) returns void language sql strict as $$
  select pg_rowhome.refuse(what, 'Do without it, or run a newer rowhome.')
$$;

-- The rows that this transaction wrote have no age.
create or replace function pg_rowhome.check_made(tag text, sql text, objects oid[], changed oid[]) returns void language plpgsql as $$
declare
  is_filled bool := tag in ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW');
  -- Looking at all that a long migration has made so far, at each of its statements, would take quadratic time.
  may_reach_local bool := pg_my_temp_schema() <> 0 or sql || current_setting('rowhome.settings') ~* 'pg_t(emp|oast)|u&|\m\d{5,}\M';
  culprit text;
begin
  for culprit in
    with fresh as materialized (select * from pg_depend where may_reach_local and refobjid >= 16384 and age(xmin) <= 0 and deptype <> 'i')
    select pg_describe_object(refclassid, refobjid, 0) from fresh
    where case when pg_rowhome.is_local(refclassid, refobjid) then not pg_rowhome.is_local(classid, objid) end
    -- These leave no dependency.
    union all select typname from pg_type, regexp_replace(typname, '\W', '.', 'g') name
    where pg_my_temp_schema() <> 0 and typnamespace = pg_my_temp_schema() and not is_filled
      and case when tag in ('CREATE FUNCTION', 'CREATE PROCEDURE') then regexp_replace(sql, '(\$\w*\$).*\1|''.*''', '') else sql end
        ~* format('\m%1$s"?\.[^.%%\s]+\s*%%\s*type\M|(::|\mas|\mpg_temp\w*"?\.)\s*"?%1$s\M"?\s*(\)|\[)|::\s*"?%1$s\M', name)
      and not exists (select from pg_type builtin where builtin.typname = pg_type.typname and builtin.oid < 16384)
    union all select 'a temporary table' where not is_filled and pg_rowhome.temporary_scans() not in (select pg_rowhome.details('scans'))
  loop
    perform pg_rowhome.refuse(format('this schema change rests on %s, which other regions lack', culprit),
      'Write the definition out, or make what it uses permanent.');
  end loop;
  for culprit in select probin from pg_proc p where tag in ('CREATE FUNCTION', 'CREATE PROCEDURE') and oid = any (objects) and probin is not null
    -- The proxy has asked the other regions for that.
    and not exists (select from pg_available_extensions where probin in ('$libdir/' || name, '$libdir/' || name || '.so'))
    and not exists (select from pg_proc known where known.probin = p.probin and (known.oid < 16384 or age(known.xmin) > 0
      or exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = known.oid and deptype = 'e')))
  loop
    perform pg_rowhome.refuse(format('other regions may lack the library %s', culprit), 'Install it as an extension on every server, and create that.');
  end loop;
  perform pg_rowhome.refuse_unknown(pg_rowhome.unknown_in(rel)) from unnest(changed) rel;
  -- These may run a table's code on the rows that it has.
  perform pg_rowhome.refuse_effect(t.name, pg_rowhome.effect_in(pg_rowhome.routines_reached(pg_rowhome.trees_of(t.rel, false)
    || array(select conbin::text from pg_constraint where conrelid = t.rel and age(xmin) <= 0 and not pg_rowhome.is_mutable(conbin::text)))))
  from pg_rowhome.tables t
  where tag in ('CREATE INDEX', 'ALTER TABLE', 'ALTER DOMAIN') and t.rel = any (changed)
    and case when pg_relation_size(t.rel) > 0 then pg_rowhome.has_own_code(t.rel) end;
end $$;

-- An object in words. A copy may word an old expression otherwise, so only what is `whole` and new has its expressions.
create or replace function pg_rowhome.shape_of(kind text, schema name, wanted name, arguments text, whole bool) returns text language plpgsql stable as $$
#variable_conflict use_column
declare space oid := (select oid from pg_namespace where nspname = schema);
begin
  if kind = 'routine' then
    return (select concat_ws(' ', prokind, pg_get_function_result(oid), case when whole then
        concat_ws(' ', pg_get_function_arguments(oid), provolatile, proisstrict, prosecdef, proconfig, prosrc, pg_get_function_sqlbody(oid)) end)
      from pg_proc where proname = wanted and pronamespace = space and oidvectortypes(proargtypes) = arguments);
  elsif kind = 'type' then
    return (select concat_ws(' ', typtype, format_type(nullif(typbasetype, 0), typtypmod),
        array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder),
        (select pg_rowhome.shape_of('relation', schema, wanted, '', false) where typtype = 'c'),
        case when whole then concat(pg_get_expr(typdefaultbin, 0),
          array(select pg_get_constraintdef(oid) collate "C" from pg_constraint where contypid = t.oid order by 1)) end)
      from pg_type t where typname = wanted and typnamespace = space);
  end if;
  return (select concat_ws(' ', relkind,
      array(select concat_ws(' ', attname, format_type(atttypid, case when relkind <> 'v' then atttypmod end), attgenerated,
          case when whole and relkind <> 'v' then concat(attnotnull, pg_get_expr(adbin, adrelid)) end)
        from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
        where attrelid = c.oid and attnum > 0 and not attisdropped and relkind not in ('i', 'I', 'S') order by attnum),
      case when not whole then null when relkind in ('i', 'I') then pg_get_indexdef(c.oid) when relkind = 'v' then pg_get_viewdef(c.oid)
        else array(select pg_get_constraintdef(oid) collate "C" from pg_constraint where conrelid = c.oid and conparentid = 0 order by 1)::text end)
    from pg_class c where relname = wanted and relnamespace = space);
end $$;

create or replace function pg_rowhome.digest(shape text) returns text language sql stable as $$
  select left(encode(sha256(convert_to(shape, 'UTF8')), 'hex'), 16)
$$;

-- The digests of what the running schema change made or altered.
create or replace function pg_rowhome.made(tag text, sql text) returns jsonb language plpgsql as $$
declare
  is_whole bool := tag in ('CREATE TABLE', 'CREATE INDEX', 'CREATE VIEW', 'CREATE DOMAIN', 'CREATE FUNCTION', 'CREATE PROCEDURE')
    and sql !~* '\mif\s+not\s+exists\M' and (tag <> 'CREATE TABLE' or sql !~* '\m(like|inherits|of)\M');
  objects jsonb := '[]';
  it record;
begin
  for it in select distinct kind, nspname as schema, name, arguments from pg_event_trigger_ddl_commands(), lateral (
      select 'relation', relnamespace, relname, '' from pg_class where classid = 'pg_class'::regclass and oid = objid
      union all select 'routine', pronamespace, proname, oidvectortypes(proargtypes) from pg_proc where classid = 'pg_proc'::regclass and oid = objid
      union all select 'type', typnamespace, typname, '' from pg_type where classid = 'pg_type'::regclass and oid = objid
    ) object (kind, space, name, arguments) join pg_namespace n on n.oid = space
    where not in_extension and command_tag ~ '^(CREATE|ALTER|SELECT)' and objid >= 16384 and nspname !~ '^pg_' and nspname <> 'pg_rowhome'
  loop
    -- Such a word may be anywhere in a literal, as in '[now,)'. It has then become a date that the text does not have.
    if sql ~* '\m(now|today|tomorrow|yesterday)\M(?!\s*\()' and tag !~ 'TABLE AS|INTO' and exists (
      select from generate_series(-2, 2) days, concat(current_date + days) day
      where strpos(pg_rowhome.shape_of(it.kind, it.schema, it.name, it.arguments, true), day) > 0 and strpos(sql, day) = 0)
    then
      perform pg_rowhome.refuse('each region would read a literal of this schema change as another moment', 'Use now() or current_date.');
    end if;
    objects := objects || (to_jsonb(it) || jsonb_build_object(
      'brief', pg_rowhome.digest(pg_rowhome.shape_of(it.kind, it.schema, it.name, it.arguments, false)),
      'whole', case when is_whole then pg_rowhome.digest(pg_rowhome.shape_of(it.kind, it.schema, it.name, it.arguments, true)) end));
  end loop;
  return jsonb_build_object('version', current_setting('server_version_num'), 'objects', objects);
end $$;

-- The applier's side. Another version of the server may word an expression otherwise.
create or replace function pg_rowhome.compare_made(made jsonb) returns void language plpgsql strict as $$
declare it record;
begin
  for it in select *, whole is not null and made ->> 'version' = current_setting('server_version_num') as is_whole
    from jsonb_to_recordset(made -> 'objects') object (kind text, schema name, name name, arguments text, brief text, whole text)
  loop
    if pg_rowhome.digest(pg_rowhome.shape_of(it.kind, it.schema, it.name, it.arguments, it.is_whole))
      is distinct from (case when it.is_whole then it.whole else it.brief end)
    then
      raise data_corrupted using message = format('a schema change leaves the %s %I.%I otherwise than at its origin', it.kind, it.schema, it.name);
    end if;
  end loop;
end $$;
