"""Shorthands for the tests that use boto3."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytest
from botocore.exceptions import ClientError


def read(s3: Any, bucket: str, key: str, **options: Any) -> bytes:
    return bytes(s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read())


@contextmanager
def refused(status: int, code: str | None = None) -> Iterator[None]:
    """Demands that a boto3 call fails in this way. The answer to a HEAD has no code."""
    with pytest.raises(ClientError) as caught:
        yield
    answer = caught.value.response
    assert (answer["ResponseMetadata"]["HTTPStatusCode"], answer["Error"]["Code"]) == (status, code or str(status))


def keys(s3: Any, bucket: str) -> set[str]:
    """Those on the first page."""
    return {entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])}


def versions(s3: Any, bucket: str) -> list[list[str]]:
    """The ids of the versions, and those of the delete markers."""
    listing = s3.list_object_versions(Bucket=bucket)
    return [[entry["VersionId"] for entry in listing.get(kind, [])] for kind in ("Versions", "DeleteMarkers")]


def set_versioning(s3: Any, bucket: str, status: str) -> None:
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
