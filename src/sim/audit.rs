//! Looks at every disk, to see whether a healed cluster has come to rest with exactly what it should have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::operator::BUCKET;
use super::world::{Disk, Machine, World};
use crate::block::{BlockRefs, Owner, Reference};
use crate::crdt::{Claim, Stamp};
use crate::layout::Version;
use crate::model::body::{Body, HasBody, Piece, PieceId, Pieces};
use crate::model::{Error, ListQuery, Listed, UploadId};
use crate::repair::Core;
use crate::store::{Space, decode};
use crate::table::{Digest, Position, Schema, TableId};

macro_rules! ensure {
    ($condition:expr, $($complaint:tt)*) => {
        if !$condition {
            return Err(format!($($complaint)*));
        }
    };
}

/// The keys and encoded rows that `disk` has in one table.
fn rows_of(disk: &Disk, table: TableId) -> Vec<(Bytes, Bytes)> {
    let row = |(slot, value): (&Vec<u8>, &Bytes)| {
        (Bytes::copy_from_slice(&slot[1 + size_of::<Position>()..]), value.slice(size_of::<Digest>()..))
    };
    disk.inspect(Space::Rows, |rows| rows.range(vec![table.0]..vec![table.0 + 1]).map(row).collect())
}

/// Checks a body that a reader has just been given.
pub fn is_whole(w: &World, body: &Body) -> Result<(), String> {
    let Some(id) = body.id() else { return Ok(()) };
    let mut blocks = BTreeSet::new();
    let references = w.machines.iter().flat_map(|machine| rows_of(&machine.disk(), BlockRefs::ID));
    for (key, row) in references.filter(|(key, _)| key.ends_with(&id.0)) {
        ensure!(decode::<Claim<Owner>>("a claim", &row).unwrap().held().is_some(), "its blocks had been released");
        blocks.insert(Reference::from_key(&key).unwrap().hash);
    }
    ensure!(!blocks.is_empty(), "it has no references");
    for machine in &w.machines {
        machine.disk().extents().iter().filter(|copy| copy.is_intact).for_each(|copy| _ = blocks.remove(&copy.hash));
        if blocks.is_empty() {
            return Ok(());
        }
    }
    Err(format!("no disk has a good copy of {blocks:?}"))
}

/// What clients can see, and what that needs.
#[derive(Default)]
struct Inventory {
    uploads: BTreeSet<UploadId>,
    keys: usize,
    versions: usize,
    parts: usize,
    bodies: Vec<Body>,
}

async fn take_inventory(core: Arc<Core>) -> crate::model::Result<Inventory> {
    let (model, mut inventory) = (&core.model, Inventory::default());
    let (bucket, all) = (model.catalog.bucket(BUCKET).await?, ListQuery { limit: 1000, ..ListQuery::default() });
    let mut latest = Vec::new();
    for entry in model.list_versions(&bucket, all, None).await?.entries {
        let Listed::Key(key, version) = entry else { continue };
        let object = model.get_version(&bucket, &key, Some(version.id)).await?.ok_or(Error::NoSuchVersion)?;
        inventory.bodies.push(object.body().clone());
        inventory.keys += usize::from(version.is_latest);
        inventory.versions += 1;
        if version.is_latest && !version.is_delete_marker {
            latest.push(Listed::Key(key, version.object.clone()));
        } else if object.etag != version.object.etag {
            return Err(Error::Invalid(format!("{key:?} has two null versions")));
        }
    }
    if model.list_objects(&bucket, all).await?.entries != latest {
        return Err(Error::Invalid("the current objects are not the latest versions".into()));
    }
    for entry in model.list_uploads(&bucket, all, None).await?.entries {
        let Listed::Key(key, (id, _)) = entry else { continue };
        let (parts, _) = model.list_parts(&model.open_upload(&bucket, &key, id).await?, 0, 1000).await?;
        inventory.uploads.insert(id);
        inventory.parts += parts.len();
        inventory.bodies.extend(parts.iter().map(|part| part.body().clone()));
    }
    Ok(inventory)
}

/// Returns the uploads that are open, or the first thing that is not yet as it should be.
pub async fn is_at_rest(w: &World) -> Result<BTreeSet<UploadId>, String> {
    let version = one_layout(w)?;
    let rows = equal_replicas(w, &w.machines[0].core().unwrap(), &version)?;
    for machine in &w.machines {
        let first = machine.disk().inspect(Space::Queues, |queues| queues.keys().next().map(|key| key[0]));
        ensure!(first.is_none(), "machine {} has work left in queue {first:?}", machine.index);
        exact_blocks(machine)?;
    }
    // Reads come last, when they have nothing to repair.
    let inventory = w.machines[0].serve(take_inventory).await.map_err(|error| format!("cannot list: {error}"))?;
    for (table, live) in [
        (TableId::OBJECTS, inventory.keys),
        (TableId::UPLOADS, inventory.uploads.len()),
        (TableId::PARTS, inventory.parts),
    ] {
        ensure!(rows[&table].len() == live, "{table:?} has {} rows, and {live} are live", rows[&table].len());
    }
    ensure!(rows[&TableId::VERSIONS].len() <= inventory.versions, "a removed version still has its row");
    for row in [TableId::VERSIONS, TableId::VERSION_MARKS].iter().flat_map(|table| rows[table].values()) {
        // Every register begins with its stamp, and then tells whether it has a value.
        let ((stamp, has_value), _) = postcard::take_from_bytes::<(Stamp, bool)>(&row[1..]).unwrap();
        ensure!(has_value, "the tombstone of a version is left, at {stamp:?}");
    }
    ensure!(rows[&TableId::VERSION_MARKS].len() <= 2 * rows[&TableId::VERSIONS].len(), "marks have outlived versions");
    exact_references(&inventory.bodies, &rows)?;
    Ok(inventory.uploads)
}

pub fn one_layout(w: &World) -> Result<Version, String> {
    let cores: Vec<_> = w.machines.iter().map(Machine::core).collect::<Option<_>>().ok_or("a node is down")?;
    let agreed = cores[0].layouts.view();
    for (index, view) in cores.iter().map(|core| core.layouts.view()).enumerate() {
        ensure!(view.history.live().len() == 1, "machine {index} has the layout {:?}", view.history.fence());
        ensure!(view.history == agreed.history, "machines 0 and {index} disagree on the layout");
        let leftover = view.leftovers().next();
        ensure!(leftover.is_none(), "machine {index} has yet to hand over {leftover:?}");
    }
    agreed.history.newest().cloned().map_err(|fault| fault.to_string())
}

type AllRows = BTreeMap<TableId, BTreeMap<Bytes, Bytes>>;

/// Each row must be the same on all its replicas, and on no other node.
fn equal_replicas(w: &World, core: &Core, version: &Version) -> Result<AllRows, String> {
    let mut all = AllRows::new();
    for rules in core.quorums.replica.tables().map(|rows| rows.rules) {
        let held = |machine: &Machine| BTreeMap::from_iter(rows_of(&machine.disk(), rules.id));
        let held: Vec<_> = w.machines.iter().map(held).collect();
        let rows: BTreeMap<_, _> = held.iter().flatten().map(|(key, row)| (key.clone(), row.clone())).collect();
        for (machine, held) in w.machines.iter().zip(&held) {
            let (index, name) = (machine.index, rules.name);
            for (key, row) in &rows {
                let is_replica = rules.catalog || version.replicas(rules.partition(key)).contains(&machine.id());
                let (has, wanted) = (held.get(key), is_replica.then_some(row));
                ensure!(has == wanted, "machine {index} has {has:?} for {key:?} in {name}, and not {wanted:?}");
            }
            let counted = machine.rows(rules.id);
            ensure!(counted == held.len() as u64, "the Merkle tree of {name} on machine {index} is wrong");
        }
        all.insert(rules.id, rows);
    }
    Ok(all)
}

/// A node has an intact copy of each block that it has a reference to, and nothing else in its volume.
fn exact_blocks(machine: &Machine) -> Result<(), String> {
    let (disk, index) = (machine.disk(), machine.index);
    let references = rows_of(&disk, BlockRefs::ID);
    let referenced: BTreeSet<_> = references.iter().map(|(key, _)| Reference::from_key(key).unwrap().hash).collect();
    let extents = disk.extents();
    let intact: BTreeSet<_> = extents.iter().filter(|extent| extent.is_intact).map(|extent| extent.hash).collect();
    let lacking = referenced.difference(&intact).next();
    ensure!(lacking.is_none(), "machine {index} has no good copy of block {lacking:?}");
    ensure!(extents.len() == referenced.len(), "machine {index} has blocks without a reference");
    let (used, needed) = (disk.volume_bytes(), extents.iter().map(|extent| extent.length).sum::<usize>());
    ensure!(used == needed, "machine {index} uses {used} bytes for {needed} bytes of blocks");
    Ok(())
}

/// The references and pieces are those of `bodies`: none is missing, released or left over.
fn exact_references(bodies: &[Body], rows: &AllRows) -> Result<(), String> {
    let (mut needed, mut pieces) = (BTreeSet::new(), 0);
    for body in bodies {
        let (id, blocks) = match body {
            Body::Inline(_) => continue,
            Body::Blocks { id, blocks } => (*id, blocks.clone()),
            Body::Pieces { id, ends } => {
                let own = rows[&Pieces::ID].iter().filter(|(key, _)| PieceId::from_key(key).unwrap().body == *id);
                let claims = own.map(|(_, row)| decode::<Claim<Piece>>("a piece", row).unwrap());
                let held: Vec<_> = claims.filter_map(|claim| Some(claim.held()?.blocks.clone())).collect();
                ensure!(held.len() == ends.len(), "body {id} has {} of its {} pieces", held.len(), ends.len());
                pieces += held.len();
                (*id, held.concat())
            }
        };
        needed.extend(blocks.iter().map(|block| Reference { hash: block.hash, body: id }.key()));
    }
    for key in &needed {
        let claim = rows[&BlockRefs::ID].get(key).map(|row| decode::<Claim<Owner>>("a claim", row).unwrap());
        ensure!(matches!(claim, Some(Claim::Held(_))), "the needed {:?} is {claim:?}", Reference::from_key(key));
    }
    let unneeded = rows[&BlockRefs::ID].keys().find(|key| !needed.contains(*key));
    ensure!(unneeded.is_none(), "nothing needs {:?}", unneeded.map(|key| Reference::from_key(key)));
    ensure!(rows[&Pieces::ID].len() == pieces, "{} pieces are stored, and {pieces} needed", rows[&Pieces::ID].len());
    Ok(())
}
