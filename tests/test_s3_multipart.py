"""Multipart uploads."""

import hashlib
import random

import pytest

from boto_helpers import read, refused
from rawclient import b64, checksum, digest, etag

FIRST = random.Random(2).randbytes((5 << 20) + 3)
LAST = b"the last part may be small"
WHOLE = FIRST + LAST


def multipart_etag(*parts):
    return f'"{hashlib.md5(b"".join(digest("md5", part) for part in parts)).hexdigest()}-{len(parts)}"'


class Upload:
    def __init__(self, s3, bucket, key="k", **options):
        self.s3 = s3
        self.id = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"]
        self.names = {"Bucket": bucket, "Key": key, "UploadId": self.id}
        self.target = f"/{bucket}/{key}?uploadId={self.id}"

    def put(self, number, body):
        return {"PartNumber": number, "ETag": self.s3.upload_part(**self.names, PartNumber=number, Body=body)["ETag"]}

    def complete(self, *parts, **options):
        return self.s3.complete_multipart_upload(**self.names, MultipartUpload={"Parts": parts}, **options)


def test_parts_from_any_node_and_in_any_order_make_one_object(shared, s3, bucket):
    upload = Upload(s3, bucket, ContentType="text/plain", Metadata={"a": "b"})
    upload.put(3, b"replaced")
    upload.put(5, b"left out")
    upload.s3 = shared.nodes[1].s3()
    last, first = upload.put(9, LAST), upload.put(3, FIRST)
    assert first["ETag"] == etag(FIRST)
    with refused(404):
        s3.head_object(Bucket=bucket, Key="k")
    upload.s3 = shared.nodes[2].s3()
    assert upload.complete(first, last)["ETag"] == multipart_etag(FIRST, LAST)
    answer = s3.get_object(Bucket=bucket, Key="k")
    assert (answer["Body"].read(), answer["ContentType"], answer["Metadata"]) == (WHOLE, "text/plain", {"a": "b"})
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ETag"] == answer["ETag"] == multipart_etag(FIRST, LAST)
    assert read(s3, bucket, "k", Range=f"bytes={len(FIRST) - 2}-{len(FIRST) + 2}") == FIRST[-2:] + LAST[:3]
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_completing_again_gives_the_same_answer(s3, bucket):
    upload = Upload(s3, bucket)
    part = upload.put(1, LAST)
    assert upload.complete(part)["ETag"] == upload.complete(part)["ETag"] == multipart_etag(LAST)


def test_an_object_reads_by_part_number(s3, raw, bucket):
    upload = Upload(s3, bucket)
    upload.complete(upload.put(1, FIRST), upload.put(2, LAST))
    answer = s3.get_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (answer["Body"].read(), answer["PartsCount"]) == (LAST, 2)
    assert answer["ContentRange"] == f"bytes {len(FIRST)}-{len(WHOLE) - 1}/{len(WHOLE)}"
    assert s3.head_object(Bucket=bucket, Key="k", PartNumber=1)["ContentLength"] == len(FIRST)
    s3.put_object(Bucket=bucket, Key="plain", Body=b"v")
    assert read(s3, bucket, "plain", PartNumber=1) == b"v"
    assert raw("GET", f"/{bucket}/k?partNumber=3").error == (416, "InvalidPartNumber")
    assert raw("GET", f"/{bucket}/plain?partNumber=2").error == (416, "InvalidPartNumber")
    assert raw("GET", f"/{bucket}/k?partNumber=1", headers={"range": "bytes=0-1"}).error == (400, "InvalidRequest")


@pytest.mark.parametrize("quote", ["", '"', "&quot;", "&#34;"])
def test_part_etags_are_taken_in_any_quoting(s3, raw, bucket, quote):
    upload = Upload(s3, bucket)
    tag = upload.put(1, LAST)["ETag"].replace('"', quote)
    part = f"<Part><ETag>{tag}</ETag><PartNumber>1</PartNumber></Part>"
    answer = raw("POST", upload.target, f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode())
    assert answer.text("ETag") == multipart_etag(LAST)


def test_a_wrong_completion_changes_nothing(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = Upload(s3, bucket)
    one, two, three = upload.put(1, FIRST), upload.put(2, LAST), upload.put(3, LAST)
    for parts, code in [
        ([], "MalformedXML"),
        ([two, one], "InvalidPartOrder"),
        ([one, one], "InvalidPartOrder"),
        ([one, {**two, "PartNumber": 4}], "InvalidPart"),
        ([one, {**two, "ETag": one["ETag"]}], "InvalidPart"),
        ([one, {**two, "ETag": "nonsense"}], "InvalidPart"),
        ([two, three], "EntityTooSmall"),
    ]:
        with refused(400, code):
            upload.complete(*parts)
    with refused(400, "InvalidRequest"):
        upload.complete(one, two, MpuObjectSize=1)
    assert read(s3, bucket, "k") == b"old"
    upload.complete(one, two, MpuObjectSize=len(WHOLE))
    assert read(s3, bucket, "k") == WHOLE


def test_an_aborted_or_foreign_upload_is_unknown(shared, s3, raw, bucket):
    upload = Upload(s3, bucket)
    part = upload.put(1, LAST)
    for target in [f"/{bucket}/other", f"/{shared.new_bucket()}/k"]:
        assert raw("PUT", f"{target}?uploadId={upload.id}&partNumber=1").error == (404, "NoSuchUpload")
    assert raw("GET", f"/{bucket}/k?uploadId=nonsense").error == (404, "NoSuchUpload")
    for number in ["0", "10001", "x", ""]:
        assert raw("PUT", f"{upload.target}&partNumber={number}").error == (400, "InvalidArgument")
    assert raw("DELETE", upload.target).status == 204
    for call in [lambda: upload.put(2, LAST), lambda: upload.complete(part), lambda: s3.list_parts(**upload.names)]:
        with refused(404, "NoSuchUpload"):
            call()


def test_parts_are_listed_page_by_page(s3, bucket):
    upload = Upload(s3, bucket)
    for number in [300, 2, 10000, 1]:
        upload.put(number, b"x" * number)
    pages = s3.get_paginator("list_parts").paginate(**upload.names, PaginationConfig={"PageSize": 3})
    listed = [[(part["PartNumber"], part["Size"], part["ETag"]) for part in page["Parts"]] for page in pages]
    assert listed == [[(n, n, etag(b"x" * n)) for n in numbers] for numbers in [[1, 2, 300], [10000]]]


@pytest.mark.parametrize("size", [1, 2, 1000])
def test_uploads_are_listed_at_once_on_another_node(shared, s3, bucket, size):
    started = [(key, Upload(s3, bucket, key).id) for key in ["a", "a", "a", "d/1", "d/2", "e f"]]
    paginator = shared.nodes[1].s3().get_paginator("list_multipart_uploads")

    def listed(**options):
        result = paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": size}, **options).build_full_result()
        uploads = [(upload["Key"], upload["UploadId"]) for upload in result.get("Uploads", [])]
        return uploads, [found["Prefix"] for found in result.get("CommonPrefixes", [])]

    assert listed() == (started, [])
    assert listed(Prefix="d/") == (started[3:5], [])
    assert listed(Delimiter="/") == (started[:3] + started[5:], ["d/"])
    assert s3.list_multipart_uploads(Bucket=bucket, KeyMarker="d/2", EncodingType="url")["Uploads"][0]["Key"] == "e%20f"


def test_parts_can_be_copied(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=WHOLE)
    upload = Upload(s3, bucket, ChecksumAlgorithm="CRC32")

    def copy(number, **options):
        answer = s3.upload_part_copy(**upload.names, PartNumber=number, CopySource=f"{bucket}/source", **options)
        return {"PartNumber": number, **{name: answer["CopyPartResult"][name] for name in ["ETag", "ChecksumCRC32"]}}

    parts = [copy(1), copy(2, CopySourceRange="bytes=1000-1999")]
    assert parts[1] == {
        "PartNumber": 2,
        "ETag": etag(WHOLE[1000:2000]),
        "ChecksumCRC32": checksum("crc32", WHOLE[1000:2000]),
    }
    with refused(416, "InvalidRange"):
        copy(3, CopySourceRange=f"bytes=0-{len(WHOLE)}")
    with refused(400, "InvalidArgument"):
        copy(3, CopySourceRange="bytes=5-")
    with refused(412, "PreconditionFailed"):
        copy(3, CopySourceIfMatch='"stale"')
    upload.complete(*parts)
    s3.copy_object(Bucket=bucket, Key="again", CopySource=f"{bucket}/k")
    assert read(s3, bucket, "k") == read(s3, bucket, "again", ChecksumMode="ENABLED") == WHOLE + WHOLE[1000:2000]


@pytest.mark.parametrize(
    ("algorithm", "asked", "kind"),
    [
        ("crc32", None, "COMPOSITE"),
        ("sha256", None, "COMPOSITE"),
        ("crc32", "FULL_OBJECT", "FULL_OBJECT"),
        ("crc64nvme", None, "FULL_OBJECT"),
    ],
)
def test_checksums_in_trailers_make_the_checksum_of_the_object(s3, raw, bucket, algorithm, asked, kind):
    upload = Upload(s3, bucket, ChecksumAlgorithm=algorithm.upper(), **({"ChecksumType": asked} if asked else {}))
    header, field = f"x-amz-checksum-{algorithm}", f"Checksum{algorithm.upper()}"
    sums, parts = [digest(algorithm, FIRST), digest(algorithm, LAST)], []
    for number, (body, value) in enumerate(zip([FIRST, LAST], map(b64, sums), strict=True), 1):
        answer = raw.send(
            raw.chunked(f"{upload.target}&partNumber={number}", [body], signed=False, trailer=(header, value))
        )
        parts.append({"PartNumber": number, "ETag": answer.headers["etag"], field: answer.headers[header]})
    assert [part[field] for part in s3.list_parts(**upload.names)["Parts"]] == list(map(b64, sums))

    with refused(400, "InvalidPart"):
        upload.complete(parts[0], {**parts[1], field: parts[0][field]})
    with refused(400, "BadDigest"):
        upload.complete(*parts, **{field: parts[0][field]})
    whole = checksum(algorithm, WHOLE) if kind == "FULL_OBJECT" else checksum(algorithm, b"".join(sums)) + "-2"
    done = upload.complete(*parts, **{field: whole})
    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (done[field], done["ChecksumType"]) == (head[field], head["ChecksumType"]) == (whole, kind)


def test_checksums_that_cannot_work_are_refused(s3, raw, bucket):
    for algorithm, kind in [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")]:
        with refused(400, "InvalidRequest"):
            Upload(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA1")
    other = {"x-amz-checksum-crc32": checksum("crc32", LAST)}
    assert raw("PUT", f"{upload.target}&partNumber=1", LAST, other).error == (400, "InvalidRequest")
