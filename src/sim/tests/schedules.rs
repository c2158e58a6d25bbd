//! Schedules that are too narrow for a seed to find, each played step by step.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{TryStreamExt, stream};
use tokio::time::timeout;

use super::{isolate, on_cluster, put};
use crate::fault::Fault;
use crate::layout::{Fence, History, Tracker};
use crate::model::{BucketLock, Condition, Digests, Error};
use crate::repair::{ChangeError, Core};
use crate::rpc::Method;
use crate::sim::audit;
use crate::sim::operator::BUCKET;
use crate::sim::plan::{BLOCK_BYTES, Plan};
use crate::sim::world::{Ailment, World, wait, world};
use crate::table::messages::{Cause, Write};
use crate::table::{Entry, TableId};

const SECOND: Duration = Duration::from_secs(1);
const DIGESTS: Digests = Digests { md5: [0; 16], checksum: None };

pub(super) async fn on<T: 'static>(
    machine: usize,
    request: impl AsyncFnOnce(Arc<Core>) -> Result<T, Error> + 'static,
) -> T {
    world().machines[machine].serve(request).await.unwrap()
}

/// Stages giving one machine's role to another.
fn replace(history: &mut History, core: &Core, old: usize, new: usize) {
    let (old, new) = (world().machines[old].id(), world().machines[new].id());
    let role = history.staged_roles().remove(&old);
    history.staging.roles.entry(old).or_default().set(core.env.now(), None);
    history.staging.roles.entry(new).or_default().set(core.env.now(), role);
}

/// Adds a version that does so, with no conditional write to decide it.
pub(super) fn hand_over(history: &mut History, core: &Core, old: usize, new: usize) -> Result<(), Fault> {
    replace(history, core, old, new);
    history.push(history.cluster().unwrap(), history.plan(core.env.now(), 3).unwrap());
    Ok(())
}

#[test]
fn a_node_acknowledges_a_version_whose_update_was_cancelled() {
    on_cluster(Plan { members: 3, ..Plan::quiet(0, 4) }, async |w| {
        wait(SECOND).await;
        isolate(&w, 0, true).await;
        let acknowledged = on(0, async |core| {
            let mut views = core.layouts.watch();
            let install = core.layouts.update(|history| hand_over(history, &core, 2, 3));
            tokio::select! {
                biased;
                _ = views.changed() => {}
                _ = install => panic!("the update ended before it could be cancelled"),
            }
            wait(SECOND).await;
            Ok(core.layouts.view().history.tracked(Tracker::Ack, core.rpc.me()))
        });
        assert_eq!(acknowledged.await, 2);
    });
}

#[test]
fn a_node_that_returns_without_its_partitions_spreads_none_of_its_tombstones() {
    for seed in 0..4 {
        on_cluster(Plan { members: 3, gossip_stall: 3 * SECOND, ..Plan::quiet(seed, 4) }, async |w| {
            on(2, async |core| {
                let (model, bucket) = (&core.model, core.model.catalog.bucket(BUCKET).await?);
                let id = model.create_upload(&bucket, "key", "", Default::default(), None).await?;
                model.abort_upload(&model.open_upload(&bucket, "key", id).await?).await
            })
            .await;
            isolate(&w, 2, true).await;
            let change = w.machines[0].serve::<_, ChangeError>(async |core| {
                let staged = core.stage(|history| {
                    replace(history, &core, 2, 3);
                    Ok(())
                });
                staged.await?;
                core.apply_layout(None).await
            });
            change.await.unwrap();
            wait(5 * w.plan.settings.grace).await;

            let rows = |at: usize| w.machines[at].rows(TableId::UPLOADS);
            assert_eq!([0, 1, 2, 3].map(rows), [0, 0, 1, 0]);
            w.begin_troubles();
            isolate(&w, 2, false).await;
            wait(30 * SECOND).await;
            assert_eq!([0, 1, 2, 3].map(rows), [0; 4], "seed {}", w.plan.seed);
        });
    }
}

#[test]
fn a_layout_change_makes_reads_neither_write_back_nor_wait_for_a_commit_without_need() {
    async fn read(machine: usize) -> Duration {
        let began = world().elapsed();
        let get =
            async |core: Arc<Core>| core.model.get_object(&*core.model.catalog.bucket(BUCKET).await?, "key").await;
        assert!(on(machine, get).await.is_some());
        world().elapsed() - began
    }
    for seed in 0..4 {
        let mut plan = Plan { members: 3, ..Plan::quiet(seed, 4) };
        (plan.settings.pace, plan.settings.anti_entropy) = (1000, false);
        on_cluster(plan, async |w| {
            // A step that takes no virtual time is followed by no rest, so one row alone might move at once.
            let keys = (0..50).map(|number| number.to_string()).chain(["key".into()]);
            for key in keys {
                on(0, async move |core| put(&core.model, &key, "value".into(), [0; 16]).await).await;
            }
            wait(5 * SECOND).await;
            on(0, async |core| Ok(core.layouts.update(|history| hand_over(history, &core, 2, 3)).await?)).await;
            wait(SECOND).await;

            w.network.traffic.take();
            join_all([0, 1, 3].map(read)).await;
            assert_eq!(w.network.traffic.take().get(&(Method::TableWrite as u16)), None);

            // The node that leaves has to write back. Four lookups in five find their row in the cache.
            for at in [0, 1, 3] {
                w.machines[at].disk().suffer(Some(Ailment::Slow(5 * SECOND)));
            }
            let fence = w.machines[2].core().unwrap().layouts.view().history.fence();
            assert_eq!(fence, Fence { newest: 2, read: 1, oldest: 1 });
            let quick = join_all([2; 100].map(read)).await.into_iter().filter(|&took| took < SECOND / 20).count();
            assert!(quick > 40, "only {quick} were quick");
        });
    }
}

/// Leaves machine 2 away with an old row, and versions 1 and 2 live. The staged change gives it its role back.
async fn stage_an_undo(w: &World) {
    on(0, async |core| put(&core.model, "key", "old".into(), [0; 16]).await).await;
    wait(SECOND).await;
    isolate(w, 2, true).await;
    on(0, async |core| {
        let change = core.layouts.update(|history| {
            hand_over(history, &core, 2, 3)?;
            replace(history, &core, 3, 2);
            Ok(())
        });
        Ok(change.await?)
    })
    .await;
}

/// A layout change takes some seconds.
fn slow_plan() -> Plan {
    let mut plan = Plan { members: 3, ..Plan::quiet(0, 4) };
    plan.settings.pace = 50;
    plan
}

#[test]
fn a_slow_push_of_leftover_rows_stops_once_they_could_undo_a_purge() {
    const ROWS: u64 = 3000;
    let mut plan = slow_plan();
    plan.settings.anti_entropy = false;
    on_cluster(plan, async |w| {
        on(0, async |core| put(&core.model, "key", "value".into(), [0; 16]).await).await;
        wait(SECOND).await;
        isolate(&w, 2, true).await;
        // As if they were writes that had reached this replica alone.
        on(2, async |core| {
            let (replica, table) = (&core.quorums.replica, TableId::OBJECTS);
            let key = [&core.model.catalog.bucket(BUCKET).await?.id.0[..], b"key"].concat();
            let row = replica.get(replica.table(table)?, &key).await?.unwrap().row;
            let copy =
                |n: u64| Entry { table, key: [&key, n.to_string().as_bytes()].concat().into(), row: row.clone() };
            let (fence, entries) = (Some(core.layouts.view().history.fence()), (0..ROWS).map(copy).collect());
            Ok(core.rpc.call(core.rpc.me(), &Write { fence, cause: Cause::Client, entries, echo: false }).await?)
        })
        .await;
        on(0, async |core| Ok(core.layouts.update(|history| hand_over(history, &core, 2, 3)).await?)).await;
        let (expiry, pushed) =
            (w.elapsed() + w.plan.settings.grace / 2, || [0, 1, 3].map(|at| w.machines[at].rows(TableId::OBJECTS)));
        wait(10 * SECOND).await;
        isolate(&w, 2, false).await;

        wait(expiry + SECOND - w.elapsed()).await;
        let in_time = pushed();
        assert!((4..3 * ROWS).contains(&in_time.iter().sum()), "the push should be under way: {in_time:?}");
        wait(5 * w.plan.settings.grace).await;
        assert_eq!((pushed(), w.machines[2].rows(TableId::OBJECTS)), (in_time, 0));
    });
}

#[test]
fn a_version_whose_applier_died_brings_no_deleted_object_back() {
    on_cluster(slow_plan(), async |w| {
        stage_an_undo(&w).await;
        on(0, async |core| {
            let decisions = core.quorums.replica.table(TableId::LAYOUTS)?;
            let accepted = async {
                // The promise, and then the proposal.
                while decisions.changes() < 2 {
                    wait(Duration::from_millis(1)).await;
                }
            };
            tokio::select! {
                biased;
                () = accepted => {}
                outcome = core.apply_layout(None) => panic!("the apply ended too soon: {outcome:?}"),
            }
            assert_eq!(core.layouts.view().history.fence(), Fence { newest: 2, read: 1, oldest: 1 });
            core.model.delete_object(&*core.model.catalog.bucket(BUCKET).await?, "key", &Condition::Always).await
        })
        .await;
        wait(5 * w.plan.settings.grace).await;

        // Whoever applies next finds the version, unless it has been installed already.
        let next = w.machines[1].serve::<_, ChangeError>(async |core| {
            let staged = core.stage(|history| {
                history.staging.revert();
                history.staging.replication.set(core.env.now(), Some(2));
                Ok(())
            });
            staged.await?;
            core.apply_layout(Some(3)).await
        });
        next.await.unwrap_err();
        isolate(&w, 2, false).await;
        wait(5 * w.plan.settings.grace).await;
        assert_eq!(audit::one_layout(&w).unwrap().number(), 3);
        assert_eq!([0, 1, 2, 3].map(|at| w.machines[at].rows(TableId::OBJECTS)), [0; 4]);
    });
}

#[test]
fn an_applier_that_is_held_up_past_the_seal_does_not_use_its_old_plan() {
    let applied_after_the_seal = Rc::new(Cell::new(false));
    for held_after in (0..32).map(Duration::from_millis) {
        let applied_after_the_seal = applied_after_the_seal.clone();
        on_cluster(slow_plan(), async move |w| {
            stage_an_undo(&w).await;
            let apply = w.machines[0].serve::<_, ChangeError>(async move |core| {
                let mut apply = std::pin::pin!(core.apply_layout(None));
                timeout(held_after, &mut apply).await.unwrap_err();
                wait(world().plan.settings.grace).await;
                let fence = world().machines[1].core().unwrap().layouts.view().history.fence();
                Ok((fence, apply.await))
            });
            if let (Fence { newest: 2, oldest: 2, .. }, Ok(version)) = apply.await.unwrap() {
                assert_eq!(version.terms.oldest_live, 2, "held after {held_after:?}");
                applied_after_the_seal.set(true);
            }
        });
    }
    assert!(applied_after_the_seal.get(), "no run got as far as the check");
}

#[test]
fn a_node_that_missed_the_delete_of_a_locked_bucket_acknowledges_no_write() {
    on_cluster(Plan::quiet(0, 3), async |w| {
        let lock = Some(BucketLock::default());
        let bucket = on(1, async move |core| core.model.catalog.create_bucket_with("locked", None, lock).await).await;
        w.network.alter(&[(0, 1)], |link| link.cuts = 1);
        wait(5 * SECOND).await;
        let doomed = bucket.clone();
        on(0, async move |core| core.model.delete_bucket(&doomed).await).await;
        let put = on(1, async move |core| {
            assert!(core.model.catalog.bucket_by_id(bucket.id).await?.is_some(), "the news came too soon");
            let staged = core.model.stage_object::<Error>(&bucket, "key", &mut stream::empty(), None).await?;
            Ok(staged.commit(DIGESTS, Default::default(), &Condition::Always).await)
        });
        assert!(matches!(put.await, Err(Error::NoSuchBucket)));
    });
}

#[test]
fn a_running_upload_keeps_its_blocks_when_another_clock_jumps_past_the_grace_period() {
    let mut plan = Plan::quiet(0, 3);
    plan.settings.release_delay = 20 * SECOND;
    on_cluster(plan, async |w| {
        let (sent, grace) = (Bytes::from(vec![7; BLOCK_BYTES]), w.plan.settings.grace);
        let mut body = stream::iter([Ok::<_, Error>(sent.clone())]);
        let read = on(1, async move |core| {
            let (model, bucket) = (&core.model, core.model.catalog.bucket(BUCKET).await?);
            let staged = model.stage_object(&bucket, "key", &mut body, None).await?;
            wait(SECOND).await;
            world().machines[0].clock_ahead.set(2 * grace);
            wait(15 * SECOND).await;
            let object = staged.commit(DIGESTS, Default::default(), &Condition::Always).await?;
            wait(grace).await;
            Ok(model.read_object(&object, 0..object.size).await?.try_collect::<Vec<_>>().await?.concat())
        });
        assert_eq!(read.await, sent);
    });
}
