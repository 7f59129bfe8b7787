-- Takes out all that is rowhome's. The capture triggers go with their functions.

do $$
declare it record;
begin
  for it in select (pg_identify_object(classid, objid, 0)).* from pg_depend
    where deptype = 'e' and refobjid = (select oid from pg_extension where extname = 'plpgsql') and objid >= 16384
  loop
    continue when it.identity !~ '^rowhome';
    execute format('alter extension plpgsql drop %s %s', it.type, it.identity);
  end loop;
  for it in select evtname from pg_event_trigger where evtname like 'rowhome\_%' loop
    execute format('drop event trigger %I', it.evtname);
  end loop;
end $$;

drop schema if exists rowhome, pg_rowhome cascade;
revoke set on parameter rowhome.reads from public;
