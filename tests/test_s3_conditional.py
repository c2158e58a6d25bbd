"""Conditions on writes and deletes, one request at a time. test_contention.py has the races."""

import pytest

from boto_helpers import read, refused, set_versioning
from rawclient import etag


def put(s3, bucket, body, **condition):
    return s3.put_object(Bucket=bucket, Key="k", Body=body, **condition)


def copy(s3, bucket, body, **condition):
    s3.put_object(Bucket=bucket, Key="source", Body=body)
    return s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/source", **condition)["CopyObjectResult"]


def begin(s3, bucket, body):
    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=body)["ETag"]}
    return upload | {"MultipartUpload": {"Parts": [part]}}


def complete(s3, bucket, body, **condition):
    return s3.complete_multipart_upload(**begin(s3, bucket, body), **condition)


@pytest.fixture(params=[None, "Enabled", "Suspended"])
def any_bucket(request, s3, bucket):
    if request.param:
        set_versioning(s3, bucket, request.param)
    return bucket


@pytest.mark.parametrize("write", [put, copy, complete])
def test_a_write_happens_only_if_its_condition_holds(s3, any_bucket, write):
    bucket = any_bucket
    with refused(404, "NoSuchKey"):
        write(s3, bucket, b"no", IfMatch=etag(b"no"))
    first = write(s3, bucket, b"first", IfNoneMatch="*")["ETag"]
    with refused(412, "PreconditionFailed"):
        write(s3, bucket, b"no", IfNoneMatch="*")
    second = write(s3, bucket, b"second", IfMatch=first)["ETag"]
    for stale in first, "nonsense", f"W/{second}":
        with refused(412, "PreconditionFailed"):
            write(s3, bucket, b"no", IfMatch=stale)
    assert read(s3, bucket, "k") == b"second"
    write(s3, bucket, b"unquoted", IfMatch=second.strip('"'))
    write(s3, bucket, b"any", IfMatch="*")
    assert read(s3, bucket, "k") == b"any"

    s3.delete_object(Bucket=bucket, Key="k")
    with refused(404, "NoSuchKey"):
        write(s3, bucket, b"no", IfMatch="*")
    write(s3, bucket, b"again", IfNoneMatch="*")
    assert read(s3, bucket, "k") == b"again"


def test_a_delete_happens_only_if_its_condition_holds(s3, any_bucket):
    bucket = any_bucket
    put(s3, bucket, b"body")
    for wrong in {"IfMatch": etag(b"other")}, {"IfMatchSize": 5}, {"IfMatchLastModifiedTime": 0}:
        with refused(412, "PreconditionFailed"):
            s3.delete_object(Bucket=bucket, Key="k", **wrong)
    modified = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    s3.delete_object(Bucket=bucket, Key="k", IfMatch=etag(b"body"), IfMatchSize=4, IfMatchLastModifiedTime=modified)
    with refused(404, "NoSuchKey"):
        s3.delete_object(Bucket=bucket, Key="k", IfMatch="*")


def test_each_key_of_a_batch_has_its_own_condition(s3, bucket):
    for key in "ab":
        s3.put_object(Bucket=bucket, Key=key, Body=key)
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key, "ETag": etag(b"a")} for key in "abc"]})
    assert [entry["Key"] for entry in answer["Deleted"]] == ["a"]
    assert [(e["Key"], e["Code"]) for e in answer["Errors"]] == [("b", "PreconditionFailed"), ("c", "NoSuchKey")]
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["b"]


def test_a_refused_completion_keeps_its_upload_and_a_good_one_can_be_repeated(s3, bucket):
    upload = begin(s3, bucket, b"parts")
    put(s3, bucket, b"in the way")
    with refused(412, "PreconditionFailed"):
        s3.complete_multipart_upload(**upload, IfNoneMatch="*")
    s3.delete_object(Bucket=bucket, Key="k")
    assert len({s3.complete_multipart_upload(**upload, IfNoneMatch="*")["ETag"] for _ in range(2)}) == 1
    assert read(s3, bucket, "k") == b"parts"


def test_a_condition_that_would_not_be_judged_is_refused(raw, s3, bucket):
    put(s3, bucket, b"kept")
    for method, query, headers in [
        ("PUT", "", {"if-none-match": etag(b"other")}),
        ("PUT", "", {"if-unmodified-since": "Thu, 01 Jan 1970 00:00:00 GMT"}),
        ("DELETE", "", {"if-none-match": "*"}),
        ("DELETE", "?tagging", {"if-match": "*"}),
        ("POST", "?uploads", {"if-none-match": "*"}),
    ]:
        assert raw(method, f"/{bucket}/k{query}", headers=headers).error == (501, "NotImplemented"), headers
    assert raw("PUT", f"/{bucket}/k", headers={"if-match": "*", "if-none-match": "*"}).error == (400, "InvalidRequest")
    assert read(s3, bucket, "k") == b"kept"
