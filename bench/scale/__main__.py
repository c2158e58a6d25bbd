"""Runs the measurements that the command line names. One that fails does not stop the others."""

import argparse
import signal
import sys
import time
import traceback

from . import __doc__ as description
from . import deletes, large, latency, memory, objects, rebalance, sustained
from .report import progress

# The quickest first.
MEASUREMENTS = {
    "latency": latency.measure,
    "memory": memory.measure,
    "rebalance": rebalance.measure,
    "large": large.measure,
    "deletes": deletes.measure,
    "sustained": sustained.measure,
    "objects": objects.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench scale", description=description)
    parser.add_argument("names", metavar="NAME", nargs="*", help=f"{', '.join(MEASUREMENTS)}; by default all")
    parser.add_argument("--small", action="store_true", help="at a size that only shows that the measurements work")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.names if name not in MEASUREMENTS]:
        parser.error(f"no measurement is called {unknown[0]}; choose from {', '.join(MEASUREMENTS)}")
    # So that the clusters are removed, as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    failed = []
    for name in arguments.names or MEASUREMENTS:
        began = time.monotonic()
        try:
            MEASUREMENTS[name](arguments.small)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        progress(f"{name} took {time.monotonic() - began:.0f} s")
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


main()
