-- Generated ids. A sequence is in one of three states:
--   dense    It counts 1, 2, 3 at its home, the only region that may draw from it. See `client/drawing.rs`.
--   striped  Region r draws every fifth value, those of stripe r. A dense one becomes so once a second region needs it.
--   ordered  It counts 1, 2, 3 everywhere, and travels as a key. Only a user chooses that.
-- Each region follows the others' committed values, so its own sequence alone is enough for a dump.
--
-- Away from its home, a dense sequence has the increment of a striped one already. So a statement that draws there by
-- mistake, and is then undone, cannot take it out of its stripe while it becomes striped.

create or replace function pg_rowhome.next_value(seq oid) returns numeric language plpgsql as $$
declare coming numeric;
begin
  execute format('select last_value::numeric + case when is_called then $1 else 0 end from %s', seq::regclass)
  into coming using (select seqincrement from pg_sequence where seqrelid = seq);
  return coming;
end $$;

-- The first value of this region's stripe that is not before `wanted`.
create or replace function pg_rowhome.in_stripe(seq oid, wanted numeric) returns numeric language sql stable as $$
  select case when step = increment or home is not null then wanted
    else on_grid + step * mod(mod(sign(step::numeric) * (region - floor((on_grid - 1) / abs(step::numeric))), 5) + 5, 5) end
  from pg_rowhome.sequences s join pg_sequence on seqrelid = s.seq, pg_rowhome.identity,
    -- Whole steps from the start in every region, or blocks of ids would overlap.
    lateral (select seqstart + step * ceil((wanted - seqstart) / step)) grid (on_grid)
  where s.seq = in_stripe.seq
$$;

create or replace function pg_rowhome.go_on_from(seq oid, wanted numeric) returns void language sql as $$
  -- Past its bounds, the sequence is left used up.
  select setval(seq, greatest(least(next, seqmax), seqmin)::bigint, next not between seqmin and seqmax)
  from pg_sequence, pg_rowhome.in_stripe(seq, wanted) next where seqrelid = seq and next is not null
$$;

create or replace function pg_rowhome.last_drawn(seq oid) returns bigint language plpgsql as $$
begin
  return currval(seq);
exception when object_not_in_prerequisite_state then
  return null;
end $$;

-- For a sequence that this transaction may not have used, so it waits for no schema change. It may have been dropped.
create or replace function pg_rowhome.last_given(seq oid) returns bigint language plpgsql set lock_timeout = '1ms' as $$
begin
  return pg_sequence_last_value(seq);
exception when lock_not_available or internal_error then
  return null;
end $$;

-- Moves a sequence to or past a value that was drawn elsewhere, or here before a crash. Its `last_value` then covers that.
create or replace function pg_rowhome.follow(name text, drawn bigint) returns void language plpgsql as $$
declare
  it pg_rowhome.sequences;
  behind numeric;
begin
  select * into it from pg_rowhome.sequences where seq = to_regclass(name);
  if not found then return; end if;
  loop
    behind := ceil((drawn - coalesce(pg_sequence_last_value(it.seq)::numeric, pg_rowhome.next_value(it.seq) - it.increment)) / it.increment);
    exit when behind <= 0;
    if it.home is not null and it.step <> it.increment then
      -- No client here keeps what it draws.
      perform setval(it.seq, greatest(least(drawn, seqmax), seqmin)) from pg_sequence where seqrelid = it.seq;
      exit;
    elsif behind > 10000 then
      perform pg_rowhome.go_on_from(it.seq, drawn);
      perform nextval(it.seq);
    else
      -- Unlike setval, this cannot undo what a client draws meanwhile.
      perform nextval(it.seq) from generate_series(1, behind::int);
    end if;
  end loop;
exception when sequence_generator_limit_exceeded then
  return;
end $$;

create or replace function pg_rowhome.follow_all(names text[], drawn text[]) returns void language plpgsql as $$
begin
  for place in 1..cardinality(names) loop
    perform pg_rowhome.follow(names[place], drawn[place]::bigint);
  end loop;
end $$;

-- The value that a sequence would give next if it were not striped.
create or replace function pg_rowhome.next_unstriped(seq oid) returns numeric language plpgsql as $$
declare coming numeric;
begin
  execute format('select last_value::numeric + case when is_called then $1 else 0 end from %s', seq::regclass)
  into coming using (select step from pg_rowhome.sequences s where s.seq = next_unstriped.seq);
  return coming;
end $$;

-- After setval or RESTART IDENTITY here: every region goes on from the same place, each in its own stripe.
create or replace function pg_rowhome.record_sequence(seq oid) returns void language plpgsql as $$
declare wanted numeric := pg_rowhome.next_unstriped(seq);
begin
  insert into pg_rowhome.captured (kind, name, new, keys) values ('q', pg_rowhome.name_of(seq), wanted,
    array[case when pg_rowhome.is_ordered(seq) then pg_rowhome.sequence_key(seq) end]);
  perform pg_rowhome.go_on_from(s.seq, wanted) from pg_rowhome.sequences s where s.seq = record_sequence.seq and home is null;
end $$;

-- `rowhome.sequences` says what becomes of those that a change has made or altered. The applier gets it from the origin,
-- as each one's name with its step, id and home. At the origin it is `born`, or `stepped` if the statement names an
-- increment. It is empty while a region lacks the second form, and then new ones are striped.
create or replace function pg_rowhome.sync_sequences(changed oid[]) returns void language plpgsql as $$
declare
  orders text := coalesce(current_setting('rowhome.sequences', true), '');
  me int := (select region from pg_rowhome.identity);
  it record;
  told jsonb;
  next numeric;
  wanted pg_rowhome.sequences;
begin
  for it in select * from pg_sequence left join pg_rowhome.sequences on seq = seqrelid where seqrelid = any (changed) loop
    next := case when it.home is null then pg_rowhome.next_value(it.seqrelid) else pg_rowhome.next_unstriped(it.seqrelid) end;
    told := case when orders like '{%' then orders::jsonb -> pg_rowhome.name_of(it.seqrelid) end;
    -- LIKE copies the increment of a striped sequence, which must not be striped again.
    wanted.step := coalesce((told ->> 0)::bigint, case when orders = 'stepped' then it.seqincrement when it.seqincrement = it.increment then it.step
      when it.seqincrement in (5, -5) then it.seqincrement / 5 else it.seqincrement end);
    wanted.id := coalesce(it.id, (told ->> 1)::bigint, case when it.seq is null and orders in ('born', 'stepped') then pg_rowhome.new_sequence_id() end);
    wanted.home := case when pg_rowhome.is_ordered(it.seqrelid) or wanted.id is null then null
      when it.seq is not null then it.home when told is null then me else (told ->> 2)::int end;
    wanted.increment := wanted.step * case when wanted.home = me or pg_rowhome.is_ordered(it.seqrelid) then 1 else 5 end;
    -- A value may stand for the block below it, which must hold no id that was given before.
    if abs(wanted.step) > abs(it.step) and abs(next - it.seqstart) >= abs(it.increment) and wanted.home is null then next := next + wanted.step; end if;
    if wanted.increment <> it.seqincrement then
      execute format('alter sequence %s increment by %s', it.seqrelid::regclass, wanted.increment);
    end if;
    insert into pg_rowhome.sequences values (it.seqrelid, wanted.step, wanted.increment, wanted.id, wanted.home)
    on conflict (seq) do update set (step, increment, home) = (wanted.step, wanted.increment, wanted.home);
    if wanted.home is null and pg_rowhome.in_stripe(it.seqrelid, next) <> pg_rowhome.next_value(it.seqrelid) then
      perform pg_rowhome.go_on_from(it.seqrelid, next);
    end if;
  end loop;
end $$;

create or replace function pg_rowhome.new_sequence_id() returns bigint language sql as $$
  select ('x' || right(replace(gen_random_uuid()::text, '-', ''), 15))::bit(60)::bigint
$$;

-- What the origin tells the applier about the sequences among these, as `sync_sequences` takes it.
create or replace function pg_rowhome.tell_sequences(changed oid[]) returns jsonb language plpgsql as $$
begin
  return (select coalesce(jsonb_object_agg(pg_rowhome.name_of(seq), jsonb_build_array(step, id, home)), '{}') from pg_rowhome.sequences where seq = any (changed));
end $$;

-- Takes a dense sequence from its home, to another one or else to stripes. Its next value is then `next`, or for stripes
-- at least that. Tells whether it was still at that home. Whoever logs this has borrowed the key that draws there hold.
create or replace function pg_rowhome.rehome(sequence_id bigint, old_home int, new_home int, next numeric) returns bool language plpgsql as $$
declare it pg_rowhome.sequences;
begin
  update pg_rowhome.sequences set home = new_home, may_move = false, increment = step * case when new_home = region then 1 else 5 end
  from pg_rowhome.identity where id = sequence_id and home = old_home returning sequences.* into it;
  if not found then return false; end if;
  if new_home is null then next := it.step * greatest(next / it.step, pg_rowhome.next_unstriped(it.seq) / it.step); end if;
  if it.increment <> (select seqincrement from pg_sequence where seqrelid = it.seq) then
    -- ALTER SEQUENCE would wait for every open transaction that has drawn.
    if pg_rowhome.is_restricted() then
      execute format('alter sequence %s increment by %s', it.seq::regclass, it.increment);
    else
      update pg_sequence set seqincrement = it.increment where seqrelid = it.seq;
    end if;
  end if;
  perform pg_rowhome.go_on_from(it.seq, round(next));
  return true;
end $$;

-- The same in a client's transaction, for one whose schema change has the sequence locked.
create or replace function rowhome.rehome(token bytea, sequence_id bigint, old_home int, new_home int, next text) returns void
language plpgsql security definer as $$
begin
  perform pg_rowhome.check_token(token);
  insert into pg_rowhome.captured (kind, name, id, old, new) select 'H', new_home, sequence_id, old_home, nullif(next, '')
  where pg_rowhome.rehome(sequence_id, old_home, nullif(new_home, -1), nullif(next, '')::numeric);
end $$;

-- Where a dense sequence stands: its next value, and whether it has given none. With `is_blind` its home has not answered,
-- so this leaves room for what that may have drawn and not committed.
create or replace function pg_rowhome.standing(sequence_id bigint, is_blind bool) returns table (next text, is_unused bool) language plpgsql as $$
declare it record;
begin
  for it in select * from pg_rowhome.sequences join pg_sequence on seqrelid = seq where id = sequence_id loop
    execute format('select not is_called from %s', it.seq::regclass) into is_unused;
    is_unused := is_unused and it.may_move and not is_blind and not pg_rowhome.is_restricted();
    next := pg_rowhome.next_unstriped(it.seq)
      + it.step * case when is_blind then least(1000, floor((it.seqmax::numeric - it.seqmin) / abs(it.step::numeric) / 100)) else 0 end;
    return next;
  end loop;
end $$;

-- The sequences that the transaction may have drawn from, with whether each is dense in another region.
create or replace function rowhome.drawn(token bytea) returns table (seq bigint, is_elsewhere bool) language plpgsql security definer as $$
#variable_conflict use_column
begin
  perform pg_rowhome.check_token(token);
  return query select seq::bigint, home is not null and step <> increment from pg_rowhome.sequences
  where seq = any (array(select relation from pg_rowhome.held_locks() where mode = 'RowExclusiveLock' and relation >= 16384));
end $$;

-- The increment that a sequence was given, whatever it has here.
create or replace function rowhome.step(seq oid) returns bigint language sql stable security definer as $$
  select step from pg_rowhome.sequences s where s.seq = step.seq
$$;

-- What the proxy puts in the place of the catalog's tables and views that show an increment. pg_dump reads no user's view.
do $$
declare it record;
begin
  for it in select * from (values
    ('pg_catalog.pg_sequence'::regclass, 'seqincrement', 'seqrelid'),
    ('pg_catalog.pg_sequences', 'increment_by', $sql$(select c.oid from pg_catalog.pg_class c, pg_catalog.pg_namespace n
      where n.oid = relnamespace and (nspname, relname) = (schemaname, sequencename))$sql$),
    ('information_schema.sequences', 'increment', $sql$(select c.oid from pg_catalog.pg_class c, pg_catalog.pg_namespace n
      where n.oid = relnamespace and (nspname, relname) = (sequence_schema, sequence_name))$sql$),
    ('information_schema.columns', 'identity_increment', $sql$(select objid from pg_catalog.pg_class c, pg_catalog.pg_namespace n, pg_catalog.pg_depend
      where is_identity = 'YES' and n.oid = relnamespace and (nspname, relname) = (table_schema, table_name) and deptype = 'i'
        and (refclassid, refobjid, refobjsubid, classid) = (c.tableoid, c.oid, ordinal_position, c.tableoid))$sql$)) shown (rel, col, seq)
  loop
    execute (select format('create or replace function rowhome.%I() returns setof %s language sql stable as %L', relname, it.rel,
      format('select %s from %I.%I', (select string_agg(case when attname = it.col
          then format('coalesce(rowhome.step(%s)::%s, %I)', it.seq, atttypid::regtype, attname) else quote_ident(attname) end, ', ' order by attnum)
        from pg_attribute where attrelid = it.rel and attnum > 0), relnamespace::regnamespace, relname))
    from pg_class where oid = it.rel);
  end loop;
end $$;

create or replace function rowhome.sequence_was_set(seq regclass) returns void language plpgsql security definer as $$
begin
  if not exists (select from pg_rowhome.sequences s where s.seq = sequence_was_set.seq) then return; end if;
  if not pg_rowhome.is_open() then perform pg_rowhome.refuse_bypass(); end if;
  if not has_sequence_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), seq, 'update') then
    raise insufficient_privilege using message = format('permission denied for sequence %s', seq);
  end if;
  perform pg_rowhome.record_sequence(seq);
end $$;

-- The proxy sends a client's setval here.
create or replace function rowhome.setval(regclass, bigint, bool default true) returns bigint
language plpgsql strict as $$
begin
  perform pg_catalog.setval($1, $2, $3);
  perform rowhome.sequence_was_set($1);
  return $2;
end $$;

-- Makes a table's generated ids count 1, 2, 3 across regions, or stripes them again.
create or replace function rowhome.order_ids(rel regclass, ordered bool default true) returns void
language plpgsql strict as $$
declare
  seq regclass;
  unused bool;
begin
  execute format('lock table %s in exclusive mode', rel);
  for seq in select pg_get_serial_sequence(rel::text, attname) from pg_attribute
    where attrelid = rel and attnum > 0 and not attisdropped and pg_get_serial_sequence(rel::text, attname) is not null
  loop
    execute format('select not is_called and abs(last_value - seqstart) < abs(seqincrement) and not exists (table %s)
      from %s, pg_sequence where seqrelid = $1', rel, seq) into unused using seq;
    execute format('comment on sequence %s is %L', seq, case when ordered then 'rowhome: ordered' end);
    if unused then execute format('alter sequence %s restart', seq); end if;
  end loop;
  if not found then
    raise object_not_in_prerequisite_state using message = format('%s has no serial or identity column', rel);
  end if;
end $$;
