"""No request removes a protected version or shortens compliance retention."""

import secrets
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import pytest
from botocore.exceptions import ClientError

from boto_helpers import read, refused, set_versioning
from cluster import wait_until

BYPASS = {"BypassGovernanceRetention": True}


def from_now(**span):
    return datetime.now(timezone.utc).replace(microsecond=0) + timedelta(**span)


@pytest.fixture
def locked(s3):
    name = f"locked-{secrets.token_hex(6)}"
    s3.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    return name


def put(s3, bucket, mode=None, until=None, **options):
    """Gives the arguments that name the new version."""
    if mode:
        options |= {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until or from_now(days=1)}
    version = s3.put_object(Bucket=bucket, Key="k", Body=b"kept", **options)["VersionId"]
    return {"Bucket": bucket, "Key": "k", "VersionId": version}


def succeeds(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        assert error.response["ResponseMetadata"]["HTTPStatusCode"] in (403, 404), error
        return False
    return True


def test_compliance_retention_yields_to_nobody(s3, locked):
    until = from_now(days=1)
    version = put(s3, locked, "COMPLIANCE", until)
    with refused(403, "AccessDenied"):
        s3.delete_object(**version, **BYPASS)
    batch = {"Objects": [{"Key": "k", "VersionId": version["VersionId"]}]}
    assert s3.delete_objects(Bucket=locked, Delete=batch, **BYPASS)["Errors"][0]["Code"] == "AccessDenied"
    for weaker in (
        {},
        {"Mode": "GOVERNANCE", "RetainUntilDate": until},
        {"Mode": "COMPLIANCE", "RetainUntilDate": from_now(hours=1)},
    ):
        with refused(403, "AccessDenied"):
            s3.put_object_retention(**version, Retention=weaker, **BYPASS)
    with refused(409, "InvalidBucketState"):
        set_versioning(s3, locked, "Suspended")
    s3.put_object(Bucket=locked, Key="k", Body=b"ransom")
    s3.delete_object(Bucket=locked, Key="k")
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=locked)

    longer = {"Mode": "COMPLIANCE", "RetainUntilDate": from_now(days=2)}
    s3.put_object_retention(**version, Retention=longer)
    assert s3.get_object_retention(**version)["Retention"] == longer
    assert read(s3, locked, "k", VersionId=version["VersionId"]) == b"kept"


def test_retention_ends_at_its_date(s3, locked):
    until = from_now(seconds=3)
    version = put(s3, locked, "COMPLIANCE", until)
    wait_until(lambda: succeeds(s3.delete_object, **version), "the retention to end")
    assert datetime.now(timezone.utc) >= until


def test_a_governance_bypass_needs_the_header_and_the_right(shared, s3, locked):
    version = put(s3, locked, "GOVERNANCE")
    writer = shared.nodes[1].s3(shared.new_key(locked, "read", "write"))
    for client, header in (s3, {}), (writer, BYPASS):
        with refused(403, "AccessDenied"):
            client.delete_object(**version, **header)
        with refused(403, "AccessDenied"):
            client.put_object_retention(**version, Retention={}, **header)
    s3.delete_object(**version, **BYPASS)
    assert "Versions" not in s3.list_object_versions(Bucket=locked)


def test_a_legal_hold_lasts_until_an_owner_lifts_it(shared, s3, locked):
    writer = shared.nodes[1].s3(shared.new_key(locked, "read", "write"))
    version = put(writer, locked, ObjectLockLegalHoldStatus="ON")
    assert s3.head_object(**version)["ObjectLockLegalHoldStatus"] == "ON"
    with refused(403, "AccessDenied"):
        s3.delete_object(**version, **BYPASS)
    with refused(403, "AccessDenied"):
        writer.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": "OFF"}
    writer.delete_object(**version)


def test_the_default_covers_every_kind_of_write_and_no_lock_is_copied(shared, s3, locked):
    source = put(s3, locked, "COMPLIANCE", from_now(days=9), ObjectLockLegalHoldStatus="ON")
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}}
    s3.put_object_lock_configuration(Bucket=locked, ObjectLockConfiguration=configuration)
    s3 = shared.nodes[2].s3()
    assert s3.get_object_lock_configuration(Bucket=locked)["ObjectLockConfiguration"] == configuration

    s3.put_object(Bucket=locked, Key="put")
    s3.copy_object(Bucket=locked, Key="copy", CopySource=source)
    upload = {"Bucket": locked, "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    for key in "put", "copy", "parts":
        head = s3.head_object(Bucket=locked, Key=key)
        assert (head["ObjectLockMode"], head.get("ObjectLockLegalHoldStatus")) == ("GOVERNANCE", None)
        assert from_now(hours=47) < head["ObjectLockRetainUntilDate"] < from_now(hours=49)


def test_a_lock_that_cannot_be_kept_is_refused(s3, bucket, locked):
    with refused(400, "InvalidRequest"):
        put(s3, bucket, "COMPLIANCE")
    with refused(400, "InvalidRequest"):
        s3.create_multipart_upload(Bucket=bucket, Key="k", ObjectLockLegalHoldStatus="ON")
    with refused(409, "InvalidBucketState"):
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    with refused(400, "InvalidArgument"):
        put(s3, locked, "COMPLIANCE", from_now(days=-1))
    with refused(400, "InvalidArgument"):
        put(s3, locked, ObjectLockMode="COMPLIANCE")
    assert [s3.list_objects_v2(Bucket=name)["KeyCount"] for name in (bucket, locked)] == [0, 0]


def test_of_a_lock_and_a_delete_that_race_exactly_one_succeeds(shared, s3, locked):
    locker, deleter = (node.s3() for node in shared.nodes[1:])
    with ThreadPoolExecutor(2) as pool:
        for _ in range(15):
            version = put(s3, locked)
            held = pool.submit(succeeds, locker.put_object_legal_hold, **version, LegalHold={"Status": "ON"})
            deleted = pool.submit(succeeds, deleter.delete_object, **version)
            assert held.result() != deleted.result()
            assert succeeds(s3.head_object, **version) == held.result()
