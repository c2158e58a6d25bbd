"""`carport server` with no config file, and `carport dev`."""

import http.client
import json
import os
import re
import resource
import signal
import socket
import stat
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from admin_client import fetch
from cluster import BINARY, Key, clean_env, free_port, is_free, run, s3_client, wait_until


class Foreground:
    """A command that runs in a folder of its own until it is stopped."""

    def __init__(self, directory):
        self.dir = directory / "cwd"
        self.dir.mkdir()
        self.out, self.err = directory / "stdout", directory / "stderr"
        self.process = None

    def spawn(self, *arguments, env=None, **options):
        with self.out.open("w") as out, self.err.open("w") as err:
            self.process = subprocess.Popen(
                [BINARY, *map(str, arguments)], cwd=self.dir, env=clean_env(env), stdout=out, stderr=err, **options
            )

    def wait_for(self, condition, what):
        def check():
            assert self.process.poll() is None, self.err.read_text()
            return condition()

        return wait_until(check, what, timeout=60)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        assert self.process.wait(timeout=60) == 0, self.err.read_text()

    def close(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            assert "panicked at" not in self.err.read_text()


class Single(Foreground):
    """Only the ports are set, since a developer's own server may have the usual ones."""

    def __init__(self, directory):
        super().__init__(directory)
        self.s3_port, self.rpc_port = free_port(), free_port()
        self.endpoint = f"http://127.0.0.1:{self.s3_port}"
        self.env = {
            "CARPORT_S3_API_API_BIND_ADDR": f"127.0.0.1:{self.s3_port}",
            "CARPORT_RPC_BIND_ADDR": f"127.0.0.1:{self.rpc_port}",
            "CARPORT_ADMIN_API_BIND_ADDR": f"127.0.0.1:{free_port()}",
        }

    def start(self, env=None, **options):
        self.spawn("server", env=self.env | (env or {}), **options)
        self.wait_for(lambda: self.cli("status", check=False).returncode == 0, "the server to start")

    def cli(self, *arguments, **options):
        return run(BINARY, *arguments, cwd=self.dir, env=self.env, **options)

    def json(self, *arguments):
        return json.loads(self.cli("--json", *arguments).stdout)


@pytest.fixture
def single(tmp_path):
    if Path("/etc/garage.toml").exists():
        pytest.skip("this machine has a config file, which the server would use")
    server = Single(tmp_path)
    yield server
    server.close()


@pytest.fixture
def dev(tmp_path):
    command = Foreground(tmp_path)
    yield command
    command.close()


KEY = Key("minioadmin", "it's a $ecret/+=")
FIRST = {
    "CARPORT_DEFAULT_ACCESS_KEY": KEY.id,
    "CARPORT_DEFAULT_SECRET_KEY": KEY.secret,
    "CARPORT_DEFAULT_BUCKET": "one",
}


def paste(output):
    """Runs the aws-cli line that a command printed."""
    (line,) = [line for line in output.splitlines() if " aws " in line]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return run("sh", "-c", line, env={"PATH": path}).stdout


def test_a_first_start_shows_a_random_key_once_with_a_line_to_paste(single):
    single.start()
    shown = single.out.read_text()
    assert "make_bucket: my-bucket" in paste(shown)
    key = Key(*re.search(r"Key id: +(\S+)\n +Secret: +(\S+)", shown).groups())
    s3_client(single.endpoint, key).put_object(Bucket="my-bucket", Key="k", Body=b"kept")

    secret_file = single.dir / "carport-data/meta/rpc_secret"
    rpc_secret = secret_file.read_text().strip()
    assert stat.S_IMODE(secret_file.stat().st_mode) == 0o600
    assert [path.name for path in single.dir.iterdir()] == ["carport-data"]
    assert key.secret not in single.err.read_text()
    assert rpc_secret not in single.err.read_text() + shown

    def state():
        return [single.json(*verb.split()) for verb in ("node id", "layout show", "key list", "bucket list")]

    before = state()
    single.stop(signal.SIGINT)
    single.start()
    assert (single.out.read_text(), state(), secret_file.read_text().strip()) == ("", before, rpc_secret)
    assert s3_client(single.endpoint, key).get_object(Bucket="my-bucket", Key="k")["Body"].read() == b"kept"


@pytest.mark.parametrize("prefix", ["CARPORT", "GARAGE"])
def test_the_first_key_and_bucket_come_from_the_environment_and_work_in_any_region(single, prefix):
    single.start({name.replace("CARPORT", prefix): value for name, value in FIRST.items()})
    for region in ("us-east-1", "garage", "auto"):
        s3 = s3_client(single.endpoint, KEY, region)
        s3.put_object(Bucket="one", Key=region, Body=b"v")
    s3.create_bucket(Bucket="two")
    assert s3.list_objects_v2(Bucket="one")["KeyCount"] == 3
    assert [key["id"] for key in single.json("key", "list")] == [KEY.id]
    assert KEY.secret not in single.out.read_text() + single.err.read_text()


def test_a_restart_brings_nothing_deleted_back_and_a_new_first_key_is_added(single):
    single.start(FIRST)
    single.cli("bucket", "delete", "one", "--yes")
    single.cli("key", "delete", KEY.id, "--yes")
    for env in (FIRST, {}):
        single.stop()
        single.start(env)
        assert single.json("key", "list") == single.json("bucket", "list") == []
    single.stop()
    single.start(FIRST | {"CARPORT_DEFAULT_ACCESS_KEY": "second"})
    s3_client(single.endpoint, Key("second", KEY.secret)).head_bucket(Bucket="one")


def test_a_command_in_another_folder_says_how_to_find_the_node(single, tmp_path):
    done = run(BINARY, "status", cwd=tmp_path, env=single.env, check=False)
    assert done.returncode == 1
    assert "-c FILE" in done.stderr
    assert not (tmp_path / "carport-data").exists()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_a_running_upload_finish(single, how):
    single.start(FIRST)
    s3, body = s3_client(single.endpoint, KEY), os.urandom(3 << 20)
    url = urlsplit(s3.generate_presigned_url("put_object", {"Bucket": "one", "Key": "k"}))
    with socket.create_connection(("127.0.0.1", single.s3_port)) as upload:
        head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: {len(body)}\r\n"
        upload.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert upload.recv(1024).startswith(b"HTTP/1.1 100")
        single.process.send_signal(how)
        single.wait_for(lambda: is_free(single.s3_port), "the server to stop accepting")
        upload.sendall(body)
        reply = http.client.HTTPResponse(upload)
        reply.begin()
        assert reply.status == 200
    assert single.process.wait(timeout=60) == 0
    single.start()
    assert s3.get_object(Bucket="one", Key="k")["Body"].read() == body


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows another process's limits")
def test_the_limit_on_open_files_is_raised(single):
    single.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1000)))
    assert resource.prlimit(single.process.pid, resource.RLIMIT_NOFILE) == (1000, 1000)


def test_a_single_node_grows_into_a_cluster_with_its_data(single, new_cluster):
    single.start(FIRST)
    body = os.urandom(2 << 20)
    s3_client(single.endpoint, KEY).put_object(Bucket="one", Key="k", Body=body)
    single.stop()

    data = single.dir / "carport-data"
    cluster = new_cluster({"rpc_secret": None, "rpc_secret_file": data / "meta/rpc_secret"})
    first = cluster.add_node({"metadata_dir": data / "meta", "data_dir": data / "data", "rpc_secret_file": None})
    others = [cluster.add_node() for _ in range(2)]
    for node in cluster.nodes:
        cluster.assign(node)
    assert "the config file says 3" in cluster.cli("layout", "show").stdout
    cluster.cli("layout", "config", "--replication-factor", 3)
    cluster.apply()

    first.kill()
    for node in others:
        assert node.s3(KEY).get_object(Bucket="one", Key="k")["Body"].read() == body


def test_a_single_node_makes_an_admin_token_keeps_it_and_prints_a_link_to_its_console(single):
    single.start()
    link = single.cli("console").stdout.strip()
    url, token = link.split("#token=")
    assert link in single.out.read_text() and token not in single.err.read_text()
    assert stat.S_IMODE((single.dir / "carport-data/meta/admin_token").stat().st_mode) == 0o600
    single.stop()

    single.start()
    assert url in single.err.read_text() and b"<title>Carport</title>" in fetch("GET", url).body
    assert fetch("POST", f"{url}v1/ListKeys", headers={"Authorization": f"Bearer {token}"}).status == 200


def start_dev(dev, *arguments):
    dev.spawn("--json", "dev", *arguments)
    return json.loads(dev.wait_for(lambda: dev.out.read_text().endswith("\n}\n") and dev.out.read_text(), "a cluster"))


def test_a_dev_cluster_serves_outlives_a_node_and_keeps_its_data(dev):
    port = free_port(24)
    ready = start_dev(dev, "--nodes", 3, "--port", port)
    key, (a, b, c) = Key(ready["key_id"], ready["secret"]), ready["nodes"]
    s3_client(a["endpoint"], key).put_object(Bucket=ready["bucket"], Key="k", Body=b"v")
    status = json.loads(run(BINARY, "-c", b["config"], "--json", "status", cwd=dev.dir).stdout)
    assert sorted(node["role"]["zone"] for node in status["nodes"] if node["up"]) == ["zone1", "zone2", "zone3"]

    os.kill(a["pid"], signal.SIGKILL)
    dev.wait_for(lambda: f"carport -c {a['config']} server" in dev.err.read_text(), "word of the dead node")
    assert s3_client(c["endpoint"], key).get_object(Bucket="dev", Key="k")["Body"].read() == b"v"

    dev.stop(signal.SIGINT)
    assert all(map(is_free, (port, port + 10, port + 20)))
    assert "a cluster of 3 nodes" in run(BINARY, "dev", "--nodes", 5, cwd=dev.dir, check=False).stderr

    dev.spawn("dev")
    shown = dev.wait_for(lambda: "status" in dev.out.read_text() and dev.out.read_text(), "the cluster to restart")
    assert key.id in shown
    assert paste(shown).endswith(" 1 k\n")
    dev.stop()


def test_the_nodes_of_a_dev_cluster_end_even_if_it_is_killed(dev):
    port = free_port(14)
    start_dev(dev, "--nodes", 2, "--port", port)
    dev.process.kill()
    wait_until(lambda: all(map(is_free, (port, port + 1, port + 10, port + 11))), "the nodes to end")


def test_a_dev_cluster_reports_a_port_in_use_and_leaves_nothing(dev):
    port = free_port(24)
    with socket.create_server(("127.0.0.1", port + 11)):
        done = run(BINARY, "dev", "--port", port, cwd=dev.dir, check=False)
    assert f"port {port + 11}; choose others with --port" in done.stderr
    assert list(dev.dir.iterdir()) == []
