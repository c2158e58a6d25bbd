"""A TCP proxy on loopback that makes the way to a port as long as one between cities."""

import queue
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def _start(work: Callable[[], None]) -> None:
    threading.Thread(target=work, daemon=True).start()


def _forward(source: socket.socket, target: socket.socket, delay: float) -> None:
    """Reading goes on while earlier bytes wait, so the delay does not limit the bandwidth."""
    in_flight: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def read() -> None:
        with suppress(OSError):
            while data := source.recv(1 << 20):
                in_flight.put((time.monotonic() + delay, data))
        in_flight.put((0, b""))

    def write() -> None:
        with suppress(OSError):
            for due, data in iter(in_flight.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    _start(read)
    _start(write)


@contextmanager
def delaying_proxy(port: int, round_trip: float) -> Iterator[str]:
    """Gives the address that leads to `port`. A connection lasts until one of its ends closes it."""

    def accept() -> None:
        with suppress(OSError):
            while True:
                near, _ = listener.accept()
                with suppress(ConnectionRefusedError):
                    far = socket.create_connection(("127.0.0.1", port))
                    _forward(near, far, round_trip / 2)
                    _forward(far, near, round_trip / 2)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        _start(accept)
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
