//! One region hears of another's commits late.

use std::time::Duration;

use rowhome_tests::cluster::mysql::on_shared_cluster;

const LAG: Duration = Duration::from_millis(250);

#[test]
fn a_late_region_sees_things_in_order() {
    on_shared_cluster(async |shared| {
        let [eu, us, ap] = shared.clients().await;
        eu.rows(
            "create table parent (id int primary key, tag varchar(9) unique, note text);
            create table child (id int primary key, parent int, foreign key (parent) references parent (id));
            insert into parent values (1, 'k', null); insert into child values (1, 1)",
        )
        .await;
        shared.cluster.set_lag(0, 2, LAG);

        // A fresh read waits, by key or not, and a new parent is there for its child.
        eu.rows("insert into parent values (2, 'new', null)").await;
        assert_eq!(ap.value("select id from parent where tag = 'new'; insert into child values (2, 2)").await, "2");

        // What us did rests on what eu did, though ap hears of it first.
        let orphans = "select count(*) from child where parent not in (select id from parent)";
        let watch = async {
            ap.rows("set @rowhome_reads = 'local'").await;
            while ap.value("select count(*) from parent where id = 3").await == "0" {
                assert_eq!(ap.value(orphans).await, "0");
            }
        };
        let work = async {
            eu.rows("begin; delete from child where id = 1; update parent set tag = null where id = 1; commit").await;
            us.rows("begin; delete from parent where id = 1; insert into parent values (3, 'K', null); commit").await;
        };
        tokio::join!(watch, work);

        // An insert comes before the drop of its column, or fails to its client.
        let (dropped, inserted) = tokio::join!(
            eu.code("alter table parent drop note"),
            ap.code("insert into parent (id, note) values (4, 'x')")
        );
        assert!(dropped == "ok" && ["ok", "1054"].contains(&&inserted[..]), "{dropped} {inserted}");
        eu.rows("alter table parent add note text").await;
        ap.rows("insert into parent (id, note) values (5, 'y')").await;
        shared.cluster.set_lag(0, 2, Duration::ZERO);
        assert_eq!(us.value("select group_concat(note) from parent").await, "y");
    });
}
