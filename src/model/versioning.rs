//! Keeps a key's head on its newest live version, and removes versions.
//!
//! Each version is a register of its own, so a removal and a change of its lock meet in one Paxos
//! instance. After a removal the head is always rewritten, even to the same value: a writer that
//! chose the removed version as the new head then loses its base, and chooses again.

use bytes::Bytes;

use super::object::{Objects, Place};
use super::version::{Marks, Version, VersionChore, Versions};
use super::{Condition, Error, Governance, Model, Object, Result, VersionId};
use crate::crdt::{Register, Stamp};
use crate::fault::Fault;
use crate::store::after;
use crate::table::{Decision, Durability, Entry, Rigor, Schema};

/// Each further try means that yet another version was removed meanwhile.
const MOST_TRIES: usize = 16;
/// Usually the first is live. Removed versions wait only moments to be buried.
const VERSIONS_IN_PAGE: usize = 4;

impl Model {
    /// The newest version, which may be a delete marker.
    pub(super) async fn current(&self, head: &Bytes, rigor: Rigor) -> Result<Option<Object>, Fault> {
        for _ in 0..MOST_TRIES {
            let Some(object) = self.objects.get(head, rigor).await?.and_then(|row| row.value) else { return Ok(None) };
            if object.place == Place::Head {
                return Ok(Some(object));
            }
            if let Some(live) = Box::pin(self.live_version(head, object.order, rigor)).await? {
                return Ok(Some(live));
            }
            // Its removal has taken effect, and its remover has yet to move the head.
            Box::pin(self.move_head(head, Stamp::default())).await?;
        }
        Err(Fault::Contended)
    }

    pub(super) async fn live_version(&self, head: &[u8], order: Stamp, rigor: Rigor) -> Result<Option<Object>, Fault> {
        let version = self.versions.get(&Versions::key(head, order), rigor).await?.and_then(|row| row.value);
        Ok(version.filter(|version| !version.removed).map(|version| version.object))
    }

    pub(super) async fn version(&self, head: &Bytes, id: VersionId, rigor: Rigor) -> Result<Option<Object>, Fault> {
        let order = match id {
            VersionId::Id(order) => Some(order),
            VersionId::Null => match self.objects.get(head, rigor).await?.and_then(|row| row.value) {
                Some(object) if object.place == Place::Head => return Ok(Some(object)),
                Some(object) if object.is_null => Some(object.order),
                _ => self.null_orders(head).await?.first().copied(),
            },
        };
        let Some(order) = order else { return Ok(None) };
        Ok(self.live_version(head, order, rigor).await?.filter(|object| object.version_id() == id))
    }

    /// Newest first. There is more than one only while a null version is being replaced.
    async fn null_orders(&self, head: &[u8]) -> Result<Vec<Stamp>, Fault> {
        let (marks, _) = self.marks.scan_at(Objects::position(head), Versions::all(head), 1000, Rigor::Strict).await?;
        Ok(marks.into_iter().map(|(_, order)| order).collect())
    }

    /// Gives an object from before versioning a row of its own, so that the head may move on.
    pub(super) async fn record(&self, head: &[u8], current: Option<&Object>) -> Result<(), Fault> {
        let Some(object) = current.filter(|object| object.place == Place::Head) else { return Ok(()) };
        let create = |row: Register<Version>, _| {
            let version = Version { object: Object { place: Place::Both, ..object.clone() }, removed: false };
            std::future::ready(Ok(if row.is_vacant() {
                Decision::Write(Some(version), ())
            } else {
                Decision::Keep(())
            }))
        };
        self.versions.update_with(&Versions::key(head, object.order), create).await.map(drop)
    }

    /// The newest live version at or below both `from` and the head's order.
    async fn newest_live(&self, head: &[u8], current: Option<&Object>, from: Stamp) -> Result<Option<Object>, Fault> {
        let mut range = Versions::all(head);
        if let Some(current) = current {
            // Starting here skips the tombstones of versions that were removed newest first.
            range.start = Versions::key(head, current.order.max(from)).into();
        }
        loop {
            let (page, more) =
                self.versions.scan_at(Objects::position(head), range.clone(), VERSIONS_IN_PAGE, Rigor::Strict).await?;
            for (key, Version { object, removed }) in page {
                // A scan repairs nothing, and the head may only name a version that is on a quorum.
                if !removed && let Some(live) = self.live_version(head, object.order, Rigor::Strict).await? {
                    return Ok(Some(live));
                }
                range.start = after(&key);
            }
            if !more {
                return Ok(None);
            }
        }
    }

    /// Rewrites the head as a pointer to the newest live version. `from` is the order of one that
    /// may be newer than the head.
    async fn move_head(&self, head: &Bytes, from: Stamp) -> Result<(), Fault> {
        let choose = |row: Register<Object>, _| async move {
            self.record(head, row.value.as_ref()).await?;
            let newest = self.newest_live(head, row.value.as_ref(), from).await?;
            Ok(Decision::Write(newest.as_ref().map(Object::pointer), ()))
        };
        for _ in 0..MOST_TRIES {
            match self.objects.update_with(head, choose).await {
                // A plain write passed it. Doing it twice does no harm.
                Err(Fault::Undecided) => {}
                moved => return moved.map(drop),
            }
        }
        Err(Fault::Undecided)
    }

    /// Follows every write of a version. Its head may have lost to a newer version that has since
    /// been removed, or it may never have arrived.
    pub(super) async fn check_head(&self, head: &Bytes, from: Stamp) -> Result<(), Fault> {
        let current = self.objects.get(head, Rigor::Strict).await?.and_then(|row| row.value);
        if current.as_ref().is_some_and(|current| current.place == Place::Head && current.order >= from) {
            return Ok(());
        }
        let newest = match &current {
            Some(current) if current.order >= from => self.live_version(head, current.order, Rigor::Strict).await?,
            _ => self.newest_live(head, current.as_ref(), from).await?,
        };
        if newest.map(|newest| newest.order) == current.map(|current| current.order) {
            return Ok(());
        }
        self.move_head(head, from).await
    }

    /// The order of the row that holds a version, made first if the version is still only in the head.
    pub(super) async fn own_row(&self, head: &Bytes, object: &Object) -> Result<Stamp, Fault> {
        if object.place == Place::Head {
            self.move_head(head, Stamp::default()).await?;
        }
        Ok(object.order)
    }

    /// The only way in which a version goes. Returns it, unless it had gone already.
    pub(super) async fn remove_version(
        &self,
        head: &Bytes,
        order: Stamp,
        condition: &Condition,
        governance: Governance,
    ) -> Result<Option<Object>> {
        let remove = |version: Option<&Version>| {
            let Some(Version { object, removed: false }) = version else { return Decision::Keep(Ok(None)) };
            let allowed = object.attributes.protection.check_removal(self.env.now(), governance);
            match condition.check(Some(object)).and(allowed) {
                Ok(()) => {
                    Decision::Write(Some(Version { object: object.clone(), removed: true }), Ok(Some(object.clone())))
                }
                Err(refusal) => Decision::Keep(Err(refusal)),
            }
        };
        let removed = self.versions.update(&Versions::key(head, order), remove).await?.0?;
        self.move_head(head, Stamp::default()).await.map_err(Fault::after_effect)?;
        Ok(removed)
    }

    /// A key has one null version. An older one that is locked stays, beside the newer.
    pub(super) async fn remove_older_nulls(&self, head: &Bytes) -> Result<(), Fault> {
        for order in self.null_orders(head).await?.into_iter().skip(1) {
            if let Err(Error::Fault(fault)) =
                self.remove_version(head, order, &Condition::Always, Governance::Enforce).await
            {
                return Err(fault);
            }
        }
        Ok(())
    }

    pub async fn do_version_chore(&self, chore: &VersionChore) -> Result<(), Fault> {
        match chore {
            VersionChore::CheckHead(head, from) => self.check_head(head, *from).await,
            VersionChore::RemoveOlderNulls(head) => self.remove_older_nulls(head).await,
            VersionChore::Bury(head, order) => self.bury(head, *order).await,
        }
    }

    /// A replica derives a version's row from any head that carries it. So the row may become a
    /// tombstone, and in time be purged, only after every replica has a head that does not.
    async fn bury(&self, head: &Bytes, order: Stamp) -> Result<(), Fault> {
        let key = Versions::key(head, order);
        let row = self.versions.get(&key, Rigor::Unanimous).await?.unwrap_or_default();
        let Some(Version { object, removed: true }) = row.value else { return Ok(()) };
        let current = self.objects.get(head, Rigor::Unanimous).await?;
        if current.as_ref().is_some_and(|current| current.candidates().any(|object| object.order == order)) {
            self.move_head(head, Stamp::default()).await?;
            return Err(Fault::NotReady);
        }
        let heads = current.map(|current| Entry::new::<Objects>(head.clone(), &current));
        let tombstone = Register::new(Stamp::after(row.stamp, self.env.now(), self.env.random_u64()), None);
        let mark = object.body.id().map(|body| Marks::entry(Marks::body_key(head, body), None));
        let null = object.is_null.then(|| Marks::entry(key.clone(), None));
        self.quorums.write(&heads.into_iter().collect::<Result<Vec<_>, _>>()?, Durability::Unanimous).await?;
        let entries: Result<Vec<_>, _> =
            [Entry::new::<Versions>(key, &tombstone)].into_iter().chain(mark).chain(null).collect();
        self.quorums.write(&entries?, Durability::Quorum).await
    }
}
