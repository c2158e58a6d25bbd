"""Nothing is acknowledged before it is synced, as the system calls of three real nodes show.

kill -9 cannot show this, since the kernel keeps what was written.
"""

import secrets
from pathlib import Path

import pytest

from cluster import merged
from probes import BLOCK, KIB, require
from syscalls import SYNCS, WRITES, traced
from traffic import for_each, put_objects

# Uncompressed, so that a block can be recognised. The small buffers make the database start a new log soon.
SETTINGS = {"compression_level": "none", "metadata_memory": "16MiB"}


class Trace:
    def __init__(self, calls):
        self.writes = [call for call in calls if call.name in WRITES]
        self.syncs = [call for call in calls if call.name in SYNCS]
        self.creations = {call.path: call for call in calls if call.name == "openat" and "O_CREAT" in call.text}

    def synced(self, path, after):
        """When the first sync of `path` that began after that line ended."""
        return min((c.ended for c in self.syncs if c.path == path and c.began > after), default=float("inf"))

    def first_write(self, folder, marker):
        return next((c for c in self.writes if c.path.startswith(f"{folder}/") and marker in c.text), None)

    def durable(self, write):
        """When the bytes of `write`, and the name of their file, were both on the disk."""
        if write is None:
            return float("inf")
        created = self.creations.get(write.path)
        named = self.synced(str(Path(write.path).parent), created.ended) if created else 0
        return max(named, self.synced(write.path, write.ended))

    def reply(self, response):
        (call,) = [
            c for c in self.writes if c.path.startswith("socket:") and response.headers["x-amz-request-id"] in c.text
        ]
        return call.began

    def replicas_with_row(self, nodes, marker, response):
        return sum(self.durable(self.first_write(n.metadata_dir, marker)) < self.reply(response) for n in nodes)

    def replicas_with_block(self, nodes, marker, key, response):
        """A block counts if it is durable before its index entry is written, and that is durable before the reply."""
        count = 0
        for node in nodes:
            # The entry shares a transaction with the reference, which is the first record to name the key.
            block, index = self.first_write(node.data_dir, marker), self.first_write(node.metadata_dir, key)
            if block and index:
                count += self.durable(block) < index.began and self.durable(index) < self.reply(response)
        return count


def doubled(text):
    """The log splits a record at its page boundaries, which can cut one copy of a marker but not two."""
    return text * 2


def put(client, key, size):
    body = (doubled(f"body{key[:16]}").encode() + secrets.token_bytes(size))[:size]
    response = client.send("PUT", f"/{key}", body, {"x-amz-meta-marker": doubled(f"row{key[:16]}")})
    assert response.status == 200
    return response


def new_keys(count):
    return [doubled(secrets.token_hex(8)) for _ in range(count)]


def trace_puts(cluster, bucket, output, keys, size):
    with traced(cluster.nodes, output) as calls:
        responses = for_each(cluster.nodes[0], bucket, keys, lambda client, key: put(client, key, size))
    trace, nodes = Trace(calls), cluster.nodes
    rows = [trace.replicas_with_row(nodes, f"row{key[:16]}", responses[key]) for key in keys]
    blocks = [trace.replicas_with_block(nodes, f"body{key[:16]}", key[:16], responses[key]) for key in keys]
    return trace, rows, blocks


@pytest.fixture
def formed(new_cluster):
    require("strace")

    def make(settings):
        cluster = new_cluster(merged(SETTINGS, settings))
        cluster.form(3)
        return cluster, cluster.new_bucket()

    return make


def test_blocks_rows_and_deletes_are_synced_on_a_quorum_before_the_reply(formed, tmp_path):
    cluster, bucket = formed({})
    keys = new_keys(40)
    trace, rows, blocks = trace_puts(cluster, bucket, tmp_path / "puts", keys, BLOCK)
    assert sum("/segments/" in path for path in trace.creations) >= 3
    assert min(rows) >= 2
    assert min(blocks) >= 2

    cluster.cli("repair", "tables", "--all-nodes")
    with traced(cluster.nodes, tmp_path / "deletes") as calls:
        responses = for_each(cluster.nodes[1], bucket, keys, lambda client, key: client.send("DELETE", f"/{key}"))
    trace = Trace(calls)
    assert {response.status for response in responses.values()} == {204}
    assert min(trace.replicas_with_row(cluster.nodes, key[:16], responses[key]) for key in keys) >= 2


def test_inline_objects_are_synced_on_a_quorum_before_the_reply_across_a_change_of_log(formed, tmp_path):
    cluster, bucket = formed({})
    put_objects(cluster.nodes[0], bucket, 700, 4 * KIB)
    for attempt in range(20):
        trace, rows, _ = trace_puts(cluster, bucket, tmp_path / f"puts{attempt}", new_keys(100), 4 * KIB)
        assert min(rows) >= 2
        if any(path.endswith(".log") for path in trace.creations):
            return
    pytest.fail("no node started a new log")


@pytest.mark.parametrize("setting", ["metadata_fsync", "data_fsync"])
def test_the_trace_shows_a_missing_sync(formed, tmp_path, setting):
    cluster, bucket = formed({setting: False})
    _, rows, blocks = trace_puts(cluster, bucket, tmp_path / "puts", new_keys(4), BLOCK)
    assert max(blocks) == 0
    assert max(rows) == 0 if setting == "metadata_fsync" else min(rows) >= 2
