//! Which nodes hold which data, and how that changes while the cluster serves.

mod role;

pub use role::*;
