"""Snapshots of the metadata, and restoring them without breaking a promise."""

import os
import shutil
import time
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from cluster import BINARY, run, wait_until
from probes import complaint, segments

# Deleted objects lose their blocks and tombstones within seconds.
HASTY = {"repair": {"release_delay": "0s", "grace_period": "2s", "pace": 0}}
# A trim begins two seconds after it is queued.
TRIM_SECONDS = 2.5


def put(node, bucket, *names, size=20_000):
    bodies, s3 = {name: os.urandom(size) for name in names}, node.s3()
    for name, body in bodies.items():
        s3.put_object(Bucket=bucket, Key=name, Body=body)
    return bodies


def contents(node, bucket, *, without=()):
    s3 = node.s3()
    names = [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]
    return {name: s3.get_object(Bucket=bucket, Key=name)["Body"].read() for name in names if name not in without}


def stored(node):
    return b"".join(path.read_bytes() for path in segments(node))


def snapshot(node):
    return Path(node.json("meta", "snapshot")[0]["path"])


def restore(node, which="latest", *options):
    return node.json("meta", "restore", which, "--yes", *options)


def lose_metadata(node):
    node.kill()
    shutil.rmtree(node.metadata_dir)


@pytest.fixture
def alone(new_cluster):
    """A single node, whose snapshots are apart from its metadata."""
    node = new_cluster({"replication_factor": 1, "metadata_snapshots_dir": "snapshots"}).add_node(start=False)
    node.configure({"repair": {"release_delay": "0s", "pace": 0}})
    node.start("--single-node")
    return node


def test_a_single_node_goes_back_to_its_snapshot_and_says_what_is_lost(alone):
    bucket, old_id = alone.cluster.new_bucket(), alone.id
    before = put(alone, bucket, "kept", "deleted-since") | put(alone, bucket, "inline", size=10)
    snapshot(alone)
    later = put(alone, bucket, "later")["later"]
    # The same bytes again must not move the block away from where the snapshot has it.
    alone.s3().put_object(Bucket=bucket, Key="twin", Body=before["kept"])
    alone.s3().delete_object(Bucket=bucket, Key="deleted-since")
    gone = before.pop("deleted-since")
    wait_until(lambda: gone not in stored(alone), "the deleted block to be trimmed")
    lose_metadata(alone)
    assert "carport meta restore" in complaint(alone, "server", timeout=30)

    assert "add --yes" in complaint(alone, "meta", "restore", "latest")
    told = alone.cli("meta", "restore", "latest", "--yes").stdout
    assert "are lost" in told and "come back" in told and "1 block of" in told
    alone.start("--single-node")
    assert alone.id != old_id
    with pytest.raises(ClientError, match=r"ServiceUnavailable|SlowDown"):
        alone.s3().get_object(Bucket=bucket, Key="kept")

    alone.cli("repair", "salvage", "--yes")
    assert contents(alone, bucket, without=["deleted-since"]) == before
    lost = wait_until(lambda: alone.json("block", "list-errors")["blocks"], "the lost block to be listed")
    assert [block["objects"] for block in lost.values()] == [[f"{bucket}/deleted-since"]]
    alone.s3().put_object(Bucket=bucket, Key="later", Body=b"again", IfNoneMatch="*")
    wait_until(lambda: later not in stored(alone), "the space of later writes to be freed")


def test_nothing_is_freed_before_the_choice_so_a_wrong_restore_can_be_undone(alone):
    bucket = alone.cluster.new_bucket()
    too_early = snapshot(alone)
    bodies = put(alone, bucket, "a", "b")
    alone.stop()
    replaced, blocks = restore(alone, too_early)["replaced"], stored(alone)
    alone.start("--single-node")
    alone.cli("repair", "blocks")
    alone.cli("repair", "scrub")
    time.sleep(TRIM_SECONDS)
    alone.stop()
    assert stored(alone) == blocks

    assert restore(alone, replaced)["blocks_vanished"] == 0
    alone.start("--single-node")
    alone.cli("repair", "salvage", "--yes")
    assert contents(alone, bucket) == bodies


def test_a_restore_that_would_do_harm_is_refused_and_changes_nothing(alone, new_cluster):
    bucket = alone.cluster.new_bucket()
    assert "has no snapshot of this node" in complaint(alone, "meta", "restore", "latest", "--yes")
    bodies, good = put(alone, bucket, "a"), snapshot(alone)
    assert "in use" in complaint(alone, "meta", "restore", good, "--yes")
    stranger = new_cluster().add_node()
    foreign, old_id = snapshot(stranger), alone.id
    alone.stop()

    assert "choose a snapshot of this node" in complaint(alone, "meta", "restore", foreign, "--yes")
    assert "is not a snapshot" in complaint(alone, "meta", "restore", alone.data_dir, "--yes")
    damaged = shutil.copytree(good, alone.dir / "damaged")
    table = max(damaged.glob("*.sst"), key=lambda path: path.stat().st_size)
    table.write_bytes(b"\xff" * 20 + table.read_bytes()[20:])
    assert "metadata is as it was" in complaint(alone, "meta", "restore", damaged, "--yes")
    unmounted = alone.data_dir.rename(alone.dir / "unmounted")
    assert "--without-blocks" in complaint(alone, "meta", "restore", good, "--yes")
    unmounted.rename(alone.data_dir)

    by_hand = shutil.copytree(alone.metadata_dir, alone.dir / "by-hand", ignore=shutil.ignore_patterns("rocksdb"))
    shutil.copytree(good, by_hand / "rocksdb")
    started = run(BINARY, "-c", alone.config_file, "server", env={"CARPORT_METADATA_DIR": str(by_hand)}, check=False)
    assert "holds a snapshot" in started.stderr

    alone.start()
    assert (alone.id, contents(alone, bucket)) == (old_id, bodies)
    alone.wipe()
    assert restore(alone, good, "--without-blocks")["blocks_vanished"] == 1
    alone.start("--single-node")
    assert [entry["name"] for entry in alone.json("bucket", "list")] == [bucket]


def test_the_timer_prunes_its_own_snapshots_and_no_others(alone):
    by_command = snapshot(alone)
    alone.restart({"metadata_auto_snapshot_interval": "100ms", "metadata_snapshots_kept": 2})
    wait_until(lambda: alone.log().count("took a snapshot") >= 6, "five snapshots by the timer")
    alone.restart({"metadata_auto_snapshot_interval": "1h"})
    snapshot(alone)
    snapshot(alone)
    listed = alone.json("meta", "list")
    assert [entry["by"] for entry in listed][-4:] == ["timer", "timer", "command", "command"]
    # The stop may have come between taking one and pruning.
    assert len(listed) <= 5 and not by_command.exists()


def test_a_restored_node_neither_votes_nor_brings_deleted_objects_back(new_cluster):
    cluster = new_cluster({"metadata_snapshots_dir": "snapshots", **HASTY})
    a, b, c = cluster.form(3)
    bucket, old_id = cluster.new_bucket(), c.id
    bodies, revoked = put(c, bucket, "kept") | put(c, bucket, "deleted", size=10), cluster.new_key(bucket, "read")
    a.cli("repair", "-a", "tables")
    snapshot(c)
    a.s3().delete_object(Bucket=bucket, Key="deleted")
    a.cli("key", "delete", revoked.id, "--yes")
    del bodies["deleted"]
    wait_until(lambda: all(r["rows"]["objects"] == 1 for r in a.json("stats").values()), "the tombstone to be purged")

    # Only a and c have this write. With c's memory of it gone, b and c must not make a quorum.
    b.kill()
    bodies |= put(a, bucket, "later")
    a.kill()
    lose_metadata(c)
    done = restore(c)
    assert done["old_node"] == old_id != done["node"]
    b.start()
    c.start()
    cluster.wait_connected()
    for node in (b, c):
        with pytest.raises(ClientError, match=r"ServiceUnavailable|SlowDown"):
            node.s3().get_object(Bucket=bucket, Key="later")
    done = b.cli("meta", "snapshot", "--all", check=False)
    assert done.returncode == 1 and "no snapshot was taken on" in done.stderr
    done = c.cli("repair", "salvage", "--discard", "--yes", check=False)
    assert done.returncode == 1 and "should take these rows is down" in done.stdout

    a.start()
    cluster.wait_connected()
    a.cli("layout", "replace", old_id, c.id)
    cluster.apply()
    assert contents(c, bucket) == bodies
    c.cli("repair", "salvage", "--discard", "--yes")
    a.cli("repair", "-a", "tables")
    c.cli("repair", "blocks")
    assert c.json("stats")[c.id]["repaired"]["blocks_fetched"] == 1, "the block that it had is not fetched again"
    a.kill()
    assert contents(c, bucket) == bodies
    assert revoked.id not in [key["id"] for key in c.json("key", "list")]


def test_a_cluster_that_lost_all_its_metadata_goes_back_to_its_snapshots(new_cluster):
    cluster = new_cluster({"metadata_snapshots_dir": "snapshots", "repair": {"pace": 0}})
    nodes = cluster.form(3)
    nodes.append(cluster.add_node())
    cluster.assign(nodes[3])
    cluster.apply()
    bucket = cluster.new_bucket()
    bodies = put(nodes[0], bucket, *(f"object-{n}" for n in range(12)))
    assert len({run["path"] for run in cluster.json("meta", "snapshot", "--all")}) == 4
    put(nodes[0], bucket, "later")
    for node in nodes:
        lose_metadata(node)
    for node in nodes:
        assert restore(node)["role"]["zone"] == f"zone-{node.name}"
        node.start()
    cluster.wait_connected()
    assert "no layout" in complaint(nodes[0], "repair", "salvage", "--yes")

    for node in nodes:
        cluster.assign(node)
    cluster.apply()
    cluster.cli("repair", "-a", "salvage", "--yes")
    cluster.cli("repair", "-a", "tables")
    assert contents(nodes[1], bucket) == bodies

    # The old cluster had a version 2 as well, which must not be taken for this one.
    cluster.cli("layout", "remove", nodes[3].id)
    cluster.apply()
    nodes[3].kill()
    nodes[0].kill()
    assert contents(nodes[2], bucket) == bodies


def test_snapshots_fill_in_what_the_one_survivor_of_a_lost_quorum_lacks(new_cluster):
    cluster = new_cluster({"metadata_snapshots_dir": "snapshots", "repair": {"pace": 0}})
    a, b, c = cluster.form(3)
    bucket, old_ids = cluster.new_bucket(), [b.id, c.id]
    bodies = put(a, bucket, "everywhere")
    a.stop()
    bodies |= put(b, bucket, "not-on-a")
    snapshot(b)
    snapshot(c)
    for node in (b, c):
        lose_metadata(node)
    for node in (b, c):
        restore(node)
        node.start()
    a.start()
    cluster.wait_connected()
    for old_id, node in zip(old_ids, (b, c), strict=True):
        a.cli("layout", "replace", old_id, node.id)
    a.cli("layout", "skip-dead-nodes", "--yes")
    a.cli("repair", "-a", "salvage", "--yes")
    a.cli("layout", "wait")
    a.cli("repair", "-a", "tables")
    assert contents(a, bucket) == bodies
