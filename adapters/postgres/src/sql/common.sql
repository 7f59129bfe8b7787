-- `open` and `seal` for the common write, in as few steps as may be. The proxy calls these by their oids, so no statement
-- is parsed or planned, and none has a name that a client could take over.

-- Those oids. The pad's first is 0 where there is no pad.
create or replace function rowhome.functions(out open_plainly oid, out seal_plainly oid, out open_pad oid, out leave_pad oid, out seal_pad oid)
language sql security definer as $$
  select 'rowhome.open_plainly'::regproc, 'rowhome.seal_plainly'::regproc,
    case when pg_rowhome.is_restricted() then 0::regproc else 'rowhome.open_pad' end, 'rowhome.leave_pad'::regproc, 'rowhome.seal_pad'::regproc
$$;

-- For a statement whose keys are known. It runs as the client, and a wrong token only gives a proof that no trigger takes.
create or replace function rowhome.open_plainly(token bytea) returns void language plpgsql as $$
declare ignored pg_catalog.text;
begin
  ignored := case when array[pg_catalog.current_setting('transaction_isolation'), pg_catalog.current_setting('event_triggers', true)]
      operator(pg_catalog.&&) '{serializable, off}'::pg_catalog.text[]
      or pg_catalog.current_setting('rowhome.applier', true) operator(pg_catalog.=) 'on'::pg_catalog.text
    then rowhome.open(token, 0, false, false, 0, '{}')::pg_catalog.text
    else pg_catalog.concat(pg_catalog.set_config('rowhome.statement', '0', true), pg_catalog.set_config('rowhome.open', pg_catalog.encode(
      pg_catalog.sha256(pg_catalog.byteacat(token, pg_catalog.timestamptz_send(pg_catalog.now()))), 'hex'), true)) end;
end $$;

-- The `known` sequences that the other regions must follow, as notes of `seal_plainly`.
create or replace function pg_rowhome.followed(known bigint[]) returns bytea[]
language plpgsql security definer set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
begin
  return array(select note from pg_rowhome.sequences, pg_sequence_last_value(seq) drawn,
      unnest(array['f', convert_to(seq::regclass::text, 'UTF8'), null, null, drawn::text::bytea, null, null]) note
    where seq = any (known::oid[]) and drawn is not null and (home is null or step = increment));
end $$;

-- For a transaction that has only written a few rows, and drawn only from the `known` sequences. It gives what `seal`
-- gives, in no order and with the time of each. For any other it does nothing, and gives null.
create or replace function rowhome.seal_plainly(token bytea, marker bigint, known bigint[]) returns bytea[]
language plpgsql security definer set enable_seqscan = off set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_column
declare
  notes bytea[];
  ignored text;
begin
  select array(select case when kind = 'r' and coalesce(octet_length(old), 0) + coalesce(octet_length(new), 0) < 32768
      then array['r', convert_to(name, 'UTF8'), convert_to(id, 'UTF8'), convert_to(old, 'UTF8'), convert_to(new, 'UTF8'), array_send(keys), timestamptz_send(at)]
      else '{"", "", "", "", "", "", ""}' end
    from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id_if_assigned() and kind <> all ('{k, l, S, F}'::"char"[]) limit 257)
  into notes from pg_rowhome.secret where sha256(secret || int4send(pg_backend_pid())) = token;
  if (cardinality(notes) <= 256 * 7 and not notes @> '{""}') is not true then return null; end if;

  if notes = '{}' then
    if not current_setting('transaction_read_only')::bool then
      delete from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id_if_assigned();
    end if;
    ignored := pg_rowhome.stand_still();
    return notes;
  end if;
  with drained as (delete from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id())
  insert into pg_rowhome.markers select marker where not exists (select from pg_cursor() where is_holdable and creation_time >= now());
  if not found then perform pg_rowhome.refuse_held_cursor(); end if;
  if known <> '{}' then notes := array(select unnest(notes)) || pg_rowhome.followed(known); end if;
  ignored := concat(set_config('synchronous_commit', 'off', true), pg_rowhome.stand_still());
  return notes;
end $$;
