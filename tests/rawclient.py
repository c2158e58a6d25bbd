"""A small S3 client that sends exactly what a test asks for, right or wrong."""

from __future__ import annotations

import base64
import hashlib
import hmac
import socket
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any
from urllib.parse import parse_qsl, quote, urlsplit
from xml.etree import ElementTree

from cluster import REGION, Key, Node

ALGORITHMS = ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"]
UNSIGNED = "UNSIGNED-PAYLOAD"
Headers = Mapping[str, str]


def b64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def etag(data: bytes) -> str:
    return f'"{hashlib.md5(data).hexdigest()}"'


def _crc(data: bytes, polynomial: int, size: int) -> bytes:
    table = list(range(256))
    for _ in range(8):
        table = [entry >> 1 ^ polynomial * (entry & 1) for entry in table]
    crc = ones = (1 << 8 * size) - 1
    for byte in data:
        crc = table[(crc ^ byte) & 255] ^ crc >> 8
    return (crc ^ ones).to_bytes(size, "big")


def digest(algorithm: str, data: bytes) -> bytes:
    match algorithm:
        case "crc32":
            return zlib.crc32(data).to_bytes(4, "big")
        case "crc32c":
            return _crc(data, 0x82F63B78, 4)
        case "crc64nvme":
            return _crc(data, 0x9A6C9329AC4BC9B5, 8)
    return hashlib.new(algorithm, data).digest()


def checksum(algorithm: str, data: bytes) -> str:
    return b64(digest(algorithm, data))


@dataclass
class Response:
    status: int
    headers: dict[str, str]
    body: bytes

    def texts(self, name: str) -> list[str]:
        return [element.text or "" for element in ElementTree.fromstring(self.body).iterfind(f".//{{*}}{name}")]

    def text(self, name: str) -> str:
        (text,) = self.texts(name)
        return text

    @property
    def error(self) -> tuple[int, str | None]:
        return self.status, self.text("Code") if self.status >= 400 and self.body else None


@dataclass
class Request:
    """A signed request, which a test may still tamper with."""

    method: str
    target: str
    headers: dict[str, str]
    body: bytes = b""

    def head(self) -> bytes:
        lines = [f"{self.method} {self.target} HTTP/1.1", *(f"{name}: {value}" for name, value in self.headers.items())]
        return "\r\n".join([*lines, "", ""]).encode()


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.input = self.socket.makefile("rb")

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *_: object) -> None:
        self.input.close()
        self.socket.close()

    def send(self, request: Request) -> Response:
        self.socket.sendall(request.head() + request.body)
        return self.receive(head_only=request.method == "HEAD")

    def receive(self, head_only: bool = False) -> Response:
        status = int(self.input.readline().split()[1])
        lines = (line.decode().partition(":") for line in iter(self.input.readline, b"\r\n"))
        headers = {name.lower(): value.strip() for name, _, value in lines}
        body = b""
        if headers.get("transfer-encoding") == "chunked":
            while piece := self.input.read(int(self.input.readline(), 16) + 2)[:-2]:
                body += piece
        elif not head_only:
            body = self.input.read(int(headers.get("content-length", 0)))
        return Response(status, headers, body)


class Signer:
    def __init__(self, key: Key, region: str, skew: timedelta) -> None:
        self.timestamp = (datetime.now(timezone.utc) + skew).strftime("%Y%m%dT%H%M%SZ")
        self.scope = f"{self.timestamp[:8]}/{region}/s3/aws4_request"
        self.credential = f"{key.id}/{self.scope}"
        self.key = f"AWS4{key.secret}".encode()
        for part in self.scope.split("/"):
            self.key = hmac.digest(self.key, part.encode(), "sha256")

    def sign(self, kind: str, *lines: str) -> str:
        text = "\n".join([f"AWS4-HMAC-SHA256{kind}", self.timestamp, self.scope, *lines])
        return hmac.digest(self.key, text.encode(), "sha256").hex()

    def sign_request(self, method: str, target: str, headers: Headers, payload: str) -> str:
        path, _, query = target.partition("?")
        pairs = sorted((quote(name, ""), quote(value, "")) for name, value in parse_qsl(query, keep_blank_values=True))
        names = sorted(headers)
        lines = [method, path, "&".join(map("=".join, pairs))]
        lines += [f"{name}:{' '.join(headers[name].split())}" for name in names]
        return self.sign("", sha256("\n".join([*lines, "", ";".join(names), payload]).encode()))


@dataclass
class RawClient:
    """Targets are sent as they are given, so they must be encoded already. Header names are in lower case."""

    node: Node
    key: Key | None = None
    region: str = REGION
    skew: timedelta = timedelta()

    def _signer(self) -> Signer:
        return Signer(self.key or self.node.cluster.key, self.region, self.skew)

    @property
    def host(self) -> dict[str, str]:
        return {"host": f"127.0.0.1:{self.node.s3_port}"}

    def connect(self) -> Connection:
        return Connection(self.node.s3_port)

    def send(self, request: Request) -> Response:
        with self.connect() as connection:
            return connection.send(request)

    def __call__(self, method: str, target: str, body: bytes = b"", headers: Headers | None = None) -> Response:
        return self.send(self.sign(method, target, body, headers))

    def unsigned(self, method: str, url: str, body: bytes = b"", headers: Headers | None = None) -> Response:
        """For anonymous requests and presigned URLs."""
        target = urlsplit(url)._replace(scheme="", netloc="").geturl()
        return self.send(
            Request(method, target, {**self.host, "content-length": str(len(body)), **(headers or {})}, body)
        )

    def post_form(self, form: Mapping[str, Any], data: bytes, filename: str = "file") -> Response:
        """`form` is what boto3's `generate_presigned_post` gives."""
        headers, body = form_body(form["fields"], data, filename)
        return self.unsigned("POST", form["url"], body, headers)

    def sign(
        self, method: str, target: str, body: bytes = b"", headers: Headers | None = None, signer: Signer | None = None
    ) -> Request:
        signer = signer or self._signer()
        signed = {**self.host, "x-amz-date": signer.timestamp, "x-amz-content-sha256": sha256(body), **(headers or {})}
        signature = signer.sign_request(method, target, signed, signed["x-amz-content-sha256"])
        fields = f"Credential={signer.credential}, SignedHeaders={';'.join(sorted(signed))}, Signature={signature}"
        unsigned = {"authorization": f"AWS4-HMAC-SHA256 {fields}", "content-length": str(len(body))}
        return Request(method, target, unsigned | signed, body)

    def presign(self, method: str, target: str, expires: int = 60) -> str:
        signer = self._signer()
        target += "&" if "?" in target else "?"
        target += f"X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={quote(signer.credential, '')}"
        target += f"&X-Amz-Date={signer.timestamp}&X-Amz-Expires={expires}&X-Amz-SignedHeaders=host"
        return f"{target}&X-Amz-Signature={signer.sign_request(method, target, self.host, UNSIGNED)}"

    def chunked(
        self,
        target: str,
        chunks: Iterable[bytes],
        *,
        signed: bool,
        trailer: tuple[str, str] | None = None,
        headers: Headers | None = None,
    ) -> Request:
        """A PUT in the aws-chunked framing."""
        signer, chunks = self._signer(), list(chunks)
        payload = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" if signed else "STREAMING-UNSIGNED-PAYLOAD"
        framing = {
            "x-amz-content-sha256": payload + ("-TRAILER" if trailer or not signed else ""),
            "x-amz-decoded-content-length": str(sum(map(len, chunks))),
            **({"x-amz-trailer": trailer[0]} if trailer else {}),
        }
        request = self.sign("PUT", target, headers=framing | dict(headers or {}), signer=signer)
        signature = request.headers["authorization"][-64:]
        for chunk in [*chunks, b""]:
            signature = signer.sign("-PAYLOAD", signature, sha256(b""), sha256(chunk))
            extension = f";chunk-signature={signature}" if signed else ""
            request.body += f"{len(chunk):x}{extension}\r\n".encode() + (chunk + b"\r\n" if chunk else b"")
        if trailer:
            line = ":".join(trailer)
            signature = signer.sign("-TRAILER", signature, sha256(f"{line}\n".encode()))
            request.body += (f"{line}\r\n" + (f"x-amz-trailer-signature:{signature}\r\n" if signed else "")).encode()
        request.body += b"\r\n"
        request.headers["content-length"] = str(len(request.body))
        return request


def form_body(fields: Headers, data: bytes, filename: str = "file") -> tuple[dict[str, str], bytes]:
    """The headers and the body that a browser sends."""
    boundary = "----WebKitFormBoundaryx8Qz3LmT0aVb7KcN"
    start = f"--{boundary}\r\nContent-Disposition: form-data; name="
    text = "".join(f'{start}"{name}"\r\n\r\n{value}\r\n' for name, value in fields.items())
    text += f'{start}"file"; filename="{filename}"\r\nContent-Type: text/html\r\n\r\n'
    body = text.encode() + data + f"\r\n--{boundary}--\r\n".encode()
    return {"content-type": f"multipart/form-data; boundary={boundary}"}, body


def in_http_chunks(request: Request) -> Request:
    """The same request with no Content-Length."""
    headers = {name: value for name, value in request.headers.items() if name != "content-length"}
    body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(request.body), request.body)
    return Request(request.method, request.target, headers | {"transfer-encoding": "chunked"}, body)
