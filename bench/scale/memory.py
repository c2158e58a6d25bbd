"""Whether `memory_limit` bounds a node's memory."""

from probes import MIB

from .load import Objects, standard_workloads
from .report import Row, size_name, table
from .rig import three_nodes

LIMITS = ("128MiB", None)
TRANSFER_BYTES = 8 * MIB


def under_limit(limit: str | None, seconds: float, connections: int) -> Row:
    with three_nodes({"memory_limit": limit}) as rig:
        idle = rig.resident_mib()
        standard_workloads(rig, seconds)
        standard = rig.peak_mib()
        # Downloads get objects of their own, since an upload that is refused leaves a gap.
        stored, sent = Objects(rig, 1, TRANSFER_BYTES), Objects(rig, 2, TRANSFER_BYTES)
        stored.grow_to(16, connections=4)
        with sent.running("put", may_fail=True, connections=connections, seconds=2 * seconds) as phases:
            gets = stored.run("get", may_fail=True, connections=connections, seconds=2 * seconds)
        phases += gets
        assert all(phase.ops + phase.errors >= connections for phase in phases), f"too few transfers began: {phases}"
        return {
            "`memory_limit`": limit or "default",
            "Idle MiB": idle,
            "Peak MiB, standard workloads": standard,
            "Peak MiB, then many transfers": rig.peak_mib(),
            "Transfers done": sum(phase.ops for phase in phases),
            "Refused or failed": sum(phase.errors for phase in phases),
        }


def measure(small: bool) -> None:
    seconds, connections = (1, 12) if small else (5, 96)
    transfers = f"{connections} uploads and {connections} downloads of {size_name(TRANSFER_BYTES)} at once"
    rows = (under_limit(limit, seconds, connections) for limit in LIMITS)
    table(f"Resident memory of the largest node. The many transfers are {transfers}:", rows)
