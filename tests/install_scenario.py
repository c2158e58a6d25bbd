"""What scripts/install-test asks of the installed binary that CARPORT_BIN names."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from admin_client import fetch
from cluster import BINARY, ROOT, clean_env, free_port, run, wait_until

ASSETS = ROOT / "src/api/console/assets"


def check(directory: Path, s3: int, console: int) -> None:
    def aws(*arguments: object) -> None:
        env = {"AWS_ACCESS_KEY_ID": "installed", "AWS_SECRET_ACCESS_KEY": "installed-secret"}
        run(sys.executable, "-m", "awscli", "--endpoint-url", f"http://127.0.0.1:{s3}", "s3", *arguments, env=env)

    def served(path: str) -> bytes:
        reply = fetch("GET", f"http://127.0.0.1:{console}{path}")
        assert reply.status == 200, f"{path} gave {reply.status}"
        return reply.body

    up, down = directory / "up", directory / "down"
    up.write_bytes(os.urandom(9_000_000))
    aws("mb", "s3://photos")
    aws("cp", up, "s3://photos/file")
    aws("cp", "s3://photos/file", down)
    assert down.read_bytes() == up.read_bytes()

    assert served("/") == (ASSETS / "index.html").read_bytes()
    assets = [path for path in ASSETS.rglob("*") if path.is_file() and path.name != "index.html"]
    for path in assets:
        assert served(f"/assets/{path.relative_to(ASSETS)}") == path.read_bytes(), path
    print(f"{BINARY} served aws-cli, and the console with its {len(assets)} files")


def main() -> None:
    s3, rpc, console = free_port(), free_port(), free_port()
    env = {
        "CARPORT_S3_API_API_BIND_ADDR": f"127.0.0.1:{s3}",
        "CARPORT_RPC_BIND_ADDR": f"127.0.0.1:{rpc}",
        "CARPORT_ADMIN_API_BIND_ADDR": f"127.0.0.1:{console}",
        "CARPORT_DEFAULT_ACCESS_KEY": "installed",
        "CARPORT_DEFAULT_SECRET_KEY": "installed-secret",
        "RUST_LOG": "warn",
    }
    with tempfile.TemporaryDirectory() as home:
        server = subprocess.Popen([BINARY, "server"], cwd=home, env=clean_env(env))
        try:
            wait_until(lambda: run(BINARY, "health", cwd=home, env=env, check=False).returncode == 0, "the server")
            check(Path(home), s3, console)
        finally:
            server.terminate()
            status = server.wait()
    assert status == 0


if __name__ == "__main__":
    main()
