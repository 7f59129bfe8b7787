-- A transaction that only writes by key keeps its notes on the pad: a setting, which costs far less than a table, and
-- which a rollback puts back just as well. It is one of the server's own, since only a superuser can set or read that, and
-- it has no effect once a session has begun. Its value is
--   rowhome;NOTE;NOTE;  while it has all the transaction's notes, which also shows that the proxy lets it write
--   rowhome             once they are spilled into `captured`, where all later ones go too
-- A note is a row's table, id, old image and new image in hex, and then its keys, with a space between each two.
--
-- Anyone can reset it. So the proxy has the transaction leave it before anything but a write by key, and finds out then,
-- or at the commit, if it was wiped. Maintenance that a function starts puts settings back and keeps rows, so a write
-- within it must not use the pad. UNLISTEN fails in just those operations, and else does nothing.

-- A restricted installation has none.
create or replace function pg_rowhome.pad_sql() returns text language sql immutable as $$
  select case when not pg_rowhome.is_restricted() then $sql$current_setting('session_preload_libraries')$sql$ end
$$;

create or replace function pg_rowhome.unhex(field text) returns text language sql stable as $$
  select convert_from(decode(nullif(field, ''), 'hex'), 'UTF8')
$$;

-- Whatever else writes to `captured` calls this first, so that the notes stay in their order.
create or replace function pg_rowhome.spill_pad() returns text language plpgsql set plan_cache_mode = force_generic_plan as $$
declare pad text := case when not pg_rowhome.is_restricted() then current_setting('session_preload_libraries') end;
begin
  if starts_with(pad, 'rowhome;') is not true then return null; end if;
  unlisten rowhome_pad;
  if pad <> 'rowhome;' then
    insert into pg_rowhome.captured (statement, kind, name, id, old, new, keys, at)
    select 0, 'r', pg_rowhome.unhex(fields[1]), pg_rowhome.unhex(fields[2]), pg_rowhome.unhex(fields[3]), pg_rowhome.unhex(fields[4]),
      string_to_array(fields[5], ',')::bytea[], now() + place * interval '1 us'
    from string_to_table(rtrim(substr(pad, 9), ';'), ';') with ordinality notes (note, place), string_to_array(note, ' ') fields;
  end if;
  perform set_config('rowhome.open', pg_rowhome.proof(secret), true) from pg_rowhome.secret;
  return set_config('session_preload_libraries', 'rowhome', true);
end $$;

-- The part of a capture trigger that comes once it has the row's images and keys. A row with a new id takes two notes.
create or replace function pg_rowhome.pad_source(name text, closing text) returns text language sql stable as $$
  select case when not pg_rowhome.is_restricted() then format($source$  if starts_with(%1$s, 'rowhome;') and current_setting('bytea_output') = 'hex'
    and (tg_op <> 'UPDATE' or old_id collate "C" = new_id collate "C")
    and octet_length(%1$s) / 2 + coalesce(octet_length(old_image), 0) + coalesce(octet_length(new_image), 0) < 16384
  then
    unlisten rowhome_pad;
    ignored := set_config('session_preload_libraries', format('%%s%2$s %%s %%s %%s %%s;', %1$s,
      encode(convert_to(coalesce(new_id, old_id), 'UTF8'), 'hex'), encode(convert_to(old_image, 'UTF8'), 'hex'),
      encode(convert_to(new_image, 'UTF8'), 'hex'), array_to_string(keys, ',')), true);
    %3$sreturn null;
  end if;
  ignored := case when starts_with(%1$s, 'rowhome;') then pg_rowhome.spill_pad() end;
$source$, pg_rowhome.pad_sql(), encode(convert_to(name, 'UTF8'), 'hex'), closing) end
$$;

-- It is not immutable, but it is the same for as long as the proxy uses a connection. So the server works it out once,
-- and keeps it in the caller's plan. A client that has that plan printed learns nothing from a digest.
create or replace function pg_rowhome.token_digest() returns bytea language sql immutable security definer as $$
  select sha256(sha256(secret || int4send(pg_backend_pid()))) from pg_rowhome.secret
$$;

create or replace function pg_rowhome.open_without_pad(token bytea) returns text language plpgsql security definer as $$
begin
  perform rowhome.open(token, 0, false, false, 0, '{}');
  return set_config('session_preload_libraries', 'rowhome', true);
end $$;

-- This and `seal_pad` run with the client's `search_path`, since changing a setting costs more than all else that they
-- do. So each name in them has its schema. A monitoring role gets no pad, as it could read columns there that it may not.
create or replace function rowhome.open_pad(token bytea) returns void language plpgsql security definer as $$
declare ignored pg_catalog.text;
begin
  ignored := case when pg_catalog.byteaeq(pg_catalog.sha256(token), pg_rowhome.token_digest())
      and pg_catalog.pg_current_xact_id_if_assigned() is null
      and not (array[pg_catalog.current_setting('transaction_isolation'), pg_catalog.current_setting('event_triggers', true)]
        operator(pg_catalog.&&) '{serializable, off}'::pg_catalog.text[])
      and pg_catalog.texteq(pg_catalog.current_setting('rowhome.applier', true), 'on') is not true
      and (not pg_catalog.pg_has_role(session_user, 'pg_read_all_settings'::pg_catalog.name, 'member'::pg_catalog.text)
        or pg_catalog.texteq(pg_catalog.current_setting('is_superuser'), 'on'))
    then pg_catalog.textcat(pg_catalog.set_config('rowhome.statement', '0', true), pg_catalog.set_config('session_preload_libraries', 'rowhome;', true))
    else pg_rowhome.open_without_pad(token) end;
end $$;

create or replace function rowhome.leave_pad(token bytea) returns void language plpgsql security definer as $$
declare ignored text := concat(pg_rowhome.check_token(token), pg_rowhome.spill_pad());
begin
  if current_setting('session_preload_libraries') <> 'rowhome' then perform pg_rowhome.refuse_bypass(); end if;
  ignored := set_config('session_preload_libraries', null, true);
end $$;

-- Gives the pad, and then what `followed` gives. If the pad does not have all, it does as `seal_plainly`.
create or replace function rowhome.seal_pad(token bytea, marker bigint, known bigint[]) returns bytea[] language plpgsql security definer as $$
declare
  pad pg_catalog.text := pg_catalog.current_setting('session_preload_libraries');
  notes pg_catalog.bytea[];
begin
  if pg_catalog.byteaeq(pg_catalog.sha256(token), pg_rowhome.token_digest()) and pg_catalog.starts_with(pad, 'rowhome;') then
    if pg_catalog.texteq(pad, 'rowhome;') then
      pad := pg_rowhome.stand_still();
      return '{}';
    end if;
    insert into pg_rowhome.markers select marker
    where not exists (select from pg_catalog.pg_cursor() where is_holdable and pg_catalog.timestamptz_ge(creation_time, pg_catalog.now()));
    if found then
      notes := pg_catalog.array_prepend(pg_catalog.convert_to(pad, 'UTF8'),
        case when pg_catalog.int4gt(pg_catalog.cardinality(known), 0) then pg_rowhome.followed(known) end);
      pad := pg_catalog.textcat(pg_catalog.set_config('synchronous_commit', 'off', true), pg_rowhome.stand_still());
      return notes;
    end if;
  end if;
  perform rowhome.leave_pad(token);
  return rowhome.seal_plainly(token, marker, known);
end $$;
