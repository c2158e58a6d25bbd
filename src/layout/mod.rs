//! Which nodes hold which data, and how that changes while the cluster serves.

mod assign;
mod role;

pub use assign::{AssignError, Assignment, assign, zones_required};
pub use role::*;
