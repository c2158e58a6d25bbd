"""Health, metrics, statistics and logs."""

import json
import os
import re

import pytest
from botocore.exceptions import ClientError

from admin_client import Admin, fetch
from cluster import BINARY, ROOT, free_port, run, wait_until


def test_requests_are_counted_and_timed_by_operation(shared, s3, bucket):
    node = shared.nodes[0]
    before = Admin(node).metrics()
    for key in "abc":
        s3.put_object(Bucket=bucket, Key=key, Body=b"v")
    s3.get_object(Bucket=bucket, Key="a")["Body"].read()
    with pytest.raises(ClientError):
        s3.get_object(Bucket=bucket, Key="absent")
    after = Admin(node).metrics()

    def growth(name, **labels):
        return after(name, **labels) - before(name, **labels)

    assert [growth("s3_requests_total", operation=name) for name in ["PutObject", "GetObject"]] == [3, 2]
    assert growth("s3_errors_total") == growth("s3_errors_total", operation="GetObject", kind="client") == 1
    assert growth("s3_request_duration_seconds_bucket", operation="PutObject", le="+Inf") == 3
    assert growth("s3_request_duration_seconds_sum", operation="PutObject") > 0
    assert growth("rpc_duration_seconds_count", method="TableWrite") >= 3
    counts = node.json("stats")[node.id]["activity"]["s3_requests"]["PutObject"]
    assert counts["requests"] == after("s3_requests_total", operation="PutObject")
    assert re.search(r"^PutObject +\d+ +\d+ +\d+ +[\d.]+ ms$", node.cli("stats").stdout, re.MULTILINE)


def test_visits_to_the_website_port_are_counted_apart(new_cluster):
    web = f"127.0.0.1:{free_port()}"
    (node,) = new_cluster({"s3_web": {"bind_addr": web}}).form(1)
    assert fetch("GET", f"http://{web}/").status == 404
    metrics = Admin(node).metrics()
    assert metrics("s3_requests_total") == metrics("s3_errors_total", operation="Website", kind="client") == 1


def test_health_and_metrics_follow_an_outage_and_its_repair(new_cluster):
    cluster = new_cluster({"repair": {"merkle_sync": False}})
    a, b, c = cluster.form(3)
    bucket, s3, admin = cluster.new_bucket(), a.s3(), Admin(a)

    def health():
        reply = Admin(a, "").request("GET", "/health")
        assert not any(node.id[:8] in reply.body.decode() for node in cluster.nodes)
        return reply.status, reply.json()["status"]

    assert health() == (200, "healthy") and a.cli("health").stdout.startswith("Healthy.")
    c.kill()
    wait_until(lambda: health() == (200, "degraded"), "a degraded cluster")
    assert a.json("health")["storage_nodes_up"] == 2
    s3.put_object(Bucket=bucket, Key="k", Body=os.urandom(200_000))
    wait_until(lambda: admin.metrics()("hints_age_seconds", peer=c.id[:16]) > 0, "a hint")
    metrics = admin.metrics()
    assert metrics("hints", peer=c.id[:16]) > 0 == metrics("hints", peer=b.id[:16])
    assert (metrics("peer_up"), metrics("partitions", replicas="quorum"), metrics("blocks")) == (2, 256, 1)
    assert metrics("layout_tracker", tracker="sync_ack") == 3
    assert 0 < metrics("disk_free_bytes", disk="data") <= metrics("disk_size_bytes", disk="data")

    b.kill()
    wait_until(lambda: health() == (503, "unavailable"), "a lost quorum")
    done = a.cli("health", check=False)
    assert done.returncode == 1 and "256 of 256 partitions lack a quorum" in done.stdout
    with pytest.raises(ClientError):
        s3.get_object(Bucket=bucket, Key="k")
    assert admin.metrics()("s3_errors_total", operation="GetObject", kind="server") == 1

    b.start()
    c.start()
    wait_until(lambda: Admin(c).metrics()("blocks_fetched_total") == 1, "the block to be fetched")
    assert Admin(c).metrics()("rows_repaired_total", by="hint") > 0
    wait_until(lambda: admin.metrics()("hints") == 0 and health() == (200, "healthy"), "the hints to be replayed")

    with max(filter(os.path.isfile, a.data_dir.rglob("*")), key=os.path.getsize).open("r+b") as segment:
        segment.seek(100_000)
        segment.write(bytes(64))
    a.cli("repair", "scrub")
    metrics = admin.metrics()
    assert metrics("blocks_corrupt_total") == metrics("repair_items", repair="scrub", state="repaired") == 1

    # By now every metric has a series.
    names = set(re.findall(r"^# TYPE (\w+)", metrics.text, re.MULTILINE))
    assert names == set(re.findall(r"`(carport_\w+)`", (ROOT / "docs/monitoring.md").read_text()))
    alerted = re.findall(r"\bcarport_\w+", (ROOT / "docs/alerts.yml").read_text())
    assert {name.removesuffix("_bucket") for name in alerted} <= names


def test_json_logs_tie_a_line_to_each_request_id_and_hold_no_secret(new_cluster):
    cluster = new_cluster({"log_format": "json", "replication_factor": 1})
    node = cluster.add_node(start=False)
    node.start(
        "--single-node",
        env={
            "RUST_LOG": "info,carport::api=debug",
            "CARPORT_DEFAULT_ACCESS_KEY": "GK1",
            "CARPORT_DEFAULT_SECRET_KEY": "first-secret",
        },
    )
    created = Admin(node).post("CreateKey", name="line\nbreak")
    listed = node.s3().list_buckets()["ResponseMetadata"]["RequestId"]

    lines = {line.get("id"): line for line in map(json.loads, node.log().splitlines())}
    assert {"level": "INFO", "path": "/v1/CreateKey", "status": 200}.items() <= lines[
        created.headers["X-Request-Id"]
    ].items()
    assert {"method": "GET", "path": "/", "status": 200}.items() <= lines[listed].items()
    assert not any(secret in node.log() for secret in [created.json()["secret"], cluster.admin_token, "first-secret"])


def test_bash_completes_commands():
    script = run(BINARY, "completions", "bash").stdout
    attempt = 'COMP_WORDS=(carport layout ap); COMP_CWORD=2; _carport carport ap layout; echo "${COMPREPLY[@]}"'
    assert run("bash", input=f"{script}\n{attempt}").stdout == "apply\n"
