"""HTTPS, and certificates that change while a node runs."""

import os
import socket
import ssl

import pytest

from boto_helpers import read
from certificates import Authority
from cluster import free_port, s3_client, wait_until
from rawclient import RawClient, checksum


@pytest.fixture
def authority(tmp_path, monkeypatch):
    made = Authority(tmp_path)
    monkeypatch.setenv("AWS_CA_BUNDLE", str(made.certificate))
    return made


def secure_client(node):
    return s3_client(f"https://127.0.0.1:{node.s3_port}", node.cluster.key)


def presented(port, authority, version=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=authority.certificate)
    context.minimum_version = context.maximum_version = version
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1") as connection:
        return ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True))


def test_a_port_with_a_certificate_speaks_only_tls(new_cluster, authority):
    files = authority.issue("rsa")
    (node,) = new_cluster({"s3_api": files | {"header_timeout": "1s"}}).form(1)
    bucket, s3, body = node.cluster.new_bucket(), secure_client(node), os.urandom(3_000_000)
    # Over HTTPS, boto3 sends its checksum in a trailer.
    assert s3.put_object(Bucket=bucket, Key="k", Body=body)["ChecksumCRC32"] == checksum("crc32", body)
    assert read(s3, bucket, "k") == body
    assert presented(node.s3_port, authority, ssl.TLSVersion.TLSv1_2) == files["tls_cert_file"].read_text()

    plain = RawClient(node)("GET", f"/{bucket}/k")
    assert (plain.status, plain.body) == (400, b"This port speaks only TLS: use https://")
    with socket.create_connection(("127.0.0.1", node.s3_port), timeout=30) as stalled:
        stalled.sendall(b"\x16\x03")
        assert stalled.recv(1) == b""
    with socket.create_connection(("127.0.0.1", node.s3_port)):
        node.stop()


def test_a_new_certificate_is_taken_up_and_a_bad_one_is_not(new_cluster, authority):
    files, renewed = authority.issue(), authority.issue()
    (node,) = new_cluster({"s3_api": files}).form(1)
    s3, first = secure_client(node), files["tls_cert_file"].read_text()
    s3.list_buckets()

    for spoil, cause in [
        (lambda path: path.write_text(first[:200]), "does not hold whole certificates"),
        (lambda path: path.unlink(), "cannot read"),
        (lambda path: path.write_bytes(renewed["tls_cert_file"].read_bytes()), "do not work together"),
    ]:
        spoil(files["tls_cert_file"])
        wait_until(lambda cause=cause: cause in node.log(), "the bad certificate to be logged")
        assert presented(node.s3_port, authority) == first

    renewed["tls_key_file"].replace(files["tls_key_file"])
    wait_until(lambda: presented(node.s3_port, authority) == renewed["tls_cert_file"].read_text(), "the new one")
    s3.list_buckets()
    assert "PRIVATE KEY" not in node.log()


def test_each_port_has_a_certificate_of_its_own(new_cluster, authority):
    ports = {
        (table, key): (free_port(), authority.issue())
        for table, key in [("s3_web", "bind_addr"), ("admin", "api_bind_addr")]
    }
    new_cluster({table: files | {key: f"127.0.0.1:{port}"} for (table, key), (port, files) in ports.items()}).form(1)
    for port, files in ports.values():
        assert presented(port, authority) == files["tls_cert_file"].read_text()


def test_a_node_does_not_start_without_the_tls_that_it_was_told_to_use(new_cluster, authority):
    files, other = authority.issue(), authority.issue()
    for settings, cause in [
        (files | {"tls_key_file": other["tls_key_file"]}, "do not work together"),
        (files | {"tls_key_file": files["tls_cert_file"]}, "does not hold a private key"),
        (files | {"tls_key_file": None}, "needs `s3_api.tls_key_file`"),
    ]:
        node = new_cluster({"s3_api": settings}).add_node(start=False)
        done = node.cli("server", check=False)
        assert done.returncode != 0 and cause in done.stderr
