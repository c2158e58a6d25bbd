"""Aliases, usage counts, quotas and expiring keys."""

import json
import secrets

from boto_helpers import read, refused, set_versioning
from cluster import Key, wait_until
from traffic import put_objects


def fresh_name():
    return f"alias-{secrets.token_hex(6)}"


def names(s3):
    pages = s3.get_paginator("list_buckets").paginate(MaxBuckets=1)
    return [bucket["Name"] for page in pages for bucket in page["Buckets"]]


def wait_usage(cluster, bucket, **expected):
    expected = {"objects": 0, "bytes": 0, "uploads": 0, "upload_bytes": 0} | expected
    wait_until(lambda: cluster.json("bucket", "info", bucket)["usage"] == expected, f"usage of {expected}")


def test_a_bucket_is_renamed_by_adding_one_name_and_removing_the_other(shared, bucket):
    s3, alias = shared.nodes[1].s3(shared.new_key(bucket, "read", "write")), fresh_name()
    s3.put_object(Bucket=bucket, Key="k", Body=b"same")
    for _ in range(2):
        assert shared.json("bucket", "alias", bucket, alias)["aliases"] == [alias]
    assert (names(s3), s3.list_objects_v2(Bucket=alias)["Name"]) == ([alias, bucket], alias)
    assert "another bucket" in shared.cli("bucket", "alias", shared.new_bucket(), alias, check=False).stderr

    assert shared.json("bucket", "unalias", bucket)["name"] == alias
    with refused(404, "NoSuchBucket"):
        read(s3, bucket, "k")
    assert "only name" in shared.cli("bucket", "unalias", alias, check=False).stderr
    shared.cli("bucket", "create", bucket)
    assert (names(s3), read(s3, alias, "k")) == ([alias], b"same")


def test_a_keys_own_alias_hides_a_global_name_from_that_key_alone(shared, s3, bucket):
    hidden, key = shared.new_bucket(), shared.new_key(bucket, "read")
    own = shared.nodes[2].s3(key)
    for name in bucket, hidden:
        s3.put_object(Bucket=name, Key="k", Body=name)
    info = shared.json("bucket", "alias", "--local", key.id, bucket, hidden)
    assert info["key_aliases"] == [{"key": key.id, "alias": hidden}]
    assert (read(own, hidden, "k"), read(s3, hidden, "k")) == (bucket.encode(), hidden.encode())
    assert names(own) == sorted([bucket, hidden])
    shared.cli("bucket", "unalias", "--local", key.id, hidden)
    with refused(403, "AccessDenied"):
        read(own, hidden, "k")


def test_usage_counts_objects_versions_and_uploads(shared, s3, bucket):
    for key, size in ("a", 10), ("b", 9000), ("a", 20):
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(size))
    wait_usage(shared, bucket, objects=2, bytes=9020)
    set_versioning(s3, bucket, "Enabled")
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(5))
    s3.delete_object(Bucket=bucket, Key="b")
    upload = s3.create_multipart_upload(Bucket=bucket, Key="c")["UploadId"]
    s3.upload_part(Bucket=bucket, Key="c", UploadId=upload, PartNumber=1, Body=bytes(7))
    wait_usage(shared, bucket, objects=1, bytes=9025, uploads=1, upload_bytes=7)
    s3.delete_object(Bucket=bucket, Key="b", VersionId="null")
    wait_usage(shared, bucket, objects=1, bytes=25, uploads=1, upload_bytes=7)


def test_usage_follows_the_rows_through_a_layout_change(new_cluster):
    (first,) = (cluster := new_cluster()).form(1)
    bucket = cluster.new_bucket()
    put_objects(first, bucket, 40, 10)
    cluster.assign(cluster.add_node())
    cluster.apply()
    wait_usage(cluster, bucket, objects=40, bytes=400)

    # Each node has half of the only copies, and one of them has the buckets themselves.
    answers = []
    for asked, killed in (cluster.nodes, reversed(cluster.nodes)):
        killed.kill()
        answers.append(asked.cli("--json", "bucket", "info", bucket, check=False))
        killed.start()
        cluster.wait_connected()
    assert [json.loads(answer.stdout)["usage"] for answer in answers if answer.returncode == 0] == [None]


def test_quotas_refuse_growth_through_any_node(shared, bucket):
    a, b, c = (node.s3() for node in shared.nodes)
    shared.cli("bucket", "set-quotas", bucket, "--max-objects", 2, "--max-size", "1kB")
    a.put_object(Bucket=bucket, Key="a", Body=bytes(600))
    with refused(403, "QuotaExceeded"):
        b.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    b.put_object(Bucket=bucket, Key="b", Body=bytes(400))
    with refused(403, "QuotaExceeded"):
        c.put_object(Bucket=bucket, Key="c")
    c.put_object(Bucket=bucket, Key="a", Body=b"x" * 600)

    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = a.create_multipart_upload(**upload)["UploadId"]
    with refused(403, "QuotaExceeded"):
        a.upload_part(**upload, PartNumber=1, Body=bytes(1001))
    parts = {"Parts": [{"PartNumber": 1, "ETag": a.upload_part(**upload, PartNumber=1, Body=bytes(601))["ETag"]}]}
    with refused(403, "QuotaExceeded"):
        a.complete_multipart_upload(**upload, MultipartUpload=parts)
    assert read(b, bucket, "a") == b"x" * 600

    quotas = shared.json("bucket", "set-quotas", bucket, "--max-size", "none")["quotas"]
    assert quotas == {"max_objects": 2, "max_bytes": None}
    b.complete_multipart_upload(**upload, MultipartUpload=parts)
    shared.cli("bucket", "set-quotas", bucket, "--max-objects", 0)
    c.delete_object(Bucket=bucket, Key="a")


def test_an_expired_key_is_refused_until_it_is_renewed(shared, raw, bucket):
    made = shared.json("key", "create", "--expires-in", "1h")
    key = Key(made["id"], made["secret"])
    shared.allow(bucket, key, "read")
    s3 = shared.nodes[1].s3(key)
    url = s3.generate_presigned_url("list_objects_v2", {"Bucket": bucket})
    assert (made["expires"] > made["created"], raw.unsigned("GET", url).status) == (True, 200)

    shared.cli("key", "set", key.id, "--expires-in", "0s")
    answer = raw.unsigned("GET", url)
    assert (answer.error, answer.text("Message")) == ((403, "InvalidAccessKeyId"), "The access key has expired.")
    assert shared.json("key", "set", key.id, "--never-expires")["expires"] is None
    assert shared.json("key", "delete-expired", "--yes") == []
    assert raw.unsigned("GET", url).status == 200

    assert shared.json("key", "rename", key.id, "renamed")["name"] == "renamed"
    shared.cli("key", "set", key.id, "--expires-in", "0s")
    assert [deleted["id"] for deleted in shared.json("key", "delete-expired", "--yes")] == [key.id]
