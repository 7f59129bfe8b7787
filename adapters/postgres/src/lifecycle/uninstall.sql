-- Takes out all that is rowhome's. The triggers go with their functions.

do $$
declare it record;
begin
  -- From PostgreSQL 17 on, a table takes its types along, and fails if they have gone before it.
  for it in select classid, objid, named.* from pg_depend, pg_identify_object(classid, objid, 0) named
    where deptype = 'e' and refobjid = (select oid from pg_extension where extname = 'plpgsql') and objid >= 16384
    order by classid = 'pg_type'::regclass
  loop
    continue when it.identity !~ '^rowhome'
      or not exists (select from pg_depend where (classid, objid, deptype) = (it.classid, it.objid, 'e'));
    execute format('alter extension plpgsql drop %s %s', it.type, it.identity);
  end loop;
  if current_setting('is_superuser')::bool then revoke set on parameter rowhome.reads from public; end if;
end $$;

drop schema if exists rowhome, pg_rowhome cascade;
