"""A client for a node's admin port."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from cluster import Node


@dataclass
class Reply:
    status: int
    headers: Message
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


def fetch(method: str, url: str, body: bytes | None = None, headers: Mapping[str, str] | None = None) -> Reply:
    """Sends the URL's path and query exactly as they are."""
    parts = urlsplit(url)
    assert parts.hostname == "127.0.0.1", url
    connection = HTTPConnection(parts.netloc, timeout=60)
    try:
        connection.request(method, f"{parts.path}?{parts.query}".rstrip("?"), body, dict(headers or {}))
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
    finally:
        connection.close()


def object_path(bucket: str, key: str, endpoint: str = "/v1/object") -> str:
    return f"{endpoint}?{urlencode({'bucket': bucket, 'key': key})}"


class Metrics:
    """One scrape. `metrics("name", label="value")` sums the series that have those labels."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.samples = [
            (name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value))
            for name, labels, value in re.findall(r"^carport_(\w+)(\{.*\})? (\S+)$", text, re.MULTILINE)
        ]

    def __call__(self, name: str, **wanted: str) -> float:
        return sum(value for found, labels, value in self.samples if found == name and wanted.items() <= labels.items())


class Admin:
    """With `token` as "", it sends none."""

    def __init__(self, node: Node, token: str | None = None) -> None:
        self.url = f"http://127.0.0.1:{node.admin_port}"
        self.token = node.cluster.admin_token if token is None else token

    def request(self, method: str, path: str, body: bytes | None = None, **headers: str) -> Reply:
        sent = {name.replace("_", "-"): value for name, value in headers.items()}
        return fetch(
            method, self.url + path, body, ({"Authorization": f"Bearer {self.token}"} if self.token else {}) | sent
        )

    def post(self, operation: str, /, **fields: Any) -> Reply:
        return self.request("POST", f"/v1/{operation}", json.dumps(fields).encode())

    def call(self, operation: str, /, **fields: Any) -> Any:
        reply = self.post(operation, **fields)
        assert reply.status == 200, reply
        return reply.json()

    def metrics(self) -> Metrics:
        reply = self.request("GET", "/metrics")
        assert reply.status == 200, reply
        return Metrics(reply.body.decode())
