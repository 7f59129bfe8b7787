-- A transaction's images take one of two forms. The first is the row's plain text. The second is exact where that is
-- not, and may need more of the applier. It is used once every region's sidecar knows it.

-- The proxy sets `rowhome.first_form`. A transaction keeps the form that it began with, or its versions would not cancel.
create or replace function pg_rowhome.has_second_form() returns bool language plpgsql set enable_seqscan = off as $$
declare form text := (select name from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id() and statement = -1);
begin
  if form is null then
    perform pg_rowhome.spill_pad();
    form := case current_setting('rowhome.first_form', true) when 'on' then 'first' else 'second' end;
    insert into pg_rowhome.captured (statement, kind, name) values (-1, 'F', form);
  end if;
  return form = 'second';
end $$;

create or replace function pg_rowhome.need_second_form(what text) returns void language plpgsql set enable_seqscan = off as $$
begin
  if not pg_rowhome.has_second_form() then
    perform pg_rowhome.refuse(format('%s needs the feature postgres_2, which some region has not announced', what),
      'Upgrade the sidecar of every region first.');
  end if;
  insert into pg_rowhome.captured (statement, kind) select -2, 'N'
  where not exists (select from pg_rowhome.captured where slot = pg_backend_pid() % 256 and xid = pg_current_xact_id() and statement = -2);
end $$;

create or replace function pg_rowhome.exact_image(plain text, exact text) returns text language plpgsql as $$
begin
  if plain collate "C" = exact or not pg_rowhome.has_second_form() then return plain; end if;
  perform pg_rowhome.need_second_form('this row');
  return exact;
end $$;

-- The log would refuse more, but only once the sidecar had it all in memory.
create or replace function pg_rowhome.is_too_large_sql(bytes text) returns text language sql immutable as $$
  select format('%s > %s', bytes, 256 << 20)
$$;

create or replace function pg_rowhome.refuse_large(name text) returns text language plpgsql as $$
begin
  raise program_limit_exceeded using message = format('rowhome: the old and the new text of a row of %s come to over 256 MB', name),
    hint = 'Split the value over several rows.';
end $$;
