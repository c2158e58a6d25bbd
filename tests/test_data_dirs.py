"""A node with several data directories."""

import shutil

from cluster import wait_until
from probes import check_alone, complaint
from traffic import check_objects, delete_objects, put_objects

SIZE = 20_000


def disks(**entries):
    """A small capacity makes small segments."""
    return {"data_dir": [{"path": name, **entry} for name, entry in entries.items()]}


def stored(node, name):
    return sum(path.stat().st_size for path in (node.dir / name / "segments").iterdir())


def refusal(node, settings):
    node.configure(settings)
    return complaint(node, "server", timeout=30)


def test_data_is_shared_out_by_capacity_and_a_read_only_disk_gets_none(new_cluster):
    (node,) = (cluster := new_cluster({"repair": {"release_delay": "100ms"}})).form(1)
    bucket = cluster.new_bucket()
    old = put_objects(node, bucket, 5, SIZE, "old")
    node.restart(disks(data={"read_only": True}, small={"capacity": "1M"}, large={"capacity": "3M"}))
    new = put_objects(node, bucket, 80, SIZE, "new")
    assert stored(node, "data") == 5 * SIZE
    assert 2 < stored(node, "large") / stored(node, "small") < 4.5

    node.restart(disks(large={"capacity": "3M"}, data={"read_only": True}, small={"capacity": "1M"}))
    check_objects(node, bucket, old | new)
    delete_objects(node, bucket, old)
    wait_until(lambda: not list((node.dir / "data/segments").iterdir()), "the read-only disk to be emptied")


def test_a_missing_disk_is_not_taken_for_an_empty_one(new_cluster):
    one, both = {"capacity": "1M"}, disks(a={"capacity": "1M"}, b={"capacity": "1M"})
    (node,) = (cluster := new_cluster(both)).form(1)
    bucket = cluster.new_bucket()
    objects = put_objects(node, bucket, 20, SIZE)
    node.stop()
    assert stored(node, "b")

    (node.dir / "b").rename(node.dir / "moved")
    (node.dir / "b").mkdir()
    for settings in both, disks(a=one), {"data_dir": "a"}:
        assert f"{node.dir / 'b'} is missing" in refusal(node, settings)
    assert not list((node.dir / "b").iterdir())
    shutil.copytree(node.dir / "moved", node.dir / "twin")
    assert "a copy of one" in refusal(node, disks(a=one, moved=one, twin=one))

    node.configure(disks(a=one, moved=one))
    node.start()
    check_objects(node, bucket, objects)
    node.stop()
    for segment in (node.dir / "moved/segments").iterdir():
        segment.rename(node.dir / "a/segments" / segment.name)
    node.configure(disks(a=one, moved={"gone": True}))
    node.start()
    check_objects(node, bucket, objects)


def test_a_scrub_refills_what_a_lost_disk_held(new_cluster):
    one = {"capacity": "1M"}
    node, *_ = (cluster := new_cluster()).form(2, [disks(a=one, b=one)])
    bucket = cluster.new_bucket()
    objects = put_objects(node, bucket, 20, SIZE)
    node.stop()
    lost = stored(node, "b") // SIZE
    shutil.rmtree(node.dir / "b")
    node.configure(disks(a=one, b={"gone": True}))
    node.start()
    cluster.wait_connected()
    (scrub,) = node.json("repair", "scrub")
    assert (scrub["repaired"], scrub["failed"]) == (lost, 0)
    assert lost > 0
    check_alone(node, bucket, objects)
