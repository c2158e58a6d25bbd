"""Lifecycle rules, on a cluster whose days last a second."""

from datetime import datetime, timedelta, timezone
from email.utils import format_datetime

import pytest

from boto_helpers import keys, refused, set_versioning, versions
from cluster import Cluster, wait_until
from traffic import put_objects

DAILY = {"Expiration": {"Days": 1}}
LONG_AGO = datetime(2020, 1, 1, tzinfo=timezone.utc)


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("brief"), {"repair": {"lifecycle_day": "1s", "pace": 0}}) as cluster:
        cluster.form(3)
        yield cluster


def set_rules(s3, bucket, *rules):
    rules = [{"Status": "Enabled", "Filter": {}, **rule} for rule in rules]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def versioned_bucket(cluster):
    s3, bucket = cluster.nodes[0].s3(), cluster.new_bucket()
    set_versioning(s3, bucket, "Enabled")
    return s3, bucket


def test_rules_read_back_as_they_were_put(s3, bucket):
    tags = [{"Key": "a", "Value": "1"}, {"Key": "b", "Value": "<"}]
    rules = [
        {"Prefix": "bare/", **DAILY},
        {"Filter": {"Prefix": ""}, "Expiration": {"Date": LONG_AGO}},
        {"Filter": {}, "Expiration": {"ExpiredObjectDeleteMarker": True}},
        {
            "Filter": {"Tag": tags[0]},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 2, "NewerNoncurrentVersions": 3},
        },
        {
            "Filter": {"And": {"Prefix": "p", "Tags": tags, "ObjectSizeGreaterThan": 1, "ObjectSizeLessThan": 9}},
            **DAILY,
        },
        {"Filter": {"Prefix": "u"}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7}},
    ]
    rules = [{"ID": str(number), "Status": "Disabled", **rule} for number, rule in enumerate(rules)]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with refused(404, "NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_a_rule_that_is_not_understood_is_refused(raw, bucket):
    daily = "<Expiration><Days>1</Days></Expiration>"
    tagged = "<Filter><Tag><Key>a</Key><Value>b</Value></Tag></Filter>"
    abort = "<DaysAfterInitiation>1</DaysAfterInitiation>"
    for rule, error in [
        ("<Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition>", (501, "NotImplemented")),
        (f"<Filter><Suffix>.log</Suffix></Filter>{daily}", (400, "MalformedXML")),
        (f"<Filter>logs/</Filter>{daily}", (400, "MalformedXML")),
        (f"<Filter><Prefix>a</Prefix><Prefix>b</Prefix></Filter>{daily}", (400, "MalformedXML")),
        (f"<Prefix>a</Prefix><Filter/>{daily}", (400, "MalformedXML")),
        ("<Expiration><Days>0</Days></Expiration>", (400, "InvalidArgument")),
        ("<Expiration><Date>2030-01-01T01:00:00Z</Date></Expiration>", (400, "InvalidArgument")),
        ("<Filter/>", (400, "InvalidRequest")),
        (f"{tagged}<AbortIncompleteMultipartUpload>{abort}</AbortIncompleteMultipartUpload>", (400, "InvalidRequest")),
    ]:
        document = f"<LifecycleConfiguration><Rule><Status>Enabled</Status>{rule}</Rule></LifecycleConfiguration>"
        assert raw("PUT", f"/{bucket}?lifecycle", document.encode()).error == error, rule
    assert raw("GET", f"/{bucket}?lifecycle").status == 404


def test_answers_say_when_an_object_expires(s3, bucket):
    set_rules(s3, bucket, {"ID": 'old "logs"', "Filter": {"Prefix": "logs/"}, "Expiration": {"Days": 3}})
    written, head = s3.put_object(Bucket=bucket, Key="logs/a"), s3.head_object(Bucket=bucket, Key="logs/a")
    due = head["LastModified"].astimezone(timezone.utc).replace(hour=0, minute=0, second=0) + timedelta(days=4)
    expected = f'expiry-date="{format_datetime(due, usegmt=True)}", rule-id="old%20%22logs%22"'
    assert written["Expiration"] == head["Expiration"] == expected
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="other")


def test_only_what_a_rule_selects_expires(brief):
    s3, bucket = brief.nodes[0].s3(), brief.new_bucket()
    kept = {"off/a": {}, "later/a": {}, "tag/no": {"Tagging": "go=no"}, "size/3": {"Body": "123"}, "other": {}}
    doomed = {"days/a": {}, "date/a": {}, "tag/yes": {"Tagging": "go=yes&x=y"}, "size/4": {"Body": "1234"}, "z": {}}
    for key, options in (kept | doomed).items():
        s3.put_object(Bucket=bucket, Key=key, **options)
    set_rules(
        s3,
        bucket,
        {"Filter": {"Prefix": "off/"}, "Status": "Disabled", **DAILY},
        {"Filter": {"Prefix": "later/"}, "Expiration": {"Days": 1000}},
        {"Filter": {"Prefix": "days/"}, **DAILY},
        {"Filter": {"Prefix": "date/"}, "Expiration": {"Date": LONG_AGO}},
        {"Filter": {"Tag": {"Key": "go", "Value": "yes"}}, **DAILY},
        {"Filter": {"And": {"Prefix": "size/", "ObjectSizeGreaterThan": 3}}, **DAILY},
        {"Filter": {"Prefix": "z"}, **DAILY},
    )
    wait_until(lambda: keys(s3, bucket).isdisjoint(doomed), "the objects to expire")
    assert keys(s3, bucket) == set(kept)


def test_an_expired_key_gets_a_marker_then_loses_its_versions_and_then_the_marker(brief):
    s3, bucket = versioned_bucket(brief)
    version = s3.put_object(Bucket=bucket, Key="k")["VersionId"]
    set_rules(s3, bucket, DAILY)
    wait_until(lambda: not keys(s3, bucket), "a delete marker")
    assert versions(s3, bucket)[0] == [version]
    noncurrent = {"NoncurrentVersionExpiration": {"NoncurrentDays": 1}}
    set_rules(s3, bucket, {"Expiration": {"ExpiredObjectDeleteMarker": True}, **noncurrent})
    wait_until(lambda: versions(s3, bucket) == [[], []], "the key to go")


def test_the_current_the_newest_and_the_locked_versions_stay(brief):
    s3, bucket = versioned_bucket(brief)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    until = datetime.now(timezone.utc) + timedelta(hours=1)
    held, retained = {"ObjectLockLegalHoldStatus": "ON"}, {"ObjectLockMode": "GOVERNANCE"}
    locks = [{}, held, retained | {"ObjectLockRetainUntilDate": until}, {}, {}, {}, {}]
    ids = [s3.put_object(Bucket=bucket, Key="k", **lock)["VersionId"] for lock in locks]
    set_rules(s3, bucket, {"NoncurrentVersionExpiration": {"NoncurrentDays": 1, "NewerNoncurrentVersions": 2}})
    wait_until(lambda: {ids[0], ids[3]}.isdisjoint(versions(s3, bucket)[0]), "old versions to go")
    assert versions(s3, bucket) == [[ids[at] for at in (6, 5, 4, 2, 1)], []]


def test_old_uploads_are_aborted(brief):
    s3, bucket = brief.nodes[0].s3(), brief.new_bucket()
    for key in "keep", "tmp/a", "tmp/a":
        s3.create_multipart_upload(Bucket=bucket, Key=key)
    set_rules(s3, bucket, {"Filter": {"Prefix": "tmp/"}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}})
    wait_until(lambda: [upload["Key"] for upload in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["keep"])


def test_a_pass_of_several_pages_is_finished_after_a_crash(new_cluster):
    (node,) = (cluster := new_cluster({"repair": {"lifecycle_day": "1s", "pace": 1000}})).form(1)
    s3, bucket = node.s3(), cluster.new_bucket()
    put_objects(node, bucket, 300, 1)
    set_rules(s3, bucket, {"Expiration": {"Date": LONG_AGO}})
    wait_until(lambda: len(keys(s3, bucket)) < 300, "the pass to begin")
    node.kill()
    # No new pass is due for years, so only the saved one can do the rest.
    node.configure({"repair": {"lifecycle_day": "36000d", "pace": 0}})
    node.start()
    wait_until(lambda: not keys(node.s3(), bucket), "the pass to end")
