//! pg_dump through the proxy, and back in.

use rowhome_tests::cluster::{
    assert_converged, assert_same_text, binary, contents, on_own_servers, rows, run, schema, value,
};
use testbed::{ADMIN, APP, Cluster, Postgres, Server, tool};

const APPLICATION: &str = "
    create schema shop;
    create type shop.size as enum ('s', 'm');
    create table shop.item (id serial primary key, size shop.size, name text unique, price numeric check (price > 0));
    create table shop.sale (id bigint generated always as identity, day int, item int references shop.item, primary key (day, id))
      partition by range (day);
    create table shop.sale_all partition of shop.sale default;
    create table shop.invoice (id serial primary key);
    select rowhome.order_ids('shop.invoice');
    create function shop.shout() returns trigger language plpgsql as 'begin new.name := upper(new.name); return new; end';
    create trigger shout before insert on shop.item for each row execute function shop.shout();
    create view shop.names as select name from shop.item;
    create materialized view shop.totals as select count(*) from shop.sale with no data;
    alter table shop.item enable row level security;
    create policy cheap on shop.item using (price < 10);
    grant select on shop.item to public";

#[test]
fn a_dump_restores_into_a_plain_server_and_into_a_fresh_cluster() {
    on_own_servers(async |folder| {
        let start = async |name: &str| {
            std::fs::create_dir(folder.join(name)).unwrap();
            Cluster::<Postgres>::start(&binary(), &folder.join(name), std::time::Duration::from_millis(10), "")
                .await
                .unwrap()
        };
        let old = start("old").await;
        rows(&old.sites[0].connect(APP).await.unwrap(), APPLICATION).await;
        let sell = "with item as (insert into shop.item (name, price) values (md5(random()::text), 2) returning id)
            insert into shop.sale (day, item) select 1, id from item; insert into shop.invoice default values returning id";
        for region in [1, 1, 1, 2, 0, 2, 2, 2] {
            rows(&old.sites[region].connect(APP).await.unwrap(), sell).await;
        }
        rows(&old.sites[1].connect(APP).await.unwrap(), "refresh materialized view shop.totals").await;

        let [script, archive] =
            ["dump.sql", "dump.archive"].map(|name| folder.join(name).to_string_lossy().into_owned());
        run(tool("pg_dump").unwrap(), &["-f", &script, &old.sites[0].url(APP)]).await;
        run(tool("pg_dump").unwrap(), &["-Fc", "-f", &archive, &old.sites[1].url(ADMIN)]).await;
        let text = std::fs::read_to_string(&script).unwrap();
        assert_eq!(text.matches("rowhome").count(), 1, "only the comment on the ordered sequence names it:\n{text}");
        let expected = (contents(&old.sites[0].database).await, schema(&old.sites[0].database).await);
        drop(old);

        let plain = Postgres::create(&folder.join("plain"), "password").await.unwrap();
        run(tool("psql").unwrap(), &["-X", "-v", "ON_ERROR_STOP=1", "-f", &script, &plain.url(APP)]).await;
        let new = start("new").await;
        run(tool("pg_restore").unwrap(), &["--exit-on-error", "-j", "2", "-d", &new.sites[2].url(ADMIN), &archive])
            .await;
        assert_converged(&new).await;
        for database in [&plain, &new.sites[0].database] {
            assert_eq!(contents(database).await, expected.0);
            assert_same_text(&schema(database).await, &expected.1, "the restored schema differs");
        }

        // Ids go on past those of every region.
        assert_eq!(value(&plain.connect(APP, APP).await.unwrap(), sell).await, "9");
        for (site, invoice) in new.sites.iter().zip(9..) {
            assert_eq!(value(&site.connect(APP).await.unwrap(), sell).await, invoice.to_string());
        }
    });
}
