"""The verbs for layouts and repair: what they stage, refuse and report."""

import os

import pytest

from cluster import Cluster, wait_until
from probes import MIB, complaint, rot, status


def roles(version):
    return {seat["id"]: (seat["zone"], seat["capacity"], seat["tags"]) for seat in version["nodes"]}


def standing(cluster, node):
    return status(node, cluster.running()[0])["standing"]


def fill(cluster, count, size):
    """Returns once every node has every block."""
    bucket, s3 = cluster.new_bucket(), cluster.nodes[0].s3()
    bodies = {f"key{index}": os.urandom(size) for index in range(count)}
    for key, body in bodies.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body)
    wait_until(lambda: all(report["blocks"]["blocks"] == count for report in cluster.json("stats").values()))
    return bucket, bodies


def test_a_first_layout_is_staged_previewed_and_applied_through_any_node(new_cluster):
    cluster = new_cluster()
    a, b, c = (cluster.add_node() for _ in range(3))
    assert "no changes are staged" in complaint(a, "layout", "apply")
    a.cli("layout", "assign", a.id[:10].upper(), "-z", "east", "-c", "10G", "-t", "ssd", "-t", "old")
    b.cli("layout", "assign", f"{b.id}@{b.rpc_address}", "-z", "west", "-c", "10GiB")
    assert standing(cluster, b) == "staged"
    assert "needs as many storage nodes" in c.cli("layout", "show").stdout
    assert "needs as many storage nodes" in complaint(c, "layout", "apply", "--version", 1)

    c.cli("layout", "assign", c.id, "--zone", "west", "--capacity", "20 GB")
    c.cli("layout", "config", "-r", 3)
    assert "zone redundancy of 3" in complaint(a, "layout", "apply")
    c.cli("layout", "config", "--redundancy", "maximum")
    preview = a.json("layout", "show")["preview"]
    assert (preview["usable_bytes"], preview["zones"], preview["replicas_to_move"]) == (10**10, 2, 0)
    assert "carport layout apply --version 1" in a.cli("layout", "show").stdout

    assert "next layout version is 1, not 2" in complaint(b, "layout", "apply", "--version", 2)
    assert "Applied layout version 1" in b.cli("layout", "apply", "--version", 1).stdout
    layout = c.json("layout", "show")
    assert (layout["version"], layout["preview"], layout["staged"]["roles"]) == (1, None, [])
    expected = {a.id: ("east", 10**10, ["ssd", "old"]), b.id: ("west", 10 << 30, []), c.id: ("west", 2 * 10**10, [])}
    assert roles(layout["current"]) == roles(preview) == expected


def test_a_wrong_change_stages_nothing(cluster: Cluster):
    a, b, _ = cluster.nodes
    new = cluster.add_node()
    for arguments, expected in [
        (["assign", new.id, "-c", "1G"], "add --zone"),
        (["assign", new.id, "-z", "z"], "add --capacity"),
        (["assign", a.id, "-c", "0"], "above zero"),
        (["assign", a.id, "-z", ""], "a zone or tag must"),
        (["assign", a.id, "nonsense", "-c", "2G"], "no known node"),
        (["assign", "", "-c", "2G"], "no known node"),
        (["remove", a.id, new.id], "has no role"),
        (["replace", new.id, a.id], "the new node comes second"),
        (["replace", a.id, b.id], "has a role already"),
        (["config", "--replication-factor", 0], "1 or more"),
        (["config", "-r", "many"], '"maximum" or a number'),
        (["skip-dead-nodes", "--yes"], "nothing to skip"),
    ]:
        assert expected in complaint(a, "layout", *arguments)
    assert "must be a size" in a.cli("layout", "assign", a.id, "-c", "lots", check=False).stderr
    assert b.json("layout", "show")["staged"]["roles"] == []


def test_a_change_keeps_what_it_does_not_name_and_can_be_reverted(cluster: Cluster):
    a, b, _ = cluster.nodes
    (change,) = a.json("layout", "assign", b.id, "-c", "2G")["roles"]
    assert change["after"] == change["before"] | {"capacity": 2 * 10**9}
    assert "-> no role" in a.cli("layout", "remove", a.id).stdout
    assert "add --yes" in complaint(b, "layout", "revert")
    assert len(b.json("layout", "show")["staged"]["roles"]) == 2
    b.cli("layout", "revert", "--yes")
    assert a.json("layout", "show")["staged"]["roles"] == []


def test_a_replacement_is_previewed_followed_and_frees_the_old_node(cluster: Cluster):
    a, _, old = cluster.nodes
    fill(cluster, 8, MIB)
    new = cluster.add_node()
    a.cli("layout", "replace", old.id[:12], new.id[:12])
    layout = a.json("layout", "show")
    preview = layout["preview"]
    assert roles(preview)[new.id] == roles(layout["current"])[old.id]
    assert (preview["replicas_to_move"], preview["blocks_to_move"]) == (256, 8)
    assert preview["bytes_to_move"] == pytest.approx(8 * MIB, rel=0.01)
    assert standing(cluster, old) == "active"

    done = a.cli("layout", "apply", "--wait")
    assert "about 8.4 MB (256 of 768 partition replicas)" in done.stdout
    assert " of 8 blocks" in done.stderr
    assert done.stderr.endswith("the data has moved.\n")
    assert a.json("stats")[new.id]["blocks"]["blocks"] == 8
    assert [version["version"] for version in a.json("layout", "history")["versions"]] == [2]
    (line,) = [line for line in a.cli("status").stdout.splitlines() if "may be switched off" in line]
    assert line.startswith(old.id[:16])


def test_a_removed_node_must_stay_on_while_a_new_one_lacks_its_data(cluster: Cluster):
    a, _, old = cluster.nodes
    fill(cluster, 4, MIB)
    new = cluster.add_node()
    a.cli("layout", "assign", new.id, "--zone", "edge", "--gateway")
    cluster.apply()
    new.stop()
    a.cli("layout", "assign", new.id, "--capacity", "1G", "--replace", old.id)
    cluster.apply(wait=False)

    wait_until(lambda: a.json("layout", "history")["progress"]["step"] == "blocks", "the rows to move")
    assert f"Waiting for {new.id[:16]} (DOWN) to fetch blocks" in a.cli("layout", "history").stdout
    assert standing(cluster, old) == "draining"
    assert "keep it running" in a.cli("status").stdout

    new.start()
    assert a.json("layout", "wait")["step"] == "done"
    assert standing(cluster, old) == "may_switch_off"


def test_skipping_dead_nodes_names_the_risk_and_needs_confirmation(cluster: Cluster):
    a, *dead = cluster.nodes
    bucket, bodies = fill(cluster, 2, MIB)
    for node in dead:
        node.kill()
    for node in dead:
        a.cli("layout", "replace", node.id, cluster.add_node().id)
    assert "skip-dead-nodes" in complaint(a, "layout", "apply")

    message = complaint(a, "layout", "skip-dead-nodes")
    for part in [*(node.id[:16] for node in dead), "256 of 256 partitions have lost their quorum", "add --yes"]:
        assert part in message
    assert a.json("layout", "show")["version"] == 1

    assert a.json("layout", "skip-dead-nodes", "--yes") == {"version": 2, "dead": sorted(node.id for node in dead)}
    a.cli("layout", "wait")
    assert cluster.nodes[-1].s3().get_object(Bucket=bucket, Key="key0")["Body"].read() == bodies["key0"]

    dead[0].start()
    dead[0].cli("node", "connect", a.rpc_address)
    wait_until(lambda: "repair salvage" in a.cli("status").stdout, "the returned node to offer its rows")
    assert "deleted objects back" in complaint(dead[0], "repair", "salvage")
    dead[0].cli("repair", "salvage", "--yes")
    wait_until(lambda: standing(cluster, dead[0]) == "may_switch_off", "the returned node to hand over")


def test_repair_tables_counts_rows_and_worker_list_shows_the_work(new_cluster):
    cluster = new_cluster({"repair": {"hints": False, "merkle_sync": False}})
    a, _, c = cluster.form(3)
    bucket, s3 = cluster.new_bucket(), a.s3()
    c.stop()
    for index in range(5):
        s3.put_object(Bucket=bucket, Key=str(index), Body=b"small")
    done = a.cli("repair", "--all-nodes", "--yes", "tables", check=False)
    assert done.returncode == 1
    assert "unreachable" in done.stdout

    c.start()
    cluster.wait_connected()
    (run,) = c.json("repair", "tables")
    assert (run["node"], run["examined"], run["repaired"], run["finished"]) == (c.id, 2, 5, True)
    assert [run["repaired"] for run in a.json("repair", "tables", "-a")] == [0, 0, 0]

    assert "5 by Merkle sync" in c.cli("worker", "list").stdout
    nodes = a.json("worker", "list", "-a")
    assert len(nodes) == 3
    assert all("scrub" in node["workers"] for node in nodes)


def test_scrub_counts_what_it_repairs_and_lost_blocks_are_listed_with_their_objects(cluster: Cluster):
    a = cluster.nodes[0]
    bucket, bodies = fill(cluster, 3, 100_000)
    rot(a, bodies["key0"])
    (run,) = a.json("repair", "scrub", "start")
    assert (run["examined"], run["repaired"], run["failed"]) == (3, 1, 0)
    assert a.json("block", "list-errors")["blocks"] == {}
    assert [run["repaired"] for run in a.json("repair", "blocks", "-a")] == [0, 0, 0]

    for node in cluster.nodes:
        rot(node, bodies["key1"])
    done = a.cli("repair", "scrub", "-a", check=False)
    assert done.returncode == 1
    assert "block list-errors" in done.stdout
    (block,) = a.json("block", "list-errors")["blocks"].values()
    assert block["objects"] == [f"{bucket}/key1"]
    assert f"{bucket}/key1" in a.cli("block", "list-errors").stdout
    assert "no good copy of 1 block" in a.cli("status").stdout
