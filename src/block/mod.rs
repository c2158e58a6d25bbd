//! The block store: content-addressed pieces of bodies, placed by their hash.
//!
//! A node keeps a block for exactly as long as it has a held reference to it. References are rows
//! of a table, in the block's own partition.

mod budget;
mod codec;
mod local;
mod refs;
mod remote;
mod segments;
#[cfg(test)]
mod tests;

pub use budget::{Budget, Permit};
pub use codec::{BlockHash, MAX_BLOCK_BYTES, Packed};
pub use local::{Garbage, Health, LocalBlocks, Usage, forget_vanished, trims, unwanted_blocks, wanted_blocks};
pub use refs::{BlockRefs, BodyId, Owner, Reference, ref_audits};
pub use remote::{Blocks, Holding};
