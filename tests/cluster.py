"""Real Carport processes on loopback, and the clients that talk to them.

with Cluster(tmp_path) as cluster:
    a, b, c = cluster.form(3)
    bucket = cluster.new_bucket()
    a.s3().put_object(Bucket=bucket, Key="k", Body=b"v")
    a.kill()
    assert b.s3().get_object(Bucket=bucket, Key="k")["Body"].read() == b"v"
"""

from __future__ import annotations

import functools
import json
import os
import random
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import boto3
from botocore.config import Config

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("CARPORT_BIN", ROOT / "target/release/carport")).resolve()
REGION = "garage"
# Below the range from which the kernel numbers outgoing connections, so that a stopped node's port stays free.
PORTS = range(20_000, 32_000)
LOG_LINES_SHOWN = 60

Settings = Mapping[str, Any]
Finished = subprocess.CompletedProcess[str]
T = TypeVar("T")

_ports_taken: set[int] = set()


def free_port(count: int = 1) -> int:
    """The first of `count` consecutive loopback ports that nothing uses."""
    while True:
        first = random.SystemRandom().choice(PORTS)
        ports = range(first, first + count)
        if _ports_taken.isdisjoint(ports) and all(map(is_free, ports)):
            _ports_taken.update(ports)
            return first


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def wait_until(condition: Callable[[], T | None], what: str = "the condition", timeout: float = 30) -> T:
    """Polls `condition` until it gives something true, and returns that."""
    deadline = time.monotonic() + timeout
    pause = 0.02
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.25)
    return result


def clean_env(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """The environment without the developer's own settings, credentials or proxies."""
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "CARPORT_", "GARAGE_")) and not name.lower().endswith("_proxy")
    }
    isolated = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    return env | isolated | dict(extra or {})


def run(
    *command: object, check: bool = True, env: Mapping[str, str] | None = None, timeout: float = 120, **options: Any
) -> Finished:
    """Runs a command with no terminal. With `check`, a failure raises with all that it printed."""
    words = [str(word) for word in command]
    options.setdefault("input", "")
    done = subprocess.run(words, capture_output=True, text=True, env=clean_env(env), timeout=timeout, **options)
    assert "panicked at" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, f"{words} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def merged(base: Settings, overrides: Settings) -> dict[str, Any]:
    """Tables merge key by key, and None removes a key."""
    result = dict(base)
    for key, value in overrides.items():
        result[key] = merged(result.get(key) or {}, value) if isinstance(value, Mapping) else value
    return result


def inline_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {inline_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(inline_toml, value))}]" if isinstance(value, list) else json.dumps(value, default=str)


def to_toml(settings: Settings) -> str:
    plain = {key: value for key, value in settings.items() if value is not None and not isinstance(value, Mapping)}
    lines = [f"{key} = {inline_toml(value)}\n" for key, value in plain.items()]
    lines += [f"[{key}]\n{to_toml(value)}" for key, value in settings.items() if isinstance(value, Mapping)]
    return "".join(lines)


@dataclass(frozen=True)
class Key:
    id: str
    secret: str


@functools.cache
def _session() -> Any:
    # One session, since loading S3's description is most of the cost of a client.
    return boto3.Session()


def s3_client(endpoint: str, key: Key, region: str = REGION, **config: Any) -> Any:
    """A boto3 client that never retries, so that every error shows. `config` is botocore's."""
    defaults = {
        "retries": {"total_max_attempts": 1},
        "s3": {"addressing_style": "path"},
        "signature_version": "s3v4",
        "max_pool_connections": 32,
        "proxies": {},
    }
    return _session().client(
        "s3",
        endpoint_url=endpoint,
        region_name=region,
        aws_access_key_id=key.id,
        aws_secret_access_key=key.secret,
        config=Config(**(defaults | config)),
    )


class Node:
    """One `carport server`, with its own config file, folders and log."""

    def __init__(self, cluster: Cluster, name: str, settings: Settings) -> None:
        self.cluster = cluster
        self.name = name
        self.dir = cluster.dir / name
        self.dir.mkdir(parents=True)
        self.config_file = self.dir / "garage.toml"
        self.log_file = self.dir / "log"
        self.metadata_dir = self.dir / "meta"
        self.data_dir = self.dir / "data"
        self.rpc_port = free_port()
        self.s3_port = free_port()
        self.admin_port = free_port()
        self.process: subprocess.Popen[bytes] | None = None
        self.id = ""
        self.settings: Settings = {}
        self.configure(settings)

    def __repr__(self) -> str:
        return f"<{self.name} {self.id[:16]}>"

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.s3_port}"

    @property
    def rpc_address(self) -> str:
        return f"127.0.0.1:{self.rpc_port}"

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def configure(self, settings: Settings) -> None:
        """Merges `settings` into the config file, for the next start."""
        self.settings = merged(self.settings, settings)
        base = {
            "metadata_dir": self.metadata_dir,
            "data_dir": self.data_dir,
            "replication_factor": 3,
            "rpc_secret": self.cluster.secret,
            "rpc_bind_addr": self.rpc_address,
            "s3_api": {"s3_region": REGION, "api_bind_addr": f"127.0.0.1:{self.s3_port}"},
            "admin": {"api_bind_addr": f"127.0.0.1:{self.admin_port}", "admin_token": self.cluster.admin_token},
        }
        self.config_file.write_text(to_toml(merged(base, self.settings)))

    def start(self, *arguments: str, env: Mapping[str, str] | None = None) -> None:
        """Returns once the node answers the CLI. It may not have found its peers yet: see `Cluster.wait_connected`."""
        assert not self.running, f"{self} is running already"
        with self.log_file.open("ab") as log:
            command = [str(BINARY), "-c", str(self.config_file), "server", *arguments]
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=clean_env(env), cwd=self.dir
            )

        def answer() -> str:
            assert self.running, f"{self} did not start:\n{self.log()}"
            return self.cli("--json", "status", check=False, env=env).stdout

        self.id = json.loads(wait_until(answer, f"{self} to start", timeout=60))["node"]

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """Asks the node to stop, and demands that it does so cleanly."""
        assert self.process is not None, f"{self} is not running"
        self.process.send_signal(how)
        status = self.process.wait(timeout=60)
        self.process = None
        assert status == 0, f"{self} exited with {status}:\n{self.log()}"

    def kill(self) -> None:
        """kill -9."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def pause(self) -> None:
        assert self.process is not None, f"{self} is not running"
        self.process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        assert self.process is not None, f"{self} is not running"
        self.process.send_signal(signal.SIGCONT)

    def restart(self, settings: Settings | None = None) -> None:
        self.stop()
        self.configure(settings or {})
        self.start()

    def move(self) -> None:
        """Gives a stopped node new ports, as if it had a new address."""
        assert not self.running, f"{self} is running"
        self.rpc_port, self.s3_port, self.admin_port = free_port(), free_port(), free_port()
        self.configure({})

    def wipe(self) -> None:
        """Kills the node and loses its disks. It starts again as a new node."""
        self.kill()
        shutil.rmtree(self.metadata_dir)
        shutil.rmtree(self.data_dir)

    def log(self) -> str:
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def cli(self, *arguments: object, **options: Any) -> Finished:
        """Runs the CLI against this node. `options` are those of `run`."""
        return run(BINARY, "-c", self.config_file, *arguments, **options)

    def json(self, *arguments: object, **options: Any) -> Any:
        return json.loads(self.cli("--json", *arguments, **options).stdout)

    def peers_up(self) -> set[str]:
        """The ids of the nodes that this one can reach, with its own."""
        return {node["id"] for node in self.json("status")["nodes"] if node["up"]}

    def s3(self, key: Key | None = None, region: str = REGION, **config: Any) -> Any:
        """A new boto3 client for this node, by default with the cluster's own key."""
        return s3_client(self.endpoint, key or self.cluster.key, region, **config)

    def aws(self, *arguments: object, key: Key | None = None, **options: Any) -> Finished:
        """Runs aws-cli against this node. `options` are those of `run`."""
        key = key or self.cluster.key
        env = {"AWS_ACCESS_KEY_ID": key.id, "AWS_SECRET_ACCESS_KEY": key.secret, "AWS_DEFAULT_REGION": REGION}
        env |= {"AWS_MAX_ATTEMPTS": "1"} | options.pop("env", {})
        return run(sys.executable, "-m", "awscli", "--endpoint-url", self.endpoint, *arguments, env=env, **options)


class Cluster:
    """Nodes that share a secret. `settings` go into the config file of each."""

    def __init__(self, directory: Path, settings: Settings | None = None) -> None:
        self.dir = directory
        self.settings = settings or {}
        self.secret = secrets.token_hex(32)
        self.admin_token = secrets.token_hex(32)
        self.nodes: list[Node] = []
        self._key: Key | None = None

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_node(self, settings: Settings | None = None, *, start: bool = True, connect: bool = True) -> Node:
        """A new node with no role, by default running and known to the other running nodes."""
        node = Node(self, f"node{len(self.nodes) + 1}", merged(self.settings, settings or {}))
        others = self.running()
        self.nodes.append(node)
        if start:
            node.start()
        if start and connect:
            for other in others:
                node.cli("node", "connect", f"{other.id}@{other.rpc_address}")
            self.wait_connected()
        return node

    def form(self, count: int = 3, each: Iterable[Settings] = ()) -> list[Node]:
        """Starts `count` nodes, each in a zone of its own, with a first layout. `each` has settings node by node."""
        overrides = iter(each)
        self.settings = merged({"replication_factor": min(count, 3)}, self.settings)
        nodes = [self.add_node(next(overrides, None)) for _ in range(count)]
        for node in nodes:
            self.assign(node)
        self.apply()
        return nodes

    def running(self) -> list[Node]:
        return [node for node in self.nodes if node.running]

    def cli(self, *arguments: object, **options: Any) -> Finished:
        """Runs the CLI against the first running node."""
        return self.running()[0].cli(*arguments, **options)

    def json(self, *arguments: object, **options: Any) -> Any:
        return self.running()[0].json(*arguments, **options)

    def assign(self, node: Node, zone: str | None = None, capacity: str = "1G") -> None:
        self.cli("layout", "assign", node.id, "--zone", zone or f"zone-{node.name}", "--capacity", capacity)

    def apply(self, *, wait: bool = True, timeout: float = 120) -> None:
        """Applies what is staged. With `wait`, returns when the data has moved."""
        version = self.json("layout", "show")["version"] + 1
        self.cli("layout", "apply", "--version", version, *(["--wait"] if wait else []), timeout=timeout)

    def wait_connected(self, nodes: Iterable[Node] | None = None) -> None:
        """Waits until `nodes`, by default all that run, reach each other."""
        group = list(self.running() if nodes is None else nodes)
        ids = {node.id for node in group}
        wait_until(lambda: all(ids <= node.peers_up() for node in group), f"{group} to find each other")

    @property
    def key(self) -> Key:
        """The cluster's own key, made at first use. It may create buckets, and owns those from `new_bucket`."""
        if self._key is None:
            self._key = self.new_key(create_bucket=True)
        return self._key

    def new_key(self, bucket: str | None = None, *rights: str, create_bucket: bool = False) -> Key:
        """A new key, with `rights` out of "read", "write" and "owner" on `bucket`."""
        made = self.json("key", "create", f"key-{secrets.token_hex(4)}")
        key = Key(made["id"], made["secret"])
        if create_bucket:
            self.cli("key", "allow", "--create-bucket", key.id)
        if bucket is not None and rights:
            self.allow(bucket, key, *rights)
        return key

    def allow(self, bucket: str, key: Key, *rights: str) -> None:
        self.cli("bucket", "allow", bucket, "--key", key.id, *(f"--{right}" for right in rights))

    def new_bucket(self) -> str:
        name = f"bucket-{secrets.token_hex(6)}"
        self.cli("bucket", "create", name)
        self.allow(name, self.key, "read", "write", "owner")
        return name

    def logs(self) -> str:
        """The end of each node's log."""
        tails = {node: node.log().splitlines()[-LOG_LINES_SHOWN:] for node in self.nodes}
        return "\n".join(line for node, tail in tails.items() for line in [f"--- {node} {node.log_file}", *tail])

    def close(self) -> None:
        """Kills every node, and fails if one panicked or ended without being told to."""
        died = [node for node in self.nodes if node.process is not None and not node.running]
        for node in self.nodes:
            node.kill()
        for node in self.nodes:
            log = node.log()
            assert "panicked at" not in log, f"{node} panicked:\n{log[log.find('panicked at') :][:2000]}"
        assert not died, f"{died} ended unasked:\n{self.logs()}"
