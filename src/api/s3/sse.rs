//! The headers of encryption with a client's key. No error repeats their values.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;

use super::error::{Code, Result};
use super::headers;
use crate::model::{Cipher, Encryption};

/// The headers for the algorithm, the key and the key's MD5.
pub struct KeyHeaders([&'static str; 3]);

pub const OWN: KeyHeaders = KeyHeaders([
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
]);

pub const COPY_SOURCE: KeyHeaders = KeyHeaders([
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
]);

const ALGORITHM: &str = "AES256";

impl KeyHeaders {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains(&name)
    }

    pub fn key(&self, headers: &HeaderMap) -> Result<Option<[u8; 32]>> {
        let [algorithm, key, md5] = self.0.map(|name| headers::text(headers, name));
        let invalid = |problem: String| Code::InvalidArgument.because(problem);
        let (algorithm, key, md5) = match (algorithm?, key?, md5?) {
            (None, None, None) => return Ok(None),
            (Some(algorithm), Some(key), Some(md5)) => (algorithm, key, md5),
            _ => return Err(invalid(format!("These must come together: {}.", self.0.join(", ")))),
        };
        if algorithm != ALGORITHM {
            return Err(Code::InvalidEncryptionAlgorithmError.into());
        }
        let key: Option<[u8; 32]> = STANDARD.decode(key).ok().and_then(|key| key.try_into().ok());
        let key = key.ok_or_else(|| invalid(format!("{} must be 32 bytes in base64.", self.0[1])))?;
        if !STANDARD.decode(md5).is_ok_and(|md5| md5 == fast_md5::digest(&key)) {
            return Err(invalid(format!("{} is not the MD5 of the key.", self.0[2])));
        }
        Ok(Some(key))
    }

    /// Refuses a key that is missing, wrong or not needed.
    pub fn unlock(&self, headers: &HeaderMap, encryption: Option<Encryption>) -> Result<Option<Cipher>> {
        Ok(Cipher::unlock(encryption, self.key(headers)?.as_ref())?)
    }
}

/// Tells the client that its key was used.
pub fn confirm(request: &HeaderMap, response: &mut HeaderMap) {
    let [algorithm, _, md5] = OWN.0;
    for name in [algorithm, md5] {
        if let Some(value) = request.get(name) {
            response.insert(name, value.clone());
        }
    }
}

/// What was signed, fit to be shown in an error: clients log those. A key may be in a header or in the query.
pub fn without_keys(signed: &[u8]) -> String {
    const NAME_END: &str = "-customer-key";
    let hide = |field: &str| match field.find([':', '=']).map(|at| field.split_at(at)) {
        Some((name, value)) if name.to_ascii_lowercase().ends_with(NAME_END) => {
            format!("{name}{}(hidden){}", &value[..1], &value[value.trim_end_matches(['\n', '&']).len()..])
        }
        _ => field.to_owned(),
    };
    String::from_utf8_lossy(signed).split_inclusive(['\n', '&']).map(hide).collect()
}
