//! The checksums of a completed object's parts.
//!
//! They follow the data in the object's body, at a fixed width. In the row, each request for one of 10,000 parts
//! would read them all. In the body they are copied and freed with the data, and only a request that asks reads them.

use std::ops::Range;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::encryption::sealed_bytes;
use super::{Checksum, Cipher, ETag, Model, Object, Part, Result};

/// What to append to the body of the object with this ETag.
pub(super) fn encode(parts: &[&Part], etag: ETag, cipher: Option<&Cipher>) -> Bytes {
    let stored = |(part, place): (&&Part, u16)| {
        let mut checksum = part.checksum.clone();
        cipher.inspect(|cipher| cipher.toggle(checksum.as_mut(), etag, place));
        checksum.map(|checksum| checksum.digest).unwrap_or_default()
    };
    parts.iter().zip(1..).flat_map(stored).collect::<Vec<_>>().into()
}

impl Model {
    /// For the parts with these places, counted from 1, which must exist. Empty if the object has no checksum.
    pub async fn part_checksums(
        &self,
        object: &Object,
        cipher: Option<&Cipher>,
        places: Range<u16>,
    ) -> Result<Vec<Checksum>> {
        let Some(whole) = object.checksum.as_ref().filter(|_| object.etag.parts > 0) else { return Ok(Vec::new()) };
        let data_end = match object.attributes.encryption {
            None => object.size,
            Some(_) => object.part_sizes().map(sealed_bytes).fold(0, u64::saturating_add),
        };
        let (algorithm, width) = (whole.algorithm, whole.algorithm.digest_bytes());
        let at = |place: u16| data_end.saturating_add(u64::from(place.saturating_sub(1)) * width as u64);
        let stored: Vec<_> =
            self.bodies.read(&object.body, at(places.start)..at(places.end)).await?.try_collect().await?;
        let decode = |(digest, place): (&[u8], u16)| {
            let mut checksum = Checksum { algorithm, digest: digest.into(), parts: 0 };
            cipher.inspect(|cipher| cipher.toggle(Some(&mut checksum), object.etag, place));
            checksum
        };
        Ok(stored.concat().chunks(width).zip(places).map(decode).collect())
    }
}
