//! Runs whole clusters of the production code in one thread and in virtual time.
//!
//! A seed draws everything. docs/simulation.md has the method, and `scripts/simulate` runs it.

mod audit;
mod faults;
mod history;
mod operator;
mod plan;
mod run;
mod tests;
mod workload;
mod world;

/// As in the server. A run spends a third of its time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
