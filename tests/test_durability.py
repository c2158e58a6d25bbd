"""What was acknowledged reads back, whichever nodes are killed. `--full-size TREE` uses real sizes."""

import hashlib
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import combinations, count
from pathlib import Path

import pytest

from cluster import ROOT, wait_until
from probes import BLOCK, INLINE, MIB, Holdings, bring_up, disk_use, peak_memory, wait_holdings
from traffic import NO_ANSWER, Client, check_objects, listing

MOST_MEMORY = 256 * MIB
# For the full sizes on a slow machine.
LONG = 1800


def digests(folder: Path) -> dict[Path, bytes]:
    found = {}
    for path in folder.rglob("*"):
        if path.is_file() and not path.is_symlink():
            digest = hashlib.sha256()
            with path.open("rb") as file:
                while piece := file.read(MIB):
                    digest.update(piece)
            found[path.relative_to(folder)] = digest.digest()
    return found


@pytest.fixture(scope="module")
def tree(request, tmp_path_factory):
    given = request.config.getoption("--full-size")
    assert not given or len(digests(given)) >= 10_000, f"{given} has fewer than 10,000 files"
    return given or shutil.copytree(ROOT / "src", tmp_path_factory.mktemp("tree") / "src")


@pytest.fixture(scope="module")
def large_file(request, tmp_path_factory):
    """A folder with one large file."""
    folder = tmp_path_factory.mktemp("large")
    with (folder / "large").open("wb") as file:
        for _ in range(2048 if request.config.getoption("--full-size") else 128):
            file.write(random.randbytes(MIB))
    yield folder
    shutil.rmtree(folder)


@pytest.mark.timeout(2 * LONG)
@pytest.mark.parametrize("kill", [False, True], ids=["all up", "one killed midway"])
@pytest.mark.parametrize("what", ["tree", "large_file"])
def test_aws_cli_copies_up_through_one_node_and_down_through_another(request, cluster, tmp_path, figure, what, kill):
    source, copy = request.getfixturevalue(what), tmp_path / "copy"
    a, b, c = cluster.nodes
    url, expected = f"s3://{cluster.new_bucket()}", digests(source)
    size = sum((source / path).stat().st_size for path in expected)
    peaks = dict.fromkeys(cluster.nodes, 0)

    def note_memory():
        peaks.update({node: max(peaks[node], peak_memory(node)) for node in cluster.running()})

    def sync(entry, origin, target, victim, growing):
        # A tenth, since text is stored compressed.
        began, midway = time.monotonic(), disk_use(growing) + size // 10
        with ThreadPoolExecutor(1) as pool:
            options = ["--no-follow-symlinks", "--only-show-errors"]
            transfer = pool.submit(entry.aws, "s3", "sync", *options, origin, target, timeout=LONG)
            if kill:
                while disk_use(growing) < midway and not transfer.done():
                    time.sleep(0.01)
                note_memory()
                victim.kill()
                assert not transfer.done(), f"the transfer ended before the kill: {transfer.result()}"
            transfer.result()
        return time.monotonic() - began

    up = sync(a, source, url, victim=c, growing=c.data_dir)
    if kill:
        # So the download rests on a replica that is still catching up.
        bring_up(cluster, c)
    down = sync(b, url, copy, victim=a, growing=copy)

    assert digests(copy) == expected
    note_memory()
    figure(
        f"aws s3 sync, {len(expected)} files of {size / MIB:.0f} MiB{', a node killed each way' * kill}: "
        f"up {up:.1f} s, down {down:.1f} s, peak memory {[peak // MIB for peak in peaks.values()]} MiB"
    )
    assert max(peaks.values()) < MOST_MEMORY


def test_after_kill_9_of_all_three_any_two_have_every_acknowledged_write(cluster, tmp_path, figure):
    bucket, acknowledged = cluster.new_bucket(), {}

    def write(number):
        with closing(Client(cluster.nodes[number % 3], bucket)) as client, suppress(*NO_ANSWER):
            for index in count():
                key, body = f"{number}-{index}", random.randbytes([INLINE, BLOCK, MIB + 1][index % 5 // 2])
                if client.send("PUT", f"/{key}", body).status != 200:
                    return
                if index % 7:
                    acknowledged[key] = body
                elif client.send("DELETE", f"/{key}").status == 204:
                    acknowledged[key] = None

    with ThreadPoolExecutor(6) as pool:
        writers = [pool.submit(write, number) for number in range(6)]
        try:
            wait_until(lambda: len(acknowledged) >= 200, "writes to succeed", timeout=120)
            assert not any(writer.done() for writer in writers)
        finally:
            # All stop at once, so that none can finish what another began.
            for node in cluster.nodes:
                node.pause()
            for node in cluster.nodes:
                node.kill()

    # Each pair starts from the disks as the kill left them, not as an earlier pair repaired them.
    folders = {node: [node.metadata_dir, node.data_dir] for node in cluster.nodes}
    for node in cluster.nodes:
        for folder in folders[node]:
            shutil.copytree(folder, tmp_path / node.name / folder.name)
    for pair in combinations(cluster.nodes, 2):
        bring_up(cluster, *pair)
        listed = listing(pair[0], bucket)
        assert {key: key in listed for key in acknowledged} == {k: v is not None for k, v in acknowledged.items()}
        check_objects(pair[1], bucket, acknowledged)
        for node in pair:
            node.wipe()
            for folder in folders[node]:
                shutil.copytree(tmp_path / node.name / folder.name, folder)
    figure(f"kill -9 of all three: {len(acknowledged)} acknowledged writes read back from each pair")


def test_a_download_goes_on_from_whichever_replica_is_left(cluster):
    replicas, gateway = list(cluster.nodes), cluster.add_node()
    cluster.cli("layout", "assign", gateway.id, "--zone", "edge", "--gateway")
    cluster.apply()
    # Far more than the read-ahead and the sockets hold.
    bucket, body, s3 = cluster.new_bucket(), random.randbytes(48 * MIB), gateway.s3()
    s3.put_object(Bucket=bucket, Key="film", Body=body)
    wait_holdings(replicas, Holdings(1, 48, 48))

    for doomed in combinations(replicas, 2):
        stream = s3.get_object(Bucket=bucket, Key="film")["Body"]
        start = stream.read(2 * MIB)
        for node in doomed:
            node.kill()
        assert start + stream.read() == body
        bring_up(cluster, *doomed)
