"""S3 clients that contend for a few keys, and write down what they saw for `scripts/simulate check`."""

from __future__ import annotations

import json
import random
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from cluster import Node
from rawclient import Response, etag
from traffic import NO_ANSWER, Client

CLIENTS = 8
# With this rest after each request, the clients and six nodes together use about half a core.
REST = 0.04
# A paused node never answers. The others say 503 sooner than this.
PATIENCE = 6
# Clients move on to new keys this often, which keeps each key's history short enough to check.
ERA_SECONDS = 5
KEYS_IN_AN_ERA = 6
KINDS = {"put": 35, "get": 45, "delete": 10, "list": 10}
SIZES = {100: 50, 10_000: 48, 1_200_000: 2}


def _draw(chance: random.Random, weights: dict[Any, int]) -> Any:
    return chance.choices(list(weights), list(weights.values()))[0]


class Recorder:
    """Runs the clients for the length of a `with` block."""

    def __init__(self, nodes: Sequence[Node], bucket: str, history: Path, seed: int) -> None:
        self.nodes, self.bucket, self.history, self.seed = nodes, bucket, history, seed
        self.outcomes: Counter[str] = Counter()
        self._began = time.monotonic()
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._pool = ThreadPoolExecutor(CLIENTS)

    def __enter__(self) -> Recorder:
        self._clients = [self._pool.submit(self._run, number) for number in range(CLIENTS)]
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._pool.shutdown()
        self._eras = self._era() + 1
        self.check()

    def check(self) -> None:
        """Raises what a client found wrong at first sight."""
        for client in self._clients:
            if client.done():
                client.result()

    def read_everything(self) -> None:
        """Adds a last read of every key and a last listing, which must all succeed."""
        clients = [Client(node, self.bucket) for node in self.nodes]
        for era in range(self._eras):
            for index in range(KEYS_IN_AN_ERA):
                assert self._perform(clients[(era + index) % len(clients)], "get", f"{era}/{index}") == "ok"
            assert self._perform(clients[era % len(clients)], "list", f"{era}/") == "ok"

    def _era(self) -> int:
        return int((time.monotonic() - self._began) / ERA_SECONDS)

    def _run(self, number: int) -> None:
        chance = random.Random(f"{self.seed} {number}")
        clients = [Client(node, self.bucket, PATIENCE) for node in self.nodes]
        while not self._stop.wait(chance.expovariate(1 / REST)):
            # Most keep to one node, so that a paused or cut-off node does not hold them all up.
            client = clients[number] if number < len(clients) else chance.choice(clients)
            try:
                client.connect()
            except NO_ANSWER:
                continue
            kind, era = _draw(chance, KINDS), self._era()
            if kind in ("get", "list") and chance.random() < 0.2:
                era = chance.randint(0, era)
            name = f"{era}/" if kind == "list" else f"{era}/{chance.randrange(KEYS_IN_AN_ERA)}"
            self._perform(client, kind, name, chance.randbytes(_draw(chance, SIZES)) if kind == "put" else b"")

    def _perform(self, client: Client, kind: str, name: str, body: bytes = b"") -> str:
        line: dict[str, Any] = {"op": kind, "node": client.node.name, "prefix" if kind == "list" else "key": name}
        if kind == "put":
            line["value"] = etag(body)
        method, target = ("GET", f"?list-type=2&prefix={name}") if kind == "list" else (kind.upper(), f"/{name}")
        line["start"] = time.monotonic_ns()
        try:
            response = client.send(method, target, body)
        except NO_ANSWER:
            response = None
        line["end"] = time.monotonic_ns()
        if response is None or response.status == 503:
            outcome = "unknown"
        else:
            outcome = "ok"
            line |= _observed(kind, response, f"{method} {target} on {client.node}")
        with self._lock, self.history.open("a") as history:
            self.outcomes[outcome] += 1
            print(json.dumps(line | {"outcome": outcome}), file=history)
        return outcome


def _observed(kind: str, response: Response, request: str) -> dict[str, Any]:
    if kind == "get" and response.error == (404, "NoSuchKey"):
        return {"value": None}
    # None of these faults excuses a 4xx or a 500.
    assert response.status in (200, 204), f"{request}: {response.status} {response.body!r}"
    if kind == "get":
        assert etag(response.body) == response.headers["etag"], f"{request}: the bytes do not match the ETag"
        return {"value": etag(response.body)}
    if kind == "list":
        entries = list(zip(response.texts("Key"), response.texts("ETag"), strict=True))
        return {"entries": entries, "truncated": response.text("IsTruncated") == "true"}
    return {}
