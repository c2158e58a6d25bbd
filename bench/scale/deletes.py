"""What the tombstones of many deletes cost a listing."""

from contextlib import closing
from statistics import median

from traffic import Client

from .load import Objects
from .pages import list_page
from .report import Row, progress, table
from .rig import Rig, milliseconds_each, seconds_of, three_nodes

OBJECT_BYTES = 128
PAGE_KEYS = 1000
REPEATS = 5


def first_page(rig: Rig, what: str, prefix: str, keys: int) -> Row:
    with closing(Client(rig.nodes[0], rig.bucket, timeout=600)) as client:

        def ask(_: int) -> None:
            page = list_page(client, prefix)
            assert page.keys == keys, f"{what}: {page}"

        first, *later = milliseconds_each(ask, range(1 + REPEATS))
    return {"Page": what, "Keys in it": keys, "First time, ms": first, f"Median of {REPEATS} more, ms": median(later)}


def measure(small: bool) -> None:
    count = 10_000 if small else 1_000_000
    with three_nodes() as rig:
        doomed, kept = Objects(rig, 1, OBJECT_BYTES), Objects(rig, 2, OBJECT_BYTES)
        kept.grow_to(2 * PAGE_KEYS)
        doomed.grow_to(count)
        before = first_page(rig, "Before the deletes", "", PAGE_KEYS)
        progress(f"deleting {count:,} objects")
        seconds = seconds_of(lambda: doomed.run("batch-delete", connections=6))
        pages = [
            ("The deleted keys sort before the live ones", "", PAGE_KEYS),
            ("The prefix that was emptied", doomed.prefix, 0),
            ("A prefix with no deletes", kept.prefix, PAGE_KEYS),
        ]
        table(
            f"The first page of a listing just after {count:,} deletes (DeleteObjects, {count / seconds:,.0f} keys/s):",
            [before, *(first_page(rig, *page) for page in pages)],
        )
