//! What healthy clusters of 3, 10 and 50 equal nodes hold and send, with the default timers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::{BUCKET, Operator, Plan, World, put, wait, world};
use crate::layout::Role;
use crate::model::{Error, ListQuery};
use crate::repair::{Core, Settings};
use crate::rpc::Method;
use crate::sim::plan::BLOCK_BYTES;
use crate::sim::world::Machine;
use crate::table::TableId;

const NODES: [usize; 3] = [3, 10, 50];
const MOST_ZONES: usize = 5;
/// Chance alone then puts the fullest of 50 nodes some 6% over the mean.
const OBJECTS: usize = 20_000;
const PUTS_AT_ONCE: usize = 100;
/// Requests of each kind. A multiple of every count of nodes, so that each node serves as many.
const SAMPLES: usize = 150;
const PAGE_KEYS: usize = 1000;
const INLINE_BYTES: usize = BLOCK_BYTES / 2;
/// Long enough for slower replicas, and for whatever a request leaves to do at once.
const AFTERMATH: Duration = Duration::from_secs(10);
/// Several sync intervals.
const IDLE: Duration = Duration::from_secs(600);

const LAYOUT_GOSSIP: [Method; 2] = [Method::LayoutDigest, Method::LayoutExchange];
/// What the timers of Merkle sync send, whatever clients do.
const COMPARISONS: [Method; 3] = [Method::TableTotals, Method::TableTree, Method::TableDigests];

/// A call is two messages. The bytes are without frames and TLS.
#[derive(Clone, Copy)]
struct Cost {
    messages: f64,
    bytes: f64,
}

impl Cost {
    /// The traffic of the methods that `counts`, divided by `shares`.
    fn of(traffic: &BTreeMap<u16, (usize, usize)>, shares: usize, counts: impl Fn(u16) -> bool) -> Self {
        let counted = traffic.iter().filter(|&(&method, _)| counts(method));
        let (calls, bytes) = counted.fold((0, 0), |sum, (_, (calls, bytes))| (sum.0 + calls, sum.1 + bytes));
        Self { messages: (2 * calls) as f64 / shares as f64, bytes: bytes as f64 / shares as f64 }
    }
}

fn is_among(methods: &[Method], number: u16) -> bool {
    methods.iter().any(|&method| method as u16 == number)
}

struct Figures {
    /// The fullest node over the mean.
    row_balance: f64,
    byte_balance: f64,
    get: Cost,
    small_put: Cost,
    block_put: Cost,
    page: Cost,
    /// For each node.
    forming_gossip: Cost,
    /// For each node and second.
    idle_gossip: Cost,
    idle_others: Cost,
}

fn key(number: usize) -> String {
    format!("{number:08}")
}

async fn put_noise(core: &Core, number: usize, length: usize) -> Result<(), Error> {
    let mut bytes = vec![0; length];
    world().dice.fill(&mut bytes);
    put(&core.model, &key(number), bytes.into(), [0; 16]).await
}

async fn get(core: Arc<Core>, number: usize) -> Result<(), Error> {
    let (model, bucket) = (&core.model, core.model.catalog.bucket(BUCKET).await?);
    model.get_version(&bucket, &key(number), None).await?.map(drop).ok_or(Error::NoSuchKey)
}

async fn list(core: Arc<Core>, number: usize) -> Result<(), Error> {
    let (bucket, after) = (core.model.catalog.bucket(BUCKET).await?, key(number * (OBJECTS - PAGE_KEYS) / SAMPLES));
    let query = ListQuery { after: &after, limit: PAGE_KEYS, ..ListQuery::default() };
    assert_eq!(core.model.list_objects(&bucket, query).await?.entries.len(), PAGE_KEYS);
    Ok(())
}

/// Makes a request for each number, one at a time and through each node in turn. Returns the mean cost.
async fn each(
    w: &World,
    numbers: Range<usize>,
    request: impl AsyncFn(Arc<Core>, usize) -> Result<(), Error> + Copy + 'static,
) -> Cost {
    w.network.traffic.take();
    for (number, machine) in numbers.clone().zip(w.machines.iter().cycle()) {
        machine.serve(async move |core| request(core, number).await).await.unwrap();
    }
    wait(AFTERMATH).await;
    Cost::of(&w.network.traffic.take(), numbers.len(), |method| !is_among(&COMPARISONS, method))
}

fn balance(w: &World, held: impl Fn(&Machine) -> f64) -> f64 {
    let mean = w.machines.iter().map(&held).sum::<f64>() / w.machines.len() as f64;
    w.machines.iter().map(held).fold(0.0, f64::max) / mean
}

async fn measure(w: Rc<World>) -> Result<Figures, String> {
    let nodes = w.machines.len();
    let role = |index| Role { zone: format!("zone{}", index % MOST_ZONES), capacity: Some(1 << 40), tags: Vec::new() };
    Operator::default().form_cluster_with(&w, role).await?;
    wait(AFTERMATH).await;
    let forming_gossip = Cost::of(&w.network.traffic.take(), nodes, |method| is_among(&LAYOUT_GOSSIP, method));

    let fill = async |core: Arc<Core>, batch: usize| {
        let numbers = batch * PUTS_AT_ONCE..(batch + 1) * PUTS_AT_ONCE;
        try_join_all(numbers.map(|number| put_noise(&core, number, BLOCK_BYTES))).await.map(drop)
    };
    each(&w, 0..OBJECTS / PUTS_AT_ONCE, fill).await;
    let row_balance = balance(&w, |machine| machine.rows(TableId::OBJECTS) as f64);
    let byte_balance = balance(&w, |machine| machine.disk().volume_bytes() as f64);

    let (small, large) = (OBJECTS..OBJECTS + SAMPLES, OBJECTS + SAMPLES..OBJECTS + 2 * SAMPLES);
    let small_put = each(&w, small.clone(), async |core, number| put_noise(&core, number, INLINE_BYTES).await).await;
    let block_put = each(&w, large, async |core, number| put_noise(&core, number, BLOCK_BYTES).await).await;
    let (get, page) = (each(&w, small, get).await, each(&w, 0..SAMPLES, list).await);

    wait(IDLE).await;
    let (idle, node_seconds) = (w.network.traffic.take(), nodes * IDLE.as_secs() as usize);
    let idle_gossip = Cost::of(&idle, node_seconds, |method| is_among(&LAYOUT_GOSSIP, method));
    let idle_others = Cost::of(&idle, node_seconds, |method| !is_among(&LAYOUT_GOSSIP, method));
    Ok(Figures { row_balance, byte_balance, get, small_put, block_put, page, forming_gossip, idle_gossip, idle_others })
}

fn print_table(clusters: &[Figures]) {
    let row = |name: &str, cell: &dyn Fn(&Figures) -> String| {
        println!("| {name} | {} |", Vec::from_iter(clusters.iter().map(cell)).join(" | "));
    };
    let cost = |name: &str, of: fn(&Figures) -> Cost| {
        row(name, &|figures| format!("{:.1} ({:.0})", of(figures).messages, of(figures).bytes));
    };
    println!("\n{OBJECTS} objects with a block each, on equal nodes in up to {MOST_ZONES} zones.");
    println!("Traffic is in messages between nodes, two for a call, and in brackets their bytes:\n");
    println!("| | {} |", NODES.map(|nodes| format!("{nodes} nodes")).join(" | "));
    println!("|---|{}", "---|".repeat(NODES.len()));
    row("Rows of the fullest node, over the mean", &|figures| format!("{:.2}", figures.row_balance));
    row("Block bytes of the fullest node, over the mean", &|figures| format!("{:.2}", figures.byte_balance));
    cost("Small GET", |figures| figures.get);
    cost("Small PUT", |figures| figures.small_put);
    cost(&format!("PUT with a block of {BLOCK_BYTES} bytes"), |figures| figures.block_put);
    cost(&format!("Listing page of {PAGE_KEYS} keys"), |figures| figures.page);
    cost("Layout gossip until the first layout is in force, for each node", |figures| figures.forming_gossip);
    cost("Idle layout gossip, for each node and second", |figures| figures.idle_gossip);
    cost("Idle Merkle sync and all else, for each node and second", |figures| figures.idle_others);
    println!("\nThe mesh is not simulated. On top of this, a node sends each peer a ping and a pong on each of two");
    println!(
        "connections every HEARTBEAT (rpc/mesh/pulse.rs), and its address book every INTERVAL (rpc/mesh/gossip.rs)."
    );
}

#[test]
#[ignore = "run by scripts/simulate"]
fn requests_stay_cheap_and_data_balanced_as_a_cluster_grows() {
    let clusters = NODES.map(|nodes| {
        let settings = Settings { block_bytes: BLOCK_BYTES, inline_bytes: INLINE_BYTES, ..Settings::default() };
        World::run(Plan { settings, ..Plan::quiet(0, nodes) }, measure).unwrap()
    });
    print_table(&clusters);
    for figures in clusters {
        // A round asks each of three replicas at most once. A block takes a round of its own.
        let rounds = [figures.get, figures.small_put, figures.block_put].map(|cost| cost.messages / 6.0);
        assert!(rounds[0] <= 1.0 && rounds[1] <= 2.0 && rounds[2] <= 3.0, "{rounds:?}");
        assert!(figures.row_balance < 1.2 && figures.byte_balance < 1.2);
        assert_eq!(figures.idle_gossip.messages, 0.0);
    }
}
