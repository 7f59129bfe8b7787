-- A tablespace is a folder of one server, so each region has its own. A schema change is logged without its tablespaces,
-- and with a list of where it has put what. Another region moves those to its tablespace of that name, if it has one.

-- Where the relations are that the running schema change has made or moved. The default tablespace has no name.
create or replace function pg_rowhome.placed(sql text, rels oid[]) returns jsonb language plpgsql as $$
declare
  placed jsonb;
  culprit text;
begin
  if sql !~* '\mtablespace\M' and current_setting('default_tablespace') = '' then return null; end if;
  select jsonb_object_agg(pg_rowhome.name_of(c.oid), coalesce(spcname, '')), min(spcname) into placed, culprit
  from pg_rowhome.replicated() c left join pg_tablespace t on t.oid = reltablespace
  where c.oid = any (rels || array(select indexrelid from pg_index where indrelid = any (rels))) and relkind in ('r', 'p', 'm', 'i', 'I')
    and (select age(xmin) from pg_class where oid = c.oid) <= 0;
  if culprit is not null then
    if pg_rowhome.is_restricted() then
      perform pg_rowhome.refuse(format('the sidecar is no superuser, and cannot replicate what is in the tablespace %s', culprit),
        'Use the database''s default tablespace.');
    end if;
    perform pg_rowhome.need_second_form('a tablespace');
  end if;
  return placed;
end $$;

create or replace function pg_rowhome.place(placed jsonb) returns void language plpgsql strict as $$
declare it record;
begin
  for it in select c.oid::regclass as rel, value as wanted, spcname from jsonb_each_text(placed) join pg_class c on c.oid = to_regclass(key)
    join pg_database on datname = current_database()
    left join pg_tablespace t on case value when '' then t.oid = dattablespace else spcname = value end
    where t.oid is distinct from coalesce(nullif(reltablespace, 0), dattablespace)
  loop
    begin
      if it.spcname is null then raise undefined_object using message = 'this server has none of that name'; end if;
      execute format('alter table %s set tablespace %I', it.rel, it.spcname);
    exception when undefined_object or insufficient_privilege or disk_full or io_error or undefined_file then
      raise log 'rowhome cannot move % to the tablespace %: %', it.rel, it.wanted, sqlerrm;
    end;
  end loop;
end $$;

-- A partition or a copy of a table goes where that is in this region, whatever its maker may do here. This lets a role use
-- all tablespaces, and gives the statement that takes that back.
create or replace function pg_rowhome.lend_tablespaces(role text) returns text language plpgsql as $$
declare names text := (select string_agg(quote_ident(spcname), ', ') from pg_tablespace
  where oid >= 16384 and not pg_rowhome.is_restricted() and not has_tablespace_privilege(role, oid, 'create'));
begin
  if names is null then return null; end if;
  execute format('grant create on tablespace %s to %I', names, role);
  return format('revoke create on tablespace %s from %I', names, role);
end $$;

-- Takes this server's tablespaces from a role that another region has dropped. Tells whether it had any.
create or replace function pg_rowhome.free_tablespaces(complaint text) returns bool language plpgsql as $$
declare it record;
begin
  for it in select spcname, r.oid::regrole as role, deptype from pg_shdepend join pg_tablespace t on t.oid = objid join pg_roles r on r.oid = refobjid
    where classid = 'pg_tablespace'::regclass and strpos(complaint, rolname) > 0 and complaint ~ ('(^|\W)' || regexp_replace(rolname, '\W', '.', 'g') || '(\W|$)')
  loop
    raise log 'rowhome takes the tablespace % from the role %, which another region has dropped', it.spcname, it.role;
    execute format(case it.deptype when 'o' then 'alter tablespace %I owner to current_user' else 'revoke all on tablespace %I from %s cascade' end, it.spcname, it.role);
  end loop;
  return found;
end $$;
