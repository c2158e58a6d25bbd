"""S3 requests in bulk, at a tenth of boto3's cost, and clients that know what every answer must be."""

from __future__ import annotations

import http.client
import random
import select
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar
from urllib.parse import quote, urlsplit

from cluster import Node
from rawclient import Headers, RawClient, Response, etag

T = TypeVar("T")
# What a request raises when its connection is refused, cut or silent.
NO_ANSWER = (OSError, http.client.HTTPException)
THREADS = 4


class Client:
    """One connection to one node, for one thread. It never retries."""

    def __init__(self, node: Node, bucket: str, timeout: float = 60) -> None:
        self.node = node
        self.bucket = bucket
        self._signer = RawClient(node, node.cluster.key)
        self._connection = http.client.HTTPConnection(urlsplit(node.endpoint).netloc, timeout=timeout)

    def close(self) -> None:
        self._connection.close()

    def connect(self) -> None:
        """If this fails, no request was sent."""
        if self._connection.sock is not None:
            ended = select.poll()
            ended.register(self._connection.sock, select.POLLIN)
            if not ended.poll(0):
                return
            self.close()
        self._connection.connect()

    def send(self, method: str, target: str, body: bytes = b"", headers: Headers | None = None) -> Response:
        request = self._signer.sign(method, f"/{self.bucket}{target}", body, headers)
        try:
            self.connect()
            self._connection.request(method, request.target, body, request.headers)
            reply = self._connection.getresponse()
            return Response(reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read())
        except NO_ANSWER:
            self.close()
            raise

    def _expect(self, statuses: Iterable[int], method: str, target: str, body: bytes = b"") -> Response:
        response = self.send(method, target, body)
        assert response.status in statuses, f"{method} {target} on {self.node}: {response.status} {response.body!r}"
        return response

    def put(self, key: str, body: bytes) -> None:
        self._expect([200], "PUT", f"/{key}", body)

    def get(self, key: str) -> bytes | None:
        response = self._expect([200, 404], "GET", f"/{key}")
        assert response.status == 200 or response.text("Code") == "NoSuchKey", response.body
        return response.body if response.status == 200 else None

    def delete(self, key: str) -> None:
        self._expect([204], "DELETE", f"/{key}")

    def etags(self, prefix: str = "") -> dict[str, str]:
        """The whole listing."""
        found: dict[str, str] = {}
        while True:
            after = f"&start-after={quote(max(found), '')}" if found else ""
            page = self._expect([200], "GET", f"?list-type=2&prefix={quote(prefix, '')}{after}")
            found |= zip(page.texts("Key"), page.texts("ETag"), strict=True)
            if page.text("IsTruncated") == "false":
                return found


def for_each(node: Node, bucket: str, keys: Iterable[str], action: Callable[[Client, str], T]) -> dict[str, T]:
    """Runs `action` on several connections at once."""
    names = list(keys)

    def work(share: int) -> dict[str, T]:
        with closing(Client(node, bucket)) as client:
            return {key: action(client, key) for key in names[share::THREADS]}

    with ThreadPoolExecutor(THREADS) as pool:
        return {key: result for share in pool.map(work, range(THREADS)) for key, result in share.items()}


def put_objects(node: Node, bucket: str, count: int, size: int, prefix: str = "object") -> dict[str, bytes]:
    objects = {f"{prefix}-{size}-{index}": random.randbytes(size) for index in range(count)}
    for_each(node, bucket, objects, lambda client, key: client.put(key, objects[key]))
    return objects


def delete_objects(node: Node, bucket: str, keys: Iterable[str]) -> dict[str, None]:
    return for_each(node, bucket, keys, Client.delete)


def check_objects(node: Node, bucket: str, objects: Mapping[str, bytes | None]) -> None:
    """Reads every object. None stands for one that must not exist."""
    right = for_each(node, bucket, objects, lambda client, key: client.get(key) == objects[key])
    wrong = sorted(key for key in objects if not right[key])
    assert not wrong, f"{len(wrong)} of {len(objects)} objects are wrong through {node}: {wrong[:10]}"


def listing(node: Node, bucket: str) -> set[str]:
    with closing(Client(node, bucket)) as client:
        return set(client.etags())


class Load:
    """Continuous PUT, GET, DELETE and LIST for the length of a `with` block, each through a random one of `entries`.

    Each client has keys of its own, so exactly one answer is right. Any other, or any error, fails the block.
    """

    CLIENTS = 3
    KEYS = 12
    # Leaves most of the processor to the nodes.
    REST = 0.005

    def __init__(self, entries: Iterable[Node], bucket: str) -> None:
        self.entries = list(entries)
        self.bucket = bucket
        self.objects: dict[str, bytes | None] = {}
        self._timings: list[tuple[str, float]] = []
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(self.CLIENTS)

    def __enter__(self) -> Load:
        self._clients = [self._pool.submit(self._run, f"load{index}-") for index in range(self.CLIENTS)]
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._pool.shutdown()
        for client in self._clients:
            client.result()

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {kind}" for kind, count in sorted(Counter(k for k, _ in self._timings).items()))
        return f"{counts}; the slowest took {max(took for _, took in self._timings) * 1000:.0f} ms"

    def advance(self, requests: int = 100) -> None:
        """Returns after this many more requests."""
        goal = len(self._timings) + requests
        while len(self._timings) < goal:
            for client in self._clients:
                if client.done():
                    client.result()
            time.sleep(0.02)

    def _run(self, prefix: str) -> None:
        clients: dict[Node, Client] = {}
        mine: dict[str, bytes | None] = {f"{prefix}{index}": None for index in range(self.KEYS)}
        try:
            while not self._stop.wait(self.REST):
                node = random.choice(self.entries)
                if node not in clients:
                    clients[node] = Client(node, self.bucket)
                began = time.monotonic()
                kind = self._step(clients[node], prefix, mine)
                self._timings.append((kind, time.monotonic() - began))
        finally:
            self.objects.update(mine)
            for client in clients.values():
                client.close()

    @staticmethod
    def _step(client: Client, prefix: str, mine: dict[str, bytes | None]) -> str:
        (kind,) = random.choices(["PUT", "GET", "DELETE", "LIST"], [4, 4, 1, 1])
        key = random.choice(list(mine))
        if kind == "PUT":
            (size,) = random.choices([100, 20_000, 1_100_000], [20, 20, 1])
            mine[key] = body = random.randbytes(size)
            client.put(key, body)
        elif kind == "DELETE":
            mine[key] = None
            client.delete(key)
        elif kind == "GET":
            assert client.get(key) == mine[key], f"a stale read of {key} through {client.node}"
        else:
            listed = {key: etag(body) for key, body in mine.items() if body is not None}
            assert client.etags(prefix) == listed, f"a stale listing through {client.node}"
        return kind
