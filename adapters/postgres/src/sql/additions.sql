-- Side tables that the first release lacks. Run at every start, before the functions are replaced.

do $$
begin
  if to_regprocedure('pg_rowhome.release()') is not null then
    perform set_config('rowhome.release', pg_rowhome.release(), true);
  end if;
  if to_regclass('pg_rowhome.stamps') is not null then return; end if;

  -- Each relation as `sync.sql` last saw it. A description is null from a change until the catalog is next read.
  create table pg_rowhome.stamps (
    rel oid primary key, stamp bytea, face text, name name, has_own_code bool, has_own_types bool, description text);
  create index on pg_rowhome.stamps (rel) where description is null;
  alter table pg_rowhome.stamps enable row level security;
end $$;
