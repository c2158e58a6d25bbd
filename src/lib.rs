//! Carport, an S3-compatible object store. The product is the `carport` binary.
//!
//! Each module uses only those declared after it. ARCHITECTURE.md is the guide.

pub use cli::main;

#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;

#[cfg(test)]
mod layering;

#[cfg(test)]
mod sim;

mod cli;

mod node;

mod api;

mod repair;

mod model;

mod block;

mod table;

mod layout;

mod rpc;

mod store;

mod crdt;

mod env;

mod meter;

mod fault;

mod id;
