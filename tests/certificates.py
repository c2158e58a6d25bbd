"""Certificates for 127.0.0.1, from an authority that exists for one test."""

from __future__ import annotations

import secrets
from pathlib import Path

from cluster import run

NEW_KEY = {"ec": ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"], "rsa": ["-newkey", "rsa:2048"]}


class Authority:
    def __init__(self, directory: Path) -> None:
        self.dir = directory
        self.certificate, self._key = self._make("ec", "-addext", "keyUsage=keyCertSign")

    def _make(self, kind: str, *options: object) -> tuple[Path, Path]:
        name = secrets.token_hex(4)
        certificate, key = self.dir / f"{name}.crt", self.dir / f"{name}.key"
        request = ["req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}", *NEW_KEY[kind]]
        run("openssl", *request, "-out", certificate, "-keyout", key, *options)
        return certificate, key

    def issue(self, kind: str = "ec") -> dict[str, Path]:
        """The settings of a port with a new certificate."""
        extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        certificate, key = self._make(kind, "-CA", self.certificate, "-CAkey", self._key, *extensions)
        return {"tls_cert_file": certificate, "tls_key_file": key}
