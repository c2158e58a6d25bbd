"""Nodes that form a cluster, and make its secrets, with no operator."""

from concurrent.futures import ThreadPoolExecutor

from cluster import BINARY, Key, run, wait_until


def declared(cluster, zones, shared=None):
    """Stopped nodes that name each other, and wait for three."""
    nodes = [cluster.add_node({"first_layout": {"nodes": 3, "zone": zone}}, start=False) for zone in zones]
    for node in nodes:
        node.configure({"bootstrap_peers": [peer.rpc_address for peer in nodes[:3]], **(shared or {})})
    return nodes


def zones(node):
    return sorted(peer["role"]["zone"] for peer in node.json("status")["nodes"] if peer["role"])


def test_nodes_form_once_with_secrets_of_their_own_and_leave_later_changes_alone(new_cluster, tmp_path):
    files = {name: tmp_path / name for name in ("rpc_secret", "default_access_key", "default_secret_key")}
    settings = {f"{name}_file": path for name, path in files.items()} | {"rpc_secret": None, "default_bucket": "first"}
    cluster = new_cluster()
    a, b, c, late = declared(cluster, "abcd", settings)
    a.configure({"first_layout": {"capacity": "5G"}})
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda node: node.start("--create-secrets"), [a, b]))
    wait_until(lambda: "2 of 3 nodes are here" in a.log(), "two nodes to wait for the third")
    assert a.json("status")["layout_version"] == 0
    c.start("--create-secrets")

    wait_until(lambda: all(zones(node) == ["a", "b", "c"] for node in (a, b, c)), "the first layout")
    assert {n["id"]: n["role"] for n in b.json("status")["nodes"]}[a.id]["capacity"] == 5 * 10**9
    secrets = {name: path.read_text().strip() for name, path in files.items()}
    assert all(path.stat().st_mode & 0o077 == 0 for path in files.values())
    assert not any(secret in node.log() for node in (a, b, c) for secret in secrets.values())
    key = Key(secrets["default_access_key"], secrets["default_secret_key"])
    wait_until(lambda: a.json("bucket", "list"), "the bucket")
    wait_until(lambda: c.s3(key).list_buckets()["Buckets"], "the grant")
    c.s3(key).put_object(Bucket="first", Key="k", Body=b"v")

    a.cli("layout", "assign", c.id, "--zone", "moved")
    cluster.apply()
    a.cli("key", "delete", key.id, "--yes")
    c.stop()
    for node in (c, late):
        node.start("--create-secrets")
    wait_until(lambda: "has a layout already" in late.log(), "the late node to join")
    cluster.wait_connected()
    assert (zones(late), late.json("status")["layout_version"]) == (["a", "b", "moved"], 2)
    assert late.json("key", "list") == []
    assert {name: path.read_text().strip() for name, path in files.items()} == secrets


def test_what_an_operator_has_staged_is_not_applied_or_overwritten(new_cluster):
    a, b, c = nodes = declared(new_cluster(), "abc")
    a.start()
    a.cli("layout", "assign", a.id, "--zone", "by-hand", "--capacity", "1G")
    b.start()
    c.start()
    wait_until(lambda: any("other roles are staged" in node.log() for node in nodes), "the nodes to give way")
    assert a.json("status")["layout_version"] == 0
    a.cli("layout", "revert", "--yes")
    wait_until(lambda: zones(a) == ["a", "b", "c"], "the first layout")


def test_a_declaration_that_cannot_work_is_refused(new_cluster):
    node = new_cluster().add_node(start=False)
    for env, expected in [
        ({"CARPORT_FIRST_LAYOUT_NODES": "3"}, "`zone` in [first_layout] is missing"),
        ({"CARPORT_FIRST_LAYOUT_ZONE": "a"}, "`nodes` in [first_layout] is missing"),
        ({"CARPORT_FIRST_LAYOUT_ZONE": "a", "CARPORT_FIRST_LAYOUT_NODES": "2"}, "less than `replication_factor`"),
        ({"CARPORT_DEFAULT_BIND_IP": "127.0.0.1:3900"}, "without a port"),
        ({"CARPORT_DATA_DIR": "[{ path = "}, "CARPORT_DATA_DIR must be a path"),
    ]:
        assert expected in run(BINARY, "-c", node.config_file, "server", env=env, check=False, timeout=30).stderr


def test_several_data_directories_can_come_from_the_environment(new_cluster):
    node = new_cluster().add_node(start=False)
    node.start(env={"CARPORT_DATA_DIR": '[{ path = "one", capacity = "1G" }, { path = "two", capacity = "2G" }]'})
    assert (node.dir / "one/carport-data").exists() and (node.dir / "two/carport-data").exists()
