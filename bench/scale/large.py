"""Whether a byte or a part costs the same in a large object as in a smaller one."""

from contextlib import closing
from statistics import median

from probes import KIB, MIB

from .report import GIB, Row, size_name, table
from .rig import milliseconds_each, seconds_of, three_nodes
from .transfer import PARTS_AT_ONCE, Transfer

PART_BYTES = 16 * MIB
# Too large to stay in its row, so each part has a block as a real one does.
SMALL_PART_BYTES = 8 * KIB
RANGED_READS = 40


def upload(size: int, part_bytes: int, unit: str, units: float) -> Row:
    """Costs are for `unit`, of which the object has `units`. It has a cluster to itself, for the peak of memory."""
    settings = {"s3_api": {"min_part_size": part_bytes}} if part_bytes == SMALL_PART_BYTES else {}
    with three_nodes(settings) as rig, closing(Transfer(rig, size, part_bytes)) as transfer:
        parts, chunk, cpu_before = size // part_bytes, transfer.chunk_bytes, rig.cpu_seconds()
        sending = seconds_of(transfer.upload_parts if parts > 1 else transfer.put)
        cpu = rig.cpu_seconds() - cpu_before
        completing = 1000 * seconds_of(transfer.complete) if parts > 1 else ""
        # Or only the smaller objects would be read from memory.
        rig.evict_blocks()
        reading = seconds_of(lambda: transfer.read(0, size))
        # In turn, so that whatever else the machine does falls on both.
        ranged = milliseconds_each(lambda start: transfer.read(start, chunk), [0, size - chunk] * RANGED_READS)
        return {
            "Object": f"{size_name(size)}, " + (f"{parts:,} parts" if parts > 1 else "one PUT"),
            f"Upload, s for {unit}": sending / units,
            f"Nodes' CPU, s for {unit}": cpu / units,
            "Complete, ms": completing,
            f"Download, s for {unit}": reading / units,
            f"First {size_name(chunk)}, ms": median(ranged[::2]),
            f"Last {size_name(chunk)}, ms": median(ranged[1::2]),
            "Peak MiB": rig.peak_mib(),
        }


def measure(small: bool) -> None:
    size, parts = (32 * MIB, 100) if small else (GIB, 1000)
    shapes = [(size, size), (size, PART_BYTES), (10 * size, PART_BYTES)]
    table(
        f"Large objects. Parts are of {size_name(PART_BYTES)}, and {PARTS_AT_ONCE} are sent at once:",
        (upload(total, part_bytes, "a GiB", total / GIB) for total, part_bytes in shapes),
    )
    table(
        f"Many parts of {size_name(SMALL_PART_BYTES)}, with `min_part_size` lowered to allow them:",
        (upload(n * SMALL_PART_BYTES, SMALL_PART_BYTES, "1,000 parts", n / 1000) for n in (parts, 10 * parts)),
    )
