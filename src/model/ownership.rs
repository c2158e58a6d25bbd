//! What garbage collection asks of the model: who still needs a body.

use super::body::HasBody;
use super::compound_key::key_text;
use super::object::Objects;
use super::upload::{Parts, Uploads};
use super::version::{Marks, Versions};
use super::{BucketId, Model, Result};
use crate::block::{BodyId, Owner};
use crate::crdt::{Register, Stamp};
use crate::fault::Fault;
use crate::table::{Rigor, Schema};

/// What a read of an owner's row showed.
pub struct Ownership {
    pub stamp: Stamp,
    /// Whether it has the body, as its value, in an accepted proposal or in a version.
    pub holds: bool,
}

impl Ownership {
    fn of<T: HasBody>(row: Option<Register<T>>, body: BodyId) -> Self {
        let row = row.unwrap_or_default();
        Self { stamp: row.stamp, holds: row.candidates().any(|value| value.body().id() == Some(body)) }
    }
}

impl Model {
    pub async fn ownership(
        &self,
        Owner { table, key }: &Owner,
        body: BodyId,
        rigor: Rigor,
    ) -> Result<Ownership, Fault> {
        match *table {
            Objects::ID => {
                // The head first: a version has its mark before the head lets go of it.
                let mut seen = Ownership::of(self.objects.get(key, rigor).await?, body);
                seen.holds = seen.holds
                    || self
                        .marks
                        .get(&Marks::body_key(key, body), rigor)
                        .await?
                        .is_some_and(|mark| mark.value.is_some());
                Ok(seen)
            }
            Versions::ID => Ok(Ownership::of(self.versions.get(key, rigor).await?, body)),
            Parts::ID => Ok(Ownership::of(self.parts.get(key, rigor).await?, body)),
            other => Err(Fault::TooNew(format!("a body owned by table {}", other.0))),
        }
    }

    /// Names an owner for an operator, as `bucket/key`.
    pub async fn describe(&self, owner: &Owner) -> Result<String, Fault> {
        let id = BucketId::of_row(&owner.key);
        let bucket = self.catalog.bucket_by_id(id).await?.map_or_else(|| id.to_string(), |bucket| bucket.name.clone());
        if owner.table != Parts::ID {
            return Ok(format!("{bucket}/{}", key_text(&owner.key)?));
        }
        let (key, upload) = Uploads::split(Parts::upload_key(&owner.key))?;
        Ok(format!("{bucket}/{key} (a part of upload {upload})"))
    }
}
