"""Whether writes keep their speed while the work that they defer is being done, and whether that work ends.

With the default delays, none of it would fall due within a run. So they are shortened.
"""

import time
from collections import Counter
from typing import NamedTuple

from admin_client import Admin
from probes import KIB

from .load import Objects
from .report import Row, size_name, table
from .rig import Rig, three_nodes

PARTS = 6
RELEASE_DELAY = 2
# Counting a queue means reading it, which takes time from the workers.
POLL_SECONDS = 2


class Work(NamedTuple):
    """Items by worker, over all nodes."""

    queued: Counter[str]
    done: Counter[str]


def work(rig: Rig) -> Work:
    queued, done = Counter[str](), Counter[str]()
    for node in rig.nodes:
        metrics = Admin(node).metrics()
        assert metrics("store_readable"), f"{node} cannot count its queues"
        queued["hint replay"] += int(metrics("hints"))
        for name, labels, value in metrics.samples:
            if name in ("worker_queue", "worker_items_total"):
                (queued if name == "worker_queue" else done)[labels["worker"]] += int(value)
    return Work(+queued, +done)


def drain(rig: Rig, patience: float) -> tuple[Work, Work, dict[str, float]]:
    """The work now and in the end, and for each queue that had any, after how many seconds it stayed empty."""
    began = time.monotonic()
    first = last = work(rig)
    emptied: dict[str, float] = {}
    while last.queued and time.monotonic() < began + patience:
        time.sleep(POLL_SECONDS)
        waiting, last = last.queued, work(rig)
        emptied |= dict.fromkeys(waiting | last.queued, time.monotonic() - began)
    return first, last, emptied


def run(size: int, seconds: int, grace: int, patience: int) -> None:
    with three_nodes({"repair": {"grace_period": f"{grace}s", "release_delay": f"{RELEASE_DELAY}s"}}) as rig:
        objects = Objects(rig, 1, size)
        objects.grow_to(1000, connections=32)
        parts = objects.run(*["churn"] * PARTS, seconds=seconds / PARTS)
        peak = rig.peak_mib()
        first, last, emptied = drain(rig, patience)

    def queue(name: str) -> Row:
        left = last.queued[name]
        return {
            "Queue": name,
            "Done in the run": first.done[name],
            "Queued at its end": first.queued[name],
            "Done after it": last.done[name] - first.done[name],
            "Empty after, s": f"not in {patience}: {left:,} left" if left else round(emptied[name]),
        }

    heads = [f"{index * seconds // PARTS}-{(index + 1) * seconds // PARTS} s" for index in range(PARTS)]
    table(
        f"{seconds} s of writes of {size_name(size)} on 32 connections: half new objects, a quarter overwrites and a "
        f"quarter deletes. `grace_period` is {grace} s and `release_delay` {RELEASE_DELAY} s, so the deferred work "
        f"falls due within the run. The largest node peaked at {peak} MiB:",
        [
            {"": "op/s", **dict(zip(heads, (part.ops_per_s for part in parts), strict=True))},
            {"": "p99 ms", **dict(zip(heads, (part.p99_ms for part in parts), strict=True))},
        ],
    )
    # A tombstone is spread after an eighth of the grace period, and purged a whole one later.
    least = grace * 9 / 8
    table(
        "Its queues, over all nodes; each node counts a queue up to 100,000. Items wait out their delays there too, "
        f"so even with no backlog the last tombstone stays for {least:.0f} s:",
        map(queue, sorted(emptied, key=emptied.__getitem__)),
    )


def measure(small: bool) -> None:
    seconds, grace, patience = (12, 6, 40) if small else (120, 16, 180)
    for size in (KIB, 64 * KIB):
        run(size, seconds, grace, patience)
