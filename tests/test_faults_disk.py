"""A full disk refuses writes clearly, goes on serving reads and deletes, and recovers."""

import errno
import os
import random
from contextlib import closing
from itertools import count

import pytest

from cluster import run, wait_until
from probes import BLOCK, INLINE, MIB, Holdings, bring_up, check_alone, report, require, take_down, wait_holdings
from traffic import Client, check_objects, delete_objects, listing, put_objects

FULL = (507, "InsufficientStorage")


@pytest.fixture
def small_disk(tmp_path):
    """Gives a folder on a file system of its own, and the settings that put a node there."""
    require("mount", root=True)
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = run("mount", "-t", "tmpfs", "-o", "size=100m", "carport-test", disk, check=False)
    if mounted.returncode != 0:
        pytest.skip(f"cannot mount a tmpfs: {mounted.stderr}")
    yield disk, {"metadata_dir": disk / "meta", "data_dir": disk / "data", "repair": {"release_delay": "100ms"}}
    run("umount", "--lazy", disk)


def take_every_byte(disk):
    """As another program might."""
    with (disk / "filler").open("ab", buffering=0) as filler, pytest.raises(OSError) as full:
        while True:
            filler.write(bytes(MIB))
    assert full.value.errno == errno.ENOSPC
    assert os.statvfs(disk).f_bavail == 0


def put(node, bucket, size, key="probe"):
    with closing(Client(node, bucket)) as client:
        return client.send("PUT", f"/{key}", random.randbytes(size)).error


def test_a_disk_that_clients_filled_recovers_when_they_delete(small_disk, new_cluster):
    cluster = new_cluster(small_disk[1])
    (node,) = cluster.form(1)
    bucket = cluster.new_bucket()
    objects = put_objects(node, bucket, 10, INLINE)
    with closing(Client(node, bucket)) as client:
        for index in count():
            key, body = f"large{index}", random.randbytes(MIB)
            response = client.send("PUT", f"/{key}", body)
            if response.status != 200:
                break
            objects[key] = body
    assert response.error == put(node, bucket, INLINE) == put(node, bucket, BLOCK, "large0") == FULL
    assert "disk is full" in response.text("Message")
    assert "has a full disk" in node.cli("status").stdout

    node.kill()
    node.start()
    check_objects(node, bucket, objects | {key: None})
    assert listing(node, bucket) == set(objects)
    objects |= delete_objects(node, bucket, [key for key in objects if key.startswith("large")][::2])
    wait_until(lambda: put(node, bucket, 4 * MIB) == (200, None), "the space to come back")
    check_objects(node, bucket, objects)


def test_a_disk_that_another_program_filled_to_the_last_byte_serves_reads_and_deletes(small_disk, new_cluster):
    disk, settings = small_disk
    cluster = new_cluster(settings)
    (node,) = cluster.form(1)
    bucket = cluster.new_bucket()
    objects = put_objects(node, bucket, 100, INLINE) | put_objects(node, bucket, 100, BLOCK)
    take_every_byte(disk)

    assert put(node, bucket, INLINE) == put(node, bucket, BLOCK) == FULL
    check_objects(node, bucket, objects)
    objects |= delete_objects(node, bucket, list(objects)[::2])
    check_objects(node, bucket, objects)

    # It keeps taking whatever is freed, until not even a delete can be logged.
    with closing(Client(node, bucket)) as client:
        for key in [key for key, body in objects.items() if body]:
            take_every_byte(disk)
            response = client.send("DELETE", f"/{key}")
            del objects[key]
            if response.status != 204:
                break
    assert response.error == FULL
    check_objects(node, bucket, objects)

    (disk / "filler").unlink()
    wait_until(lambda: put(node, bucket, BLOCK) == (200, None), "writes to work again, with no restart", timeout=60)
    objects |= put_objects(node, bucket, 10, BLOCK, "later")
    node.kill()
    node.start()
    check_objects(node, bucket, objects)


def test_one_full_disk_of_three_costs_clients_nothing_and_catches_up(small_disk, new_cluster):
    disk, settings = small_disk
    cluster = new_cluster()
    full, b, _ = cluster.form(3, [settings])
    bucket = cluster.new_bucket()
    take_every_byte(disk)
    objects = put_objects(full, bucket, 20, BLOCK, "through-full") | put_objects(b, bucket, 20, INLINE)
    check_objects(full, bucket, objects)

    (disk / "filler").unlink()
    wait_until(lambda: full.cli("repair", "tables", check=False).returncode == 0, "the repair to work", timeout=60)
    wait_holdings([full], Holdings(40, 20, 20))
    check_alone(full, bucket, objects)


def test_a_node_that_loses_and_regains_partitions_still_fetches_the_blocks_it_lacked(small_disk, new_cluster):
    disk, settings = small_disk
    cluster = new_cluster()
    a, b, c = cluster.form(3, [{}, {}, {"data_dir": settings["data_dir"]}])
    bucket, d = cluster.new_bucket(), cluster.add_node()
    take_every_byte(disk)
    objects = put_objects(a, bucket, 20, BLOCK)
    wait_holdings([c], Holdings(20, 20, 0))

    # With a replica down, it cannot hand its references over, and still has them when the partitions return.
    take_down(cluster, b)
    cluster.cli("layout", "replace", c.id, d.id)
    cluster.apply(wait=False)
    wait_until(lambda: (report(c)["layout"]["oldest"], report(c)["blocks_wanted"]) == (2, 0), "it to stop fetching")
    (disk / "filler").unlink()
    cluster.cli("layout", "replace", d.id, c.id)
    cluster.apply(wait=False)
    bring_up(cluster, b)
    wait_holdings([c], Holdings(20, 20, 20), timeout=30)
    check_alone(c, bucket, objects)
