//! Dumps go both ways between the cluster and a plain server.

use std::path::Path;

use rowhome_tests::cluster::mysql::{Client, on_shared_cluster};
use testbed::APP;

use super::{address, tool};

const CONTENTS: &str = "
    create table z_parent (id int auto_increment primary key, name varchar(20) charset latin1 unique, data blob, made timestamp null);
    create table child (id int primary key, parent int, twice int as (id * 2), foreign key (parent) references z_parent (id) on delete cascade);
    create table trail (note text);
    create view named as select name from z_parent;
    create trigger noted after insert on child for each row begin insert into trail values (concat('child; ', new.id)); end;
    create procedure forget(gone int) delete from z_parent where id = gone;
    set sql_mode = 'no_auto_value_on_zero';
    insert into z_parent values (0, 'é', x'00ff5c27', '2030-01-01 00:00:00'), (7, 'b', null, null);
    insert into child (id, parent) values (1, 0), (2, 7)";

fn mysqldump() -> String {
    Path::new(&std::env::var("MYSQLD").unwrap_or_default()).with_file_name("mysqldump").display().to_string()
}

#[test]
fn a_dump_restores_in_either_direction() {
    on_shared_cluster(async |shared| {
        let (password, file) = (&shared.plain.password, shared.scratch.path.join("dump.sql"));
        let [plain, us, ap] = [shared.plain.port, shared.cluster.sites[1].port, shared.cluster.sites[2].port]
            .map(|port| address(port, APP, password));
        let copy = async |from: &[String], to: &[String], option: &str| {
            let target = format!("--result-file={}", file.display());
            match shared.plain.is_mariadb {
                true => tool("mariadb-dump", from, &["--routines", option, &target, APP]).await,
                false => {
                    tool(
                        &mysqldump(),
                        from,
                        &["--no-tablespaces", "--set-gtid-purged=OFF", "--routines", option, &target, APP],
                    )
                    .await
                }
            };
            assert!(!String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("rowhome"));
            tool("mariadb", to, &[APP, "-e", &format!("source {}", file.display())]).await;
        };
        let (direct, [eu, ..]) = (Client::new(shared.plain.connect(APP).await.unwrap()), shared.clients().await);
        // MySQL would keep the semicolon after stored code in a batch, and then not restore its own dump.
        for statement in CONTENTS.split(";\n") {
            direct.rows(statement).await;
        }
        copy(&plain, &us, "--lock-tables").await;
        shared.assert_like_plain().await;

        for (id, option) in [(3, "--lock-tables"), (4, "--single-transaction")] {
            eu.rows(&format!("call forget(7); insert into child (id, parent) values ({id}, 0)")).await;
            copy(&ap, &plain, option).await;
            shared.assert_like_plain().await;
        }
        assert_eq!(direct.value("select count(*) from child; select count(*) from trail").await, "3 4");
    });
}
