//! Certificates that follow from a shared secret, so that all who know it can prove that to each other with no files.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use sha2::{Digest, Sha256};

use crate::credentials::{Pem, fixed};
use crate::{Acceptor, Connector};

/// The name in every such certificate.
pub const DERIVED_NAME: &str = "rowhome";

/// What comes before the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410).
const KEY_HEADER: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

fn key(secret: &str, purpose: &str) -> Result<KeyPair, rcgen::Error> {
    let seed = Sha256::new().chain_update(purpose).chain_update([0]).chain_update(secret).finalize();
    KeyPair::try_from([&KEY_HEADER[..], &seed].concat())
}

fn pem(secret: &str) -> Result<Pem, rcgen::Error> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "rowhome cluster");
    let authority = CertifiedIssuer::self_signed(authority, key(secret, "rowhome authority")?)?;
    let member = key(secret, "rowhome member")?;
    let certificate = CertificateParams::new([DERIVED_NAME.into()])?.signed_by(&member, &authority)?;
    Ok(Pem {
        identity: Some((certificate.pem().into(), member.serialize_pem().into())),
        authority: Some(authority.pem().into()),
    })
}

pub fn derive(secret: &str) -> Result<(Acceptor, Connector), String> {
    fixed(pem(secret).map_err(|error| error.to_string())?)
}
