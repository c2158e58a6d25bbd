//! The simulation's entry points. Those that are ignored take their arguments from `scripts/simulate`.

mod listing;
mod merkle;
mod pace;
mod scale;
mod schedules;

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::stream;
use tracing_subscriber::fmt::format::Writer;

use super::history;
use super::operator::{BUCKET, Operator};
use super::plan::{Plan, Theme};
use super::run::{Summary, run};
use super::world::{CALL_TIMEOUT, World, wait, world};
use crate::env::Bug;
use crate::model::{Digests, Error, Model};

const STALE: &str = "is not linearizable";

/// Each planted bug, the kind of run that is made to expose it, and the harm that must be seen.
const PLANTED: [(Bug, Theme, &str); 10] = [
    (Bug::NoWriteBack, Theme::Stragglers, STALE),
    (Bug::WriteBackToReadVersionOnly, Theme::Reshaping, STALE),
    (Bug::NoAckFence, Theme::Reshaping, STALE),
    (Bug::NoSyncAckFence, Theme::Handover, STALE),
    (Bug::ReadVersionAdvancedByOneReplica, Theme::Handover, STALE),
    (Bug::AcceptorLeftOutOfSync, Theme::Succession, STALE),
    (Bug::ConditionalWriteWithoutPaxos, Theme::Contention, STALE),
    (Bug::AckBeforeSync, Theme::PowerCuts, STALE),
    (Bug::ReleaseOnOneReplicasWord, Theme::LoneWrites, "blocks had been released"),
    (Bug::PurgeEarly, Theme::Absences, STALE),
];

/// Runs a scripted test on a cluster that has its layout and its bucket.
fn on_cluster(plan: Plan, script: impl AsyncFnOnce(Rc<World>) + 'static) {
    let story = async |w: Rc<World>| {
        Operator::default().form_cluster(&w).await?;
        script(w).await;
        Ok(())
    };
    World::run(plan, story).unwrap();
}

async fn put(model: &Model, key: &str, bytes: Bytes, md5: [u8; 16]) -> Result<(), Error> {
    let (bucket, length) = (model.catalog.bucket(BUCKET).await?, bytes.len() as u64);
    let mut body = stream::iter((length > 0).then_some(Ok::<_, Error>(bytes)));
    let staged = model.stage_object(&bucket, key, &mut body, Some(length)).await?;
    staged.commit(Digests { md5, checksum: None }, Default::default(), &Default::default()).await.map(drop)
}

/// Cuts one machine off from the others, or joins it again, and waits until all have noticed.
async fn isolate(w: &World, machine: usize, is_cut: bool) {
    let links = (0..w.machines.len()).flat_map(|other| [(machine, other), (other, machine)]);
    w.network.alter(&Vec::from_iter(links), |link| link.cuts = is_cut.into());
    wait(CALL_TIMEOUT).await;
}

fn argument(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn chosen_seeds() -> Range<u64> {
    let seeds = argument("CARPORT_SEEDS").expect("set CARPORT_SEEDS to FIRST..END");
    let (first, end) = seeds.split_once("..").expect("CARPORT_SEEDS should be FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn chosen_bug() -> Option<Bug> {
    let find = |name| PLANTED.iter().map(|&(bug, ..)| bug).find(|bug| format!("{bug:?}") == name);
    argument("CARPORT_BUG").map(|name| find(name).expect("no such planted bug"))
}

fn when_and_where(line: &mut Writer) -> std::fmt::Result {
    let w = world();
    write!(line, "{:9.3} machine {}", w.elapsed().as_secs_f64(), w.running_machine().unwrap_or_default())
}

fn run_seeds(seeds: Range<u64>) {
    let (mut total, mut failed) = (Summary::default(), 0);
    for seed in seeds.clone() {
        match run(Plan::draw(seed), None) {
            Ok(summary) => {
                total.answered += summary.answered;
                total.faulted += summary.faulted;
                total.hazards += summary.hazards;
                total.layout_changes += summary.layout_changes;
                total.virtual_time += summary.virtual_time;
            }
            Err(violation) => {
                failed += 1;
                println!("seed {seed} FAILED: {violation}\nTo see it again: scripts/simulate replay {seed}\n");
            }
        }
    }
    let Summary { answered, faulted, hazards, layout_changes, virtual_time, .. } = total;
    println!(
        "seeds {seeds:?}: {failed} failed. The others had {answered} answered requests, {faulted} unanswered, \
         {hazards} faults and {layout_changes} layout changes in {} virtual hours",
        virtual_time.as_secs() / 3600
    );
    assert_eq!(failed, 0);
}

#[test]
fn a_seed_of_each_theme_keeps_the_promises() {
    run_seeds(0..13);
}

#[test]
fn a_seed_gives_the_same_trace_every_time() {
    let traces = [1, 1, 3, 3].map(|seed| run(Plan::draw(seed), None).unwrap());
    assert_eq!((traces[0], traces[2]), (traces[1], traces[3]));
    assert_ne!(traces[0].trace, traces[2].trace);
}

#[test]
#[ignore = "run by scripts/simulate"]
fn seeds() {
    run_seeds(chosen_seeds());
}

#[test]
#[ignore = "run by scripts/simulate"]
fn replay() {
    let log = tracing_subscriber::fmt()
        .with_timer(when_and_where as fn(&mut Writer) -> std::fmt::Result)
        .with_target(false)
        .with_ansi(false)
        .finish();
    let plan = Plan { verbose: true, ..Plan::draw(chosen_seeds().start) };
    match tracing::subscriber::with_default(log, || run(plan, chosen_bug())) {
        Ok(summary) => println!("{summary:?}"),
        Err(violation) => panic!("{violation}"),
    }
}

#[test]
#[ignore = "run by scripts/simulate"]
fn planted() {
    let mut missed = Vec::new();
    for (bug, theme, harm) in PLANTED.into_iter().filter(|&(bug, ..)| chosen_bug().is_none_or(|chosen| chosen == bug)) {
        let catch = |seed| Some((seed, run(Plan::draw(seed), Some(bug)).err().filter(|why| why.contains(harm))?));
        let Some((seed, violation)) = chosen_seeds().filter(|&seed| Theme::of(seed) == theme).find_map(catch) else {
            missed.push(bug);
            continue;
        };
        println!("{bug:?} is caught by `scripts/simulate replay {seed} {bug:?}`:");
        println!("    {}", violation.lines().next().unwrap());
        assert_eq!(run(Plan::draw(seed), None).err(), None, "seed {seed} fails without the bug too");
    }
    assert_eq!(missed, [], "these bugs were not caught");
}

#[test]
#[ignore = "run by scripts/simulate"]
fn history_file() {
    let path = argument("CARPORT_HISTORY").expect("set CARPORT_HISTORY to a file of JSON lines");
    let operations = history::parse(&std::fs::read_to_string(path).unwrap()).unwrap_or_else(|why| panic!("{why}"));
    assert!(!operations.is_empty(), "the history is empty");
    history::check(&operations).unwrap_or_else(|violation| panic!("{violation}"));
    println!("the history of {} operations keeps the promises", operations.len());
}
