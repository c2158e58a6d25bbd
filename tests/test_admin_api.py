"""The admin port: tokens, operations, objects and the OpenAPI document."""

import hashlib
import json
import os
import socket

import jsonschema
import pytest

from admin_client import Admin, fetch, object_path
from cluster import ROOT

AWKWARD_KEY = 'a folder/<b> &+%41?#=é".html'


@pytest.fixture
def admin(shared):
    return Admin(shared.nodes[0])


@pytest.fixture(scope="module")
def openapi(shared):
    return Admin(shared.nodes[0]).request("GET", "/openapi.json").json()


def routes(openapi):
    paths = openapi["paths"].items()
    return [(method.upper(), path) for path, item in paths for method in item if method != "parameters"]


def test_every_route_but_health_needs_the_token(shared, openapi):
    token = shared.admin_token
    for method, path in routes(openapi):
        for wrong in ["", token[:-1], token + "0"]:
            reply = Admin(shared.nodes[0], wrong).request(method, path)
            assert reply.status == (200 if path == "/health" else 401), (method, path)
    assert reply.headers["WWW-Authenticate"] == "Bearer"


def test_each_token_opens_only_its_own_part_and_without_one_all_is_closed(new_cluster, openapi, tmp_path):
    node = new_cluster().add_node({"admin": {"admin_token": None}})
    for method, path in [*routes(openapi), ("GET", "/"), ("GET", "/openapi.json"), ("GET", "/download")]:
        assert Admin(node).request(method, path).status == (503 if path == "/health" else 403), path
    assert "no layout" in Admin(node, "").request("GET", "/health").json()["summary"]

    node.stop()
    (token_file := tmp_path / "token").write_text("for-the-scraper-alone\r\n")
    token_file.chmod(0o600)
    node.start(env={"GARAGE_ADMIN_TOKEN": "for-the-operator-alone", "CARPORT_METRICS_TOKEN_FILE": str(token_file)})
    operator, scraper = Admin(node, "for-the-operator-alone"), Admin(node, "for-the-scraper-alone")
    assert scraper.metrics()("partitions", replicas="too_few") == operator.metrics()("partitions") == 256
    assert (operator.post("GetStatus").status, scraper.post("GetStatus").status) == (200, 401)
    assert operator.post("ListBuckets").status == 503
    assert "-alone" not in node.log()


def test_replies_are_what_the_command_line_prints_and_what_the_document_describes(shared, admin, openapi):
    def call(operation, /, **fields):
        described = openapi["paths"][f"/v1/{operation}"]["post"]
        reply = admin.call(operation, **fields)
        for value, part in [(fields, described.get("requestBody")), (reply, described["responses"]["200"])]:
            schema = part["content"]["application/json"]["schema"] if part else {"maxProperties": 0}
            jsonschema.Draft202012Validator(schema | {"components": openapi["components"]}).validate(value)
        return reply

    call("CreateBucket", name="over-http")
    key = call("CreateKey", name="over-http")
    rights = {"read": True, "write": False, "owner": False}
    call("ChangeGrant", bucket="over-http", key=key["id"], allow=True, rights=rights)
    assert call("GetKey", key="over-http", show_secret=True)["secret"] == key["secret"]
    assert call("GetKey", key="over-http") == shared.nodes[1].json("key", "info", "over-http")
    assert call("GetBucket", name="over-http")["keys"] == [{"id": key["id"], "name": "over-http", **rights}]
    assert call("GetLayout") == shared.json("layout", "show")
    for path, item in openapi["paths"].items():
        needs_nothing = not item.get("post", {}).get("requestBody", {}).get("required")
        if path.startswith(("/v1/Get", "/v1/List")) and needs_nothing and path != "/v1/GetSkipRisk":
            call(path.removeprefix("/v1/"))
    call("DeleteKey", id=key["id"])
    call("DeleteBucket", name="over-http")
    assert admin.post("GetBucket", name="over-http").status == 404


def test_the_manual_lists_every_operation(openapi):
    manual = (ROOT / "docs/admin-api.md").read_text()
    names = [path.removeprefix("/v1/") for path in openapi["paths"] if path[4:5].isupper()]
    assert len(names) > 30 and [name for name in names if f"`{name}`" not in manual] == []


def test_a_mistake_gets_a_4xx_that_names_it(admin, bucket):
    for method, path, body, status, words in [
        ("POST", "/v1/MakeBucket", b"", 404, "MakeBucket"),
        ("POST", "/v1/%ff", b"", 400, "UTF-8"),
        ("GET", "/v1/GetStatus", None, 405, "Allow"),
        ("GET", "/my-bucket/key", None, 404, "admin port"),
        ("POST", "/v1/CreateBucket", b"name=x", 400, "not JSON"),
        ("POST", "/v1/CreateBucket", b'["x"]', 400, "JSON object"),
        ("POST", "/v1/CreateBucket", b"{}", 400, "missing field `name`"),
        ("POST", "/v1/CreateBucket", b'{"name": 5}', 400, "name: invalid type"),
        ("POST", "/v1/CreateBucket", b'{"name": "No"}', 400, "bucket name"),
        ("POST", "/v1/CreateBucket", json.dumps({"name": bucket}).encode(), 409, "exists"),
        ("POST", "/v1/CreateBucket", b"[" * 30_000, 400, "not JSON"),
        ("POST", "/v1/CreateBucket", b" " * 40_000, 400, "32 KiB"),
        ("POST", "/v1/ApplyLayout", b'{"verison": 9}', 400, 'no field "verison"'),
        ("PUT", f"/v1/object?bucket={bucket}", b"x", 400, "key"),
        ("PUT", object_path(bucket, "k" * 1025), b"x", 400, "1024"),
        ("GET", object_path(bucket, "absent"), None, 404, "absent"),
    ]:
        reply = admin.request(method, path, body)
        assert reply.status == status and words in reply.json()["error"], (path, reply)


def test_an_object_goes_in_and_out_whole_and_leaves_only_as_an_attachment(admin, s3, bucket):
    data, path = b"<script>alert(1)</script>" + os.urandom(2_500_000), object_path(bucket, AWKWARD_KEY)
    assert admin.request("PUT", path, data, Content_Type="text/html").json()["size"] == len(data)
    stored = s3.get_object(Bucket=bucket, Key=AWKWARD_KEY)
    assert (stored["Body"].read(), stored["ContentType"]) == (data, "text/html")
    assert stored["ETag"] == f'"{hashlib.md5(data).hexdigest()}"'

    ticket = admin.request("POST", object_path(bucket, AWKWARD_KEY, "/v1/object/ticket")).json()["url"]
    for reply in [admin.request("GET", path), fetch("GET", admin.url + ticket)]:
        assert reply.body == data and reply.headers.get_filename() == AWKWARD_KEY.split("/")[1]
        assert reply.headers.get_content_disposition() == "attachment"
        assert reply.headers["Content-Type"] == "application/octet-stream"
        assert reply.headers["X-Content-Type-Options"] == "nosniff"
        assert "sandbox" in reply.headers["Content-Security-Policy"]
    for altered in [ticket.replace("key=a", "key=b"), ticket.replace("expires=1", "expires=2")]:
        assert altered != ticket and fetch("GET", admin.url + altered).status == 403

    admin.call("DeleteObject", bucket=bucket, key=AWKWARD_KEY)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_an_upload_that_is_cut_short_stores_nothing(shared, admin, bucket):
    with socket.create_connection(("127.0.0.1", shared.nodes[0].admin_port)) as connection:
        head = f"PUT {object_path(bucket, 'k')} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {admin.token}\r\n"
        connection.sendall(f"{head}Content-Length: 100\r\n\r\nhalf".encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(12) == b"HTTP/1.1 400"
    assert admin.request("GET", object_path(bucket, "k")).status == 404


def test_a_listing_pages_through_folders_and_objects(admin, s3, bucket):
    for key in ["d/a", "d/b/1", "d/b/2", "d/c", "e"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"123")
    first = admin.call("ListObjects", bucket=bucket, prefix="d/", limit=2)
    assert (first["folders"], [(o["key"], o["size"]) for o in first["objects"]]) == (["d/b/"], [("d/a", 3)])
    second = admin.call("ListObjects", bucket=bucket, prefix="d/", after=first["next"])
    assert (second["folders"], [o["key"] for o in second["objects"]], second["next"]) == ([], ["d/c"], None)


def test_a_shared_link_works_for_as_long_as_its_key_may_read(shared, admin, s3, bucket):
    s3.put_object(Bucket=bucket, Key=AWKWARD_KEY, Body=b"shared")
    reader = shared.new_key(bucket, "read")
    request = {"bucket": bucket, "key": AWKWARD_KEY, "access_key": reader.id, "expires_in_seconds": 60}
    url = admin.call("ShareObject", **request, endpoint=shared.nodes[2].endpoint)["url"]
    assert url.startswith(shared.nodes[2].endpoint) and fetch("GET", url).body == b"shared"
    assert fetch("GET", admin.call("ShareObject", **request)["url"]).body == b"shared"
    assert admin.post("ShareObject", **request | {"expires_in_seconds": 2**64 - 1}).status == 400

    s3.put_object(Bucket=bucket, Key="sealed", Body=b"v", SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
    assert admin.post("ShareObject", **request | {"key": "sealed"}).status == 409
    assert admin.request("POST", object_path(bucket, "sealed", "/v1/object/ticket")).status == 400

    shared.cli("bucket", "deny", bucket, "--key", reader.id, "--read")
    assert (fetch("GET", url).status, admin.post("ShareObject", **request).status) == (403, 409)
