"""Buckets, addressing, regions, and what is refused as not implemented."""

import secrets

import pytest

from boto_helpers import read, refused
from cluster import REGION
from rawclient import RawClient


def names(s3, **options):
    return [bucket["Name"] for bucket in s3.list_buckets(**options)["Buckets"]]


def test_a_new_bucket_works_at_once_through_every_node(shared, s3):
    name = f"made-{secrets.token_hex(4)}"
    s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": REGION})
    for node in shared.nodes:
        client = node.s3()
        assert client.head_bucket(Bucket=name)["BucketRegion"] == REGION
        assert client.get_bucket_location(Bucket=name)["LocationConstraint"] == REGION
        assert name in names(client)
    s3.delete_bucket(Bucket=name)
    for node in shared.nodes:
        client = node.s3()
        assert name not in names(client)
        with refused(404, "NoSuchBucket"):
            client.list_objects_v2(Bucket=name)


def test_a_taken_name_says_whose_it_is(shared, s3, bucket):
    with refused(409, "BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket=bucket)
    with refused(409, "BucketAlreadyExists"):
        shared.nodes[1].s3(shared.new_key(create_bucket=True)).create_bucket(Bucket=bucket)


@pytest.mark.parametrize("name", ["ab", "a" * 64, "Upper", "under_score", "-dash", "two..dots", "192.168.0.1"])
def test_a_bad_name_is_refused(raw, name):
    assert raw("PUT", f"/{name}").error == (400, "InvalidBucketName")


def test_a_bucket_cannot_be_made_in_another_region(s3):
    with refused(400, "InvalidLocationConstraint"):
        s3.create_bucket(Bucket="elsewhere", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    assert "elsewhere" not in names(s3)


def test_only_an_empty_bucket_can_be_deleted(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)
    with refused(404, "NoSuchBucket"):
        s3.delete_bucket(Bucket=bucket)


def test_a_key_lists_only_its_own_buckets_page_by_page(shared, bucket):
    client = shared.nodes[2].s3(shared.new_key(create_bucket=True))
    made = [f"{bucket}-{letter}" for letter in "abc"]
    for name in made:
        client.create_bucket(Bucket=name)
    assert names(client) == made
    assert names(client, Prefix=made[1]) == [made[1]]
    pages = client.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 2})
    assert [[found["Name"] for found in page["Buckets"]] for page in pages] == [made[:2], made[2:]]


def test_tagging_and_versioning_read_as_empty(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []
    with refused(404, "NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    with refused(404, "NoSuchKey"):
        s3.get_object_tagging(Bucket=bucket, Key="missing")


def test_an_unknown_subresource_never_writes_or_deletes(s3, raw, bucket):
    subresources = ["encryption", "replication", "notification", "versioning", "renameObject", "invented"]
    for subresource in subresources:
        assert raw("DELETE", f"/{bucket}?{subresource}").error == (501, "NotImplemented")
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for subresource in [*subresources, "policy", "cors"]:
        for method in ["PUT", "DELETE"]:
            assert raw(method, f"/{bucket}/k?{subresource}", b"new").error == (501, "NotImplemented")
    assert read(s3, bucket, "k") == b"old"


def test_a_header_that_promises_what_we_lack_is_refused(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for name, value in {
        "if-unmodified-since": "Sat, 01 Jan 2000 00:00:00 GMT",
        "content-range": "bytes 0-2/9",
        "x-amz-checksum-sha512": "AAAA",
        "x-amz-grant-read": "id=someone",
        "x-amz-server-side-encryption": "AES256",
        "x-amz-storage-class": "GLACIER",
        "x-amz-write-offset-bytes": "3",
    }.items():
        assert raw("PUT", f"/{bucket}/k", b"new", {name: value}).error == (501, "NotImplemented"), name
    assert raw("DELETE", f"/{bucket}/k", headers={"if-none-match": "*"}).error == (501, "NotImplemented")
    assert raw.unsigned("PUT", raw.presign("PUT", f"/{bucket}/k?x-amz-storage-class=GLACIER")).error == (
        501,
        "NotImplemented",
    )
    assert read(s3, bucket, "k", VersionId="null") == b"old"
    assert raw("PUT", f"/{bucket}/k", b"new", {"x-amz-acl": "private", "x-amz-storage-class": "STANDARD"}).status == 200


def test_another_region_is_refused_with_the_right_one(raw, bucket):
    elsewhere = RawClient(raw.node, region="us-east-1")
    answer = elsewhere("GET", f"/{bucket}")
    assert (answer.error, answer.text("Region")) == ((400, "AuthorizationHeaderMalformed"), REGION)
    assert elsewhere("HEAD", f"/{bucket}").headers["x-amz-bucket-region"] == REGION
    assert f">{REGION}<".encode() in elsewhere("GET", f"/{bucket}?location").body


def test_a_node_with_a_root_domain_and_no_region_takes_virtual_hosts_and_any_region(new_cluster):
    (node,) = new_cluster({"s3_api": {"s3_region": None, "root_domain": ".s3.test"}}).form(1)
    host = {"host": "my.bucket.s3.test:3900"}
    assert RawClient(node, region="mars")("PUT", "/", headers=host).status == 200
    assert RawClient(node, region="auto")("PUT", "/dir/key", b"v", host).status == 200
    assert RawClient(node)("GET", "/", headers=host).texts("Key") == ["dir/key"]
    assert read(node.s3(region="eu-west-1"), "my.bucket", "dir/key") == b"v"


def test_a_lifecycle_filter_that_is_not_understood_is_refused(raw, bucket):
    def put(test):
        rule = f"<Filter>{test}</Filter><Status>Enabled</Status><Expiration><Days>1</Days></Expiration>"
        document = f"<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>"
        return raw("PUT", f"/{bucket}?lifecycle", document.encode()).error

    for test in ["logs/", "<And>logs/</And>", "<Prefix><Value>logs/</Value></Prefix>"]:
        assert put(test) == (400, "MalformedXML"), test
    assert put("<And> <Prefix>logs/</Prefix> </And>") == (200, None)
