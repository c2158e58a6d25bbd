"""The framings of a request's body, and what happens when a body or a connection goes wrong."""

import random
import socket
from contextlib import ExitStack
from dataclasses import replace

import pytest

from boto_helpers import read, refused
from cluster import Key
from rawclient import ALGORITHMS, UNSIGNED, RawClient, checksum, in_http_chunks, sha256

CHUNKS = [b"a" * 9000, b"\r\n0\r\n" * 2000, b"end"]
DATA = b"".join(CHUNKS)
LARGE = random.Random(3).randbytes((2 << 20) + 5)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("algorithm", [None, *ALGORITHMS])
def test_chunks_are_unframed_and_their_trailer_recorded(raw, bucket, signed, algorithm):
    trailer = (f"x-amz-checksum-{algorithm}", checksum(algorithm, DATA)) if algorithm else None
    for key, frame in [("sized", lambda request: request), ("unsized", in_http_chunks)]:
        assert raw.send(frame(raw.chunked(f"/{bucket}/{key}", CHUNKS, signed=signed, trailer=trailer))).status == 200
        answer = raw("GET", f"/{bucket}/{key}", headers={"x-amz-checksum-mode": "ENABLED"})
        assert answer.body == DATA
        assert trailer is None or trailer in answer.headers.items()


@pytest.mark.parametrize(
    ("sent", "stored"), [("aws-chunked", None), ("gzip, aws-chunked", "gzip"), ("aws-chunked,br, gzip", "br, gzip")]
)
def test_aws_chunked_is_not_stored_as_an_encoding(raw, bucket, sent, stored):
    raw.send(raw.chunked(f"/{bucket}/k", CHUNKS, signed=True, headers={"content-encoding": sent}))
    answer = raw("GET", f"/{bucket}/k")
    assert (answer.body, answer.headers.get("content-encoding")) == (DATA, stored)


def test_a_body_may_be_unsigned_and_of_unknown_length(s3, raw, bucket):
    request = raw.sign("PUT", f"/{bucket}/k", LARGE, {"x-amz-content-sha256": UNSIGNED})
    assert raw.send(in_http_chunks(request)).status == 200
    assert read(s3, bucket, "k") == LARGE


def bad_requests(raw, target, body):
    """Each with the error that it must get."""
    crc, chunks = "x-amz-checksum-crc32", [body[:-3], body[-3:]]

    def put(headers):
        return raw.sign("PUT", target, body, headers)

    def edited(request, edit):
        changed = edit(request.body)
        return replace(request, body=changed, headers=request.headers | {"content-length": str(len(changed))})

    signed = raw.chunked(target, chunks, signed=True)
    trailed = raw.chunked(target, chunks, signed=False, trailer=(crc, checksum("crc32", body)))
    no_length = put({})
    del no_length.headers["content-length"]
    yield RawClient(raw.node, Key(raw.node.cluster.key.id, "x")).sign("PUT", target, body), 403, "SignatureDoesNotMatch"
    yield put({"x-amz-content-sha256": sha256(b"other")}), 400, "XAmzContentSHA256Mismatch"
    yield put({"x-amz-content-sha256": "nonsense"}), 400, "InvalidArgument"
    yield put({"content-md5": checksum("md5", b"other")}), 400, "BadDigest"
    yield put({"content-md5": "short"}), 400, "InvalidDigest"
    yield put({crc: "nonsense"}), 400, "InvalidRequest"
    yield put({crc: checksum("crc32", body), "x-amz-checksum-sha1": checksum("sha1", body)}), 400, "InvalidRequest"
    yield put({"x-amz-trailer": crc}), 400, "InvalidRequest"
    yield put({"content-length": str(6 << 30)}), 400, "EntityTooLarge"
    yield replace(no_length, body=b""), 411, "MissingContentLength"
    for algorithm in ALGORITHMS:
        yield put({f"x-amz-checksum-{algorithm}": checksum(algorithm, b"other")}), 400, "BadDigest"
    for is_signed in [False, True]:
        yield raw.chunked(target, chunks, signed=is_signed, trailer=(crc, checksum("crc32", b"x"))), 400, "BadDigest"
    for change, code in [(1, "IncompleteBody"), (-1, "InvalidRequest")]:
        length = {"x-amz-decoded-content-length": str(len(body) + change)}
        yield raw.chunked(target, chunks, signed=True, headers=length), 400, code
    yield (
        edited(signed, lambda framed: framed.replace(body[-3:] + b"\r\n0;", b"bad\r\n0;")),
        403,
        "SignatureDoesNotMatch",
    )
    yield edited(signed, lambda framed: framed[: framed.rindex(b"0;chunk")]), 400, "IncompleteBody"
    yield edited(trailed, lambda framed: framed[: framed.rindex(b"x-amz")] + b"\r\n"), 400, "MalformedTrailerError"


@pytest.mark.parametrize("body", [b"a small body", LARGE], ids=["small", "large"])
def test_a_bad_upload_stores_nothing_and_leaves_the_old_object(s3, raw, bucket, body):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = {"Bucket": bucket, "Key": "k", "UploadId": s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]}
    for target in [f"/{bucket}/k", f"/{bucket}/k?partNumber=1&uploadId={upload['UploadId']}"]:
        for request, status, code in bad_requests(raw, target, body):
            assert raw.send(request).error == (status, code), request.headers
    assert read(s3, bucket, "k") == b"old"
    assert "Parts" not in s3.list_parts(**upload)


@pytest.mark.parametrize("body", [b"a small body", LARGE], ids=["small", "large"])
@pytest.mark.parametrize("frame", [lambda request: request, in_http_chunks], ids=["sized", "unsized"])
def test_a_cut_upload_stores_nothing_and_leaves_the_old_object(s3, raw, bucket, body, frame):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for key in ["k", "new"]:
        request = frame(raw.sign("PUT", f"/{bucket}/{key}", body, {"x-amz-content-sha256": UNSIGNED}))
        with raw.connect() as dropped:
            dropped.socket.sendall(request.head() + request.body[:-5])
        with raw.connect() as short:
            short.socket.sendall(request.head() + request.body[:-5])
            short.socket.shutdown(socket.SHUT_WR)
            assert short.receive().error == (400, "IncompleteBody")
    assert read(s3, bucket, "k") == b"old"
    with refused(404):
        s3.head_object(Bucket=bucket, Key="new")


def test_expect_continue_is_answered_only_for_a_request_that_may_go_on(raw, bucket):
    expect = {"expect": "100-continue"}
    with raw.connect() as connection:
        for body in [b"", b"value", b""]:
            connection.socket.sendall(raw.sign("PUT", f"/{bucket}/k", body, expect).head())
            assert connection.receive().status == 100
            connection.socket.sendall(body)
            assert connection.receive().status == 200
        connection.socket.sendall(raw.sign("PUT", "/no-such-bucket/k", b"value", expect).head())
        answer = connection.receive()
        assert (answer.error, answer.headers["connection"]) == ((404, "NoSuchBucket"), "close")


def test_boto3_can_put_again_after_an_empty_body(shared, bucket, tmp_path):
    s3 = shared.nodes[0].s3(read_timeout=20)
    for body in [b"", b"value", b"", b"again"]:
        (tmp_path / "file").write_bytes(body)
        s3.upload_file(tmp_path / "file", bucket, "k")
    assert read(s3, bucket, "k") == b"again"


def test_an_unread_body_is_never_taken_for_a_request(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    smuggled = raw.sign("DELETE", f"/{bucket}/k").head()
    with raw.connect() as connection:
        assert connection.send(raw.sign("PUT", "/no-such-bucket/k", smuggled * 20_000)).error == (404, "NoSuchBucket")
        assert connection.input.read() == b""
    assert read(s3, bucket, "k") == b"v"


def test_a_connection_survives_errors_that_leave_nothing_unread(raw, bucket):
    with raw.connect() as connection:
        assert connection.send(raw.sign("HEAD", f"/{bucket}/k")).status == 404
        assert (
            connection.send(raw.sign("PUT", f"/{bucket}/k", b"v", {"content-md5": checksum("md5", b"")})).status == 400
        )
        assert connection.send(raw.sign("GET", f"/{bucket}/k")).status == 404


def test_oversized_documents_and_headers_are_refused(raw, bucket):
    delete, large = f"/{bucket}?delete", b" " * (5 << 20)
    assert raw("POST", delete, large).error == (400, "MaxMessageLengthExceeded")
    assert raw.send(in_http_chunks(raw.sign("POST", delete, large))).error == (400, "MaxMessageLengthExceeded")
    assert raw("POST", delete, b"<Delete>" * 100_000).error == (400, "MalformedXML")
    assert raw("GET", f"/{bucket}", headers={"cookie": "x" * 40_000}).status == 431


def test_stalled_connections_do_not_keep_others_from_being_served(shared, bucket):
    raw = RawClient(shared.nodes[2])
    upload = raw.sign("PUT", f"/{bucket}/stalled", LARGE).head() + b"x"
    with ExitStack() as stack:
        for sent in [b"", b"GET / HTTP/1.1\r\nhost", upload] * 80:
            stack.enter_context(raw.connect()).socket.sendall(sent)
        assert raw("PUT", f"/{bucket}/k", b"small").status == 200
        s3 = raw.node.s3(retries={"total_max_attempts": 5})
        s3.put_object(Bucket=bucket, Key="k", Body=LARGE)
        assert read(s3, bucket, "k") == LARGE


@pytest.mark.parametrize("header", ["content-md5", "x-amz-checksum-crc32"])
def test_a_bucket_setting_verifies_whichever_digest_it_is_sent(raw, bucket, header):
    rule = b"<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule>"
    document, algorithm = b"<CORSConfiguration>%b</CORSConfiguration>" % rule, header.split("-")[-1]
    assert raw("PUT", f"/{bucket}?cors", document, {header: checksum(algorithm, b"other")}).error == (400, "BadDigest")
    assert raw("GET", f"/{bucket}?cors").status == 404
    assert raw("PUT", f"/{bucket}?cors", document, {header: checksum(algorithm, document)}).status == 200


def test_an_anonymous_body_is_unframed_and_verified_too(s3, raw, bucket):
    def put(key, trailer, signed=False, dropped=()):
        request = raw.chunked(
            f"/{bucket}/{key}", [b"va", b"lue"], signed=signed, trailer=("x-amz-checksum-crc32", trailer)
        )
        for name in ["authorization", *dropped]:
            del request.headers[name]
        return raw.send(request)

    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    right = checksum("crc32", b"value")
    assert put("a", right).status == put("b", right, dropped=["x-amz-content-sha256"]).status == 200
    assert put("a", checksum("crc32", b"other")).error == (400, "BadDigest")
    assert put("a", right, signed=True).error == (400, "InvalidArgument")
    assert read(s3, bucket, "a") == read(s3, bucket, "b") == b"value"
