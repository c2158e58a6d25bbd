"""Signatures and rights."""

from datetime import timedelta

import pytest

from boto_helpers import read, refused
from cluster import Key
from rawclient import RawClient, checksum


def test_a_wrong_secret_or_key_is_refused(shared, raw, bucket):
    wrong = RawClient(raw.node, Key(shared.key.id, "wrong"))("GET", f"/{bucket}")
    assert wrong.error == (403, "SignatureDoesNotMatch")
    assert shared.key.secret.encode() not in wrong.body
    assert RawClient(raw.node, Key("nobody", "secret"))("GET", f"/{bucket}").error == (403, "InvalidAccessKeyId")


@pytest.mark.parametrize("name", ["host", "accept-encoding"])
def test_a_header_that_a_proxy_changed_shows_in_the_error(raw, bucket, name):
    request = raw.sign("GET", f"/{bucket}", headers={"accept-encoding": "identity"})
    request.headers[name] = "changed"
    answer = raw.send(request)
    assert answer.error == (403, "SignatureDoesNotMatch")
    assert f"\n{name}:changed\n" in answer.text("CanonicalRequest")


def test_an_unsigned_amz_header_is_refused(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"v")
    added = {"x-amz-copy-source": f"{bucket}/secret"}
    request = raw.sign("PUT", f"/{bucket}/k")
    request.headers |= added
    assert raw.send(request).error == (403, "AccessDenied")
    assert raw.unsigned("PUT", raw.presign("PUT", f"/{bucket}/k"), headers=added).error == (403, "AccessDenied")


def test_signatures_expire(raw, bucket):
    earlier, later = (RawClient(raw.node, skew=timedelta(minutes=minutes)) for minutes in [-20, 20])
    assert earlier("GET", f"/{bucket}").error == later("GET", f"/{bucket}").error == (403, "RequestTimeTooSkewed")
    assert raw.unsigned("GET", earlier.presign("GET", f"/{bucket}", expires=3600)).status == 200
    assert raw.unsigned("GET", earlier.presign("GET", f"/{bucket}", expires=60)).error == (403, "AccessDenied")
    too_long = raw.presign("GET", f"/{bucket}", expires=604801)
    assert raw.unsigned("GET", too_long).error == (400, "AuthorizationQueryParametersError")


def test_a_url_presigned_by_boto3_allows_only_what_it_names(s3, bucket, shared):
    client, names = RawClient(shared.nodes[0]), {"Bucket": bucket, "Key": "a b+é"}
    assert client.unsigned("PUT", s3.generate_presigned_url("put_object", names), b"v").status == 200
    url = s3.generate_presigned_url("get_object", names | {"ResponseContentDisposition": 'inline; filename="a b"'})
    answer = client.unsigned("GET", url)
    assert (answer.body, answer.headers["content-disposition"]) == (b"v", 'inline; filename="a b"')
    assert client.unsigned("DELETE", url).error == (403, "SignatureDoesNotMatch")
    assert client.unsigned("GET", url.replace("/a%20b", "/other")).error == (403, "SignatureDoesNotMatch")


def test_headers_in_a_presigned_query_count_except_the_crc32_of_nothing(s3, raw, bucket):
    def put(query):
        return raw.unsigned("PUT", raw.presign("PUT", f"/{bucket}/k?{query}"), b"value")

    assert put("x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32&x-amz-meta-a=b").status == 200
    answer = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (answer["Body"].read(), answer["Metadata"]) == (b"value", {"a": "b"})
    assert put("x-amz-checksum-crc32=AAAAAQ%3D%3D").error == (400, "BadDigest")
    assert raw("PUT", f"/{bucket}/k", b"value", {"x-amz-checksum-crc32": checksum("crc32", b"")}).error == (
        400,
        "BadDigest",
    )


def test_a_copy_needs_the_right_to_read_another_bucket(shared, s3, bucket):
    private = shared.new_bucket()
    s3.put_object(Bucket=private, Key="k", Body=b"v")
    key = shared.new_key(bucket, "read", "write", "owner")
    client = shared.nodes[1].s3(key)
    with refused(403, "AccessDenied"):
        client.copy_object(Bucket=bucket, Key="k", CopySource=f"{private}/k")
    shared.allow(private, key, "read")
    client.copy_object(Bucket=bucket, Key="k", CopySource=f"{private}/k")
    assert read(client, bucket, "k") == b"v"


def test_a_revocation_holds_on_every_node_at_once(shared, bucket):
    key = shared.new_key(bucket, "read")
    clients = [RawClient(node, key) for node in shared.nodes]
    assert [client("GET", f"/{bucket}").status for client in clients] == [200] * 3
    shared.cli("bucket", "deny", bucket, "--key", key.id, "--read")
    assert [client("GET", f"/{bucket}").error for client in clients] == [(403, "AccessDenied")] * 3
    shared.cli("key", "delete", "--yes", key.id)
    assert [client("GET", "/").error for client in clients] == [(403, "InvalidAccessKeyId")] * 3


def test_a_wrong_signature_does_not_repeat_an_encryption_key(shared, raw, bucket):
    wrong, secret = RawClient(raw.node, Key(shared.key.id, "wrong")), "c2VjcmV0"
    header = {"x-amz-server-side-encryption-customer-key": secret}
    in_query = f"/{bucket}/k?X-Amz-Copy-Source-Server-Side-Encryption-Customer-Key={secret}"
    for answer in [
        wrong("GET", f"/{bucket}/k", headers=header),
        raw.unsigned("GET", wrong.presign("GET", in_query)),
        raw.unsigned("GET", f"/{bucket}/k?AWSAccessKeyId={shared.key.id}&Expires=9999999999&Signature=x", b"", header),
    ]:
        assert answer.error == (403, "SignatureDoesNotMatch")
        assert b"(hidden)" in answer.body
        assert secret.encode() not in answer.body
