//! Users who change their region.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::client;
use testbed::{Cluster, Postgres};

use crate::{ROUND_TRIP, key_waits, make_table, median, on_and_off, on_then_off, row, transaction, update};

const USERS: usize = 9;

/// Each user writes their two rows in turn, 30 times at home and then 12 times in the next region.
pub fn travel() {
    let figures = on_then_off(["", "placement_off = 'correlation'"], async |cluster| {
        for table in ["cart", "profile"] {
            make_table(&client(&cluster.sites[0]).await, table, USERS).await;
        }
        let stay = async |user: usize, region: usize, writes: usize| {
            let (client, mut times) = (client(&cluster.sites[region % 3]).await, Vec::new());
            for write in 0..writes {
                times.push(transaction(&client, [update(["cart", "profile"][write % 2], user)]).await);
            }
            times
        };
        let usual = median(join_all((0..USERS).map(|user| stay(user, user, 30))).await.concat());
        let away = join_all((0..USERS).map(|user| stay(user, user + 1, 12))).await;
        let is_slow = |write: &usize| usual / median(away.iter().map(|times| times[*write]).collect()) < 0.9;
        (0..12).rfind(is_slow).map_or(0, |write| write + 1) as f64
    });
    row("Writes until a user is back at 90% of their pace", figures);
}

/// Foreign writes for each user and shift, over the last six shifts.
async fn follow(cluster: &Cluster, table: &str, stays: &[Duration]) -> f64 {
    make_table(&client(&cluster.sites[0]).await, table, USERS).await;
    let clients = join_all((0..3 * USERS).map(|number| client(&cluster.sites[number % 3]))).await;
    let (mut end, mut waits) = (Instant::now(), Vec::new());
    for (shift, stay) in stays.iter().enumerate() {
        waits.push(join_all(cluster.sites.iter().map(key_waits)).await.iter().sum::<f64>());
        end += *stay;
        let user = async |user: usize| {
            let mut dice = StdRng::seed_from_u64((shift * USERS + user) as u64);
            while Instant::now() < end {
                transaction(&clients[3 * user + shift % 3], [update(table, user)]).await;
                tokio::time::sleep_until(
                    end.min(Instant::now() + Duration::from_millis(dice.random_range(0..300))).into(),
                )
                .await;
            }
        };
        join_all((0..USERS).map(user)).await;
    }
    (join_all(cluster.sites.iter().map(key_waits)).await.iter().sum::<f64>() - waits[stays.len() - 6])
        / (6 * USERS) as f64
}

/// All users go round the regions together, every 4 s or after 2 to 6 s by chance.
pub fn forecast() {
    let mut dice = StdRng::seed_from_u64(1);
    let by_chance = [0; 13].map(|_| Duration::from_millis(dice.random_range(2000..6000)));
    let figures = on_and_off::<Postgres, _>(ROUND_TRIP, ["", "placement_off = 'forecast'"], async |cluster| {
        [follow(cluster, "steady", &[Duration::from_secs(4); 13]).await, follow(cluster, "unsteady", &by_chance).await]
    });
    row("Foreign writes a user and shift, with a period", figures.map(|it| it[0]));
    row("The same with no period", figures.map(|it| it[1]));
}
