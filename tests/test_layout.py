"""The cluster changes shape while it serves."""

import subprocess
from contextlib import closing

from cluster import BINARY, clean_env, run, wait_until
from probes import (
    BLOCK,
    INLINE,
    MIB,
    Holdings,
    bring_up,
    check_alone,
    holdings,
    repaired,
    report,
    segments,
    status,
    take_down,
    wait_holdings,
)
from traffic import Client, Load, check_objects, delete_objects, listing, put_objects


def fill(node, bucket, count=100):
    """`2 * count` objects, with `count` blocks between them."""
    return put_objects(node, bucket, count, INLINE) | put_objects(node, bucket, count, BLOCK)


def partitions(version):
    return {seat["id"]: seat["partitions"] for seat in version["nodes"]}


def wait_empty(nodes):
    wait_holdings(nodes, Holdings())
    wait_until(lambda: not any(map(segments, nodes)), "the block files to be removed")
    assert [status(node)["standing"] for node in nodes] == ["may_switch_off"] * len(nodes)


def test_three_nodes_become_five_and_then_three_others_under_load(cluster, figure, timed):
    bucket = cluster.new_bucket()
    objects = fill(cluster.nodes[0], bucket) | put_objects(cluster.nodes[0], bucket, 1, 40 * MIB)
    with Load(cluster.nodes, bucket) as load:
        load.advance()
        for _ in range(2):
            cluster.assign(cluster.add_node())
        old = load.entries = list(cluster.nodes)
        with timed("3 nodes to 5, under load"):
            cluster.apply()
        assert all(holdings(node).blocks > 0 for node in old)
        load.advance()

        new = [cluster.add_node() for _ in range(3)]
        for node in new:
            cluster.assign(node)
        cluster.cli("layout", "remove", *(node.id for node in old))
        load.entries = old + new
        with timed("5 nodes to 3 others, under load"):
            cluster.apply()
        load.advance()
    figure(f"  with no error and nothing stale in {load}")

    wait_empty(old)
    assert "may be switched off" in new[0].cli("status").stdout
    take_down(cluster, *old, new[0])
    check_objects(new[1], bucket, objects | load.objects)


def test_a_dead_node_is_replaced_with_no_override_and_then_another_may_die(cluster, timed):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    objects = fill(a, bucket, 200) | put_objects(a, bucket, 20, MIB)
    c.wipe()
    d = cluster.add_node()
    with timed("replacing a dead node that held 420 objects, blocks included"):
        cluster.cli("layout", "replace", c.id, d.id)
        cluster.apply()
    assert holdings(d) == Holdings(420, 220, 220)
    assert [version["version"] for version in d.json("layout", "history")["versions"]] == [2]

    a.wipe()
    check_objects(d, bucket, objects)
    check_objects(b, bucket, put_objects(d, bucket, 10, BLOCK, "later"))
    check_alone(d, bucket, objects)


def test_a_change_rests_longer_while_there_are_clients(new_cluster):
    cluster = new_cluster({"repair": {"max_pace": 1000}})
    a, _, _ = cluster.form(3)
    bucket = cluster.new_bucket()
    objects = fill(a, bucket)
    newcomer = cluster.add_node()
    cluster.assign(newcomer)
    with Load([a], bucket) as load:
        load.advance(300)
        cluster.apply(wait=False)
        wait_until(lambda: report(newcomer)["move_pace"] > 1, "the new node to learn of another's clients")
    wait_until(lambda: {report(node)["move_pace"] for node in cluster.nodes} == {1}, "the usual pace to return")
    wait_until(
        lambda: cluster.json("layout", "history")["progress"]["step"] == "done", "the change to end", timeout=120
    )
    check_objects(newcomer, bucket, objects | load.objects)


def test_overlapping_changes_survive_kill_9_of_every_node(new_cluster):
    # At this pace the first change cannot end before the second begins.
    cluster = new_cluster({"repair": {"pace": 1000}})
    a, b, c = cluster.form(3)
    bucket = cluster.new_bucket()
    objects = fill(a, bucket)
    d, e, f = (cluster.add_node() for _ in range(3))
    with Load(cluster.nodes, bucket) as load:
        for old, new in [(a, d), (b, e), (c, f)]:
            cluster.cli("layout", "replace", old.id, new.id)
            cluster.apply(wait=False)
            load.advance(50)
    history = d.json("layout", "history")
    assert [version["version"] for version in history["versions"]] == [1, 2, 3, 4]
    assert (history["read_version"], history["progress"]["step"]) == (1, "sync")
    assert status(a)["standing"] == "draining"

    for node in cluster.nodes:
        node.kill()
        node.configure({"repair": {"pace": 1}})
    bring_up(cluster, *cluster.nodes)
    check_objects(f, bucket, load.objects)
    cluster.cli("layout", "wait")
    wait_empty([a, b, c])
    check_alone(e, bucket, objects | load.objects)


def test_a_change_ends_well_though_old_and_new_nodes_restart_during_it(cluster):
    old, bucket = list(cluster.nodes), cluster.new_bucket()
    objects = fill(old[0], bucket, 300)
    *new, gateway = (cluster.add_node() for _ in range(4))
    for leaving, coming in zip(old, new, strict=True):
        cluster.cli("layout", "replace", leaving.id, coming.id)
    cluster.cli("layout", "assign", gateway.id, "--zone", "edge", "--gateway")
    with Load([gateway], bucket) as load:
        cluster.apply(wait=False)
        for pair in zip(old, new, strict=True):
            take_down(cluster, *pair)
            load.advance(20)
            bring_up(cluster, *pair)
        cluster.cli("layout", "wait")
    wait_empty(old)
    take_down(cluster, *old, new[0])
    check_objects(gateway, bucket, objects | load.objects)


def test_a_node_turns_into_a_gateway_and_back(cluster):
    a, b, _ = cluster.nodes
    bucket, d = cluster.new_bucket(), cluster.add_node()
    objects = fill(a, bucket, 50)
    cluster.assign(d)
    cluster.cli("layout", "assign", a.id, "--gateway")
    cluster.apply()
    check_objects(a, bucket, objects)
    objects |= put_objects(a, bucket, 20, BLOCK, "later") | delete_objects(a, bucket, list(objects)[:10])
    assert holdings(a) == Holdings()
    assert status(a)["standing"] == "active"

    cluster.cli("layout", "assign", a.id, "--capacity", "1G")
    cluster.cli("layout", "remove", b.id)
    cluster.apply()
    check_alone(a, bucket, objects)


def test_adding_resizing_and_rezoning_move_what_the_preview_says(cluster, figure):
    a, b, c = cluster.nodes
    bucket, d = cluster.new_bucket(), cluster.add_node()
    objects = put_objects(a, bucket, 400, BLOCK)
    wait_holdings([a, b, c], Holdings(400, 400, 400))

    def change():
        preview = cluster.json("layout", "show")["preview"]
        fetched = sum(repaired(node).get("blocks_fetched", 0) for node in cluster.nodes)
        cluster.apply()
        fetched = sum(repaired(node).get("blocks_fetched", 0) for node in cluster.nodes) - fetched
        assert partitions(cluster.json("layout", "show")["current"]) == partitions(preview)
        # The estimate takes all partitions to be equal. The margin is six standard deviations.
        assert abs(fetched - preview["blocks_to_move"]) <= 100
        wait_until(lambda: sum(holdings(node).blocks for node in cluster.nodes) == 3 * 400, "three copies of each")
        return preview, fetched

    cluster.assign(d)
    preview, fetched = change()
    assert preview["replicas_to_move"] == partitions(preview)[d.id] == 192
    assert fetched == holdings(d).blocks
    figure(f"a fourth node: {fetched} of 1200 block copies moved, all of them to it, which is the least possible")

    cluster.cli("layout", "assign", d.id, "--capacity", "3G")
    preview, _ = change()
    # The other three are the bottleneck, with 171 partitions each.
    assert partitions(preview)[d.id] == 3 * 256 - 3 * 171

    cluster.assign(d, zone=f"zone-{c.name}")
    preview, _ = change()
    assert [partitions(preview)[node.id] for node in (a, b)] == [256, 256]
    take_down(cluster, c, d)
    check_objects(a, bucket, objects)


def test_the_node_with_no_config_file_grows_to_three_replicas_with_its_data(new_cluster):
    cluster = new_cluster()
    first = cluster.add_node(start=False)
    # Only the ports differ from the defaults, which may be taken.
    ports = {"RPC": first.rpc_port, "S3_API_API": first.s3_port, "ADMIN_API": first.admin_port}
    env = {f"CARPORT_{name}_BIND_ADDR": f"127.0.0.1:{port}" for name, port in ports.items()}
    env["CARPORT_ADMIN_API_BIND_ADDR"] = f"127.0.0.1:{first.admin_port}"
    with first.log_file.open("ab") as log:
        first.process = subprocess.Popen([BINARY, "server"], cwd=first.dir, env=clean_env(env), stdout=log, stderr=log)
    wait_until(lambda: "Secret" in first.log(), "the first key")
    assert "Layout version 1" in run(BINARY, "status", cwd=first.dir, env=env).stdout

    folder = first.dir / "carport-data"
    cluster.secret = (folder / "meta/rpc_secret").read_text().strip()
    first.configure({"metadata_dir": folder / "meta", "data_dir": folder / "data"})
    bucket = cluster.new_bucket()
    objects = fill(first, bucket)
    first.restart()

    b, c = cluster.add_node(), cluster.add_node()
    with Load([first], bucket) as load:
        cluster.assign(b)
        cluster.assign(c)
        cluster.cli("layout", "config", "--replication-factor", 3)
        cluster.apply()
        load.advance()
    first.kill()
    check_objects(b, bucket, objects | load.objects)
    with closing(Client(c, bucket)) as client:
        client.put("later", b"without the first node")
    assert "later" in listing(b, bucket)
    check_alone(c, bucket, objects)


def test_the_replication_factor_falls_to_one_without_losing_a_write_that_a_replica_missed(cluster):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    for node in cluster.nodes:
        node.restart({"repair": {"hints": False, "merkle_sync": False}})
    take_down(cluster, c)
    cluster.wait_connected()
    objects = fill(a, bucket, 50)
    bring_up(cluster, c)
    cluster.cli("layout", "config", "--replication-factor", 1)
    cluster.cli("layout", "remove", a.id, b.id)
    cluster.apply()
    wait_empty([a, b])
    take_down(cluster, a, b)
    check_objects(c, bucket, objects)
