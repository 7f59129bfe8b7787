-- An extension's C code can write a table without firing its triggers. The server counts those tuples all the same.

-- Whether a routine is such code. These libraries come with PostgreSQL or only make ids, and write no table or only
-- through SQL.
create or replace function pg_rowhome.is_native(routine pg_proc) returns bool language sql immutable as $$
  select routine.provolatile = 'v' and routine.probin is not null and routine.probin !~ ('^\$libdir/(uuid-ossp|pgcrypto|pg_trgm|plpgsql|dblink|postgres_fdw'
    '|pg_stat_statements|pg_buffercache|pgstattuple|pg_prewarm|pg_visibility|pg_freespacemap|pgrowlocks|pageinspect|amcheck|sslinfo'
    '|moddatetime|autoinc|insert_username|tcn|pg_uuidv7|pg_idkit|ulid|pgx_ulid)$')
$$;

-- By table, the row versions that this connection has ended and begun. It counts those that were rolled back, too.
create or replace function pg_rowhome.tuple_counts() returns table (rel oid, counts bigint[]) language sql as $$
  select rel, array[updated + pg_stat_get_xact_tuples_deleted(rel), updated + pg_stat_get_xact_tuples_inserted(rel)]
  from pg_rowhome.tables, pg_stat_get_xact_tuples_updated(rel) updated
$$;

create or replace function rowhome.count_tuples(token bytea) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  perform set_config('rowhome.tuples', coalesce(jsonb_object_agg(rel, counts::text), '{}')::text, true) from pg_rowhome.tuple_counts() where counts <> '{0, 0}';
end $$;

-- Since `count_tuples`. Nothing tells which rows capture missed, so a small table is sent whole.
create or replace function rowhome.match_tuples(token bytea, statement int) returns void language plpgsql security definer as $$
declare
  earlier jsonb := nullif(current_setting('rowhome.tuples', true), '');
  it record;
begin
  perform pg_rowhome.check_token(token);
  for it in
    select t.rel, t.name from pg_rowhome.tuple_counts() now join pg_rowhome.tables t using (rel)
    cross join lateral (select coalesce(earlier ->> rel::text, '{0, 0}')::bigint[]) earlier (before)
    left join (select name, count(old) filter (where kind = 'r') as ended, count(new) filter (where kind = 'r') as begun, bool_or(kind = 'c') as is_sent
      from pg_rowhome.of_statement(statement) where kind in ('r', 'c') group by name) seen using (name)
    where counts <> array[before[1] + coalesce(ended, 0), before[2] + coalesce(begun, 0)] and is_sent is not true
  loop
    if pg_table_size(it.rel) > 8 << 20 or current_setting('transaction_isolation') <> 'read committed' then
      perform pg_rowhome.refuse(format('this statement reached an extension''s C code, and wrote rows of %s that no trigger saw', it.name),
        'Write them with SQL, or call the extension in a statement of its own. Under READ COMMITTED, a table of up to 8 MB is sent whole.');
    end if;
    execute format('lock table only %s in exclusive mode', it.rel::regclass);
    perform pg_rowhome.record_contents(it.rel);
    insert into pg_rowhome.captured (kind, keys) values ('k', array[pg_rowhome.schema_key('x', it.name, 'w')]);
  end loop;
end $$;
