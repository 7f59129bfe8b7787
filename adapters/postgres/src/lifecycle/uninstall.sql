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
  if to_regclass('pg_rowhome.publications') is not null then
    for it in select pubname, string_agg(pnnspid::regnamespace::text, ', ') as schemas, p.oid
      from pg_rowhome.publications join pg_publication p on p.oid = publication join pg_publication_namespace on pnpubid = p.oid group by 1, 3
    loop
      execute format('alter publication %I drop tables in schema %s', it.pubname, it.schemas);
      update pg_publication set puballtables = true where oid = it.oid;
    end loop;
  end if;
  if current_setting('is_superuser')::bool then revoke set on parameter rowhome.reads, rowhome.writes from public; end if;
end $$;

drop schema if exists rowhome, pg_rowhome cascade;
