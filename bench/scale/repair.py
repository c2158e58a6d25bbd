"""What Merkle sync sends to repair a few rows among many."""

import time
from collections.abc import Iterator

from probes import NO_HEALING, bring_up, holdings, take_down

from .load import Objects
from .report import Row, table

MISSING = (0, 100, 1000)


def repairs(objects: Objects) -> Iterator[Row]:
    rig = objects.rig
    cluster, laggard = rig.cluster, rig.nodes[-1]
    for missing in MISSING:
        if missing:
            take_down(cluster, laggard)
            objects.grow_to(objects.count + missing)
            bring_up(cluster, laggard)
        bytes_before, began = rig.bytes_between_nodes(), time.monotonic()
        (job,) = laggard.json("repair", "tables")
        seconds, sent = time.monotonic() - began, rig.bytes_between_nodes() - bytes_before
        assert (job["repaired"], holdings(laggard).objects) == (missing, objects.count), job
        yield {
            "Rows missing": missing,
            "Bytes between nodes": sent,
            "For each row": sent // missing if missing else "",
            "Seconds": seconds,
        }


def measure_on(objects: Objects) -> None:
    """Adds the rows that it repairs to `objects`, and restarts every node."""
    cluster = objects.rig.cluster
    for node in cluster.nodes:
        node.restart(NO_HEALING)
    cluster.wait_connected()
    cluster.cli("repair", "tables", "--all-nodes", timeout=600)
    table(
        f"`repair tables` on a node that lacks some of {objects.count:,} rows, with all other healing off. "
        "It compares with both peers, and the bytes include TLS and pings:",
        repairs(objects),
    )
    for node in cluster.nodes:
        node.restart(dict.fromkeys(NO_HEALING))
    cluster.wait_connected()
