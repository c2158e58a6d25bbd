"""A private network: each node in a namespace of its own, joined by a bridge, with nftables to cut links.

The namespaces have no names. They last as long as this process and its children, so nothing is left to clean up.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from cluster import Cluster, Node, Settings, run

CLONE_NEWNET = 0x40000000
# Reserved for documentation. Nothing routes out of the namespaces anyway.
SUBNET = "192.0.2"
BRIDGE = "bridge0"

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _current() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _inside(namespace: int) -> Iterator[None]:
    """Moves this thread, and so the processes that it starts."""
    home = _current()
    _check(_libc.setns(namespace, CLONE_NEWNET))
    try:
        yield
    finally:
        _check(_libc.setns(home, CLONE_NEWNET))
        os.close(home)


def _ip(*commands: str) -> None:
    run("ip", "-batch", "-", input="\n".join([*commands, ""]))


def enter_private_network() -> None:
    """Leaves the machine's network for good, for one with only the bridge. Call it before any thread starts."""
    _check(_libc.unshare(CLONE_NEWNET))
    _ip("link set lo up", f"link add {BRIDGE} up type bridge", f"address add {SUBNET}.254/24 dev {BRIDGE}")


class Host(Node):
    """A node with an address of its own. Clients and the CLI come from the bridge, and can always reach it."""

    def __init__(self, cluster: Cluster, number: int, settings: Settings) -> None:
        self.ip = f"{SUBNET}.{number}"
        with _inside(bridge := _current()):
            _check(_libc.unshare(CLONE_NEWNET))
            self._namespace = _current()
            _ip(
                f"link add eth0 type veth peer name port{number} netns /proc/{os.getpid()}/fd/{bridge}",
                f"address add {self.ip}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            )
        os.close(bridge)
        _ip(f"link set port{number} master {BRIDGE} up")
        super().__init__(cluster, f"node{number}", settings)
        self.configure({"s3_api": {"api_bind_addr": f"{self.ip}:{self.s3_port}"}})

    @property
    def endpoint(self) -> str:
        return f"http://{self.ip}:{self.s3_port}"

    @property
    def rpc_address(self) -> str:
        return f"{self.ip}:{self.rpc_port}"

    def start(self, *arguments: str, env: Mapping[str, str] | None = None) -> None:
        with _inside(self._namespace):
            super().start(*arguments, env=env)

    def ignore(self, senders: Iterable[Host]) -> None:
        """From now on, silently drops the packets from exactly these nodes."""
        rules = "".join(f"ip saddr {sender.ip} drop; " for sender in senders)
        table = f"table ip faults {{ chain input {{ type filter hook input priority 0; {rules}}}; }}"
        with _inside(self._namespace):
            run("nft", "-f", "-", input=f"table ip faults\ndelete table ip faults\n{table}\n")
