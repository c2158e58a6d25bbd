//! The conditions of writes and deletes. Pure.

use super::{ETag, Error, Object, Result, Tags};
use crate::crdt::Stamp;
use crate::env::Time;

/// What the object must be like for a write or delete to go ahead. The default asks nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Always,
    /// `If-None-Match: *`
    Absent,
    /// `If-Match`. It must exist, and match all that is given.
    Present { etags: Option<Vec<ETag>>, size: Option<u64>, modified_second: Option<Time> },
    /// It is still the very version that was read, which may be a delete marker.
    Unchanged { order: Stamp, tags: Tags },
}

impl Condition {
    #[cfg(test)]
    pub fn etag(etag: ETag) -> Self {
        Self::Present { etags: Some(vec![etag]), size: None, modified_second: None }
    }

    pub(super) fn check(&self, object: Option<&Object>) -> Result<()> {
        let second = |time: Time| time.0 / 1_000_000;
        let holds = match (self, object.filter(|object| !object.is_delete_marker)) {
            (Self::Always, _) => true,
            (Self::Unchanged { order, tags }, _) => {
                object.is_some_and(|object| object.order == *order && object.attributes.tags == *tags)
            }
            (Self::Absent, object) => object.is_none(),
            (Self::Present { .. }, None) => return Err(Error::NoSuchKey),
            (Self::Present { etags, size, modified_second }, Some(object)) => {
                etags.as_ref().is_none_or(|etags| etags.contains(&object.etag))
                    && size.is_none_or(|size| size == object.size)
                    && modified_second.is_none_or(|time| second(time) == second(object.modified))
            }
        };
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}
