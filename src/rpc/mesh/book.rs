//! Where the other nodes were last found. No I/O and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::addr;
use crate::env::Time;
use crate::id::NodeId;

/// Long enough for a repair that waits for parts.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// How far a stored sighting may lag. It is small beside `FORGET_AFTER`, and spares the disk.
const SIGHTING_SLACK: Duration = Duration::from_secs(3600);

/// Gossip adds no peer beyond this, which is twenty times the largest supported cluster.
const MAX_PEERS: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddressBook(BTreeMap<NodeId, Entry>);

/// An entry outlives its addresses, so that stale gossip cannot bring a struck address back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    /// The node's own word.
    own: Option<String>,
    /// Where a dial last reached it, if that was somewhere else.
    reached: Option<String>,
    /// Where another node says that it is.
    rumoured: Option<String>,
    seen: Time,
}

impl Entry {
    fn addresses(&self) -> impl Iterator<Item = &String> {
        [&self.own, &self.reached, &self.rumoured].into_iter().flatten()
    }
}

/// One node's word about another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rumour {
    id: NodeId,
    addr: String,
    /// An age and not a time, since clocks differ. `None` while the teller is connected to it.
    unseen_for: Option<Duration>,
}

impl AddressBook {
    pub(super) fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    /// The most trusted first.
    pub(super) fn addresses(&self, id: NodeId) -> Vec<String> {
        self.0.get(&id).into_iter().flat_map(Entry::addresses).cloned().collect()
    }

    pub(super) fn last_seen(&self, id: NodeId) -> Option<Time> {
        self.0.get(&id).map(|entry| entry.seen)
    }

    /// Records a connection to `id`, which says that it listens at `own`.
    pub(super) fn meet(&mut self, id: NodeId, own: String, dialled: Option<&str>, now: Time) {
        let entry = self.0.entry(id).or_default();
        let reached = dialled.map(str::to_owned).or(entry.reached.take()).filter(|addr| *addr != own);
        *entry = Entry { own: Some(own), reached, rumoured: None, seen: now };
    }

    pub(super) fn see(&mut self, id: NodeId, now: Time) {
        if let Some(entry) = self.0.get_mut(&id) {
            entry.seen = now;
        }
    }

    /// Records that some other node answers at `addr`.
    pub(super) fn strike(&mut self, id: NodeId, addr: &str) {
        if let Some(Entry { own, reached, rumoured, .. }) = self.0.get_mut(&id) {
            for slot in [own, reached, rumoured] {
                slot.take_if(|known| known == addr);
            }
        }
    }

    pub(super) fn remove(&mut self, id: NodeId) {
        self.0.remove(&id);
    }

    pub(super) fn forget_unseen(&mut self, keep: &[NodeId], now: Time) {
        self.0.retain(|id, entry| keep.contains(id) || now.since(entry.seen) < FORGET_AFTER);
    }

    pub(super) fn rumours(&self, up: &[NodeId], now: Time) -> Vec<Rumour> {
        let rumour = |(&id, entry): (&NodeId, &Entry)| {
            let unseen_for = (!up.contains(&id)).then(|| now.since(entry.seen));
            Some(Rumour { id, addr: entry.addresses().next()?.clone(), unseen_for })
        };
        self.0.iter().filter_map(rumour).collect()
    }

    /// `first_hand` names the nodes about which we need nobody's word.
    pub(super) fn hear(&mut self, rumours: Vec<Rumour>, first_hand: impl Fn(NodeId) -> bool, now: Time) {
        for Rumour { id, addr, unseen_for } in rumours {
            if first_hand(id) || addr::check(&addr).is_err() {
                continue;
            }
            let age = unseen_for.unwrap_or_default();
            if let Some(entry) = self.0.get_mut(&id) {
                if unseen_for.is_none() && !entry.addresses().any(|known| *known == addr) {
                    entry.rumoured = Some(addr);
                }
            } else if age < FORGET_AFTER && self.0.len() < MAX_PEERS {
                self.0.insert(id, Entry { rumoured: Some(addr), seen: now - age, ..Entry::default() });
            }
        }
    }

    pub(super) fn is_worth_storing_over(&self, stored: &Self) -> bool {
        let differs = |((id, new), (stored_id, old)): ((_, &Entry), (_, &Entry))| {
            id != stored_id || !new.addresses().eq(old.addresses()) || new.seen.since(old.seen) > SIGHTING_SLACK
        };
        self.0.len() != stored.0.len() || self.0.iter().zip(&stored.0).any(differs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: NodeId = NodeId([1; 32]);
    const NOW: Time = Time(1 << 50);

    fn book(addr: &str) -> AddressBook {
        let mut book = AddressBook::default();
        book.meet(PEER, addr.into(), None, NOW);
        book
    }

    #[test]
    fn a_nodes_own_word_wins_over_hearsay() {
        let mut ours = book("own:1");
        let rumours = book("rumoured:1").rumours(&[PEER], NOW);
        ours.hear(rumours.clone(), |_| true, NOW);
        assert_eq!(ours.addresses(PEER), ["own:1"]);
        ours.hear(rumours, |_| false, NOW);
        assert_eq!(ours.addresses(PEER), ["own:1", "rumoured:1"]);
        ours.meet(PEER, "moved:1".into(), None, NOW);
        assert_eq!(ours.addresses(PEER), ["moved:1"]);
    }

    #[test]
    fn stale_gossip_brings_back_neither_a_struck_address_nor_a_forgotten_peer() {
        let (mut ours, theirs) = (book("old:1"), book("old:1"));
        ours.strike(PEER, "old:1");
        ours.hear(theirs.rumours(&[], NOW), |_| false, NOW);
        assert!(ours.addresses(PEER).is_empty());

        let later = NOW + FORGET_AFTER;
        ours.forget_unseen(&[PEER], later);
        ours.forget_unseen(&[], later - Duration::from_secs(1));
        assert_eq!(ours.ids().count(), 1);
        ours.forget_unseen(&[], later);
        ours.hear(theirs.rumours(&[], later), |_| false, later);
        assert_eq!(ours.ids().count(), 0);
    }

    #[test]
    fn a_recent_sighting_alone_is_not_worth_storing() {
        let stored: AddressBook = postcard::from_bytes(&postcard::to_stdvec(&book("own:1")).unwrap()).unwrap();
        let mut ours = book("own:1");
        ours.see(PEER, NOW + SIGHTING_SLACK);
        assert!(!ours.is_worth_storing_over(&stored));
        ours.see(PEER, NOW + 2 * SIGHTING_SLACK);
        assert!(ours.is_worth_storing_over(&stored));
        assert!(book("moved:1").is_worth_storing_over(&stored));
        assert!(AddressBook::default().is_worth_storing_over(&stored));
    }
}
