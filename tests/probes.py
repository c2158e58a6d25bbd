"""Looks at what nodes hold and use, and sets up states that several tests need."""

import os
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from cluster import Cluster, Node, wait_until
from traffic import check_objects

KIB, MIB = 1 << 10, 1 << 20
# Sizes of an object that stays in its row, and of one that takes one block.
INLINE, BLOCK = 100, 10 * KIB
# Only what a test switches on again heals a replica.
NO_HEALING = {"read_repair": "none", "repair": {"hints": False, "merkle_sync": False}}


class Holdings(NamedTuple):
    """Rows count whether or not they are tombstones."""

    objects: int = 0
    references: int = 0
    blocks: int = 0


def require(*tools: str, root: bool = False) -> None:
    """Skips a test that this machine cannot run."""
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}")
    if root and os.geteuid() != 0:
        pytest.skip("needs root")


def complaint(target: Node | Cluster, *arguments: object, **options: Any) -> str:
    """What a command says that must fail, and print no result."""
    done = target.cli(*arguments, check=False, **options)
    assert (done.returncode, done.stdout) == (1, ""), done.stderr
    return done.stderr


def status(node: Node, asked: Node | None = None) -> Any:
    """The node's entry in `carport status`, by default as it gives it itself."""
    return next(entry for entry in (asked or node).json("status")["nodes"] if entry["id"] == node.id)


def report(node: Node) -> Any:
    return status(node)["report"]


def holdings(node: Node) -> Holdings:
    seen = report(node)
    return Holdings(seen["rows"]["objects"], seen["rows"]["block_refs"], seen["blocks"]["blocks"])


def repaired(node: Node) -> dict[str, int]:
    """The counts of repairs since the node started, without those that are zero."""
    return {name: count for name, count in report(node)["repaired"].items() if count}


def hints(keeper: Node, target: Node) -> Any:
    return report(keeper)["hints"].get(target.id, {"hints": 0, "bytes": 0})


def wait_holdings(nodes: Iterable[Node], expected: Holdings, timeout: float = 60) -> None:
    for node in nodes:
        with suppress(AssertionError):
            wait_until(lambda: holdings(node) == expected, timeout=timeout)  # noqa: B023
        assert holdings(node) == expected, f"{node} holds {holdings(node)}, not {expected}"


def take_down(cluster: Cluster, *nodes: Node) -> None:
    """Kills `nodes`, and waits until the others know."""
    for node in nodes:
        node.kill()
    ids = {node.id for node in nodes}
    wait_until(lambda: all(ids.isdisjoint(node.peers_up()) for node in cluster.running()), f"{nodes} to be missed")


def bring_up(cluster: Cluster, *nodes: Node) -> None:
    for node in nodes:
        node.start()
    cluster.wait_connected()


def check_alone(node: Node, bucket: str, objects: Mapping[str, bytes | None]) -> None:
    """Proves that `node` has the objects on its own disks. Every other node is left dead."""
    for other in node.cluster.nodes:
        other.kill()
    node.configure({"consistency_mode": "degraded"})
    node.start()
    check_objects(node, bucket, objects)


def segments(node: Node) -> list[Path]:
    return sorted((node.data_dir / "segments").iterdir())


def rot(node: Node, block: bytes) -> None:
    """Flips one bit of the node's copy of a block that does not compress."""
    places = [(path, path.read_bytes().find(block)) for path in segments(node)]
    ((path, offset),) = [(path, offset) for path, offset in places if offset >= 0]
    with path.open("r+b") as file:
        file.seek(offset + len(block) // 2)
        file.write(bytes([block[len(block) // 2] ^ 1]))


def disk_use(*folders: Path) -> int:
    """Bytes that are allocated, so holes do not count."""
    total = 0
    for path in (path for folder in folders for path in folder.rglob("*")):
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


def _proc(node: Node, name: str) -> str:
    assert node.process is not None, f"{node} is not running"
    return Path(f"/proc/{node.process.pid}/{name}").read_text()


def peak_memory(node: Node) -> int:
    """The most bytes that have been resident since the node started."""
    (kib,) = re.findall(r"VmHWM:\s*(\d+) kB", _proc(node, "status"))
    return int(kib) * KIB


def unsent_bytes(node: Node) -> int:
    """What the kernel holds for the node's S3 clients, which no process's memory shows."""
    sockets = [line.split() for line in _proc(node, "net/tcp").splitlines()[1:]]
    return sum(int(fields[4].partition(":")[0], 16) for fields in sockets if fields[1].endswith(f":{node.s3_port:04X}"))


def cpu_seconds(node: Node) -> float:
    user, system = _proc(node, "stat").rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
