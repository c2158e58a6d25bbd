"""ListObjects in both versions."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from boto_helpers import refused
from rawclient import etag

KEYS = ["a", "a/", "a/1", "a/2", "a/b/1", "a0", "b//c", "d/1", "d/2", "e", "x y", "x+y", "5%", "é/z"]


@pytest.fixture(scope="module")
def filled(shared, s3):
    bucket = shared.new_bucket()
    for key in [*KEYS, "gone/1"]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    s3.delete_object(Bucket=bucket, Key="gone/1")
    return bucket


def expected(prefix, delimiter):
    def entry(key):
        head, found, _ = key.removeprefix(prefix).partition(delimiter or "\0")
        return prefix + head + found

    return sorted({entry(key) for key in KEYS if key.startswith(prefix)})


def entries(page):
    keys = [found["Key"] for found in page.get("Contents", [])]
    return sorted(keys + [found["Prefix"] for found in page.get("CommonPrefixes", [])])


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
@pytest.mark.parametrize("size", [1, 3, 1000])
def test_pages_give_each_key_or_prefix_once(shared, filled, operation, size):
    paginator = shared.nodes[2].s3().get_paginator(operation)
    for prefix, delimiter in itertools.product(["", "a", "a/", "x ", "none"], ["", "/", "+", "//"]):
        pages = paginator.paginate(
            Bucket=filled, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": size}
        )
        pages = [entries(page) for page in pages]
        assert list(itertools.chain(*pages)) == expected(prefix, delimiter), (prefix, delimiter)
        assert all(len(page) == size for page in pages[:-1])


def test_a_listing_starts_after_its_marker(s3, filled):
    assert entries(s3.list_objects(Bucket=filled, Marker="d/1", MaxKeys=2)) == ["d/2", "e"]
    assert entries(s3.list_objects(Bucket=filled, Marker="d/", Delimiter="/", MaxKeys=1)) == ["e"]
    page = s3.list_objects_v2(Bucket=filled, StartAfter="d/1", MaxKeys=2)
    assert (entries(page), page["StartAfter"], page["KeyCount"]) == (["d/2", "e"], "d/1", 2)
    token = page["NextContinuationToken"]
    page = s3.list_objects_v2(Bucket=filled, StartAfter="d/1", MaxKeys=1, ContinuationToken=token)
    assert (entries(page), page["ContinuationToken"]) == (["x y"], token)


def test_entries_agree_with_the_object(shared, s3, filled):
    head = s3.head_object(Bucket=filled, Key="e")
    (entry,) = s3.list_objects_v2(Bucket=filled, Prefix="e")["Contents"]
    assert (entry["ETag"], entry["Size"], entry["StorageClass"]) == (etag(b"e"), 1, "STANDARD")
    assert entry["LastModified"].replace(microsecond=0) == head["LastModified"]
    assert "Owner" not in entry
    assert s3.list_objects_v2(Bucket=filled, Prefix="e", FetchOwner=True)["Contents"][0]["Owner"]["ID"]
    assert s3.list_objects(Bucket=filled, Prefix="e")["Contents"][0]["Owner"]["ID"]


def test_names_are_encoded_only_on_request(raw, filled):
    plain = raw("GET", f"/{filled}?delimiter=%2F&marker=x%20")
    assert (plain.texts("Key"), plain.texts("Prefix"), plain.text("Marker")) == (["x y", "x+y"], ["", "é/"], "x ")
    assert plain.texts("EncodingType") == []
    encoded = raw("GET", f"/{filled}?delimiter=%2F&marker=x%20&encoding-type=url")
    assert (encoded.texts("Key"), encoded.texts("Prefix")) == (["x%20y", "x%2By"], ["", "%C3%A9/"])
    assert (encoded.text("Marker"), encoded.text("EncodingType")) == ("x%20", "url")
    percent = raw("GET", f"/{filled}?list-type=2&prefix=5%25&encoding-type=url")
    assert (percent.text("Key"), percent.text("Prefix")) == ("5%25", "5%25")


def test_bad_parameters_are_refused(s3, raw, filled):
    for query in ["max-keys=many", "max-keys=-1", "encoding-type=rot13", "list-type=2&continuation-token=%21"]:
        assert raw("GET", f"/{filled}?{query}").error == (400, "InvalidArgument"), query
    page = s3.list_objects_v2(Bucket=filled, MaxKeys=0)
    assert (page["KeyCount"], page["IsTruncated"]) == (0, False)
    with refused(404, "NoSuchBucket"):
        s3.list_objects(Bucket="no-such-bucket")


def test_a_page_holds_at_most_a_thousand_keys(s3, raw, bucket):
    keys = [f"{number:04}" for number in range(1001)]
    with ThreadPoolExecutor(16) as pool:
        assert set(pool.map(lambda key: raw("PUT", f"/{bucket}/{key}").status, keys)) == {200}
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 5000})
    assert [entries(page) for page in pages] == [keys[:1000], keys[1000:]]
