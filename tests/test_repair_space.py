"""Deleted data gives its space back, and never returns."""

import random
import time

from cluster import wait_until
from probes import (
    BLOCK,
    INLINE,
    KIB,
    MIB,
    Holdings,
    bring_up,
    check_alone,
    disk_use,
    holdings,
    report,
    take_down,
    wait_holdings,
)
from rawclient import RawClient
from traffic import check_objects, delete_objects, listing, put_objects

# An upload may take half of it.
GRACE = 5
BRIEF = {"repair": {"grace_period": f"{GRACE}s", "release_delay": "500ms"}, "s3_api": {"min_part_size": "1KiB"}}


def used(cluster):
    return sum(disk_use(node.metadata_dir, node.data_dir) for node in cluster.nodes)


def upload_parts(s3, bucket, key, count):
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    tags = [s3.upload_part(**upload, PartNumber=n + 1, Body=random.randbytes(MIB))["ETag"] for n in range(count)]
    return upload, [{"PartNumber": n + 1, "ETag": tag} for n, tag in enumerate(tags)]


def test_deleting_everything_frees_the_space_of_every_kind_of_data(new_cluster, figure, timed):
    cluster = new_cluster(BRIEF)
    a, b, c = cluster.form(3)
    bucket, s3 = cluster.new_bucket(), a.s3()
    put_objects(a, bucket, 500, 4 * KIB)
    for _ in range(2):
        put_objects(b, bucket, 100, 100 * KIB, "overwritten")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/overwritten-{100 * KIB}-0")
    completed, parts = upload_parts(s3, bucket, "completed", 40)
    s3.complete_multipart_upload(**completed, MultipartUpload={"Parts": parts[:-2]})
    aborted, _ = upload_parts(s3, bucket, "aborted", 3)

    # A coordinator that dies cannot release the blocks of its upload, so an audit has to find them.
    request, before = RawClient(c).sign("PUT", f"/{bucket}/orphan", random.randbytes(8 * MIB)), disk_use(a.data_dir)
    with RawClient(c).connect() as connection:
        connection.socket.sendall(request.head() + request.body[:-1])
        wait_until(lambda: disk_use(a.data_dir) > before + 2 * MIB, "the first blocks of the upload")
        c.kill()
    bring_up(cluster, c)

    stored = used(cluster)
    s3.abort_multipart_upload(**aborted)
    delete_objects(b, bucket, listing(a, bucket))
    with timed(f"freeing all space, with a grace period of {GRACE} s"):
        wait_holdings(cluster.nodes, Holdings(), timeout=90)
        tables = ["uploads", "parts", "pieces"]
        wait_until(lambda: not any(report(n)["rows"][table] for n in cluster.nodes for table in tables), "no rows")
        wait_until(lambda: used(cluster) <= stored / 20, f"5% of {stored} bytes to be left", timeout=60)
    figure(f"  {used(cluster) / MIB:.1f} MiB is left of {stored / MIB:.0f} MiB: {used(cluster) / stored:.1%}")


def test_collection_spares_whatever_is_still_in_use(new_cluster):
    cluster = new_cluster(BRIEF)
    a, b, _ = cluster.form(3)
    bucket, s3 = cluster.new_bucket(), a.s3()
    # The doomed and the kept alternate in one block file.
    objects = put_objects(a, bucket, 40, BLOCK)
    source, twin, *others = objects
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/{source}")
    s3.put_object(Bucket=bucket, Key="twin", Body=objects[twin])
    unfinished, parts = upload_parts(s3, bucket, "unfinished", 2)
    began = time.monotonic()
    objects |= {"copy": objects[source], "twin": objects[twin]}
    objects |= delete_objects(b, bucket, [source, twin, *others[::2]])

    wait_holdings(cluster.nodes, Holdings(21, 23, 23))
    assert time.monotonic() > began + GRACE
    s3.complete_multipart_upload(**unfinished, MultipartUpload={"Parts": parts})
    assert len(s3.get_object(Bucket=bucket, Key="unfinished")["Body"].read()) == 2 * MIB
    check_alone(b, bucket, objects)


def test_tombstones_outlast_the_grace_period_while_a_replica_is_away(new_cluster):
    cluster = new_cluster(BRIEF)
    a, _, c = cluster.form(3)
    bucket = cluster.new_bucket()
    objects = put_objects(a, bucket, 20, INLINE) | put_objects(a, bucket, 20, BLOCK)
    wait_holdings([c], Holdings(40, 20, 20))
    take_down(cluster, c)
    gone = delete_objects(a, bucket, objects)
    time.sleep(1.5 * GRACE)
    assert holdings(a) == Holdings(40, 20, 0)

    bring_up(cluster, c)
    assert listing(c, bucket) == set()
    wait_holdings(cluster.nodes, Holdings())
    check_objects(c, bucket, gone)


def test_a_replaced_node_that_returns_after_the_grace_period_brings_nothing_back(new_cluster):
    cluster = new_cluster(BRIEF)
    a, b, c = cluster.form(3)
    bucket = cluster.new_bucket()
    doomed, kept = put_objects(a, bucket, 40, BLOCK, "doomed"), put_objects(a, bucket, 10, BLOCK, "kept")
    wait_holdings([c], Holdings(50, 50, 50))
    take_down(cluster, c)
    d = cluster.add_node()
    cluster.cli("layout", "replace", c.id, d.id)
    cluster.apply()
    gone = delete_objects(a, bucket, doomed)
    wait_holdings([a, b, d], Holdings(10, 10, 10))

    # It starts under the old layout, with rows whose tombstones are gone, and is at once given a role again.
    bring_up(cluster, c)
    check_objects(c, bucket, kept | gone)
    cluster.cli("layout", "replace", a.id, c.id)
    cluster.apply()
    cluster.cli("repair", "tables", "--all-nodes")
    assert listing(c, bucket) == set(kept)
    wait_holdings([b, c, d], Holdings(10, 10, 10))
    check_alone(c, bucket, kept | gone)
