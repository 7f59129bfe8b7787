-- Changes to roles fire no event trigger, and inside a function or a DO block the proxy does not see their text. So the
-- roles are compared before and after, and the difference is logged as statements. The catalog key keeps all other
-- changes to roles away meanwhile.

create or replace function pg_rowhome.watches_roles() returns bool language sql stable as $$
  select coalesce(nullif(current_setting('rowhome.roles', true), '') = current_setting('rowhome.statement', true), false)
$$;

-- Each fact about a role, with the statements that make and unmake it. `%1$I` and on stand for the names of `roles`.
create or replace function pg_rowhome.role_facts() returns table (rank int, roles oid[], making text, unmaking text) language plpgsql stable as $$
begin
  return query
  select 1, array[oid], 'create role %1$I', 'drop role %1$I' from pg_roles
  union all select 2, array[oid], 'alter role %1$I ' || replace(pg_rowhome.role_options(oid), '%', '%%'), null from pg_roles
  union all select 3, array[roleid, member, grantor], 'grant %1$I to %2$I' || case
      when to_jsonb(m) ? 'set_option' then format(' with admin %s, inherit %s, set %s', admin_option::text, to_jsonb(m) ->> 'inherit_option', to_jsonb(m) ->> 'set_option')
      when admin_option then ' with admin option' else '' end || by, 'revoke %1$I from %2$I' || by
  from pg_auth_members m, lateral (select case when to_jsonb(m) ? 'set_option' and grantor <> 10 then ' granted by %3$I' else '' end) grantor (by)
  -- A list that the server has not quoted itself, as after FROM CURRENT, has no statement that gives it back.
  union all select case when is_list and written is distinct from value then 5 else 4 end, array[setrole],
    'alter role %1$I set ' || replace(concat(quote_ident(name), ' to ', case when is_list then items else quote_literal(value) end), '%', '%%'),
    'alter role %1$I reset ' || replace(quote_ident(name), '%', '%%')
  from pg_db_role_setting, unnest(setconfig) it, lateral (select split_part(it, '=', 1), substr(it, strpos(it, '=') + 1)) setting (name, value),
    lateral (select name ~ '^(search_path|temp_tablespaces|\w+_preload_libraries)$', string_agg(quote_literal(item), ', '), string_agg(quote_ident(item), ', ')
      from regexp_matches(value, '"((?:[^"]|"")*)"|([^", ]+)', 'g') part, coalesce(replace(part[1], '""', '"'), part[2]) item) list (is_list, items, written)
  where setdatabase = 0 and setrole <> 0
  union all select 4, array[objoid], 'comment on role %1$I is ' || replace(quote_literal(description), '%', '%%'), 'comment on role %1$I is null'
  from pg_shdescription where classoid = 'pg_authid'::regclass
  -- These would need a database's name.
  union all select 5, array[setrole], concat(setdatabase, setconfig), null from pg_db_role_setting where setdatabase <> 0 or setrole = 0
  union all select 5, array[objoid], description, null from pg_shdescription where classoid <> 'pg_authid'::regclass;
end $$;

create or replace function pg_rowhome.role_options(role oid) returns text language plpgsql stable as $$
begin
  return (select concat_ws(' ', case when not rolsuper then 'no' else '' end || 'superuser', case when not rolinherit then 'no' else '' end || 'inherit',
      case when not rolcreaterole then 'no' else '' end || 'createrole', case when not rolcreatedb then 'no' else '' end || 'createdb',
      case when not rolcanlogin then 'no' else '' end || 'login', case when not rolreplication then 'no' else '' end || 'replication',
      case when not rolbypassrls then 'no' else '' end || 'bypassrls', 'connection limit', rolconnlimit,
      'password', quote_nullable(rolpassword), 'valid until ' || quote_literal(rolvaliduntil))
    from pg_authid where oid = role);
end $$;

create or replace function pg_rowhome.roles_now() returns jsonb language sql stable as $$
  select jsonb_build_object('names', (select jsonb_object_agg(oid, rolname) from pg_roles), 'facts', (select jsonb_agg(fact) from pg_rowhome.role_facts() fact))
$$;

-- Comes before the statement is opened. Only a superuser can read passwords, so in a restricted installation `probe` refuses.
create or replace function rowhome.watch_roles(token bytea, statement int) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  if pg_rowhome.is_restricted() or current_setting('transaction_read_only')::bool then return; end if;
  perform from pg_rowhome.schema_version for update;
  perform set_config('rowhome.roles', statement::text, true);
  insert into pg_rowhome.captured (statement, kind, old) values (statement, 'R', pg_rowhome.roles_now());
end $$;

-- Records how the roles have changed since the last look: before each schema change, and at the statement's end.
create or replace function pg_rowhome.record_roles() returns void language plpgsql as $$
declare
  number int := current_setting('rowhome.statement');
  before jsonb := (select old from pg_rowhome.of_statement(number) where kind = 'R');
  after jsonb := pg_rowhome.roles_now();
  it record;
begin
  if before is null or before = after then return; end if;
  if exists (select from pg_rowhome.of_statement(number) c join pg_rowhome.tables t using (name) where kind = 'r' and facts @> '{"holds_names": true}') then
    perform pg_rowhome.refuse('a function or a DO block changed roles, and wrote rows that may name them', 'Change the roles in a statement of their own.');
  end if;
  if pg_rowhome.large_object_writes()::text <> current_setting('rowhome.large_objects', true)
    or exists (select from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id() and kind = 'O')
  then
    perform pg_rowhome.refuse('a function or a DO block changed roles, in a transaction that writes large objects', 'Change the roles in a statement of their own.');
  end if;
  for it in
    with old as (select * from jsonb_to_recordset(before -> 'facts') fact (rank int, roles oid[], making text, unmaking text)),
    new as (select * from jsonb_to_recordset(after -> 'facts') fact (rank int, roles oid[], making text, unmaking text)),
    steps as (
      select -rank as place, rank, roles, unmaking as pattern, before -> 'names' as names from (table old except table new) lost
      -- A grant that states all its options replaces the old one, on which other grants may rest.
      where not exists (select from new where (new.rank, new.roles) = (3, lost.roles) and lost.rank = 3 and new.making like '%, set %')
      union all select rank, rank, roles, making, after -> 'names' from (table new except table old) gained
      -- Renames take two passes, since roles may trade names.
      union all select pass.place, 0, array[key::oid], pass.pattern, before -> 'names'
      from jsonb_each_text(after -> 'names'), lateral (values (-0.5, 'alter role %1$I rename to rowhome_renamed_' || key),
        (0, concat('alter role rowhome_renamed_', key, ' rename to ', replace(quote_ident(value), '%', '%%')))) pass (place, pattern)
      where value <> before -> 'names' ->> key)
    select rank, current_user = before -> 'names' ->> roles[1]::text and rank <= 2 as is_own,
      case when rank < 5 then format(pattern, variadic array(select coalesce(steps.names ->> role::text, '') from unnest(roles) role)) end as sql
    from steps where pattern is not null or rank = 5
    -- A grant comes after its grantor's own.
    order by place, (roles[3] <> 10 and pattern like '%granted by%') = (place > 0), roles
  loop
    if it.rank = 5 or it.is_own then
      perform pg_rowhome.refuse('a function or a DO block changed a database''s settings, a list FROM CURRENT, or the sidecar''s own account',
        'Change the account on each region''s server directly, and the others in a statement of their own.');
    end if;
    insert into pg_rowhome.captured (kind, name, id, old, new, keys) values ('d', 'none', 'ROLES', rowhome.settings(), it.sql,
      array[pg_rowhome.catalog_key(), pg_rowhome.schema_key('x', pg_rowhome.large_object_space(), 'w')]
        || array(select pg_rowhome.schema_key('x', name, 'w') from pg_rowhome.tables where facts @> '{"holds_names": true}'));
  end loop;
  update pg_rowhome.schema_version set version = version + 1;
  perform pg_rowhome.outdate_descriptions('ROLES');
  update pg_rowhome.captured set old = after where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id() and statement = number and kind = 'R';
end $$;
