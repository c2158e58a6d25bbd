//! Hashing, compression and verification of one block.

use std::cell::RefCell;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zstd::bulk::Compressor;

use crate::fault::{Fault, Result};
use crate::id::define_id;

pub const MAX_BLOCK_BYTES: usize = 16 << 20;

const SAMPLES: usize = 4;
const SAMPLE_BYTES: usize = 1024;

define_id!(
    /// BLAKE3 of a block's uncompressed bytes.
    BlockHash,
    32
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Codec {
    Plain,
    Zstd { plain_bytes: u32 },
}

/// A block as it is stored and sent.
#[derive(Clone, Debug)]
pub struct Packed {
    pub hash: BlockHash,
    pub codec: Codec,
    pub bytes: Bytes,
}

impl Packed {
    /// Compresses at `level` when a sample shows that it pays.
    pub fn new(plain: Bytes, level: Option<i32>) -> Self {
        let hash = BlockHash(blake3::hash(&plain).into());
        let compressed = level.filter(|_| looks_compressible(&plain)).and_then(|level| compress(&plain, level));
        match (compressed, u32::try_from(plain.len())) {
            (Some(bytes), Ok(plain_bytes)) => Self { hash, codec: Codec::Zstd { plain_bytes }, bytes: bytes.into() },
            _ => Self { hash, codec: Codec::Plain, bytes: plain },
        }
    }

    /// The uncompressed bytes, only if they match the hash.
    pub fn unpack(&self) -> Result<Bytes> {
        let plain = match self.codec {
            Codec::Plain => Some(self.bytes.clone()),
            Codec::Zstd { plain_bytes } => {
                zstd::bulk::decompress(&self.bytes, MAX_BLOCK_BYTES.min(plain_bytes as usize)).ok().map(Bytes::from)
            }
        };
        let verified = plain.filter(|plain| blake3::hash(plain) == self.hash.0);
        verified.ok_or_else(|| Fault::Corrupt(format!("block {:?} does not match its hash", self.hash)))
    }
}

fn looks_compressible(plain: &[u8]) -> bool {
    if plain.len() <= 2 * SAMPLES * SAMPLE_BYTES {
        return true;
    }
    let samples = plain.chunks(plain.len().div_ceil(SAMPLES)).map(|part| &part[..part.len().min(SAMPLE_BYTES)]);
    compress(&samples.collect::<Vec<_>>().concat(), 1).is_some()
}

/// `None` unless it saves a sixteenth.
fn compress(plain: &[u8], level: i32) -> Option<Vec<u8>> {
    thread_local! {
        static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    }
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_compression_level(level).ok()?;
        let mut compressed =
            compressor.compress(plain).ok().filter(|out| out.len() < plain.len() - plain.len() / 16)?;
        compressed.shrink_to_fit();
        Some(compressed)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Bytes {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes.into()
    }

    #[test]
    fn text_is_compressed_and_noise_is_not() {
        let text = Bytes::from("all work and no play ".repeat(5000));
        for (plain, level, shrinks) in [(&text, Some(1), true), (&text, None, false), (&noise(100_000), Some(1), false)]
        {
            let packed = Packed::new(plain.clone(), level);
            assert_eq!(packed.bytes.len() < plain.len(), shrinks);
            assert_eq!(packed.unpack().unwrap(), plain);
        }
    }

    #[test]
    fn no_flipped_bit_or_lost_byte_gives_wrong_bytes() {
        for plain in [Bytes::from("abc".repeat(300)), noise(200)] {
            let packed = Packed::new(plain.clone(), Some(1));
            for bit in 0..packed.bytes.len() * 8 {
                let mut bytes = packed.bytes.to_vec();
                bytes[bit / 8] ^= 1 << (bit % 8);
                assert!(Packed { bytes: bytes.into(), ..packed }.unpack().ok().is_none_or(|bytes| bytes == plain));
                assert!(Packed { bytes: packed.bytes.slice(..bit / 8), ..packed }.unpack().is_err());
            }
        }
    }
}
