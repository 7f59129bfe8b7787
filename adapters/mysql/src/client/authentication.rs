//! The server authenticates a client itself. Its exchange passes through, whatever the method.

use std::time::Duration;

use bytes::Bytes;
use sidecar::transaction::Failure;

use super::wire::{EOF, ERROR, Fields, OK, Wire};

pub const LOGIN_TIME_MAX: Duration = Duration::from_secs(60);
pub const LOGIN_PACKET_BYTES_MAX: usize = 128 << 10;

/// `caching_sha2_password` asks for the password itself, and a client for the key to encrypt it with.
const WANTS_PASSWORD: &[u8] = &[1, 4];
const WANTS_KEY: &[u8] = &[2];

/// Passes packets both ways, and gives the server's last, which the client has not had yet. `nonce` is the server's newest.
pub async fn authenticate(client: &mut Wire, server: &mut Wire, nonce: &mut Vec<u8>) -> Result<Bytes, Failure> {
    let exchange = async {
        let mut comes_in_clear = false;
        loop {
            server.flush().await?;
            client.flush().await?;
            tokio::select! {
                packet = server.read() => match packet? {
                    verdict if matches!(verdict.first(), Some(&OK | &ERROR)) => return Ok(verdict),
                    challenge => {
                        let mut switch = Fields(challenge.strip_prefix(&[EOF]).unwrap_or_default());
                        switch.terminated().and_then(|_| switch.take(20)).into_iter().for_each(|new| *nonce = new.to_vec());
                        comes_in_clear = challenge == WANTS_PASSWORD && client.stream.is_secure() && !server.stream.is_secure();
                        client.push(&challenge);
                    }
                },
                packet = client.read_reply() => match packet? {
                    password if comes_in_clear && password != WANTS_KEY => encrypt(server, &password, nonce).await?,
                    answer => server.push(&answer),
                },
            }
        }
    };
    tokio::time::timeout(LOGIN_TIME_MAX, exchange).await.unwrap_or(Err(Failure::Disconnected))
}

/// A client inside TLS sends its password as it is. A server outside takes it only encrypted with its key.
async fn encrypt(server: &mut Wire, password: &[u8], nonce: &[u8]) -> Result<(), Failure> {
    /// What fits a key of 2048 bits, the smallest that the server makes.
    const PASSWORD_BYTES_MAX: usize = 214;
    server.push(WANTS_KEY);
    server.flush().await?;
    let answer = server.read().await?;
    let key = answer
        .strip_prefix(&[1])
        .filter(|key| key.starts_with(b"-----BEGIN PUBLIC KEY-----") && password.len() <= PASSWORD_BYTES_MAX);
    let masked: Vec<_> = password.iter().zip(nonce.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect();
    server.push(&mysql_common::crypto::encrypt(&masked, key.ok_or(Failure::Disconnected)?));
    Ok(())
}

#[cfg(test)]
mod tests {
    use tls::Stream;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    async fn pair() -> (Wire, Wire) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Wire::new(Stream::plain(near), 1000), Wire::new(Stream::plain(listener.accept().await.unwrap().0), 1000))
    }

    /// MariaDB cannot play `caching_sha2_password`, so these are its exchanges as MySQL documents them.
    #[tokio::test]
    async fn every_exchange_of_caching_sha2_password_passes() {
        let (warm, key): (&[u8], &[u8]) = (b"\x01\x03", b"\x01-----BEGIN PUBLIC KEY-----");
        let switch: &[u8] = b"\xfecaching_sha2_password\0nonce";
        let exchanges: [&[(bool, &[u8])]; 3] = [
            &[(true, warm)],
            &[(true, b"\x01\x04"), (false, b"\x02"), (true, key), (false, b"\0encrypted")],
            &[(true, switch), (false, b"\xffscramble"), (true, warm)],
        ];
        for (exchange, verdict) in exchanges.into_iter().zip([&b"\0\0\0\x02\0\0\0"[..], b"\xff\x15\x04#28000", b"\0"]) {
            let ((mut client, mut to_client), (mut to_server, mut server)) = (pair().await, pair().await);
            let mut nonce = Vec::new();
            let ends = async {
                for (from_server, packet) in exchange {
                    let (from, to) = if *from_server { (&mut server, &mut client) } else { (&mut client, &mut server) };
                    from.push(packet);
                    from.flush().await.unwrap();
                    assert_eq!(to.read().await.unwrap(), packet);
                }
                server.push(verdict);
                server.flush().await.unwrap();
            };
            assert_eq!(
                tokio::join!(authenticate(&mut to_client, &mut to_server, &mut nonce), ends).0.unwrap(),
                verdict
            );
        }
    }
}
