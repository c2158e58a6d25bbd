"""How many round trips between nodes a request takes."""

from collections.abc import Iterator
from contextlib import ExitStack

from admin_client import Admin
from cluster import Node
from probes import KIB

from .load import Objects
from .proxy import delaying_proxy
from .report import Row, size_name, table
from .rig import Rig, empty_cluster

ROUND_TRIP = 0.05


def peers_at_a_distance(node: Node) -> int:
    pings = (value for name, _, value in Admin(node).metrics().samples if name == "peer_round_trip_seconds")
    return sum(ping >= ROUND_TRIP for ping in pings)


def requests(rig: Rig, count: int) -> Iterator[Row]:
    for size in (KIB, 64 * KIB):
        objects = Objects(rig, size, size)
        put = objects.grow_to(count, connections=3)
        for phase in [put, *objects.run("get", "delete", connections=3, seconds=count * ROUND_TRIP)]:
            yield {
                "Request": f"{phase.phase.upper()} {size_name(size)}",
                "Median ms": phase.p50_ms,
                "p99 ms": phase.p99_ms,
                "Round trips, at the median": phase.p50_ms / 1000 / ROUND_TRIP,
            }


def measure(small: bool) -> None:
    with ExitStack() as proxies, empty_cluster() as cluster:
        for _ in range(3):
            node = cluster.add_node(start=False)
            node.configure({"rpc_public_addr": proxies.enter_context(delaying_proxy(node.rpc_port, ROUND_TRIP))})
            node.configure({"bootstrap_peers": [cluster.nodes[0].settings["rpc_public_addr"]]})
            node.start()
        cluster.wait_connected()
        for node in cluster.nodes:
            cluster.assign(node)
        cluster.apply()
        distant = [peers_at_a_distance(node) for node in cluster.nodes]
        assert distant == [2, 2, 2], f"a link avoids the proxies: {distant}"
        rows = requests(Rig(cluster, cluster.new_bucket()), 15 if small else 100)
        table(f"With a round trip of {ROUND_TRIP * 1000:.0f} ms between nodes, and one client beside each node:", rows)
