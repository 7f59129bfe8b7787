-- What the proxy calls on a client's own connection. Each call needs that connection's token, which no client sees.

create or replace function pg_rowhome.check_token(token bytea) returns void language plpgsql stable as $$
begin
  if not exists (select from pg_rowhome.secret where sha256(secret || int4send(pg_backend_pid())) = token) then
    raise cannot_connect_now using message = 'rowhome: the sidecar has not taken this database up since it restarted',
      hint = 'Connect again.';
  end if;
end $$;

-- Makes sure that this database is the one that the sidecar recovered, and that SHOW knows rowhome's settings.
create or replace function rowhome.hello(token bytea) returns void language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  perform set_config(name, '', false) from unnest('{rowhome.reads, rowhome.after, rowhome.writes}'::text[]) name
  where current_setting(name, true) is null;
end $$;

-- Counts this connection's writes to the catalogs that no trigger watches. `roles.sql` may be watching those of roles.
create or replace function pg_rowhome.unwatched_writes() returns text language sql as $$
  select sum(pg_stat_get_xact_tuples_inserted(rel) + pg_stat_get_xact_tuples_updated(rel) + pg_stat_get_xact_tuples_deleted(rel))::text
  from unnest('{pg_database, pg_tablespace, pg_parameter_acl, pg_event_trigger}'::regclass[]
    || case when not pg_rowhome.watches_roles() then '{pg_authid, pg_auth_members, pg_db_role_setting, pg_shdescription}'::regclass[] end) rel
$$;

create or replace function pg_rowhome.refuse_blindness(setting text) returns void language sql as $$
  select pg_rowhome.refuse(format('with this value of %s, the other regions would not see all that a statement does', setting), format('Run RESET %s.', setting))
$$;

-- The setting that keeps capture from seeing a write or a schema change, if there is one.
create or replace function pg_rowhome.blinding_setting() returns text language sql stable as $$
  select case when current_setting('event_triggers', true) = 'off' then 'event_triggers'
    when current_setting('rowhome.applier', true) = 'on' then 'rowhome.applier' end
$$;

-- Lets the next statement write. Those whose keys are known need no probe, and all have the number 0.
create or replace function rowhome.open(token bytea, statement int, alters_schema bool, holds_serial_key bool, search int, skipped bytea[])
returns void language plpgsql security definer as $$
declare ignored text;
begin
  select set_config('rowhome.open', pg_rowhome.proof(secret), true) into ignored from pg_rowhome.secret
  where sha256(secret || int4send(pg_backend_pid())) = token;
  if not found then perform pg_rowhome.check_token(token); end if;
  if not holds_serial_key and current_setting('transaction_isolation') = 'serializable' or pg_rowhome.blinding_setting() is not null then
    perform pg_rowhome.refuse_blindness(setting) from pg_rowhome.blinding_setting() setting where setting is not null;
    perform pg_rowhome.refuse('this transaction became SERIALIZABLE in a way that the proxy did not see',
      'Use BEGIN ISOLATION LEVEL SERIALIZABLE, or SET as a statement of its own.');
  end if;
  ignored := set_config('rowhome.statement', statement::text, true);
  ignored := set_config('rowhome.skips', (skipped <> '{}')::text, true);
  if search > 0 then
    if not current_setting('track_counts')::bool then perform pg_rowhome.refuse_blindness('track_counts'); end if;
    ignored := set_config('rowhome.unwatched', pg_rowhome.unwatched_writes(), true);
    ignored := set_config('rowhome.large_objects', pg_rowhome.large_object_writes()::text, true);
  end if;
  if skipped <> '{}' then
    insert into pg_rowhome.captured (kind, keys) values ('S', skipped);
  end if;
  if alters_schema and not current_setting('transaction_read_only')::bool then
    perform from pg_rowhome.schema_version for update;
  end if;
end $$;

create or replace function pg_rowhome.of_statement(number int) returns setof pg_rowhome.captured language sql stable as $$
  select * from pg_rowhome.captured
  where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id_if_assigned() and statement = number
$$;

-- Locks fire no trigger, so the proxy adds this to the WHERE of a locking read. It sees every row that may get locked.
-- It turns away those that another region holds, for SKIP LOCKED.
create or replace function rowhome.locking(mode text, rels oid[], rows tid[]) returns bool
language plpgsql security definer cost 10000 as $$
declare
  it record;
  skip bool;
begin
  if current_setting('rowhome.statement', true) = '0' then return true; end if;
  if current_setting('rowhome.skips', true) = 'true' then
    for it in select rel, lock_sql, tid from unnest(rels, rows) r (rel, tid) join pg_rowhome.tables using (rel) loop
      execute format('select exists (
          select from (select %s from %s) keys, unnest(row_key || parent_keys) key,
            pg_rowhome.of_statement($2) list, unnest(list.keys) skipped
          where list.kind = ''S'' and substr(skipped, 2, length(key) - 1) = substr(key, 2))', it.lock_sql, pg_rowhome.rows_sql(it.rel, false))
      into skip using array[it.tid], current_setting('rowhome.statement')::int;
      if skip then return false; end if;
    end loop;
  end if;
  insert into pg_rowhome.captured (kind, name, id, old)
  select 'l', rel, tid, mode from unnest(rels, rows) r (rel, tid) join pg_rowhome.tables using (rel);
  return true;
end $$;

-- A row's xmax is its locker, or a group of lockers; nothing in SQL says which.
create or replace function pg_rowhome.is_locker(xmax xid, me xid) returns bool language plpgsql as $$
begin
  if xmax = me or xmax = '0'::xid then return xmax = me; end if;
  begin
    return exists (select from pg_get_multixact_members(xmax) where xid = me);
  exception when internal_error or invalid_parameter_value or data_corrupted then
    return false;
  end;
end $$;

create or replace function pg_rowhome.locked_row_keys(number int) returns setof bytea language plpgsql as $$
declare it record;
begin
  for it in select t.rel, t.lock_sql, c.old as mode, c.xmin::text::xid as me, array_agg(c.id::tid) as rows
    from pg_rowhome.captured c join pg_rowhome.tables t on t.rel::text = c.name
    where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id_if_assigned() and statement = number and kind = 'l'
    group by t.rel, c.old, c.xmin::text
  loop
    return query execute format('
      select key from (select %s from %s where pg_rowhome.is_locker(rowhome_xmax, $2)) keys,
      lateral (select case when $3 like ''%%share'' then ''h'' else ''l'' end::bytea || row_key
          where $3 <> ''key share'' or array_remove(parent_keys, null) = ''{}''
        union all select case $3 when ''update'' then ''y'' else ''j'' end::bytea || key from unnest(parent_keys) key
          where $3 in (''update'', ''key share'')) needed (key)',
      it.lock_sql, pg_rowhome.rows_sql(it.rel, false)) using it.rows, it.me, it.mode;
  end loop;
end $$;

-- The keys of the rows that the statement has locked where `locking` could not be added, as inside a function. A locked
-- row's xmax is its locker or a group of lockers, and the statement's own are no older than its savepoint. Others of
-- that age come along. Only a scan finds them, so a large table is taken whole; and so is any under SERIALIZABLE, where
-- a scan counts as a read.
create or replace function pg_rowhome.unseen_lock_keys(rel oid, name text) returns setof bytea language plpgsql
set enable_seqscan = on set plan_cache_mode = auto as $$
declare oldest int;
begin
  if pg_relation_size(rel) > 4 << 20 or current_setting('transaction_isolation') = 'serializable' or current_setting('transaction_read_only')::bool then
    return next 'W'::bytea || decode('80', 'hex') || pg_rowhome.space(name);
    return;
  end if;
  insert into pg_rowhome.captured (kind) values ('k') returning age(xmin) into oldest;
  return query execute format('
    with lockers as materialized (select xmax from (select distinct rowhome_xmax::text from %2$s where rowhome_xmax <> ''0'') seen (text), cast(text as xid) xmax
      where age(xmax) <= $1 or pg_rowhome.has_member_within(xmax, $1))
    select ''l''::bytea || row_key from (select %1$s from %2$s where rowhome_xmax in (table lockers)) keys',
    (select lock_sql from pg_rowhome.tables t where t.rel = unseen_lock_keys.rel), pg_rowhome.rows_sql(rel, true)) using oldest;
end $$;

create or replace function pg_rowhome.has_member_within(lockers xid, oldest int) returns bool language plpgsql as $$
begin
  if mxid_age(lockers) not between 1 and 100000 then return false; end if;
  begin
    return exists (select from pg_get_multixact_members(lockers) where age(xid) <= oldest);
  exception when internal_error or invalid_parameter_value or data_corrupted then
    return false;
  end;
end $$;

create or replace function pg_rowhome.advisory_key(lock pg_locks) returns bytea language sql immutable as $$
  select case lock.mode when 'ShareLock' then 'b' else 'a' end::bytea || decode('80', 'hex') || int8send(2) || int4send(pg_rowhome.database())
    || int2send(lock.objsubid) || oidsend(lock.classid) || oidsend(lock.objid)
$$;

-- The keys that a statement turned out to need. `search` looks for locks that no trigger saw: 1 for locks on tables,
-- ordered sequences and advisory locks, 2 for locks on rows that `locking` could not be added for. 4 is added if the
-- large objects that it wrote are all noted.
create or replace function rowhome.probe(token bytea, statement int, search int) returns setof bytea
language plpgsql security definer set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
declare
  lock pg_locks;
  name text;
  ignored text;
begin
  ignored := pg_rowhome.check_token(token);
  if search > 0 then
    if pg_rowhome.watches_roles() then perform pg_rowhome.record_roles(); end if;
    perform pg_rowhome.record_unseen_relations();
    perform pg_rowhome.find_large_objects(nullif(current_setting('rowhome.large_objects', true), '')::bigint[], search & 4 = 0);
  end if;
  return query select key from pg_rowhome.of_statement(statement) c, unnest(c.keys) key where kind <> 'S' and key is not null;
  if exists (select from pg_rowhome.of_statement(statement) where kind = 'l') then
    return query select key from pg_rowhome.locked_row_keys(statement) key where key is not null;
  end if;
  if search = 0 then return; end if;
  if pg_rowhome.blinding_setting() is not null then perform pg_rowhome.refuse_blindness(pg_rowhome.blinding_setting()); end if;
  if pg_rowhome.unwatched_writes() is distinct from current_setting('rowhome.unwatched', true) then
    perform pg_rowhome.refuse('a function or a DO block changed roles, a database or a tablespace, in this region only',
      'Change roles and databases in a statement of their own.');
  end if;

  for lock in select * from pg_rowhome.held_locks() where locktype = 'advisory'
    or locktype = 'relation' and mode <> 'AccessShareLock' and relation >= 16384
  loop
    name := (select t.name from pg_rowhome.tables t where rel = lock.relation and born is distinct from pg_current_xact_id_if_assigned());
    if lock.locktype = 'advisory' then
      return next pg_rowhome.advisory_key(lock);
    elsif name is not null then
      if lock.mode = 'RowShareLock' and search & 3 = 2 then
        return query select key from pg_rowhome.unseen_lock_keys(lock.relation, name) key where key is not null;
      end if;
      return next case when lock.mode in ('RowShareLock', 'RowExclusiveLock', 'ShareUpdateExclusiveLock') then pg_rowhome.schema_key('s', name, 'w')
        else pg_rowhome.schema_key('x', name, case lock.mode when 'AccessExclusiveLock' then '' else 'w' end) end;
    elsif exists (select from pg_rowhome.sequences where seq = lock.relation and step = increment and home is null) then
      return next pg_rowhome.sequence_key(lock.relation);
    end if;
  end loop;
end $$;

-- Gives up the session's advisory locks other than `kept`, and gives the keys of those that it still has.
create or replace function rowhome.keep_locks(token bytea, kept bytea[]) returns setof bytea
language plpgsql security definer set client_min_messages = error as $$
declare
  lock pg_locks;
  id bigint;
  unlocked bool;
begin
  perform pg_rowhome.check_token(token);
  for lock in select * from pg_rowhome.held_locks() l where locktype = 'advisory' and pg_rowhome.advisory_key(l) <> all (kept) loop
    id := (lock.classid::bigint << 32) | lock.objid::bigint;
    loop
      unlocked := case
        when lock.objsubid = 1 and lock.mode = 'ShareLock' then pg_advisory_unlock_shared(id)
        when lock.objsubid = 1 then pg_advisory_unlock(id)
        when lock.mode = 'ShareLock' then pg_advisory_unlock_shared(lock.classid::int, lock.objid::int)
        else pg_advisory_unlock(lock.classid::int, lock.objid::int) end;
      exit when not unlocked;
    end loop;
  end loop;
  return query select pg_rowhome.advisory_key(l) from pg_rowhome.held_locks() l where locktype = 'advisory';
end $$;

-- Records a statement on roles, which fires no event trigger.
create or replace function rowhome.record_statement(token bytea, role name, settings text, sql bytea) returns void
language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  perform pg_rowhome.refuse_obstacles(role);
  update pg_rowhome.schema_version set version = version + 1;
  perform pg_rowhome.outdate_descriptions('ROLES');
  insert into pg_rowhome.captured (kind, name, id, old, new, keys)
  values ('d', role, 'ROLES', settings, convert_from(sql, pg_client_encoding()), array[pg_rowhome.catalog_key()]);
end $$;

-- Has every region relay a channel's notifications.
create or replace function rowhome.record_listen(token bytea, channel bytea) returns void
language plpgsql security definer as $$
declare wanted text := convert_from(channel, pg_client_encoding())::name;
begin
  perform pg_rowhome.check_token(token);
  if exists (select from pg_rowhome.channels where name = wanted) then return; end if;
  if (select count(*) from pg_rowhome.channels) >= 10000 then
    raise program_limit_exceeded using message = 'rowhome: at most 10000 channel names can be listened to',
      hint = 'Use fewer channels, and tell their messages apart by payload.';
  end if;
  update pg_rowhome.schema_version set version = version + 1;
  insert into pg_rowhome.channels values (wanted) on conflict do nothing;
  insert into pg_rowhome.captured (kind, name, keys) values ('L', wanted, array[pg_rowhome.catalog_key()]);
end $$;

-- Its query runs at COMMIT, and could fail once the log has decided.
create or replace function pg_rowhome.refuse_held_cursor() returns void language sql as $$
  select pg_rowhome.refuse('a transaction that writes cannot leave a WITH HOLD cursor open', 'Declare the cursor in a transaction of its own.')
$$;

-- Once the log has a transaction, it may write no more, and no timeout may end it. A NOTIFY takes a lock as it commits.
-- `seal_pad` calls this under a client's `search_path`.
create or replace function pg_rowhome.stand_still() returns text language sql as $$
  select pg_catalog.concat(pg_catalog.set_config('idle_in_transaction_session_timeout', '0', true), pg_catalog.set_config('lock_timeout', '0', true),
    pg_catalog.set_config('statement_timeout', '0', true),
    case when pg_catalog.textne(pg_catalog.current_setting('transaction_timeout', true), '0') then pg_catalog.set_config('transaction_timeout', '0', true) end,
    pg_catalog.set_config('transaction_read_only', 'on', true))
$$;

-- Drains what the transaction captured, each row's versions side by side and each table's rows in the order of their
-- writing, and lets it write no more. If it has anything to log, it gets its marker.
-- A pack that needs no netting comes whole, with arrays for columns. Besides the kinds of `captured`, it gives `f`, a sequence for the others to
-- follow, and `C`, the catalog after a schema change. `draws` is 1 if the transaction may have drawn ids from other
-- sequences than the `known` ones, or if some of those are other sessions'. It is 2 if the session drew some earlier that no entry has told of.
create or replace function rowhome.seal(token bytea, marker bigint, draws int, known bigint[])
returns table (kind "char", name bytea, id bytea, old bytea, new bytea, keys bytea[])
language plpgsql security definer set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_column
declare
  ignored text := pg_rowhome.spill_pad();
  me xid8 := pg_current_xact_id_if_assigned();
  my_slot int := pg_backend_pid() % 256;
  barrier record;
  after bigint := -1;
  writes bool := false;
  alters_schema bool := false;
  is_drained bool := false;
  packed text[] := '{}';
begin
  -- Each statement here costs about as much as the client's own. One does it all, if there are only rows.
  if me is not null and not current_setting('transaction_read_only')::bool then
    return query
      with c as (delete from pg_rowhome.captured where slot = my_slot and xid = me
        and exists (select from pg_rowhome.secret where sha256(secret || int4send(pg_backend_pid())) = token)
        and not exists (select from pg_rowhome.captured where slot = my_slot and xid = me and kind in ('d', 't', 'c', 'q', 'L', 'H', 'N', 'O', 'p'))
        returning kind, name, id, old, new, keys, at)
      select c.kind, convert_to(c.name, 'UTF8'), convert_to(c.id, 'UTF8'), convert_to(c.old, 'UTF8'), convert_to(c.new, 'UTF8'), c.keys
      from c where c.kind = 'r'
      window versions as (partition by c.name collate "C", coalesce(c.id, c.old, c.new) collate "C")
      order by c.name collate "C", case when count(c.old) over versions > 0 then min(at) over versions else at end, coalesce(c.id, c.old, c.new) collate "C";
    is_drained := found;
  end if;
  writes := is_drained;
  if not is_drained then
    ignored := pg_rowhome.check_token(token);
    if me is not null then
      perform pg_rowhome.record_large_objects();
      return query select c.kind, null::bytea, null::bytea, null::bytea, null::bytea, null::bytea[] from pg_rowhome.captured c
        where slot = my_slot and xid = me and statement = -2;
    end if;
    for barrier in
      select cmin::text::bigint as place, c.kind, c.name, c.id, c.old, c.new, c.keys from pg_rowhome.captured c
      where slot = my_slot and xid = me and c.kind in ('d', 't', 'c', 'q', 'L', 'H', 'B')
      union all select 1::bigint << 32, null, null, null, null, null, null where me is not null
      order by 1
    loop
      if after < 0 and barrier.kind is null then
        packed := pg_rowhome.packed_tables(me);
        return query select c.kind, convert_to(c.name, 'UTF8'), array_send(ids), array_send(olds), array_send(news), c.keys
          from (select * from pg_rowhome.captured c where slot = my_slot and xid = me and c.kind = 'p' and c.name = any (packed)
            order by c.name collate "C", at offset 0) c;
        writes := found;
      end if;
      return query
        select 'r'::"char", convert_to(c.name, 'UTF8'), c.id, c.old, c.new, c.keys from (
          select c.name, convert_to(c.id, 'UTF8') as id, convert_to(c.old, 'UTF8') as old, convert_to(c.new, 'UTF8') as new, c.keys, at
          from pg_rowhome.captured c where slot = my_slot and xid = me and c.kind = 'r'
            and (after < 0 and barrier.kind is null or cmin::text::bigint between after and barrier.place)
          -- A pack's keys go with its first row. They were all pinned with its statement.
          union all select c.name, it.id, it.old, it.new, case when it.place = 1 then c.keys end, at + it.place * interval '1 us'
          from pg_rowhome.captured c, unnest(ids, olds, news) with ordinality it (id, old, new, place)
          where slot = my_slot and xid = me and c.kind = 'p' and c.name <> all (packed) and cmin::text::bigint between after and barrier.place) c
        window versions as (partition by c.name collate "C", coalesce(c.id, c.old, c.new))
        order by c.name collate "C", case when count(c.old) over versions > 0 then min(at) over versions else at end, coalesce(c.id, c.old, c.new);
      writes := writes or found or barrier.kind is not null;
      exit when barrier.kind is null;
      return query select barrier.kind, convert_to(barrier.name, 'UTF8'), convert_to(barrier.id, 'UTF8'),
        convert_to(barrier.old, 'UTF8'), convert_to(barrier.new, 'UTF8'), barrier.keys;
      alters_schema := alters_schema or barrier.kind in ('d', 'L', 'H');
      after := barrier.place;
    end loop;
  end if;

  if draws > 0 then
    return query
      select 'f'::"char", convert_to(seq::regclass::text, 'UTF8'), null::bytea, null::bytea, drawn::text::bytea, null::bytea[]
      from (select seq, step, increment, home, pg_sequence_last_value(seq) from pg_rowhome.sequences
          where seq = any (array(select relation from pg_rowhome.held_locks() where mode <> 'AccessShareLock' and relation >= 16384))
        union select seq, step, increment, home, pg_rowhome.last_given(seq) from pg_rowhome.sequences where seq = any (known::oid[]) and writes
        union select seq, step, increment, home, pg_rowhome.last_drawn(seq) from pg_rowhome.sequences where draws = 2 and writes
      ) used (seq, step, increment, home, drawn)
      where drawn is not null and case when home is null then writes or step = increment else writes and step = increment end
        and not current_setting('transaction_read_only')::bool;
    writes := writes or found;
  elsif writes and known <> '{}' and not current_setting('transaction_read_only')::bool then
    -- Reading the locks takes longer with every connection.
    return query select 'f'::"char", convert_to(seq::regclass::text, 'UTF8'), null::bytea, null::bytea, drawn::text::bytea, null::bytea[]
      from pg_rowhome.sequences, pg_sequence_last_value(seq) drawn
      where seq = any (known::oid[]) and drawn is not null and (home is null or step = increment);
  end if;
  if alters_schema then
    return query select 'C'::"char", null::bytea, null::bytea, null::bytea, convert_to(pg_rowhome.catalog_json(), 'UTF8'), null::bytea[];
  end if;
  if me is not null and not is_drained and (writes or not current_setting('transaction_read_only')::bool) then
    delete from pg_rowhome.captured where slot = my_slot and xid = me;
  end if;
  if writes then
    insert into pg_rowhome.markers select marker where not exists (select from pg_cursors where is_holdable and creation_time >= now());
    if not found then perform pg_rowhome.refuse_held_cursor(); end if;
    if pg_rowhome.is_restricted() and current_setting('transaction_isolation') = 'serializable' then
      perform pg_rowhome.require_role(coalesce(nullif(current_setting('role'), 'none'), session_user));
    end if;
    -- The log has it before it commits here, and gives it back after a crash.
    ignored := case when not alters_schema then set_config('synchronous_commit', 'off', true) end;
  end if;
  ignored := pg_rowhome.stand_still();
end $$;

-- Puts the transaction into the failed state, as the error that the proxy is about to report would have.
create or replace function rowhome.fail(reason text) returns void language plpgsql as $$
begin
  raise exception 'rowhome ends this statement: %', reason;
end $$;

-- The transaction's modes, as BEGIN takes them.
create or replace function rowhome.modes() returns text language sql security definer as $$
  select concat('isolation level ', current_setting('transaction_isolation'),
    case when current_setting('transaction_read_only')::bool then ', read only' else ', read write' end,
    case when current_setting('transaction_deferrable')::bool then ', deferrable' else ', not deferrable' end)
$$;

create or replace function rowhome.check_placer() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if pg_has_role((select datdba from pg_database where datname = current_database()), 'usage') is not true then
    raise insufficient_privilege using message = 'rowhome: only the owner of the database may give orders, or list statements';
  end if;
end $$;

-- What the sidecar has left for the order or the view that it saw coming.
create or replace function rowhome.answer() returns text language plpgsql as $$
declare answer text := pg_catalog.current_setting('rowhome.answer', true);
begin
  if coalesce(answer, '') = '' then
    raise feature_not_supported using message = 'rowhome: the sidecar did not see this call',
      hint = 'Send it to a sidecar as a statement of its own, with strings or parameters as its arguments.';
  end if;
  perform pg_catalog.set_config('rowhome.answer', '', false);
  return pg_catalog.convert_from(pg_catalog.decode(answer, 'hex'), 'UTF8');
end $$;

create or replace function rowhome.place(variadic words text[]) returns setof text language sql as $$
  select pg_catalog.string_to_table(rowhome.answer(), E'\n')
$$;

create or replace function rowhome.cap(most text, statement text) returns text language sql as $$
  select rowhome.answer()
$$;
