"""Nodes and clients that stop without going away."""

import random
import resource
import socket
import time
from contextlib import ExitStack, closing, suppress

import pytest

from cluster import wait_until
from probes import KIB, MIB, holdings, peak_memory, unsent_bytes
from rawclient import UNSIGNED, RawClient
from traffic import Client, Load, check_objects, put_objects

CONNECTIONS = 2000
MOST_MEMORY = 512 * MIB
KINDS = ["idle", "half-sent headers", "stalled uploads", "stalled downloads"]


def test_a_paused_node_costs_clients_of_the_others_no_errors_and_no_time_out(new_cluster, figure):
    # A request that waited for the paused node would outlast its client's patience, and fail.
    cluster = new_cluster({"rpc_ping_timeout_msec": 600_000, "rpc_timeout_msec": 600_000})
    a, b, c = cluster.form(3)
    bucket = cluster.new_bucket()
    with Load([a, b], bucket) as load:
        load.advance(20)
        c.pause()
        load.advance(300)
        # More than the sockets and the buffers for slow replicas hold.
        large = put_objects(a, bucket, 8, 12 * MIB)
        check_objects(b, bucket, large)
        load.advance(100)
    figure(f"one node of three paused, and never taken for dead: {load}")
    c.resume()
    check_objects(c, bucket, large | load.objects)


def test_a_paused_node_is_given_up_and_taken_back_without_an_error(cluster, figure):
    a, b, c = cluster.nodes
    with Load([a, b], cluster.new_bucket()) as load:
        load.advance(20)
        c.pause()
        wait_until(lambda: c.id not in a.peers_up(), "the paused node to be missed")
        load.advance()
        c.resume()
        cluster.wait_connected()
        load.advance()
    figure(f"one node of three paused, missed and resumed: {load}")
    wait_until(lambda: holdings(c) == holdings(a), "the paused node to catch up")


@pytest.fixture
def many_files():
    before = soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 2 * CONNECTIONS:
        pytest.skip(f"needs a limit of {2 * CONNECTIONS} open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2 * CONNECTIONS), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.usefixtures("many_files")
@pytest.mark.parametrize("kinds", [KINDS, KINDS[2:3], KINDS[3:]], ids=["mixed", "uploads", "downloads"])
def test_2000_stalled_connections_leave_a_node_serving_in_bounded_memory(cluster, figure, kinds):
    node, bucket = cluster.nodes[0], cluster.new_bucket()
    (large,) = put_objects(node, bucket, 1, 16 * MIB)
    raw = RawClient(node)
    upload = raw.sign("PUT", f"/{bucket}/stalled", bytes(16 * MIB), {"x-amz-content-sha256": UNSIGNED}).head()
    sent = {
        "idle": b"",
        "half-sent headers": b"GET / HTTP/1.1\r\nx-padding: " + b"x" * 30 * KIB,
        "stalled uploads": upload + random.randbytes(200 * KIB),
        "stalled downloads": raw.sign("GET", f"/{bucket}/{large}").head(),
    }

    with ExitStack() as stack:
        for index in range(CONNECTIONS):
            stalled = stack.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
            stalled.connect(("127.0.0.1", node.s3_port))
            stalled.setblocking(False)
            # It sends as much as the kernel takes.
            with suppress(BlockingIOError):
                stalled.send(sent[kinds[index % len(kinds)]])

        client = stack.enter_context(closing(Client(node, bucket)))
        began, slowest, refusals = time.monotonic(), 0.0, 0
        while time.monotonic() < began + 3:
            body, asked = random.randbytes(20 * KIB), time.monotonic()
            client.put("small", body)
            assert client.get("small") == body
            slowest = max(slowest, time.monotonic() - asked)
            time.sleep(0.1)
        # Listings and large transfers queue for memory with the stalled ones, and may be told to try again.
        body = random.randbytes(3 * MIB)
        for request in [("GET", "?list-type=2"), ("PUT", "/fresh", body), ("GET", "/fresh")]:
            while (response := client.send(*request)).status != 200:
                assert response.error == (503, "SlowDown")
                refusals += 1
                assert refusals < 10
        assert response.body == body
        served, peak, unsent = time.monotonic() - began, peak_memory(node), unsent_bytes(node)

    figure(
        f"{CONNECTIONS} connections ({', '.join(kinds)}): peak memory {peak // MIB} MiB, "
        f"and {unsent // MIB} MiB unsent in the kernel; "
        f"a small PUT and GET took {slowest:.2f} s at worst; "
        f"a listing and a large PUT and GET were done after {served:.1f} s and {refusals} SlowDown"
    )
    assert peak < MOST_MEMORY
    assert unsent < MOST_MEMORY
    check_objects(node, bucket, {"stalled": None})
