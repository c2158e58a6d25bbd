"""A cluster to measure, and the meters on it."""

import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cluster import Cluster, Node, Settings, run
from probes import KIB, MIB, cpu_seconds, peak_memory


@dataclass
class Rig:
    cluster: Cluster
    bucket: str

    @property
    def nodes(self) -> list[Node]:
        return self.cluster.running()

    @property
    def pids(self) -> list[int]:
        return [node.process.pid for node in self.nodes if node.process]

    def peak_mib(self) -> int:
        """Of the largest node, since it started."""
        return max(map(peak_memory, self.nodes)) // MIB

    def resident_mib(self) -> int:
        statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return max(map(int, re.findall(r"VmRSS:\s*(\d+) kB", statuses))) * KIB // MIB

    def cpu_seconds(self) -> float:
        """Of all nodes together."""
        return sum(map(cpu_seconds, self.nodes))

    def evict_blocks(self) -> None:
        """Takes them out of the kernel's page cache."""
        for segment in (path for node in self.nodes for path in node.data_dir.glob("segments/*")):
            with segment.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def bytes_between_nodes(self) -> int:
        """What the open connections to the RPC ports have carried both ways, with TLS and pings."""
        ports = " or ".join(f"sport = :{node.rpc_port}" for node in self.nodes)
        sockets = run("ss", "--tcp", "--info", "--numeric", "state", "established", f"( {ports} )").stdout
        return sum(map(int, re.findall(r"bytes_(?:acked|received):(\d+)", sockets)))


@contextmanager
def empty_cluster(settings: Settings | None = None) -> Iterator[Cluster]:
    """Its files are under TMPDIR, and go with it."""
    with tempfile.TemporaryDirectory(prefix="carport-bench-") as folder, Cluster(Path(folder), settings) as cluster:
        yield cluster


@contextmanager
def three_nodes(settings: Settings | None = None) -> Iterator[Rig]:
    with empty_cluster(settings) as cluster:
        cluster.form(3)
        yield Rig(cluster, cluster.new_bucket())


def processor_ticks() -> tuple[int, int]:
    """Since the machine started: all of them, and those that a hypervisor gave to other machines."""
    *own, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return sum(own) + stolen, stolen


def seconds_of(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def milliseconds_each(action: Callable[[int], object], numbers: Iterable[int]) -> list[float]:
    return [1000 * seconds_of(partial(action, number)) for number in numbers]
