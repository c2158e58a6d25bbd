"""One bucket at two sizes, ten times apart. On the way, a listing with a delimiter and a repair."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from cluster import Node
from probes import MIB, disk_use
from traffic import NO_ANSWER, Client

from . import repair
from .load import Objects
from .pages import list_page
from .report import Row, cell, progress, table
from .rig import Rig, three_nodes

OBJECT_BYTES = 128
STANDARD_CONNECTIONS = 32
LONGEST_START = 120


def restart_seconds(rig: Rig, stop: Callable[[Node], None]) -> float:
    """From the start of the process until it answers a listing, for which it needs its database and a peer."""
    node = rig.nodes[-1]
    stop(node)
    with ThreadPoolExecutor(1) as pool, closing(Client(node, rig.bucket)) as client:
        began, started = time.monotonic(), pool.submit(node.start)
        while True:
            with suppress(*NO_ANSWER):
                if client.send("GET", "?list-type=2&max-keys=1").status == 200:
                    break
            assert time.monotonic() < began + LONGEST_START, f"{node} does not serve:\n{rig.cluster.logs()}"
            time.sleep(0.005)
        seconds = time.monotonic() - began
        started.result()
    rig.cluster.wait_connected()
    return seconds


def at_size(objects: Objects, count: int, timed_puts: int, seconds: float) -> dict[str, float]:
    rig = objects.rig
    filling = objects.grow_to(count - timed_puts)
    progress(f"filled to {objects.count:,} objects at {filling.ops_per_s:,.0f} a second")
    put = objects.grow_to(count, STANDARD_CONNECTIONS)
    get, listing = objects.run("get", "seek", seconds=seconds, connections=STANDARD_CONNECTIONS)
    figures: dict[str, float] = {}
    for name, phase in {"PUT": put, "GET": get, "LIST": listing}.items():
        figures |= {f"{name} op/s": phase.ops_per_s, f"{name} p99 ms": phase.p99_ms}
    figures |= {
        "Peak resident MiB": rig.peak_mib(),
        "Resident MiB at the end": rig.resident_mib(),
        "Disk MiB on a node": max(disk_use(node.metadata_dir, node.data_dir) for node in rig.nodes) // MIB,
        "Start after kill -9, s": restart_seconds(rig, Node.kill),
        "Start after a clean stop, s": restart_seconds(rig, Node.stop),
    }
    progress(f"at {count:,}: " + "; ".join(f"{name} {cell(value)}" for name, value in figures.items()))
    return figures


def list_folders(objects: Objects) -> Row:
    with closing(Client(objects.rig.nodes[0], objects.rig.bucket, timeout=600)) as client:
        began = time.monotonic()
        pages = [list_page(client, objects.prefix, "/")]
        while token := pages[-1].token:
            pages.append(list_page(client, objects.prefix, "/", token))
        seconds = time.monotonic() - began
    found = sum(page.common_prefixes for page in pages)
    assert found == objects.folders and not any(page.keys for page in pages), pages
    return {
        "Keys": objects.count,
        "Common prefixes": found,
        "Pages": len(pages),
        "Seconds": seconds,
        "ms for a page": 1000 * seconds / len(pages),
    }


def measure(small: bool) -> None:
    fewer, folders, seconds = (5_000, 2_000, 1) if small else (500_000, 10_000, 10)
    more, timed_puts = 10 * fewer, fewer * 2 // 5
    with three_nodes() as rig:
        objects = Objects(rig, 1, OBJECT_BYTES, folders)
        before = at_size(objects, fewer, timed_puts, seconds)
        objects.grow_to(2 * fewer)
        table("All pages of a listing with a delimiter:", [list_folders(objects)])
        repair.measure_on(objects)
        after = at_size(objects, more, timed_puts, seconds)
    table(
        f"One bucket of {OBJECT_BYTES}-byte objects, with {STANDARD_CONNECTIONS} connections. PUT is the last "
        f"{timed_puts:,} of them. GET picks among all, and LIST is 1,000 keys from any one on:",
        (
            {"": name, f"{fewer:,} objects": value, f"{more:,} objects": after[name], "Ratio": after[name] / value}
            for name, value in before.items()
        ),
    )
