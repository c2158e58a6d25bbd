//! Which nodes hold which data, and how that changes while the cluster serves.

mod assign;
mod gossip;
mod history;
mod keeper;
mod role;
mod staging;
mod tally;
#[cfg(test)]
mod tests;
mod version;
mod view;

pub use assign::{AssignError, assign, zones_required};
pub use history::{Fence, History, Tracker};
pub use keeper::Layouts;
pub use role::*;
pub use staging::Staging;
pub use tally::Tally;
pub use version::{Terms, Version};
pub use view::{Tenure, View};
