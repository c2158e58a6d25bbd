//! What a Merkle sync sends, and what it repairs.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{Plan, World, isolate, on_cluster, put, wait};
use crate::repair::{GetReport, Job, StartJob};
use crate::rpc::Method;
use crate::table::{Position, TableId};

/// Keys that all fall into one partition, so that its tree is deep.
async fn write(w: &World, machine: usize, numbers: Range<usize>) {
    let write = w.machines[machine].serve(async move |core| {
        let bucket = core.model.catalog.bucket(super::BUCKET).await?;
        let is_in_first = |key: &String| Position::hash_of(&[&bucket.id.0, key.as_bytes()].concat()).partition() == 1;
        let key = |number| (0..).map(|salt| format!("{number}-{salt}")).find(is_in_first).unwrap();
        try_join_all(numbers.map(key).map(async |key| put(&core.model, &key, Bytes::new(), [0; 16]).await)).await
    });
    write.await.unwrap();
}

/// Syncs machine 0 with its peers. Returns the rows repaired, and the bytes sent beyond the totals.
async fn sync(w: &World) -> (u64, usize) {
    wait(Duration::from_secs(1)).await;
    w.network.traffic.take();
    let job = w.machines[0].serve(async |core| {
        core.rpc.call(core.rpc.me(), &StartJob(Job::Tables)).await?;
        wait(Duration::from_secs(5)).await;
        core.rpc.call(core.rpc.me(), &GetReport::default()).await
    });
    let progress = job.await.unwrap().jobs[&Job::Tables].clone();
    assert!(progress.finished.is_some() && progress.error.is_none());
    let mut traffic = w.network.traffic.take();
    let (calls, bytes) = traffic.remove(&(Method::TableTotals as u16)).unwrap();
    assert!(bytes / calls < 600);
    (progress.repaired, traffic.values().map(|&(_, bytes)| bytes).sum())
}

#[test]
fn a_sync_exchanges_only_roots_when_equal_and_otherwise_follows_the_difference() {
    const ROWS: usize = 2000;
    let mut plan = Plan::quiet(0, 3);
    (plan.settings.anti_entropy, plan.settings.hint_cap_bytes, plan.settings.block_memory_bytes) = (false, 0, 64 << 20);
    on_cluster(plan, async |w: Rc<World>| {
        write(&w, 0, 0..ROWS).await;
        assert_eq!(sync(&w).await, (0, 0));

        let mut costs = Vec::new();
        for missed in [ROWS..ROWS + 1, ROWS + 1..ROWS + 101] {
            isolate(&w, 0, true).await;
            write(&w, 1, missed.clone()).await;
            isolate(&w, 0, false).await;
            let (repaired, bytes) = sync(&w).await;
            assert_eq!(repaired, missed.len() as u64);
            costs.push(bytes);
        }
        // Listing every row's digest would take some 45 bytes each.
        assert!(costs[0] < 2 * ROWS && costs[0] * 5 < costs[1] && costs[1] < 100 * 800, "{costs:?}");

        isolate(&w, 2, true).await;
        write(&w, 1, 2 * ROWS..2 * ROWS + 7).await;
        isolate(&w, 2, false).await;
        assert_eq!(sync(&w).await.0, 7, "a sync repairs the peer too");
        assert_eq!(sync(&w).await, (0, 0));
        assert_eq!(w.machines[2].rows(TableId::OBJECTS), ROWS as u64 + 108);
    });
}
