"""Layouts that must be refused, operators who collide, and quorums that are lost."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import wait_until
from probes import BLOCK, Holdings, bring_up, check_alone, complaint, holdings, report, status, take_down, wait_holdings
from traffic import check_objects, listing, put_objects


def test_a_layout_that_breaks_a_rule_is_refused_with_the_reason(cluster):
    a, _, c = cluster.nodes
    absent = cluster.add_node()
    take_down(cluster, absent)
    cases = [
        ([["remove", c.id]], "needs as many storage nodes, and the layout has 2"),
        ([["assign", c.id, "--gateway"]], "needs as many storage nodes, and the layout has 2"),
        ([["config", "--replication-factor", 5]], "replication factor of 5"),
        ([["config", "--redundancy", 4]], "cannot be met with a replication factor of 3"),
        ([["config", "--redundancy", 3], ["assign", c.id, "--zone", "zone-node1"]], "the layout has them in 2"),
        ([["assign", c.id, "--capacity", "100"]], "less than a byte for each partition"),
        ([["replace", c.id, absent.id]], "is not connected"),
        ([], "no changes are staged"),
    ]
    for changes, reason in cases:
        for change in changes:
            a.cli("layout", *change)
        assert reason in complaint(a, "layout", "apply")
        a.cli("layout", "revert", "--yes")
    a.cli("layout", "assign", c.id, "--capacity", "2G")
    assert "the next layout version is 2" in complaint(a, "layout", "apply", "--version", 3)
    assert [node.json("layout", "show")["version"] for node in cluster.running()] == [1, 1, 1]


def test_of_concurrent_applies_one_wins_and_the_others_are_told(new_cluster):
    cluster = new_cluster()
    nodes = [cluster.add_node() for _ in range(3)]
    for node in nodes:
        cluster.assign(node)

    # The first version has no quorum to decide it, so it takes another path than the rest.
    for version in range(1, 7):

        def operate(node, version=version):
            node.cli("layout", "assign", node.id, "--zone", node.name, "--capacity", f"{version + 1}G")
            return node.cli("--json", "layout", "apply", "--version", version, check=False)

        with ThreadPoolExecutor(3) as pool:
            outcomes = list(pool.map(operate, nodes))
        losers = [done.stderr + done.stdout for done in outcomes if done.returncode != 0]
        assert len(losers) == 2, losers
        assert all("look at `carport layout show` again" in told for told in losers), losers
        cluster.cli("layout", "wait")
        layouts = [node.json("layout", "show")["current"] for node in nodes]
        assert layouts == [layouts[0]] * 3
        assert layouts[0]["version"] == version


@pytest.mark.parametrize("salvage", [True, False], ids=["salvaged", "discarded"])
def test_after_a_lost_quorum_the_dead_are_skipped_and_their_rows_wait_for_an_operator(cluster, salvage):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    safe = put_objects(a, bucket, 40, BLOCK, "safe")
    wait_holdings([a], Holdings(40, 40, 40))
    take_down(cluster, a)
    at_risk = put_objects(b, bucket, 10, BLOCK, "at-risk")
    take_down(cluster, b, c)
    a.start()
    d, e = cluster.add_node(), cluster.add_node()
    a.cli("layout", "replace", b.id, d.id)
    a.cli("layout", "replace", c.id, e.id)
    assert "skip-dead-nodes" in complaint(a, "layout", "apply")

    warning = complaint(a, "layout", "skip-dead-nodes")
    for words in [b.id[:8], c.id[:8], "256 of 256 partitions have lost their quorum", "--yes"]:
        assert words in warning
    assert a.json("layout", "show")["version"] == 1

    a.cli("layout", "skip-dead-nodes", "--yes")
    a.cli("layout", "wait")
    check_objects(d, bucket, safe)

    bring_up(cluster, c)
    wait_until(lambda: report(c)["partitions_to_salvage"] > 0, "the returned node to learn the layout")
    assert status(c, asked=a)["standing"] == "draining"
    assert "carport repair salvage" in a.cli("status").stdout
    assert listing(e, bucket) == set(safe)
    assert holdings(c) == Holdings(50, 50, 50)

    c.cli("repair", "salvage", "--yes", *([] if salvage else ["--discard"]))
    wait_holdings([c], Holdings())
    wait_until(lambda: status(c)["standing"] == "may_switch_off", "the returned node to be free")
    expected = safe | at_risk if salvage else safe
    assert listing(e, bucket) == set(expected)
    check_alone(d, bucket, expected)
