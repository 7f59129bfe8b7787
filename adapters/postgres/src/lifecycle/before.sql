-- Statements for the taker of a copy, to run on its empty database: what pg_dump leaves out or gives to whoever restores.

with schemas as (select * from pg_namespace where nspname !~ '^(pg_|information_schema$|rowhome(_loan)?$)' and nspname <> 'pg_rowhome'),
roles as (select * from pg_roles where rolname !~ '^pg_' and not pg_rowhome.is_restricted()),
-- From 16 on a membership has more options, and only its grantor can revoke it.
memberships as (select concat(format('grant %s to %s', roleid::regrole, member::regrole), case
    when to_jsonb(m) ? 'set_option' then concat(format(' with admin %s, inherit %s, set %s', admin_option::text, to_jsonb(m) ->> 'inherit_option', to_jsonb(m) ->> 'set_option'),
      ' granted by ' || nullif(grantor, 10)::regrole)
    when admin_option then ' with admin option' end) as statement
  from pg_auth_members m where member >= 16384 and not pg_rowhome.is_restricted())
select statement from (
  -- Its own superusers stay as they are. A restricted taker has been asked to make the roles.
  select 1, 0::oid, format('do %L', format('begin
      if not exists (select from pg_roles where rolname = %1$L) then create role %1$I; end if;
      if not (select rolsuper from pg_roles where rolname = %1$L) then
        alter role %1$I %2$s password %3$L %4$s; alter role %1$I reset all; end if;
      if not (select rolsuper or %5$L or rolvaliduntil is null from pg_roles where rolname = %1$L) then alter role %1$I valid until ''infinity''; end if; end',
    rolname, concat_ws(' ', case when not rolsuper then 'no' else '' end || 'superuser', case when not rolinherit then 'no' else '' end || 'inherit',
      case when not rolcreaterole then 'no' else '' end || 'createrole', case when not rolcreatedb then 'no' else '' end || 'createdb',
      case when not rolcanlogin then 'no' else '' end || 'login', case when not rolreplication then 'no' else '' end || 'replication',
      case when not rolbypassrls then 'no' else '' end || 'bypassrls', 'connection limit', rolconnlimit),
    pg_rowhome.password_of(oid), 'valid until ' || quote_literal(rolvaliduntil), rolvaliduntil is not null))
  from roles
  -- What the taker has granted to these roles goes. A grant waits for its grantor's, so they are tried in rounds.
  union all select 2, 0, format('do %L', format($do$declare
      members oid[] := array(select oid from pg_roles where rolname = any (%L) and not rolsuper); waiting text[] := %L; trying text[]; it text;
    begin
      for it in select format('revoke %%s from %%s', roleid::regrole, member::regrole)
          || case when to_jsonb(m) ? 'set_option' then format(' granted by %%s cascade', grantor::regrole) else '' end
        from pg_auth_members m where member = any (members) and (roleid < 16384 or pg_get_userbyid(roleid) = any (%1$L))
        union all select format('revoke all on database %%I from %%s cascade', datname, grantee::regrole)
        from pg_database, aclexplode(datacl) where datname = current_database() and grantee = any (members)
        union all select format('revoke all on parameter %%I from %%s cascade', parname, grantee::regrole)
        from pg_parameter_acl, aclexplode(paracl) where grantee = any (members)
      loop execute it; end loop;
      while waiting <> '{}' loop
        trying := waiting; waiting := '{}';
        foreach it in array trying loop
          begin execute it; exception when insufficient_privilege then waiting := waiting || it; end;
        end loop;
        if waiting = trying then execute waiting[1]; end if;
      end loop;
    end$do$, array(select rolname from roles), array(select statement from memberships)))
  where not pg_rowhome.is_restricted()
  union all select 2, 1, format('grant %s on parameter %I to %s %s', privilege_type, parname,
    case grantee when 0 then 'public' else grantee::regrole::text end, case when is_grantable then 'with grant option' end)
  from pg_parameter_acl, aclexplode(paracl) where grantee <> 10 and parname !~ '^rowhome[.]' and not pg_rowhome.is_restricted()
  union all select 3, 0, pg_rowhome.on_database('alter database %I owner to ' || replace(datdba::regrole::text, '%', '%%'))
  from pg_database where datname = current_database() and not pg_rowhome.is_restricted()
  union all select 3, 1, pg_rowhome.on_database('comment on database %I is ' || replace(quote_literal(description), '%', '%%'))
  from pg_shdescription join pg_database on oid = objoid where datname = current_database() and classoid = 'pg_database'::regclass
  union all select 4, 0, pg_rowhome.on_database('revoke all on database %I from public')
  union all select 5, 0, pg_rowhome.on_database(format('grant %s on database %%I to %s %s', privilege_type,
    case grantee when 0 then 'public' else replace(grantee::regrole::text, '%', '%%') end, case when is_grantable then 'with grant option' end))
  from pg_database, aclexplode(coalesce(datacl, acldefault('d', datdba))) where datname = current_database()
  union all select 6, 0, 'drop schema public' where 'public' not in (select nspname from schemas)
  union all select 7, oid, format('create schema if not exists %1$I; alter schema %1$I owner to %2$s', nspname, nspowner::regrole) from schemas
  where not exists (select from pg_depend where classid = 'pg_namespace'::regclass and objid = schemas.oid and deptype = 'e')
  -- Only a superuser can give an object to a role that may not create it there.
  union all select 8, 0, format('grant create on schema %s to %s', namespace, owner) from pg_rowhome.owners() where pg_rowhome.is_restricted()
  union all select 9, oid, format('do %L', format('begin set local role %1$s; %2$s; reset role; exception when insufficient_privilege then %2$s; end',
    extowner::regrole, format('create extension if not exists %I schema %s version %L cascade', extname, extnamespace::regnamespace, extversion)))
  from pg_extension where extname <> 'plpgsql'
) step (place, object, statement) order by place, object
