-- What `lifecycle/before.sql` and `after.sql` share, and what `export.rs` asks.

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

create or replace function pg_rowhome.has_exact_form(rel oid) returns bool language sql stable as $$
  select exists (select from pg_rowhome.doubtful_columns(rel) where exact is not null)
$$;

-- A query for each row's exact `image`.
create or replace function pg_rowhome.exact_rows_sql(rel oid) returns text language sql stable as $$
  select format('select %s as image from %s', pg_rowhome.image_sql(rel, 'new', true), pg_rowhome.rows_sql(rel, true))
$$;

-- Makes a copied sequence dense, as it is at the giver.
create or replace function pg_rowhome.restore_sequence(rel regclass, sequence_id bigint, new_home int, can_move bool, last bigint, next numeric)
returns void language plpgsql as $$
begin
  update pg_rowhome.sequences set (id, home) = (sequence_id, -1) where seq = rel;
  perform pg_rowhome.rehome(sequence_id, -1, new_home, next);
  update pg_rowhome.sequences set may_move = can_move where seq = rel;
  perform setval(rel, last);
end $$;
