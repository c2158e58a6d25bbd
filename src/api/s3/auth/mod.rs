//! Signature Version 4: who sent a request, and whether it arrived as they signed it.

mod canonical;
mod chunked;
mod claim;
#[cfg(test)]
mod tests;
pub mod v2;

use std::collections::HashMap;

use aws_sigv4::sign::v4;
use http::HeaderMap;
use parking_lot::RwLock;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::error::{Code, Result, S3Error, invalid_argument};
use super::{form, headers, sse};
pub use canonical::Received;
pub use chunked::{Decoder, Trailer};
pub use claim::{ALGORITHM, CONTENT_SHA256, Claim, MAX_LIFETIME};

/// One for each access key in use, each day, in a quarter of a megabyte.
const MAX_CACHED_KEYS: usize = 4096;

type SigningKey = [u8; 32];

/// Checks signatures. It remembers signing keys, since deriving one costs four times as much as using it.
#[derive(Default)]
pub struct Verifier {
    /// By a hash of all that a key is derived from, so that an entry cannot outlive a change of secret.
    keys: RwLock<HashMap<blake3::Hash, SigningKey>>,
}

impl Verifier {
    /// Returns what the signatures of the body's chunks continue from.
    pub fn verify(&self, request: Received<'_>, claim: &Claim<'_>, secret: &str) -> Result<Seed> {
        canonical::check_coverage(request.headers, claim)?;
        let fingerprint = fingerprint(secret, claim.scope);
        let cached = self.keys.read().get(&fingerprint).copied();
        let key = cached.unwrap_or_else(|| derive_key(secret, claim));
        if let Err(mismatch) = check(&key, request, claim) {
            let respelt = canonical::respelt_path(request.path).ok_or_else(|| mismatch.explain(claim))?;
            check(&key, Received { path: &respelt, ..request }, claim).map_err(|mismatch| mismatch.explain(claim))?;
        }
        // Only a valid signature earns a place, so strangers cannot flush the cache.
        if cached.is_none() {
            let mut keys = self.keys.write();
            if keys.len() >= MAX_CACHED_KEYS {
                keys.clear();
            }
            keys.insert(fingerprint, key);
        }
        Ok(Seed(key))
    }
}

/// Checks the signature of a form.
pub fn verify_policy(policy: &str, claim: &Claim<'_>, secret: &str) -> Result<()> {
    match signs(&derive_key(secret, claim), policy.as_bytes(), claim.signature.as_bytes()) {
        true => Ok(()),
        false => Err(Code::SignatureDoesNotMatch.with("AWSAccessKeyId", claim.key_id)),
    }
}

fn fingerprint(secret: &str, scope: &str) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&secret.len().to_le_bytes()).update(secret.as_bytes()).update(scope.as_bytes()).finalize()
}

fn derive_key(secret: &str, claim: &Claim<'_>) -> SigningKey {
    let mut key = SigningKey::default();
    key.copy_from_slice(v4::generate_signing_key(secret, claim.time.into(), claim.region, "s3").as_ref());
    key
}

struct Mismatch {
    canonical_request: Vec<u8>,
    string_to_sign: Vec<u8>,
}

fn check(key: &SigningKey, request: Received<'_>, claim: &Claim<'_>) -> Result<(), Mismatch> {
    let canonical_request = canonical::canonical_request(request, claim);
    let hash = hex_digest(Sha256::digest(&canonical_request).into());
    let lines = [claim::ALGORITHM.as_bytes(), claim.timestamp.as_bytes(), claim.scope.as_bytes(), &hash];
    let string_to_sign = lines.join(&b'\n');
    match signs(key, &string_to_sign, claim.signature.as_bytes()) {
        true => Ok(()),
        false => Err(Mismatch { canonical_request, string_to_sign }),
    }
}

fn signs(key: &SigningKey, string_to_sign: &[u8], signature: &[u8]) -> bool {
    v4::calculate_signature(key, string_to_sign).as_bytes().ct_eq(signature).into()
}

fn hex_digest(digest: [u8; 32]) -> [u8; 64] {
    let mut digits = [0; 64];
    // The lengths fit.
    _ = hex::encode_to_slice(digest, &mut digits);
    digits
}

impl Mismatch {
    /// Shows what the server saw, which is how a user finds the header that a proxy changed.
    fn explain(&self, claim: &Claim<'_>) -> S3Error {
        Code::SignatureDoesNotMatch
            .with("AWSAccessKeyId", claim.key_id)
            .with("StringToSign", String::from_utf8_lossy(&self.string_to_sign))
            .with("SignatureProvided", claim.signature)
            .with("CanonicalRequest", sse::without_keys(&self.canonical_request))
    }
}

/// What a signature says about the body.
pub enum Integrity {
    Unsigned,
    Sha256([u8; 32]),
    /// In the `aws-chunked` framing, signed or not. Content-Encoding need not say so.
    Chunks(Option<Chain>),
    /// The rest of a form, whose fields have been read.
    Form(Box<form::File>),
}

impl Integrity {
    /// For a request that is anonymous, or signed with Version 2.
    pub fn from_headers(sent: &HeaderMap) -> Result<Self> {
        match headers::text(sent, claim::CONTENT_SHA256)? {
            Some(payload) => Self::named(payload),
            None if sent.contains_key("x-amz-decoded-content-length") || sent.contains_key("x-amz-trailer") => {
                Ok(Self::Chunks(None))
            }
            None => Ok(Self::Unsigned),
        }
    }

    /// The modes that need no signing key.
    fn named(payload: &str) -> Result<Self> {
        let mut digest = [0; 32];
        match payload {
            "UNSIGNED-PAYLOAD" => Ok(Self::Unsigned),
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Ok(Self::Chunks(None)),
            digits if hex::decode_to_slice(digits, &mut digest).is_ok() => Ok(Self::Sha256(digest)),
            other => Err(invalid_argument(claim::CONTENT_SHA256, other, "must be a SHA-256 hash or a known mode")),
        }
    }
}

/// The signing key of a verified request.
pub struct Seed(SigningKey);

impl Seed {
    pub fn integrity(self, claim: &Claim<'_>) -> Result<Integrity> {
        match claim.payload {
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                Ok(Integrity::Chunks(Some(self.chain(claim))))
            }
            other => Integrity::named(other),
        }
    }

    fn chain(self, claim: &Claim<'_>) -> Chain {
        let context = format!("{}\n{}", claim.timestamp, claim.scope);
        Chain { key: self.0, context, previous: claim.signature.as_bytes().to_vec() }
    }
}

/// Each signature in a body covers the one before it, so chunks cannot be dropped, repeated or reordered.
#[derive(Clone)]
pub struct Chain {
    key: SigningKey,
    context: String,
    previous: Vec<u8>,
}

impl Chain {
    fn chunk(&mut self, digest: [u8; 32], signature: &[u8]) -> Result<()> {
        // A chunk signs the hash of its headers too, and has none.
        const NO_HEADERS: &[u8] = b"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        self.advance("AWS4-HMAC-SHA256-PAYLOAD", &[NO_HEADERS, &hex_digest(digest)], signature)
    }

    fn trailer(&mut self, digest: [u8; 32], signature: &[u8]) -> Result<()> {
        self.advance("AWS4-HMAC-SHA256-TRAILER", &[&hex_digest(digest)], signature)
    }

    fn advance(&mut self, algorithm: &str, hashes: &[&[u8]], signature: &[u8]) -> Result<()> {
        let lines = [&[algorithm.as_bytes(), self.context.as_bytes(), &self.previous], hashes].concat();
        let string_to_sign = lines.join(&b'\n');
        if !signs(&self.key, &string_to_sign, signature) {
            return Err(Code::SignatureDoesNotMatch
                .because("A signature in the body does not match the data that it signs.")
                .with("StringToSign", String::from_utf8_lossy(&string_to_sign)));
        }
        signature.clone_into(&mut self.previous);
        Ok(())
    }
}
