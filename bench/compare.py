"""Runs the standard workloads on three nodes and prints the medians as a Markdown table.

With --garage, Garage runs in turn with Carport, with fsync on and off.
"""

import argparse
import json
import os
import statistics
import subprocess
from collections import defaultdict
from pathlib import Path

HERE = Path(__file__).resolve().parent
COLOURS = ("#0b7285", "#868e96", "#ced4da")

# By server, then by workload, then by name: one value for each round.
Figures = dict[str, dict[str, dict[str, list[float]]]]


def label(phase: str, size: int) -> str:
    if phase in ("List", "Delete"):
        return phase.upper()
    return f"{phase.upper()} {size >> 20} MiB" if size >= 1 << 20 else f"{phase.upper()} {size >> 10} KiB"


def measure(servers: dict[str, tuple[str, str]], rounds: int) -> Figures:
    figures: Figures = {server: defaultdict(lambda: defaultdict(list)) for server in servers}
    for _ in range(rounds):
        for server, (binary, mode) in servers.items():
            command = [str(HERE / "cluster"), mode, str(HERE / "workloads")]
            output = subprocess.check_output(command, env=os.environ | {"SERVER_BIN": binary})
            for row in map(json.loads, output.splitlines()):
                workload = label(row.pop("phase"), row.pop("size"))
                for name, value in row.items():
                    figures[server][workload][name].append(value)
    return figures


def medians(figures: Figures, workload: str, name: str) -> list[float]:
    return [statistics.median(by_workload[workload][name]) for by_workload in figures.values()]


def table(figures: Figures) -> str:
    peers = list(figures)[1:]
    head = ["Workload", "Carport op/s", *(f"{peer} op/s (ratio)" for peer in peers), "p99 ms", "Peak MiB"]
    rows = [head, ["---"] * len(head)]
    for workload in figures["Carport"]:
        ours, *theirs = medians(figures, workload, "ops_per_s")
        others = (medians(figures, workload, name) for name in ("p99_ms", "server_peak_mib"))
        rates = [f"{ours:,.1f}", *(f"{rate:,.1f} ({ours / rate:.1f}x)" for rate in theirs)]
        rows.append([workload, *rates, *(" / ".join(f"{value:.0f}" for value in values) for values in others)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def chart(figures: Figures) -> str:
    """Bars of throughput, each workload scaled to its fastest server."""
    marks = []
    for column, (server, colour) in enumerate(zip(figures, COLOURS, strict=False)):
        marks.append(f'<rect x="{110 + 170 * column}" y="12" width="12" height="12" fill="{colour}"/>')
        marks.append(f'<text x="{128 + 170 * column}" y="22">{server}</text>')
    y = 40
    for workload in figures["Carport"]:
        rates = medians(figures, workload, "ops_per_s")
        marks.append(f'<text x="100" y="{y + 7 * len(rates) + 4}" text-anchor="end">{workload}</text>')
        for rate, colour in zip(rates, COLOURS, strict=False):
            width = round(440 * rate / max(rates))
            marks.append(f'<rect x="110" y="{y}" width="{width}" height="12" fill="{colour}"/>')
            marks.append(f'<text x="{116 + width}" y="{y + 10}">{rate:,.0f} op/s</text>')
            y += 14
        y += 10
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 660 {y}" font-family="sans-serif" font-size="12">'
    return "\n".join([opening, '<rect width="100%" height="100%" fill="white"/>', *marks, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench compare", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--garage", metavar="BINARY")
    parser.add_argument("--chart", metavar="SVG", type=Path)
    arguments = parser.parse_args()
    servers = {"Carport": (os.environ["CARPORT_BIN"], "durable")}
    if arguments.garage:
        servers |= {
            "Garage, fsync on": (arguments.garage, "durable"),
            "Garage, fsync off": (arguments.garage, "nosync"),
        }
    figures = measure(servers, arguments.rounds)
    print(table(figures))
    if arguments.chart:
        arguments.chart.write_text(chart(figures))


if __name__ == "__main__":
    main()
