"""Sends and checks an object that is too large to hold in memory, at little cost in CPU."""

import random
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPResponse

from cluster import Node
from probes import MIB
from rawclient import UNSIGNED, RawClient, Response

from .rig import Rig

PARTS_AT_ONCE = 4
STAMP_BYTES = 8


class _Link:
    """One connection, for requests about one object."""

    def __init__(self, node: Node, bucket: str) -> None:
        self._signer, self._path = RawClient(node), f"/{bucket}/large"
        self._connection = HTTPConnection("127.0.0.1", node.s3_port, timeout=600)

    def close(self) -> None:
        self._connection.close()

    def send(
        self, method: str, query: str = "", body: Iterable[bytes] = (), length: int = 0, **headers: str
    ) -> HTTPResponse:
        headers |= {"x-amz-content-sha256": UNSIGNED, "content-length": str(length)}
        request = self._signer.sign(method, self._path + query, headers=headers)
        self._connection.request(method, request.target, body, request.headers)
        reply = self._connection.getresponse()
        assert reply.status in (200, 206), f"{method} {request.target}: {reply.status} {reply.read()!r}"
        return reply

    def call(self, method: str, query: str = "", body: Iterable[bytes] = (), length: int = 0) -> Response:
        reply = self.send(method, query, body, length)
        return Response(reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read())


class Transfer:
    """The object is noise, in chunks that each start with their offset so that no two blocks are equal.

    Parts and ranges are whole chunks.
    """

    def __init__(self, rig: Rig, size: int, part_bytes: int) -> None:
        self.size, self.part_bytes, self.chunk_bytes = size, part_bytes, min(part_bytes, MIB)
        self._noise = random.randbytes(self.chunk_bytes - STAMP_BYTES)
        self._links = [_Link(rig.nodes[index % len(rig.nodes)], rig.bucket) for index in range(PARTS_AT_ONCE)]
        self._upload = ""
        self._etags: dict[int, str] = {}

    def close(self) -> None:
        for link in self._links:
            link.close()

    def _chunks(self, start: int, length: int) -> Iterator[bytes]:
        offsets = range(start, start + length, self.chunk_bytes)
        return (offset.to_bytes(STAMP_BYTES, "big") + self._noise for offset in offsets)

    def put(self) -> None:
        self._links[0].call("PUT", "", self._chunks(0, self.size), self.size)

    def upload_parts(self) -> None:
        self._upload = self._links[0].call("POST", "?uploads").text("UploadId")

        def send(share: int) -> None:
            for number in range(share + 1, self.size // self.part_bytes + 1, PARTS_AT_ONCE):
                query = f"?partNumber={number}&uploadId={self._upload}"
                body = self._chunks((number - 1) * self.part_bytes, self.part_bytes)
                self._etags[number] = self._links[share].call("PUT", query, body, self.part_bytes).headers["etag"]

        with ThreadPoolExecutor(PARTS_AT_ONCE) as pool:
            list(pool.map(send, range(PARTS_AT_ONCE)))

    def complete(self) -> None:
        part = "<Part><PartNumber>{}</PartNumber><ETag>{}</ETag></Part>"
        parts = "".join(part.format(*pair) for pair in sorted(self._etags.items()))
        document = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
        answer = self._links[0].call("POST", f"?uploadId={self._upload}", [document], len(document))
        assert answer.texts("ETag"), answer.body

    def read(self, start: int, length: int) -> None:
        """Checks every byte."""
        reply = self._links[0].send("GET", range=f"bytes={start}-{start + length - 1}")
        is_right = all(reply.read(len(chunk)) == chunk for chunk in self._chunks(start, length))
        assert is_right and not reply.read(), f"wrong bytes among the {length} from {start} on"
