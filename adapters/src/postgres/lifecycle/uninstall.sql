-- Takes out all that is rowhome's. The triggers go with their functions.

do $$
declare it record;
begin
  for it in select (pg_identify_object(classid, objid, 0)).* from pg_depend
    where deptype = 'e' and refobjid = (select oid from pg_extension where extname = 'plpgsql') and objid >= 16384
  loop
    continue when it.identity !~ '^rowhome';
    execute format('alter extension plpgsql drop %s %s', it.type, it.identity);
  end loop;
  if current_setting('is_superuser')::bool then revoke set on parameter rowhome.reads from public; end if;
end $$;

drop schema if exists rowhome, pg_rowhome cascade;
