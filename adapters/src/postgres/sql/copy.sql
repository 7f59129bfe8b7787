-- What `lifecycle/before.sql` and `after.sql` share.

create or replace function pg_rowhome.password_of(role oid) returns text language plpgsql stable as $$
begin
  return (select rolpassword from pg_authid where oid = role);
end $$;

-- A statement that runs this pattern with the name of whichever database it is in.
create or replace function pg_rowhome.on_database(pattern text) returns text language sql immutable as $$
  select format('do %L', format('begin execute pg_catalog.format(%L, pg_catalog.current_database()); end', pattern))
$$;

-- Who owns something in which of the users' schemas.
create or replace function pg_rowhome.owners() returns table (namespace regnamespace, owner regrole) language sql stable as $$
  select namespace::regnamespace, owner::regrole from (
    select relnamespace, relowner from pg_class union select pronamespace, proowner from pg_proc union select typnamespace, typowner from pg_type
    union select oprnamespace, oprowner from pg_operator union select collnamespace, collowner from pg_collation
    union select stxnamespace, stxowner from pg_statistic_ext union select cfgnamespace, cfgowner from pg_ts_config
    union select dictnamespace, dictowner from pg_ts_dict) owned (namespace, owner)
  join pg_namespace n on n.oid = namespace join pg_roles r on r.oid = owner
  where not rolsuper and nspname !~ '^(pg_|information_schema$|rowhome(_loan)?$)' and nspname <> 'pg_rowhome'
$$;
