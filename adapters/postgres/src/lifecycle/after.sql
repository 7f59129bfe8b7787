-- Statements for the taker of a copy, to run when all objects are there.

select format('revoke create on schema %s from %s', namespace, owner) from pg_rowhome.owners() join pg_namespace n on n.oid = namespace
where pg_rowhome.is_restricted() and not exists (
  select from aclexplode(coalesce(nspacl, acldefault('n', nspowner))) where grantee = owner and privilege_type = 'CREATE')
union all select concat(
  -- These are lists, which only the server itself can quote again.
  case when is_list then format('select set_config(%L, %L, true); ', name, value) end,
  pg_rowhome.on_database(concat(
    case when setrole = 0 then 'alter database %I' else concat('alter role ', replace(setrole::regrole::text, '%', '%%'), case when setdatabase <> 0 then ' in database %I' end) end,
    replace(case when is_list then format(' set %I from current', name) else format(' set %I to %L', name, value) end, '%', '%%'))))
from pg_db_role_setting, unnest(setconfig) it,
  lateral (select split_part(it, '=', 1), substr(it, strpos(it, '=') + 1), it ~ '^(search_path|temp_tablespaces|\w+_preload_libraries)=') setting (name, value, is_list)
where (setdatabase = 0 and setrole >= 16384 or setdatabase = (select oid from pg_database where datname = current_database()))
  and (setrole = 0 or not pg_rowhome.is_restricted())
union all select format('select pg_rowhome.listen(%L)', name) from pg_rowhome.channels
union all select format('insert into pg_rowhome.publications select oid from pg_publication where pubname = %L', pubname)
from pg_rowhome.publications join pg_publication on oid = publication
-- The taker has striped every sequence.
union all select format('select pg_rowhome.restore_sequence(%L, %s, %L, %L, %L, %L)', seq::regclass, id, home, may_move,
  pg_sequence_last_value(seq), pg_rowhome.next_unstriped(seq))
from pg_rowhome.sequences where home is not null
