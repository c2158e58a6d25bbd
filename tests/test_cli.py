"""How the command line finds its node, and its verbs for nodes, buckets and keys."""

import json
import os
import pty
import secrets
import subprocess

import pytest
from botocore.exceptions import ClientError

from cluster import BINARY, Key, clean_env, run, wait_until
from probes import complaint


def unique(stem):
    return f"{stem}-{secrets.token_hex(4)}"


def test_a_node_is_reached_by_its_config_file_or_by_host_and_secret(shared, tmp_path):
    a, b, _ = shared.nodes
    secret_file = tmp_path / "secret"
    secret_file.touch(mode=0o600)
    secret_file.write_text(shared.secret)
    empty = tmp_path / "empty.toml"
    empty.write_text('metadata_dir = "none"\ndata_dir = "none"')

    def asked(*arguments, **env):
        return json.loads(run(BINARY, *arguments, "status", "--json", env=env, cwd=tmp_path).stdout)["node"]

    assert asked(CARPORT_CONFIG_FILE=str(a.config_file), GARAGE_CONFIG_FILE=str(b.config_file)) == a.id
    assert asked(GARAGE_CONFIG_FILE=str(b.config_file)) == b.id
    assert asked("-c", a.config_file, "-h", f"{b.id}@{b.rpc_address}") == b.id
    assert asked("-h", b.rpc_address, "-s", shared.secret) == b.id
    assert asked("-c", empty, "--rpc-host", b.rpc_address, "--rpc-secret-file", secret_file) == b.id
    assert asked(GARAGE_RPC_HOST=b.rpc_address, GARAGE_RPC_SECRET=shared.secret) == b.id


def test_the_wrong_secret_or_node_is_refused_without_an_echo(shared):
    a, b, _ = shared.nodes
    for wrong, expected in [(secrets.token_hex(32), "rpc_secret"), (shared.secret[:-1], "64 hexadecimal digits")]:
        message = complaint(a, "-s", wrong, "key", "list")
        assert expected in message
        assert wrong not in message
    assert f"is {b.id[:16]}, not {a.id[:16]}" in complaint(a, "-h", f"{a.id}@{b.rpc_address}", "status")


def test_an_error_is_json_too(shared):
    assert "no bucket is called" in json.loads(complaint(shared, "--json", "bucket", "info", "absent"))["error"]


def test_dash_h_alone_is_help():
    assert "--capacity" in run(BINARY, "layout", "assign", "-h").stdout


def test_a_reader_that_leaves_early_is_no_error(shared):
    reader, writer = os.pipe()
    os.close(reader)
    command = [BINARY, "-c", shared.nodes[0].config_file, "status"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=clean_env(), check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_status_and_node_id_with_a_node_up_and_down(cluster):
    a, _, c = cluster.nodes
    address = f"{c.id}@{c.rpc_address}\n"
    assert c.cli("node", "id").stdout == address
    assert c.cli("node", "id", "-q").stderr == ""
    assert a.cli("status").stdout.count(" up\n") == 3

    c.stop()
    wait_until(lambda: c.id not in a.peers_up(), "the node to be seen as down")
    (line,) = [line for line in a.cli("status").stdout.splitlines() if "DOWN since" in line]
    assert line.split()[:3] == [c.id[:16], c.rpc_address, "zone-node3"]
    assert c.id not in a.json("stats")
    assert f"cannot connect to the node at {c.rpc_address}" in complaint(c, "status")
    assert c.cli("node", "id", "-q").stdout == address
    assert c.rpc_address in complaint(a, "node", "connect", address)
    assert "port is missing" in complaint(a, "node", "connect", "localhost")


def test_buckets_and_keys_need_a_layout_and_say_so(new_cluster):
    node = new_cluster().add_node()
    assert "no layout yet" in node.cli("status").stdout
    for verb in ("bucket create photos", "bucket list", "key create", "key list", "repair scrub", "layout history"):
        assert "carport layout assign" in complaint(node, *verb.split())


def test_a_bucket_is_created_listed_and_deleted_only_when_empty_and_confirmed(shared, s3):
    a, b, _ = shared.nodes
    name = unique("photos")
    assert a.cli("bucket", "create", name).stdout == f"Created bucket {name}.\n"
    assert "already exists" in complaint(b, "bucket", "create", name)
    assert "lower-case" in complaint(b, "bucket", "create", "Not_Valid")
    assert name in b.cli("bucket", "list").stdout

    shared.allow(name, shared.key, "write")
    s3.put_object(Bucket=name, Key="k", Body=b"v")
    assert "not empty" in complaint(b, "bucket", "delete", name, "--yes")
    s3.delete_object(Bucket=name, Key="k")
    assert "add --yes" in complaint(b, "bucket", "delete", name)
    assert a.json("bucket", "info", name)["name"] == name
    b.cli("bucket", "delete", "--yes", name)
    assert name not in [bucket["name"] for bucket in a.json("bucket", "list")]
    assert "no bucket is called" in complaint(a, "bucket", "delete", name, "--yes")


@pytest.mark.parametrize(("answer", "survives"), [(b"y\n", False), (b"\n", True), (b"no\n", True)])
def test_a_terminal_is_asked_before_a_delete(shared, bucket, answer, survives):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    done = shared.cli("bucket", "delete", bucket, stdin=terminal, input=None, check=False)
    os.close(keyboard)
    os.close(terminal)
    assert f"This will delete bucket {bucket}. Go ahead?" in done.stderr
    assert done.returncode == survives
    assert (bucket in shared.cli("bucket", "list").stdout) == survives


def test_allow_and_deny_change_only_the_rights_that_they_name(shared, bucket):
    key = shared.json("key", "create", unique("app"))

    def change(*arguments):
        shared.cli("bucket", *arguments, bucket, "--key", key["name"])
        grants = [grant for grant in shared.json("bucket", "info", bucket)["keys"] if grant["id"] == key["id"]]
        from_key = shared.json("key", "info", key["id"])["buckets"]
        held = [[right for right in ("read", "write", "owner") if grant[right]] for grant in grants + from_key]
        assert held[:1] == held[1:]
        return held[0] if held else None

    assert change("allow", "--read") == ["read"]
    assert change("allow", "--write", "--owner") == ["read", "write", "owner"]
    assert change("deny", "--write") == ["read", "owner"]
    assert "read, owner" in shared.cli("key", "info", key["id"]).stdout
    assert change("deny", "--read", "--owner") is None
    assert "--read" in shared.cli("bucket", "allow", bucket, "--key", key["id"], check=False).stderr


def test_a_secret_is_shown_at_creation_and_afterwards_only_on_request(shared):
    name = unique("app")
    created = shared.cli("key", "create", name).stdout
    secret = shared.json("key", "info", name, "--show-secret")["secret"]
    assert secret in created
    for verb in (["list"], ["info", name], ["allow", "--create-bucket", name]):
        for form in ([], ["--json"]):
            shown = shared.cli(*form, "key", *verb).stdout
            assert name in shown
            assert secret not in shown
    assert not any(secret in node.log() for node in shared.nodes)


def test_an_imported_key_works_is_not_replaced_and_may_be_let_create_buckets(shared):
    key = Key(unique("AKIA"), "-wJalr/K7+MD=")
    shared.cli("key", "import", "--yes", "-n", "imported", key.id, key.secret)
    assert "already exists" in complaint(shared, "key", "import", key.id, "another secret")
    assert "access key id must be" in complaint(shared, "key", "import", "a/b c", "secret")

    s3 = shared.nodes[2].s3(key)
    shared.cli("key", "allow", "--create-bucket", key.id)
    s3.create_bucket(Bucket=unique("own"))
    shared.cli("key", "deny", "--create-bucket", key.id)
    with pytest.raises(ClientError, match="AccessDenied"):
        s3.create_bucket(Bucket=unique("own"))


def test_a_key_is_named_by_id_name_or_prefix_and_never_by_guess(shared):
    stem, name = unique("id"), unique("twin")
    for suffix in ("", "-long"):
        shared.cli("key", "import", stem + suffix, "secret", "--name", name)
    assert shared.json("key", "info", stem)["id"] == stem
    assert shared.json("key", "info", stem + "-l")["id"] == stem + "-long"
    assert "several keys" in complaint(shared, "key", "delete", name, "--yes")
    assert "several keys" in complaint(shared, "key", "delete", stem[:-1], "--yes")
    assert "name a key" in complaint(shared, "key", "delete", "", "--yes")
    assert "add --yes" in complaint(shared, "key", "delete", stem)

    shared.cli("key", "delete", stem, "--yes")
    assert shared.json("key", "info", name)["id"] == stem + "-long"
    assert "no key has" in complaint(shared, "key", "info", unique("absent"))


def test_a_name_cannot_control_the_terminal(shared, bucket):
    name = "evil\x1b[2J\r\nfake\u202e"
    key = shared.json("key", "create", name)
    assert key["name"] == name
    outputs = [
        shared.cli("key", "list").stdout,
        shared.cli("key", "info", key["id"]).stdout,
        shared.cli("bucket", "allow", "--read", bucket, "--key", key["id"]).stdout,
        complaint(shared, "key", "delete", key["id"]),
        shared.cli("key", "delete", key["id"], "--yes").stdout,
    ]
    for output in outputs:
        assert r"evil\u{1b}[2J\r\nfake\u{202e}" in output
