-- Run at every start, after the functions are replaced.

do $$
declare
  it record;
  -- An earlier release may have left this.
  outdated regprocedure := to_regprocedure('rowhome.seal(bytea, bigint, int)');
begin
  if exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = outdated and deptype = 'e') then
    execute format('alter extension plpgsql drop function %s', outdated);
  end if;
  drop function if exists rowhome.seal(bytea, bigint, int);
  -- All of this release's functions have just been written.
  for it in select oid::regprocedure as function from pg_proc where pronamespace = 'pg_rowhome'::regnamespace and proname !~ '_\d+$' and age(xmin) > 0 loop
    execute format('drop function %s', it.function);
  end loop;

  for it in select p.oid::regprocedure as function, proname, prosecdef, pronamespace = 'rowhome'::regnamespace as public
    from pg_proc p where pronamespace in ('rowhome'::regnamespace, 'pg_rowhome'::regnamespace) and proname !~ '_\d+$'
  loop
    execute format(case when it.public then 'grant execute on function %s to public' else 'revoke all on function %s from public' end, it.function);
    -- Whatever the caller has set, these read their own names and literals. The other functions run inside them.
    if it.prosecdef and it.proname not in ('open_pad', 'seal_pad') or it.proname in ('order_ids', 'replay', 'apply', 'apply_in_two_passes', 'unpark', 'truncate', 'clear', 'follow', 'advance', 'run_as', 'rehome', 'put_large_object') then
      execute format('alter function %s set search_path = pg_catalog, pg_temp set standard_conforming_strings = on set jit = off', it.function);
    end if;
    if it.proname in ('finish_ddl', 'record_unseen_relations', 'on_truncate', 'replay', 'match_tuples', 'watch_roles', 'record_roles') then
      execute format('alter function %s %s set client_min_messages = error set plan_cache_mode = force_generic_plan', it.function, pg_rowhome.image_settings());
    end if;
    -- This session is like the applier's.
    if it.proname in ('read_as_applier', 'compute_as_applier') then
      execute format('alter function %s %s set application_name from current set default_text_search_config from current
        set lc_numeric from current set lc_time from current set timezone_abbreviations from current set xmlbinary from current
        set transform_null_equals from current set backslash_quote from current set client_min_messages = error', it.function, pg_rowhome.image_settings());
    end if;
  end loop;
  -- The call stack is read in English.
  alter function pg_rowhome.on_ddl_end set lc_messages = 'C';

  for it in select * from (values
    ('rowhome_start', 'ddl_command_start', 'on_ddl_start'),
    ('rowhome_drop', 'sql_drop', 'on_drop'),
    ('rowhome_rewrite', 'table_rewrite', 'on_rewrite'),
    ('rowhome_end_1', 'ddl_command_end', 'note_context'),
    ('rowhome_end_2', 'ddl_command_end', 'on_ddl_end')) wanted (name, event, function)
  loop
    continue when exists (select from pg_event_trigger where evtname = it.name and evtenabled = 'A');
    if pg_rowhome.is_restricted() and to_regnamespace('rowhome_loan') is not null then
      execute 'select rowhome_loan.make_event_trigger($1, $2, $3)' using it.name, it.event, it.function;
    else
      if not exists (select from pg_event_trigger where evtname = it.name) then
        execute format('create event trigger %I on %s execute function pg_rowhome.%I()', it.name, it.event, it.function);
      end if;
      execute format('alter event trigger %I enable always', it.name);
    end if;
  end loop;

  -- Members of the built-in extension are left out of dumps, and cannot be dropped by mistake.
  for it in select (pg_identify_object(class, object, 0)).* from (
      select 'pg_namespace'::regclass, 'rowhome'::regnamespace::oid
      union all select 'pg_class'::regclass, 'rowhome.clabel'::regclass
      union all select 'pg_proc'::regclass, oid from pg_proc where pronamespace = 'rowhome'::regnamespace
      union all select 'pg_event_trigger'::regclass, oid from pg_event_trigger where evtname like 'rowhome%') ours (class, object)
    where not pg_rowhome.is_restricted() and not exists (select from pg_depend where classid = class and objid = object and deptype = 'e')
  loop
    execute format('alter extension plpgsql add %s %s', it.type, it.identity);
  end loop;
end $$;

-- A sequence that was here first has the increment that its user meant, even if that is 5. One that is adopted goes on
-- counting as it did. Of one that is copied, the giver tells later.
insert into pg_rowhome.sequences select seqrelid, seqincrement, seqincrement,
  case when is_adopting then pg_rowhome.new_sequence_id() end, case when is_adopting then region end
from pg_sequence, pg_rowhome.identity
where seqrelid in (select oid from pg_rowhome.replicated()) and seqrelid not in (select seq from pg_rowhome.sequences);
update pg_rowhome.identity set is_adopting = false where is_adopting;

select pg_rowhome.sync_all(pg_rowhome.release() is not distinct from current_setting('rowhome.release', true));

-- SERIALIZABLE locks the index pages that it reads. Padding gives each slot a page of its own, so that transactions do
-- not conflict merely by being captured.
truncate pg_rowhome.captured, pg_rowhome.ddl, pg_rowhome.parked, pg_rowhome.job;
insert into pg_rowhome.captured (slot, xid, kind, padding)
select slot, '0', 'k', (select string_agg(sha512(int4send(n)), '') from generate_series(1, 29) n)
from generate_series(0, 255) slot, generate_series(1, 6);
