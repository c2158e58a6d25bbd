"""Runs s3load, the load generator in examples/, against a rig."""

import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from cluster import REGION, ROOT, clean_env

from .rig import Rig

S3LOAD = os.environ.get("S3LOAD", str(ROOT / "target/release/examples/s3load"))
# For phases that something other than time ends.
UNTIMED = 24 * 3600
# More than the standard 32, since more writes then share each sync.
FILLING_CONNECTIONS = 128


class Phase(NamedTuple):
    """One line of s3load's output."""

    phase: str
    size: int
    ops: int
    ops_per_s: float
    p50_ms: float
    p99_ms: float
    errors: int
    server_cpu_us_per_op: int
    server_peak_mib: int


@contextmanager
def _running(rig: Rig, command: Sequence[object], env: dict[str, str], may_fail: bool) -> Iterator[list[Phase]]:
    key = rig.cluster.key
    env = clean_env(env | {"AWS_ACCESS_KEY_ID": key.id, "AWS_SECRET_ACCESS_KEY": key.secret})
    env["AWS_DEFAULT_REGION"] = REGION
    words, pipe = [str(word) for word in command], subprocess.PIPE
    phases: list[Phase] = []
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=pipe, env=env, text=True) as process:
        try:
            yield phases
            output, complaints = process.communicate()
        finally:
            process.kill()
    phases += [Phase(**json.loads(line)) for line in output.splitlines()]
    is_excused = may_fail and any(phase.errors for phase in phases)
    assert process.returncode == 0 or is_excused, f"{words} failed:\n{complaints[-2000:]}\n{rig.cluster.logs()}"


def _endpoints(rig: Rig) -> str:
    """A node that joins later gets no clients."""
    return ",".join(f"127.0.0.1:{node.s3_port}" for node in rig.cluster.nodes[:3] if node.running)


def _pids(rig: Rig) -> str:
    return ",".join(map(str, rig.pids))


def standard_workloads(rig: Rig, seconds: float) -> list[Phase]:
    """Those of the comparison with Garage."""
    env = {"S3_ENDPOINTS": _endpoints(rig), "S3_PIDS": _pids(rig), "S3_BUCKET": rig.bucket}
    env |= {"S3LOAD": S3LOAD, "PHASE_S": str(seconds)}
    with _running(rig, [ROOT / "bench/workloads"], env, may_fail=False) as phases:
        pass
    return phases


@dataclass
class Objects:
    """Objects of one size under the prefix `id/`, which several runs of s3load share."""

    rig: Rig
    id: int
    size: int
    folders: int | None = None
    count: int = 0

    @property
    def prefix(self) -> str:
        return f"{self.id:x}/"

    @contextmanager
    def running(self, *phases: str, may_fail: bool = False, **options: float) -> Iterator[list[Phase]]:
        """Runs s3load on the nodes that are up. The list has its figures once the block has ended.

        `options` are s3load's. An operation that fails is an error, unless `may_fail`.
        """
        given = {"id": self.id, "size": self.size, "folders": self.folders, "existing": self.count, "seconds": UNTIMED}
        command = [S3LOAD, f"--endpoints={_endpoints(self.rig)}", f"--pids={_pids(self.rig)}"]
        command += [f"--bucket={self.rig.bucket}", f"--only={','.join(phases)}"]
        for name, value in (given | options).items():
            if value is not None:
                command.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
        with _running(self.rig, command, {}, may_fail) as figures:
            yield figures

    def run(self, *phases: str, may_fail: bool = False, **options: float) -> list[Phase]:
        with self.running(*phases, may_fail=may_fail, **options) as figures:
            pass
        return figures

    def grow_to(self, count: int, connections: int = FILLING_CONNECTIONS) -> Phase:
        (put,) = self.run("put", objects=count - self.count, connections=connections)
        assert put.ops == count - self.count, put
        self.count = count
        return put
