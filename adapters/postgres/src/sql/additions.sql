-- Side tables that the first release lacks. Run at every start, before the functions are replaced.

do $$
begin
  if to_regprocedure('pg_rowhome.release()') is not null then
    perform set_config('rowhome.release', pg_rowhome.release(), true);
  end if;
  if to_regclass('pg_rowhome.stamps') is not null then return; end if;
  -- Its parameter has another name now, which CREATE OR REPLACE cannot give it.
  drop function if exists pg_rowhome.sync_sequences(oid[]);

  -- Each relation as `sync.sql` last saw it. A description is null from a change until the catalog is next read.
  create table pg_rowhome.stamps (
    rel oid primary key, stamp bytea, face text, name name, has_own_code bool, has_own_types bool, description text);
  create index on pg_rowhome.stamps (rel) where description is null;

  -- `database` is 0 in the one that `backend` names, the first. `is_adopting` lasts until capture is installed.
  alter table pg_rowhome.identity add database int not null default 0, add is_adopting bool not null default false;
  -- The server's other replicated databases. Only the first has rows here.
  create table pg_rowhome.databases (id int primary key, database oid not null);
  -- Another database keeps the labels of its last batch here, until the first has them.
  alter table pg_rowhome.applied add keys bytea[], add colors smallint[];

  -- `home` is the region where it counts without gaps, if there is one. `id` names it in every region.
  alter table pg_rowhome.sequences add id bigint unique, add home int, add may_move bool not null default true;
  -- Those that were made FOR ALL TABLES.
  create table pg_rowhome.publications (publication oid primary key);
  alter table pg_rowhome.captured add at timestamptz default clock_timestamp();

  alter table pg_rowhome.stamps enable row level security;
  alter table pg_rowhome.databases enable row level security;
  alter table pg_rowhome.publications enable row level security;
end $$;

-- A note of the kind `p` is a pack of rows. It is read once or twice, so compressing it would only cost time.
do $$
begin
  if exists (select from pg_attribute where attrelid = 'pg_rowhome.captured'::regclass and attname = 'ids') then return; end if;
  alter table pg_rowhome.captured add ids bytea[], add olds bytea[], add news bytea[];
  alter table pg_rowhome.captured alter ids set storage external, alter olds set storage external, alter news set storage external,
    alter keys set storage external;
end $$;

-- So that a role can have it as its default.
do $$
begin
  if current_setting('is_superuser')::bool and not exists (select from pg_parameter_acl where parname = 'rowhome.writes') then
    grant set on parameter rowhome.writes to public;
  end if;
end $$;

-- A constant, since keys are made with it.
do $$
begin
  execute format('create or replace function pg_rowhome.database() returns int language sql immutable as ''select %s''',
    (select database from pg_rowhome.identity));
end $$;
