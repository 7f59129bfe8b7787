-- Rows travel as text, and not every value's text gives the value back. Those of a few types always do. Any other is
-- read back at its origin as the applier will read it, and refused if it does not come out the same.

-- A type, and all that it is made of.
create or replace function pg_rowhome.types_in(type oid) returns setof pg_type language plpgsql stable as $$
#variable_conflict use_column
begin
  return query select * from pg_type where oid = type and typtype in ('b', 'e') and typelem = 0;
  if found then return; end if;
  return query
  with recursive part (oid) as (
    select type
    union select inner_type from part join pg_type t using (oid), lateral (
      select typbasetype where typtype = 'd'
      union all select oid from pg_type element where element.oid = t.typelem and element.typarray = t.oid
      union all select atttypid from pg_attribute where attrelid = typrelid and attnum > 0 and not attisdropped
      union all select rngsubtype from pg_range where rngtypid = t.oid
      union all select rngtypid from pg_range where rngmultitypid = t.oid) inside (inner_type))
  select t.* from part join pg_type t using (oid);
end $$;

create or replace function pg_rowhome.safe_types() returns regtype[] language sql stable as $$
  select '{bool, int2, int4, int8, numeric, float4, float8, text, varchar, bpchar, uuid, bytea, date, time, inet,
    int4range, int8range, numrange, daterange, tsrange, tstzrange}'::regtype[]
$$;

create or replace function pg_rowhome.may_be_doubtful(type oid) returns bool language sql stable as $$
  select type <> all (pg_rowhome.safe_types()::oid[]) or type in ('tsrange'::regtype, 'tstzrange'::regtype)
$$;

-- Types that are safe but for a few values, with a cheap test of a text, %1$s, that may hold one.
create or replace function pg_rowhome.guarded_types() returns table (type regtype, guard text) language sql stable as $$
  -- Rounding can take a timestamp past the last one.
  select unnest('{timestamp, timestamptz}'::regtype[]), $sql$strpos(%1$s, '294277-') > 0$sql$
  union all select 'interval', $sql$strpos(%1$s, '2562047788:') > 0$sql$
  -- Reading recurses.
  union all select unnest('{json, jsonb}'::regtype[]),
    $sql$octet_length(%1$s) > 2000 and octet_length(%1$s) - octet_length(replace(replace(%1$s, '[', ''), '{', '')) > 1000$sql$
$$;

-- The types whose values are oids, and whose text is a name, with the catalog of each.
create or replace function pg_rowhome.naming_types() returns table (type regtype, class regclass) language sql stable as $$
  select * from unnest(
    '{regclass, regtype, regproc, regprocedure, regoper, regoperator, regnamespace, regrole, regconfig, regdictionary, regcollation}'::regtype[],
    '{pg_class, pg_type, pg_proc, pg_proc, pg_operator, pg_operator, pg_namespace, pg_authid, pg_ts_config, pg_ts_dict, pg_collation}'::regclass[])
$$;

-- A query for the catalog and the oid of each object that a value names, or null if its type names none.
create or replace function pg_rowhome.names_sql(type oid, value text, depth int) returns text language plpgsql stable as $$
declare
  it pg_type := (select t from pg_type t where oid = type);
  inside oid := coalesce((select rngtypid from pg_range where rngmultitypid = type), (select oid from pg_type where oid = it.typelem and typarray = type));
begin
  return case
    when it.typtype = 'd' then pg_rowhome.names_sql(it.typbasetype, format('(%s)::%s', value, it.typbasetype::regtype), depth)
    when inside is not null then 'select named.* from (select unnest(' || value || ') as item) items_' || depth || ', lateral ('
      || pg_rowhome.names_sql(inside, format('items_%s.item', depth), depth + 1) || ') named'
    when it.typtype = 'r' then (select string_agg(pg_rowhome.names_sql(rngsubtype, format('%s(%s)', bound, value), depth), ' union all ')
      from pg_range, unnest('{lower, upper}'::text[]) bound where rngtypid = type)
    when it.typtype = 'c' then (select string_agg(pg_rowhome.names_sql(atttypid, format('(%s).%I', value, attname), depth), ' union all ')
      from pg_attribute where attrelid = it.typrelid and attnum > 0 and not attisdropped)
    else (select format('select %s::oid, (%s)::oid', class::oid, value) from pg_rowhome.naming_types() n where n.type = it.oid) end;
end $$;

-- A table's columns that are not known to be safe.
--   guard      SQL that tells whether a value must be tried, with %1$s for a text that holds it and %2$s for the value
--   exact      SQL for the exact text of the value %1$s, if its plain text may not be that
--   likeness   as `rowhome.reads_back` takes it
--   is_xml     the applier can take any text for it
--   as_owner   reading it depends on who reads
create or replace function pg_rowhome.doubtful_columns(rel oid)
returns table (col name, type oid, guard text, exact text, likeness text, is_xml bool, as_owner bool, has_names bool) language plpgsql stable as $$
#variable_conflict use_column
begin
  -- The query below takes long to plan and to start.
  if not exists (select from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped and pg_rowhome.may_be_doubtful(atttypid)) then return; end if;
  return query
  with candidates as materialized (select * from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped and attgenerated <> 'v'
    and pg_rowhome.may_be_doubtful(atttypid))
  select attname, atttypid, case when parts.guard = 'true' and not has_checks then 'num_nulls(%2$s) = 0' else parts.guard end,
    case when is_xml then case pg_rowhome.base_type(atttypid) when 'xml'::regtype then '%1$s::xml::text' else '%1$s::xml[]::text[]::text' end
      when has_interval then
        $sql$case when num_nulls(%1$s) = 0 then replace(concat(%1$s), '-2562047788:00:54.775808', '-9223372036854775808us') end$sql$ end,
    case when has_xml and not is_xml then 'stored' else 'sent' end, is_xml and not has_checks, has_code or has_checks or has_names, has_names
  from candidates, lateral (
    select case when bool_or(part.guard = 'true') then 'true' else string_agg(distinct part.guard, ' or ' order by part.guard) end as guard,
      bool_or(t.oid = 'xml'::regtype) as has_xml, bool_or(t.oid = 'interval'::regtype) as has_interval, bool_or(checks.any) as has_checks,
      bool_or(checks.code or t.typtype = 'r' and t.oid >= 16384) as has_code,
      bool_or(t.oid = 'aclitem'::regtype or t.oid in (select n.type from pg_rowhome.naming_types() n)) as has_names
    from pg_rowhome.types_in(atttypid) t left join pg_rowhome.guarded_types() g on g.type = t.oid,
      lateral (select t.typnotnull or count(*) > 0, coalesce(bool_or(pg_rowhome.calls_users(conbin::text)), false)
        from pg_constraint where contypid = t.oid) checks ("any", code),
      lateral (select case
        when checks.code or checks.any and t.oid <> atttypid then 'true'
        -- An outer join gives a null that no check has seen.
        when checks.any then 'num_nulls(%2$s) = 1'
        when t.oid = any (pg_rowhome.safe_types()) or t.typtype in ('d', 'e') or t.oid = (select typarray from pg_type where oid = t.typelem) then null
        else coalesce(g.guard, 'true') end) part (guard)) parts,
    lateral (select pg_rowhome.base_type(atttypid) in ('xml'::regtype, 'xml[]'::regtype)) plain (is_xml)
  where parts.guard is not null order by attnum;
end $$;

-- SQL for a row's plain or exact image. A trigger sees no virtual column, so neither has one.
create or replace function pg_rowhome.image_sql(rel oid, "row" text, exactly bool) returns text language plpgsql stable as $$
begin
  return (select format('textin(record_out(row(%s)))', string_agg(case when attgenerated = 'v' then 'null::text'
      when exactly and exact is not null then format(exact, pg_rowhome.field_sql("row", attname)) else pg_rowhome.field_sql("row", attname) end, ', ' order by attnum))
    from pg_attribute left join pg_rowhome.doubtful_columns(rel) on col = attname where attrelid = rel and attnum > 0 and not attisdropped);
end $$;

-- For each doubtful column of the row `old` or `new`: SQL that tells whether to try it, and SQL that does.
create or replace function pg_rowhome.trials_sql(rel oid, "row" text, image text) returns table (col name, needed text, trial text)
language plpgsql stable as $$
#variable_conflict use_column
begin
  return query
  select c.col, format(guard, coalesce(image, format('concat(%s)', value)), value),
    concat_ws(' and ',
      format('pg_rowhome.try_value(%s, %L, %s, %s, %L, %L, %L)', rel, c.col, value, coalesce(format(exact, value), 'null'),
        case "row" when 'old' then 'shown' else likeness end, is_xml, as_owner),
      case when has_names then (select format('(select count(pg_rowhome.check_name(%s, %L, class, object, %L)) >= 0 from (%s) named (class, object))',
        rel, c.col, pg_rowhome.is_compared(rel, c.type), names) from pg_rowhome.names_sql(c.type, value, 1) names where names is not null) end)
  from pg_rowhome.doubtful_columns(rel) c, pg_rowhome.field_sql("row", c.col) value;
end $$;

-- What a capture trigger does to the image of the row `old` or `new`.
create or replace function pg_rowhome.vetting_source(rel oid, "row" text, is_inexact bool) returns text language plpgsql stable as $$
declare
  image text := "row" || '_image';
  source text;
begin
  select string_agg(format(E'    if %s then\n%s    end if;\n', needed, trials), '' order by needed collate "C") into source
  from (select needed, string_agg(format(E'      perform %s%s;\n', trial, case when "row" = 'old' then
        format(' where tg_op = ''DELETE'' or record_image_ne(row(%s), row(%s))', pg_rowhome.field_sql('old', col), pg_rowhome.field_sql('new', col)) end), '' order by col)
      from pg_rowhome.trials_sql(rel, "row", image) group by needed) guarded (needed, trials);
  if not is_inexact then return source; end if;
  return source || (select format(E'    if %s then %s := pg_rowhome.exact_image(%2$s, %s); end if;\n',
      string_agg(distinct format(guard, image, pg_rowhome.field_sql("row", col)), ' or '), image, pg_rowhome.image_sql(rel, "row", true))
    from pg_rowhome.doubtful_columns(rel) where exact is not null);
end $$;

-- Whether a text gives a value back: one that is `shown` alike, also `sent` alike in binary, or `stored` alike.
-- `again` only gives a variable of the value's type. It is public, since tables' owners run it.
create or replace function rowhome.reads_back(value anyelement, again anyelement, written text, likeness text) returns bool language plpgsql as $$
begin
  again := pg_catalog.textout(written);
  if pg_catalog.record_image_eq(row(again), row(value)) then return true; end if;
  if likeness = 'stored' or pg_catalog.concat(again) collate "C" <> pg_catalog.concat(value) collate "C" then return false; end if;
  -- NaNs differ in bits that nothing reads.
  if likeness = 'shown' or pg_catalog.strpos(written collate "C", 'NaN') > 0 then return true; end if;
  begin
    return pg_catalog.record_send(row(again)) = pg_catalog.record_send(row(value));
  exception when undefined_function then
    return true;
  end;
end $$;

-- Reads a value back, this many calls down. Gives the SQLSTATE and the message of what went wrong, if anything did.
create or replace function pg_rowhome.read_fault(rel oid, value anyelement, written text, likeness text, as_owner bool, depth int)
returns text[] language plpgsql as $$
declare is_same bool;
begin
  if depth > 0 then return pg_rowhome.read_fault(rel, value, written, likeness, as_owner, depth - 1); end if;
  begin
    if as_owner then
      execute 'reset all; set local search_path = pg_catalog, pg_temp';
      is_same := pg_rowhome.read_as_applier(rel, value, written, likeness);
      -- Undoes whatever a user's code did.
      raise sqlstate 'RH000';
    end if;
    is_same := rowhome.reads_back(value, value, written, likeness);
  exception when others then
    if is_same is null then return array[sqlstate, sqlerrm]; end if;
  end;
  return case when not is_same then array['', 'it gives another value'] end;
end $$;

create or replace function pg_rowhome.read_as_applier(rel oid, value anyelement, written text, likeness text, out is_same bool) language plpgsql as $$
begin
  execute format('select pg_rowhome.try_%s($1, $2, $3)', rel) into is_same using value, written, likeness;
end $$;

-- Leaves stack to spare: any applier has 2 MB, and one that knows the second form asks for 6 MB.
create or replace function pg_rowhome.read_fault_within(stack text, rel oid, value anyelement, written text, likeness text, as_owner bool)
returns text[] language plpgsql as $$
declare
  usual text := current_setting('max_stack_depth');
  fault text[];
  ignored text;
begin
  if octet_length(written) <= 1000 then return pg_rowhome.read_fault(rel, value, written, likeness, as_owner, 0); end if;
  -- Only a superuser may move the limit, and RESET ALL would move it back.
  if pg_rowhome.is_restricted() or as_owner then
    return pg_rowhome.read_fault(rel, value, written, likeness, as_owner, case when octet_length(written) > 4000 then 200 else 0 end);
  end if;
  ignored := set_config('max_stack_depth', stack, true);
  fault := pg_rowhome.read_fault(rel, value, written, likeness, as_owner, 0);
  ignored := set_config('max_stack_depth', usual, true);
  return fault;
end $$;

create or replace function pg_rowhome.try_value(rel oid, col name, value anyelement, exact text, likeness text, is_xml bool, as_owner bool)
returns bool language plpgsql as $$
declare
  written text := case when num_nulls(value) = 0 then concat(value) end;
  fault text[];
  what text;
begin
  if exact collate "C" <> written then
    if pg_rowhome.has_second_form() then written := exact; else likeness := 'shown'; end if;
  end if;
  fault := pg_rowhome.read_fault_within('1MB', rel, value, written, likeness, as_owner);
  if fault is null then return true; end if;
  what := format('the value of %s.%I', pg_rowhome.name_of(rel), col);
  if not pg_rowhome.is_restricted() and (is_xml and fault[1] in ('2200M', '2200N')
    or fault[1] = '54001' and pg_rowhome.read_fault_within('4MB', rel, value, written, likeness, as_owner) is null)
    or exact collate "C" <> written
  then
    perform pg_rowhome.need_second_form(what);
    return true;
  end if;
  perform pg_rowhome.refuse(format('other regions could not read %s back from its text: %s', what, left(fault[2], 200)),
    'Store a value that a cast to text and back keeps, or make the column text.');
  return false;
end $$;

-- Whether the applier compares a column with the old image. A regclass whose table is gone shows an oid, which differs
-- between regions.
create or replace function pg_rowhome.is_compared(rel oid, type oid) returns bool language plpgsql stable as $$
begin
  return type >= 16384 or type::regtype::text !~ '^reg' or pg_rowhome.primary_index(rel) is null;
end $$;

create or replace function pg_rowhome.check_name(rel oid, col name, class oid, object oid, is_compared bool) returns bool
language plpgsql strict as $$
declare identity text := (pg_identify_object(class, object, 0)).identity;
begin
  if pg_rowhome.is_local(class, object) or identity ~ '^pg_rowhome\.\w+_\d+\(' then
    perform pg_rowhome.refuse(format('%s.%I would name %s, which other regions lack', pg_rowhome.name_of(rel), col, identity), 'Store its name as text.');
  elsif identity is null and object >= 16384 and is_compared then
    perform pg_rowhome.refuse(format('%s.%I holds the oid %s, which means something else in each region', pg_rowhome.name_of(rel), col, object),
      'Store names as text, or in a plain column of a table with a primary key.');
  end if;
  return true;
end $$;
