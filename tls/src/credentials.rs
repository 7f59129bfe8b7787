//! The two ends of a handshake, made from PEM files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::Stream;

#[derive(Clone, Debug, Default)]
pub struct Files {
    /// This end's certificate with its chain, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Who may sign the other end's. An acceptor with none asks for no certificate.
    pub authority: Option<PathBuf>,
}

/// What the files hold.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Pem {
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub authority: Option<Vec<u8>>,
}

impl Files {
    fn read(&self) -> Result<Pem, String> {
        let read = |path: &Path| std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()));
        let identity = self.identity.as_ref().map(|(chain, key)| Ok::<_, String>((read(chain)?, read(key)?)));
        Ok(Pem { identity: identity.transpose()?, authority: self.authority.as_deref().map(read).transpose()? })
    }
}

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[allow(deprecated, reason = "ring is kept, as it builds in a quarter of the time of aws-lc")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| "a certificate file holds no certificate in PEM".into())
}

impl Pem {
    fn identity(&self) -> Result<Option<Identity>, String> {
        // The parser's own error may quote the file.
        let key = |pem| PrivateKeyDer::from_pem_slice(pem).map_err(|_| "the key file holds no unencrypted key in PEM");
        self.identity.as_ref().map(|(chain, pem)| Ok((certificates(chain)?, key(pem)?))).transpose()
    }

    fn roots(&self) -> Result<RootCertStore, String> {
        let mut roots = RootCertStore::empty();
        for certificate in self.authority.as_deref().map(certificates).transpose()?.unwrap_or_default() {
            roots.add(certificate).map_err(|error| error.to_string())?;
        }
        Ok(roots)
    }

    fn server(&self) -> Result<ServerConfig, String> {
        let verifier = match self.authority {
            Some(_) => WebPkiClientVerifier::builder_with_provider(self.roots()?.into(), provider())
                .build()
                .map_err(|error| error.to_string())?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let (chain, key) = self.identity()?.ok_or("there is no certificate")?;
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .map_err(|error| error.to_string())
    }

    fn client(&self) -> Result<ClientConfig, String> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(self.roots()?);
        match self.identity()? {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(|error| error.to_string()),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

struct Reloading<T> {
    files: Option<Files>,
    build: fn(&Pem) -> Result<T, String>,
    /// What was read last, whether it was good or not, and the last good configuration.
    current: Mutex<(Result<Pem, String>, Arc<T>)>,
}

impl<T> Reloading<T> {
    fn new(files: Option<Files>, pem: Pem, build: fn(&Pem) -> Result<T, String>) -> Result<Arc<Self>, String> {
        let built = Arc::new(build(&pem)?);
        Ok(Arc::new(Self { files, build, current: Mutex::new((Ok(pem), built)) }))
    }

    fn get(&self) -> Arc<T> {
        let (read, mut current) = (self.files.as_ref().map(Files::read), self.current.lock());
        if let Some(read) = read.filter(|read| *read != current.0) {
            match read.as_ref().map_err(String::clone).and_then(self.build) {
                Ok(built) => current.1 = Arc::new(built),
                Err(fault) => tracing::warn!("the certificates that were loaded before stay in use: {fault}"),
            }
            current.0 = read;
        }
        current.1.clone()
    }
}

#[derive(Clone)]
pub struct Acceptor(Arc<Reloading<ServerConfig>>);

#[derive(Clone)]
pub struct Connector(Arc<Reloading<ClientConfig>>);

pub(crate) fn fixed(pem: Pem) -> Result<(Acceptor, Connector), String> {
    Ok((Acceptor(Reloading::new(None, pem.clone(), Pem::server)?), Connector(Reloading::new(None, pem, Pem::client)?)))
}

impl Acceptor {
    pub fn new(files: &Files) -> Result<Self, String> {
        Reloading::new(Some(files.clone()), files.read()?, Pem::server).map(Self)
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        Ok(Stream::secure(TlsAcceptor::from(self.0.get()).accept(socket).await?.into()))
    }
}

impl Connector {
    pub fn new(files: &Files) -> Result<Self, String> {
        Reloading::new(Some(files.clone()), files.read()?, Pem::client).map(Self)
    }

    /// For a library that shakes hands itself.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.0.get()
    }

    /// `host` is the name or the address that the other end's certificate must have.
    pub async fn connect(&self, host: &str, socket: TcpStream) -> io::Result<Stream> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_string()).map_err(io::Error::other)?;
        Ok(Stream::secure(TlsConnector::from(self.config()).connect(name, socket).await?.into()))
    }
}
