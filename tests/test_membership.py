"""Who belongs to a cluster, how nodes find each other, and what they agree on at once."""

import secrets
import time

import pytest
from botocore.exceptions import ClientError

from cluster import Cluster, wait_until


def refusal(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    return caught.value.response["ResponseMetadata"]["HTTPStatusCode"], caught.value.response["Error"]["Code"]


def known(node):
    return {peer["id"] for peer in node.json("status")["nodes"]}


def test_a_node_with_the_wrong_secret_cannot_join(new_cluster):
    cluster = new_cluster()
    (member,) = cluster.form(1)
    wrong = secrets.token_hex(32)
    stranger = cluster.add_node({"rpc_secret": wrong, "bootstrap_peers": [member.rpc_address]}, connect=False)

    for caller, callee in [(stranger, member), (member, stranger)]:
        done = caller.cli("node", "connect", callee.rpc_address, check=False)
        assert done.returncode == 1
        assert "rpc_secret" in done.stderr

    assert known(member) == {member.id}
    assert known(stranger) == {stranger.id}
    assert stranger.json("layout", "show")["version"] == 0
    for secret in (wrong, cluster.secret):
        assert secret not in member.log() + stranger.log()


def test_two_clusters_with_one_secret_do_not_merge(new_cluster):
    ours = new_cluster()
    theirs = new_cluster({"rpc_secret": ours.secret})
    (a,), (b,) = ours.form(1), theirs.form(1)
    bucket = ours.new_bucket()

    done = a.cli("node", "connect", b.rpc_address, check=False)
    assert done.returncode == 1
    assert "cluster" in done.stderr

    # Nor through a new node that is told of both.
    bridge = ours.add_node({"bootstrap_peers": [a.rpc_address, b.rpc_address]}, connect=False)
    wait_until(lambda: bridge.json("layout", "show")["version"] == 1, "the new node to join one of them")
    wait_until(lambda: len(bridge.peers_up()) == 2, "the new node to leave the other")
    for node, buckets in [(a, [bucket]), (b, [])]:
        assert [seat["id"] for seat in node.json("layout", "show")["current"]["nodes"]] == [node.id]
        assert [found["name"] for found in node.json("bucket", "list")] == buckets
    assert b.id not in a.peers_up()


def test_peers_are_found_again_after_all_are_killed(cluster: Cluster):
    ids = [node.id for node in cluster.nodes]
    for node in cluster.nodes:
        node.kill()
    for node in cluster.nodes:
        node.start()
    cluster.wait_connected()
    assert [node.id for node in cluster.nodes] == ids


def test_peers_are_remembered_before_there_is_a_layout(new_cluster):
    cluster = new_cluster()
    a, b = cluster.add_node(), cluster.add_node()
    a.kill()
    b.kill()
    a.start()
    assert known(a) == {a.id, b.id}
    b.start()
    cluster.wait_connected()


def test_nodes_are_found_again_at_new_addresses(cluster: Cluster):
    a, b, c = cluster.nodes
    bucket = cluster.new_bucket()
    for node in (b, c):
        node.stop()
        node.move()
    for node in (b, c):
        node.start()
    cluster.wait_connected()
    addresses = {node["id"]: node["address"] for node in b.json("status")["nodes"]}
    assert addresses == {node.id: node.rpc_address for node in cluster.nodes}

    a.kill()
    b.s3().put_object(Bucket=bucket, Key="k", Body=b"moved")
    assert c.s3().get_object(Bucket=bucket, Key="k")["Body"].read() == b"moved"


def test_bootstrap_peers_take_host_names_with_or_without_an_id(new_cluster):
    cluster = new_cluster()
    first = cluster.add_node()
    name = f"localhost:{first.rpc_port}"
    cluster.add_node({"bootstrap_peers": [name]}, connect=False)
    cluster.add_node({"bootstrap_peers": [f"{first.id}@{name}"]}, connect=False)
    cluster.wait_connected()


def test_one_list_of_bootstrap_peers_serves_nodes_that_start_in_any_order(new_cluster):
    cluster = new_cluster()
    nodes = [cluster.add_node(start=False) for _ in range(3)]
    for node in nodes:
        node.configure({"bootstrap_peers": [f"localhost:{nodes[-1].rpc_port}"]})
        node.start()
    cluster.wait_connected()


def test_a_peer_with_another_id_than_was_named_is_refused(new_cluster):
    cluster = new_cluster()
    a, b = cluster.add_node(), cluster.add_node(connect=False)
    done = a.cli("node", "connect", f"{'ab' * 32}@{b.rpc_address}", check=False)
    assert done.returncode == 1
    assert b.id[:16] in done.stderr
    assert a.peers_up() == {a.id}


def test_a_node_that_lost_its_disks_returns_as_a_new_node(cluster: Cluster):
    a, _, c = cluster.nodes
    old_id = c.id
    c.wipe()
    c.start()
    c.cli("node", "connect", a.rpc_address)
    wait_until(lambda: c.id in a.peers_up(), "the wiped node to be seen")
    nodes = {node["id"]: node for node in a.json("status")["nodes"]}
    assert not nodes[old_id]["up"]
    assert nodes[c.id]["role"] is None


@pytest.mark.parametrize("how", ["kill", "pause"])
def test_without_a_quorum_the_answer_is_503_within_five_seconds(cluster: Cluster, how):
    a, b, c = cluster.nodes
    bucket, s3 = cluster.new_bucket(), a.s3()
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for node in (b, c):
        getattr(node, how)()

    for call, arguments in [
        (s3.put_object, {"Key": "other", "Body": secrets.token_bytes(100_000)}),
        (s3.get_object, {"Key": "k"}),
        (s3.delete_object, {"Key": "other"}),
        (s3.list_objects_v2, {}),
    ]:
        began = time.monotonic()
        assert refusal(call, Bucket=bucket, **arguments)[0] == 503
        assert time.monotonic() - began < 5

    b.start() if how == "kill" else b.resume()
    cluster.wait_connected([a, b])
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"old"


@pytest.fixture
def with_gateway(cluster: Cluster):
    """A node that is asked through S3, and is a replica of nothing."""
    gateway = cluster.add_node()
    cluster.cli("layout", "assign", gateway.id, "--zone", "edge", "--gateway")
    cluster.apply()
    return cluster


def test_grants_and_revocations_work_at_once_through_every_node(with_gateway: Cluster):
    cluster = with_gateway
    for _ in range(3):
        bucket, key = cluster.new_bucket(), cluster.new_key()
        clients = [node.s3(key) for node in reversed(cluster.nodes)]
        put = {"Bucket": bucket, "Key": "k", "Body": b"v"}
        assert {refusal(s3.put_object, **put) for s3 in clients} == {(403, "AccessDenied")}

        cluster.allow(bucket, key, "read", "write")
        for s3 in clients:
            s3.put_object(**put)

        cluster.cli("bucket", "deny", bucket, "--key", key.id, "--write")
        for s3 in clients:
            assert refusal(s3.put_object, **put) == (403, "AccessDenied")
            assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"v"

        cluster.cli("key", "delete", key.id, "--yes")
        assert {refusal(s3.get_object, Bucket=bucket, Key="k") for s3 in clients} == {(403, "InvalidAccessKeyId")}


def test_a_node_that_missed_a_revocation_learns_it_when_it_returns(cluster: Cluster):
    c = cluster.nodes[2]
    bucket = cluster.new_bucket()
    key = cluster.new_key(bucket, "read")
    s3 = c.s3(key)
    s3.list_objects_v2(Bucket=bucket)
    c.kill()
    cluster.cli("key", "delete", key.id, "--yes")
    c.start()

    def is_refused():
        try:
            s3.list_objects_v2(Bucket=bucket)
        except ClientError as error:
            return error.response["Error"]["Code"] == "InvalidAccessKeyId"
        return False

    wait_until(is_refused, "the revocation to arrive")
