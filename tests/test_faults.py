"""A short run of scripts/faults."""

import os
import sys
from pathlib import Path

import pytest

from cluster import BINARY, ROOT, run

SKIPPED = 77
# The checker may have to be compiled first.
LONG = 1200


@pytest.mark.timeout(LONG)
def test_histories_stay_linearizable_under_real_faults(figure):
    env = {"CARPORT_BIN": str(BINARY), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = run(ROOT / "scripts/faults", "45s", 1, env=env, check=False, timeout=LONG)
    if done.returncode == SKIPPED:
        pytest.skip(done.stderr.strip())
    assert done.returncode == 0, done.stdout + done.stderr
    for line in done.stdout.splitlines():
        if line.startswith(("Faults:", "Operations:")):
            figure(f"45 s of real faults. {line}")
