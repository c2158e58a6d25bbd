//! Forms the cluster and changes its layout, through the calls that the CLI uses.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};

use super::plan::{BucketKind, Theme};
use super::world::{Machine, World, tell, wait, world};
use crate::id::NodeId;
use crate::layout::{Role, Roles, Terms, Version};
use crate::model::BucketLock;
use crate::repair::{ChangeError, Core};

pub const BUCKET: &str = "bucket";

#[derive(Clone, Copy, Debug)]
enum Change {
    Add,
    Remove,
    /// Swaps up to this many members for machines that have no role.
    Replace(usize),
    /// Gives a member another zone and capacity, or makes it a gateway.
    Reassign,
    Replication,
    /// Only takes out the nodes that lost their disks, as every change does.
    Mend,
}

#[derive(Default)]
pub struct Operator {
    /// Every version that any node has had, and whether someone was told that they applied it.
    versions: RefCell<BTreeMap<u64, (Terms, bool)>>,
}

fn draw_role(w: &World, may_be_gateway: bool) -> Role {
    let capacity = (!may_be_gateway || w.dice.chance(0.8)).then(|| w.dice.pick(&[1, 1, 2, 5]) << 30);
    Role { zone: format!("zone{}", w.dice.within(1..=w.plan.zones)), capacity, tags: Vec::new() }
}

fn storing(roles: &Roles) -> usize {
    roles.values().filter(|role| role.capacity.is_some()).count()
}

/// The roles and replication factor after `change`, mended so that they can be applied.
fn wish(w: &World, change: Change, mut roles: Roles, mut replication: u8) -> (Roles, u8) {
    let present: Vec<NodeId> = w.machines.iter().map(Machine::id).collect();
    roles.retain(|node, _| present.contains(node));
    let (mut members, mut spares): (Vec<_>, Vec<_>) =
        w.dice.shuffled(present.clone()).into_iter().partition(|node| roles.contains_key(node));
    match change {
        Change::Add => roles.extend(spares.pop().map(|node| (node, draw_role(w, true)))),
        Change::Remove => drop(members.pop().map(|node| roles.remove(&node))),
        Change::Replace(count) => {
            for (old, new) in members.into_iter().zip(spares).take(count) {
                roles.remove(&old).map(|role| roles.insert(new, role));
            }
        }
        Change::Reassign => roles.extend(members.pop().map(|node| (node, draw_role(w, true)))),
        Change::Replication => replication = w.dice.pick(&[1, 2, 3, 3, 5]),
        Change::Mend => {}
    }
    replication = replication.clamp(w.plan.least_replication, present.len() as u8);
    for node in w.dice.shuffled(present) {
        if storing(&roles) < replication.into() && roles.get(&node).is_none_or(|role| role.capacity.is_none()) {
            roles.insert(node, draw_role(w, false));
        }
    }
    (roles, replication)
}

async fn stage(core: &Core, roles: Roles, replication: u8) -> Result<(), ChangeError> {
    let staged = core.stage(|history| {
        history.staging.revert();
        let (before, now) = (history.staged_roles(), core.env.now());
        for node in before.keys().chain(roles.keys()).filter(|node| before.get(node) != roles.get(node)) {
            history.staging.roles.entry(*node).or_default().set(now, roles.get(node).cloned());
        }
        history.staging.replication.set(now, Some(replication));
        Ok(())
    });
    Ok(staged.await?)
}

async fn change_layout(core: Arc<Core>, change: Change) -> Result<Version, ChangeError> {
    let newest = core.layouts.view().history.newest()?.terms.clone();
    let (roles, replication) = wish(&world(), change, newest.roles, newest.replication);
    stage(&core, roles, replication).await?;
    core.apply_layout(None).await
}

impl Operator {
    /// With roles that the seed draws, of which enough store data.
    pub async fn form_cluster(&self, w: &World) -> Result<(), String> {
        self.form_cluster_with(w, |index| draw_role(w, index >= w.plan.settings.replication.into())).await
    }

    /// Boots every machine, applies the first layout through two at once, and makes the bucket.
    pub async fn form_cluster_with(&self, w: &World, role_of: impl Fn(usize) -> Role) -> Result<(), String> {
        w.machines.iter().for_each(Machine::boot);
        wait(Duration::from_secs(1)).await;
        let replication = w.plan.settings.replication;
        let role = |machine: &Machine| (machine.id(), role_of(machine.index));
        let roles = w.machines[..w.plan.members].iter().map(role).collect();
        let staged = w.machines[0].serve(async move |core| stage(&core, roles, replication).await);
        staged.await.map_err(|error| format!("cannot stage the first layout: {error}"))?;
        let apply = || w.any_node().unwrap().serve(async |core| core.apply_layout(Some(1)).await);
        match join(apply(), apply()).await {
            (Ok(version), Err(_)) | (Err(_), Ok(version)) => self.note(w, &version.terms, true),
            (first, second) => return Err(format!("two first applies gave {:?}", [first.err(), second.err()])),
        }
        let lock = (w.plan.bucket == BucketKind::Locked).then(BucketLock::default);
        let create = w.any_node().unwrap();
        let create = create.serve(async move |core| core.model.catalog.create_bucket_with(BUCKET, None, lock).await);
        create.await.map(drop).map_err(|error| format!("cannot make the bucket: {error}"))
    }

    /// Makes one change, or at times two at once through different nodes.
    pub async fn reshape(&self, w: &World) {
        let draw = || match w.plan.theme {
            Theme::Reshaping | Theme::Succession | Theme::Handover if w.dice.chance(0.9) => {
                Change::Replace(w.dice.pick(&[2, 3, 3]))
            }
            _ => w.dice.pick(&[
                Change::Add,
                Change::Remove,
                Change::Replace(1),
                Change::Replace(3),
                Change::Reassign,
                Change::Replication,
            ]),
        };
        join_all((0..w.dice.pick(&[1, 1, 1, 2])).map(|_| self.change(w, draw()))).await;
    }

    pub async fn toggle_versioning(&self, w: &World) {
        let Some(machine) = w.any_node().filter(|_| w.plan.bucket == BucketKind::Toggled) else { return };
        let enabled = w.dice.chance(0.6);
        let set = machine.serve(async move |core| {
            let catalog = &core.model.catalog;
            catalog.set_versioning(catalog.bucket(BUCKET).await?.id, enabled).await
        });
        let outcome = set.await;
        tell!("setting versioning to {enabled} gave {outcome:?}");
    }

    /// Takes out the nodes that lost their disks, if the layout has any.
    pub async fn mend(&self, w: &World) {
        let is_gone = |node: &NodeId| w.machines.iter().all(|machine| machine.id() != *node);
        let view = w.any_node().and_then(Machine::core).map(|core| core.layouts.view());
        if view.is_some_and(|view| view.history.newest().is_ok_and(|newest| newest.terms.roles.keys().any(is_gone))) {
            self.change(w, Change::Mend).await;
        }
    }

    async fn change(&self, w: &World, change: Change) {
        let Some(machine) = w.any_node() else { return };
        match machine.serve(async move |core| change_layout(core, change).await).await {
            Ok(Version { terms, .. }) => {
                let roles = Vec::from_iter(terms.roles.iter().map(|(node, role)| (node, role.capacity.is_some())));
                tell!("{change:?} made version {} with {} replicas on {roles:?}", terms.number, terms.replication);
                self.note(w, &terms, true);
            }
            Err(error) => tell!("{change:?} through machine {} failed: {error}", machine.index),
        }
        self.compare_versions(w);
    }

    pub fn compare_versions(&self, w: &World) {
        for core in w.machines.iter().filter_map(Machine::core) {
            core.layouts.view().history.live().for_each(|version| self.note(w, &version.terms, false));
        }
    }

    pub fn versions_seen(&self) -> usize {
        self.versions.borrow().len()
    }

    fn note(&self, w: &World, terms: &Terms, was_applied: bool) {
        let mut versions = self.versions.borrow_mut();
        let (known, has_applier) = versions.entry(terms.number).or_insert_with(|| (terms.clone(), false));
        if known != terms || (*has_applier && was_applied) {
            w.violated(format!("layout version {} was applied twice: {known:?} and {terms:?}", terms.number));
        }
        *has_applier |= was_applied;
    }
}
