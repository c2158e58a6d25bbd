//! `memory_limit`, and the shares of it that the parts of a node get unless they have settings of their own.
//!
//! The shares add up to 15/16, with a connection at 48 KiB and half as much again for blocks on their way to slow
//! replicas. They are never all full at once, which leaves room for the program itself.

use toml::Value;

use super::source::Source;
use super::value::{self, Parsed};

const DEFAULT: usize = 512 << 20;
const LEAST: u64 = 128 << 20;
/// More memory than this is a slip in the unit.
pub const MOST: u64 = 1 << 40;
const BYTES_FOR_A_CONNECTION: usize = 128 << 10;
pub const MOST_CONNECTIONS: usize = 1_000_000;

pub fn size(least: u64, most: u64) -> impl Fn(&Value) -> Parsed<usize> {
    move |value| value::size(least..=most)(value).map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

#[derive(Clone, Copy)]
pub struct Shares {
    pub metadata_bytes: usize,
    pub block_bytes: usize,
    pub transfer_bytes: usize,
    pub connections: usize,
}

pub fn shares(source: &mut Source) -> Shares {
    let limit = source.get("memory_limit", size(LEAST, MOST)).unwrap_or(DEFAULT);
    Shares {
        metadata_bytes: limit / 8,
        block_bytes: limit / 8,
        transfer_bytes: limit / 4,
        connections: (limit / BYTES_FOR_A_CONNECTION).min(MOST_CONNECTIONS),
    }
}
