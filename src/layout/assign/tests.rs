use proptest::prelude::*;

use super::*;
use crate::crdt::tests::seeded;
use crate::layout::Role;

const TB: u64 = 1_000_000_000_000;

fn node(index: usize) -> NodeId {
    NodeId([index as u8; 32])
}

fn cluster(nodes: impl IntoIterator<Item = (usize, Option<u64>)>) -> Roles {
    let role = |(zone, capacity)| Role { zone: format!("zone-{zone}"), capacity, tags: Vec::new() };
    nodes.into_iter().map(role).enumerate().map(|(index, role)| (node(index), role)).collect()
}

/// Equal nodes, each in a zone of its own.
fn equal(count: usize) -> Roles {
    cluster((0..count).map(|zone| (zone, Some(TB))))
}

fn load(replicas: &[Vec<NodeId>], node: NodeId) -> usize {
    replicas.iter().filter(|nodes| nodes.contains(&node)).count()
}

fn moves(before: &[Vec<NodeId>], after: &[Vec<NodeId>]) -> usize {
    before.iter().zip(after).map(|(old, new)| new.iter().filter(|node| !old.contains(node)).count()).sum()
}

fn zones_spanned(roles: &Roles, nodes: &[NodeId]) -> usize {
    nodes.iter().map(|node| &roles[node].zone).collect::<BTreeSet<_>>().len()
}

/// The partition size at which the first node is full.
fn partition_bytes(roles: &Roles, replicas: &[Vec<NodeId>]) -> u64 {
    let limit = |(&id, role): (_, &Role)| role.capacity.unwrap_or(0).checked_div(load(replicas, id) as u64);
    roles.iter().filter_map(limit).min().unwrap()
}

fn check_rules(roles: &Roles, replication: u8, rule: ZoneRule, assignment: &Assignment) {
    for nodes in &assignment.replicas {
        assert_eq!(nodes.len(), usize::from(replication));
        assert!(nodes.is_sorted_by(|a, b| a < b));
        assert!(zones_spanned(roles, nodes) >= zones_required(roles, replication, rule));
    }
    assert!(assignment.partition_bytes > 0);
    assert_eq!(partition_bytes(roles, &assignment.replicas), assignment.partition_bytes);
}

/// Of all assignments that obey the zone rule: the largest partition size, the fewest moves, the least imbalance.
fn brute_force(roles: &Roles, replication: u8, required: usize, previous: &[Vec<NodeId>]) -> Option<Score> {
    let subset = |mask: u32| (0..roles.len()).filter(|index| mask >> index & 1 == 1).map(node).collect::<Vec<_>>();
    let sets: Vec<_> = (0..1u32 << roles.len())
        .filter(|mask| mask.count_ones() == u32::from(replication))
        .map(subset)
        .filter(|nodes| zones_spanned(roles, nodes) >= required)
        .collect();
    let candidate = |code: usize| -> Vec<_> {
        (0..previous.len() as u32).map(|digit| sets[code / sets.len().pow(digit) % sets.len()].clone()).collect()
    };
    let scores = (0..sets.len().pow(previous.len() as u32)).map(|code| score(roles, previous, &candidate(code)));
    scores.max().filter(|best| best.0 > 0)
}

type Score = (u64, Reverse<usize>, Reverse<u64>);

fn score(roles: &Roles, previous: &[Vec<NodeId>], replicas: &[Vec<NodeId>]) -> Score {
    // The sum of load² / capacity is least for proportional loads. Every capacity up to 12 divides this.
    const COMMON_MULTIPLE: u64 = 27_720;
    let term = |(&id, role): (_, &Role)| {
        (COMMON_MULTIPLE * (load(replicas, id) as u64).pow(2)).checked_div(role.capacity.unwrap_or(0))
    };
    (partition_bytes(roles, replicas), Reverse(moves(previous, replicas)), Reverse(roles.iter().filter_map(term).sum()))
}

fn rules() -> impl Strategy<Value = ZoneRule> {
    prop_oneof![Just(ZoneRule::Maximum), (1..=3u8).prop_map(ZoneRule::AtLeast)]
}

fn large_clusters() -> impl Strategy<Value = Roles> {
    prop::collection::vec((0..5usize, prop::option::weighted(0.9, TB / 10..20 * TB)), 1..16).prop_map(cluster)
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn random_changes_obey_the_zone_rule_and_the_capacities(
        steps in prop::collection::vec((large_clusters(), 1..=5u8, rules()), 3),
    ) {
        let mut previous: Option<Vec<Vec<NodeId>>> = None;
        for (roles, replication, rule) in steps {
            let required = zones_required(&roles, replication, rule);
            let holders = roles.values().filter(|role| role.capacity.is_some()).count();
            let possible = holders >= replication.into()
                && required <= storage_zones(&roles).len().min(replication.into());
            let outcome = assign(&roles, replication, rule, previous.as_deref());
            prop_assert_eq!(outcome.is_ok(), possible);
            let Ok(assignment) = outcome else { continue };
            prop_assert_eq!(assignment.replicas.len(), PARTITIONS);
            check_rules(&roles, replication, rule, &assignment);
            prop_assert_eq!(&assign(&roles, replication, rule, Some(&assignment.replicas))?, &assignment);
            previous = Some(assignment.replicas);
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn small_clusters_get_the_brute_force_optimum(
        roles in prop::collection::vec((0..3usize, prop::option::weighted(0.9, 1..=12u64)), 2..=5).prop_map(cluster),
        replication in 1..=3u8,
        rule in rules(),
        previous in prop::collection::vec(prop::collection::vec((0..6usize).prop_map(node), 0..=3), 1..=4),
    ) {
        let best = brute_force(&roles, replication, zones_required(&roles, replication, rule), &previous);
        let ours = Problem::new(&roles, replication, rule, previous.len()).and_then(|problem| problem.solve(&previous));
        if let Ok(assignment) = &ours {
            check_rules(&roles, replication, rule, assignment);
        }
        prop_assert_eq!(ours.ok().map(|assignment| score(&roles, &previous, &assignment.replicas)), best);
    }
}

#[test]
fn adding_a_node_moves_the_least_possible() {
    for (count, expected) in [(3, 192), (6, 108), (10, 68)] {
        let before = assign(&equal(count), 3, ZoneRule::Maximum, None).unwrap();
        let after = assign(&equal(count + 1), 3, ZoneRule::Maximum, Some(&before.replicas)).unwrap();
        // At the best capacity no node holds more than its share, so the new one must take what is left.
        let share = (3 * PARTITIONS).div_ceil(count + 1);
        assert_eq!(after.partition_bytes, TB / share as u64);
        assert_eq!(3 * PARTITIONS - count * share, expected);
        assert_eq!(moves(&before.replicas, &after.replicas), expected);
    }
}

#[test]
fn replacing_a_node_moves_only_its_replicas() {
    let mut roles = cluster((0..6).map(|index| (index % 3, Some(TB))));
    let before = assign(&roles, 3, ZoneRule::Maximum, None).unwrap();
    let role = roles.remove(&node(2)).unwrap();
    roles.insert(node(9), role);
    let after = assign(&roles, 3, ZoneRule::Maximum, Some(&before.replicas)).unwrap();
    assert_eq!(moves(&before.replicas, &after.replicas), load(&before.replicas, node(2)));
}

#[test]
fn load_follows_capacity_when_the_bottleneck_is_elsewhere() {
    let roles = cluster([(0, TB), (1, 10 * TB), (1, 30 * TB), (2, 8 * TB), (2, 8 * TB)].map(|(z, c)| (z, Some(c))));
    let replicas = assign(&roles, 3, ZoneRule::Maximum, None).unwrap().replicas;
    assert_eq!([0, 1, 2, 3, 4].map(|index| load(&replicas, node(index))), [256, 64, 192, 128, 128]);
}

#[test]
fn every_node_shares_partitions_with_every_node_of_the_other_zones() {
    let roles = cluster((0..9).map(|index| (index % 3, Some(TB))));
    let replicas = assign(&roles, 3, ZoneRule::Maximum, None).unwrap().replicas;
    for (a, b) in (0..9).flat_map(|a| (0..a).map(move |b| (a, b))).filter(|(a, b)| a % 3 != b % 3) {
        let shared = replicas.iter().filter(|nodes| nodes.contains(&node(a)) && nodes.contains(&node(b))).count();
        assert!((14..=56).contains(&shared), "nodes {a} and {b} share {shared} partitions, and 28 would be even");
    }
}

#[test]
fn fifty_nodes_and_extreme_capacities_are_assigned() {
    let fifty = cluster((0..50).map(|index| (index, Some(TB * (1 + index as u64 % 7)))));
    let extreme = cluster([(0, Some(u64::MAX)), (1, Some(u64::MAX)), (2, Some(256)), (3, Some(0)), (4, None)]);
    for roles in [fifty, extreme] {
        check_rules(&roles, 3, ZoneRule::Maximum, &assign(&roles, 3, ZoneRule::Maximum, None).unwrap());
    }
}

#[test]
fn an_impossible_layout_is_refused_with_its_reason() {
    use AssignError::*;
    let refusal = |roles: Roles, replication, rule| assign(&roles, replication, rule, None).unwrap_err();
    assert_eq!(refusal(equal(3), 0, ZoneRule::Maximum), NoReplication);
    assert_eq!(refusal(equal(0), 1, ZoneRule::Maximum), TooFewNodes { nodes: 0, replication: 1 });
    let with_gateway = cluster([(0, Some(TB)), (0, Some(TB)), (1, None)]);
    assert_eq!(refusal(with_gateway.clone(), 3, ZoneRule::Maximum), TooFewNodes { nodes: 2, replication: 3 });
    assert_eq!(refusal(with_gateway, 2, ZoneRule::AtLeast(2)), TooFewZones { zones: 1, required: 2 });
    assert_eq!(refusal(equal(4), 3, ZoneRule::AtLeast(4)), ZonesAboveReplication { required: 4, replication: 3 });
    assert_eq!(refusal(cluster([(0, Some(255))]), 1, ZoneRule::Maximum), CapacityTooSmall);
}
