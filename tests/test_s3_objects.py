"""Putting, getting, copying and deleting objects."""

import random
from datetime import timedelta

import pytest

from boto_helpers import read, refused
from probes import MIB
from rawclient import ALGORITHMS, b64, checksum, digest, etag

LARGE = random.Random(1).randbytes(3 * MIB + 17)
STORED = {
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="a  b.txt"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "de",
    "ContentType": "text/plain",
    "Metadata": {"colour": "red", "empty": ""},
}


@pytest.mark.parametrize("size", [0, 1, 5000, MIB, len(LARGE)])
def test_an_object_reads_back_through_every_node(shared, s3, bucket, size):
    body = LARGE[:size]
    assert s3.put_object(Bucket=bucket, Key="k", Body=body)["ETag"] == etag(body)
    for node in shared.nodes:
        answer = node.s3().get_object(Bucket=bucket, Key="k")
        assert (answer["Body"].read(), answer["ETag"], answer["ContentLength"]) == (body, etag(body), size)
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ContentLength"], head["ContentType"], head["AcceptRanges"]) == (size, "binary/octet-stream", "bytes")


def test_keys_are_taken_literally(s3, raw, bucket):
    keys = ["x y", "x+y", "5%", "%25", "é/z", "a//b", "/lead", "dir/", "a/../b", "?#&=", "<&>\"'", "k" * 1024]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert [read(s3, bucket, key).decode() for key in keys] == keys
    assert raw("GET", f"/{bucket}/x+y").body == b"x+y"
    with refused(400, "KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1025)


def test_errors_have_a_code_and_a_request_id(raw, bucket):
    answer = raw("GET", f"/{bucket}/%3Cmissing%3E%01")
    assert answer.error == (404, "NoSuchKey")
    assert answer.text("Key").startswith("<missing>")
    assert answer.text("RequestId") == answer.headers["x-amz-request-id"]
    assert raw("HEAD", f"/{bucket}/missing").status == 404
    assert raw("GET", "/no-such-bucket/k").error == (404, "NoSuchBucket")


def test_headers_and_metadata_are_stored_and_replaced(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v", **STORED)
    for answer in [s3.head_object(Bucket=bucket, Key="k"), s3.get_object(Bucket=bucket, Key="k")]:
        assert {name: answer[name] for name in STORED} == STORED
    raw("PUT", f"/{bucket}/k", b"v", {"x-amz-meta-name": "é", "expires": "0"})
    headers = raw("GET", f"/{bucket}/k").headers
    assert (headers["x-amz-meta-name"], headers["expires"]) == ("é", "0")
    assert "x-amz-meta-colour" not in headers


def test_metadata_is_limited(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 2047})
    with refused(400, "MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 8192})


def test_response_headers_can_be_overridden(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v", **STORED)
    overrides = {name: "other" for name in STORED if name != "Metadata"}
    answer = s3.get_object(Bucket=bucket, Key="k", **{f"Response{name}": value for name, value in overrides.items()})
    assert {name: answer[name] for name in overrides} == overrides
    assert raw("GET", f"/{bucket}/k?response-content-type=a%0D%0Aset-cookie:%20b").error == (400, "InvalidArgument")


@pytest.mark.parametrize("size", [100, len(LARGE)])
def test_ranges(s3, raw, bucket, size):
    body = LARGE[:size]
    s3.put_object(Bucket=bucket, Key="k", Body=body)
    third = size // 3
    for spec, first, last in [
        ("0-0", 0, 0),
        (f"{third - 9}-{2 * third}", third - 9, 2 * third),
        (f"{third}-", third, size - 1),
        ("-7", size - 7, size - 1),
        (f"5-{size * 2}", 5, size - 1),
    ]:
        answer = raw("GET", f"/{bucket}/k", headers={"range": f"bytes={spec}"})
        assert (answer.status, answer.headers["content-range"]) == (206, f"bytes {first}-{last}/{size}")
        assert answer.body == body[first : last + 1]
    assert s3.head_object(Bucket=bucket, Key="k", Range="bytes=1-4")["ContentLength"] == 4
    answer = raw("GET", f"/{bucket}/k", headers={"range": f"bytes={size}-"})
    assert (answer.error, answer.headers["content-range"]) == ((416, "InvalidRange"), f"bytes */{size}")
    assert raw("GET", f"/{bucket}/k", headers={"range": "bytes=0-1,3-4"}).body == body


def test_conditional_reads(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value", CacheControl="no-cache")
    tag, then = etag(b"value"), raw("HEAD", f"/{bucket}/k").headers["last-modified"]
    long_ago = "Sat, 01 Jan 2000 00:00:00 GMT"
    for headers, status in [
        ({"if-match": tag}, 200),
        ({"if-match": tag.strip('"')}, 200),
        ({"if-match": '"stale"'}, 412),
        ({"if-none-match": tag}, 304),
        ({"if-none-match": '"stale"'}, 200),
        ({"if-modified-since": then}, 304),
        ({"if-modified-since": long_ago}, 200),
        ({"if-unmodified-since": then}, 200),
        ({"if-unmodified-since": long_ago}, 412),
        ({"range": "bytes=1-2", "if-range": tag}, 206),
        ({"range": "bytes=1-2", "if-range": '"stale"'}, 200),
    ]:
        assert [raw(method, f"/{bucket}/k", headers=headers).status for method in ["GET", "HEAD"]] == [status] * 2
    unchanged = raw("GET", f"/{bucket}/k", headers={"if-none-match": tag}).headers
    assert (unchanged["etag"], unchanged["cache-control"]) == (tag, "no-cache")
    assert raw("GET", f"/{bucket}/missing", headers={"if-match": tag}).error == (404, "NoSuchKey")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_checksum_is_stored_and_shown_on_request(raw, bucket, algorithm):
    name, value = f"x-amz-checksum-{algorithm}", checksum(algorithm, b"value")
    assert raw("PUT", f"/{bucket}/k", b"value", {name: value}).headers[name] == value
    mode = {"x-amz-checksum-mode": "ENABLED"}
    headers = raw("GET", f"/{bucket}/k", headers=mode).headers
    assert (headers[name], headers["x-amz-checksum-type"]) == (value, "FULL_OBJECT")
    assert name not in raw("GET", f"/{bucket}/k").headers
    assert name not in raw("GET", f"/{bucket}/k", headers=mode | {"range": "bytes=0-1"}).headers


@pytest.mark.parametrize("size", [5, len(LARGE)])
def test_a_copy_keeps_its_data_and_headers_and_outlives_its_source(shared, s3, bucket, size):
    body, other = LARGE[:size], shared.new_bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=body, **STORED)
    result = s3.copy_object(Bucket=other, Key="copy", CopySource=f"{bucket}/k", ContentType="ignored")
    assert result["CopyObjectResult"]["ETag"] == etag(body)
    s3.delete_object(Bucket=bucket, Key="k")
    answer = shared.nodes[2].s3().get_object(Bucket=other, Key="copy", ChecksumMode="ENABLED")
    assert {name: answer[name] for name in STORED} == STORED
    assert (answer["Body"].read(), answer["ChecksumCRC32"]) == (body, checksum("crc32", body))


def test_a_copy_can_change_headers_and_checksum(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=LARGE, **STORED)
    onto_itself = {"Bucket": bucket, "Key": "k", "CopySource": f"{bucket}/k"}
    with refused(400, "InvalidRequest"):
        s3.copy_object(**onto_itself)
    s3.copy_object(**onto_itself, MetadataDirective="REPLACE", Metadata={"new": "1"}, ChecksumAlgorithm="SHA256")
    answer = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (answer["Metadata"], answer["ChecksumSHA256"]) == ({"new": "1"}, checksum("sha256", LARGE))
    assert answer["Body"].read() == LARGE


def test_a_copy_source_is_decoded_once(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="day=1/my file+%25", Body=b"v")
    source = f"{bucket}/day%3D1/my%20file%2B%2525"
    for spelling in [source, f"/{source}", f"{source}?versionId=null"]:
        assert raw("PUT", f"/{bucket}/copy", headers={"x-amz-copy-source": spelling}).text("ETag") == etag(b"v")
    for spelling, error in [
        (f"{source}?versionId=7", (400, "InvalidArgument")),
        (f"{bucket}/missing", (404, "NoSuchKey")),
        ("no-such-bucket/k", (404, "NoSuchBucket")),
        (bucket, (400, "InvalidArgument")),
    ]:
        assert raw("PUT", f"/{bucket}/copy", headers={"x-amz-copy-source": spelling}).error == error


def test_a_copy_obeys_conditions_on_its_source(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    then = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": f"{bucket}/k"}
    for condition in [
        {"CopySourceIfMatch": '"stale"'},
        {"CopySourceIfNoneMatch": etag(b"v")},
        {"CopySourceIfModifiedSince": then},
        {"CopySourceIfUnmodifiedSince": then - timedelta(seconds=1)},
    ]:
        with refused(412, "PreconditionFailed"):
            s3.copy_object(**copy, **condition)
    with refused(404):
        s3.head_object(Bucket=bucket, Key="copy")
    s3.copy_object(**copy, CopySourceIfMatch=etag(b"v"))
    assert read(s3, bucket, "copy") == b"v"


def test_a_delete_is_seen_everywhere_and_can_be_repeated(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    assert [raw("DELETE", f"/{bucket}/k").status for _ in range(2)] == [204, 204]
    with refused(404, "NoSuchKey"):
        s3.get_object(Bucket=bucket, Key="k")


def test_a_batch_delete_reports_each_key(s3, bucket):
    for key in [" spaced ", "spaced", "a&<b>", "line\r\n", "versioned", "guarded"]:
        s3.put_object(Bucket=bucket, Key=key)
    doomed = [{"Key": key} for key in [" spaced ", "a&<b>", "line\r\n", "missing"]]
    kept = [{"Key": "versioned", "VersionId": "7"}, {"Key": "guarded", "ETag": '"x"'}]
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": doomed + kept})
    assert answer["Deleted"] == doomed
    errors = [(error["Key"], error["Code"]) for error in answer["Errors"]]
    assert errors == [("versioned", "InvalidArgument"), ("guarded", "PreconditionFailed")]
    assert [found["Key"] for found in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [
        "guarded",
        "spaced",
        "versioned",
    ]
    assert "Deleted" not in s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "spaced"}], "Quiet": True})


def test_a_batch_delete_takes_a_thousand_keys_and_no_more(s3, bucket):
    objects = [{"Key": str(number)} for number in range(1001)]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": objects[:1000]})["Deleted"]) == 1000
    with refused(400, "MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})


@pytest.mark.parametrize(("header", "algorithm"), [("content-md5", "md5"), ("x-amz-checksum-crc32", "crc32")])
def test_a_batch_delete_verifies_whichever_digest_it_is_sent(s3, raw, bucket, header, algorithm):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    document = b"<Delete><Object><Key>k</Key></Object></Delete>"
    assert raw("POST", f"/{bucket}?delete", document, {header: b64(digest(algorithm, b"x"))}).error == (
        400,
        "BadDigest",
    )
    assert read(s3, bucket, "k") == b"v"
    assert raw("POST", f"/{bucket}?delete", document, {header: b64(digest(algorithm, document))}).texts("Key") == ["k"]


def test_aws_cli_round_trips_a_tree(shared, bucket, tmp_path):
    files = {"empty": b"", "a b+c/é.txt": b"text", "large": LARGE * 3}
    for name, body in files.items():
        (tmp_path / "up" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "up" / name).write_bytes(body)
    shared.nodes[0].aws("s3", "sync", tmp_path / "up", f"s3://{bucket}/one")
    shared.nodes[1].aws("s3", "mv", "--recursive", f"s3://{bucket}/one", f"s3://{bucket}/two")
    shared.nodes[2].aws("s3", "sync", f"s3://{bucket}/two", tmp_path / "down")
    assert {name: (tmp_path / "down" / name).read_bytes() for name in files} == files
