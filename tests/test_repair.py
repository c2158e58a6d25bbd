"""A replica that missed writes is healed, by each of the three means alone."""

import pytest

from cluster import merged, wait_until
from probes import (
    BLOCK,
    INLINE,
    KIB,
    NO_HEALING,
    Holdings,
    bring_up,
    check_alone,
    hints,
    holdings,
    repaired,
    take_down,
    wait_holdings,
)
from traffic import check_objects, delete_objects, put_objects


@pytest.fixture
def only(new_cluster):
    """Three nodes and a bucket, with no healing but what `settings` switch on. The third node is down."""

    def make(settings):
        cluster = new_cluster(merged(NO_HEALING, settings))
        nodes, bucket = cluster.form(3), cluster.new_bucket()
        take_down(cluster, nodes[2])
        return cluster, bucket

    return make


def miss_writes(node, bucket):
    """50 objects, of which 5 are deleted and 20 have a block: 70 rows, written 75 times."""
    objects = put_objects(node, bucket, 30, INLINE) | put_objects(node, bucket, 20, BLOCK)
    return objects | delete_objects(node, bucket, list(objects)[:5])


def test_a_node_that_missed_1000_writes_catches_up_with_no_reads(cluster, timed):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    take_down(cluster, c)
    objects = put_objects(a, bucket, 500, 64 * KIB, "a") | put_objects(b, bucket, 500, BLOCK, "b")
    with timed("catching up on 1,000 missed writes with a block each, from the node's start"):
        c.start()
        wait_holdings([c], Holdings(1000, 1000, 1000))
    check_alone(c, bucket, objects)


def test_hints_alone_heal_a_replica_and_outlive_their_keeper(only):
    cluster, bucket = only({"repair": {"hints": True}})
    a, _, c = cluster.nodes
    objects = miss_writes(a, bucket)
    wait_until(lambda: hints(a, c)["hints"] == 75, "a hint for each write")
    a.kill()
    a.start()
    assert hints(a, c)["hints"] == 75

    c.start()
    wait_until(lambda: hints(a, c) == {"hints": 0, "bytes": 0}, "the hints to be replayed")
    wait_holdings([c], Holdings(50, 20, 20))
    assert repaired(c) == {"rows_by_hints": 75, "blocks_fetched": 20}
    assert "75 rows by hints" in c.cli("worker", "list").stdout
    check_alone(c, bucket, objects)


def test_hints_expire_after_their_window(only):
    cluster, bucket = only({"repair": {"hints": True, "hint_window": "1h"}})
    a, _, c = cluster.nodes
    put_objects(a, bucket, 20, INLINE)
    wait_until(lambda: hints(a, c)["hints"] == 20, "a hint for each write")
    a.restart({"repair": {"hint_window": "2s"}})
    wait_until(lambda: hints(a, c) == {"hints": 0, "bytes": 0}, "the hints to expire")
    bring_up(cluster, c)
    assert [run["repaired"] for run in c.json("repair", "tables")] == [20]
    assert repaired(c) == {"rows_by_merkle_sync": 20}


def test_hints_stop_at_their_cap_and_writes_go_on(only):
    cluster, bucket = only({"repair": {"hints": True, "hint_cap": "16KiB"}})
    a, _, c = cluster.nodes
    put_objects(a, bucket, 200, INLINE)
    # A commit after those of the hints, so that all are counted.
    a.restart()
    kept = hints(a, c)
    assert 15 * KIB < kept["bytes"] <= 16 * KIB

    bring_up(cluster, c)
    wait_until(lambda: hints(a, c)["hints"] == 0, "the hints to be replayed")
    c.cli("repair", "tables")
    assert repaired(c) == {"rows_by_hints": kept["hints"], "rows_by_merkle_sync": 200 - kept["hints"]}


def test_read_repair_alone_heals_the_rows_that_are_read(only):
    cluster, bucket = only({"read_repair": "blocking"})
    a, _, c = cluster.nodes
    objects = miss_writes(a, bucket)
    bring_up(cluster, c)
    assert holdings(c) == Holdings()
    for _ in range(2):
        check_objects(c, bucket, objects)
        assert repaired(c) == {"rows_by_read_repair": 50}
    check_alone(c, bucket, {key: body for key, body in objects.items() if len(body or b"") != BLOCK})


def test_merkle_sync_alone_heals_a_replica_when_it_returns(only):
    cluster, bucket = only({"repair": {"merkle_sync": True}})
    a, _, c = cluster.nodes
    objects = miss_writes(a, bucket)
    c.start()
    wait_holdings([c], Holdings(50, 20, 20))
    assert repaired(c) == {"rows_by_merkle_sync": 70, "blocks_fetched": 20}
    check_alone(c, bucket, objects)


def test_repair_tables_heals_both_sides_and_then_finds_nothing(only):
    cluster, bucket = only({})
    a, b, c = cluster.nodes
    objects = miss_writes(a, bucket)
    bring_up(cluster, c)
    take_down(cluster, a)
    objects |= put_objects(c, bucket, 7, INLINE, "later")
    take_down(cluster, b)
    bring_up(cluster, a)

    incomplete = a.cli("repair", "tables", check=False)
    assert incomplete.returncode != 0
    assert "77 rows" in incomplete.stdout
    assert f"cannot sync with node {b.id[:8]}" in incomplete.stdout
    wait_holdings([a, c], Holdings(57, 20, 20))
    assert repaired(a) == {"rows_by_merkle_sync": 7}
    assert repaired(c) == {"rows_by_merkle_sync": 70, "blocks_fetched": 20}

    bring_up(cluster, b)
    runs = a.json("repair", "tables", "--all-nodes")
    assert [(run["examined"], run["repaired"]) for run in runs] == [(2, 0)] * 3
    check_alone(c, bucket, objects)
