"""Real clients against a cluster, over HTTP and HTTPS, with the settings in docs/clients.md."""

import io
import os
import random
import ssl
import sys
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import pytest

from certificates import Authority
from cluster import REGION, Cluster, Key, run, s3_client

only_on_request = pytest.mark.skipif("ALL_CLIENTS" not in os.environ, reason="scripts/clients runs this client")
# More than two parts of the least size.
LARGE = 11 << 20
NAMES = ["plain", "a b+c", "5%", "é/日本語", "deep/er/x=1&y", "deep/#?;"]


@dataclass
class Server:
    scheme: str
    host: str
    key: Key
    authority: Path

    @property
    def url(self):
        return f"{self.scheme}://{self.host}"

    @property
    def is_secure(self):
        return self.scheme == "https"

    @property
    def env(self):
        return {
            "AWS_ACCESS_KEY_ID": self.key.id,
            "AWS_SECRET_ACCESS_KEY": self.key.secret,
            "AWS_DEFAULT_REGION": REGION,
        }

    def fetch(self, url):
        secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.authority))
        with urllib.request.build_opener(secure, urllib.request.ProxyHandler({})).open(url) as answer:
            return answer.read()


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def mixed(authority):
    """Its second node speaks HTTPS."""
    with Cluster(authority.dir) as made:
        made.form(3, [{}, {"s3_api": authority.issue()}])
        yield made


@pytest.fixture
def bucket(mixed):
    return mixed.new_bucket()


@pytest.fixture(params=["http", "https"])
def server(request, mixed, authority, bucket):
    """With a key that may only read and write `bucket`, as an application's would."""
    node = mixed.nodes[request.param == "https"]
    return Server(
        request.param, f"127.0.0.1:{node.s3_port}", mixed.new_key(bucket, "read", "write"), authority.certificate
    )


@pytest.fixture
def tree(tmp_path):
    generator = random.Random(1)
    sizes = {name: generator.randrange(1, 200_000) for name in NAMES} | {"empty": 0, "large": LARGE}
    for name, size in sizes.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_bytes(generator.randbytes(size))
    return tmp_path / "tree"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def change(folder):
    (folder / "plain").unlink()
    (folder / "a b+c").write_bytes(b"changed")
    (folder / "added").write_bytes(b"added")


def test_aws_cli(server, bucket, tree, tmp_path):
    def aws(*arguments):
        env = server.env | {"AWS_ENDPOINT_URL": server.url, "AWS_CA_BUNDLE": str(server.authority)}
        return run(sys.executable, "-m", "awscli", "--endpoint-url", server.url, "s3", *arguments, env=env).stdout

    aws("sync", tree, f"s3://{bucket}/a")
    change(tree)
    aws("sync", "--delete", tree, f"s3://{bucket}/a")
    aws("mv", "--recursive", f"s3://{bucket}/a", f"s3://{bucket}/b")
    aws("sync", f"s3://{bucket}", tmp_path / "back")
    assert contents(tmp_path / "back") == {f"b/{name}": body for name, body in contents(tree).items()}
    assert server.fetch(aws("presign", f"s3://{bucket}/b/a b+c").strip()) == b"changed"


def test_boto3(server, bucket, tree, monkeypatch):
    monkeypatch.setenv("AWS_CA_BUNDLE", str(server.authority))
    s3, files = s3_client(server.url, server.key, signature_version=None), contents(tree)
    for name in files:
        s3.upload_file(tree / name, bucket, name)
    s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 3})
    stored = {}
    for name in pages.search("Contents[].Key"):
        s3.download_fileobj(bucket, name, body := io.BytesIO())
        stored[name] = body.getvalue()
    assert stored == files | {"copy": files["large"]}
    assert server.fetch(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "5%"})) == files["5%"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": name} for name in stored]})
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_rclone(server, bucket, tree, tmp_path):
    settings = {"type": "s3", "provider": "Other", "endpoint": server.url, "region": REGION}
    settings |= {"access_key_id": server.key.id, "secret_access_key": server.key.secret}
    (tmp_path / "conf").write_text("[carport]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items()))

    def rclone(*arguments, **options):
        strict = ["--retries=1", "--low-level-retries=1", "--s3-upload-cutoff=5M", "--s3-copy-cutoff=5M"]
        return run(
            "rclone", "--config", tmp_path / "conf", "--ca-cert", server.authority, *strict, *arguments, **options
        )

    remote = f"carport:{bucket}/a"
    rclone("sync", tree, remote)
    rclone("check", tree, remote)
    change(tree)
    assert "3 differences found" in rclone("check", tree, remote, check=False).stderr
    rclone("sync", tree, remote)
    rclone("move", remote, f"carport:{bucket}/b")
    rclone("check", "--download", tree, f"carport:{bucket}/b")
    assert sorted(rclone("lsf", "-R", "--files-only", f"carport:{bucket}").stdout.splitlines()) == sorted(
        f"b/{name}" for name in contents(tree)
    )


@only_on_request
def test_restic(server, bucket, tree, tmp_path):
    def restic(*arguments):
        env = server.env | {"RESTIC_REPOSITORY": f"s3:{server.url}/{bucket}", "RESTIC_PASSWORD": "password"}
        return run("restic", "--no-cache", "--cacert", server.authority, *arguments, env=env, cwd=tree).stdout

    restic("init")
    restic("backup", ".")
    change(tree)
    restic("backup", ".")
    restic("forget", "--keep-last", "1")
    assert "repacking packs" in restic("prune", "--max-unused", "0")
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)


@only_on_request
@pytest.mark.parametrize("version_2", [False, True])
def test_s3cmd(server, bucket, tree, tmp_path, version_2):
    settings = {"host_base": server.host, "host_bucket": server.host, "use_https": server.is_secure}
    settings |= {"access_key": server.key.id, "secret_key": server.key.secret, "bucket_location": REGION}
    settings |= {"ca_certs_file": server.authority, "multipart_chunk_size_mb": 5, "signature_v2": version_2}
    (tmp_path / "conf").write_text("[default]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items()))

    def s3cmd(*arguments):
        return run("s3cmd", "-c", tmp_path / "conf", "--stop-on-error", *arguments).stdout

    s3cmd("sync", f"{tree}/", f"s3://{bucket}/a/")
    change(tree)
    s3cmd("sync", "--delete-removed", f"{tree}/", f"s3://{bucket}/a/")
    s3cmd("mv", "--recursive", f"s3://{bucket}/a/", f"s3://{bucket}/b/")
    s3cmd("sync", f"s3://{bucket}/b/", f"{tmp_path}/back/")
    assert contents(tmp_path / "back") == contents(tree)
    s3cmd("setacl", "--acl-public", f"s3://{bucket}/b/added")
    assert "*anon*: READ" in s3cmd("info", f"s3://{bucket}/b/added")
    assert server.fetch(f"{server.url}/{bucket}/b/added") == b"added"
    s3cmd("del", "--recursive", "--force", f"s3://{bucket}")
    assert s3cmd("ls", f"s3://{bucket}") == ""


@only_on_request
def test_s5cmd(server, bucket, tree, tmp_path):
    def s5cmd(*arguments, **options):
        env = server.env | {"AWS_REGION": REGION, "AWS_CA_BUNDLE": str(server.authority)}
        return run("s5cmd", "--endpoint-url", server.url, "--retry-count", "0", *arguments, env=env, **options)

    s5cmd("cp", "--part-size", "5", f"{tree}/", f"s3://{bucket}/a/")
    change(tree)
    s5cmd("sync", "--delete", f"{tree}/", f"s3://{bucket}/a/")
    s5cmd("cp", f"s3://{bucket}/a/large", f"s3://{bucket}/copy")
    s5cmd("cp", "--part-size", "5", f"s3://{bucket}/*", tmp_path / "back")
    assert contents(tmp_path / "back/a") == contents(tree)
    assert (tmp_path / "back/copy").read_bytes() == (tree / "large").read_bytes()
    s5cmd("rm", f"s3://{bucket}/*")
    assert "no object found" in s5cmd("ls", f"s3://{bucket}/*", check=False).stderr


@only_on_request
def test_minio_sdk(server, bucket, tree, monkeypatch):
    from minio import Minio
    from minio.commonconfig import ComposeSource
    from minio.deleteobjects import DeleteObject

    monkeypatch.setenv("SSL_CERT_FILE", str(server.authority))
    client, files = Minio(server.host, server.key.id, server.key.secret, secure=server.is_secure), contents(tree)
    assert client.bucket_exists(bucket) and not client.bucket_exists(f"{bucket}-not")
    for name in files:
        client.fput_object(bucket, name, str(tree / name))
    client.put_object(bucket, "stream", io.BytesIO(files["large"]), length=-1, part_size=5 << 20)
    client.compose_object(bucket, "joined", [ComposeSource(bucket, "large"), ComposeSource(bucket, "a b+c")])
    names = [found.object_name for found in client.list_objects(bucket, recursive=True)]
    stored = {name: client.get_object(bucket, name).data for name in names}
    assert stored == files | {"stream": files["large"], "joined": files["large"] + files["a b+c"]}
    assert server.fetch(client.presigned_get_object(bucket, "é/日本語")) == files["é/日本語"]
    assert list(client.remove_objects(bucket, map(DeleteObject, names))) == []
    assert list(client.list_objects(bucket)) == []


@only_on_request
def test_pyarrow(server, bucket):
    import pyarrow
    from pyarrow import fs, parquet

    trust = {"tls_ca_file_path": str(server.authority)} if server.is_secure else {}
    store = fs.S3FileSystem(
        endpoint_override=server.url, region=REGION, access_key=server.key.id, secret_key=server.key.secret, **trust
    )
    generator, rows = random.Random(1), range(30_000)
    columns = {"id": rows, "day": [f"day {row % 3}" for row in rows], "blob": [generator.randbytes(400) for _ in rows]}
    table = pyarrow.table(columns)
    parquet.write_table(table, f"{bucket}/one.parquet", filesystem=store, row_group_size=5000)
    assert parquet.read_table(f"{bucket}/one.parquet", filesystem=store).equals(table)
    parquet.write_to_dataset(table, f"{bucket}/set", partition_cols=["day"], filesystem=store)
    found = parquet.read_table(f"{bucket}/set", filesystem=store, columns=["id"], filters=[("day", "=", "day 1")])
    assert sorted(found["id"].to_pylist()) == list(rows[1::3])
    store.delete_dir(f"{bucket}/set")
    assert [info.base_name for info in store.get_file_info(fs.FileSelector(bucket, recursive=True))] == ["one.parquet"]
