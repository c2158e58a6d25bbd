"""Traces the system calls of running nodes with strace, in one order across all of them."""

import re
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from cluster import Node, wait_until

WRITES = ("write", "writev", "pwrite64", "pwritev", "sendto", "sendmsg")
SYNCS = ("fsync", "fdatasync")
# More than any one write of the tests.
LONGEST_STRING = 1 << 20


@dataclass
class Call:
    name: str
    # The file or socket of its first argument, or the file that it opened.
    path: str
    text: str
    # Line numbers in the trace. A call that ended before another began has the lower one.
    began: int
    ended: int


@contextmanager
def traced(nodes: Iterable[Node], output: Path) -> Iterator[list[Call]]:
    """Gives a list, which holds the calls that succeeded once the block has ended."""
    pids = [node.process.pid for node in nodes if node.process]
    command = ["strace", "-f", "-y", "-s", str(LONGEST_STRING), "-o", str(output), "-e", "signal=none"]
    command += ["-e", f"trace={','.join([*WRITES, *SYNCS, 'openat'])}", *(f"--attach={pid}" for pid in pids)]
    log, calls = output.with_suffix(".log"), list[Call]()
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as strace:
        try:
            wait_until(lambda: strace.poll() is not None or log.read_text().count(" attached") >= len(pids), "strace")
            if "not permitted" in log.read_text():
                pytest.skip("strace may not attach to processes here")
            assert strace.poll() is None, log.read_text()
            yield calls
        finally:
            strace.send_signal(signal.SIGINT)
    calls += _parse(output)


def _parse(trace: Path) -> Iterator[Call]:
    unfinished: dict[str, tuple[int, str]] = {}
    with trace.open() as lines:
        for number, line in enumerate(lines):
            thread, text = line.rstrip().split(maxsplit=1)
            began = number
            if text.endswith("<unfinished ...>"):
                unfinished[thread] = number, text
                continue
            if text.startswith("<...") and thread in unfinished:
                began, start = unfinished.pop(thread)
                text = start + text
            call, result = (
                re.match(r"(\w+)\(\w+<([^>]*)>", text),
                re.fullmatch(r"\d+(?:<(.*)>)?", text.rpartition("= ")[2]),
            )
            if call and result:
                yield Call(call[1], result[1] or call[2], text, began, number)
