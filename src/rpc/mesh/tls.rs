//! TLS 1.3 in which each side proves that it knows the cluster's secret.
//!
//! Every node derives the same Ed25519 key from the secret, presents it as a raw public key
//! (RFC 7250), and accepts no other. There are no certificates, so names and clocks play no part.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::fault::{Fault, Result};

pub type Stream = TlsStream<BufReader<TcpStream>>;

/// Left to itself, rustls asks the socket for 4 KiB at a time.
const READ_BYTES: usize = 64 << 10;

/// How much is encrypted for one system call.
pub const WRITE_BYTES: usize = 256 << 10;

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    pub fn new(secret: &[u8; 32]) -> Result<Self> {
        Self::configure(secret).map_err(|error| Fault::Refused(format!("cannot set up TLS between nodes: {error}")))
    }

    fn configure(secret: &[u8; 32]) -> Result<Self, Error> {
        let seed = blake3::derive_key("carport rpc tls identity v1", secret);
        let key = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from([PKCS8_PREFIX, &seed].concat()))?;
        let public = key.public_key().ok_or(Error::General("the key has no public half".into()))?.into_owned();
        let identity = Arc::new(CertifiedKey::new(vec![CertificateDer::from(public.to_vec())], key));

        // The fastest where the processor has AES instructions.
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, which would take another C library")]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        let verifier = Arc::new(SameKey { public, algorithms: provider.signature_verification_algorithms });

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity.clone())));
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
        server.send_tls13_tickets = 0;
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    pub async fn connect(&self, socket: TcpStream) -> io::Result<Stream> {
        let name = ServerName::from(socket.peer_addr()?.ip());
        let limit = |tls: &mut rustls::ClientConnection| tls.set_buffer_limit(Some(WRITE_BYTES));
        Ok(self.connector.connect_with(name, prepare(socket)?, limit).await?.into())
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        let limit = |tls: &mut rustls::ServerConnection| tls.set_buffer_limit(Some(WRITE_BYTES));
        Ok(self.acceptor.accept_with(prepare(socket)?, limit).await?.into())
    }
}

fn prepare(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BYTES, socket))
}

/// Whether we refused the other side's key, or it refused ours.
pub fn is_wrong_secret(error: &io::Error) -> bool {
    matches!(
        error.get_ref().and_then(|inner| inner.downcast_ref()),
        Some(
            Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure)
                | Error::AlertReceived(AlertDescription::AccessDenied)
        )
    )
}

#[derive(Debug)]
struct SameKey {
    public: SubjectPublicKeyInfoDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verdict<T = HandshakeSignatureValid> = Result<T, Error>;

impl SameKey {
    fn check_key(&self, presented: &[u8]) -> Verdict<()> {
        // rustls turns this error into the `AccessDenied` alert, which tells the other side why.
        let ours = presented == self.public.as_ref();
        if ours { Ok(()) } else { Err(CertificateError::ApplicationVerificationFailure.into()) }
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Verdict {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict {
            verify_tls13_signature_with_raw_key(message, &self.public, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.check_key(key).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for SameKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.check_key(key).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// An honest dialler gives up first, so only one that trusts our key reaches the acceptor's own checks.
    #[tokio::test]
    async fn the_acceptor_checks_the_diallers_key_and_signature_itself() {
        let (ours, theirs) = (Tls::new(&[1; 32]).unwrap(), Tls::new(&[2; 32]).unwrap());
        let identity = |tls: &Tls| {
            tls.connector.config().client_auth_cert_resolver.resolve(&[], &[SignatureScheme::ED25519]).unwrap()
        };
        let (right, wrong) = (identity(&ours), identity(&theirs));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for (shown, signer, admitted) in [(&right, &right, true), (&wrong, &wrong, false), (&right, &wrong, false)] {
            let mut config = ClientConfig::clone(ours.connector.config());
            let mixed = Arc::new(CertifiedKey::new(shown.cert.clone(), signer.key.clone()));
            config.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(mixed));
            let dialler = Tls { connector: Arc::new(config).into(), acceptor: ours.acceptor.clone() };
            let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let (_, accepted) = tokio::join!(dialler.connect(socket), ours.accept(listener.accept().await.unwrap().0));
            assert_eq!(accepted.is_ok(), admitted);
        }
    }
}
