-- Keeps capture in step with the schema, at a cost that follows what a statement changed and nothing else.
--
-- A change locks what it changes. Of the locked relations that it can reach, only those whose catalog rows have a new
-- version are looked at. Their neighbours are looked at only if what they can see of them has changed.

create or replace function pg_rowhome.held_locks() returns setof pg_locks language plpgsql as $$
begin
  return query select * from pg_locks where pid = pg_backend_pid() and granted;
end $$;

-- The relations that are the users' own, and the same in every region.
create or replace function pg_rowhome.replicated() returns setof pg_class language sql stable as $$
  select * from pg_class where oid >= 16384 and relpersistence <> 't'
    and relnamespace not in ('rowhome'::regnamespace, 'pg_rowhome'::regnamespace, 'pg_toast'::regnamespace)
    -- `obstacles` lets these be only where no other role can write them.
    and not (pg_rowhome.is_restricted() and relkind in ('r', 'p', 'm', 'S') and relowner in (select oid from pg_roles where rolsuper))
$$;

-- The relations that this transaction has locked to change them, and whom that keeps off, as `schema_key` names them.
create or replace function pg_rowhome.locked() returns table (rel oid, users text) language plpgsql as $$
#variable_conflict use_column
begin
  return query
  select relation, min(case mode when 'AccessExclusiveLock' then '' when 'ShareUpdateExclusiveLock' then null else 'w' end) from pg_rowhome.held_locks()
  where relation >= 16384 and mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock') group by relation;
end $$;

-- A crash would empty an unlogged table in one region only.
create or replace function pg_rowhome.make_logged(rels oid[]) returns void language plpgsql as $$
declare it record;
begin
  loop
    -- A logged table cannot refer to an unlogged one, so parents go first. A table takes its own sequences along.
    select c.oid::regclass as rel, relkind into it from pg_rowhome.replicated() c
    where relpersistence = 'u' and relkind in ('r', 'S') and c.oid = any (rels)
    order by relkind = 'S', exists (select from pg_constraint join pg_class parent on parent.oid = confrelid
      where conrelid = c.oid and confrelid <> c.oid and parent.relpersistence = 'u')
    limit 1;
    exit when not found;
    execute format('alter %s %s set logged', case it.relkind when 'S' then 'sequence' else 'table' end, it.rel);
  end loop;
end $$;

-- A publication of all tables would have the side tables too, which no subscriber has. So it becomes one of all the users'
-- schemas, and is given each new one. Only a superuser can have made it.
create or replace function pg_rowhome.sync_publications() returns void language plpgsql as $$
declare it record;
begin
  if exists (select from pg_publication where puballtables) and not pg_rowhome.is_restricted() then
    with narrowed as (update pg_publication set puballtables = false where puballtables returning oid)
    insert into pg_rowhome.publications select oid from narrowed on conflict do nothing;
  end if;
  delete from pg_rowhome.publications where publication not in (select oid from pg_publication);
  for it in select pubname, nspname from pg_rowhome.publications join pg_publication p on p.oid = publication, pg_namespace n
    where nspname !~ '^(pg_|information_schema$|rowhome$)' and not exists (select from pg_publication_namespace where (pnpubid, pnnspid) = (p.oid, n.oid))
  loop
    execute format('alter publication %I add tables in schema %I', it.pubname, it.nspname);
  end loop;
end $$;

-- The versions of the catalog rows that describe a relation, as two digests. Equal stamps mean that none of those has been
-- written. They are sorted, or another plan would give another stamp. The first digest, its basis, leaves out what capture
-- does not rest on: ordinary indexes, and how many tables refer to each of its keys.
create or replace function pg_rowhome.stamp(rel oid) returns bytea language plpgsql stable
set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_column
declare
  basis text;
  versions text;
  own_type oid;
begin
  select string_agg(concat(xmin, ctid), '' order by ctid, xmin::text) filter (where is_basis), string_agg(concat(xmin, ctid), '' order by ctid, xmin::text)
  into basis, versions from (
    select xmin, ctid, true as is_basis from pg_class where oid = rel
    union all select xmin, ctid, true from pg_attribute where attrelid = rel and attnum > 0
    union all select xmin, ctid, indisunique or indisexclusion or indexprs is not null or indpred is not null or 16384 <= any (indclass)
        -- With no primary key, the applier finds rows by any index.
        or not bool_or(indisprimary) over ()
      from pg_index where indrelid = rel
    union all select xmin, ctid, true from pg_constraint where conrelid = rel
    union all select xmin, ctid, true from pg_inherits where inhrelid = rel
    union all select xmin, ctid, true from pg_attrdef where adrelid = rel
    union all select xmin, ctid, tgconstrrelid = 0 or not tgisinternal from pg_trigger where tgrelid = rel
    union all select xmin, ctid, true from pg_rewrite where ev_class = rel
    union all select xmin, ctid, true from pg_policy where polrelid = rel
    union all select xmin, ctid, true from pg_sequence where seqrelid = rel
    union all select xmin, ctid, true from pg_description where objoid = rel and classoid = 'pg_class'::regclass and objsubid = 0
    union all select xmin, ctid, not (classid in ('pg_constraint'::regclass, 'pg_rewrite'::regclass) or classid = 'pg_class'::regclass and deptype = 'a')
      from pg_depend where refclassid = 'pg_class'::regclass and refobjid = rel) versions;
  basis := basis || array(select distinct conindid from pg_rowhome.references_to(rel) order by 1)::text;
  for own_type in select atttypid from pg_attribute where attrelid = rel and attnum > 0 and atttypid >= 16384 order by attnum loop
    basis := basis || (select string_agg(concat(version.xmin, version.ctid), '' order by version.ctid, version.xmin::text)
      from pg_rowhome.types_in(own_type) t, lateral (
      select xmin, ctid from pg_type where oid = t.oid
      union all select xmin, ctid from pg_constraint where contypid = t.oid
      union all select xmin, ctid from pg_attribute where attrelid = t.typrelid and attnum > 0) version);
  end loop;
  return substr(sha256(convert_to(concat(current_setting('server_version_num'), basis), 'UTF8')), 1, 16) || substr(sha256(convert_to(versions, 'UTF8')), 1, 16);
end $$;

-- Those of these relations that have changed since they were last looked at.
create or replace function pg_rowhome.changed_among(rels oid[]) returns oid[] language plpgsql stable as $$
#variable_conflict use_column
begin
  return array(select c.oid from unnest(rels) given (rel), lateral (select oid from pg_rowhome.replicated()
      where oid = given.rel and relkind in ('r', 'p', 'm', 'v', 'f', 'S') offset 0) c
    where pg_rowhome.stamp(c.oid) is distinct from (select substr(stamp, 1, 32) from pg_rowhome.stamps s where s.rel = c.oid));
end $$;

-- Those of the relations that a transaction has locked which its running schema change may have changed. One that only adds
-- reaches no further than the neighbours of what it has `made`. So a long migration does not look at its earlier work again.
create or replace function pg_rowhome.within_reach(tag text, sql text, made jsonb, locked oid[]) returns oid[] language plpgsql stable as $$
#variable_conflict use_column
declare
  family oid[] := array(select to_regclass(format('%I.%I', it ->> 'schema', it ->> 'name')) from jsonb_array_elements(made -> 'objects') it
    where it ->> 'kind' = 'relation');
  generation oid[];
begin
  if made is null or tag !~ '^CREATE (TABLE|INDEX|VIEW|SEQUENCE|FUNCTION|PROCEDURE|TYPE|DOMAIN)$'
    and not (tag = 'ALTER TABLE' and sql !~* '\m(drop|detach|inherit|type|rename|schema|owner|of|all|u&)\M')
  then
    return locked;
  end if;
  family := family || array(select indrelid from pg_index where indexrelid = any (family));
  generation := family;
  while generation <> '{}' loop
    generation := array(select inhrelid from pg_inherits where inhparent = any (generation) and inhrelid = any (locked));
    family := family || generation;
  end loop;
  return array(select distinct near.rel from unnest(family) member, lateral (select member
      union all select confrelid from pg_constraint where conrelid = member
      union all select conrelid from pg_rowhome.references_to(member) where tag <> 'CREATE INDEX'
      union all select inhparent from pg_inherits where inhrelid = member
      union all select seq from pg_rowhome.sequences_of(member) where tag ~ 'TABLE'
      union all select refobjid from pg_depend where classid = 'pg_class'::regclass and objid = member and refclassid = 'pg_class'::regclass
    ) near (rel) where near.rel = any (locked));
end $$;

-- What the running schema change has changed, of what it could reach. A type changes without a lock on the tables that hold it.
create or replace function pg_rowhome.changed_by(tag text, sql text, reached oid[]) returns oid[] language plpgsql stable as $$
#variable_conflict use_column
declare changed oid[] := pg_rowhome.changed_among(reached);
begin
  if tag in ('CREATE TABLE', 'CREATE INDEX') then return changed; end if;
  if tag ~ '^(ALTER (TYPE|DOMAIN)|DROP (OWNED|EXTENSION))' or tag ~ '^DROP ' and sql ~* '\mcascade\M' or exists (
    select from unnest(changed) rel, lateral (select reltype from pg_class where oid = rel offset 0) c,
      lateral (select typarray from pg_type where oid = reltype offset 0) t, lateral (select from pg_depend
        where refclassid = 'pg_type'::regclass and refobjid = any (array[reltype, typarray]) and objid <> typarray offset 0) holder)
  then
    changed := changed || pg_rowhome.changed_among(array(select rel from pg_rowhome.stamps where has_own_types and rel <> all (changed)));
  end if;
  return changed;
end $$;

-- The tables whose capture rests on this one: its partitions, and those that refer to it.
create or replace function pg_rowhome.dependents(rel oid) returns setof oid language plpgsql stable as $$
#variable_conflict use_column
begin
  return query select conrelid from pg_rowhome.references_to(rel) where conrelid <> rel
    union select inhrelid from pg_inherits where inhparent = rel;
end $$;

-- All that those can see of it.
create or replace function pg_rowhome.face(rel oid) returns text language plpgsql stable as $$
#variable_conflict use_column
begin
  if not exists (select from pg_inherits where inhparent = rel) and not exists (select from pg_rowhome.references_to(rel)) then
    return null;
  end if;
  return concat(pg_rowhome.name_of(rel), pg_rowhome.name_of(pg_partition_root(rel)),
    array(select concat(col, pg_rowhome.sequence_key(seq), pg_rowhome.is_ordered(seq)) from pg_rowhome.sequences_of(rel) order by 1),
    array(select concat(conindid, place, col, type::regtype, coll::regcollation, form)
      from (select distinct conindid from pg_rowhome.references_to(rel)) referenced, pg_rowhome.index_parts(conindid) order by 1));
end $$;

-- A table's stored expressions, with the checks of its domains.
create or replace function pg_rowhome.trees_in(rel oid) returns text[] language plpgsql stable as $$
begin
  return array(select pg_rowhome.expressions_of(rel) union all select conbin::text from pg_constraint where conrelid = rel and conbin is not null
    union all select conbin::text from pg_attribute, pg_rowhome.types_in(atttypid) t join pg_constraint on contypid = t.oid
    where attrelid = rel and attnum > 0 and atttypid >= 16384);
end $$;

-- Whether a table's capture may rest on a user's function, operator or class of them, which change without a lock on it.
create or replace function pg_rowhome.has_own_code(rel oid) returns bool language plpgsql stable as $$
begin
  return array_to_string(pg_rowhome.trees_in(rel), '') ~ '(funcid|opno|type) \d{5}' or exists (select from pg_index where indrelid = rel and 16384 <= any (indclass));
end $$;

-- The versions of the functions that its code may reach. It follows the stamp of a table that has some.
create or replace function pg_rowhome.code_stamp(rel oid) returns bytea language plpgsql stable as $$
declare routines oid[] := pg_rowhome.routines_reached(pg_rowhome.trees_in(rel));
begin
  return (select sha256(string_agg(concat(oid, ' ', xmin, ctid), '' order by oid)::bytea) from pg_proc where oid = any (routines));
end $$;

-- The relations whose capture or description may have gone out of date, though their own catalog rows are as they were.
create or replace function pg_rowhome.outdated_by(tag text, sql text) returns oid[] language plpgsql stable as $$
#variable_conflict use_column
begin
  if tag is null or tag = 'ALTER EXTENSION' then
    return array(select oid from pg_rowhome.replicated() where relkind in ('r', 'p', 'm', 'v', 'f', 'S'));
  elsif tag ~ 'EXTENSION$' or tag ~ '^ALTER (SCHEMA|COLLATION|OPERATOR|DOMAIN|TYPE)' and sql ~* '\m(rename|set)\M' then
    -- Generated functions name these, and have paths of schemas.
    return array(select rel from pg_rowhome.stamps where has_own_code or has_own_types and tag = 'ALTER SCHEMA'
      union select rel from pg_rowhome.tables where runs_user_code or skips_checks
      union select c.oid from pg_rowhome.replicated() c join pg_namespace n on n.oid = relnamespace
        where tag = 'ALTER SCHEMA' and age(n.xmin) <= 0 and relkind in ('r', 'p', 'm', 'v', 'f', 'S')
      union select coalesce((select indrelid from pg_index where indexrelid = objid), objid) from pg_depend
        where tag in ('ALTER SCHEMA', 'ALTER COLLATION') and refclassid = 'pg_collation'::regclass and classid = 'pg_class'::regclass);
  elsif tag ~ '(FUNCTION|PROCEDURE|ROUTINE|AGGREGATE|OPERATOR|CAST|DOMAIN|TYPE|CLASS|FAMILY)$' and tag <> 'CREATE TYPE' or tag = 'START' then
    return array(select rel from (select rel, stamp from pg_rowhome.stamps where has_own_code offset 0) s
      where substr(stamp, 33) <> coalesce(pg_rowhome.code_stamp(rel), ''));
  end if;
  return '{}';
end $$;

-- The tables that take ids from a sequence.
create or replace function pg_rowhome.tables_of(seq oid) returns setof oid language plpgsql stable as $$
begin
  return query select refobjid from pg_depend where classid = 'pg_class'::regclass and objid = seq and refclassid = 'pg_class'::regclass
    union select (select adrelid from pg_attrdef where oid = objid) from pg_depend
    where refclassid = 'pg_class'::regclass and refobjid = seq and classid = 'pg_attrdef'::regclass;
end $$;

-- Notes that a relation has been looked at. Gives the tables that must be looked at for its sake.
create or replace function pg_rowhome.restamp(rel oid, is_table bool, has_own_code bool) returns setof oid language plpgsql as $$
declare
  before pg_rowhome.stamps := (select s from pg_rowhome.stamps s where s.rel = restamp.rel);
  face text := case when is_table then pg_rowhome.face(rel) end;
  name name := (select relname from pg_class where oid = rel);
begin
  insert into pg_rowhome.stamps values (rel, pg_rowhome.stamp(rel) || coalesce(case when has_own_code then pg_rowhome.code_stamp(rel) end, ''),
    face, name, has_own_code,
    is_table and exists (select from pg_attribute where attrelid = rel and attnum > 0 and atttypid >= 16384))
  on conflict on constraint stamps_pkey do update set (stamp, face, name, has_own_code, has_own_types, description) =
    (excluded.stamp, excluded.face, excluded.name, excluded.has_own_code, excluded.has_own_types, null);
  if before.name <> name then
    update pg_rowhome.stamps set description = null where strpos(description, trim('"' from to_json(before.name)::text)) > 0;
  end if;
  if face is distinct from before.face then return query select pg_rowhome.dependents(rel); end if;
end $$;

-- Brings capture up to date after a schema change, in every region alike. Gives the tables whose keys it has changed,
-- or that have gone, by the names that other regions know them by. A null tag stands for any change at all.
create or replace function pg_rowhome.sync(tag text, sql text, reached oid[], changed oid[]) returns table (known_as text, is_gone bool)
language plpgsql as $$
#variable_conflict use_column
declare
  outdated oid[] := pg_rowhome.outdated_by(tag, sql);
  waiting oid[];
  done oid[] := '{}';
  has_code bool;
  it record;
begin
  update pg_rowhome.schema_version set version = version + 1;
  perform pg_rowhome.make_logged(changed || outdated);
  perform pg_rowhome.sync_sequences(changed || outdated);
  perform pg_rowhome.outdate_descriptions(tag);
  if tag ~ '(PUBLICATION|SCHEMA|EXTENSION)$' and current_setting('rowhome.sequences', true) <> '' then perform pg_rowhome.sync_publications(); end if;

  for it in delete from pg_rowhome.stamps where rel = any (array(
      select rel from unnest(reached) rel where (select oid from pg_class where oid = rel) is null)) returning rel
  loop
    delete from pg_rowhome.sequences where seq = it.rel;
    for it in delete from pg_rowhome.tables where rel = it.rel returning rel, name, born loop
      execute format('drop function if exists pg_rowhome.capture_%s, pg_rowhome.capture_set_%1$s, pg_rowhome.apply_%1$s, pg_rowhome.read_%1$s,
        pg_rowhome.compute_%1$s, pg_rowhome.try_%1$s', it.rel);
      return query select it.name, true where it.born <> pg_current_xact_id();
    end loop;
  end loop;

  with spared as (update pg_rowhome.stamps s set (stamp, description) = (now.stamp || substr(s.stamp, 33), null)
    from (select rel, pg_rowhome.stamp(rel) from pg_rowhome.stamps where rel = any (changed) offset 0) now (rel, stamp)
    where s.rel = any (changed) and s.rel = now.rel and substr(now.stamp, 1, 16) = substr(s.stamp, 1, 16) returning s.rel)
  select array(select unnest(changed) except table spared) || outdated into waiting;

  -- A table's capture is made from the catalog, not from another's capture, so once is enough for each.
  while waiting <> '{}' loop
    changed := array(select unnest(waiting) except select unnest(done));
    done := done || changed;
    waiting := '{}';
    for it in select c.oid, relkind, relkind in ('r', 'p', 'm') as is_table, t.name, t.born from unnest(changed) given (rel),
      lateral (select oid, relkind from pg_rowhome.replicated() where oid = given.rel offset 0) c
      left join lateral (select name, born from pg_rowhome.tables where rel = c.oid offset 0) t on true
    loop
      has_code := it.is_table and pg_rowhome.has_own_code(it.oid);
      if it.is_table and pg_rowhome.sync_table(it.oid, has_code) and it.born <> pg_current_xact_id() then
        return query select it.name, false;
      end if;
      waiting := waiting || array(select pg_rowhome.restamp(it.oid, it.is_table, has_code));
      if it.relkind = 'S' then waiting := waiting || array(select pg_rowhome.tables_of(it.oid)); end if;
    end loop;
  end loop;
end $$;

-- The same for the applier, which needs no keys.
create or replace function pg_rowhome.sync_replayed(tag text, sql text, made jsonb) returns void language plpgsql as $$
declare reached oid[] := pg_rowhome.within_reach(tag, sql, made, array(select rel from pg_rowhome.locked()));
begin
  perform pg_rowhome.sync(tag, sql, reached, pg_rowhome.changed_by(tag, sql, reached));
end $$;

-- At a start. Unless this is another release than before, only what has changed behind the sidecar's back is made again.
create or replace function pg_rowhome.sync_all(is_same_release bool) returns void language plpgsql as $$
declare known oid[];
begin
  insert into pg_rowhome.stamps (rel) select rel from pg_rowhome.tables union select seq from pg_rowhome.sequences on conflict do nothing;
  known := array(select rel from pg_rowhome.stamps);
  perform pg_rowhome.sync(case when is_same_release then 'START' end, '', known, pg_rowhome.changed_among(array(select oid from pg_rowhome.replicated())));
end $$;

-- The keys of the tables that this transaction keeps others from, by its locks on them or on their sequences.
create or replace function pg_rowhome.lock_keys(rels oid[], users text[], reached oid[]) returns bytea[] language plpgsql stable as $$
#variable_conflict use_column
begin
  return array(select distinct pg_rowhome.schema_key('x', t.name, case when held.rel = whose.rel then held.users else 'w' end)
    from (select * from unnest(rels, users) held (rel, users) where users is not null
        and (select born from pg_rowhome.tables t where t.rel = held.rel) is distinct from pg_current_xact_id() offset 0) held,
      lateral (select held.rel union all select coalesce(relid, drawer) from pg_sequence, pg_rowhome.tables_of(seqrelid) drawer
        left join lateral pg_partition_tree(drawer) on true
        where seqrelid = held.rel and held.rel = any (reached) and (select born from pg_rowhome.tables where rel = drawer) <> pg_current_xact_id()) whose (rel),
      lateral (select name from pg_rowhome.tables where rel = whose.rel and born <> pg_current_xact_id() offset 0) t);
end $$;

-- A digest of the sidecar's own functions, to tell whether a start has changed them.
create or replace function pg_rowhome.release() returns text language sql stable as $$
  select encode(sha256(convert_to(string_agg(prosrc, '' order by proname, prosrc collate "C"), 'UTF8')), 'hex') from pg_proc where pronamespace = 'pg_rowhome'::regnamespace and proname !~ '_\d+$'
$$;
