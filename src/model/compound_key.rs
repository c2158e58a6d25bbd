//! Row keys made of a bucket, an object's key and a suffix of fixed length.
//!
//! A zero ends the object's key. To keep rows in the order of their keys, a zero within a key is
//! followed by 0xFF, which UTF-8 never holds and no suffix starts with.

use bytes::Bytes;

use super::BucketId;
use crate::fault::{Fault, Result};

const BUCKET_BYTES: usize = size_of::<BucketId>();

pub fn escape(text: &[u8]) -> Vec<u8> {
    text.iter().flat_map(|&byte| [byte].into_iter().chain((byte == 0).then_some(0xFF))).collect()
}

/// `head` is a key of the objects table: the bucket, then the object's key.
pub fn join(head: &[u8], suffix: &[u8]) -> Bytes {
    let (bucket, key) = head.split_at(BUCKET_BYTES.min(head.len()));
    [bucket, &escape(key), &[0], suffix].concat().into()
}

/// The reverse of `join`.
pub fn split<const N: usize>(row_key: &[u8]) -> Result<(Bytes, [u8; N])> {
    match row_key.split_last_chunk() {
        Some(([front @ .., 0], suffix)) => Ok((unescape(front).into(), *suffix)),
        _ => Err(Fault::Corrupt("a row's key".into())),
    }
}

fn unescape(front: &[u8]) -> Vec<u8> {
    front.iter().enumerate().filter(|&(at, &byte)| at < BUCKET_BYTES || byte != 0xFF).map(|(_, &byte)| byte).collect()
}

/// The object's key in a key of the objects table, or in the front of a compound key.
pub fn key_text(front: &[u8]) -> Result<String> {
    let mut text = front.get(BUCKET_BYTES..).unwrap_or_default().to_vec();
    text.retain(|&byte| byte != 0xFF);
    String::from_utf8(text).map_err(|_| Fault::Corrupt("a stored key is not UTF-8".into()))
}
