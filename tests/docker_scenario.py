"""What scripts/docker-test does with the image: `python tests/docker_scenario.py IMAGE PROJECT`.

It is no part of pytest's run, which must pass without Docker.
"""

from __future__ import annotations

import filecmp
import http.client
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from admin_client import fetch
from cluster import ROOT, Finished, Key, free_port, run, s3_client, wait_until

BUCKET = "my-bucket"
# Inline, one block, several blocks, and several parts.
SIZES = [0, 100, 5_000, 300_000, 2_500_000, 9_000_000]
FOUNDERS = ["node1", "node2", "node3"]


def say(step: str) -> None:
    print(f"== {step}", flush=True)


def inspect(container: str) -> Any:
    return json.loads(run("docker", "container", "inspect", container).stdout)[0]


def wait_healthy(*containers: str) -> None:
    for container in containers:

        def is_healthy(container: str = container) -> bool:
            return bool(inspect(container)["State"]["Health"]["Status"] == "healthy")

        wait_until(is_healthy, f"Docker to call {container} healthy", timeout=120)


def carport(container: str, *arguments: object) -> Any:
    return json.loads(run("docker", "exec", container, "carport", "--json", *arguments, timeout=300).stdout)


def first_key(container: str) -> Key:
    shown = carport(container, "key", "info", "--show-secret", "default")
    return Key(shown["id"], shown["secret"])


def http_status(port: int, path: str) -> int:
    return fetch("GET", f"http://127.0.0.1:{port}{path}").status


class Files:
    """Files that aws-cli uploads, and that must all come back."""

    def __init__(self, directory: Path, key: Key) -> None:
        self.dir = directory
        self.key = key

    def aws(self, port: int, *arguments: object, check: bool = True) -> Finished:
        env = {"AWS_ACCESS_KEY_ID": self.key.id, "AWS_SECRET_ACCESS_KEY": self.key.secret, "AWS_MAX_ATTEMPTS": "1"}
        options = ["--endpoint-url", f"http://127.0.0.1:{port}", "--region", "us-east-1"]
        return run(sys.executable, "-m", "awscli", *options, *arguments, env=env, check=check, timeout=300)

    def upload(self, port: int, batch: str) -> None:
        (self.dir / batch).mkdir(parents=True)
        for size in SIZES:
            (self.dir / batch / f"{size}.bin").write_bytes(os.urandom(size))
        self.aws(port, "s3", "cp", "--recursive", self.dir / batch, f"s3://{BUCKET}/{batch}")

    def verify(self, port: int) -> None:
        def names(top: Path) -> list[str]:
            return sorted(str(path.relative_to(top)) for path in top.rglob("*.bin"))

        with tempfile.TemporaryDirectory() as copy:
            self.aws(port, "s3", "cp", "--recursive", f"s3://{BUCKET}", copy)
            assert names(Path(copy)) == names(self.dir)
            _, different, unreadable = filecmp.cmpfiles(self.dir, copy, names(self.dir), shallow=False)
            assert not different and not unreadable, different + unreadable
        print(f"   read back {len(names(self.dir))} files through port {port}", flush=True)


def stop_during_upload(container: str, port: int, files: Files) -> None:
    body, name = os.urandom(3_000_000), "during-stop.bin"
    client = s3_client(f"http://127.0.0.1:{port}", files.key)
    url = urlsplit(client.generate_presigned_url("put_object", {"Bucket": BUCKET, "Key": name}))
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("PUT", f"{url.path}?{url.query}", body[:1_500_000], {"Content-Length": str(len(body))})
    time.sleep(1)
    with subprocess.Popen(["docker", "stop", container], stdout=subprocess.DEVNULL):
        wait_until(lambda: "stopping once running" in run("docker", "logs", container).stderr, "SIGTERM to arrive")
        connection.send(body[1_500_000:])
        assert connection.getresponse().status == 200
    assert inspect(container)["State"]["ExitCode"] == 0
    (files.dir / name).write_bytes(body)


def single_node(image: str, name: str, directory: Path) -> None:
    port, console = free_port(), free_port()
    ports = ["-p", f"127.0.0.1:{port}:3900", "-p", f"127.0.0.1:{console}:3903"]
    start = ["docker", "run", "-d", "--name", name, *ports, "-v", f"{name}:/var/lib/carport", image]
    try:
        say("docker run with one volume")
        run(*start)
        wait_healthy(name)
        assert run("docker", "exec", name, "id", "-u").stdout.strip() != "0"
        assert http_status(console, "/health") == http_status(console, "/") == 200
        files = Files(directory, first_key(name))
        assert files.key.secret in run("docker", "logs", name).stdout
        files.aws(port, "s3", "mb", f"s3://{BUCKET}")
        files.upload(port, "first")

        say("docker stop lets a running upload finish, and a new container has the data")
        stop_during_upload(name, port, files)
        run("docker", "rm", name)
        run(*start)
        wait_healthy(name)
        files.verify(port)
    except BaseException:
        subprocess.run(["docker", "logs", "--tail", "40", name], check=False)
        raise
    finally:
        run("docker", "rm", "--force", name, check=False)
        run("docker", "volume", "rm", name, check=False)


class Compose:
    def __init__(self, image: str, project: str, directory: Path) -> None:
        self.project = project
        self.ports = {node: free_port() for node in [*FOUNDERS, "node4", "console"]}
        self.env = {"CARPORT_IMAGE": image} | {f"{node.upper()}_PORT": str(port) for node, port in self.ports.items()}
        # The name of a node that is down must not be looked up outside this machine.
        override = directory / "override.yaml"
        override.write_text(json.dumps({"services": {node: {"dns": "127.0.0.1"} for node in [*FOUNDERS, "node4"]}}))
        has_plugin = run("docker", "compose", "version", check=False).returncode == 0
        tool = ["docker", "compose"] if has_plugin else ["docker-compose"]
        self.command = [*tool, "-p", project, "-f", ROOT / "compose.yaml", "-f", override]

    def __call__(self, *arguments: str) -> str:
        return run(*self.command, *arguments, env=self.env, timeout=300).stdout

    def container(self, node: str) -> str:
        labels = [f"label=com.docker.compose.project={self.project}", f"label=com.docker.compose.service={node}"]
        return run("docker", "ps", "--all", "--quiet", *(f"--filter={label}" for label in labels)).stdout.strip()

    def carport(self, *arguments: object, node: str = "node1") -> Any:
        return carport(self.container(node), *arguments)

    def wait_up(self, count: int, node: str = "node1") -> None:
        def up() -> int:
            return sum(peer["up"] for peer in self.carport("status", node=node)["nodes"])

        wait_until(lambda: up() == count, f"{node} to reach {count} nodes", timeout=120)

    def wait_ready(self, nodes: list[str]) -> None:
        wait_healthy(*map(self.container, nodes))
        for node in nodes:
            self.wait_up(len(nodes), node)

    def state(self) -> Any:
        """All that starting the cluster again must leave alone."""
        status = self.carport("status")
        roles = {node["id"]: node["role"] for node in status["nodes"]}
        secrets = run("docker", "exec", self.container("node1"), "sh", "-c", "sha256sum /var/lib/carport-secrets/*")
        buckets = [bucket["id"] for bucket in self.carport("bucket", "list")]
        return status["layout_version"], roles, self.carport("key", "list"), buckets, secrets.stdout


def cluster(compose: Compose, directory: Path) -> None:
    ports = compose.ports
    say("compose up forms a cluster with a layout, key and bucket")
    compose("up", "-d", "--no-build")
    compose.wait_ready(FOUNDERS)
    wait_until(lambda: compose.carport("bucket", "list"), "the bucket")
    assert http_status(ports["console"], "/") == 200
    files, formed = Files(directory, first_key(compose.container("node1"))), compose.state()
    assert formed[0] == 1 and sorted(role["zone"] for role in formed[1].values()) == ["zone1", "zone2", "zone3"]
    assert files.key.secret not in compose("logs")
    files.upload(ports["node1"], "healthy")

    say("running it again changes nothing")
    compose("up", "-d", "--no-build", "--force-recreate")
    compose.wait_ready(FOUNDERS)
    assert compose.state() == formed

    say("node2 is killed")
    run("docker", "kill", compose.container("node2"))
    files.upload(ports["node3"], "one-killed")
    files.verify(ports["node1"])
    compose("start", "node2")
    compose.wait_ready(FOUNDERS)

    say("node3 is cut off, and healed")
    network, node3 = f"{compose.project}_default", compose.container("node3")
    run("docker", "network", "disconnect", network, node3)
    files.upload(ports["node2"], "one-cut-off")
    compose.wait_up(1, "node3")
    assert run("docker", "exec", node3, "carport", "health", check=False).returncode == 1
    files.verify(ports["node2"])
    run("docker", "network", "connect", "--alias", "node3", network, node3)
    compose.wait_ready(FOUNDERS)
    files.verify(ports["node3"])

    say("node4 is added with the command line")
    compose("--profile", "grow", "up", "-d", "--no-build")
    compose.wait_ready([*FOUNDERS, "node4"])
    assert compose.carport("status")["layout_version"] == 1
    new, capacity = compose.carport("node", "id", node="node4")["id"], next(iter(formed[1].values()))["capacity"]
    compose.carport("layout", "assign", new, "--zone", "zone4", "--capacity", capacity)
    compose.carport("layout", "apply", "--version", 2, "--wait")
    assert compose.carport("stats")[new]["blocks"]["blocks"] > 0
    files.upload(ports["node4"], "grown")
    grown = compose.state()
    assert grown[0] == 2 and grown[2:] == formed[2:]

    say("everything is restarted, in new containers")
    compose("--profile", "grow", "stop")
    assert [inspect(compose.container(node))["State"]["ExitCode"] for node in [*FOUNDERS, "node4"]] == [0] * 4
    assert "panicked at" not in compose("--profile", "grow", "logs")
    compose("--profile", "grow", "down")
    compose("--profile", "grow", "up", "-d", "--no-build")
    compose.wait_ready([*FOUNDERS, "node4"])
    assert compose.state() == grown
    for node in [*FOUNDERS, "node4"]:
        files.verify(ports[node])


def main(image: str, project: str) -> None:
    # So that being told to stop cleans up too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as temporary:
        directory = Path(temporary)
        single_node(image, project, directory / "single")
        compose = Compose(image, project, directory)
        try:
            cluster(compose, directory / "cluster")
        except BaseException:
            print(compose("--profile", "grow", "logs", "--tail", "40"))
            raise
        finally:
            compose("--profile", "grow", "down", "--volumes", "--timeout", "1")
    say("passed")


if __name__ == "__main__":
    main(*sys.argv[1:])
