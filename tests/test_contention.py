"""Conditional writes that race through different nodes. `--full-size` uses real sizes."""

import random
import statistics
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import deltalake
import pyarrow
import pytest

from boto_helpers import set_versioning
from cluster import REGION, wait_until
from traffic import NO_ANSWER, Client, for_each

# For the full sizes on a slow machine.
pytestmark = pytest.mark.timeout(3600)
CLIENTS = 12


@pytest.fixture
def full(request):
    return bool(request.config.getoption("--full-size"))


def test_each_race_to_create_a_key_has_one_winner(shared, bucket, full, figure):
    keys, start = [f"lock-{n}" for n in range(1000 if full else 30)], threading.Barrier(CLIENTS, timeout=120)

    def race(number):
        with closing(Client(shared.nodes[number % 3], bucket)) as client:
            statuses = []
            for key in keys:
                start.wait()
                statuses.append(client.send("PUT", f"/{key}", b"%d" % number, {"if-none-match": "*"}).status)
            return statuses

    with ThreadPoolExecutor(CLIENTS) as pool:
        races = list(zip(*pool.map(race, range(CLIENTS)), strict=True))
    stored = for_each(shared.nodes[0], bucket, keys, Client.get)
    for key, statuses in zip(keys, races, strict=True):
        assert [b"%d" % number for number, status in enumerate(statuses) if status == 200] == [stored[key]], statuses
        assert set(statuses) <= {200, 409, 412}, statuses
    figure(f"{CLIENTS} clients race for {len(keys)} keys: {dict(Counter(sum(races, ())))}")


class Increments:
    """Clients that each read a counter and write it back, one higher, with If-Match."""

    def __init__(self, nodes, bucket):
        self.nodes, self.bucket = nodes, bucket
        self.outcomes, self.acknowledged = [], []
        with closing(Client(nodes[0], bucket)) as client:
            client.put("counter", b"0")

    def attempt(self, client):
        try:
            seen = client.send("GET", "/counter")
        except NO_ANSWER:
            return None
        if seen.status != 200:
            assert seen.status == 503, seen
            return None
        value = int(seen.body) + 1
        try:
            status = client.send("PUT", "/counter", b"%d" % value, {"if-match": seen.headers["etag"]}).status
        except NO_ANSWER:
            return "unknown"
        if status == 200:
            self.acknowledged.append(value)
        return {200: "acknowledged", 409: "conflict", 412: "stale", 503: "unknown"}[status]

    @contextmanager
    def running(self, clients):
        stop = threading.Event()

        def work(number):
            with closing(Client(self.nodes[number % len(self.nodes)], self.bucket)) as client:
                while not stop.is_set():
                    if outcome := self.attempt(client):
                        self.outcomes.append(outcome)
                    else:
                        time.sleep(0.1)

        with ThreadPoolExecutor(clients) as pool:
            workers = [pool.submit(work, number) for number in range(clients)]
            try:
                yield
            finally:
                stop.set()
        for worker in workers:
            worker.result()

    def wait_for(self, more):
        goal = len(self.acknowledged) + more
        wait_until(lambda: len(self.acknowledged) >= goal, f"{more} more increments", timeout=60 + more)

    def check(self, node):
        counts = Counter(self.outcomes)
        with closing(Client(node, self.bucket)) as client:
            final = int(client.get("counter"))
        assert len(set(self.acknowledged)) == len(self.acknowledged), "two writers made the same step"
        assert counts["acknowledged"] <= final <= counts["acknowledged"] + counts["unknown"]
        return f"ends at {final} after {dict(counts)}"


def test_a_healthy_cluster_leaves_few_outcomes_unknown(shared, bucket, full, figure):
    increments = Increments(shared.nodes, bucket)
    with increments.running(CLIENTS):
        increments.wait_for(500 if full else 30)
    figure(f"a counter on a healthy cluster {increments.check(shared.nodes[0])}")
    assert increments.outcomes.count("unknown") < len(increments.outcomes) / 100


def test_a_counter_loses_nothing_to_kills_and_layout_changes(cluster, full, figure):
    nodes, rounds = [*cluster.nodes, cluster.add_node()], 4 if full else 1
    increments, spare = Increments(nodes, cluster.new_bucket()), nodes[3]
    with increments.running(8 if full else 4):
        for leaving in nodes[:rounds]:
            increments.wait_for(10)
            cluster.cli("layout", "remove", leaving.id)
            cluster.assign(spare)
            cluster.apply(wait=False)
            victim = random.choice(nodes)
            victim.kill()
            increments.wait_for(10)
            victim.start()
            cluster.wait_connected()
            cluster.cli("layout", "wait", timeout=600)
            spare = leaving
        increments.wait_for(10)
    figure(f"a counter through {rounds} kills and layout changes {increments.check(nodes[1])}")


def test_delta_lake_writers_lose_no_commit(shared, bucket, full, figure):
    url, writers, commits = f"s3://{bucket}/table", 4, 25 if full else 3

    def options(writer):
        return {
            "aws_endpoint_url": shared.nodes[writer % 3].endpoint,
            "aws_access_key_id": key.id,
            "aws_secret_access_key": key.secret,
            "aws_region": REGION,
            "aws_allow_http": "true",
            "aws_conditional_put": "etag",
        }

    def append(writer, numbers):
        patient = deltalake.CommitProperties(max_commit_retries=writers * commits)
        for number in numbers:
            rows = pyarrow.table({"n": [number]})
            deltalake.write_deltalake(
                url, rows, mode="append", storage_options=options(writer), commit_properties=patient
            )

    key, numbers = shared.key, range(1, writers * commits + 1)
    append(0, [0])
    with ThreadPoolExecutor(writers) as pool:
        list(pool.map(lambda writer: append(writer, numbers[writer::writers]), range(writers)))
    table = deltalake.DeltaTable(url, storage_options=options(1))
    assert table.version() == len(numbers)
    assert sorted(table.to_pyarrow_dataset().to_table()["n"].to_pylist()) == [0, *numbers]
    figure(f"{writers} Delta Lake writers: {len(numbers)} commits, all in the table")


def test_a_key_with_many_versions_serves_its_newest(shared, s3, bucket, full, figure):
    count, samples = (100_000, 300) if full else (60, 5)
    set_versioning(s3, bucket, "Enabled")

    def fill(share):
        with closing(Client(shared.nodes[share % 3], bucket)) as client:
            for _ in range(share, count, CLIENTS):
                client.put("deep", b"x")

    with ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(fill, range(CLIENTS)))
    wait_until(lambda: shared.json("bucket", "info", bucket)["usage"]["bytes"] == count, "every version to count")

    seconds = {(method, kind): [] for method in ("PUT", "GET") for kind in ("deep", "single")}
    with closing(Client(shared.nodes[0], bucket)) as client:
        for n in range(samples):
            for (method, kind), times in seconds.items():
                target, body = "/deep" if kind == "deep" else f"/single-{n}", b"%d" % n
                began = time.monotonic()
                answer = client.send(method, target, body if method == "PUT" else b"")
                times.append(time.monotonic() - began)
                assert (answer.status, answer.body) == (200, body if method == "GET" else b"")
    for method in "PUT", "GET":
        deep, single = (1000 * statistics.median(seconds[method, kind]) for kind in ("deep", "single"))
        figure(f"median {method}: {deep:.2f} ms with {count} versions, {single:.2f} ms with one")
