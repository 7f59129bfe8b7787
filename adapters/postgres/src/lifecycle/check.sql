-- What stands in the way of adopting a database, or will work otherwise than before: (blocker, what, fix).
-- The blockers are what `check_schema` refuses of a schema change.

with own as (
  select c.*, c.oid::regclass::text as name from pg_class c join pg_namespace n on n.oid = relnamespace
  where c.oid >= 16384 and relpersistence <> 't' and nspname !~ '^(pg_|rowhome$)' and nspname <> 'pg_rowhome')
select true, 'this PostgreSQL is too old', format('Use version %s or later.', $1::int)
where current_setting('server_version_num')::int / 10000 < $1::int
union all select true, format('the account %I lacks %s, to see and end what blocks the applier', current_user, role), format('Run GRANT %s TO %I.', role, current_user)
from unnest('{pg_read_all_stats, pg_signal_backend}'::name[]) role where not pg_has_role(role, 'usage')
union all select false, format('the account %I is no superuser, and must be allowed to make event triggers', current_user),
  'A managed service allows that to its main account. On your own server, run docs/examples/event-trigger-loan.sql.'
where not current_setting('is_superuser')::bool and not exists (select from pg_namespace where nspname in ('rowhome_loan', 'pg_rowhome'))
union all select true, 'this server is a standby', 'Point `backend` at the primary.' where pg_is_in_recovery()
union all select true, format('%I.%I was made in single-user mode, and passes for a part of PostgreSQL', nspname, name),
  'Dump the database, and restore it into a new one on a running server.'
from (select oid, relname, relnamespace from pg_class where relkind <> 'i' union all select oid, proname, pronamespace from pg_proc
  union all select oid, typname, typnamespace from pg_type where typtype in ('d', 'e', 'r')) object (oid, name, namespace)
join pg_namespace n on n.oid = namespace where object.oid < 16384 and nspname !~ '^(pg_|information_schema$)'
union all select true, 'the schema rowhome is taken', 'Rename it.'
where exists (select from pg_namespace where nspname = 'rowhome') and not exists (select from pg_namespace where nspname = 'pg_rowhome')
union all select is_mutual, format('%s is unlogged, and will be rewritten as a logged table', name),
  case when is_mutual then 'Its foreign keys lead back to it, so drop one of them first.' else 'Empty it first, if it is large.' end
from own, lateral (with recursive parents (rel) as (
    select confrelid from pg_constraint where conrelid = own.oid and contype = 'f' and confrelid <> own.oid
    union select confrelid from parents join pg_constraint on conrelid = rel and contype = 'f')
  select own.oid in (table parents)) circle (is_mutual)
where relpersistence = 'u' and relkind = 'r'
union all select true, format('%s is in a tablespace, and the account %I is no superuser', name, current_user), 'Move it to the default one.'
from own where reltablespace <> 0 and not current_setting('is_superuser')::bool
union all select false, format('the tablespace %I is this server''s own', spcname), 'Make one of that name on the others first, or they use their default one.'
from pg_tablespace where oid in (select reltablespace from own) and current_setting('is_superuser')::bool
union all select true, format('%I on %s is enabled ALWAYS or REPLICA, and would fire in every region', what, name), 'Enable it plainly.'
from own join (
  select tgrelid, tgname from pg_trigger where tgenabled in ('A', 'R') and not tgisinternal and tgfoid::regproc::text !~ '^pg_rowhome[.]'
  union all select ev_class, rulename from pg_rewrite where ev_enabled in ('A', 'R')) it (rel, what) on rel = own.oid
union all select true, format('%s cycles, and would give the same values in every region', name), format('Run ALTER SEQUENCE %s NO CYCLE.', name)
from own join pg_sequence on seqrelid = own.oid where seqcycle
union all select true, format('%s is hashed by oids, which differ between regions', name), 'Partition it by LIST.'
from own join pg_partitioned_table on partrelid = own.oid, unnest(partclass) class join pg_opclass o on o.oid = class
where partstrat = 'h' and opcintype in ('anyenum'::regtype, 'oid'::regtype)
union all select true, format('a check of the domain %s is NOT VALID or not immutable', contypid::regtype), 'Put the check on the table.'
from pg_constraint where contypid >= 16384
  and not exists (select from pg_depend where classid = 'pg_type'::regclass and objid = contypid and deptype = 'e')
  and (not convalidated or conbin::text ~ 'SQLVALUEFUNCTION' or exists (
    select from regexp_matches(conbin::text, 'funcid (\d+)', 'g') id join pg_proc p on p.oid = id[1]::oid where provolatile <> 'i'))
union all select true, format('there is a cast from or to the row type of %s', name), 'Use a function.'
from own where relkind in ('r', 'm') and exists (
  select from pg_cast join pg_type t on t.oid in (castsource, casttarget) where pg_cast.oid >= 16384 and reltype in (t.oid, t.typelem))
union all select true, format('there are large objects, and the account %I is no superuser', current_user), 'Move them into bytea columns.'
where exists (select from pg_largeobject_metadata) and not current_setting('is_superuser')::bool
union all select true, format('the subscription %I would write behind the proxy', subname), 'Drop it.'
from pg_subscription where subdbid = (select oid from pg_database where datname = current_database())
union all select true, format('the event trigger %I could write behind the proxy', evtname), 'Drop it.'
from pg_event_trigger where evtname !~ '^rowhome_'
union all select false, format('a copy will have to create the extension %I, which takes a superuser', extname), 'A managed service allows that for some.'
from pg_extension join pg_available_extension_versions on (name, version) = (extname, extversion)
where superuser and not trusted and not current_setting('is_superuser')::bool
union all select false, format('%s has no primary key, so regions will take turns to update and delete in it', name), 'Add one.'
from own where relkind = 'r' and not exists (select from pg_index where indrelid = own.oid and indisprimary)
union all select false, format('%s is past a fifth of its range, and ids will be drawn five times as fast', name), 'Make it bigint.'
from own join pg_sequence on seqrelid = own.oid
where case when has_sequence_privilege(seqrelid, 'select') then pg_sequence_last_value(seqrelid) > seqmax / 5 end
union all select false, format('%s is %s, and the sidecar keeps %s connections for itself', what, most, $2::int), 'Raise it, or few clients will be let in.'
from (select 'max_connections', current_setting('max_connections')::int
  union all select 'the connection limit of ' || quote_ident(rolname), rolconnlimit from pg_roles where rolname = session_user and not rolsuper
  union all select 'the connection limit of the database', datconnlimit from pg_database
    where datname = current_database() and not current_setting('is_superuser')::bool) limits (what, most)
where most between 0 and 2 * $2::int
union all select false, 'SERIALIZABLE transactions will not be able to write', 'Set max_prepared_transactions to max_connections.'
where current_setting('max_prepared_transactions') = '0'
