//! Encryption with a client's key (SSE-C). Neither that key nor anything that opens the data is stored.
//!
//! An object's key is derived from the client's key and a random salt. A body, or each part of one, is a *run* of
//! frames: the run's random salt, up to 64 KiB under AES-256-GCM, and the tag. Each run has a key of its own. A
//! frame's nonce is its place in the run and whether it is the last, so frames cannot be reordered or cut off.
//!
//! ETags and checksums would let a reader of the disks confirm a guess at the data, so they are keyed too.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{BodyStream, Checksum, Digests, ETag, Error, Model, Object, Result};
use crate::fault::Fault;

/// A range is read in whole frames, and each costs 32 bytes.
const FRAME_BYTES: u64 = 64 << 10;
const SALT_BYTES: usize = 16;
const OVERHEAD_BYTES: u64 = SALT_BYTES as u64 + 16;

/// What is stored: enough to tell the right key from a wrong one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Encryption {
    salt: [u8; SALT_BYTES],
    check: [u8; 16],
}

/// One object's key. Has no `Debug`, so that it cannot slip into a log.
#[derive(Clone)]
pub struct Cipher {
    key: [u8; 32],
    salt: [u8; SALT_BYTES],
}

/// The stored size of a run with this much data.
pub(super) const fn sealed_bytes(plain: u64) -> u64 {
    plain.saturating_add(plain.div_ceil(FRAME_BYTES) * OVERHEAD_BYTES)
}

/// The data in a run of this stored size.
pub(super) fn plain_bytes(stored: u64, encryption: Option<Encryption>) -> u64 {
    stored.saturating_sub(encryption.map_or(0, |_| stored.div_ceil(FRAME_BYTES + OVERHEAD_BYTES) * OVERHEAD_BYTES))
}

impl Cipher {
    fn new(client_key: &[u8; 32], salt: [u8; SALT_BYTES]) -> Self {
        Self { key: blake3::derive_key("Carport SSE-C object key 1", &[&client_key[..], &salt].concat()), salt }
    }

    /// The cipher for what was stored with `encryption`. A key must be given just if one is needed.
    pub fn unlock(encryption: Option<Encryption>, client_key: Option<&[u8; 32]>) -> Result<Option<Self>> {
        let (stored, client_key) = match (encryption, client_key) {
            (None, None) => return Ok(None),
            (Some(_), None) => return Err(Error::KeyNeeded),
            (None, Some(_)) => return Err(Error::Invalid("a key was given for data that is not encrypted".into())),
            (Some(stored), Some(client_key)) => (stored, client_key),
        };
        let cipher = Self::new(client_key, stored.salt);
        if cipher.encryption().check.ct_eq(&stored.check).into() { Ok(Some(cipher)) } else { Err(Error::WrongKey) }
    }

    pub fn encryption(&self) -> Encryption {
        Encryption { salt: self.salt, check: self.derive(b'k', &[]) }
    }

    fn derive<const N: usize>(&self, purpose: u8, input: &[u8]) -> [u8; N] {
        let mut output = [0; N];
        blake3::Hasher::new_keyed(&self.key).update(&[purpose]).update(input).finalize_xof().fill(&mut output);
        output
    }

    /// Turns the digests of the data into what may be stored.
    pub fn conceal(&self, Digests { md5, mut checksum }: Digests) -> Digests {
        let md5 = self.derive(b'e', &md5);
        self.toggle(checksum.as_mut(), ETag { md5, parts: 0 }, 0);
        Digests { md5, checksum }
    }

    /// Conceals or reveals the checksum of what has this ETag, or with a `place` that of one of its parts. Other data
    /// has another ETag, so no two checksums share a mask.
    pub fn toggle(&self, checksum: Option<&mut Checksum>, etag: ETag, place: u16) {
        let Some(Checksum { algorithm, digest, parts }) = checksum else { return };
        let numbers = [etag.parts, place, *parts].map(u16::to_be_bytes);
        let mask: [u8; 32] =
            self.derive(b'c', &[&etag.md5, numbers.as_flattened(), algorithm.name().as_bytes()].concat());
        digest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }

    fn frame_key(&self, salt: &[u8], frame: Frame) -> Option<(LessSafeKey, Nonce)> {
        let key = UnboundKey::new(&AES_256_GCM, &self.derive::<32>(b'r', salt)).ok()?;
        let mut nonce = [frame.is_last.into(); 12];
        nonce[..8].copy_from_slice(&frame.index.to_be_bytes());
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key(nonce)))
    }

    fn seal_frame(&self, salt: &[u8; SALT_BYTES], frame: Frame, data: &[u8]) -> Option<Bytes> {
        let (key, nonce) = self.frame_key(salt, frame)?;
        let mut sealed = Vec::with_capacity(data.len() + OVERHEAD_BYTES as usize);
        sealed.extend_from_slice(salt);
        sealed.extend_from_slice(data);
        let tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed[SALT_BYTES..]).ok()?;
        sealed.extend_from_slice(tag.as_ref());
        Some(sealed.into())
    }

    fn open_frame(&self, frame: Frame, mut sealed: BytesMut) -> Option<Bytes> {
        let (salt, data) = sealed.split_at_mut_checked(SALT_BYTES)?;
        let (key, nonce) = self.frame_key(salt, frame)?;
        let length = key.open_in_place(nonce, Aad::empty(), data).ok()?.len();
        Some(sealed.freeze().slice(SALT_BYTES..SALT_BYTES + length))
    }

    fn seal<E: From<Error>>(
        self,
        salt: [u8; SALT_BYTES],
        data: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> impl Stream<Item = Result<Bytes, E>> {
        stream::try_unfold((self, Cutter::new(data), 0), move |(cipher, mut data, index)| async move {
            let piece = data.take(FRAME_BYTES as usize).await?;
            if piece.is_empty() {
                return Ok(None);
            }
            let frame = Frame { index, is_last: !data.has_more().await? };
            let failed = || Error::Fault(Fault::Refused("a frame cannot be encrypted".into()));
            let sealed = cipher.seal_frame(&salt, frame, &piece).ok_or_else(failed)?;
            Ok(Some((sealed, (cipher, data, index + 1))))
        })
    }

    /// `sealed` must be the stored bytes of `frames`.
    fn open(
        self,
        frames: impl Iterator<Item = Placed> + Send + 'static,
        sealed: BodyStream,
        range: Range<u64>,
    ) -> BodyStream {
        let Range { start, end } = range;
        let opened = stream::try_unfold(
            (self, Cutter::new(sealed), frames),
            move |(cipher, mut sealed, mut frames)| async move {
                let Some(Placed { frame, plain, stored }) = frames.next() else { return Ok(None) };
                let data = cipher.open_frame(frame, sealed.take((stored.end - stored.start) as usize).await?);
                let data = data.filter(|data| data.len() as u64 == plain.end - plain.start);
                let data = data.ok_or_else(|| Fault::Corrupt("encrypted data fails its authentication".into()))?;
                let wanted = start.saturating_sub(plain.start) as usize..(end.min(plain.end) - plain.start) as usize;
                Ok(Some((data.slice(wanted), (cipher, sealed, frames))))
            },
        );
        opened.boxed()
    }
}

#[derive(Clone, Copy)]
struct Frame {
    index: u64,
    is_last: bool,
}

/// A frame, with where it lies in the object and in the stored body.
struct Placed {
    frame: Frame,
    plain: Range<u64>,
    stored: Range<u64>,
}

/// The frames that hold `range`, which is not empty, in runs of these sizes.
fn frames(runs: impl Iterator<Item = u64>, range: Range<u64>) -> impl Iterator<Item = Placed> {
    let starts = runs.scan((0_u64, 0_u64), |next, size| {
        let after = (next.0.saturating_add(size), next.1.saturating_add(sealed_bytes(size)));
        Some((std::mem::replace(next, after), size))
    });
    starts.filter(move |&((at, _), size)| at < range.end && range.start.saturating_sub(at) < size).flat_map(
        move |((plain_at, stored_at), size)| {
            let wanted = range.start.saturating_sub(plain_at)..size.min(range.end - plain_at);
            (wanted.start / FRAME_BYTES..wanted.end.div_ceil(FRAME_BYTES)).map(move |index| {
                let (start, end) = (index * FRAME_BYTES, size.min((index + 1).saturating_mul(FRAME_BYTES)));
                Placed {
                    frame: Frame { index, is_last: end == size },
                    plain: plain_at.saturating_add(start)..plain_at.saturating_add(end),
                    stored: stored_at.saturating_add(sealed_bytes(start))..stored_at.saturating_add(sealed_bytes(end)),
                }
            })
        },
    )
}

/// Cuts a stream into pieces of given lengths.
struct Cutter<S> {
    stream: stream::Fuse<S>,
    rest: Bytes,
}

impl<E, S: Stream<Item = Result<Bytes, E>> + Unpin> Cutter<S> {
    fn new(stream: S) -> Self {
        Self { stream: stream.fuse(), rest: Bytes::new() }
    }

    async fn has_more(&mut self) -> Result<bool, E> {
        while self.rest.is_empty() {
            let Some(next) = self.stream.next().await else { return Ok(false) };
            self.rest = next?;
        }
        Ok(true)
    }

    /// Gives less only at the end.
    async fn take(&mut self, length: usize) -> Result<BytesMut, E> {
        let mut piece = BytesMut::new();
        while piece.len() < length && self.has_more().await? {
            piece.extend_from_slice(&self.rest.split_to(self.rest.len().min(length - piece.len())));
        }
        Ok(piece)
    }
}

impl Model {
    /// For a new object or upload.
    pub fn new_cipher(&self, client_key: &[u8; 32]) -> Cipher {
        Cipher::new(client_key, self.env.random())
    }

    /// What to store for a body or a part, and its length. Without a cipher that is the data itself.
    pub fn seal<E: From<Error>, S: Stream<Item = Result<Bytes, E>> + Unpin>(
        &self,
        cipher: Option<&Cipher>,
        data: S,
        length: Option<u64>,
    ) -> (impl Stream<Item = Result<Bytes, E>> + Unpin + use<E, S>, Option<u64>) {
        match cipher {
            None => (data.left_stream(), length),
            Some(cipher) => {
                (Box::pin(cipher.clone().seal(self.env.random(), data)).right_stream(), length.map(sealed_bytes))
            }
        }
    }

    /// Like `read_object`, for an object that may be encrypted.
    pub async fn read_with(&self, object: &Object, cipher: Option<&Cipher>, range: Range<u64>) -> Result<BodyStream> {
        let Some(cipher) = cipher else { return self.read_object(object, range).await };
        let wanted = || frames(object.part_sizes(), range.clone());
        let ends = (!range.is_empty()).then(|| wanted().next().zip(wanted().last())).flatten();
        let Some((first, last)) = ends else { return Ok(stream::empty().boxed()) };
        let sealed = self.bodies.read(&object.body, first.stored.start..last.stored.end).await?;
        Ok(cipher.clone().open(wanted(), sealed, range))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, TryStreamExt};
    use proptest::prelude::*;

    use super::*;
    use crate::crdt::tests::seeded;

    const FRAME: usize = FRAME_BYTES as usize;

    fn cipher() -> Cipher {
        Cipher::new(&[7; 32], [1; SALT_BYTES])
    }

    fn sealed(salt: u8, data: &[u8]) -> Vec<u8> {
        let pieces = data.chunks(50_000).map(|piece| Ok::<_, Error>(Bytes::copy_from_slice(piece)));
        let frames = cipher().seal([salt; SALT_BYTES], stream::iter(pieces)).try_collect::<Vec<_>>();
        frames.now_or_never().unwrap().unwrap().concat()
    }

    fn opened(stored: &[u8], runs: &[u64], range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let wanted: Vec<_> = frames(runs.iter().copied(), range.clone()).collect();
        let bytes = &stored[wanted[0].stored.start as usize..wanted.last().unwrap().stored.end as usize];
        let read = stream::iter([Ok(Bytes::copy_from_slice(bytes))]).boxed();
        Ok(cipher().open(wanted.into_iter(), read, range).try_collect::<Vec<_>>().now_or_never().unwrap()?.concat())
    }

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn any_range_of_any_parts_reads_back(
            sizes in prop::collection::vec(prop::sample::select(vec![0, 1, FRAME - 1, FRAME, FRAME + 1, 2 * FRAME]), 1..4),
            ends: (prop::sample::Index, prop::sample::Index),
        ) {
            let parts: Vec<Vec<u8>> = sizes.iter().map(|&size| (0..size).map(|at| (at % 251) as u8).collect()).collect();
            let runs: Vec<_> = parts.iter().zip(0..).map(|(part, salt)| sealed(salt, part)).collect();
            for (run, &size) in runs.iter().zip(&sizes) {
                prop_assert_eq!(run.len() as u64, sealed_bytes(size as u64));
                prop_assert_eq!(plain_bytes(run.len() as u64, Some(cipher().encryption())), size as u64);
            }
            let data = parts.concat();
            prop_assume!(!data.is_empty());
            let start = ends.0.index(data.len());
            let end = start + 1 + ends.1.index(data.len() - start);
            let sizes: Vec<_> = sizes.iter().map(|&size| size as u64).collect();
            prop_assert!(opened(&runs.concat(), &sizes, start as u64..end as u64).unwrap() == data[start..end]);
        }
    }

    #[test]
    fn changed_reordered_or_truncated_frames_are_refused() {
        let (stored, size) = (sealed(0, &[5; 3 * FRAME]), 3 * FRAME_BYTES);
        let mut flipped = stored.clone();
        flipped[100] ^= 1;
        let mut swapped = stored.clone();
        swapped[..2 * stored.len() / 3].rotate_left(stored.len() / 3);
        assert!(opened(&stored, &[size], 0..size).is_ok());
        assert!(opened(&flipped, &[size], 0..1).is_err());
        assert!(opened(&swapped, &[size], 0..1).is_err());
        assert!(opened(&stored, &[FRAME_BYTES], 0..1).is_err());
    }

    #[test]
    fn only_the_right_key_unlocks() {
        let stored = Some(cipher().encryption());
        assert!(Cipher::unlock(stored, Some(&[7; 32])).unwrap().is_some());
        assert_eq!(Cipher::unlock(stored, Some(&[8; 32])).err(), Some(Error::WrongKey));
        assert_eq!(Cipher::unlock(stored, None).err(), Some(Error::KeyNeeded));
        assert!(Cipher::unlock(None, Some(&[7; 32])).is_err());
    }
}
