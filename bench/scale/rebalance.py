"""How fast a fourth node gets its share, and what clients notice of it."""

import time
from collections.abc import Callable

from probes import KIB, MIB, report

from .load import Objects, Phase
from .report import size_name, table
from .rig import seconds_of, three_nodes

LARGE_BYTES = 16 * MIB
# Operations a second. Together they are a small part of what three nodes can do on two cores.
RATES = {"get": 400, "put": 100}


def under_load(stored: Objects, action: Callable[[], object]) -> tuple[float, list[Phase]]:
    """How long `action` takes beside paced clients, and their figures."""
    with (
        stored.running("get", rate=RATES["get"], connections=12, until_eof=True) as gets,
        stored.running("put", rate=RATES["put"], connections=12, until_eof=True) as puts,
    ):
        seconds = seconds_of(action)
    stored.count += puts[0].ops
    return seconds, gets + puts


def add_a_node(pace: int, rows: int, large_objects: int, calm_seconds: float) -> None:
    with three_nodes({"repair": {"pace": pace}}) as rig:
        cluster, stored = rig.cluster, Objects(rig, 1, KIB)
        stored.grow_to(rows)
        Objects(rig, 2, LARGE_BYTES).grow_to(large_objects, connections=4)
        # What the filling has left to do would raise the usual latency, and so flatter the ratio.
        time.sleep(calm_seconds / 2)
        _, before = under_load(stored, lambda: time.sleep(calm_seconds))

        newcomer = cluster.add_node()
        cluster.assign(newcomer)
        seconds, during = under_load(stored, lambda: cluster.apply(timeout=1800))
        moved = report(newcomer)
        assert moved["blocks"]["blocks"] == moved["rows"]["block_refs"] > 0, f"the new node lacks blocks: {moved}"

    held = f"{rows:,} objects of 1 KiB and {size_name(large_objects * LARGE_BYTES)} in larger ones"
    speed = {
        "Rows moved": sum(moved["rows"].values()),
        "MB of blocks moved": moved["blocks"]["bytes"] / 1e6,
        "Seconds": seconds,
        "MB/s": moved["blocks"]["bytes"] / 1e6 / seconds,
    }
    table(f"Adding a fourth node at pace {pace} to three with {held}, until `layout apply --wait` returns:", [speed])
    table(
        "Paced clients meanwhile. A request that an earlier one holds up counts from when it was due:",
        (
            {
                "Load": f"{rate} {name.upper()}/s of 1 KiB",
                "Median ms before": calm.p50_ms,
                "Median ms during": busy.p50_ms,
                "p99 ms before": calm.p99_ms,
                "p99 ms during": busy.p99_ms,
                "Ratio of p99": busy.p99_ms / calm.p99_ms,
            }
            for (name, rate), calm, busy in zip(RATES.items(), before, during, strict=True)
        ),
    )


def measure(small: bool) -> None:
    rows, large_objects, calm_seconds = (5_000, 8, 3) if small else (200_000, 192, 20)
    add_a_node(1, rows, large_objects, calm_seconds)
    # With less to move, so that it takes about as long.
    add_a_node(9, rows // 4, large_objects // 4, calm_seconds)
