//! What is computed over a body as it arrives.

use fast_md5::Md5;

use super::checksum::Hasher;
use super::{Algorithm, Checksum};

#[derive(Clone, Debug)]
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

/// Computes the MD5 that an ETag needs, and at most one checksum.
pub struct Digester {
    md5: Md5,
    checksum: Option<Hasher>,
}

impl Digester {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        Self { md5: Md5::new(), checksum: algorithm.map(Hasher::new) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some(checksum) = &mut self.checksum {
            checksum.update(bytes);
        }
    }

    pub fn finish(self) -> Digests {
        Digests { md5: self.md5.finalize(), checksum: self.checksum.map(Hasher::finish) }
    }
}
