-- The tables whose columns pg_dump would put in another order: it puts inherited ones first. Images go by that order.
select inhrelid::regclass::text from pg_inherits join pg_class c on c.oid = inhrelid where relkind = 'r' and not relispartition
group by inhrelid
having array(select attname from pg_attribute where attrelid = inhrelid and attnum > 0 and not attisdropped order by attnum) <> array(
  select attname from (
    select attname, inhseqno * 10000 + attnum from pg_inherits i join pg_attribute on attrelid = inhparent
    where i.inhrelid = pg_inherits.inhrelid and attnum > 0 and not attisdropped
    union all select attname, 1000000000 + attnum from pg_attribute where attrelid = inhrelid and attnum > 0 and not attisdropped
  ) place (attname, place) group by attname order by min(place))
