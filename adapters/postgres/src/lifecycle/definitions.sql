-- All but rows that regions must agree on, as (name, facts, code). No oid shows in them. `code` is what the server has
-- deparsed, which `wording.rs` evens out.

with private as (
  select oid from pg_namespace where nspname ~ '^(pg_|information_schema$|rowhome(_loan)?$)' or nspname = 'pg_rowhome'),
relations as (
  select * from pg_class where oid >= 16384 and relnamespace not in (table private)),
-- Each server has its own superusers, and its own account for the sidecar.
roles as (
  select * from pg_roles where oid >= 16384 and not rolsuper and rolname <> session_user),
-- `kind` is that of `acldefault`.
objects (class, object, namespace, owner, acl, kind, facts, code) as (
  select tableoid, oid, oid, nspowner, nspacl, 'n', '', '' from pg_namespace
  union all select c.tableoid, c.oid, relnamespace, relowner, relacl, case relkind when 'S' then 's' when 'c' then null else 'r' end,
    row(relkind, relpersistence, relrowsecurity, relforcerowsecurity, relispopulated, nullif(reloftype, 0)::regtype,
      case when relkind in ('r', 'p') then relreplident end, array(select unnest(reloptions) order by 1),
      array(select inhparent::regclass from pg_inherits where inhrelid = c.oid order by inhseqno),
      array(select row(attname, format_type(atttypid, atttypmod), nullif(attcollation, 0)::regcollation, attnotnull, attidentity, attgenerated)
        from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum),
      (select row(seqtypid::regtype, seqstart, (select row(step, home) from pg_rowhome.sequences where seq = c.oid), seqmin, seqmax, seqcache, seqcycle, obj_description(c.oid, 'pg_class'),
          array(select (pg_identify_object(refclassid, refobjid, refobjsubid)).identity from pg_depend
            where (classid, objid, refclassid) = (c.tableoid, c.oid, c.tableoid) and deptype in ('a', 'i')))
        from pg_sequence where seqrelid = c.oid),
      (select row(srvname, array(select unnest(ftoptions) order by 1))
        from pg_foreign_table join pg_foreign_server s on s.oid = ftserver where ftrelid = c.oid))::text,
    case when c.oid >= 16384 then concat_ws(' ; ', case when relkind = 'p' then pg_get_partkeydef(c.oid) end,
      pg_get_expr(relpartbound, c.oid, true), case when relkind in ('v', 'm') then pg_get_viewdef(c.oid, true) end) end
  from pg_class c where relkind not in ('i', 'I', 't') and (c.oid in (select oid from relations) or relnamespace = 'pg_catalog'::regnamespace)
  -- An invalid index is one that a server is rebuilding for itself.
  union all select c.tableoid, c.oid, relnamespace, null, null, null,
    row(indisreplident, (select inhparent::regclass from pg_inherits where inhrelid = c.oid))::text, pg_get_indexdef(c.oid, 0, true)
  from relations r join pg_class c using (oid, relnamespace, relkind) join pg_index on indexrelid = c.oid where indisvalid or relkind = 'I'
  union all select d.tableoid, d.oid, relnamespace, null, null, null, '', pg_get_expr(adbin, adrelid, true)
  from pg_attrdef d join relations r on r.oid = adrelid
  -- An inherited check follows from its parent's, and the server names the parts of a partitioned foreign key as they come.
  union all select tableoid, oid, connamespace, null, null, null, '', pg_get_constraintdef(oid, true)
  from pg_constraint where oid >= 16384 and contype not in ('n', 't') and (conislocal or contype not in ('c', 'f'))
    and connamespace not in (table private)
  union all select t.tableoid, t.oid, relnamespace, null, null, null, tgenabled::text, pg_get_triggerdef(t.oid, true)
  from pg_trigger t join relations r on r.oid = tgrelid join pg_proc p on p.oid = tgfoid
  where not tgisinternal and pronamespace <> 'pg_rowhome'::regnamespace
  union all select w.tableoid, w.oid, relnamespace, null, null, null, ev_enabled::text, pg_get_ruledef(w.oid, true)
  from pg_rewrite w join relations r on r.oid = ev_class where rulename <> '_RETURN'
  union all select p.tableoid, p.oid, relnamespace, null, null, null,
    row(polcmd, polpermissive, array(select distinct unnest(polroles)::regrole::text order by 1))::text,
    concat(pg_get_expr(polqual, polrelid, true), ' ; ', pg_get_expr(polwithcheck, polrelid, true))
  from pg_policy p join relations r on r.oid = polrelid
  union all select tableoid, oid, stxnamespace, stxowner, null, null, '', pg_get_statisticsobjdef(oid)
  from pg_statistic_ext where stxnamespace not in (table private)
  -- A copy spells a list in a setting anew, and joins brackets in a body.
  union all select p.tableoid, p.oid, pronamespace, proowner, proacl, 'f',
    case when p.oid >= 16384 then row(prokind, lanname, prosecdef, proleakproof, proisstrict, provolatile, proparallel, procost, prorows,
      prosupport::regprocedure, pg_get_function_result(p.oid), proargnames, proargmodes, translate(proconfig::text, ' "\', ''), prosrc, probin,
      (select row(aggkind, aggtransfn::regprocedure, aggfinalfn::regprocedure, aggcombinefn::regprocedure, aggmtransfn::regprocedure,
        aggminvtransfn::regprocedure, aggmfinalfn::regprocedure, aggsortop::regoperator, aggtranstype::regtype, agginitval, aggminitval)
        from pg_aggregate where aggfnoid = p.oid))::text end,
    case when p.oid >= 16384 then concat(pg_get_expr(proargdefaults, 0, true), ' ; ', translate(pg_get_function_sqlbody(p.oid), '()', '  ')) end
  from pg_proc p join pg_language l on l.oid = prolang
  where pronamespace not in (table private) or pronamespace = 'pg_catalog'::regnamespace and proacl is not null
  -- Arrays, multiranges and tables' row types follow from what they belong to.
  union all select t.tableoid, t.oid, typnamespace, typowner, typacl, 'T',
    row(typtype, format_type(nullif(typbasetype, 0), typtypmod), typnotnull, nullif(typcollation, 0)::regcollation, typinput::regprocedure, typoutput::regprocedure,
      array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder),
      (select row(rngsubtype::regtype, rngmultitypid::regtype, nullif(rngcollation, 0)::regcollation, rngcanonical::regprocedure, opcname)
        from pg_range join pg_opclass o on o.oid = rngsubopc where rngtypid = t.oid))::text,
    pg_get_expr(typdefaultbin, 0, true)
  from pg_type t where t.oid >= 16384 and typisdefined and typtype <> 'm' and not (typtype = 'b' and typinput = 'array_in'::regproc)
    and (typrelid = 0 or typrelid in (select oid from relations where relkind = 'c'))
  union all select tableoid, oid, oprnamespace, oprowner, null, null, row(oprcode::regprocedure, oprcanmerge, oprcanhash)::text, ''
  from pg_operator where oid >= 16384 and oprcode <> 0
  union all select tableoid, oid, null, null, null, null, row(castfunc::regprocedure, castcontext, castmethod)::text, '' from pg_cast where oid >= 16384
  union all select tableoid, oid, collnamespace, collowner, null, null,
    (to_jsonb(c) - '{oid, collnamespace, collowner, collversion, collencoding}'::text[])::text, '' from pg_collation c where oid >= 16384
  union all select tableoid, oid, opcnamespace, opcowner, null, null, row(opcintype::regtype, opcdefault)::text, '' from pg_opclass where oid >= 16384
  union all select tableoid, oid, opfnamespace, opfowner, null, null,
    array(select concat_ws(' ', amopstrategy, amopopr::regoperator) from pg_amop where amopfamily = f.oid
      union all select concat_ws(' ', amprocnum, amproc::regprocedure) from pg_amproc where amprocfamily = f.oid order by 1)::text, ''
  from pg_opfamily f where oid >= 16384
  union all select tableoid, oid, connamespace, conowner, null, null, row(conforencoding, contoencoding, conproc::regprocedure, condefault)::text, ''
  from pg_conversion where oid >= 16384
  union all select tableoid, oid, dictnamespace, dictowner, null, null, dictinitoption, '' from pg_ts_dict where oid >= 16384
  union all select tableoid, oid, cfgnamespace, cfgowner, null, null,
    array(select concat_ws(' ', maptokentype, mapdict::regdictionary) from pg_ts_config_map where mapcfg = c.oid order by maptokentype, mapseqno)::text, ''
  from pg_ts_config c where oid >= 16384
  union all select tableoid, oid, null, null, null, null, concat_ws(' ', extversion, extnamespace::regnamespace), '' from pg_extension where oid >= 16384
  union all select tableoid, oid, null, lanowner, lanacl, 'l', lanpltrusted::text, '' from pg_language
  union all select tableoid, oid, null, fdwowner, fdwacl, 'F', array(select unnest(fdwoptions) order by 1)::text, '' from pg_foreign_data_wrapper
  union all select tableoid, oid, null, srvowner, srvacl, 'S', array(select unnest(srvoptions) order by 1)::text, '' from pg_foreign_server
  union all select tableoid, oid, null, null, null, null, row(evtevent, evtfoid::regprocedure, evtenabled, evttags)::text, ''
  from pg_event_trigger where evtname !~ '^rowhome_'
  union all select tableoid, oid, null, pubowner, null, null, (to_jsonb(p) - '{oid, pubowner}'::text[])::text, '' from pg_publication p
  union all select tableoid, oid, null, null, null, null, '', '' from pg_publication_namespace
  union all select tableoid, oid, null, null, null, null,
    array(select attname from pg_attribute where attrelid = prrelid and attnum = any (prattrs::int2[]) order by 1)::text, pg_get_expr(prqual, prrelid, true)
  from pg_publication_rel),
-- What came with the server or an extension goes by their versions, and only changes to its grants count.
named as (
  select objects.*, is_given, coalesce(acl, acldefault(kind::"char", owner)) as privileges,
    case when is_given then coalesce(initprivs, acldefault(kind::"char", owner)) end as given,
    coalesce(t.name, it.type || ' ' || it.identity) as name
  from objects left join pg_init_privs on (classoid, objoid, objsubid) = (class, object, 0)
  left join (select distinct classid, objid from pg_depend where deptype = 'e') member on (classid, objid) = (class, object)
  left join pg_rowhome.tables t on (class, object) = ('pg_class'::regclass, rel),
    pg_identify_object(class, object, 0) it,
    lateral (select objid is not null or object < 16384 and class <> 'pg_namespace'::regclass or namespace = 'pg_catalog'::regnamespace) origin (is_given)
  where namespace is null or namespace not in (table private) or namespace = 'pg_catalog'::regnamespace),
acls (name, owner, privileges, given) as (
  select name, owner, privileges, given from named where kind is not null
  union all select format('column %s.%I', attrelid::regclass, attname), relowner, attacl, null
  from pg_attribute join relations r on r.oid = attrelid where attacl is not null and not attisdropped
  union all select format('new %s of %s%s', case defaclobjtype when 'r' then 'tables' when 'S' then 'sequences' when 'f' then 'functions'
      when 'T' then 'types' when 'n' then 'schemas' else 'large objects' end, defaclrole::regrole, ' in ' || nullif(defaclnamespace, 0)::regnamespace),
    defaclrole, defaclacl, case when defaclnamespace = 0 then acldefault(case defaclobjtype when 'S' then 's' else defaclobjtype end, defaclrole) end
  from pg_default_acl where defaclnamespace not in (table private)
  union all select 'the database', datdba, coalesce(datacl, acldefault('d', datdba)), null from pg_database where datname = current_database()
  union all select 'parameter ' || parname, 10, paracl, null from pg_parameter_acl where parname !~ '^rowhome[.]' and not pg_rowhome.is_restricted()),
grants as (
  select name, owner, change.* from acls, lateral (select nullif(privileges, '{}'), nullif(given, '{}')) filled (now, before), lateral (
    select '+', * from (select * from aclexplode(now) except select * from aclexplode(before)) gained
    union all select '-', * from (select * from aclexplode(before) except select * from aclexplode(now)) lost) change (sign)
  -- These are granted on each server.
  where name !~ '^(the database$|parameter )' or grantee = 0 or grantee in (select oid from roles) and grantee <> owner)

select name, coalesce(facts, ''), coalesce(code, '') from named
where name is not null and (not coalesce(is_given, false) or class = 'pg_class'::regclass and object in (select rel from pg_rowhome.tables))
union all select 'owner of ' || name, owner::regrole::text, '' from named where name is not null and owner is not null and is_given is not true
union all select 'owner of the database', case when datdba in (select oid from roles) then datdba::regrole::text else '' end, ''
from pg_database where datname = current_database()
union all select 'settings of the database', row(array(select concat(nullif(setrole, 0)::regrole, ' ', setting)
    from pg_db_role_setting, unnest(setconfig) setting where setdatabase = d.oid and (setrole = 0 or setrole in (select oid from roles)) order by 1))::text, ''
from pg_database d where datname = current_database() and pg_rowhome.database() <> 0
union all select format('grant to %s on %s', case grantee when 0 then 'public' when owner then 'the owner' else grantee::regrole::text end, name),
  string_agg(distinct privilege, ', ' order by privilege), ''
from grants, concat_ws(' ', sign, privilege_type, is_grantable,
  case when name !~ '^(the database$|parameter )' then nullif(grantor, owner)::regrole end) privilege
where name is not null group by name, owner, grantee
-- Each server salts a password for itself. Only a superuser copies a role's attributes and settings.
union all select format('role %I', rolname), row(rolinherit, rolbypassrls, case when not pg_rowhome.is_restricted() then
  row(rolcanlogin, rolcreaterole, rolcreatedb, rolreplication, rolconnlimit, nullif(rolvaliduntil, 'infinity'), array(select unnest(rolconfig) order by 1)) end)::text, ''
from roles
union all select format('membership of %s in %s', member::regrole, roleid::regrole), string_agg(distinct options, ', ' order by options), ''
from pg_auth_members m, concat_ws(' ', admin_option, to_jsonb(m) ->> 'inherit_option', to_jsonb(m) ->> 'set_option',
  case when to_jsonb(m) ? 'set_option' and not pg_rowhome.is_restricted() then nullif(grantor, 10)::regrole end) options
where member in (select oid from roles) group by member, roleid
-- There may be millions, so they are compared in groups.
union all select format('the large objects whose numbers leave %s when divided by 256', oid::bigint % 256), md5(string_agg(md5(concat_ws(' ',
    oid, pg_get_userbyid(lomowner), array(select unnest(nullif(lomacl, acldefault('L', lomowner)))::text order by 1), obj_description(oid, 'pg_largeobject'),
    pg_rowhome.large_object_digest(oid))), '' order by oid)), ''
from pg_largeobject_metadata where not pg_rowhome.is_restricted() group by oid::bigint % 256
