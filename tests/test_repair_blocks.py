"""Blocks that rot or vanish on disk."""

import json
import time
from contextlib import closing

import pytest

from cluster import wait_until
from probes import (
    BLOCK,
    KIB,
    MIB,
    Holdings,
    check_alone,
    cpu_seconds,
    repaired,
    report,
    rot,
    segments,
    wait_holdings,
)
from traffic import NO_ANSWER, Client, check_objects, put_objects


def scrub(node):
    (run,) = node.json("repair", "scrub")
    return run["examined"], run["repaired"], run["failed"]


@pytest.fixture
def stored(cluster):
    """A bucket, and 30 objects of one block that all three nodes hold."""
    bucket = cluster.new_bucket()
    objects = put_objects(cluster.nodes[0], bucket, 30, BLOCK)
    wait_holdings(cluster.nodes, Holdings(30, 30, 30))
    return bucket, objects


def test_flipped_bits_are_never_served_and_a_read_gets_them_replaced(cluster, stored):
    (bucket, objects), (a, b, _) = stored, cluster.nodes
    for body in objects.values():
        rot(a, body)
        rot(b, body)
    for node in (a, b):
        check_objects(node, bucket, objects)
    wait_until(lambda: repaired(a) == repaired(b) == {"blocks_fetched": 30}, "the bad copies to be replaced")
    check_alone(a, bucket, objects)


def test_a_scrub_replaces_exactly_the_bad_blocks(cluster, stored):
    (bucket, objects), a = stored, cluster.nodes[0]
    for body in list(objects.values())[:7]:
        rot(a, body)
    assert scrub(a) == (30, 7, 0)
    assert scrub(a) == (30, 0, 0)
    assert not list(a.data_dir.glob("quarantine/*"))
    check_alone(a, bucket, objects)


def test_a_scrub_on_its_timer_restores_a_block_file_that_was_deleted(cluster, stored):
    (bucket, objects), a = stored, cluster.nodes[0]
    a.stop()
    for path in segments(a):
        path.unlink()
    a.configure({"repair": {"scrub_interval": "1s"}})
    a.start()

    def last_pass_was_clean():
        done = report(a)["jobs"].get("scrub", {})
        return done.get("finished") and (done["examined"], done["repaired"], done["failed"]) == (30, 0, 0)

    # The count of fetches does not tell, since the scrub and the resync may both fetch a block.
    wait_until(last_pass_was_clean, "the scrub")
    assert repaired(a)["blocks_fetched"] >= 30
    wait_holdings([a], Holdings(30, 30, 30))
    check_alone(a, bucket, objects)


def test_a_block_with_no_good_copy_is_reported_with_its_objects(cluster):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    ((key, body),) = put_objects(a, bucket, 1, 3 * MIB, "doomed").items()
    healthy = put_objects(a, bucket, 1, BLOCK)
    a.s3().copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/{key}")
    wait_holdings(cluster.nodes, Holdings(3, 7, 4))
    for node in cluster.nodes:
        rot(node, body[MIB : 2 * MIB])

    with closing(Client(b, bucket)) as client:
        assert client.send("GET", f"/{key}", headers={"range": f"bytes={MIB}-"}).status >= 500
        assert client.send("GET", f"/{key}", headers={"range": f"bytes={2 * MIB}-"}).body == body[2 * MIB :]
        # Once the status line is out, all that a server can do is to break off.
        with pytest.raises(NO_ANSWER):
            client.get(key)

    def lost():
        blocks = list(c.json("block", "list-errors")["blocks"].values())
        return [(len(block["wanted_by"]), set(block["objects"])) for block in blocks]

    wait_until(lambda: lost() == [(3, {f"{bucket}/{key}", f"{bucket}/copy"})], "the loss to be reported")
    assert "carport block list-errors" in a.cli("status").stdout
    assert all(len(list(node.data_dir.glob("quarantine/*"))) == 1 for node in cluster.nodes)
    blocks = a.cli("--json", "repair", "blocks", check=False)
    assert blocks.returncode != 0
    assert [run["failed"] for run in json.loads(blocks.stdout)] == [1]
    check_objects(c, bucket, healthy)

    # The same bytes have the same hash, so one upload mends every object that shares the block.
    a.s3().put_object(Bucket=bucket, Key=key, Body=body)
    check_objects(c, bucket, {"copy": body})
    wait_until(lambda: not lost(), "the report to clear", timeout=60)
    wait_until(lambda: not list(cluster.dir.glob("*/data/quarantine/*")), "the quarantine to empty")


def test_a_paced_scrub_mostly_rests_and_resumes_after_kill_9(new_cluster, figure):
    cluster = new_cluster({"repair": {"pace": 50}})
    (node,) = cluster.form(1)
    put_objects(node, cluster.new_bucket(), 200, 256 * KIB)

    node.cli("repair", "scrub", "--no-wait")
    began, used = time.monotonic(), cpu_seconds(node)
    time.sleep(1)
    share = (cpu_seconds(node) - used) / (time.monotonic() - began)
    figure(f"a scrub at pace 50 used {share:.0%} of a core")
    assert share < 0.25

    node.restart({"repair": {"pace": 1000}})
    first = report(node)["jobs"]["scrub"]
    assert first["finished"] is None
    node.kill()
    node.configure({"repair": {"pace": 0}})
    node.start()
    wait_until(lambda: report(node)["jobs"].get("scrub", {}).get("finished"), "the scrub to resume unasked")
    assert report(node)["jobs"]["scrub"]["examined"] == 200
