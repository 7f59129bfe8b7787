-- Generated ids. A sequence is striped: region r draws every fifth value, those of stripe r. Each region follows the
-- others' committed values, so its own sequence alone is enough for a dump. An ordered sequence is not striped, and
-- travels as a key.

create or replace function pg_rowhome.next_value(seq oid) returns numeric language plpgsql as $$
declare coming numeric;
begin
  execute format('select last_value::numeric + case when is_called then $1 else 0 end from %s', seq::regclass)
  into coming using (select seqincrement from pg_sequence where seqrelid = seq);
  return coming;
end $$;

-- The first value of this region's stripe that is not before `wanted`.
create or replace function pg_rowhome.in_stripe(seq oid, wanted numeric) returns numeric language sql stable as $$
  select case when step = increment then wanted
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

-- Moves a sequence past a value that was drawn elsewhere, or here before a crash.
create or replace function pg_rowhome.follow(name text, drawn bigint) returns void language plpgsql as $$
declare
  it pg_rowhome.sequences;
  behind numeric;
begin
  select * into it from pg_rowhome.sequences where seq = to_regclass(name);
  if not found then return; end if;
  loop
    behind := floor((drawn - coalesce(pg_sequence_last_value(it.seq)::numeric + it.increment, pg_rowhome.next_value(it.seq))) / it.increment) + 1;
    exit when behind <= 0;
    if behind > 10000 then
      perform pg_rowhome.go_on_from(it.seq, drawn::numeric + it.step);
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

-- After setval or RESTART IDENTITY here: every region goes on from the same place, each in its own stripe.
create or replace function pg_rowhome.record_sequence(seq oid) returns void language plpgsql as $$
declare wanted numeric;
begin
  execute format('select last_value::numeric + case when is_called then $1 else 0 end from %s', seq::regclass)
  into wanted using (select step from pg_rowhome.sequences s where s.seq = record_sequence.seq);
  insert into pg_rowhome.captured (kind, name, new, keys) values ('q', pg_rowhome.name_of(seq), wanted,
    array[case when pg_rowhome.is_ordered(seq) then pg_rowhome.sequence_key(seq) end]);
  perform pg_rowhome.go_on_from(seq, wanted);
end $$;

create or replace function pg_rowhome.sync_sequences(locked oid[]) returns void language plpgsql as $$
declare
  it record;
  next numeric;
  new_step bigint;
  new_increment bigint;
begin
  for it in select * from pg_sequence left join pg_rowhome.sequences on seq = seqrelid where seqrelid = any (locked) loop
    next := pg_rowhome.next_value(it.seqrelid);
    -- A dump of a striped sequence says INCREMENT BY 5, and restoring it must not stripe it again.
    new_step := case when it.seqincrement = it.increment then it.step
      when it.seqincrement in (5, -5) then it.seqincrement / 5 else it.seqincrement end;
    new_increment := new_step * case when pg_rowhome.is_ordered(it.seqrelid) then 1 else 5 end;
    -- A value may stand for the block below it, which must hold no id that was given before.
    if abs(new_step) > abs(it.step) and abs(next - it.seqstart) >= abs(it.increment) then next := next + new_step; end if;
    if new_increment <> it.seqincrement then
      execute format('alter sequence %s increment by %s', it.seqrelid::regclass, new_increment);
    end if;
    insert into pg_rowhome.sequences values (it.seqrelid, new_step, new_increment)
    on conflict (seq) do update set step = new_step, increment = new_increment;
    if pg_rowhome.in_stripe(it.seqrelid, next) <> pg_rowhome.next_value(it.seqrelid) then
      perform pg_rowhome.go_on_from(it.seqrelid, next);
    end if;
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
