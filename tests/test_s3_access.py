"""ACLs, bucket policies, the public access block and ownership."""

import json

import pytest

from boto_helpers import read, refused, set_versioning
from cluster import wait_until
from rawclient import RawClient

EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
DENIED = (403, "AccessDenied")


@pytest.fixture(scope="module")
def guest_key(shared):
    """A key with no rights on any of these tests' buckets."""
    return shared.new_key()


@pytest.fixture(scope="module")
def guest(shared, guest_key):
    return shared.nodes[2].s3(guest_key)


def statement(bucket, actions, path="/*", effect="Allow", principal="*", **more):
    actions = [f"s3:{action}" for action in actions.split()]
    return {
        "Effect": effect,
        "Principal": principal,
        "Action": actions,
        "Resource": f"arn:aws:s3:::{bucket}{path}",
    } | more


def put_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": statements}))


def anonymous_statuses(shared, target):
    """What each node answers."""
    return {RawClient(node).unsigned("GET", target).status for node in shared.nodes}


def grants(answer):
    return [(grant["Grantee"].get("URI") or grant["Grantee"]["ID"], grant["Permission"]) for grant in answer["Grants"]]


def test_an_object_is_public_only_while_its_acl_says_so(shared, bucket):
    key = shared.new_key(bucket, "read", "write")
    app, names = shared.nodes[0].s3(key), {"Bucket": bucket, "Key": "k"}
    app.put_object(**names, Body=b"v", ACL="public-read")
    assert anonymous_statuses(shared, f"/{bucket}/k") == {200}
    assert grants(app.get_object_acl(**names)) == [(EVERYONE, "READ"), (key.id, "FULL_CONTROL")]
    app.copy_object(Bucket=bucket, Key="copy", CopySource=names)
    assert anonymous_statuses(shared, f"/{bucket}/copy") == {403}

    before = app.head_object(**names)
    app.put_object_acl(**names, ACL="private")
    assert anonymous_statuses(shared, f"/{bucket}/k") == {403}
    assert app.head_object(**names)["LastModified"] == before["LastModified"]
    app.put_object_acl(**names, GrantRead=f'uri="{EVERYONE}"')
    assert anonymous_statuses(shared, f"/{bucket}/k") == {200}
    app.put_object(**names, Body=b"next")
    assert anonymous_statuses(shared, f"/{bucket}/k") == {403}

    upload = names | {"UploadId": app.create_multipart_upload(**names, ACL="public-read")["UploadId"]}
    part = {"PartNumber": 1, "ETag": app.upload_part(**upload, PartNumber=1, Body=b"v")["ETag"]}
    app.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert anonymous_statuses(shared, f"/{bucket}/k") == {200}


def test_each_version_has_its_own_acl_and_needs_its_own_action(s3, raw, bucket):
    set_versioning(s3, bucket, "Enabled")
    old, new = (s3.put_object(Bucket=bucket, Key="k", Body=body)["VersionId"] for body in [b"old", b"new"])
    put_policy(s3, bucket, statement(bucket, "GetObject DeleteObject"))
    assert raw.unsigned("GET", f"/{bucket}/k").body == b"new"
    for method in ["GET", "DELETE"]:
        assert raw.unsigned(method, f"/{bucket}/k?versionId={old}").error == DENIED
    s3.put_object_acl(Bucket=bucket, Key="k", VersionId=old, ACL="public-read")
    assert raw.unsigned("GET", f"/{bucket}/k?versionId={old}").body == b"old"
    assert raw.unsigned("GET", f"/{bucket}/k?versionId={new}").error == DENIED


def test_an_acl_that_we_cannot_keep_changes_nothing(s3, raw, guest, guest_key, bucket):
    s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read")
    acl = {name: s3.get_bucket_acl(Bucket=bucket)[name] for name in ["Owner", "Grants"]}
    s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy=acl)
    to_guest = {"Grantee": {"Type": "CanonicalUser", "ID": guest_key.id}, "Permission": "WRITE"}
    with refused(501, "NotImplemented"):
        s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy=acl | {"Grants": [to_guest]})
    with refused(400, "InvalidArgument"):
        s3.put_bucket_acl(Bucket=bucket, ACL="public")
    assert s3.get_bucket_acl(Bucket=bucket)["Grants"] == acl["Grants"]
    assert guest.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    assert raw.unsigned("GET", f"/{bucket}").error == DENIED


def test_only_who_may_list_learns_that_a_key_is_missing(shared, s3, raw, bucket):
    set_versioning(s3, bucket, "Enabled")
    for key in ["private", "secret", "deleted"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"v", Tagging=f"kind={key}")
    s3.delete_object(Bucket=bucket, Key="deleted")

    def answers(client, method, query=""):
        replies = [client(method, f"/{bucket}/{key}{query}") for key in ["private", "secret", "deleted", "missing"]]
        return {(reply.status, reply.text("Message"), frozenset(reply.headers)) for reply in replies}

    def tagged(kind):
        return {"StringEquals": {"s3:ExistingObjectTag/kind": kind}}

    actions = "GetObject GetObjectAcl PutObjectAcl GetObjectTagging DeleteObjectTagging"
    allow = statement(bucket, actions, Condition=tagged("public"))
    put_policy(s3, bucket, allow, statement(bucket, actions, effect="Deny", Condition=tagged("secret")))
    for client in [raw.unsigned, RawClient(raw.node, shared.new_key())]:
        for request in [("GET", ""), ("GET", "?acl"), ("PUT", "?acl"), ("GET", "?tagging"), ("DELETE", "?tagging")]:
            ((status, _, _),) = answers(client, *request)
            assert status == 403
    assert s3.get_object_tagging(Bucket=bucket, Key="private")["TagSet"] == [{"Key": "kind", "Value": "private"}]

    put_policy(s3, bucket, statement(bucket, "GetObject"))
    assert raw.unsigned("GET", f"/{bucket}/missing?prefix=x").error == DENIED
    put_policy(s3, bucket, statement(bucket, "ListBucket", "", Condition={"StringLike": {"s3:prefix": "mis*"}}))
    assert raw.unsigned("GET", f"/{bucket}/missing").error == (404, "NoSuchKey")
    assert raw.unsigned("GET", f"/{bucket}/deleted?prefix=missing").error == DENIED
    assert [raw.unsigned("GET", f"/{bucket}{query}").status for query in ["?prefix=mist", "?prefix=m", ""]] == [
        200,
        403,
        403,
    ]


def test_a_policy_comes_and_goes_on_every_node_at_once(shared, s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="public/k", Body=b"v", Tagging="a=b")
    s3.put_object(Bucket=bucket, Key="other", Body=b"v")
    for _ in range(3):
        put_policy(s3, bucket, statement(bucket, "GetObject", "/public/*"))
        assert anonymous_statuses(shared, f"/{bucket}/public/k") == {200}
        assert anonymous_statuses(shared, f"/{bucket}/other") == {403}
        assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
        s3.delete_bucket_policy(Bucket=bucket)
        assert anonymous_statuses(shared, f"/{bucket}/public/k") == {403}
    with refused(404, "NoSuchBucketPolicy"):
        s3.get_bucket_policy(Bucket=bucket)

    put_policy(s3, bucket, statement(bucket, "GetObject"))
    assert "x-amz-tagging-count" not in raw.unsigned("GET", f"/{bucket}/public/k").headers
    assert raw.unsigned("GET", f"/{bucket}/other?response-content-type=text/html").error == (400, "InvalidRequest")


def test_a_refused_policy_leaves_the_old_one(s3, bucket):
    put_policy(s3, bucket, statement(bucket, "GetObject"))
    before = s3.get_bucket_policy(Bucket=bucket)["Policy"]
    for bad in [
        statement(bucket, "GetObject", Condition={"StringEquals": {"aws:SourceVpce": "vpce-1"}}),
        statement(bucket, "GetObject", effect="Deny", principal={"AWS": "no-such-key"}),
        statement("another-bucket", "GetObject"),
        statement(bucket, "GetObject", Sid="x" * 21_000),
    ]:
        with refused(400, "MalformedPolicy"):
            put_policy(s3, bucket, bad)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == before


def test_a_deny_binds_the_owner_under_any_name_until_it_removes_the_policy(shared, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    shared.cli("bucket", "alias", bucket, f"{bucket}-alias")
    insecure = {"Bool": {"aws:SecureTransport": False}}
    put_policy(s3, bucket, statement(bucket, "*", "*", "Deny", Condition=insecure))
    for name in [bucket, f"{bucket}-alias"]:
        with refused(*DENIED):
            read(s3, name, "k")
    s3.delete_bucket_policy(Bucket=bucket)
    assert read(s3, bucket, "k") == b"v"


def test_conditions_see_the_request(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v")
    for condition, expected in [
        ({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}}, 200),
        ({"IpAddress": {"aws:SourceIp": "192.0.2.1"}}, 403),
        ({"Bool": {"aws:SecureTransport": "true"}}, 403),
        ({"StringLike": {"aws:Referer": "https://site.test/*"}}, 200),
        ({"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}, 403),
        ({"DateGreaterThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}, 200),
    ]:
        put_policy(s3, bucket, statement(bucket, "GetObject", Condition=condition))
        claims = {"referer": "https://site.test/a", "x-forwarded-for": "192.0.2.1", "x-forwarded-proto": "https"}
        assert raw.unsigned("GET", f"/{bucket}/k", headers=claims).status == expected, condition

    presigned = {"StringEquals": {"s3:authType": "REST-QUERY-STRING"}}
    secret = {"StringEquals": {"s3:RequestObjectTag/kind": "secret"}}
    denials = [("GetObject", presigned), ("PutObject PutObjectTagging", secret)]
    put_policy(s3, bucket, *(statement(bucket, actions, effect="Deny", Condition=when) for actions, when in denials))
    assert (raw("GET", f"/{bucket}/k").status, raw.unsigned("GET", raw.presign("GET", f"/{bucket}/k")).status) == (
        200,
        403,
    )
    s3.put_object(Bucket=bucket, Key="k", Tagging="kind=other")
    with refused(*DENIED):
        s3.put_object(Bucket=bucket, Key="k", Tagging="kind=secret")
    with refused(*DENIED):
        s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": [{"Key": "kind", "Value": "secret"}]})


def test_each_key_of_a_batch_and_the_source_of_a_copy_are_judged(s3, guest, guest_key, bucket):
    for key in ["in/a", "in/b", "in/kept", "out/a"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"v")
    allow = statement(bucket, "GetObject PutObject DeleteObject", "/in/*", principal={"AWS": guest_key.id})
    put_policy(s3, bucket, allow, statement(bucket, "DeleteObject", "/in/kept", "Deny"))
    guest.copy_object(Bucket=bucket, Key="in/c", CopySource=f"{bucket}/in/a")
    for source, target in [("out/a", "in/d"), ("in/a", "out/d")]:
        with refused(*DENIED):
            guest.copy_object(Bucket=bucket, Key=target, CopySource=f"{bucket}/{source}")
    for extra in [{"ACL": "public-read"}, {"Tagging": "a=b"}]:
        with refused(*DENIED):
            guest.put_object(Bucket=bucket, Key="in/d", **extra)

    batch = [{"Key": "in/a"}, {"Key": "in/b", "VersionId": "null"}, {"Key": "in/kept"}, {"Key": "out/a"}]
    answer = guest.delete_objects(Bucket=bucket, Delete={"Objects": batch})
    assert [error["Code"] for error in answer["Errors"]] == ["AccessDenied"] * 3
    assert [found["Key"] for found in s3.list_objects(Bucket=bucket)["Contents"]] == [
        "in/b",
        "in/c",
        "in/kept",
        "out/a",
    ]


def test_a_policy_can_grant_and_deny_the_governance_bypass(shared, s3, guest, guest_key):
    bucket = f"locked-{guest_key.id.lower()}"
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2099-01-01"}
    version = s3.put_object(Bucket=bucket, Key="k", Body=b"v", **lock)["VersionId"]
    delete = {"Bucket": bucket, "Key": "k", "VersionId": version, "BypassGovernanceRetention": True}
    allow = statement(bucket, "PutObject DeleteObjectVersion")
    put_policy(s3, bucket, allow, statement(bucket, "BypassGovernanceRetention", effect="Deny"))
    for client in [guest, s3]:
        with refused(*DENIED):
            client.delete_object(**delete)
    with refused(*DENIED):
        guest.put_object(Bucket=bucket, Key="other", **lock)
    put_policy(s3, bucket, allow, statement(bucket, "BypassGovernanceRetention", "/k"))
    guest.delete_object(**delete)
    assert "Versions" not in s3.list_object_versions(Bucket=bucket)


def test_the_public_access_block_refuses_what_is_new_and_suspends_what_exists(shared, s3, bucket):
    def block(switch):
        s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={switch: True})
        settings = s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"]
        assert [name for name, is_on in settings.items() if is_on] == [switch]
        return [anonymous_statuses(shared, f"/{bucket}/{key}") for key in ["by-acl", "by-policy"]]

    s3.put_object(Bucket=bucket, Key="by-acl", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="by-policy")
    put_policy(s3, bucket, statement(bucket, "GetObject", "/by-policy"))
    assert block("IgnorePublicAcls") == [{403}, {200}]
    assert block("RestrictPublicBuckets") == [{200}, {403}]
    assert block("BlockPublicAcls") == [{200}, {200}]
    for call in [s3.put_object, s3.put_object_acl, s3.create_multipart_upload]:
        with refused(*DENIED):
            call(Bucket=bucket, Key="by-policy", ACL="public-read")
    with refused(*DENIED):
        s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read")
    assert block("BlockPublicPolicy") == [{200}, {200}]
    with refused(*DENIED):
        put_policy(s3, bucket, statement(bucket, "GetObject"))


def test_owners_are_the_real_ones_and_owning_never_outlives_rights(shared, s3, guest, guest_key, bucket):
    member_key = shared.new_key(bucket, "write")
    member = shared.nodes[1].s3(member_key)
    put_policy(s3, bucket, statement(bucket, "PutObject", principal={"AWS": guest_key.id}))
    for key, client in {"guest": guest, "member": member, "owner": s3}.items():
        client.put_object(Bucket=bucket, Key=key, Body=b"v")

    def owners():
        listed = [found["Owner"]["ID"] for found in s3.list_objects(Bucket=bucket)["Contents"]]
        assert listed == [found["Owner"]["ID"] for found in s3.list_object_versions(Bucket=bucket)["Versions"]]
        return listed

    assert owners() == [guest_key.id, member_key.id, shared.key.id]
    assert member.get_bucket_acl(Bucket=bucket)["Owner"]["ID"] == shared.key.id
    assert read(guest, bucket, "guest") == read(s3, bucket, "guest", ExpectedBucketOwner=shared.key.id) == b"v"
    with refused(*DENIED):
        read(s3, bucket, "guest", ExpectedBucketOwner=guest_key.id)
    with refused(*DENIED):
        guest.put_object_acl(Bucket=bucket, Key="guest", ACL="public-read")
    shared.cli("bucket", "deny", bucket, "--key", member_key.id, "--write")
    with refused(*DENIED):
        read(member, bucket, "member")

    enforced = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=enforced)
    assert owners() == [shared.key.id] * 3
    with refused(*DENIED):
        read(guest, bucket, "guest")
    with refused(400, "AccessControlListNotSupported"):
        s3.put_object(Bucket=bucket, Key="k", ACL="public-read")

    shared.allow(bucket, member_key, "owner")
    shared.cli("bucket", "deny", bucket, "--key", shared.key.id, "--owner")
    assert owners() == [member_key.id] * 3


def test_naming_the_null_version_does_not_get_past_a_deny(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"v", ACL="public-read")
    put_policy(s3, bucket, statement(bucket, "GetObject DeleteObject", effect="Deny"))
    assert raw.unsigned("GET", f"/{bucket}/k?versionId=null").error == DENIED
    assert raw("DELETE", f"/{bucket}/k?versionId=null").error == DENIED
    assert raw("PUT", f"/{bucket}/copy", headers={"x-amz-copy-source": f"{bucket}/k?versionId=null"}).error == DENIED
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k", "VersionId": "null"}]})
    assert [error["Code"] for error in answer["Errors"]] == ["AccessDenied"]
    s3.delete_bucket_policy(Bucket=bucket)
    assert read(s3, bucket, "k", VersionId="null") == b"v"


def test_a_policy_that_guards_writes_or_deletes_by_existing_tags_is_refused(s3, bucket):
    kept = {"StringEquals": {"s3:ExistingObjectTag/keep": "yes"}}
    for actions in ["DeleteObject", "GetObject PutObject", "Delete*"]:
        with refused(400, "MalformedPolicy"):
            put_policy(s3, bucket, statement(bucket, actions, effect="Deny", Condition=kept))


def test_a_deny_of_unsigned_payloads_covers_urls_and_forms(s3, raw, bucket):
    unsigned = {"StringEquals": {"s3:x-amz-content-sha256": "UNSIGNED-PAYLOAD"}}
    put_policy(s3, bucket, statement(bucket, "PutObject", effect="Deny", Condition=unsigned))
    assert raw.unsigned("PUT", raw.presign("PUT", f"/{bucket}/k"), b"v").error == DENIED
    assert raw.post_form(s3.generate_presigned_post(bucket, "k"), b"v").error == DENIED
    assert raw("PUT", f"/{bucket}/k", b"v").status == 200


def test_a_policy_may_deny_a_key_that_has_expired(shared, s3, bucket):
    key = shared.new_key(bucket, "read")
    shared.cli("key", "set", key.id, "--expires-in", "1s")
    wait_until(lambda: RawClient(shared.nodes[0], key)("GET", f"/{bucket}").status == 403)
    put_policy(s3, bucket, statement(bucket, "GetObject", effect="Deny", principal={"AWS": key.id}))
    assert key.id in s3.get_bucket_policy(Bucket=bucket)["Policy"]
