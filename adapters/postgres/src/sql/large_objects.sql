-- Large objects fire no trigger. So a transaction notes those that it may have written, and logs what has become of each.
--
-- The proxy sends a client's calls to the functions below, which note their object. One that is removed is known by its
-- lock. If other code has written some, all are searched for new rows, which is slow and as safe.

create or replace function pg_rowhome.large_object_space() returns text language sql immutable as $$
  select 'pg_catalog.pg_largeobject'
$$;

-- A number that is new gets the kind `n`, and any other `r`. With `is_sure` it is logged even if it has no new row.
create or replace function pg_rowhome.note_large_object(object oid, kind text, is_sure bool) returns void language plpgsql as $$
begin
  if pg_rowhome.is_restricted() then
    perform pg_rowhome.refuse('the sidecar is no superuser, and cannot replicate large objects', 'Store the data in a bytea column.');
  end if;
  if not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
  insert into pg_rowhome.captured (kind, id, old, keys) values ('O', object, is_sure, array[pg_rowhome.schema_key('s', pg_rowhome.large_object_space(), 'w'),
    kind::bytea || decode('80', 'hex') || pg_rowhome.space(pg_rowhome.large_object_space()) || int4send(1) || oidsend(object)]);
end $$;

-- Gives `result` back. In a read-only transaction an object can be opened for writing, and `probe` sees that it is not written.
create or replace function rowhome.touched(result anyelement, object oid, is_new bool) returns anyelement language plpgsql security definer as $$
begin
  if object <> 0 and not current_setting('transaction_read_only')::bool then
    perform pg_rowhome.note_large_object(object, case when is_new then 'n' else 'r' end, false);
  end if;
  return result;
end $$;

create or replace function rowhome.created(object oid) returns oid language plpgsql as $$
begin
  return rowhome.touched(object, object, true);
end $$;

-- Most of these are inlined, so that their errors are the server's own.
create or replace function rowhome.lo_creat(int) returns oid language sql as 'select rowhome.created(pg_catalog.lo_creat($1))';
create or replace function rowhome.lo_create(oid) returns oid language sql as 'select rowhome.created(pg_catalog.lo_create($1))';
create or replace function rowhome.lo_import(text) returns oid language sql as 'select rowhome.created(pg_catalog.lo_import($1))';
create or replace function rowhome.lo_import(text, oid) returns oid language sql as 'select rowhome.created(pg_catalog.lo_import($1, $2))';
create or replace function rowhome.lo_from_bytea(oid, bytea) returns oid language sql as 'select rowhome.created(pg_catalog.lo_from_bytea($1, $2))';
create or replace function rowhome.lo_open(oid, int) returns int language sql as $$
  select rowhome.touched(pg_catalog.lo_open($1, $2), case when $2 operator(pg_catalog.&) 131072 operator(pg_catalog.<>) 0 then $1 end, false)
$$;
create or replace function rowhome.lo_put(oid, bigint, bytea) returns void language plpgsql strict as $$
begin
  perform pg_catalog.lo_put($1, $2, $3), rowhome.touched(0, $1, false);
end $$;

-- How many rows of large objects this connection has written, and how many objects it has removed.
create or replace function pg_rowhome.large_object_writes() returns bigint[] language sql as $$
  select array[pg_stat_get_xact_tuples_inserted('pg_largeobject'::regclass) + pg_stat_get_xact_tuples_updated('pg_largeobject'::regclass)
      + pg_stat_get_xact_tuples_inserted('pg_largeobject_metadata'::regclass) + pg_stat_get_xact_tuples_updated('pg_largeobject_metadata'::regclass),
    pg_stat_get_xact_tuples_deleted('pg_largeobject_metadata'::regclass)]
$$;

-- Notes what has been written since the counts were `before`. Unless `searches`, all but removals are noted already.
-- The rows that this transaction wrote have no age. Nor have those of later ones, and to log those again does no harm.
create or replace function pg_rowhome.find_large_objects(before bigint[], searches bool) returns void language plpgsql
set enable_seqscan = on as $$
declare
  now bigint[] := pg_rowhome.large_object_writes();
  known oid[];
begin
  if now = before then return; end if;
  if current_setting('transaction_read_only')::bool then
    raise read_only_sql_transaction using message = 'cannot write a large object in a read-only transaction';
  end if;
  if now[2] <> before[2] then
    known := array(select id::oid from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id() and kind = 'O' and old::bool);
    perform pg_rowhome.note_large_object(objid, 'r', true) from (
      select objid from pg_rowhome.held_locks() where locktype = 'object' and classid = 'pg_largeobject'::regclass except select unnest(known)) removed;
  end if;
  if now[1] <> before[1] and searches then
    -- A new object that is run again has another number, whose key would be missing again.
    perform pg_rowhome.note_large_object(oid, case when bool_or(is_new) then 'n' else 'r' end, false) from (
      select oid, true from pg_largeobject_metadata where age(xmin) <= 0 union select loid, false from pg_largeobject where age(xmin) <= 0) fresh (oid, is_new)
    group by oid;
  end if;
end $$;

-- For a GRANT, a COMMENT and the like. The server names the objects of all but grants.
create or replace function pg_rowhome.note_named_large_objects(sql text, objects oid[]) returns void language plpgsql as $$
begin
  perform pg_rowhome.note_large_object(oid, 'r', true) from (
    select oid from pg_largeobject_metadata where oid = any (objects || array(
      select number[1]::oid from regexp_matches(sql, '\m0*(\d{1,10})\M', 'g') number where number[1]::bigint < 1::bigint << 32))
    union select oid from pg_largeobject_metadata where sql ~* '\m0[xob]|\d_\d' and age(xmin) <= 0) named;
end $$;

-- Records the noted objects as they are now. Each gets its owner, its grants and a list of its pages, and then the new pages.
create or replace function pg_rowhome.record_large_objects() returns void language plpgsql as $$
declare
  it record;
  pages record;
begin
  for it in select id::oid as object, bool_or(old::bool) as is_sure from pg_rowhome.captured
    where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id_if_assigned() and kind = 'O' group by 1 order by 1
  loop
    continue when not (it.is_sure or exists (select from pg_largeobject_metadata where oid = it.object and age(xmin) <= 0)
      or exists (select from pg_largeobject where loid = it.object and age(xmin) <= 0));
    -- The server lets two transactions write one object. They take turns from here on, so each logs what the last has left.
    update pg_largeobject_metadata set lomowner = lomowner where oid = it.object;
    if not found then delete from pg_largeobject where loid = it.object; end if;
    insert into pg_rowhome.captured (kind, name, new) values ('B', it.object, coalesce((
      select jsonb_build_object('owner', pg_get_userbyid(lomowner), 'grants', lomacl::text, 'comment', obj_description(oid, 'pg_largeobject'),
        'pages', (select coalesce(range_agg(int8range(pageno, pageno, '[]')), '{}')::text from pg_largeobject where loid = it.object))
      from pg_largeobject_metadata where oid = it.object), '{}'));
    for pages in select min(pageno) as first, max(pageno) as last from pg_largeobject where loid = it.object and age(xmin) <= 0 group by pageno / 256 order by 1 loop
      insert into pg_rowhome.captured (kind, name, new)
      select 'B', it.object, json_build_object('data', json_object_agg(pageno, encode(data, 'base64'))) from pg_largeobject
      where loid = it.object and pageno between pages.first and pages.last and age(xmin) <= 0;
    end loop;
  end loop;
end $$;

-- Comes before a change to roles, which other regions must make with the objects as they are here.
create or replace function rowhome.record_large_objects(token bytea) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  perform pg_rowhome.record_large_objects();
end $$;

-- The applier's side of one such record.
create or replace function pg_rowhome.put_large_object(object oid, record jsonb) returns void language plpgsql as $$
declare
  class constant oid := 'pg_largeobject'::regclass;
  here oid := (select oid from pg_database where datname = current_database());
  owner oid := quote_ident(record ->> 'owner')::regrole;
  grants aclitem[] := record ->> 'grants';
  pages int8multirange := coalesce(record ->> 'pages', '{}');
begin
  if record ? 'data' then
    delete from pg_largeobject where loid = object and pageno = any (array(select jsonb_object_keys(record -> 'data')::int));
    insert into pg_largeobject select object, key::int, decode(value, 'base64') from jsonb_each_text(record -> 'data');
    return;
  end if;
  if owner is null then
    delete from pg_largeobject_metadata where oid = object;
  else
    update pg_largeobject_metadata set (lomowner, lomacl) = (owner, grants) where oid = object;
    if not found then insert into pg_largeobject_metadata values (object, owner, grants); end if;
  end if;
  delete from pg_largeobject where loid = object and not pages @> pageno::bigint;
  delete from pg_description where (objoid, classoid) = (object, class);
  insert into pg_description select object, class, 0, record ->> 'comment' where record ->> 'comment' is not null;
  -- The server's own roles cannot be dropped, and have no such rows.
  delete from pg_shdepend where (dbid, classid, objid) = (here, class, object);
  insert into pg_shdepend select here, class, object, 0, 'pg_authid'::regclass, role, case role when owner then 'o' else 'a' end::"char"
  from (select owner union select unnest(array[grantor, grantee]) from aclexplode(nullif(grants, '{}'))) roles (role) where role >= 12000;
end $$;

-- For `verify`. A copy fills holes with zeros, so only the length and what is not zero count.
create or replace function pg_rowhome.large_object_digest(object oid) returns text language plpgsql stable as $$
begin
  return (select concat(coalesce(max(pageno * (current_setting('block_size')::bigint / 4) + length(data)), 0), ' ',
      sum(hashtextextended(concat(pageno, filled), 0)::numeric) filter (where filled <> ''))
    from pg_largeobject, rtrim(encode(data, 'hex'), '0') filled where loid = object);
end $$;
