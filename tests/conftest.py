"""Fixtures for tests against real processes. CARPORT_BIN names the binary."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from cluster import BINARY, Cluster, Settings, clean_env
from rawclient import RawClient

pytest_plugins = ["figures"]

# The clusters whose logs are shown when a test fails.
_alive: list[Cluster] = []


def pytest_sessionstart() -> None:
    if not BINARY.is_file():
        pytest.exit(f"{BINARY} does not exist: run scripts/test, or name the binary in CARPORT_BIN", returncode=2)
    # boto3 runs in this process, and must not pick up the developer's own settings either.
    env = clean_env()
    os.environ.clear()
    os.environ.update(env)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        report.sections += [(f"logs of {cluster.dir.name}", cluster.logs()) for cluster in _alive]
    return report


def _open(stack: ExitStack, directory: Path, settings: Settings | None = None) -> Cluster:
    cluster = stack.enter_context(Cluster(directory, settings))
    _alive.append(cluster)
    stack.callback(_alive.remove, cluster)
    return cluster


@pytest.fixture
def new_cluster(tmp_path: Path) -> Iterator[Callable[..., Cluster]]:
    """Makes clusters with no nodes yet, which end with the test: `new_cluster(settings).form(3)`."""
    with ExitStack() as stack:
        yield lambda settings=None: _open(stack, tmp_path / f"cluster{len(_alive)}", settings)


@pytest.fixture
def cluster(new_cluster: Callable[..., Cluster]) -> Cluster:
    """Three nodes with a layout, for this test alone to change or break."""
    made = new_cluster()
    made.form(3)
    return made


@pytest.fixture(scope="session")
def shared(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """Three nodes for all tests that need only buckets and keys of their own. Leave its nodes and layout alone."""
    with ExitStack() as stack:
        made = _open(stack, tmp_path_factory.mktemp("shared"))
        made.form(3)
        yield made


@pytest.fixture
def bucket(shared: Cluster) -> str:
    """A new bucket of the shared cluster."""
    return shared.new_bucket()


@pytest.fixture(scope="session")
def s3(shared: Cluster) -> Any:
    """boto3 on the first node of the shared cluster, with the key that owns `bucket`."""
    return shared.nodes[0].s3()


@pytest.fixture
def raw(shared: Cluster) -> RawClient:
    """On another node than `s3`, so that a test which uses both crosses the cluster."""
    return RawClient(shared.nodes[1])
