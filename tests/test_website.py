"""Buckets as static websites."""

import json

import pytest

from boto_helpers import refused
from cluster import Cluster, free_port
from rawclient import Connection, RawClient, Request, etag

PAGES = {"index.html": b"home", "docs/index.html": b"docs", "a b.txt": b"0123456789", "404.html": b"lost"}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("sites"), {"s3_web": {"root_domain": ".web.test"}}) as made:
        made.form(2, [{"s3_web": {"bind_addr": f"127.0.0.1:{free_port()}"}} for _ in range(2)])
        yield made


@pytest.fixture(scope="module")
def s3(sites):
    return sites.nodes[0].s3()


@pytest.fixture
def bucket(sites, s3):
    name = sites.new_bucket()
    for key, body in PAGES.items():
        s3.put_object(Bucket=name, Key=key, Body=body, ContentType="text/plain")
    return name


@pytest.fixture
def visit(sites, bucket):
    """Asks the node that did not take the bucket's configuration."""

    def send(target, method="GET", **headers):
        headers = {"host": f"{bucket}.web.test:80"} | {name.replace("_", "-"): value for name, value in headers.items()}
        with Connection(int(sites.nodes[1].settings["s3_web"]["bind_addr"].split(":")[1])) as connection:
            return connection.send(Request(method, target, headers))

    return send


def configure(s3, bucket, **more):
    configuration = {"IndexDocument": {"Suffix": "index.html"}} | more
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=configuration)
    assert s3.get_bucket_website(Bucket=bucket).items() >= configuration.items()


def redirect(answer):
    return answer.status, answer.headers.get("location")


def test_a_bucket_is_served_only_while_it_is_a_website_and_only_there(sites, s3, bucket, visit):
    hidden, absent = visit("/"), visit("/", host="absent.web.test")
    assert (hidden.status, hidden.body) == (absent.status, absent.body) == (404, hidden.body)
    sites.cli("bucket", "website", "--allow", bucket, "--error-document", "404.html")
    assert visit("/").body == visit("/", host=bucket.upper()).body == b"home"
    assert sites.json("bucket", "info", bucket)["website"]["error_document"] == "404.html"
    assert RawClient(sites.nodes[0]).unsigned("GET", f"/{bucket}/index.html").status == 403
    for method in ["PUT", "DELETE", "POST"]:
        assert visit("/index.html", method).status == 405
    assert visit("/?acl").body == b"home"
    sites.cli("bucket", "website", "--deny", bucket)
    assert visit("/").status == 404
    with refused(404, "NoSuchWebsiteConfiguration"):
        s3.get_bucket_website(Bucket=bucket)


def test_pages_folders_and_errors(s3, bucket, visit):
    configure(s3, bucket)
    assert visit("/docs/").body == b"docs"
    assert redirect(visit("/docs?a=b")) == (302, "/docs/?a=b")
    part = visit("/a%20b.txt?response-content-type=text/html", range="bytes=2-4")
    assert (part.status, part.body, part.headers["content-type"]) == (206, b"234", "text/plain")
    assert visit("/", if_none_match=etag(b"home")).status == 304
    assert visit("/", "HEAD").headers["content-length"] == "4"
    missing = visit("/%3Cscript%3E")
    assert missing.status == 404 and b"script" not in missing.body

    configure(s3, bucket, ErrorDocument={"Key": "404.html"})
    missing = visit("/missing", range="bytes=0-0", if_none_match=etag(b"lost"))
    assert (missing.status, missing.body) == (404, b"lost")
    s3.put_object(Bucket=bucket, Key="/other.test/index.html")
    assert redirect(visit("//other.test")) == (302, "/%2Fother.test/")


def test_redirects(s3, bucket, visit):
    rules = [
        {"Condition": {"KeyPrefixEquals": "old/"}, "Redirect": {"ReplaceKeyPrefixWith": "docs/"}},
        {
            "Condition": {"KeyPrefixEquals": "img/", "HttpErrorCodeReturnedEquals": "404"},
            "Redirect": {
                "HostName": "cdn.test",
                "Protocol": "https",
                "ReplaceKeyWith": "none",
                "HttpRedirectCode": "307",
            },
        },
    ]
    configure(s3, bucket, RoutingRules=rules)
    s3.put_object(Bucket=bucket, Key="img/there", Body=b"image")
    s3.put_object(Bucket=bucket, Key="link", WebsiteRedirectLocation="/docs/")
    assert redirect(visit("/old/a%20b%0D%0A")) == (301, "/docs/a%20b%0D%0A")
    assert redirect(visit("/img/gone")) == (307, "https://cdn.test/none")
    assert visit("/img/there").body == b"image"
    assert redirect(visit("/link")) == (301, "/docs/")
    assert s3.head_object(Bucket=bucket, Key="link")["WebsiteRedirectLocation"] == "/docs/"
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/link")
    assert visit("/copy").status == 200
    with refused(400, "InvalidArgument"):
        s3.put_object(Bucket=bucket, Key="link", WebsiteRedirectLocation="javascript:x")

    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration={"RedirectAllRequestsTo": {"HostName": "new.test"}})
    assert redirect(visit("/docs/x")) == (301, "http://new.test/docs/x")


def test_a_deny_the_public_access_block_and_cors_apply(s3, bucket, visit):
    configure(s3, bucket)
    deny = {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/docs/*"}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": deny}))
    assert [visit(path).status for path in ["/", "/docs/", "/docs/missing", "/docs"]] == [200, 403, 403, 404]

    rules = [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
    for answer in [
        visit("/missing", origin="o"),
        visit("/", "OPTIONS", origin="o", access_control_request_method="GET"),
    ]:
        assert answer.headers["access-control-allow-origin"] == "*"

    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={"RestrictPublicBuckets": True})
    assert [visit(path).status for path in ["/", "/missing"]] == [403, 403]
