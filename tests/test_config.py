"""Configurations and directories that a node must refuse clearly, or take as Garage would."""

import os
import socket

import pytest

from cluster import BINARY, ROOT, Node, free_port, run, wait_until
from probes import complaint

SECRET = "0123456789abcdef" * 4
BASE = f'metadata_dir = "meta"\ndata_dir = "data"\nrpc_secret = "{SECRET}"\n'


def snapshot(directory):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in directory.rglob("*")}


def refused(directory, config_file, env=None):
    """Starts a server that must fail without touching `directory`, and returns its complaint."""
    before = snapshot(directory)
    done = run(BINARY, "-c", config_file, "server", check=False, cwd=directory, env=env, timeout=30)
    assert (done.returncode, done.stdout) == (1, "")
    assert snapshot(directory) == before
    assert SECRET[:20] not in done.stderr
    return done.stderr


@pytest.fixture
def node(new_cluster) -> Node:
    """Not started."""
    return new_cluster({"replication_factor": 1}).add_node(start=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BASE + "replication_facter = 3", ["`replication_facter`", "did you mean `replication_factor`?"]),
        (BASE + "Data-Fsync = true", ["did you mean `data_fsync`?"]),
        (BASE + "[s3_api]\ns3_regoin = 'x'", ["`s3_regoin` in [s3_api]", "did you mean `s3_region`?"]),
        (BASE + "[s3api]\nregion = 'x'", ["did you mean [s3_api]?"]),
        (BASE + "[s3_api]\nreplication_factor = 3", ["`replication_factor` in [s3_api]", "top of the file"]),
        (BASE + "[admin]\ndata_fsync = true", ["`data_fsync` in [admin]", "top of the file"]),
        (BASE + "s3_region = 'x'", ["`s3_region`", "move it under [s3_api]"]),
        (BASE + "colour = 'red'", ["`colour`", "remove it"]),
        (BASE + "replication_factor = 0", ["`replication_factor`", "from 1 to 255"]),
        (BASE + "replication_mode = '3'", ["`replication_mode`", "set `replication_factor`"]),
        (BASE + "consistency_mode = 'eventual'", ["`consistency_mode`", '"sloppy"']),
        (BASE + "data_fsync = 'perhaps'", ["`data_fsync`", "true or false"]),
        (BASE + "block_size = '1 gig'", ["`block_size`", '"10 GB"']),
        (BASE + "block_size = '1G'", ["`block_size`", "to 16.0 MiB"]),
        (BASE + "block_size = 1M", ["line 4", "`block_size`", "in quotes"]),
        (BASE + "compression_level = 'high'", ["`compression_level`", '"none"']),
        (BASE + "rpc_bind_addr = '3901'", ["`rpc_bind_addr`", "IP address and a port"]),
        (BASE + "rpc_public_addr = '0.0.0.0:3901'", ["`rpc_public_addr`", "other nodes can reach"]),
        (BASE + "bootstrap_peers = ['localhost']", ["`bootstrap_peers`", "port is missing"]),
        (BASE + "[s3_api]\napi_bind_addr = '/run/s3.sock'", ["`api_bind_addr` in [s3_api]", "Unix socket"]),
        (BASE + "[repair]\nsync_interval = 60", ["`sync_interval` in [repair]", "with its unit"]),
        (BASE + "[repair]\nhint_window = '20h'", ["`hint_window` in [repair]", "half of `grace_period`"]),
        (BASE + "data_dir = 'other'", ["line 4", "`data_dir`", "keep one"]),
        (f"```toml\n{BASE}```", ["line 1", "remove the ``` lines"]),
        (BASE.replace('"data"', "“data”"), ["line 2", "plain quotes"]),
        (BASE.replace('"data"', '"~/data"'), ["`data_dir`", "whole path"]),
        (BASE.replace('"data"', '[{path="a", capacity="1T"}, {path="b"}]'), ["`data_dir`", "needs a `capacity`"]),
        (BASE.replace('"data"', '[{path="a", read_only=true}]'), ["`data_dir`", "no directory to write to"]),
        ("", ["`metadata_dir` is missing", "`data_dir` is missing", "`rpc_secret` is missing", "openssl rand"]),
        # Each of these has the secret in it, which `refused` looks for in the complaint.
        (BASE.replace(SECRET, SECRET[:-1]), ["`rpc_secret`", "64 hexadecimal digits"]),
        (BASE.replace(f'"{SECRET}"', SECRET), ["line 3", "`rpc_secret`"]),
        (BASE.replace(f'{SECRET}"', SECRET), ["line 3", "`rpc_secret`"]),
        (BASE.replace("rpc_secret", "rpc_secert"), ["did you mean `rpc_secret`?"]),
        (BASE.replace("rpc_secret", "rpc_secret_file"), ["`rpc_secret_file`", "readable file"]),
        (BASE + "rpc_secret_file = 'x'", ["`rpc_secret`", "`rpc_secret_file`", "keep one"]),
        (BASE + f"bootstrap_peers = ['{SECRET}']", ["`bootstrap_peers`"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_mistake_is_reported_with_its_file_key_and_remedy(tmp_path, text, expected):
    config_file = tmp_path / "garage.toml"
    config_file.write_text(text, encoding="utf-8")
    complaint = refused(tmp_path, config_file)
    for part in [str(config_file), *expected]:
        assert part in complaint


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"GARAGE_REPAIR_PACE": "fast"}, "GARAGE_REPAIR_PACE must be a whole number"),
        ({"CARPORT_RPC_SECRET": SECRET + "0"}, "CARPORT_RPC_SECRET must be 64 hexadecimal digits"),
        ({"CARPORT_DEFAULT_ACCESS_KEY": "admin"}, "set CARPORT_DEFAULT_SECRET_KEY too"),
        ({"CARPORT_DEFAULT_ACCESS_KEY": "a b/c", "CARPORT_DEFAULT_SECRET_KEY": SECRET}, "an access key id must be"),
        ({"CARPORT_DEFAULT_BUCKET": "My_Bucket"}, "CARPORT_DEFAULT_BUCKET: a bucket name"),
    ],
)
def test_a_mistake_in_the_environment_is_reported_with_its_variable(node, env, expected):
    assert expected in refused(node.dir, node.config_file, env)


def test_a_config_file_that_is_named_and_missing_starts_no_default_node(tmp_path):
    assert "cannot read the config file nowhere.toml" in refused(tmp_path, "nowhere.toml")
    for variable in ("CARPORT_CONFIG_FILE", "GARAGE_CONFIG_FILE"):
        done = run(BINARY, "server", env={variable: "nowhere.toml"}, cwd=tmp_path, check=False, timeout=30)
        assert "cannot read the config file nowhere.toml" in done.stderr


def test_every_key_of_garage_is_taken_and_those_without_effect_get_a_notice(node):
    unused = {
        "use_local_tz": "false",
        "db_engine": '"lmdb"',
        "block_max_concurrent_reads": "16",
        "block_max_concurrent_writes_per_request": "3",
        "lmdb_map_size": '"1T"',
        "rpc_bind_outgoing": "false",
        "rpc_public_addr_subnet": '"127.0.0.0/8"',
        "allow_punycode": "false",
    }
    tables = {
        "consul_discovery": 'api = "catalog"\nmeta = { owner = "me" }',
        "kubernetes_discovery": 'namespace = "garage"',
        "k2v_api": f'api_bind_addr = "127.0.0.1:{free_port()}"',
    }
    (node.dir / "secret").write_text(SECRET + "\n")
    text = f"""
        replication_factor = 1
        consistency_mode = "consistent"
        metadata_dir = "meta"
        data_dir = [{{ path = "data", capacity = "10 GB" }}]
        metadata_fsync = true
        data_fsync = true
        disable_scrub = false
        metadata_snapshots_dir = "snapshots"
        metadata_auto_snapshot_interval = "6h"
        block_size = "1M"
        block_ram_buffer_max = "256MiB"
        compression_level = "none"
        rpc_secret_file = "secret"
        allow_world_readable_secrets = true
        rpc_bind_addr = "{node.rpc_address}"
        rpc_public_addr = "localhost:{node.rpc_port}"
        rpc_timeout_msec = 300000
        rpc_ping_timeout_msec = 10000
        bootstrap_peers = []
    """
    text += "".join(f"{key} = {value}\n" for key, value in unused.items())
    text += f'[s3_api]\napi_bind_addr = "127.0.0.1:{node.s3_port}"\ns3_region = "garage"\nroot_domain = ".s3.test"\n'
    text += f'[admin]\napi_bind_addr = "127.0.0.1:{node.admin_port}"\nadmin_token = "token-{SECRET}"\n'
    text += "".join(f"[{name}]\n{keys}\n" for name, keys in tables.items())
    text += f'[s3_web]\nbind_addr = "127.0.0.1:{free_port()}"\nroot_domain = ".web.localhost"\nindex = "index.html"\n'
    node.config_file.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))

    first = {"GARAGE_DEFAULT_ACCESS_KEY": "GK" + "0" * 24, "GARAGE_DEFAULT_SECRET_KEY": SECRET[::-1]}
    node.start("--single-node", "--default-bucket", env=first | {"GARAGE_DEFAULT_BUCKET": "first"})

    assert node.cli("node", "id", "-q").stdout == f"{node.id}@localhost:{node.rpc_port}\n"
    assert [key["id"] for key in node.json("bucket", "info", "first")["keys"]] == [first["GARAGE_DEFAULT_ACCESS_KEY"]]
    notices = [line for line in node.log().splitlines() if "has no effect" in line]
    for name in [f"`{key}`" for key in unused] + [f"[{table}]" for table in tables] + ["index`"]:
        assert sum(name in notice for notice in notices) == 1, name
    assert len(notices) == len(unused) + len(tables) + 1
    assert SECRET not in node.log()
    assert SECRET[::-1] not in node.log()


def test_the_example_file_runs_and_the_environment_overrides_it(node):
    node.config_file.write_text((ROOT / "garage.toml.example").read_text())
    env = {
        "CARPORT_METADATA_DIR": str(node.metadata_dir),
        "GARAGE_DATA_DIR": str(node.data_dir),
        "GARAGE_RPC_SECRET": SECRET,
        "CARPORT_RPC_BIND_ADDR": node.rpc_address,
        "CARPORT_S3_API_API_BIND_ADDR": f"127.0.0.1:{node.s3_port}",
        "CARPORT_ADMIN_API_BIND_ADDR": f"127.0.0.1:{node.admin_port}",
        "CARPORT_REPAIR_PAEC": "2",
    }
    node.start(env=env)
    assert (node.data_dir / "carport-data").is_file()
    assert "CARPORT_REPAIR_PAEC is not a setting; did you mean CARPORT_REPAIR_PACE?" in node.log()


def test_rust_log_sets_what_is_logged(node):
    node.start(env={"RUST_LOG": "error"})
    node.stop()
    assert node.log() == ""
    node.start(env={"RUST_LOG": "garage=info"})
    assert node.id in node.log()


def test_a_first_key_waits_for_the_cluster_to_have_a_layout(new_cluster):
    cluster = new_cluster()
    env = {"CARPORT_DEFAULT_ACCESS_KEY": "app", "CARPORT_DEFAULT_SECRET_KEY": "secret", "CARPORT_DEFAULT_BUCKET": "app"}
    nodes = [cluster.add_node(start=False) for _ in range(3)]
    for node in nodes:
        node.configure({"bootstrap_peers": [nodes[0].rpc_address]})
        node.start(env=env)
    cluster.wait_connected()
    for node in nodes:
        cluster.assign(node)
    cluster.apply()
    (bucket,) = wait_until(lambda: cluster.json("bucket", "list"), "the first bucket")
    assert bucket["keys"] == [{"id": "app", "name": "default", "read": True, "write": True, "owner": True}]


@pytest.mark.parametrize("port", ["s3_port", "rpc_port"])
def test_a_port_in_use_is_reported_before_anything_is_changed(node, port):
    with socket.create_server(("127.0.0.1", getattr(node, port))):
        complaint = refused(node.dir, node.config_file)
    assert f"127.0.0.1:{getattr(node, port)}: the port is in use" in complaint


@pytest.mark.parametrize("key", ["metadata_dir", "data_dir"])
def test_a_directory_that_cannot_be_made_is_reported_before_anything_is_changed(node, key):
    node.configure({key: node.config_file / "below"})
    assert f"as {key}: {node.config_file} is not a directory" in refused(node.dir, node.config_file)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_directory_that_is_not_writable_is_reported_before_anything_is_changed(node):
    node.metadata_dir.mkdir(mode=0o500)
    assert f"cannot write to {node.metadata_dir}" in refused(node.dir, node.config_file)


@pytest.mark.parametrize("path", ["meta/node_key", "meta/db.lmdb/data.mdb", "data/garage-marker"])
def test_garages_directories_are_refused_untouched(node, path):
    (node.dir / path).parent.mkdir(parents=True)
    (node.dir / path).write_bytes(b"Garage's")
    assert "holds Garage's data" in refused(node.dir, node.config_file)


@pytest.mark.parametrize("marker", ["meta/carport-metadata", "data/carport-data"])
def test_directories_in_a_newer_format_are_refused_untouched(node, marker):
    node.start()
    node.stop()
    path = node.dir / marker
    path.write_text(path.read_text().replace("format 1", "format 2"))
    assert "Run a newer Carport" in refused(node.dir, node.config_file)


def test_a_data_disk_that_is_not_mounted_is_refused(node):
    node.start()
    node.stop()
    node.data_dir.rename(node.dir / "elsewhere")
    assert "disk is mounted" in refused(node.dir, node.config_file)


def test_two_servers_cannot_share_directories(node):
    node.start()
    env = {"CARPORT_RPC_BIND_ADDR": f"127.0.0.1:{free_port()}"}
    env["CARPORT_S3_API_API_BIND_ADDR"] = f"127.0.0.1:{free_port()}"
    env["CARPORT_ADMIN_API_BIND_ADDR"] = f"127.0.0.1:{free_port()}"
    done = run(BINARY, "-c", node.config_file, "server", env=env, check=False, timeout=30)
    assert "in use by another Carport process" in done.stderr
    assert node.peers_up() == {node.id}


def test_a_database_that_does_not_open_is_not_said_to_be_in_use(node):
    database = node.dir / "block-device/rocksdb"
    node.configure({"metadata_dir": database.parent})
    node.start()
    node.stop()
    (database / "CURRENT").unlink()
    assert "CURRENT: does not exist" in complaint(node, "server", timeout=30)
    (database / "LOCK").unlink()
    (database / "LOCK").mkdir()
    assert "LOCK: Is a directory" in complaint(node, "server", timeout=30)
