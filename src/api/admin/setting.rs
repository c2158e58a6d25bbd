//! How a request edits a setting.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A new value for a setting that may be unset.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Change<T> {
    #[default]
    Keep,
    Clear,
    Set(T),
}

impl<T> Change<T> {
    /// `convert` turns a value as it was asked for into the one to store.
    pub(super) fn apply<U>(self, setting: &mut Option<U>, convert: impl FnOnce(T) -> U) {
        match self {
            Self::Keep => {}
            Self::Clear => *setting = None,
            Self::Set(value) => *setting = Some(convert(value)),
        }
    }
}
