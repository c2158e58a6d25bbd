"""A pytest plugin for what tests measure but do not assert, since it depends on the machine."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import pytest

_LINES = pytest.StashKey[list[str]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--full-size",
        metavar="TREE",
        type=Path,
        help="copy this tree of 10,000 files or more, and a 2 GiB file, in the durability tests",
    )


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
    if lines := config.stash.get(_LINES, []):
        terminalreporter.section("figures")
        for line in lines:
            terminalreporter.line(line)


@pytest.fixture
def figure(request: pytest.FixtureRequest) -> Callable[[str], None]:
    """Prints a line at the end of the run."""
    return request.config.stash.setdefault(_LINES, []).append


@pytest.fixture
def timed(figure: Callable[[str], None]) -> Callable[[str], AbstractContextManager[None]]:
    """`with timed("what"):` makes a figure of how long the block takes."""

    @contextmanager
    def measure(what: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        figure(f"{what}: {time.monotonic() - began:.1f} s")

    return measure
