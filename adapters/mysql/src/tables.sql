-- The side tables, format 1. Changing them takes a new format and a migration.

create database if not exists rowhome character set binary;

-- Whose database this is, and how far it has applied each color's log.
create table if not exists rowhome.state (
  id tinyint primary key,
  format int not null,
  region int not null,
  log_id bigint unsigned not null,
  applied varbinary(200) not null
) engine = InnoDB;

create table if not exists rowhome.clabel (
  boundary varbinary(512) primary key,
  color tinyint not null
) engine = InnoDB;

-- The triggers' notes. `place` is equal for rows that the index calls equal; `locator` finds the row.
create table if not exists rowhome.capture (
  connection bigint unsigned not null,
  n bigint unsigned not null,
  marker bigint unsigned not null,
  tbl varbinary(8) not null,
  kind varbinary(1) not null,
  place varbinary(255) not null,
  locator longblob not null,
  needs blob not null,
  primary key (connection, n)
) engine = InnoDB stats_persistent = 0;

-- The databases whose contents are replicated.
create table if not exists rowhome.replicated (
  name varbinary(256) primary key
) engine = InnoDB;

-- The schema change that is in the log and not yet finished here. `began` is a digest of its objects as they were.
-- Row 2 holds a table's triggers while they are made again, as the sidecar is installed or taken out.
-- Row 3 says how to undo a change to accounts that is not yet committed.
-- Row 4 names a table that is made and not yet committed.
create table if not exists rowhome.intent (
  id tinyint primary key,
  entry longblob not null,
  began varbinary(16),
  has_run boolean not null default false
) engine = InnoDB;
