"""What each consistency mode and read-repair mode allows, and what it gives up."""

from contextlib import closing

import pytest

from cluster import merged, wait_until
from probes import BLOCK, INLINE, NO_HEALING, bring_up, hints, holdings, repaired, take_down
from traffic import Client, check_objects, for_each, listing, put_objects


def send(node, bucket, method, body=b""):
    with closing(Client(node, bucket)) as client:
        response = client.send(method, "/key", body)
    return response.body if response.status == 200 and method == "GET" else response.status


@pytest.mark.parametrize(
    ("mode", "stale_read", "lone_read", "lone_write"),
    [
        ("consistent", b"new", 503, 503),
        ("degraded", b"old", b"old", 503),
        ("dangerous", b"old", b"old", 200),
        # With three nodes there is no other to keep a hint.
        ("sloppy", b"new", b"old", 503),
    ],
)
def test_a_mode_trades_fresh_answers_for_answers_from_one_node(new_cluster, mode, stale_read, lone_read, lone_write):
    cluster = new_cluster(merged(NO_HEALING, {"consistency_mode": mode}))
    a, b, c = cluster.form(3)
    bucket = cluster.new_bucket()
    assert send(a, bucket, "PUT", b"old") == 200
    wait_until(lambda: holdings(c).objects == 1, "the third replica")
    take_down(cluster, c)
    assert send(a, bucket, "PUT", b"new") == 200
    bring_up(cluster, c)
    assert send(c, bucket, "GET") == stale_read

    take_down(cluster, a, b)
    assert send(c, bucket, "GET") == lone_read
    assert send(c, bucket, "PUT", b"newest") == lone_write


def test_a_sloppy_quorum_takes_writes_with_two_of_five_down_and_hands_them_over(new_cluster):
    cluster = new_cluster(merged(NO_HEALING, {"consistency_mode": "sloppy", "repair": {"hints": True}}))
    a, strict, c, d, e = cluster.form(5, [{}, {"consistency_mode": "consistent"}])
    bucket = cluster.new_bucket()
    take_down(cluster, d, e)

    objects = put_objects(a, bucket, 60, INLINE) | put_objects(a, bucket, 60, BLOCK)
    check_objects(c, bucket, objects)
    assert listing(c, bucket) == set(objects)
    strict_reads = for_each(strict, bucket, objects, lambda client, key: client.send("GET", f"/{key}").status)
    assert set(strict_reads.values()) == {200, 503}

    bring_up(cluster, d, e)
    wait_until(
        lambda: not any(hints(k, t)["hints"] for k in (a, strict, c) for t in (d, e)), "the hints to be replayed"
    )
    totals = lambda: [sum(counts) for counts in zip(*map(holdings, cluster.nodes), strict=True)]  # noqa: E731
    wait_until(lambda: totals() == [3 * 120, 3 * 60, 3 * 60], "three copies of everything")
    take_down(cluster, a)
    check_objects(strict, bucket, objects)


@pytest.mark.parametrize(("mode", "second_read"), [("blocking", b"new"), ("background", b"new"), ("none", b"old")])
def test_only_read_repair_keeps_a_value_that_was_read_from_going_back(new_cluster, mode, second_read):
    cluster = new_cluster(merged(NO_HEALING, {"read_repair": mode}))
    a, b, c = cluster.form(3, [{"consistency_mode": "dangerous"}])
    bucket = cluster.new_bucket()
    assert send(b, bucket, "PUT", b"old") == 200
    # Leaves the value on one replica, as a write that failed halfway does.
    take_down(cluster, b, c)
    assert send(a, bucket, "PUT", b"new") == 200

    bring_up(cluster, b)
    assert send(b, bucket, "GET") == b"new"
    if mode == "background":
        wait_until(lambda: repaired(b), "the repair")
    a.kill()
    assert repaired(b) == ({} if mode == "none" else {"rows_by_read_repair": 1})
    bring_up(cluster, c)
    assert send(c, bucket, "GET") == second_read
