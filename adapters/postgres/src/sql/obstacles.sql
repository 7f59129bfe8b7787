-- What only a superuser could replicate, as (what, fix). `rowhome check` runs this, and so does every schema change
-- in a restricted installation.

with own as (
  select c.*, c.oid::regclass::text as name from pg_class c join pg_namespace n on n.oid = relnamespace
  where c.oid >= 16384 and relpersistence <> 't' and relkind in ('r', 'p', 'm', 'S') and nspname !~ '^(pg_|rowhome(_private|_loan)?$)'
    -- An extension's own table is the same everywhere, if only a superuser can write it.
    and not (relowner in (select oid from pg_roles where rolsuper)
      and exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype in ('e', 'a', 'i'))
      and not exists (select from aclexplode(relacl) where grantee <> relowner and privilege_type <> 'SELECT'))),
calls as (
  select rel, is_check, provolatile <> 'i' as is_mutable, p.oid >= 16384 and lanname not in ('c', 'internal') as is_users
  from (select conrelid, true, conbin::text from pg_constraint where contype = 'c'
    union all select adrelid, false, adbin::text from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where attgenerated <> ''
  ) expression (rel, is_check, tree), regexp_matches(tree, 'funcid (\d+)', 'g') id
  join pg_proc p on p.oid = id[1]::oid join pg_language l on l.oid = prolang)
select format('%s belongs to %s, whom the sidecar cannot act for', min(name), owner::regrole),
  case when rolsuper then 'Give it to another role.' else format('Run GRANT %s TO %I.', owner::regrole, current_user) end
from (select name, relowner from own
  union all select 'the schema ' || relnamespace::regnamespace, nspowner from own join pg_namespace n on n.oid = relnamespace
  union all select (it).identity, refobjid from pg_shdepend d, pg_identify_object(classid, objid, objsubid) it
  where dbid = (select oid from pg_database where datname = current_database()) and deptype = 'o' and not pg_has_role(refobjid, 'usage')
    and (it).schema !~ '^(pg_|rowhome_loan$)' and not exists (select from pg_depend e where (e.classid, e.objid) = (d.classid, d.objid) and e.deptype = 'e')
  union all select 'the database', datdba from pg_database where datname = current_database()) owned (name, owner)
join pg_roles r on r.oid = owner
where rolname <> 'pg_database_owner' and (rolsuper or not pg_has_role(owner, 'usage')
  or not pg_has_role(owner, case when current_setting('server_version_num')::int < 160000 then 'member' else 'set' end))
group by owner, rolsuper
union all select format('only a superuser can write the rows of the materialized view %s', name), 'Use a table, or a plain view.'
from own where relkind = 'm'
union all select format('%s forces row security on its owner, as whom its rows are applied', name), format('Run ALTER TABLE %s NO FORCE ROW LEVEL SECURITY.', name)
from own where relforcerowsecurity
union all select format('the owner of %s has given up privileges on it', name), format('Run GRANT ALL ON %s TO %s.', name, relowner::regrole)
from own where relacl is not null and exists (
  select privilege_type from aclexplode(acldefault(case relkind when 'S' then 's' else 'r' end::"char", relowner))
  except select privilege_type from aclexplode(relacl) where grantee = relowner)
union all select format('the owner of the schema of %s has given up its use', name), 'Grant USAGE on it again.'
from own where not has_schema_privilege(relnamespace, 'usage') and pg_has_role((select nspowner from pg_namespace where oid = relnamespace), 'usage')
union all select format('%s is published and has no replica identity, and its updates are applied as deletes', name), 'Give it a primary key.'
from own where relreplident <> 'f' and pg_get_replica_identity_index(oid) is null and oid in (
  select format('%I.%I', schemaname, tablename)::regclass from pg_publication_tables join pg_publication using (pubname) where pubdelete and not pubupdate)
union all select format('a check of %s is not immutable or calls a user''s function, so a row may fail it in another region', name), 'Make the check in a trigger.'
from own where oid in (select rel from calls where is_check and (is_mutable or is_users))
  or oid in (select conrelid from pg_constraint where conbin::text ~ 'SQLVALUEFUNCTION|COERCEVIAIO')
union all select format('a generated column of %s calls a function that can be replaced', name), 'Fill the column in a trigger.'
from own where oid in (select rel from calls where is_users and not is_check)
