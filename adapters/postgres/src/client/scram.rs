//! SCRAM through a proxy that has TLS to the server.
//!
//! Such a server offers channel binding, which can never hold across two connections, and takes a client's word that
//! it saw no such offer for an attack. So the client is offered none, and its word is changed. Its proof covers that
//! word, and is made anew from the role's stored keys. The server still decides whether the password was right.
//!
//! Only a superuser can read those keys. Without them, a client that has TLS is asked for its password inside it. One
//! that has none says the right word by itself.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use sha2::Sha256;

use super::wire::{Closed, Frame, LOGIN_MESSAGE_BYTES_MAX, Socket};

const MECHANISM: &[u8] = b"SCRAM-SHA-256\0";
/// "I do not support binding."
const UNBOUND: &str = "n,,";

fn sign(key: &[u8], message: &str) -> Result<Vec<u8>, Closed> {
    Ok(Hmac::<Sha256>::new_from_slice(key).map_err(|_| Closed)?.chain_update(message).finalize().into_bytes().to_vec())
}

fn text(bytes: &[u8]) -> Result<String, Closed> {
    String::from_utf8(bytes.to_vec()).map_err(|_| Closed)
}

fn request(code: u32, body: &[u8]) -> Frame {
    Frame::new(b'R', &[&code.to_be_bytes(), body])
}

fn opening_of(first: &[u8]) -> Frame {
    Frame::new(b'p', &[MECHANISM, &(first.len() as u32).to_be_bytes(), first])
}

async fn answer_for(client: &mut Socket, server: &mut Socket) -> Result<Option<Frame>, Closed> {
    client.push(&request(3, &[]));
    let password = client.receive(LOGIN_MESSAGE_BYTES_MAX).await?;
    let mut scram = ScramSha256::new(password.body().string()?, ChannelBinding::unsupported());
    server.push(&opening_of(scram.message()));
    let challenge = server.receive(usize::MAX).await?;
    if challenge.tag() != b'R' {
        return Ok(Some(challenge));
    }
    scram.update(challenge.body().0.get(4..).ok_or(Closed)?)?;
    server.push(&Frame::new(b'p', &[scram.message()]));
    let verdict = server.receive(usize::MAX).await?;
    if verdict.tag() != b'R' {
        return Ok(Some(verdict));
    }
    scram.finish(verdict.body().0.get(4..).ok_or(Closed)?)?;
    Ok(None)
}

/// Runs the exchange that the server has just asked for. Gives the server's error, if it refuses.
pub async fn relay(
    client: &mut Socket,
    server: &mut Socket,
    verifier: Option<String>,
) -> Result<Option<Frame>, Closed> {
    if verifier.is_none() && client.stream.is_secure() {
        return answer_for(client, server).await;
    }
    // With no such role the keys are empty, and the server refuses as it would.
    let keys =
        verifier.as_deref().and_then(|verifier| verifier.rsplit('$').next()?.split_once(':')).unwrap_or_default();
    let [stored_key, server_key] = [keys.0, keys.1].map(|key| BASE64.decode(key).unwrap_or_default());

    client.push(&request(10, &[MECHANISM, &[0]].concat()));
    let opening = client.receive(LOGIN_MESSAGE_BYTES_MAX).await?;
    let mut body = opening.body();
    let first = text(body.string().and_then(|_| body.value())?.unwrap_or_default())?;
    let bare = first.splitn(3, ',').nth(2).ok_or(Closed)?;
    let first = format!("{UNBOUND}{bare}");
    server.push(&opening_of(first.as_bytes()));

    let challenge = server.receive(usize::MAX).await?;
    if challenge.tag() != b'R' {
        return Ok(Some(challenge));
    }
    client.push(&challenge);
    let (challenge, last) = (
        text(challenge.body().0.get(4..).ok_or(Closed)?)?,
        text(client.receive(LOGIN_MESSAGE_BYTES_MAX).await?.body().0)?,
    );
    let (theirs, proof) = last.rsplit_once(",p=").ok_or(Closed)?;
    let ours = format!("c={},{}", BASE64.encode(UNBOUND), theirs.split_once(',').ok_or(Closed)?.1);
    let [their_message, our_message] = [theirs, &ours].map(|last| format!("{bare},{challenge},{last}"));
    let masks = sign(&stored_key, &their_message)?.into_iter().zip(sign(&stored_key, &our_message)?);
    let proof: Vec<_> = BASE64
        .decode(proof)
        .map_err(|_| Closed)?
        .iter()
        .zip(masks)
        .map(|(byte, (old, new))| byte ^ old ^ new)
        .collect();
    server.push(&Frame::new(b'p', &[format!("{ours},p={}", BASE64.encode(proof)).as_bytes()]));

    let verdict = server.receive(usize::MAX).await?;
    if verdict.tag() != b'R' {
        return Ok(Some(verdict));
    }
    let signature = format!("v={}", BASE64.encode(sign(&server_key, &their_message)?));
    client.push(&if their_message == our_message { verdict } else { request(12, signature.as_bytes()) });
    Ok(None)
}
