"""What browsers send: POST forms and cross-origin requests."""

import json
import os

import pytest

from boto_helpers import keys, read, refused
from rawclient import Request, b64, checksum, etag, form_body

DENIED = (403, "AccessDenied")
ORIGIN = {"origin": "https://app.example.test"}


def with_fields(form, fields):
    return form | {"fields": {name: value for name, value in (form["fields"] | fields).items() if value is not None}}


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_stores_its_file_and_fields(shared, s3, raw, bucket, version):
    tagging = "<Tagging><TagSet><Tag><Key>a b</Key><Value>c+d</Value></Tag></TagSet></Tagging>"
    fields = {"acl": "public-read", "Content-Type": "image/png", "x-amz-meta-a": "b", "tagging": tagging}
    fields["success_action_status"] = "201"
    signer, body = shared.nodes[0].s3(signature_version=version), b"\r\n--" + os.urandom(2_500_000) + b"\r\n"
    form = signer.generate_presigned_post(
        bucket, "up/${filename}", dict(fields), [dict([pair]) for pair in fields.items()]
    )
    answer = raw.post_form(form, body, "a é.png")
    assert (answer.status, answer.text("Key"), answer.text("ETag")) == (201, "up/a é.png", etag(body))
    stored = raw.unsigned("GET", answer.headers["location"])
    assert (stored.body, stored.headers["content-type"], stored.headers["x-amz-meta-a"]) == (body, "image/png", "b")
    assert s3.get_object_tagging(Bucket=bucket, Key="up/a é.png")["TagSet"] == [{"Key": "a b", "Value": "c+d"}]

    forged = b64(json.dumps({"expiration": "2099-01-01T00:00:00Z", "conditions": [{"bucket": bucket}]}).encode())
    assert raw.post_form(with_fields(form, {"policy": forged}), b"v").error == (403, "SignatureDoesNotMatch")


def test_a_form_that_breaks_its_policy_stores_nothing(shared, s3, raw, bucket):
    conditions = [["content-length-range", 2, 300_000], ["starts-with", "$Content-Type", "image/"]]
    form = s3.generate_presigned_post(bucket, "up/${filename}", {"Content-Type": "image/png"}, conditions)
    for fields, body, expected in [
        ({}, b"v", (400, "EntityTooSmall")),
        ({}, bytes(300_001), (400, "EntityTooLarge")),
        ({"key": "elsewhere"}, b"value", DENIED),
        ({"key": None}, b"value", (400, "InvalidArgument")),
        ({"KEY": "elsewhere"}, b"value", (400, "MalformedPOSTRequest")),
        ({"Content-Type": "image/png, text/html"}, b"value", DENIED),
        ({"Content-Type": None}, b"value", DENIED),
        ({"acl": "public-read"}, b"value", DENIED),
        ({"x-amz-checksum-crc32": checksum("crc32", b"other")}, b"value", (400, "BadDigest")),
        ({"x-amz-signature": None}, b"value", (400, "InvalidArgument")),
    ]:
        assert raw.post_form(with_fields(form, fields), body).error == expected, fields
    assert raw.post_form(form | {"url": f"/{shared.new_bucket()}"}, b"value").error == DENIED
    assert raw.post_form(s3.generate_presigned_post(bucket, "k", ExpiresIn=-5), b"value").error == DENIED
    reader = shared.nodes[0].s3(shared.new_key(bucket, "read"))
    assert raw.post_form(reader.generate_presigned_post(bucket, "k"), b"value").error == DENIED
    headers, body = form_body(form["fields"], b"value")
    assert raw.unsigned("POST", form["url"], body[:-20], headers).error == (400, "MalformedPOSTRequest")
    assert keys(s3, bucket) == set()

    # The policy does not cover the request's own headers, so they must not count.
    assert raw.unsigned("POST", form["url"], body, headers | {"x-amz-acl": "public-read"}).status == 204
    assert raw.unsigned("GET", f"/{bucket}/up/file").error == DENIED


def test_a_form_is_refused_before_its_file_arrives(s3, raw, bucket):
    form = s3.generate_presigned_post(bucket, "k")
    for fields, expected in [
        ({"x-amz-signature": "0" * 64}, (403, "SignatureDoesNotMatch")),
        ({"x-ignore-padding": "x" * 30_000}, (400, "MaxPostPreDataLengthExceededError")),
    ]:
        headers, body = form_body(form["fields"] | fields, b"")
        start = Request("POST", f"/{bucket}", raw.host | headers | {"content-length": str(1 << 30)}, body[:-20])
        assert raw.send(start).error == expected


def test_a_form_redirects_once_it_is_stored(s3, raw, bucket):
    redirect = {"success_action_redirect": "https://app.example.test/done?a=1"}
    answer = raw.post_form(s3.generate_presigned_post(bucket, "a&b", dict(redirect), [redirect]), b"v")
    query = f"a=1&bucket={bucket}&key=a%26b&etag=%22{etag(b'v')[1:-1]}%22"
    assert (answer.status, answer.headers["location"]) == (303, f"https://app.example.test/done?{query}")


@pytest.fixture
def rules(s3, bucket):
    made = [
        {
            "AllowedOrigins": ["https://*.example.test"],
            "AllowedMethods": ["PUT", "POST"],
            "AllowedHeaders": ["Content-Type", "x-amz-*"],
            "ExposeHeaders": ["ETag"],
            "MaxAgeSeconds": 60,
        },
        {"ID": "anyone", "AllowedOrigins": ["*"], "AllowedMethods": ["GET"]},
    ]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": made})
    return made


def cors(answer):
    return {name.removeprefix("access-control-"): value for name, value in answer.headers.items() if "access-" in name}


def test_a_preflight_is_answered_by_the_first_rule_that_allows_all_of_it(s3, raw, bucket, rules):
    def preflight(method, headers="", origin=ORIGIN):
        asked = {"access-control-request-method": method, "access-control-request-headers": headers}
        return raw.unsigned("OPTIONS", raw.presign(method, f"/{bucket}/k?uploads"), headers=origin | asked)

    assert cors(preflight("POST", "content-type, X-Amz-Date")) == {
        "allow-origin": ORIGIN["origin"],
        "allow-credentials": "true",
        "allow-methods": "PUT, POST",
        "allow-headers": "content-type, x-amz-date",
        "expose-headers": "ETag",
        "max-age": "60",
    }
    assert cors(preflight("GET")) == {"allow-origin": "*", "allow-methods": "GET"}
    for answer in [
        preflight("DELETE"),
        preflight("PUT", "range"),
        preflight("PUT", "", {"origin": "https://other.test"}),
    ]:
        assert (answer.status, cors(answer)) == (403, {})
    assert preflight("GET", "", {}).status == 400
    s3.delete_bucket_cors(Bucket=bucket)
    assert preflight("GET").status == 403


def test_a_multipart_upload_from_a_browser_sees_its_etags_and_its_errors(s3, raw, bucket, rules):
    upload = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    url = raw.presign("PUT", f"/{bucket}/k?partNumber=1&uploadId={upload}")
    stored = raw.unsigned("PUT", url, b"v", ORIGIN)
    for status, answer in [
        (200, stored),
        (403, raw.unsigned("PUT", url.replace("partNumber=1", "partNumber=2"), b"v", ORIGIN)),
        (404, raw.unsigned("PUT", raw.presign("PUT", f"/{bucket}/k?partNumber=1&uploadId=0"), b"v", ORIGIN)),
        (412, raw.unsigned("POST", f"/{bucket}", b"v", ORIGIN)),
    ]:
        assert (answer.status, cors(answer)["allow-origin"], cors(answer)["expose-headers"]) == (
            status,
            ORIGIN["origin"],
            "ETag",
        )
        assert "Origin" in answer.headers["vary"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": stored.headers["etag"]}]}
    s3.complete_multipart_upload(Bucket=bucket, Key="k", UploadId=upload, MultipartUpload=parts)
    assert read(s3, bucket, "k") == b"v"
    assert raw.unsigned("GET", f"/{bucket}/k", headers=ORIGIN).error == DENIED
    assert cors(raw("PUT", f"/{bucket}/k", b"v", {"origin": "https://other.test"})) == {}
    # Or a cache would give this answer, which allows no origin, to a page that has one.
    assert "Origin" in raw("GET", f"/{bucket}/k").headers["vary"]


def test_bad_cors_rules_leave_the_old_ones(s3, bucket, rules):
    for bad, code in [
        ([rules[1] | {"AllowedMethods": ["PATCH"]}], "InvalidRequest"),
        ([rules[1] | {"AllowedOrigins": ["*.*"]}], "InvalidRequest"),
        ([rules[1] | {"ExposeHeaders": ["a\r\nb: c"]}], "InvalidRequest"),
        ([rules[1]] * 101, "MalformedXML"),
        ([rules[1] | {"ID": "x" * 70_000}], "MaxMessageLengthExceeded"),
    ]:
        with refused(400, code):
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": bad})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules


def test_a_form_refuses_what_it_would_not_act_on(s3, raw, bucket):
    for field in [{"x-amz-copy-source": f"{bucket}/a"}, {"x-amz-content-sha256": "0" * 64}, {"If-None-Match": "*"}]:
        form = s3.generate_presigned_post(bucket, "k", dict(field), [field])
        assert raw.post_form(form, b"v").error == (501, "NotImplemented"), field
    form = s3.generate_presigned_post(bucket, "k")
    headers, body = form_body(form["fields"], b"v")
    for header, expected in [
        ({"x-amz-server-side-encryption-customer-algorithm": "AES256"}, (400, "InvalidArgument")),
        ({"x-amz-object-lock-legal-hold": "ON"}, (400, "InvalidArgument")),
        ({"x-amz-expected-bucket-owner": "another"}, DENIED),
    ]:
        assert raw.unsigned("POST", form["url"], body, headers | header).error == expected, header
    assert keys(s3, bucket) == set()
