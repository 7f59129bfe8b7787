-- What rowhome keeps in a database. Run once, at first start.
--
-- `rowhome` holds what clients may call or read. `pg_rowhome` holds the rest: no client has USAGE on it, and pg_dump
-- skips it for its name.

create schema rowhome;
grant usage on schema rowhome to public;
select set_config('allow_system_table_mods', 'on', true) where current_setting('is_superuser')::bool;
create schema pg_rowhome;
select set_config('allow_system_table_mods', 'off', true) where current_setting('is_superuser')::bool;

create table pg_rowhome.identity (format int primary key, region int not null, log_id bigint not null);

-- The labels: a key has the color of the greatest boundary at or before it, or color 0 if there is none.
create table rowhome.clabel (key bytea primary key, color smallint not null);

-- How much of each color's log is applied.
create table pg_rowhome.applied (one bool primary key default true check (one), position bigint[] not null)
  with (fillfactor = 10);

-- This region's own entries past `applied` that committed in their clients' connections.
create table pg_rowhome.markers (marker bigint primary key);

-- Every schema change updates this row, which orders them, and fails one that runs on an outdated snapshot.
create table pg_rowhome.schema_version (one bool primary key default true check (one), version bigint not null);
insert into pg_rowhome.schema_version (version) values (0);

-- The relations as capture last saw them.
create table pg_rowhome.tables (
  rel oid primary key,
  name text not null,
  born xid8 not null,
  last_column int not null,
  -- Digests of its generated functions, to tell when they must be made again.
  source text not null,
  -- SQL, over a row called `new`, for its identity and for the keys that locking it needs.
  id_sql text,
  lock_sql text,
  -- Applying its rows runs code that a user wrote, or would run checks that may come out otherwise here.
  runs_user_code bool not null,
  skips_checks bool not null,
  -- What the sidecar needs to predict its keys.
  facts jsonb not null
);

-- `step` is the increment that the user asked for, and `increment` the one that the sequence has here.
create table pg_rowhome.sequences (seq oid primary key, step bigint not null, increment bigint not null);

-- The channels that some client has listened to, in any region.
create table pg_rowhome.channels (name text primary key);

-- Drawn at each recovery. A crash empties it, so nothing is written until the sidecar has looked at what was lost.
create unlogged table pg_rowhome.secret (secret bytea not null);

-- What open transactions have done. Rows vanish with a savepoint's rollback, and `seal` drains the rest. By kind:
--   r  a row went from `old` to `new`            k  only keys
--   d  role `name` ran `new` with settings `old` t  table `name` was truncated
--   c  table `name` is replaced by what follows  q  sequence `name` goes on from `new`
--   L  channel `name` is listened to             l  row `id` of relation `name` may be locked in mode `old`
--   S  rows with these keys are to be skipped     F  its images have the form `name`
--   N  it needs the second form                  H  sequence `id` leaves its home `old`, for `name`, at `new`
--   D  a part of the text `name` has run         R  the roles were as `old` says
--   O  large object `id` may be written          B  large object `name` gets the record `new`
--   p  a pack of rows went from `olds` to `news`
create unlogged table pg_rowhome.captured (
  slot int not null default pg_backend_pid() % 256,
  xid xid8 not null default pg_current_xact_id(),
  statement int not null default coalesce(nullif(current_setting('rowhome.statement', true), ''), '0')::int,
  kind "char" not null,
  name text,
  id text,
  old text,
  new text,
  keys bytea[],
  padding bytea
);
create index on pg_rowhome.captured (slot, xid, statement) include (padding);

-- What event triggers have learnt of the schema change that is running.
create unlogged table pg_rowhome.ddl (xid xid8 not null default pg_current_xact_id(), fact text not null, detail text);

-- New row images that wait until all the old ones are gone, when rows swap unique values.
create unlogged table pg_rowhome.parked (xid xid8 not null default pg_current_xact_id(), name text, images text[]);

-- The statement that `confined` is about to run, with its arguments.
create unlogged table pg_rowhome.job (xid xid8 not null default pg_current_xact_id(), sql text, a text[], b text[], c text[], d text[]);

-- With no policy, this keeps out even pg_read_all_data and pg_write_all_data.
do $$
declare rel regclass;
begin
  for rel in select oid from pg_class where relkind = 'r' and relnamespace::regnamespace::text in ('rowhome', 'pg_rowhome') loop
    execute format('alter table %s enable row level security', rel);
  end loop;
  if current_setting('is_superuser')::bool then grant set on parameter rowhome.reads to public; end if;
end $$;
