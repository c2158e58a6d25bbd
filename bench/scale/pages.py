"""Single listing pages, read without the cost of an XML parser."""

import re
from typing import NamedTuple
from urllib.parse import urlencode

from traffic import Client


class Page(NamedTuple):
    keys: int
    common_prefixes: int
    # For the next page, if there is one.
    token: str | None


def list_page(client: Client, prefix: str, delimiter: str = "", token: str | None = None) -> Page:
    query = {"list-type": "2", "prefix": prefix, "delimiter": delimiter, "continuation-token": token}
    reply = client.send("GET", "?" + urlencode({name: value for name, value in query.items() if value}))
    assert reply.status == 200, reply
    following = re.search(rb"<NextContinuationToken>([^<]+)<", reply.body)
    counts = reply.body.count(b"<Key>"), reply.body.count(b"<CommonPrefixes>")
    return Page(*counts, following[1].decode() if following else None)
