"""Every operation, by every kind of caller."""

import json
import re
from dataclasses import dataclass, field

import pytest

from boto_helpers import read
from cluster import ROOT, Key
from rawclient import RawClient, etag, form_body

BUCKET, OBJECT, UPLOAD = "/{bucket}", "/{bucket}/k", "/{bucket}/k?uploadId={upload}"
ANY = "read|write|owner"
PRIVATE, COPY = {"x-amz-acl": "private"}, {"x-amz-copy-source": "{bucket}/k"}
BYPASS = {"x-amz-bypass-governance-retention": "true"}


def xml(path, text=""):
    names = path.split("/")
    return "".join(f"<{name}>" for name in names) + text + "".join(f"</{name}>" for name in reversed(names))


TAGS = xml("Tagging/TagSet/Tag", xml("Key", "a") + xml("Value", "b"))
CORS = xml("CORSConfiguration/CORSRule", xml("AllowedOrigin", "*") + xml("AllowedMethod", "GET"))
RULE = xml("Status", "Enabled") + xml("Filter/Prefix", "old/") + xml("Expiration/Days", "9")
PARTS = xml("CompleteMultipartUpload/Part", xml("PartNumber", "1") + xml("ETag", etag(b"v")))
RETENTION = xml("Retention", xml("Mode", "GOVERNANCE") + xml("RetainUntilDate", "2099-01-01T00:00:00Z"))
STATEMENT = {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::{bucket}/none"}


@dataclass
class Row:
    operation: str
    # Sets of rights, any of which suffices: `a+b|c`.
    needs: str
    method: str
    target: str
    body: str = ""
    headers: dict = field(default_factory=dict)
    status: int = 200


# In an order in which each succeeds for a caller who may do them all.
TABLE = [
    Row("ListBuckets", "key", "GET", "/"),
    Row("CreateBucket", "create", "PUT", "/{bucket}-new"),
    Row("HeadBucket", ANY, "HEAD", BUCKET),
    Row("GetBucketLocation", ANY, "GET", f"{BUCKET}?location"),
    Row("ListObjects", "read", "GET", BUCKET),
    Row("ListObjectsV2", "read", "GET", f"{BUCKET}?list-type=2"),
    Row("ListObjectVersions", "read", "GET", f"{BUCKET}?versions"),
    Row("ListMultipartUploads", "read", "GET", f"{BUCKET}?uploads"),
    Row("GetObject", "read", "GET", OBJECT),
    Row("GetObject", "read", "GET", f"{OBJECT}?versionId={{version}}"),
    Row("GetObject", "read", "GET", f"{BUCKET}/missing", status=404),
    Row("HeadObject", "read", "HEAD", OBJECT),
    Row("GetObjectAttributes", "read", "GET", f"{OBJECT}?attributes", "", {"x-amz-object-attributes": "ETag"}),
    Row("GetObjectAcl", "read|owner", "GET", f"{OBJECT}?acl"),
    Row("PutObjectAcl", "read+write|owner", "PUT", f"{OBJECT}?acl", "", PRIVATE),
    Row("GetObjectTagging", "read", "GET", f"{OBJECT}?tagging"),
    Row("PutObjectTagging", "write", "PUT", f"{OBJECT}?tagging", TAGS),
    Row("DeleteObjectTagging", "write", "DELETE", f"{OBJECT}?tagging", status=204),
    Row("GetObjectRetention", "read", "GET", f"{OBJECT}?retention"),
    Row("PutObjectRetention", "write", "PUT", f"{OBJECT}?retention", RETENTION),
    Row("GetObjectLegalHold", "read", "GET", f"{OBJECT}?legal-hold"),
    Row("PutObjectLegalHold", "write", "PUT", f"{BUCKET}/held?legal-hold", xml("LegalHold/Status", "ON")),
    Row("PutObjectLegalHold", "write+owner", "PUT", f"{BUCKET}/held?legal-hold", xml("LegalHold/Status", "OFF")),
    Row("PutObject", "write", "PUT", f"{BUCKET}/new", "v"),
    Row("PutObject", "read+write", "PUT", f"{BUCKET}/held", "v", {"if-match": etag(b"v")}),
    Row("PostObject", "write", "POST", BUCKET, status=204),
    Row("CopyObject", "read+write", "PUT", f"{BUCKET}/new", "", COPY),
    Row(
        "CopyObject", "read+write", "PUT", f"{BUCKET}/new", "", {"x-amz-copy-source": "{bucket}/k?versionId={version}"}
    ),
    Row("CopyObject", "write", "PUT", f"{BUCKET}/new", "", {"x-amz-copy-source": "{foreign}/public"}),
    Row("CopyObject", "never", "PUT", f"{BUCKET}/new", "", {"x-amz-copy-source": "{foreign}/private"}),
    Row("CopyObject", "never", "PUT", f"{BUCKET}/new", "", {"x-amz-copy-source": "{foreign}/missing"}),
    Row("CreateMultipartUpload", "write", "POST", f"{BUCKET}/new?uploads"),
    Row("UploadPart", "write", "PUT", f"{UPLOAD}&partNumber=1", "v"),
    Row("UploadPartCopy", "read+write", "PUT", f"{UPLOAD}&partNumber=2", "", COPY),
    Row("UploadPartCopy", "never", "PUT", f"{UPLOAD}&partNumber=2", "", {"x-amz-copy-source": "{foreign}/private"}),
    Row("ListParts", "read|write", "GET", UPLOAD),
    Row("CompleteMultipartUpload", "write", "POST", UPLOAD, PARTS),
    Row("AbortMultipartUpload", "write", "DELETE", f"{OBJECT}?uploadId={{spare}}", status=204),
    Row("DeleteObject", "write", "DELETE", f"{BUCKET}/new", status=204),
    Row("DeleteObject", "write+owner", "DELETE", f"{OBJECT}?versionId={{version}}", "", BYPASS, 204),
    Row("DeleteObjects", "write", "POST", f"{BUCKET}?delete", xml("Delete/Object/Key", "k")),
    Row(
        "PutBucketVersioning", "owner", "PUT", f"{BUCKET}?versioning", xml("VersioningConfiguration/Status", "Enabled")
    ),
    Row("GetBucketVersioning", ANY, "GET", f"{BUCKET}?versioning"),
    Row("GetObjectLockConfiguration", ANY, "GET", f"{BUCKET}?object-lock"),
    Row(
        "PutObjectLockConfiguration",
        "owner",
        "PUT",
        f"{BUCKET}?object-lock",
        xml("ObjectLockConfiguration/ObjectLockEnabled", "Enabled"),
    ),
    Row("GetBucketAcl", ANY, "GET", f"{BUCKET}?acl"),
    Row("PutBucketAcl", "owner", "PUT", f"{BUCKET}?acl", "", PRIVATE),
    Row("GetBucketPolicyStatus", "owner", "GET", f"{BUCKET}?policyStatus"),
]
SETTINGS = [
    ("BucketTagging", "tagging", ANY, TAGS, 204),
    ("BucketLifecycle", "lifecycle", ANY, xml("LifecycleConfiguration/Rule", RULE), 200),
    ("BucketCors", "cors", ANY, CORS, 200),
    ("BucketWebsite", "website", "owner", xml("WebsiteConfiguration/IndexDocument/Suffix", "index.html"), 200),
    ("BucketPolicy", "policy", "owner", json.dumps({"Statement": STATEMENT}), 204),
    ("PublicAccessBlock", "publicAccessBlock", "owner", xml("PublicAccessBlockConfiguration"), 200),
    (
        "BucketOwnershipControls",
        "ownershipControls",
        "owner",
        xml("OwnershipControls/Rule/ObjectOwnership", "ObjectWriter"),
        200,
    ),
]
for name, subresource, readers, document, status in SETTINGS:
    TABLE += [
        Row(f"Get{name}", readers, "GET", f"{BUCKET}?{subresource}"),
        Row(f"Put{name}", "owner", "PUT", f"{BUCKET}?{subresource}", document, status=status),
        Row(f"Delete{name}", "owner", "DELETE", f"{BUCKET}?{subresource}", status=204),
    ]
TABLE.append(Row("DeleteBucket", "owner", "DELETE", BUCKET, status=409))


def test_the_table_and_the_manual_have_every_operation():
    routes = (ROOT / "src/api/s3/route.rs").read_text()
    operations = set(re.findall(r"^ +(\w+),$", routes.split("pub enum Operation {")[1].split("}")[0], re.MULTILINE))
    assert {row.operation for row in TABLE} == operations
    manual = (ROOT / "docs/s3.md").read_text()
    assert [operation for operation in operations if operation not in manual] == []


@pytest.fixture(scope="module")
def foreign(shared, s3):
    """A bucket on which no caller has a right."""
    name = shared.new_bucket()
    s3.put_object(Bucket=name, Key="private", Body=b"v")
    s3.put_object(Bucket=name, Key="public", Body=b"v", ACL="public-read")
    return name


@pytest.mark.parametrize(
    "caller",
    [
        "anonymous",
        "unknown key",
        "wrong secret",
        "key",
        "read",
        "write",
        "owner",
        "read write",
        "read write owner create",
    ],
)
def test_each_operation_needs_its_rights(shared, s3, raw, foreign, caller):
    bucket, held = f"rights-{caller.replace(' ', '-')}", set(caller.split())
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    lock = {
        "ObjectLockMode": "GOVERNANCE",
        "ObjectLockRetainUntilDate": "2098-01-01",
        "ObjectLockLegalHoldStatus": "OFF",
    }
    names = {"bucket": bucket, "foreign": foreign}
    names["version"] = s3.put_object(Bucket=bucket, Key="k", Body=b"v", **lock)["VersionId"]
    names |= {name: s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"] for name in ["upload", "spare"]}
    s3.put_object(Bucket=bucket, Key="held", Body=b"v")

    def fill(text):
        return re.sub(r"\{(\w+)\}", lambda found: names[found[1]], text)

    def state():
        queries = ["versions", "uploads", *(subresource for _, subresource, *_ in SETTINGS)]
        return [raw("GET", f"/{bucket}?{query}").body for query in queries]

    for _, subresource, _, document, status in SETTINGS:
        assert raw("PUT", f"/{bucket}?{subresource}", fill(document).encode()).status == status
    before = state()
    key, code, held = {
        "anonymous": (None, "AccessDenied", set()),
        "unknown key": (Key("GKunknown", shared.key.secret), "InvalidAccessKeyId", set()),
        "wrong secret": (Key(shared.key.id, "wrong"), "SignatureDoesNotMatch", set()),
    }.get(caller) or (
        shared.new_key(bucket, *held - {"key", "create"}, create_bucket="create" in held),
        "AccessDenied",
        held | {"key"},
    )

    for row in TABLE:
        if row.operation == "PostObject":
            form = raw.node.s3(key).generate_presigned_post(bucket, "new") if key else {"fields": {"key": "new"}}
            headers, body = form_body(form["fields"], b"v")
            answer = raw.unsigned("POST", f"/{bucket}", body, headers)
        else:
            headers = {name: fill(value) for name, value in row.headers.items()}
            send = RawClient(raw.node, key) if key else raw.unsigned
            answer = send(row.method, fill(row.target), fill(row.body).encode(), headers)
        if any(set(rights.split("+")) <= held for rights in row.needs.split("|")):
            assert answer.status == row.status, (row, answer)
        else:
            assert answer.error == (403, None if row.method == "HEAD" else code), (row, answer)
    if not held & {"write", "owner"}:
        assert (state(), read(s3, bucket, "k")) == (before, b"v")
