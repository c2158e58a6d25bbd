//! Carries calls between machines, badly, and detects failures late, as the mesh does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::{Notify, oneshot, watch};

use super::{Dice, Pid, World, wait, world};
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::rpc::{Call, MeshConfig, Message, Method, Transport};
use crate::sim::plan::Plan;
use crate::table::TableId;
use crate::table::messages::{Cause, Purge, Write};

/// Scaled down with the grace period.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The most that a fault adds to a message's trip.
pub const LONGEST_DELAY: Duration = Duration::from_secs(2);

/// What is wrong with the way from one machine to another. Faults that overlap add up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub cuts: u32,
    /// Loses the messages that spread the layout, and no others.
    pub gossip_cuts: u32,
    pub loss: f64,
    pub duplication: f64,
    /// The most by which a message is held up.
    pub delay: Duration,
}

/// The messages whose timing matters most to the protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Gossip,
    /// An object's new row, on its way from its writer.
    Commit,
    /// A prepare or an accept for an object.
    Ballot,
    /// The order to drop the remains of an object.
    Purge,
    /// A Merkle sync looking for the rows that differ.
    Comparison,
    Other,
}

impl Traffic {
    fn of(call: &Call) -> Self {
        let is_for_object = |write: &Write| {
            write.cause == Cause::Client && write.entries.iter().any(|entry| entry.table == TableId::OBJECTS)
        };
        match call.method {
            Method::LayoutDigest | Method::LayoutExchange => Traffic::Gossip,
            Method::TableWrite => match call.message.decode().ok().filter(is_for_object) {
                Some(Write { echo: true, .. }) => Traffic::Ballot,
                Some(_) => Traffic::Commit,
                None => Traffic::Other,
            },
            Method::TablePurge => {
                let Purge { rows, .. } = call.message.decode().unwrap();
                if rows.iter().any(|row| row.table == TableId::OBJECTS) { Traffic::Purge } else { Traffic::Other }
            }
            Method::TableTree | Method::TableDigests => Traffic::Comparison,
            _ => Traffic::Other,
        }
    }
}

/// Befalls one kind of request, until the world is healed.
#[derive(Clone, Copy, Debug)]
pub struct Mishap {
    pub traffic: Traffic,
    /// A bit for each machine whose requests it spares.
    pub spared: usize,
    pub loss: f64,
    /// The share that is held up, and by how much at most.
    pub delay: (f64, Duration),
}

/// A process's side of its connections.
struct Socket {
    /// By machine, the process that it believes to be connected.
    connected: BTreeMap<usize, (Pid, NodeId)>,
    up: watch::Sender<Vec<NodeId>>,
    /// By number, each with the machine that was called.
    calls: BTreeMap<u64, (usize, oneshot::Sender<Result<Message>>)>,
}

pub struct Network {
    links: RefCell<Vec<Vec<Link>>>,
    /// Each machine's share of the time that a message takes.
    distances: Vec<Duration>,
    sockets: RefCell<BTreeMap<usize, Socket>>,
    last_call: Cell<u64>,
    /// For each machine: until when gossip to it is held up, and until when it then flows.
    stalls: RefCell<Vec<(Duration, Duration)>>,
    awaited: (Cell<Option<Traffic>>, Notify),
    /// By method: calls, and their bytes in both directions.
    pub traffic: RefCell<BTreeMap<u16, (usize, usize)>>,
}

impl Network {
    pub(super) fn new(plan: &Plan, dice: &Dice) -> Self {
        let (sockets, last_call, awaited, traffic) = Default::default();
        let links = vec![vec![Link::default(); plan.machines]; plan.machines].into();
        let distances = (0..plan.machines).map(|_| dice.up_to(plan.distance)).collect();
        let stalls = vec![Default::default(); plan.machines].into();
        Self { links, distances, sockets, last_call, stalls, awaited, traffic }
    }

    /// Waits until a node sends such a message.
    pub async fn next(&self, traffic: Traffic) {
        self.awaited.0.set(Some(traffic));
        self.awaited.1.notified().await;
    }

    /// Edits the links between the given pairs of machines.
    pub fn alter(&self, pairs: &[(usize, usize)], edit: impl Fn(&mut Link)) {
        pairs.iter().for_each(|&(from, to)| edit(&mut self.links.borrow_mut()[from][to]));
        self.rewire();
    }

    pub(super) fn plug_in(&self, machine: usize) -> Arc<dyn Transport> {
        let (up, watched) = watch::channel(Vec::new());
        self.sockets.borrow_mut().insert(machine, Socket { connected: BTreeMap::new(), up, calls: BTreeMap::new() });
        Arc::new(Port { machine, up: watched })
    }

    pub(super) fn unplug(&self, machine: usize) {
        self.sockets.borrow_mut().remove(&machine);
        self.rewire();
    }

    /// The process on `to` with which `from` could keep a connection alive.
    fn reachable(&self, w: &World, from: usize, to: usize) -> Option<(Pid, NodeId)> {
        let (links, ours, theirs) = (self.links.borrow(), &w.machines[from], &w.machines[to]);
        let is_open = from != to && links[from][to].cuts + links[to][from].cuts == 0;
        let are_awake = ours.listener().is_some() && !ours.is_paused() && !theirs.is_paused();
        theirs.listener().filter(|_| is_open && are_awake).map(|(pid, _)| (pid, theirs.id()))
    }

    /// After anything changed, lets each side of each connection find out in its own time.
    pub(super) fn rewire(&self) {
        let w = world();
        for (&from, socket) in &*self.sockets.borrow() {
            let silence = w.dice.pick(&[Duration::from_millis(20), MeshConfig::SILENCE_TIMEOUT]);
            for to in 0..w.machines.len() {
                let truth = self.reachable(&w, from, to);
                if socket.connected.get(&to).copied() != truth {
                    let delay = if truth.is_some() { w.dice.millis(1..=300) } else { w.dice.up_to(silence) };
                    w.spawn(async move {
                        wait(delay).await;
                        world().network.notice(from, to, truth);
                    });
                }
            }
        }
    }

    fn notice(&self, from: usize, to: usize, truth: Option<(Pid, NodeId)>) {
        let mut sockets = self.sockets.borrow_mut();
        let Some(socket) = sockets.get_mut(&from) else { return };
        if self.reachable(&world(), from, to) == truth && socket.connected.get(&to).copied() != truth {
            socket.calls.retain(|_, (called, _)| *called != to);
            socket.connected.remove(&to);
            socket.connected.extend(truth.map(|process| (to, process)));
            let mut up: Vec<_> = socket.connected.values().map(|&(_, node)| node).collect();
            up.sort();
            socket.up.send_replace(up);
        }
    }

    fn connection(&self, from: usize, node: NodeId) -> Option<usize> {
        self.sockets.borrow().get(&from)?.connected.iter().find(|(_, (_, id))| *id == node).map(|(&to, _)| to)
    }

    /// How long a message takes, unless it is lost.
    fn trip(&self, w: &World, from: usize, to: usize, traffic: Traffic) -> Option<Duration> {
        let link = self.links.borrow()[from][to];
        if link.cuts > 0 || (traffic == Traffic::Gossip && link.gossip_cuts > 0) || w.dice.chance(link.loss) {
            return None;
        }
        let mut held_up = if w.dice.chance(0.5) { w.dice.up_to(link.delay) } else { Duration::ZERO };
        let befalls = |mishap: &&Mishap| mishap.traffic == traffic && mishap.spared >> from & 1 == 0 && w.is_troubled();
        for mishap in w.plan.mishaps.iter().filter(befalls) {
            if w.dice.chance(mishap.loss) {
                return None;
            }
            held_up += w.dice.up_to(mishap.delay.1) * u32::from(w.dice.chance(mishap.delay.0));
        }
        if traffic == Traffic::Gossip && w.is_troubled() {
            held_up += self.gossip_stall(w, to);
        }
        let usual = self.distances[from] + self.distances[to];
        Some(usual + w.dice.up_to(usual) + held_up.min(LONGEST_DELAY))
    }

    /// A machine hears of the layout in bursts, since delays on single links hide behind other paths.
    fn gossip_stall(&self, w: &World, machine: usize) -> Duration {
        let (now, (stalled_until, flows_until)) = (w.elapsed(), &mut self.stalls.borrow_mut()[machine]);
        if now > *flows_until {
            *stalled_until = now + w.dice.up_to(w.plan.gossip_stall) * u32::from(w.dice.chance(0.5));
            *flows_until = *stalled_until + w.dice.up_to(w.plan.gossip_stall / 4);
        }
        stalled_until.saturating_sub(now)
    }

    fn count(&self, method: Method, calls: usize, message: &Message) {
        let mut traffic = self.traffic.borrow_mut();
        let total = traffic.entry(method as u16).or_default();
        *total = (total.0 + calls, total.1 + message.len());
    }

    fn send(&self, from: usize, node: NodeId, call: Call) -> Result<oneshot::Receiver<Result<Message>>> {
        let (w, to) = (world(), self.connection(from, node).ok_or(Fault::Unreachable)?);
        let (number, (answer, answered)) = (self.last_call.get() + 1, oneshot::channel());
        self.last_call.set(number);
        self.count(call.method, 1, &call.message);
        self.sockets.borrow_mut().get_mut(&from).unwrap().calls.insert(number, (to, answer));
        let traffic = Traffic::of(&call);
        if self.awaited.0.get() == Some(traffic) {
            self.awaited.1.notify_waiters();
        }
        let copies = 1 + usize::from(w.dice.chance(self.links.borrow()[from][to].duplication));
        for copy in 0..copies {
            let listener = w.machines[to].listener().filter(|_| w.machines[to].id() == node);
            let Some((trip, (pid, router))) = self.trip(&w, from, to, traffic).zip(listener) else {
                self.lose(&w, from, number);
                continue;
            };
            let trip = if copy == 0 { trip } else { w.dice.up_to(LONGEST_DELAY) };
            let (caller, Call { method, message, .. }) = (w.machines[from].id(), call.clone());
            let serve = async move {
                wait(trip).await;
                let (reply, w) = (router.dispatch(caller, method as u16, message).await, world());
                reply.iter().for_each(|reply| w.network.count(method, 0, reply));
                match w.network.trip(&w, to, from, if traffic == Traffic::Gossip { traffic } else { Traffic::Other }) {
                    Some(trip) => w.network.answer(from, number, trip, reply),
                    None => w.network.lose(&w, from, number),
                }
            };
            w.scheduler.spawn(pid, Box::pin(serve));
        }
        Ok(answered)
    }

    /// The caller is either told, as by a reset, or left waiting.
    fn lose(&self, w: &World, caller: usize, number: u64) {
        if w.dice.chance(0.7) {
            self.answer(caller, number, w.dice.millis(1..=100), Err(Fault::Unreachable));
        }
    }

    fn answer(&self, caller: usize, number: u64, trip: Duration, reply: Result<Message>) {
        world().spawn(async move {
            wait(trip).await;
            let call = world().network.sockets.borrow_mut().get_mut(&caller).and_then(|s| s.calls.remove(&number));
            call.map(|(_, answer)| answer.send(reply));
        });
    }
}

struct Port {
    machine: usize,
    up: watch::Receiver<Vec<NodeId>>,
}

#[async_trait]
impl Transport for Port {
    async fn call(&self, to: NodeId, call: Call) -> Result<Message> {
        let answered = world().network.send(self.machine, to, call)?;
        let answer = tokio::time::timeout(CALL_TIMEOUT, answered).await.map_err(|_| Fault::Timeout)?;
        answer.unwrap_or(Err(Fault::Unreachable))
    }

    fn latency(&self, node: NodeId) -> Option<Duration> {
        let network = &world().network;
        network.connection(self.machine, node).map(|to| 3 * (network.distances[self.machine] + network.distances[to]))
    }

    fn up(&self) -> watch::Receiver<Vec<NodeId>> {
        let mut up = self.up.clone();
        up.mark_unchanged();
        up
    }
}
