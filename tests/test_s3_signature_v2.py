"""Signature Version 2."""

import hmac
from email.utils import formatdate

import pytest

from boto_helpers import read, refused, set_versioning
from cluster import Key
from rawclient import RawClient, b64

MISMATCH = (403, "SignatureDoesNotMatch")


@pytest.fixture(scope="module")
def old(shared):
    return shared.nodes[1].s3(signature_version="s3")


def test_requests_signed_in_a_header_work(shared, old, bucket):
    names = {"Bucket": bucket, "Key": "a b+é/%"}
    old.put_object(**names, Body=b"v", ContentType="text/plain", Metadata={"b": "2", "a": "1  1"})
    assert read(old, bucket, names["Key"], ResponseContentType="a/b; c=d") == b"v"
    assert old.list_objects(Bucket=bucket, Prefix="a ")["Contents"][0]["Key"] == names["Key"]
    upload = old.create_multipart_upload(**names)["UploadId"]
    old.upload_part(**names, UploadId=upload, PartNumber=1, Body=b"v")
    old.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": names["Key"]}]})
    assert bucket in [found["Name"] for found in old.list_buckets()["Buckets"]]
    with refused(*MISMATCH):
        shared.nodes[1].s3(Key(shared.key.id, "wrong"), signature_version="s3").list_objects(Bucket=bucket)


def test_a_signature_in_a_header_is_good_for_minutes(shared, raw, bucket):
    def get(date):
        signature = b64(hmac.digest(shared.key.secret.encode(), f"GET\n\n\n{date}\n/{bucket}/".encode(), "sha1"))
        return raw.unsigned(
            "GET", f"/{bucket}/", headers={"date": date, "authorization": f"AWS {shared.key.id}:{signature}"}
        )

    assert get(formatdate(usegmt=True)).status == 200
    assert get(formatdate(1_000_000_000, usegmt=True)).error == (403, "RequestTimeTooSkewed")
    assert get("soon").error == (403, "AccessDenied")


def test_a_presigned_url_allows_only_what_it_names(shared, old, raw, bucket):
    names, kind = {"Bucket": bucket, "Key": "a b+é"}, {"content-type": "text/plain"}
    url = old.generate_presigned_url("put_object", names | {"ContentType": "text/plain", "Metadata": {"a": "b"}})
    assert "AWSAccessKeyId=" in url
    assert raw.unsigned("PUT", url, b"v", kind).status == 200
    assert old.head_object(**names)["Metadata"] == {"a": "b"}
    for more in ["&acl", "&retention", "&legal-hold", "&x-amz-acl=public-read", f"&x-amz-copy-source={bucket}/k"]:
        assert raw.unsigned("PUT", url + more, b"", kind).error == MISMATCH
    for headers in [{"content-type": "text/html"}, kind | {"x-amz-acl": "public-read"}]:
        assert raw.unsigned("PUT", url, b"", headers).error == MISMATCH

    # boto3 chooses this version by itself.
    default = shared.nodes[1].s3(region="us-east-1", signature_version=None)
    url = default.generate_presigned_url("get_object", names)
    assert raw.unsigned("GET", url).body == b"v"
    assert raw.unsigned("GET", url.replace("Expires=", "Expires=1")).error == MISMATCH
    assert raw.unsigned("GET", default.generate_presigned_url("get_object", names, -5)).error == (403, "AccessDenied")


def test_a_virtual_host_is_signed_as_a_path_and_the_version_can_be_turned_off(new_cluster):
    (node,) = new_cluster({"s3_api": {"root_domain": ".s3.test"}}).form(1)
    bucket, old, raw = node.cluster.new_bucket(), node.s3(signature_version="s3"), RawClient(node)
    old.put_object(Bucket=bucket, Key="k", Body=b"v")
    url = old.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"})
    assert raw.unsigned("GET", url.replace(f"/{bucket}/", "/"), headers={"host": f"{bucket}.s3.test"}).body == b"v"

    node.restart({"s3_api": {"signature_v2": False}})
    assert raw.unsigned("GET", url).error == (400, "InvalidRequest")
    assert raw.post_form(old.generate_presigned_post(bucket, "k"), b"new").error == (400, "InvalidRequest")
    with refused(400, "InvalidRequest"):
        read(node.s3(signature_version="s3"), bucket, "k")
    assert read(node.s3(), bucket, "k") == b"v"


def test_a_url_for_one_version_cannot_be_made_to_read_the_current_one(s3, old, raw, bucket):
    set_versioning(s3, bucket, "Enabled")
    version, _ = (s3.put_object(Bucket=bucket, Key="k", Body=body)["VersionId"] for body in [b"shared", b"private"])
    names = {"Bucket": bucket, "Key": "k", "VersionId": version, "ResponseContentLanguage": "a&b"}
    url = old.generate_presigned_url("get_object", names)
    assert raw.unsigned("GET", url).body == b"shared"
    merged = url.replace(f"versionId={version}", "").replace("a%26b", f"a%26b%26versionId%3D{version}")
    assert raw.unsigned("GET", merged).error == (400, "InvalidArgument")
