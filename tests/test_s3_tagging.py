"""Tags, and GetObjectAttributes."""

import random

import pytest

from boto_helpers import read, refused, set_versioning
from rawclient import b64, checksum, etag

KEY = b"k" * 32
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b64(KEY), "SSECustomerKeyMD5": checksum("md5", KEY)}


def tag_set(**tags):
    return {"TagSet": [{"Key": key, "Value": value} for key, value in tags.items()]}


def tags_of(s3, bucket, key, **version):
    return {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(Bucket=bucket, Key=key, **version)["TagSet"]}


def test_tags_change_without_changing_the_object(s3, bucket):
    body = random.randbytes(20_000)
    s3.put_object(Bucket=bucket, Key="k", Body=body, Tagging="a+b=%3C%C3%A9%26&bare")
    before = s3.head_object(Bucket=bucket, Key="k")
    assert (tags_of(s3, bucket, "k"), before["TagCount"]) == ({"a b": "<é&", "bare": ""}, 2)
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging=tag_set(new="1"))
    assert tags_of(s3, bucket, "k") == {"new": "1"}
    s3.delete_object_tagging(Bucket=bucket, Key="k")
    after = s3.head_object(Bucket=bucket, Key="k")
    assert (after["ETag"], after["LastModified"], after.get("TagCount")) == (etag(body), before["LastModified"], None)
    assert read(s3, bucket, "k") == body
    with refused(404, "NoSuchKey"):
        s3.put_object_tagging(Bucket=bucket, Key="missing", Tagging=tag_set(a="1"))


def test_each_version_has_its_own_tags(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Tagging="first=1")
    set_versioning(s3, bucket, "Enabled")
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging=tag_set(first="2"))
    s3.put_object(Bucket=bucket, Key="k", Tagging="second=1")
    assert tags_of(s3, bucket, "k", VersionId="null") == {"first": "2"}
    s3.put_object_tagging(Bucket=bucket, Key="k", VersionId="null", Tagging=tag_set(first="3"))
    assert [tags_of(s3, bucket, "k", VersionId="null"), tags_of(s3, bucket, "k")] == [{"first": "3"}, {"second": "1"}]


def test_a_copy_keeps_its_tags_unless_they_are_replaced(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Tagging="old=1")
    for directive, expected in ("COPY", {"old": "1"}), ("REPLACE", {"new": "1"}):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", TaggingDirective=directive, Tagging="new=1")
        assert tags_of(s3, bucket, "copy") == expected


def test_tags_beyond_the_limits_are_refused(s3, bucket):
    many = "&".join(f"t{n}=1" for n in range(11))
    for tags in many, "a=1&a=2", "=1", "aws:x=1", f"{'k' * 129}=1", f"k={'v' * 257}", "a=%00", "a=%ff":
        with refused(400, "InvalidTag"):
            s3.put_object(Bucket=bucket, Key="k", Tagging=tags)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_buckets_tags_show_on_every_node(shared, s3, bucket):
    tags = tag_set(**{f"t{n:02}": "v" for n in range(50)})
    s3.put_bucket_tagging(Bucket=bucket, Tagging=tags)
    assert shared.nodes[1].s3().get_bucket_tagging(Bucket=bucket)["TagSet"] == tags["TagSet"]
    s3.delete_bucket_tagging(Bucket=bucket)
    with refused(404, "NoSuchTagSet"):
        shared.nodes[2].s3().get_bucket_tagging(Bucket=bucket)


@pytest.mark.parametrize("encryption", [{}, SSE_C], ids=["plain", "encrypted"])
def test_attributes_list_the_parts_with_their_checksums(new_cluster, encryption):
    (node,) = (cluster := new_cluster({"s3_api": {"min_part_size": 1}})).form(1)
    s3, bucket = node.s3(), cluster.new_bucket()
    bodies = [random.randbytes(size) for size in (70_000, 70_000, 5, 900, 1)]
    expected = [
        {"PartNumber": number, "Size": len(body), "ChecksumSHA256": checksum("sha256", body)}
        for number, body in enumerate(bodies, 1)
    ]
    upload = {"Bucket": bucket, "Key": "k", **encryption}
    upload["UploadId"] = s3.create_multipart_upload(**upload, ChecksumAlgorithm="SHA256")["UploadId"]
    for number, body in enumerate(bodies, 1):
        s3.upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm="SHA256")
    parts = [
        {name: part[name] for name in ("PartNumber", "ETag", "ChecksumSHA256")}
        for part in s3.list_parts(**upload)["Parts"]
    ]
    assert [part["ChecksumSHA256"] for part in parts] == [part["ChecksumSHA256"] for part in expected]
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    source_key = {f"CopySource{name}": value for name, value in encryption.items()}
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", **encryption, **source_key)

    for key in "k", "copy":
        asked = {"Bucket": bucket, "Key": key, **encryption}
        every = s3.get_object_attributes(**asked, ObjectAttributes=["ETag", "Checksum", "ObjectParts", "ObjectSize"])
        assert (every["ETag"], every["ObjectSize"]) == (done["ETag"].strip('"'), sum(map(len, bodies)))
        assert every["Checksum"] == {"ChecksumSHA256": done["ChecksumSHA256"], "ChecksumType": "COMPOSITE"}
        assert (every["ObjectParts"]["TotalPartsCount"], every["ObjectParts"]["Parts"]) == (5, expected)
        for after in 1, 3, 9:
            page = s3.get_object_attributes(
                **asked, ObjectAttributes=["ObjectParts"], PartNumberMarker=after, MaxParts=2
            )
            assert page["ObjectParts"].get("Parts", []) == expected[after : after + 2]
            assert (page["ObjectParts"]["IsTruncated"], "ETag" in page) == (after == 1, False)
        third = s3.get_object(**asked, PartNumber=3, ChecksumMode="ENABLED")
        assert (third["Body"].read(), third["ChecksumSHA256"]) == (bodies[2], expected[2]["ChecksumSHA256"])
        assert read(s3, bucket, key, **encryption) == b"".join(bodies)
