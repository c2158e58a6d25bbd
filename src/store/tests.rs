//! Transactions and queues, on RocksDB.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::*;
use crate::env::Time;
use crate::fault::Fault;

/// Its segments are in `dir/segments`.
pub fn on_real_disks(dir: &Path) -> (Store, Arc<dyn Volume>) {
    let kv = rocks::Rocks::open(&dir.join("rocksdb"), true, true, 8 << 20).unwrap();
    (Store::new(Env::system(), Arc::new(kv)), Arc::new(files::Files::open(dir, true).unwrap()))
}

fn queue() -> Queue<String> {
    Queue::new(QueueId::Trims)
}

async fn push(store: &Store, queue: Queue<String>, time: u64, item: &'static str) {
    store.commit(0, move |txn| queue.push(txn, Time(time), &item.into())).await.unwrap();
}

async fn due(store: &Store, until: u64, limit: usize) -> Vec<String> {
    queue().due(store, Time(until), limit).await.unwrap().into_iter().map(|due| due.item).collect()
}

#[tokio::test]
async fn changes_see_those_before_them_and_one_that_fails_leaves_no_trace() {
    let dir = tempfile::tempdir().unwrap();
    let ((store, _), announced) = (on_real_disks(dir.path()), Arc::new(AtomicUsize::new(0)));
    let append = |number: u8| {
        let announced = announced.clone();
        let commit = store.commit(1, move |txn| {
            let log = txn.get(Space::State, b"log")?.unwrap_or_default();
            txn.put(Space::State, b"log".into(), [&log[..], &[number]].concat());
            txn.put(Space::Rows, vec![number], vec![]);
            txn.on_commit(move || _ = announced.fetch_add(1, Relaxed));
            if number % 2 == 1 { Err(Fault::Overloaded) } else { Ok(()) }
        });
        commit.map(move |outcome| if outcome.is_ok() == number.is_multiple_of(2) { Ok(()) } else { Err(number) })
    };
    try_join_all(Vec::from_iter((0..200).map(append))).await.unwrap();
    assert_eq!(store.get(Space::State, b"log".into()).await, Ok(Some((0..200).step_by(2).collect())));
    assert_eq!(store.get(Space::Rows, vec![6]).await, Ok(Some(vec![])));
    assert_eq!(store.get(Space::Rows, vec![7]).await, Ok(None));
    assert_eq!(announced.load(Relaxed), 100);
}

#[tokio::test]
async fn a_search_sees_the_pending_writes_over_the_stored_ones() {
    let dir = tempfile::tempdir().unwrap();
    let (store, _) = on_real_disks(dir.path());
    let fill = store.commit(0, |txn| {
        ["a1", "b1", "b2", "c1"].into_iter().for_each(|key| txn.put(Space::Rows, key.into(), "yes"));
        Ok(())
    });
    fill.await.unwrap();
    let search = store.commit(0, |txn| {
        let any = |txn: &Txn| txn.any(Space::Rows, &KeyRange::prefix(b"b"), |value| Ok(value == b"yes"));
        txn.delete(Space::Rows, "b1".into());
        let one_is_left = any(txn)?;
        txn.put(Space::Rows, "b2".into(), "no");
        txn.put(Space::Index, "b3".into(), "yes");
        let none_is_left = any(txn)?;
        txn.put(Space::Rows, "b3".into(), "yes");
        Ok([one_is_left, none_is_left, any(txn)?])
    });
    assert_eq!(search.await, Ok([true, false, true]));
}

#[tokio::test]
async fn a_queue_gives_due_items_oldest_first_until_they_are_removed() {
    let dir = tempfile::tempdir().unwrap();
    let (store, _) = on_real_disks(dir.path());
    for (time, item) in [(30, "c"), (10, "a"), (20, "b"), (20, "b")] {
        push(&store, queue(), time, item).await;
    }
    push(&store, Queue::new(QueueId::Purges), 1, "another queue's").await;
    assert_eq!(due(&store, 9, 9).await, [""; 0]);
    assert_eq!(due(&store, 20, 9).await, ["a", "b"]);
    assert_eq!(due(&store, 99, 1).await, ["a"]);
    assert_eq!(queue().len(&store, 99).await, Ok(3));

    let done = queue().due(&store, Time(20), 9).await.unwrap();
    let remove = store.commit(0, move |txn| {
        done.iter().for_each(|due| due.remove(txn));
        Ok(())
    });
    remove.await.unwrap();
    assert_eq!(due(&store, 99, 9).await, ["c"]);
    push(&store, queue(), 5, "behind the head").await;
    assert_eq!(due(&store, 5, 9).await, ["behind the head"]);

    let restarted = Store::new(Env::system(), store.0.kv.clone());
    assert_eq!(due(&restarted, 99, 9).await, ["behind the head", "c"]);
}

#[tokio::test]
async fn a_consumer_sleeps_until_an_earlier_item_is_pushed() {
    let dir = tempfile::tempdir().unwrap();
    let ((store, _), watched) = (on_real_disks(dir.path()), queue());
    assert_eq!(due(&store, 99, 9).await, [""; 0]);
    let mut waiting = Box::pin(watched.has_item_before(&store, Time(50)));
    assert_eq!((&mut waiting).now_or_never(), None);
    push(&store, queue(), 60, "late").await;
    assert_eq!((&mut waiting).now_or_never(), None);
    push(&store, queue(), 40, "early").await;
    assert_eq!(waiting.await, Time(40));
}
