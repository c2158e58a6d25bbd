"""Encryption with the client's key (SSE-C)."""

import hashlib
import random

import pytest

from boto_helpers import read, refused
from rawclient import b64, checksum, etag

FRAME = 64 << 10
KEY, OTHER = random.Random(1).randbytes(32), random.Random(2).randbytes(32)


def using(key, prefix=""):
    """Spelt out in full, since boto3 encodes a key for only some operations."""
    if not key:
        return {}
    name = f"{prefix}SSECustomer"
    return {f"{name}Algorithm": "AES256", f"{name}Key": b64(key), f"{name}KeyMD5": checksum("md5", key)}


@pytest.mark.parametrize("size", [0, 100, FRAME, FRAME + 1, 20 * FRAME + 7])
def test_any_range_reads_back(shared, s3, bucket, size):
    body, other = random.randbytes(size), shared.nodes[1].s3()
    written = s3.put_object(Bucket=bucket, Key="k", Body=body, **using(KEY))
    head = other.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED", **using(KEY))
    for answer in written, head:
        assert (answer["SSECustomerKeyMD5"], answer["ChecksumCRC32"]) == (checksum("md5", KEY), checksum("crc32", body))
    (listed,) = s3.list_objects_v2(Bucket=bucket)["Contents"]
    assert (head["ContentLength"], listed["Size"]) == (size, size)
    assert written["ETag"] == head["ETag"] == listed["ETag"] != etag(body)
    assert read(other, bucket, "k", **using(KEY)) == body
    for first, last in (0, 0), (7, 50), (FRAME - 1, FRAME), (FRAME, 18 * FRAME), (size - 1, size):
        if 0 <= first < size:
            assert read(other, bucket, "k", Range=f"bytes={first}-{last}", **using(KEY)) == body[first : last + 1]


def test_only_the_right_key_reads_or_copies(s3, bucket):
    for stored, sent in (KEY, None), (KEY, OTHER), (None, KEY):
        s3.put_object(Bucket=bucket, Key="k", Body=b"secret", **using(stored))
        with refused(400, "InvalidRequest"):
            read(s3, bucket, "k", **using(sent))
        with refused(400):
            s3.head_object(Bucket=bucket, Key="k", **using(sent))
        with refused(400, "InvalidRequest"):
            s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["Checksum"], **using(sent))
        with refused(400, "InvalidRequest"):
            s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", **using(sent, "CopySource"))


def test_a_malformed_key_or_a_wrong_digest_stores_nothing(raw, s3, bucket):
    name = "x-amz-server-side-encryption-customer-"
    good = {f"{name}algorithm": "AES256", f"{name}key": b64(KEY), f"{name}key-md5": checksum("md5", KEY)}
    for headers, code in [
        (good | {f"{name}algorithm": "ROT13"}, "InvalidEncryptionAlgorithmError"),
        (good | {f"{name}key": b64(KEY[:16]), f"{name}key-md5": checksum("md5", KEY[:16])}, "InvalidArgument"),
        (good | {f"{name}key-md5": checksum("md5", OTHER)}, "InvalidArgument"),
        ({f"{name}key": b64(KEY)}, "InvalidArgument"),
        (good | {"x-amz-server-side-encryption": "AES256"}, "InvalidArgument"),
        (good | {"content-md5": checksum("md5", b"other")}, "BadDigest"),
    ]:
        answer = raw("PUT", f"/{bucket}/k", b"body", headers)
        assert answer.error == (400, code)
        assert b64(KEY).encode() not in answer.body
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_copy_can_add_keep_change_and_drop_the_key(s3, bucket):
    body, current = random.randbytes(3 * FRAME + 1), None
    s3.put_object(Bucket=bucket, Key="k", Body=body)
    for key in KEY, KEY, OTHER, None:
        keys = using(current, "CopySource") | using(key)
        copied = s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/k", MetadataDirective="REPLACE", **keys)
        assert copied["CopyObjectResult"]["ChecksumCRC32"] == checksum("crc32", body)
        assert (copied["CopyObjectResult"]["ETag"] == etag(body)) == (key is None)
        assert read(s3, bucket, "k", **using(key)) == body
        current = key


def test_parts_need_the_key_of_their_upload(s3, bucket):
    first, source = random.randbytes((5 << 20) + 3), random.randbytes(2 * FRAME)
    s3.put_object(Bucket=bucket, Key="source", Body=source, **using(OTHER))
    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, **using(KEY))["UploadId"]
    for wrong in None, OTHER:
        with refused(400, "InvalidRequest"):
            s3.upload_part(**upload, PartNumber=1, Body=b"x", **using(wrong))
    sent = s3.upload_part(**upload, PartNumber=2, Body=first, **using(KEY))
    origin = {"CopySource": f"{bucket}/source", "CopySourceRange": "bytes=10-70009", **using(OTHER, "CopySource")}
    copied = s3.upload_part_copy(**upload, PartNumber=7, **origin, **using(KEY))["CopyPartResult"]
    assert [part["Size"] for part in s3.list_parts(**upload)["Parts"]] == [len(first), 70_000]
    parts = [{"PartNumber": 2, "ETag": sent["ETag"]}, {"PartNumber": 7, "ETag": copied["ETag"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})

    body, seam = first + source[10:70010], len(first)
    assert read(s3, bucket, "k", **using(KEY)) == body
    assert read(s3, bucket, "k", Range=f"bytes={seam - 5}-{seam + 4}", **using(KEY)) == body[seam - 5 : seam + 5]


def test_nothing_on_the_disks_or_in_the_log_gives_the_data_away(new_cluster):
    (node,) = (cluster := new_cluster({"compression_level": "none"})).form(1)
    node.stop()
    node.start(env={"RUST_LOG": "debug"})
    s3, bucket = node.s3(), cluster.new_bucket()
    hidden, shown = [KEY, b64(KEY).encode(), hashlib.md5(KEY).digest()], []
    for key, traces in (KEY, hidden), (None, shown):
        for size in 100, 100_000:
            body = random.randbytes(size)
            name = f"{size}-{bool(key)}"
            s3.put_object(Bucket=bucket, Key=name, Body=body, ChecksumAlgorithm="SHA256", **using(key))
            assert read(s3, bucket, name, **using(key)) == body
            traces += [body[40:60], hashlib.md5(body).digest(), hashlib.sha256(body).digest()]
    node.kill()
    stored = b"".join(path.read_bytes() for path in node.dir.rglob("*") if path.is_file())
    assert all(trace in stored for trace in shown), "the search finds what is not encrypted"
    assert not any(trace in stored for trace in hidden)
