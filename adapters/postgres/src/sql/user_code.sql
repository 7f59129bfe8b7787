-- Tables bring code with them: index expressions, checks, domains. It must never run as the sidecar's superuser.

-- Whether a stored expression calls a user's function, or may give another result in another session.
create or replace function pg_rowhome.is_foreign_code(tree text) returns bool language plpgsql stable as $$
#variable_conflict use_column
begin
  if coalesce(tree, '') = '' then return false; end if;
  return (select coalesce(tree ~ 'SQLVALUEFUNCTION|COERCEVIAIO|COERCETODOMAIN |XMLEXPR|:varattno -', false) or exists (
      select from regexp_matches(tree, 'funcid (\d+)', 'g') id join pg_proc p on p.oid = id[1]::oid join pg_language l on l.oid = prolang
      where provolatile <> 'i' or p.oid >= 16384 and lanname not in ('c', 'internal')));
end $$;

-- The expressions that planning for a table or writing its rows may evaluate, checks aside.
create or replace function pg_rowhome.expressions_of(rel oid) returns setof text language plpgsql stable as $$
begin
  return query select concat(indexprs, indpred) from pg_index where indrelid = rel and (indexprs is not null or indpred is not null)
  union all select adbin::text from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = rel and attgenerated <> ''
  union all select stxexprs::text from pg_statistic_ext where stxrelid = rel
  union all select partexprs::text from pg_partitioned_table where partrelid = any (array(select relid from pg_partition_ancestors(rel)));
end $$;

create or replace function pg_rowhome.runs_user_code(rel oid) returns bool language plpgsql stable as $$
#variable_conflict use_column
begin
  return (select exists (select from pg_rowhome.expressions_of(rel) tree where pg_rowhome.is_foreign_code(tree))
      -- A domain's checks run wherever it is nested.
      or exists (select from pg_attribute join pg_type t on t.oid = atttypid left join pg_type element on element.oid = t.typelem
        where attrelid = rel and atttypid >= 16384 and coalesce(element.typtype, t.typtype) not in ('b', 'e')));
end $$;

-- A function's body may name things without their schema. This is where the writer's path most likely found them.
create or replace function pg_rowhome.path_for_user_code(rel oid) returns text language plpgsql stable as $$
begin
  return (select string_agg(quote_ident(nspname), ', ' order by place, nspname) from (
    select nspname, min(place) as place from pg_namespace n join (
      select 'pg_catalog'::regnamespace::oid, 0
      union all select pronamespace, 1 from pg_rowhome.expressions_of(rel) tree, regexp_matches(tree, 'funcid (\d+)', 'g') id
        join pg_proc p on p.oid = id[1]::oid
      union all select relnamespace, 2 from pg_class where oid = rel
      union all select to_regnamespace('public'), 3
      union all select extnamespace, 4 from pg_extension) source (oid, place) on source.oid = n.oid
    group by nspname) path);
end $$;

create or replace function pg_rowhome.run_job(int) returns int language plpgsql as $$
declare job pg_rowhome.job;
begin
  delete from pg_rowhome.job j where j.xid = pg_current_xact_id() returning * into job;
  if found then execute job.sql using job.a, job.b, job.c, job.d; end if;
  return $1;
end $$;

-- An index may call only what claims to be immutable.
create or replace function pg_rowhome.run_job_in_index(int) returns int language plpgsql immutable as $$
begin
  return pg_rowhome.run_job($1);
end $$;

-- Runs a statement that calls users' code. As its owner such code could still leave something behind for this
-- superuser's session to run: a held cursor, a deferred trigger, a prepared statement, a setting. The server forbids or
-- undoes all that while ANALYZE evaluates an index expression, so the statement is run from one.
create or replace function pg_rowhome.confined(sql text, a text[], b text[], c text[], d text[]) returns void
language plpgsql as $$
begin
  insert into pg_rowhome.job (sql, a, b, c, d) values (sql, a, b, c, d);
  execute 'analyze pg_temp.rowhome_confinement';
  if exists (select from pg_rowhome.job j where j.xid = pg_current_xact_id()) then
    raise internal_error using message = 'the server did not run a confined statement';
  end if;
end $$;

create or replace function pg_rowhome.become_writer(token bytea) returns void language plpgsql as $$
begin
  perform pg_rowhome.check_token(token);
  execute 'create temp table rowhome_confinement as select 1 as one';
  execute 'create index on pg_temp.rowhome_confinement (pg_rowhome.run_job_in_index(one))';
end $$;

-- A FROM item called `new`, with a table's rows and their `xmax`: those whose ctid is in $1, or else all. Merely planning
-- a query evaluates parts of the table's expressions, so where those are a user's, the table's owner does the reading.
create or replace function pg_rowhome.rows_sql(rel oid, everything bool) returns text language sql stable as $$
  select case when runs_user_code or skips_checks then
    format('(select (whole).*, rowhome_xmax, whole as rowhome_row from pg_rowhome.read_%s(%s) as fetched (rowhome_xmax xid, whole %s)) new',
      rel, case when everything then 'null' else '$1' end, rel::regclass)
  else
    format('(select stored.*, xmax as rowhome_xmax, stored.*::%1$s as rowhome_row from only %1$s stored %2$s) new',
      rel::regclass, case when not everything then 'where ctid = any ($1)' end)
  end from pg_rowhome.tables t where t.rel = rows_sql.rel
$$;

create or replace function pg_rowhome.read_source(rel oid) returns text language sql stable as $$
  select format('begin
    if $1 is null then return query select xmax, stored.*::%1$s from only %1$s stored;
    else return query select xmax, stored.*::%1$s from only %1$s stored where ctid operator(pg_catalog.=) any ($1); end if;
  end', pg_rowhome.name_of(rel))
$$;
