//! MariaDB Galera with fresh reads, and the windows and segments that it is given for wide-area links.
//!
//! Nodes tell each other whom they see, by the caller's address. So each node has a near address that it listens on
//! and calls from, and a far one that the others know it by, with the delay between the two.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use mysql_async::prelude::Queryable;
use socket2::{Domain, Socket, Type};
use testbed::{APP, Link, Mysql, REGIONS, Server, free_port, wait_until};

const NEAR: u8 = 1;
const FAR: u8 = 2;

pub struct Galera {
    pub servers: Vec<Mysql>,
    _links: Vec<Link>,
}

fn address(side: u8, region: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, side, region + 1)
}

fn dial(caller: SocketAddr, target: SocketAddr) -> std::io::Result<TcpStream> {
    let SocketAddr::V4(caller) = caller else { return Err(std::io::ErrorKind::InvalidInput.into()) };
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([127, 0, FAR, caller.ip().octets()[3]], 0)).into())?;
    socket.connect(&target.into())?;
    Ok(socket.into())
}

impl Galera {
    pub async fn start(folder: &Path, round_trip: Duration, password: &str) -> Result<Self> {
        let create = async |name| Mysql::create(&folder.join(name), password).await;
        let (mut servers, mut links, port) = (try_join_all(REGIONS.map(create)).await?, Vec::new(), free_port());
        for (server, region) in servers.iter_mut().zip(0..) {
            let near = SocketAddr::from((address(NEAR, region), port));
            let listener = TcpListener::bind((address(FAR, region), port))?;
            links.push(Link::over(listener, round_trip, move |caller| dial(caller, near))?);
            let earlier: Vec<_> = (0..region).map(|other| format!("{}:{port}", address(FAR, other))).collect();
            let provider = format!(
                "gmcast.listen_addr=tcp://{near};gmcast.segment={region};ist.recv_addr=127.0.0.1:{};\
                evs.send_window=512;evs.user_send_window=512;gcs.fc_limit=512;gcache.size=64M",
                free_port()
            );
            server.kill();
            server
                .start_with(&[
                    "--wsrep-on=1",
                    "--wsrep-provider=/usr/lib/galera/libgalera_smm.so",
                    &format!("--wsrep-provider-options={provider}"),
                    &format!("--wsrep-cluster-address=gcomm://{}", earlier.join(",")),
                    &format!("--wsrep-node-address=127.0.0.1:{port}"),
                    &format!("--wsrep-sst-receive-address=127.0.0.1:{}", free_port()),
                    "--wsrep-slave-threads=4",
                    "--wsrep-sync-wait=1",
                    "--binlog-format=row",
                    "--innodb-autoinc-lock-mode=2",
                    // The cluster makes a commit durable, and the local disk need not.
                    "--innodb-flush-log-at-trx-commit=2",
                ])
                .await?;
            let mut client = server.connect(APP).await?;
            wait_until("the node has joined", async || {
                let state = client.query_first::<(String, String), _>("show status like 'wsrep_local_state_comment'");
                Ok(state.await?.filter(|(_, state)| state == "Synced"))
            })
            .await?;
        }
        Ok(Self { servers, _links: links })
    }

    pub fn ports(&self) -> Vec<u16> {
        self.servers.iter().map(|server| server.port).collect()
    }

    /// It falls silent, as a lost region does, and closes no connection.
    pub fn lose(&mut self, region: usize) {
        self.servers[region].process().iter().for_each(|process| process.set_paused(true));
    }
}
