"""Tables on standard output, and progress on standard error."""

import sys
from collections.abc import Iterable, Mapping

from probes import KIB, MIB

GIB = 1 << 30

# Cells by the heads of their columns.
Row = Mapping[str, str | float]


def progress(line: str) -> None:
    print(f"({line})", file=sys.stderr, flush=True)


def size_name(size: int) -> str:
    unit, name = next(unit for unit in [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB"), (1, "bytes")] if size >= unit[0])
    return f"{round(size / unit, 1):g} {name}"


def cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.{1 if value >= 10 else 2}f}"


def table(caption: str, rows: Iterable[Row]) -> None:
    """Prints each row as soon as `rows` gives it."""
    for index, row in enumerate(rows):
        if index == 0:
            print(f"\n{caption}\n\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(cell, row.values()))} |", flush=True)
