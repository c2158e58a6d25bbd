"""Versions, delete markers and the null version."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from boto_helpers import read, refused, set_versioning, versions
from cluster import wait_until


@pytest.fixture
def versioned(s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    return bucket


def put(s3, bucket, body, key="k"):
    return s3.put_object(Bucket=bucket, Key=key, Body=body).get("VersionId")


def test_removing_the_newest_version_uncovers_the_one_before(shared, s3, versioned):
    ids = [put(node.s3(), versioned, node.name) for node in shared.nodes]
    assert versions(s3, versioned) == [ids[::-1], []]
    for node, version in reversed(list(zip(shared.nodes, ids, strict=True))):
        assert s3.head_object(Bucket=versioned, Key="k")["VersionId"] == version
        assert read(s3, versioned, "k") == read(s3, versioned, "k", VersionId=version) == node.name.encode()
        with refused(409, "BucketNotEmpty"):
            s3.delete_bucket(Bucket=versioned)
        assert s3.delete_object(Bucket=versioned, Key="k", VersionId=version)["VersionId"] == version
        with refused(404, "NoSuchVersion"):
            read(s3, versioned, "k", VersionId=version)
    assert s3.list_objects_v2(Bucket=versioned)["KeyCount"] == 0
    s3.delete_bucket(Bucket=versioned)


def test_a_delete_marker_hides_a_key_until_it_is_removed(raw, s3, versioned):
    version = put(s3, versioned, b"body")
    deleted = s3.delete_object(Bucket=versioned, Key="k")
    marker = deleted["VersionId"]
    assert deleted["DeleteMarker"]
    assert versions(s3, versioned) == [[version], [marker]]
    assert s3.list_objects_v2(Bucket=versioned)["KeyCount"] == 0
    for query, error in ("", (404, "NoSuchKey")), (f"?versionId={marker}", (405, "MethodNotAllowed")):
        answer = raw("GET", f"/{versioned}/k{query}")
        assert answer.error == error
        assert (answer.headers["x-amz-delete-marker"], answer.headers["x-amz-version-id"]) == ("true", marker)
    with refused(400, "InvalidRequest"):
        s3.copy_object(Bucket=versioned, Key="copy", CopySource=f"{versioned}/k?versionId={marker}")
    answer = s3.delete_objects(Bucket=versioned, Delete={"Objects": [{"Key": "k", "VersionId": marker}]})
    assert answer["Deleted"] == [
        {"Key": "k", "VersionId": marker, "DeleteMarker": True, "DeleteMarkerVersionId": marker}
    ]
    assert read(s3, versioned, "k") == b"body"


def test_a_key_has_one_null_version(s3, bucket):
    assert put(s3, bucket, b"from before") is None
    assert versions(s3, bucket) == [["null"], []]
    set_versioning(s3, bucket, "Enabled")
    kept = put(s3, bucket, b"kept")
    assert read(s3, bucket, "k", VersionId="null") == b"from before"

    set_versioning(s3, bucket, "Suspended")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Suspended"
    for body in b"one", b"two":
        assert put(s3, bucket, body) is None
        assert versions(s3, bucket) == [["null", kept], []]
        assert read(s3, bucket, "k", VersionId="null") == body
    s3.delete_object(Bucket=bucket, Key="k")
    assert versions(s3, bucket) == [[kept], ["null"]]
    s3.delete_object(Bucket=bucket, Key="k", VersionId="null")
    assert read(s3, bucket, "k") == b"kept"


def test_copying_an_old_version_onto_its_key_restores_it(s3, versioned):
    body = random.randbytes(20_000)
    old = put(s3, versioned, body)
    put(s3, versioned, b"new")
    copied = s3.copy_object(Bucket=versioned, Key="k", CopySource={"Bucket": versioned, "Key": "k", "VersionId": old})
    assert copied["CopySourceVersionId"] == old
    assert versions(s3, versioned)[0][::2] == [copied["VersionId"], old]
    assert read(s3, versioned, "k") == body


def test_concurrent_writes_are_all_kept(shared, s3, versioned):
    clients = [node.s3() for node in shared.nodes]
    with ThreadPoolExecutor(9) as pool:
        ids = list(pool.map(lambda n: put(clients[n % 3], versioned, str(n)), range(27)))
    assert sorted(versions(s3, versioned)[0]) == sorted(ids)
    assert [int(read(s3, versioned, "k", VersionId=version)) for version in ids] == list(range(27))
    assert s3.head_object(Bucket=versioned, Key="k")["VersionId"] == versions(s3, versioned)[0][0]


@pytest.mark.parametrize("delimiter", ["", "/"])
def test_pages_of_any_size_give_the_same_listing(s3, bucket, delimiter):
    for key in "a", "c/1", "e":
        put(s3, bucket, b"null", key)
    set_versioning(s3, bucket, "Enabled")
    for key in "a", "a", "b +", "c/1", "c/2", "d":
        put(s3, bucket, b"versioned", key)
    s3.delete_object(Bucket=bucket, Key="d")

    def listing(size):
        pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, Delimiter=delimiter, MaxKeys=size)
        return pages.build_full_result()

    whole = listing(1000)
    grouped = [] if delimiter else [("c/1", True), ("c/1", False), ("c/2", True)]
    expected = [("a", True), ("a", False), ("a", False), ("b +", True), *grouped, ("d", False), ("e", True)]
    assert [(entry["Key"], entry["IsLatest"]) for entry in whole["Versions"]] == expected
    for size in 1, 2, 3:
        paged = listing(size)
        assert all(paged.get(kind) == whole.get(kind) for kind in ("Versions", "DeleteMarkers", "CommonPrefixes"))


def test_malformed_requests_change_nothing(raw, s3, versioned):
    put(s3, versioned, b"body")
    for method in "GET", "DELETE":
        assert raw(method, f"/{versioned}/k?versionId=7").error == (400, "InvalidArgument")
        assert raw(method, f"/{versioned}/k?versionId=").error == (400, "InvalidArgument")
    with refused(400, "MalformedXML"):
        set_versioning(s3, versioned, "Disabled")
    with refused(501, "NotImplemented"):
        s3.put_bucket_versioning(
            Bucket=versioned, VersioningConfiguration={"Status": "Enabled", "MFADelete": "Enabled"}
        )
    assert read(s3, versioned, "k") == b"body"


def test_only_a_removed_version_gives_up_its_blocks(new_cluster):
    cluster = new_cluster({"repair": {"release_delay": "100ms"}})
    cluster.form(3)
    s3, bucket = cluster.nodes[0].s3(), cluster.new_bucket()

    def wait_for_blocks(count):
        def counts():
            return [report["blocks"]["blocks"] for report in cluster.json("stats").values()]

        wait_until(lambda: counts() == [count] * 3, f"{count} blocks on each node")

    bodies = [random.randbytes(20_000) for _ in range(3)]
    put(s3, bucket, bodies[0])
    set_versioning(s3, bucket, "Enabled")
    ids = ["null", *(put(s3, bucket, body) for body in bodies[1:])]
    s3.delete_object(Bucket=bucket, Key="k")
    wait_for_blocks(3)
    kept = dict(zip(ids, bodies, strict=True))
    for version in ids[1], "null", ids[2]:
        assert {version: read(s3, bucket, "k", VersionId=version) for version in kept} == kept
        s3.delete_object(Bucket=bucket, Key="k", VersionId=version)
        del kept[version]
        wait_for_blocks(len(kept))
