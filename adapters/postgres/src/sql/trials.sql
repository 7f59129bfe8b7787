-- The applier runs the code that comes with a table, as the table's owner and in a session of its own. Where that code
-- is not built in, the origin runs it that way first, and refuses a row on which it fails or gives another result.

create or replace function pg_rowhome.calls_users(tree text) returns bool language plpgsql immutable as $$
begin
  if tree !~ 'COERCE|funcid \d{5}' then return false; end if;
  return tree ~ 'COERCETODOMAIN ' or exists (select from regexp_matches(tree, 'funcid (\d+)', 'g') id where id[1]::oid >= 16384)
    -- A cast from text runs the checks of the domains inside its type.
    or tree ~ 'COERCEVIAIO' and exists (select from regexp_matches(tree, 'resulttype (\d+)', 'g') id where id[1]::oid >= 16384);
end $$;

-- What the applier computes for a new row with such code: the stored expression, and its SQL.
create or replace function pg_rowhome.computations(rel oid) returns table (tree text, sql text) language plpgsql stable as $$
#variable_conflict use_column
begin
  return query
  select concat(indexprs, indpred), format('case when %s then row(%s) end', coalesce(pg_get_expr(indpred, rel), 'true'), pg_get_expr(indexprs, rel))
  from pg_index where indrelid = rel and pg_rowhome.calls_users(concat(indexprs, indpred))
  union all select adbin::text, pg_get_expr(adbin, rel) from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
  where adrelid = rel and attgenerated <> '' and pg_rowhome.calls_users(adbin::text) and attnum <> all (pg_rowhome.copied_columns(rel))
  union all select conbin::text, pg_get_expr(conbin, rel) from pg_constraint
  where conrelid = rel and contype = 'c' and pg_rowhome.calls_users(conbin::text) and not pg_rowhome.is_foreign_code(conbin::text)
  union all select partexprs::text, coalesce(pg_get_partition_constraintdef(rel), 'true') from pg_partitioned_table
  where partrelid in (select relid from pg_partition_ancestors(rel)) and partrelid <> rel and pg_rowhome.calls_users(partexprs::text);
end $$;

-- The users' types that a function may have values of: those of its arguments and result, and those that it names.
create or replace function pg_rowhome.types_used(routine oid, body text) returns oid[] language plpgsql stable as $$
begin
  return array(select distinct part.oid from (
      select unnest(coalesce(proallargtypes, proargtypes) || prorettype) from pg_proc where oid = routine
      union select t.oid from regexp_matches(body, '"([^"]+)"|(\w+)', 'g') word join pg_type t on typname = coalesce(word[1], lower(word[2]))::name
    ) named (type), pg_rowhome.types_in(type) part where type >= 16384 and part.oid >= 16384);
end $$;

-- The users' functions that one may call. Its source is not parsed, so this errs towards too many.
create or replace function pg_rowhome.callees(routine oid) returns setof oid language plpgsql stable as $$
#variable_conflict use_column
declare
  body text := pg_rowhome.body_of(routine);
  types oid[] := pg_rowhome.types_used(routine, body);
begin
  return query select distinct callee from (
      select p.oid from regexp_matches(body, '(?:"([^"]+)"|(\w+))\s*\(', 'g') word join pg_proc p on proname = coalesce(word[1], lower(word[2]))::name
      union all select unnest(array[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[])
      from pg_aggregate where aggfnoid = routine
      -- Words such as IN, LIKE and ORDER BY stand for these operators.
      union all select oprcode from pg_operator
      where oid >= 16384 and (strpos(body, oprname) > 0 or body is not null and oprname ~ '^(=|<>|[<>]=?|!?~~?\*?)$')
        and (array[oprleft, oprright] && types or greatest(oprleft, oprright) < 16384)
      union all select castfunc from pg_cast
      where oid >= 16384 and body is not null and (array[castsource, casttarget] && types or greatest(castsource, casttarget) < 16384)
      union all select id[1]::oid from (
          select conbin::text from pg_constraint where contypid = any (types) and body is not null
          union all select proargdefaults::text from pg_proc where oid = routine
        ) stored (tree), regexp_matches(tree, 'funcid (\d+)', 'g') id
    ) callees (callee) where callee >= 16384;
end $$;

-- The users' functions that these stored expressions may reach.
create or replace function pg_rowhome.routines_reached(trees text[]) returns oid[] language plpgsql stable as $$
#variable_conflict use_column
begin
  if array_to_string(trees, '') !~ 'funcid \d{5}' then return '{}'; end if;
  return array(with recursive reached (oid) as (
      select id[1]::oid from unnest(trees) tree, regexp_matches(tree, 'funcid (\d+)', 'g') id where id[1]::oid >= 16384
      union select pg_rowhome.callees(oid) from reached)
    select oid from reached order by oid);
end $$;

-- The stored expressions that applying a table's rows may run. One is `decisive` if its result can make a row fail: that
-- of a domain, a unique index or a partition key.
create or replace function pg_rowhome.trees_of(rel oid, only_decisive bool) returns text[] language plpgsql stable as $$
#variable_conflict use_column
begin
  return array(select tree from pg_rowhome.computations(rel)
    where not only_decisive or tree not in (
      select concat(indexprs, indpred) from pg_index where indrelid = rel and not (indisunique or indisexclusion))
    union all select conbin::text from pg_attribute, pg_rowhome.types_in(atttypid) t join pg_constraint on contypid = t.oid
    where attrelid = rel and attnum > 0 and atttypid >= 16384);
end $$;

create or replace function pg_rowhome.code_of(routines oid[]) returns text language sql stable as $$
  select string_agg(pg_rowhome.body_of(routine), E'\n') from unnest(routines) routine
$$;

-- An immutable function can do more than compute only by calling a volatile one. Each region would repeat such a write,
-- and the applier cannot run a command such as ANALYZE there. This names the first that is reached, and its command.
-- A few built-in functions run a query that is given as text, which may call anything.
create or replace function pg_rowhome.effect_in(routines oid[]) returns text language plpgsql stable as $$
begin
  return (select format('%s, which runs %s', p.oid::regprocedure, upper(word))
    from pg_proc p, pg_rowhome.body_of(p.oid) body, coalesce(
      substring(body from '(?i)\m(query_to_xml\w*|cursor_to_xml|ts_stat)"?\s*\('),
      case when provolatile = 'v' then substring(body from '(?i)\m(insert|update|delete|merge|truncate|execute|call|analy[sz]e|vacuum|cluster'
        '|reindex|refresh|create|alter|drop|grant|revoke|prepare|deallocate|discard|listen|unlisten)\s') end) word
    where p.oid = any (routines) and word is not null order by p.oid limit 1);
end $$;

create or replace function pg_rowhome.refuse_effect(name text, effect text) returns void language sql strict as $$
  select pg_rowhome.refuse(format('code that comes with %s calls the function %s, and every region would run that again', name, effect),
    'Make the function depend on its arguments alone, and do the rest in a trigger.')
$$;

-- Without comments, and without the settings that it pins.
create or replace function pg_rowhome.body_of(routine oid) returns text language plpgsql stable as $$
declare
  body text;
  pinned text;
begin
  -- A literal is matched first and kept, since it may hold the marks of a comment.
  select regexp_replace(coalesce(pg_get_function_sqlbody(p.oid), prosrc), $re$('[^']*'|"[^"]*")|--[^\n]*|/\*(?:[^*]|\*+[^*/])*\*+/$re$, '\1', 'g') into body
  from pg_proc p join pg_language l on l.oid = prolang where p.oid = routine and lanname not in ('c', 'internal');
  for pinned in select split_part(setting, '=', 1) from pg_proc, unnest(proconfig) setting where oid = routine loop
    body := replace(body, quote_literal(pinned), '''search_path''');
  end loop;
  return body;
end $$;

-- SQL that refuses a write if the table's code reads what no trial can take away: a table, the clock, or a setting of
-- the application's.
create or replace function pg_rowhome.inputs_sql(rel oid) returns text language plpgsql stable as $$
declare
  routines oid[] := pg_rowhome.routines_reached(pg_rowhome.trees_of(rel, false));
  code text := pg_rowhome.code_of(routines);
  clock constant text :=
    '(?i)\m((?:now|random|(?:clock|statement|transaction)_timestamp)(?=\s*\(\s*\))|(?:current_(?:date|time|timestamp)|localtime(?:stamp)?|session_user)\M)';
  moment text := case when code ~ clock then substring(pg_rowhome.code_of(pg_rowhome.routines_reached(pg_rowhome.trees_of(rel, true))) from clock) end;
  settings text[] := array(select distinct lower(name[1]) from regexp_matches(code, 'current_setting\s*\(\s*(?:''+([\w.]+)''+(?:::text)?\s*[,)])?', 'gi') name
    where name[1] is null or name[1] like '%.%' order by 1);
  tables text[] := array(select distinct name[1]
    from regexp_matches(regexp_replace(code, '\m(distinct\s+|(extract|trim|substring|overlay)\s*\([^()]*\m)from\M', '', 'gi'),
      '\m(?:from|join)\s+(?:only\s+)?((?:(?:[[:alpha:]_]\w*|"[^"]+")\.)?(?:[[:alpha:]_]\w*|"[^"]+"))(?![\w.]|\s*[(])', 'gi') name
    where lower(name[1]) not in (select lower(own[1]) from regexp_matches(code, '(\w+)\s*(?:\([\w\s,]*\))?\s+as\s+(?:(?:not\s+)?materialized\s*)?\(', 'gi') own)
    order by 1);
  effect text := pg_rowhome.effect_in(routines);
begin
  if effect is not null then
    return format('pg_rowhome.refuse_effect(%L, %L)', pg_rowhome.name_of(rel), effect);
  elsif moment is not null then
    return format('pg_rowhome.refuse(%L, %L)',
      format('a unique index, a domain or the partition key of %s reads %s, which is another when a region applies this', pg_rowhome.name_of(rel), lower(moment)),
      'Make the function depend on its arguments alone. A check on the table may read the clock.');
  end if;
  return case when settings <> '{}' or tables <> '{}' then
    format('pg_rowhome.check_inputs(%s, %L, %L, %L)', rel, settings, tables, pg_rowhome.path_for_user_code(rel)) end;
end $$;

create or replace function pg_rowhome.check_inputs(rel oid, settings text[], tables text[], path text) returns void language plpgsql as $$
declare culprit text;
begin
  -- A session cannot forget that a setting exists, as the applier's never knew it.
  for culprit in select coalesce(name, 'whose name it computes') from unnest(settings) name
    where name is null or current_setting(name, true) is not null and pg_settings_get_flags(name) @> '{NO_SHOW_ALL}' and not exists (
      select from pg_db_role_setting, unnest(setconfig) setting
      where setrole = 0 and setdatabase in (0, (select oid from pg_database where datname = current_database()))
        and lower(split_part(setting, '=', 1)) = name and substr(setting, length(name) + 2) = current_setting(name, true))
  loop
    perform pg_rowhome.refuse(format('an index, a domain or the partition key of %s reads the setting %s, which is this session''s own', pg_rowhome.name_of(rel), culprit),
      'Make the function depend on its arguments alone, or pin the setting with ALTER FUNCTION ... SET.');
  end loop;
  for culprit in select c.oid::regclass from unnest(tables) name, parse_ident(name) parts
    join pg_class c on relname = parts[cardinality(parts)]::name join pg_namespace n on n.oid = relnamespace
    where c.oid >= 16384 and relkind in ('r', 'p', 'm', 'v', 'f') and case cardinality(parts)
      when 1 then n.oid = pg_my_temp_schema() or quote_ident(nspname) = any (string_to_array(path, ', '))
      else nspname = parts[1] or parts[1] = 'pg_temp' and n.oid = pg_my_temp_schema() end
      -- An extension's own table is as good as a part of its code.
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  loop
    perform pg_rowhome.refuse(format('an index, a domain or the partition key of %s reads %s, which may hold other rows when a region applies this', pg_rowhome.name_of(rel), culprit),
      'Make the function depend on its arguments alone. A trigger can fill a column from another table.');
  end loop;
end $$;

-- The source of a table's compute function, or null if it needs none.
create or replace function pg_rowhome.compute_source(rel oid) returns text language plpgsql stable as $$
begin
  return (select format(E'#variable_conflict use_column\nbegin return (select row(%s) from (select ($1).*) %I); end',
      string_agg(sql, ', ' order by sql collate "C"), (select relname from pg_class where oid = rel))
    from pg_rowhome.computations(rel) having count(*) > 0);
end $$;

create or replace function pg_rowhome.compute(rel oid, new anyelement) returns record language plpgsql as $$
declare result record;
begin
  execute format('select pg_rowhome.compute_%s($1) as results', rel) into result using new;
  return result;
end $$;

-- `finish.sql` gives this the applier's settings.
create or replace function pg_rowhome.compute_as_applier(rel oid, new anyelement) returns record language plpgsql as $$
begin
  return pg_rowhome.compute(rel, new);
end $$;

-- Each run is rolled back, with whatever the user's code did.
create or replace function pg_rowhome.try_code(rel oid, new anyelement) returns bool language plpgsql as $$
declare
  here record;
  there record;
  fault text;
begin
  begin
    here := pg_rowhome.compute(rel, new);
    raise sqlstate 'RH000';
  exception when others then
    fault := case when sqlstate <> 'RH000' then sqlerrm end;
  end;
  begin
    execute 'reset all; set local search_path = pg_catalog, pg_temp';
    there := pg_rowhome.compute_as_applier(rel, new);
    raise sqlstate 'RH000';
  exception when others then
    fault := case when sqlstate <> 'RH000' then sqlerrm else fault end;
  end;
  if fault is null then
    if textin(record_out(here)) collate "C" = textin(record_out(there)) then return true; end if;
  end if;
  perform pg_rowhome.refuse(format('in other regions an index, a check, a generated column or the partition key of %s would %s', pg_rowhome.name_of(rel),
      coalesce('fail on this row: ' || left(fault, 200), 'give another result for this row')),
    'They run its functions as the table''s owner, in UTC and without this session''s settings. Pin those with ALTER FUNCTION ... SET.');
  return false;
end $$;

-- Sets these names and values, and gives those that would undo it. A trigger that calls `try_code` cannot have the
-- settings of images in its definition, since that must see the session's.
create or replace function pg_rowhome.swap_settings(pairs text[]) returns text[] language plpgsql as $$
declare earlier text;
begin
  for at in 1..array_length(pairs, 1) loop
    earlier := current_setting(pairs[at][1]);
    if earlier <> pairs[at][2] then perform set_config(pairs[at][1], pairs[at][2], true); end if;
    pairs[at][2] := earlier;
  end loop;
  return pairs;
end $$;

create or replace function pg_rowhome.image_setting_pairs() returns text[] language sql immutable as $$
  select array_agg(array[pair[1], btrim(pair[2], '''')]) from regexp_matches(pg_rowhome.image_settings(), 'set (\w+) = (''[^'']*''|\w+)', 'g') pair
$$;
