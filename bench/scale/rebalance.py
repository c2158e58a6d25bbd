"""How fast a fourth node gets its share, and what clients notice of it."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from statistics import median
from typing import NamedTuple

from cluster import Settings
from probes import KIB, MIB, report

from .load import Objects, Phase
from .report import Row, progress, size_name, table
from .rig import processor_ticks, seconds_of, three_nodes

LARGE_BYTES = 16 * MIB
# s3load's options for each operation.
Clients = Mapping[str, Mapping[str, float]]
# A fixed rate that is a small part of what three nodes can do on two cores.
LIGHT: Clients = {"get": {"rate": 400, "connections": 12}, "put": {"rate": 100, "connections": 12}}
FULL: Clients = {"get": {"connections": 24}, "put": {"connections": 8}}
CASES: dict[str, tuple[Clients, Settings]] = {
    "light": (LIGHT, {}),
    "light, `max_pace = 1`": (LIGHT, {"repair": {"max_pace": 1}}),
    "full": (FULL, {}),
}


class Holding(NamedTuple):
    rows: int
    large_objects: int

    def __str__(self) -> str:
        return f"{self.rows:,} objects of 1 KiB and {size_name(self.large_objects * LARGE_BYTES)} in larger ones"


class Spell(NamedTuple):
    seconds: float
    phases: list[Phase]
    # The share of the processors' time that a hypervisor gave to other machines.
    stolen: float

    def __str__(self) -> str:
        return f"p99 {[phase.p99_ms for phase in self.phases]} ms for {self.seconds:.0f} s, {self.stolen:.0%} stolen"


class Move(NamedTuple):
    calm: Spell
    moving: Spell
    rows: int
    megabytes: float


def under_load(stored: Objects, clients: Clients, action: Callable[[], object]) -> Spell:
    """A PUT overwrites an object, so that the clients add nothing to what has to move."""
    began = processor_ticks()
    with ExitStack() as stack:
        runs = [
            stack.enter_context(
                stored.running("replace" if name == "put" else name, may_fail=False, until_eof=True, **options)
            )
            for name, options in clients.items()
        ]
        seconds = seconds_of(action)
    total, stolen = (now - then for now, then in zip(processor_ticks(), began, strict=True))
    return Spell(seconds, [phase for (phase,) in runs], stolen / max(total, 1))


def add_a_node(holding: Holding, clients: Clients, settings: Settings, calm_seconds: float) -> Move:
    with three_nodes(settings) as rig:
        cluster, stored = rig.cluster, Objects(rig, 1, KIB)
        stored.grow_to(holding.rows)
        Objects(rig, 2, LARGE_BYTES).grow_to(holding.large_objects, connections=4)
        newcomer = cluster.add_node()
        cluster.assign(newcomer)
        # What the filling has left to do would raise the usual latency, and so flatter the ratio.
        time.sleep(calm_seconds / 3)
        calm = under_load(stored, clients, lambda: time.sleep(calm_seconds))
        moving = under_load(stored, clients, lambda: cluster.apply(timeout=1800))
        moved = report(newcomer)
    assert moved["blocks"]["blocks"] == moved["rows"]["block_refs"] > 0, f"the new node lacks blocks: {moved}"
    return Move(calm, moving, sum(moved["rows"].values()), moved["blocks"]["bytes"] / 1e6)


def speed(move: Move) -> Row:
    seconds = move.moving.seconds
    return {"Rows": move.rows, "MB of blocks": move.megabytes, "Seconds": seconds, "MB/s": move.megabytes / seconds}


def latencies(case: str, moves: list[Move]) -> Iterator[Row]:
    for index, name in enumerate(CASES[case][0]):
        calm = [move.calm.phases[index] for move in moves]
        moving = [move.moving.phases[index] for move in moves]
        ratios = sorted(during.p99_ms / before.p99_ms for before, during in zip(calm, moving, strict=True))
        yield {
            "Clients": case,
            "Seconds": median(move.moving.seconds for move in moves),
            "Request": name.upper(),
            "op/s before": median(phase.ops_per_s for phase in calm),
            "op/s during": median(phase.ops_per_s for phase in moving),
            "p99 ms before": median(phase.p99_ms for phase in calm),
            "p99 ms during": median(phase.p99_ms for phase in moving),
            "Ratio of p99": median(ratios),
            "Each round's": " ".join(f"{ratio:.1f}" for ratio in ratios),
        }


def measure(small: bool) -> None:
    much, little = (Holding(5_000, 8), Holding(1_000, 2)) if small else (Holding(200_000, 192), Holding(10_000, 8))
    rounds, calm_seconds = (1, 3) if small else (5, 15)
    idle = add_a_node(much, {}, {}, 0)
    table(f"A fourth node joins three with {much}, and no clients, until `layout apply --wait` returns:", [speed(idle)])

    # Many short moves, each just after its own calm spell, since the machine's latency drifts within minutes.
    moves: dict[str, list[Move]] = {case: [] for case in CASES}
    for _ in range(rounds):
        for case, (clients, settings) in CASES.items():
            moves[case].append(move := add_a_node(little, clients, settings, calm_seconds))
            progress(f"{case}: {move.calm}, then {move.moving}")
    table(
        f"The same with {little}, and clients whose requests are of 1 KiB. Medians of {rounds} rounds:",
        (row for case in CASES for row in latencies(case, moves[case])),
    )
