"""Six real nodes under kill -9, pauses, partitions and layout changes. scripts/faults runs this."""

import argparse
import os
import random
import resource
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from cluster import ROOT, Cluster, wait_until
from netns import Host, enter_private_network
from probes import holdings, report
from recorder import Recorder

NODES = 6
# Short, so that blocks are released and tombstones purged during a run. Nothing stays broken for half of `grace`.
SETTINGS = {"repair": {"release_delay": "10s", "grace_period": "60s", "sync_interval": "20s"}}
# Less than this, and the run has shown too little.
LEAST_SUCCESS = 0.5


class Nemesis:
    """Breaks things. It deals faults like cards, so that even a short run meets every kind."""

    def __init__(self, cluster: Cluster, hosts: list[Host], chance: random.Random) -> None:
        self.cluster, self.hosts, self.chance = cluster, hosts, chance
        self.counts: Counter[str] = Counter()
        self._began = time.monotonic()
        self._paused: set[Host] = set()
        self._faults = [self.kill, self.kill_all, self.pause, self.split, self.split_one_way, self.cut_links]
        self._deck: list[Callable[[], None]] = []
        self._dealt = 0

    def strike(self) -> None:
        if not self._deck:
            self._deck = self.chance.sample(self._faults, len(self._faults))
        self._deck.pop()()
        self._dealt += 1

    def has_dealt_all(self) -> bool:
        return self._dealt >= len(self._faults)

    def _note(self, fault: str, detail: object = "") -> None:
        self.counts[fault] += 1
        print(f"{time.monotonic() - self._began:7.1f} s  {fault} {detail}", flush=True)

    def _some(self, most: int) -> list[Host]:
        return self.chance.sample(self.hosts, self.chance.randint(1, most))

    def _kill(self, host: Host) -> None:
        assert host.process is None or host.running, f"{host} ended unasked"
        host.kill()
        self._paused.discard(host)

    def kill(self) -> None:
        for host in (victims := self._some(2)):
            self._kill(host)
        self._note("kill -9", victims)

    def kill_all(self) -> None:
        for host in self.hosts:
            self._kill(host)
        self._note("kill -9 of all")
        for host in self.chance.sample(self.hosts, NODES - 1):
            host.start()

    def pause(self) -> None:
        for host in (victims := [host for host in self._some(2) if host.running]):
            host.pause()
            self._paused.add(host)
        self._note("SIGSTOP", victims)

    def split(self) -> None:
        side = self._some(NODES // 2)
        for host in self.hosts:
            host.ignore(other for other in self.hosts if (other in side) != (host in side))
        self._note("two-way partition", side)

    def split_one_way(self) -> None:
        deaf = self._some(2)
        for host in self.hosts:
            host.ignore(other for other in self.hosts if host in deaf and other not in deaf)
        self._note("one-way partition", deaf)

    def cut_links(self) -> None:
        """Leaves nodes that reach each other only through a third."""
        for host in self.hosts:
            host.ignore(other for other in self._some(2) if other is not host)
        self._note("random links cut")

    def change_layout(self) -> None:
        """Does not wait for the data to move, so the next faults meet the change, and changes overlap."""
        storing = self.chance.sample(self.hosts, self.chance.randint(3, NODES))
        operator = self.chance.choice(self.hosts)
        for host in self.hosts:
            zone, capacity = f"zone{self.chance.randrange(4)}", f"{self.chance.randint(1, 3)}G"
            role = ["--capacity", capacity] if host in storing else ["--gateway"]
            if host in storing or self.chance.random() < 0.5:
                operator.cli("layout", "assign", host.id, "--zone", zone, *role)
            else:
                # It may have no role already.
                operator.cli("layout", "remove", host.id, check=False)
        factor = 5 if len(storing) >= 5 and self.chance.random() < 0.25 else 3
        operator.cli("layout", "config", "--replication-factor", factor)
        applied = operator.cli("layout", "apply", check=False)
        if applied.returncode == 0:
            self._note("layout change", f"to {factor} replicas on {storing}")
        else:
            self._note("layout change refused", applied.stderr.strip())

    def heal(self) -> None:
        for host in self.hosts:
            host.ignore([])
            if host in self._paused:
                host.resume()
            if host.process is None:
                host.start()
        self._paused.clear()


def form(cluster: Cluster) -> list[Host]:
    hosts = [Host(cluster, number, SETTINGS) for number in range(1, NODES + 1)]
    cluster.nodes += hosts
    for host in hosts:
        host.configure({"bootstrap_peers": [hosts[0].rpc_address]})
        host.start()
    cluster.wait_connected()
    for host in hosts[:4]:
        cluster.assign(host)
    cluster.apply()
    return hosts


def torment(nemesis: Nemesis, recorder: Recorder, seconds: float) -> None:
    end, chance = time.monotonic() + seconds, nemesis.chance
    while time.monotonic() < end or not nemesis.has_dealt_all():
        time.sleep(chance.uniform(0.5, 2))
        if chance.random() < 0.6 or not nemesis.counts["layout change"]:
            nemesis.change_layout()
            time.sleep(chance.uniform(0, 0.3))
        # Tombstones and orphans are collected only after the layout has stood still for the grace period.
        is_still = seconds > 600 and chance.random() < 0.02
        for _ in range(30 if is_still else 1):
            for _ in range(chance.choice([1, 1, 2])):
                nemesis.strike()
            # Some end before the other nodes notice, and some after.
            time.sleep(chance.uniform(0.5, 5))
            nemesis.heal()
            recorder.check()
            time.sleep(is_still)


def verify_convergence(cluster: Cluster) -> None:
    """One live layout, equal replicas, and every block good wherever it is referenced."""
    cluster.wait_connected()
    cluster.cli("layout", "wait", timeout=300)

    def is_clean(job: str) -> bool:
        return not any(run["repaired"] for run in cluster.json("repair", job, "--all-nodes"))

    wait_until(lambda: is_clean("tables"), "equal replicas", timeout=120)
    wait_until(lambda: not any(report(node)["blocks_wanted"] for node in cluster.nodes), "every block", timeout=120)
    assert is_clean("scrub"), "a block was corrupt"
    assert not cluster.json("block", "list-errors")["blocks"]
    (version,) = cluster.json("layout", "history")["versions"]
    storing = {seat["id"] for seat in version["nodes"] if seat["partitions"]}
    for node in cluster.nodes:
        assert node.id in storing or not any(holdings(node)), f"{node} has no partitions, yet holds {holdings(node)}"


def run_cluster(folder: Path, seconds: float, seed: int) -> None:
    with Cluster(folder) as cluster:
        hosts = form(cluster)
        nemesis = Nemesis(cluster, hosts, random.Random(seed))
        with Recorder(hosts, cluster.new_bucket(), folder / "history.jsonl", seed) as recorder:
            torment(nemesis, recorder, seconds)
        verify_convergence(cluster)
        recorder.read_everything()
    print("Faults:", ", ".join(f"{count} {fault}" for fault, count in sorted(nemesis.counts.items())))
    succeeded, total = recorder.outcomes["ok"], recorder.outcomes.total()
    print(f"Operations: {total}, of which {succeeded} succeeded")
    assert succeeded >= LEAST_SUCCESS * total, "too few operations succeeded"
    assert nemesis.counts["layout change"], "no layout change was applied"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("seed", type=int, nargs="?", default=random.randrange(1 << 32))
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="carport-faults-"))
    print(f"Seed {options.seed}. If the run fails, its logs, disks and history stay in {folder}", flush=True)

    # The checker may have to be built, which needs the network, so only a child leaves it.
    if (child := os.fork()) == 0:
        enter_private_network()
        run_cluster(folder, options.seconds, options.seed)
        return
    if os.waitpid(child, 0)[1] != 0:
        raise SystemExit("The run failed.")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"Processor time: {usage.ru_utime + usage.ru_stime:.0f} s", flush=True)
    if subprocess.run([ROOT / "scripts/simulate", "check", folder / "history.jsonl"]).returncode != 0:
        raise SystemExit("The history breaks a promise.")
    shutil.rmtree(folder)
    print("The history is linearizable, its listings are complete, and the cluster converged.")


if __name__ == "__main__":
    main()
