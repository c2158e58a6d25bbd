//! S3's additional checksums, and how those of parts add up to an object's.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use sha2::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    const ALL: [Algorithm; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64Nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    pub(super) fn digest_bytes(self) -> usize {
        match self {
            Self::Crc32 | Self::Crc32c => 4,
            Self::Crc64Nvme => 8,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        }
    }

    /// The type of a multipart upload's checksum when the client names none.
    pub fn default_type(self) -> ChecksumType {
        if self == Self::Crc64Nvme { ChecksumType::FullObject } else { ChecksumType::Composite }
    }

    pub(super) fn supports(self, kind: ChecksumType) -> bool {
        match kind {
            ChecksumType::FullObject => self.crc().is_some(),
            ChecksumType::Composite => self != Self::Crc64Nvme,
        }
    }

    fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChecksumType {
    /// Of the object's bytes.
    FullObject,
    /// Of its parts' checksums.
    Composite,
}

impl ChecksumType {
    pub fn name(self) -> &'static str {
        match self {
            Self::FullObject => "FULL_OBJECT",
            Self::Composite => "COMPOSITE",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::FullObject, Self::Composite].into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: Algorithm,
    pub digest: Vec<u8>,
    /// How many parts a composite checksum covers; 0 for a whole body's.
    pub parts: u16,
}

impl Checksum {
    /// Reads base64, with `-N` after a composite checksum.
    pub fn parse(algorithm: Algorithm, text: &str) -> Option<Self> {
        let (digest, parts) = match text.split_once('-') {
            Some((digest, parts)) => (digest, parts.parse().ok().filter(|&parts| parts > 0)?),
            None => (text, 0),
        };
        let digest = STANDARD.decode(digest).ok().filter(|digest| digest.len() == algorithm.digest_bytes())?;
        Some(Self { algorithm, digest, parts })
    }

    pub fn kind(&self) -> ChecksumType {
        if self.parts == 0 { ChecksumType::FullObject } else { ChecksumType::Composite }
    }

    fn from_crc(algorithm: Algorithm, crc: u64) -> Self {
        Self { algorithm, digest: crc.to_be_bytes()[8 - algorithm.digest_bytes().min(8)..].to_vec(), parts: 0 }
    }

    /// An object's checksum from its parts' checksums and sizes. `None` if `algorithm` has none of that type.
    pub(super) fn of_parts(algorithm: Algorithm, kind: ChecksumType, parts: &[(&Checksum, u64)]) -> Option<Self> {
        match Some(kind).filter(|&kind| algorithm.supports(kind))? {
            ChecksumType::Composite => {
                let mut hasher = Hasher::new(algorithm);
                parts.iter().for_each(|(part, _)| hasher.update(&part.digest));
                Some(Self { parts: parts.len().try_into().ok()?, ..hasher.finish() })
            }
            ChecksumType::FullObject => {
                let crc = algorithm.crc()?;
                let number =
                    |part: &Checksum| part.digest.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
                let filled = parts.iter().filter(|(_, size)| *size > 0);
                let whole =
                    filled.fold(0, |whole, (part, size)| crc_fast::checksum_combine(crc, whole, number(part), *size));
                Some(Self::from_crc(algorithm, whole))
            }
        }
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&STANDARD.encode(&self.digest))?;
        if self.parts > 0 { write!(f, "-{}", self.parts) } else { Ok(()) }
    }
}

pub enum Hasher {
    Crc(Algorithm, Box<crc_fast::Digest>),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        match algorithm.crc() {
            Some(crc) => Self::Crc(algorithm, Box::new(crc_fast::Digest::new(crc))),
            None if algorithm == Algorithm::Sha1 => Self::Sha1(sha1::Sha1::new()),
            None => Self::Sha256(sha2::Sha256::new()),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(_, crc) => crc_fast::Digest::update(crc, bytes),
            Self::Sha1(sha) => sha.update(bytes),
            Self::Sha256(sha) => sha.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        match self {
            Self::Crc(algorithm, crc) => Checksum::from_crc(algorithm, crc_fast::Digest::finalize(&crc)),
            Self::Sha1(sha) => Checksum { algorithm: Algorithm::Sha1, digest: sha.finalize().to_vec(), parts: 0 },
            Self::Sha256(sha) => Checksum { algorithm: Algorithm::Sha256, digest: sha.finalize().to_vec(), parts: 0 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn each_crc_gives_its_standard_check_value() {
        let digests = [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme]
            .map(|a| hex::encode(of(a, b"123456789").digest));
        assert_eq!(digests, ["cbf43926", "e3069283", "ae8b14860a799888"]);
    }

    #[test]
    fn the_crcs_of_parts_combine_to_that_of_the_whole() {
        for algorithm in Algorithm::ALL.into_iter().filter(|a| a.supports(ChecksumType::FullObject)) {
            let parts = [&b"first"[..], b"", b"and the second"].map(|part| (of(algorithm, part), part.len() as u64));
            let parts: Vec<_> = parts.iter().map(|(checksum, size)| (checksum, *size)).collect();
            assert_eq!(
                Checksum::of_parts(algorithm, ChecksumType::FullObject, &parts),
                Some(of(algorithm, b"firstand the second"))
            );
        }
    }

    #[test]
    fn a_composite_checksum_ends_in_its_part_count_and_parses_back() {
        let part = of(Algorithm::Sha1, b"part");
        let composite =
            Checksum::of_parts(Algorithm::Sha1, ChecksumType::Composite, &[(&part, 4), (&part, 4)]).unwrap();
        assert!(composite.to_string().ends_with("=-2"));
        assert_eq!(Checksum::parse(Algorithm::Sha1, &composite.to_string()), Some(composite));
        assert_eq!(Checksum::parse(Algorithm::Crc32, &part.to_string()), None);
        let crc = of(Algorithm::Crc64Nvme, b"part");
        assert_eq!(Checksum::of_parts(Algorithm::Crc64Nvme, ChecksumType::Composite, &[(&crc, 4)]), None);
    }
}
