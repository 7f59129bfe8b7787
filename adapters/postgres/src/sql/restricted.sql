-- A restricted installation is one by an account that is no superuser. It cannot write the catalogs or act for every
-- role, so it refuses what would need that. `side.rs` gives its schema another name, in all of this SQL.

create or replace function pg_rowhome.is_restricted() returns bool language sql immutable as $$
  select not starts_with('pg_rowhome', 'pg_')
$$;

-- For a role whose statement the sidecar must repeat or finish.
create or replace function pg_rowhome.require_role(role name) returns void language plpgsql as $$
begin
  if pg_rowhome.is_restricted() and not pg_has_role(role, case when current_setting('server_version_num')::int < 160000 then 'member' else 'set' end) then
    perform pg_rowhome.refuse(format('the sidecar is no superuser, and cannot act for %I', role),
      format('Use another role, or have its administrator run GRANT %I TO %I.', role, current_user));
  end if;
end $$;

create or replace function pg_rowhome.refuse_obstacles(role name) returns void language plpgsql as $$
begin
  if not pg_rowhome.is_restricted() then return; end if;
  perform pg_rowhome.require_role(role);
  perform pg_rowhome.refuse('the sidecar is no superuser, and ' || what, fix) from pg_rowhome.obstacles();
end $$;

create or replace function pg_rowhome.give(function regprocedure, role regrole) returns void language plpgsql as $$
declare lends bool := pg_rowhome.is_restricted() and not has_schema_privilege(role, 'pg_rowhome', 'create');
begin
  if lends then
    -- Two grants on one schema would fail each other, where this lock makes one wait.
    perform from pg_rowhome.schema_version for update;
    execute format('grant create on schema pg_rowhome to %s', role);
  end if;
  execute format('alter function %s owner to %s', function, role);
  if lends then execute format('revoke create on schema pg_rowhome from %s', role); end if;
end $$;
