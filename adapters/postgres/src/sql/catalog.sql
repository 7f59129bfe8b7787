-- What the sidecar knows of the schema, read by `catalog.rs`. It takes no lock on users' tables.

-- The names of the functions in a stored expression or query, and the words for a lock that it takes.
create or replace function pg_rowhome.calls(tree text) returns text language plpgsql stable strict as $$
#variable_conflict use_column
begin
  return (select concat_ws(' ', (
      select string_agg(distinct proname || '(', ' ') from regexp_matches(tree, 'funcid (\d+)', 'g') id join pg_proc p on p.oid = id[1]::oid),
      case when tree like '%:hasForUpdate true%' then 'for update' end));
end $$;

create or replace function pg_rowhome.mentions(class regclass, object oid) returns text language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select string_agg(distinct relname, ' ') from pg_depend join pg_class c on c.oid = refobjid
    where classid = class and objid = object and refclassid = 'pg_class'::regclass);
end $$;

-- One relation's part of the catalog. It is kept in `stamps`, so that a change pays only for what it has changed.
create or replace function pg_rowhome.description(rel oid) returns text language plpgsql stable as $$
#variable_conflict use_column
begin
  return (
    select jsonb_build_object(
      'schema', nspname, 'name', relname, 'facts', t.facts, 'has_children', relhassubclass,
      'may_be_lifted', t.rel is not null and pg_rowhome.may_be_lifted(c, skips_checks),
      'lockable', relkind in ('r', 'p') and not (relforcerowsecurity and (runs_user_code or skips_checks))
        and not exists (select from pg_attribute where attrelid = c.oid and attacl is not null),
      'plain', relkind = 'r' and not (relhasrules or relhassubclass or relrowsecurity)
        and not exists (select from pg_trigger g where tgrelid = c.oid and pg_rowhome.is_users(g)),
      'linked', array(select other.relname from pg_trigger join pg_class other on other.oid = tgconstrrelid where tgrelid = c.oid),
      'on_read', concat_ws(' ',
        (select concat_ws(' ', pg_rowhome.calls(ev_action::text), pg_rowhome.mentions('pg_rewrite', r.oid))
          from pg_rewrite r where ev_class = c.oid and ev_type = '1' and relkind = 'v'),
        (select string_agg(pg_rowhome.calls(polqual::text), ' ') from pg_policy where polrelid = c.oid)),
      'on_write', concat_ws(' ',
        (select string_agg(proname || '(', ' ') from pg_trigger g join pg_proc p on p.oid = tgfoid where tgrelid = c.oid and pg_rowhome.is_users(g)),
        (select string_agg(concat_ws(' ', pg_rowhome.calls(ev_action::text), pg_rowhome.mentions('pg_rewrite', r.oid)), ' ')
          from pg_rewrite r where ev_class = c.oid),
        case when exists (select from pg_attribute where attrelid = c.oid and attidentity <> '') then 'nextval(' end,
        -- `regclass` stands for draws whose sequence the table's facts do not name.
        (select string_agg(replace(pg_rowhome.calls(typdefaultbin::text), 'nextval(', 'nextval( regclass('), ' ')
          from pg_attribute join pg_type domain on domain.oid = atttypid where attrelid = c.oid and atttypid >= 16384),
        case when relhasrules then 'regclass(' end,
        (select string_agg(pg_rowhome.calls(adbin::text), ' ') from pg_attrdef where adrelid = c.oid),
        (select string_agg(pg_rowhome.calls(conbin::text), ' ') from pg_constraint where conrelid = c.oid and conbin is not null),
        (select string_agg(other.relname, ' ') from pg_class other where other.oid = any (array(
          select inhrelid from pg_inherits where inhparent = c.oid
          union select tgconstrrelid from pg_trigger where tgrelid = c.oid and tgfoid::regproc::text ~ 'RI_FKey_(cascade|set)')))))
    from pg_class c join pg_namespace n on n.oid = relnamespace left join pg_rowhome.tables t on t.rel = c.oid
    where c.oid = description.rel and relkind <> 'S');
end $$;

-- These change what a description says without writing its relation's own rows, or without a lock on it.
create or replace function pg_rowhome.outdate_descriptions(tag text) returns void language plpgsql as $$
begin
  if tag = 'DROP OWNED' then
    update pg_rowhome.stamps set description = null where description <> '';
  elsif tag = 'ROLES' then
    update pg_rowhome.stamps set description = null where rel = any (array(select oid from pg_class where oid >= 16384 and relacl is not null));
  elsif tag in ('GRANT', 'REVOKE') then
    update pg_rowhome.stamps set description = null where rel = any (array(
      select oid from pg_class where oid >= 16384 and age(xmin) <= 0 union select attrelid from pg_attribute where attrelid >= 16384 and age(xmin) <= 0));
  elsif tag in ('ALTER FUNCTION', 'ALTER ROUTINE') then
    update pg_rowhome.stamps set description = null where description ~ '\(';
  end if;
end $$;

create or replace function pg_rowhome.catalog_json() returns text language plpgsql set enable_seqscan = on as $$
declare rest text;
begin
  if not current_setting('transaction_read_only')::bool then
    update pg_rowhome.stamps set description = coalesce(pg_rowhome.description(rel), '') where description is null;
  end if;
  rest := jsonb_build_object(
    'version', (select version from pg_rowhome.schema_version),
    'channels', array(select name from pg_rowhome.channels),
    'deferrable', exists (select from pg_trigger where tgdeferrable),
    'ordered', exists (select from pg_rowhome.sequences where step = increment and home is null),
    'hidden_calls', exists (select from pg_proc p join pg_language l on l.oid = prolang where p.oid >= 16384 and lanname not in ('c', 'internal')
      and p.oid in (select oprcode from pg_operator where oid >= 16384 union all select castfunc from pg_cast where oid >= 16384
        union all select id[1]::oid from (select conbin::text from pg_constraint where contypid >= 16384
          union all select typdefaultbin::text from pg_type where oid >= 16384 and typtype = 'd') domain (tree), regexp_matches(tree, 'funcid (\d+)', 'g') id)),
    'routines', array(
      select jsonb_build_object('name', proname, 'volatile', provolatile = 'v' and lanname not in ('c', 'internal'),
        'native', pg_rowhome.is_native(p),
        'blind', prokind = 'f' and provolatile = 'i' and lanname in ('c', 'internal'),
        'source', concat_ws(' ', case when lanname not in ('c', 'internal') then prosrc end,
          (select string_agg('set ' || setting, ' ') from unnest(proconfig) setting where setting ~ '^(event_triggers|rowhome\.applier)='),
          case when prosqlbody is not null then concat_ws(' ', pg_rowhome.calls(prosqlbody::text), pg_rowhome.mentions('pg_proc', p.oid)) end))
      from pg_proc p join pg_language l on l.oid = prolang
      where p.oid >= 16384 and pronamespace not in ('pg_rowhome'::regnamespace, 'rowhome'::regnamespace)));
  return concat(left(rest, -1), ', "relations": [',
    (select string_agg(nullif(coalesce(description, pg_rowhome.description(rel)), ''), ', ') from pg_rowhome.stamps), ']}');
end $$;

create or replace function rowhome.catalog(token bytea) returns bytea language sql security definer as $$
  select pg_rowhome.check_token(token);
  select convert_to(pg_rowhome.catalog_json(), 'UTF8')
$$;
