//! Minimum-cost flow from many sources to one sink, with the caller choosing among equally cheap sources.
//!
//! Invariant: flow is only ever sent along a cheapest path, so the residual network has no negative cycle.

use std::collections::VecDeque;

pub type Vertex = usize;

/// An edge and its reverse differ in the lowest bit.
pub type Edge = usize;

struct Residual {
    to: Vertex,
    room: usize,
    cost: i32,
}

pub struct Network {
    edges: Vec<Residual>,
    leaving: Vec<Vec<Edge>>,
}

const UNREACHED: i32 = i32::MAX;

impl Network {
    pub const SINK: Vertex = 0;

    pub fn new() -> Self {
        Self { edges: Vec::new(), leaving: vec![Vec::new()] }
    }

    pub fn add_vertex(&mut self) -> Vertex {
        self.leaving.push(Vec::new());
        self.leaving.len() - 1
    }

    /// Among equally good edges, those added first are used first.
    pub fn add_edge(&mut self, from: Vertex, to: Vertex, room: usize, cost: i32) -> Edge {
        let edge = self.edges.len();
        self.edges.push(Residual { to, room, cost });
        self.edges.push(Residual { to: from, room: 0, cost: -cost });
        self.leaving[from].push(edge);
        self.leaving[to].push(edge ^ 1);
        edge
    }

    pub fn carries(&self, edge: Edge) -> bool {
        self.edges[edge ^ 1].room > 0
    }

    /// Finds the cheapest ways from `sources` to the sink, if there is any way (Bellman-Ford).
    pub fn cheapest_paths(&mut self, sources: impl Iterator<Item = Vertex>) -> Option<Round<'_>> {
        let vertices = self.leaving.len();
        let mut distance = vec![UNREACHED; vertices];
        let mut queued = vec![false; vertices];
        let mut queue: VecDeque<Vertex> = sources.collect();
        for &source in &queue {
            (distance[source], queued[source]) = (0, true);
        }
        while let Some(from) = queue.pop_front() {
            queued[from] = false;
            for &edge in &self.leaving[from] {
                let Residual { to, room, cost } = self.edges[edge];
                if room > 0 && distance[from] + cost < distance[to] {
                    distance[to] = distance[from] + cost;
                    if !std::mem::replace(&mut queued[to], true) {
                        queue.push_back(to);
                    }
                }
            }
        }
        let reached = distance[Self::SINK] != UNREACHED;
        reached.then(|| Round { network: self, distance, visited: vec![false; vertices], via: vec![0; vertices] })
    }
}

/// The paths to the sink that share the lowest cost.
pub struct Round<'a> {
    network: &'a mut Network,
    distance: Vec<i32>,
    /// What a failed search visited stays marked: no later path of this round can pass through it.
    visited: Vec<bool>,
    via: Vec<Edge>,
}

impl Round<'_> {
    /// Sends one unit from `source`. False when no path from there is as cheap as this round's.
    pub fn send_from(&mut self, source: Vertex) -> bool {
        if self.distance[source] != 0 || self.visited[source] {
            return false;
        }
        let Network { edges, leaving } = &mut *self.network;
        self.visited[source] = true;
        let mut found = vec![source];
        let mut next = 0;
        while !self.visited[Network::SINK] {
            let Some(&from) = found.get(next) else { return false };
            next += 1;
            for &edge in &leaving[from] {
                let Residual { to, room, cost } = edges[edge];
                if room > 0 && !self.visited[to] && self.distance[from] + cost == self.distance[to] {
                    (self.visited[to], self.via[to]) = (true, edge);
                    found.push(to);
                }
            }
        }
        let mut at = Network::SINK;
        while at != source {
            let edge = self.via[at];
            edges[edge].room -= 1;
            edges[edge ^ 1].room += 1;
            at = edges[edge ^ 1].to;
        }
        for vertex in found {
            self.visited[vertex] = false;
        }
        true
    }
}
