//! TLS for a listener, with a certificate that follows its files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::env::Env;

/// The files are read and compared, since times and inodes mislead when a renewal swaps symbolic links.
const RELOAD_PERIOD: Duration = Duration::from_secs(1);
/// Far more than any chain, so that a wrong path cannot fill the memory.
const MOST_BYTES: u64 = 1 << 20;

/// Both in PEM. They may be one file.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The server's certificate first, then the rest of its chain.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// The certificates and the key, or why they cannot be read.
type Contents = Result<(Vec<u8>, Vec<u8>), String>;

pub struct Tls {
    files: TlsFiles,
    first: Contents,
    current: RwLock<TlsAcceptor>,
}

impl TlsFiles {
    fn read(&self) -> Contents {
        let read = |path: &Path| {
            let mut bytes = Vec::new();
            let done = File::open(path).and_then(|file| file.take(MOST_BYTES).read_to_end(&mut bytes));
            done.map(|_| bytes).map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        Ok((read(&self.certificate)?, read(&self.key)?))
    }

    /// The parser's own errors are left out, since they may quote the key.
    fn acceptor(&self, contents: &Contents) -> Result<TlsAcceptor, String> {
        let (chain, key) = contents.as_ref()?;
        let (chain_path, key_path) = (self.certificate.display(), self.key.display());
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().unwrap_or_default();
        if chain.is_empty() {
            return Err(format!("{chain_path} does not hold whole certificates in PEM"));
        }
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| format!("{key_path} does not hold a private key in PEM, without a passphrase"))?;
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, which would take another C library")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                format!("the certificate in {chain_path} and the key in {key_path} do not work together: {error}")
            })?;
        config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Ok(Arc::new(config).into())
    }
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Arc<Self>, String> {
        let first = files.read();
        let current = RwLock::new(files.acceptor(&first)?);
        Ok(Arc::new(Self { files: files.clone(), first, current }))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.current.read().clone()
    }

    /// Runs for as long as the listener does. Open connections keep the certificate that they began with.
    pub(super) fn follow_files(self: &Arc<Self>, env: &Env) {
        let (tls, mut seen, reader) = (Arc::downgrade(self), self.first.clone(), env.clone());
        env.spawn(async move {
            loop {
                tokio::time::sleep(RELOAD_PERIOD).await;
                let Some(tls) = tls.upgrade() else { return };
                let files = tls.files.clone();
                match reader.blocking(move || Ok(files.read())).await {
                    Ok(contents) if contents != seen => seen = contents,
                    _ => continue,
                }
                match tls.files.acceptor(&seen) {
                    Ok(acceptor) => {
                        *tls.current.write() = acceptor;
                        tracing::info!(file = ?tls.files.certificate, "loaded a new TLS certificate");
                    }
                    Err(cause) => tracing::warn!("keeping the old TLS certificate: {cause}"),
                }
            }
        });
    }
}
