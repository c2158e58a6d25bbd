//! How a layout change yields to clients.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::schedules::{hand_over, on};
use super::{Plan, isolate, on_cluster, put, wait};
use crate::repair::GetReport;
use crate::sim::plan::BLOCK_BYTES;

const BLOCKS: u64 = 2500;
const TICK: Duration = Duration::from_millis(100);
const USUAL: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, Default)]
struct Move {
    seconds: f64,
    highest_pace: u32,
    last_pace: u32,
}

/// Machine 3 takes the role of machine 2. Only machine 0 has clients, if any, whose requests then take `took`.
fn replace_a_node(took: Option<Duration>, is_dead: bool) -> Move {
    let mut plan = Plan { members: 3, ..Plan::quiet(0, 4) };
    (plan.settings.block_memory_bytes, plan.settings.scrub_interval) = (8 * BLOCK_BYTES, None);
    let outcome = Rc::new(Cell::new(Move::default()));
    let result = outcome.clone();
    on_cluster(plan, async move |w| {
        for number in 0..BLOCKS {
            let body = format!("{number:030}").into();
            on(0, async move |core| put(&core.model, &number.to_string(), body, [0; 16]).await).await;
        }
        isolate(&w, 2, is_dead).await;
        let clients = w.machines[0].core().unwrap().latencies.clone();
        let tick = async |latency: Option<Duration>| {
            latency.iter().flat_map(|&latency| [latency; 20]).for_each(|latency| clients.record(0, latency));
            wait(TICK).await;
            on(3, async |core| Ok(core.rpc.call(core.rpc.me(), &GetReport::default()).await?)).await
        };
        for _ in 0..30 {
            tick(took.and(Some(USUAL))).await;
        }

        on(0, async |core| Ok(core.layouts.update(|history| hand_over(history, &core, 2, 3)).await?)).await;
        let (began, mut seen) = (w.elapsed(), Move::default());
        loop {
            let report = tick(took).await;
            if report.blocks.blocks == BLOCKS {
                break;
            }
            let seconds = (w.elapsed() - began).as_secs_f64();
            seen = Move { seconds, highest_pace: seen.highest_pace.max(report.move_pace), last_pace: report.move_pace };
            assert!(seconds < 1000.0, "the move does not end");
        }
        outcome.set(seen);

        for _ in 0..50 {
            tick(took).await;
        }
        assert_eq!(tick(took).await.move_pace, 1, "the move is over");
    });
    result.get()
}

#[test]
fn a_move_slows_down_only_while_it_holds_clients_up_and_no_copy_is_lost() {
    let idle = replace_a_node(None, false);
    assert_eq!(idle.highest_pace, 1);

    let unharmed = replace_a_node(Some(USUAL), false);
    assert!(unharmed.highest_pace > 10 && unharmed.last_pace == 1, "{unharmed:?}");

    let held_up = replace_a_node(Some(2 * USUAL), false);
    assert_eq!((held_up.highest_pace, held_up.last_pace), (15, 15));
    assert!((3.0..9.0).contains(&(held_up.seconds / idle.seconds)), "{held_up:?}, {idle:?}");

    assert_eq!(replace_a_node(Some(2 * USUAL), true).highest_pace, 1);
}
