//! Clients in all regions at once, on the same keys.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use rowhome_tests::cluster::metric;
use rowhome_tests::cluster::redis::{Client, clients, on_cluster};
use testbed::{Cluster, Redis};

async fn six(cluster: &Cluster<Redis>) -> Vec<Client> {
    join_all((0..6).map(|number| Client::of(&cluster.sites[number % 3]))).await
}

#[test]
fn a_counter_loses_no_increment_and_a_lock_has_one_winner() {
    on_cluster(10, async |cluster, _| {
        let mut all = six(cluster).await;
        let count = async |client: &mut Client| {
            let mut counts = Vec::new();
            for _ in 0..10 {
                counts.extend(
                    client.ask(&["incr n"; 50].join(" | ")).await.split(" | ").map(|it| it.parse::<u32>().unwrap()),
                );
            }
            assert!(counts.is_sorted());
            counts
        };
        assert_eq!(BTreeSet::from_iter(join_all(all.iter_mut().map(count)).await.concat()), (1..=3000).collect());

        for round in 0..20 {
            let command = format!("set lock:{round} x nx px 1000000");
            let replies = join_all(all.iter_mut().map(|client| client.ask(&command))).await;
            assert_eq!(replies.iter().filter(|reply| *reply == "OK").count(), 1, "{replies:?}");
        }

        // Half of them read and write back, while the others' increments are under way.
        let add = async |(number, client): (usize, &mut Client)| {
            let mut added = 0;
            while added < 15 {
                let reply = if number < 3 {
                    let value: u32 = client.ask("watch w | get w").await["OK | ".len()..].parse().unwrap_or(0);
                    client.ask(&format!("multi | set w {} | exec", value + 1)).await
                } else {
                    client.ask("incr w").await
                };
                assert!(!reply.contains('-'), "{reply}");
                added += u32::from(!reply.ends_with("nil"));
            }
        };
        join_all(all.iter_mut().enumerate().map(add)).await;
        all[0].play("get w => 90").await;
    });
}

#[test]
fn a_watch_ends_with_a_change_and_with_nothing_else() {
    on_cluster(10, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        for (meanwhile, result) in [("set k 2 nx | get k", "[OK]"), ("set k 1", "nil"), ("flushdb", "nil")] {
            eu.play("set k 1 | watch k => OK | OK").await;
            us.ask(meanwhile).await;
            eu.play(&format!("multi | set other 1 | exec => OK | QUEUED | {result}")).await;
        }
        eu.play("set k 1 px 3000 | watch k => OK | OK").await;
        us.until("exists k", "0").await;
        eu.play("multi | get k | exec | multi | get k | exec => OK | QUEUED | nil | OK | QUEUED | [nil]").await;
    });
}

#[test]
fn each_item_goes_to_one_blocked_client() {
    on_cluster(10, async |cluster, _| {
        let (mut workers, [_, mut us, mut ap]) = (six(cluster).await, clients(cluster).await);
        us.play("xgroup create x g $ mkstream | blpop q 0.05 | blpop q -1 => OK | nil | -ERR timeout is negative")
            .await;
        for (wait, push) in [
            ("blpop none q 0", "rpush q N"),
            ("blmove q done left right 0", "lpush q N"),
            ("bzpopmin z 0", "zadd z 1 N"),
            ("xreadgroup group g c count 1 block 0 streams x >", "xadd x * f N"),
        ] {
            let feed = async {
                for number in 0..6 {
                    ap.ask(&push.replace('N', &format!("item{number}"))).await;
                }
            };
            let (taken, ()) = tokio::join!(join_all(workers.iter_mut().map(|worker| worker.ask(wait))), feed);
            let items = BTreeSet::from_iter(taken.iter().map(|reply| &reply.split_once("item").expect(reply).1[..1]));
            assert_eq!(items.len(), 6, "{taken:?}");
        }

        // One push for many.
        let feed = async {
            ap.play("incr pause => 1\nrpush q 1 2 3 4 5 6 => 6").await;
        };
        let (taken, ()) = tokio::join!(join_all(workers.iter_mut().map(|worker| worker.ask("blpop q 0"))), feed);
        assert_eq!(BTreeSet::from_iter(taken), (1..=6).map(|item| format!("[q {item}]")).collect());

        // One that has left takes nothing.
        let (site, mut leaver) = (&cluster.sites[1], workers.remove(1));
        let before = metric(site, "rowhome_connections").await;
        leaver.send("blpop q 0").await;
        drop(leaver);
        let has_left = async || Ok((metric(site, "rowhome_connections").await < before).then_some(()));
        testbed::wait_until("it has left", has_left).await.unwrap();
        us.play("rpush q last | llen q => 1 | 1").await;
        let (read, _) = tokio::join!(us.ask("xread block 0 streams y 0"), ap.ask("xadd y 1-1 f v"));
        assert_eq!(read, "[[y [[1-1 [f v]]]]]");
    });
}

#[test]
fn messages_reach_every_region_in_order() {
    on_cluster(10, async |cluster, _| {
        let (mut publishers, [mut eu, mut us, mut ap]) = (clients(cluster).await, clients(cluster).await);
        publishers[0].play("publish news early => 0").await;
        eu.play("subscribe news | set a 1 | ping => [subscribe news 1] | -ERR Can't execute 'set'...").await;
        us.play("psubscribe n* => [psubscribe n* 1]").await;
        ap.ask("hello 3").await;
        ap.play("subscribe news | set a 1 | get a => [subscribe news 1] | OK | 1").await;
        for number in 0..9 {
            publishers[number % 3].play(&format!("publish news {number} => 1")).await;
        }
        for number in 0..9 {
            let heard = [eu.hear().await, us.hear().await, ap.hear().await];
            assert_eq!(heard, ["message", "pmessage n*", "message"].map(|kind| format!("[{kind} news {number}]")));
        }
        eu.play("unsubscribe | incr a => [unsubscribe news 0] | 2").await;
        us.play("reset | get a => RESET | -NOAUTH Authentication required.").await;
    });
}

#[test]
fn keys_follow_their_users_and_an_operator() {
    on_cluster(10, async |cluster, _| {
        let (site, mut us) = (&cluster.sites[1], Client::of(&cluster.sites[1]).await);
        for _ in 0..8 {
            us.ask("hincrby cart:7 items 1").await;
        }
        let waits = metric(site, "rowhome_key_wait_seconds_count").await;
        us.play("hincrby cart:7 items 1 | set cart:7:note x => 9 | OK").await;
        assert_eq!(metric(site, "rowhome_key_wait_seconds_count").await, waits);
        assert!(site.command(&["place", "show", "cart", "7"]).await.unwrap().contains("home: us"));
        site.command(&["place", "fix", "ap", "cart"]).await.unwrap();
        assert!(site.command(&["place", "show", "cart", "7"]).await.unwrap().contains("home: ap"));
        assert!(site.command(&["statements"]).await.unwrap().contains("HINCRBY"));
        site.command(&["cap", "0", "del"]).await.unwrap();
        us.play("del cart:7 => -ERR rowhome: ...").await;
    });
}
