"""Peers on loopback: a scripted PACS, Orthanc, PostgreSQL, Redis, and certificates for them."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx
import pydicom
import pytest
from pydicom.uid import AllTransferSyntaxes
from pynetdicom import AE, AllStoragePresentationContexts, evt
from pynetdicom.sop_class import StorageCommitmentPushModel, Verification

from tests.support.peers.installed import free_port, program, run
from tests.support.product.services import until


class Pacs:
    """Stores what it is sent. `answer(event)` gives each C-STORE's status, and may stall or abort."""

    def __init__(self, syntaxes=AllTransferSyntaxes, answer=lambda _: 0, handlers=(), tls=None):
        self.port, self.answer, self.stored, self.associations = free_port(), answer, [], 0
        self._entity, self._server, self._tls = AE("PACS"), None, tls
        self._entity.maximum_pdu_size = 1 << 16
        for context in AllStoragePresentationContexts:
            if "Secondary" in context.abstract_syntax.name or "Ultrasound" in context.abstract_syntax.name:
                self._entity.add_supported_context(context.abstract_syntax, list(syntaxes))
        for extra in (pydicom.uid.XRayAngiographicImageStorage, Verification, StorageCommitmentPushModel):
            self._entity.add_supported_context(extra, list(syntaxes))
        self._handlers = [(evt.EVT_C_STORE, self._store), (evt.EVT_ACCEPTED, self._count), *handlers]

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self._entity.shutdown()

    @property
    def url(self):
        return f"dicom{'+tls' if self._tls else ''}://PACS@127.0.0.1:{self.port}"

    @property
    def uids(self):
        return {each.SOPInstanceUID for each in self.stored}

    def start(self):
        address = ("127.0.0.1", self.port)
        self._entity.start_server(address, block=False, ssl_context=self._tls, evt_handlers=self._handlers)
        return self

    def _count(self, _):
        self.associations += 1

    def _store(self, event):
        status = self.answer(event)
        code = getattr(status, "Status", status)
        if code == 0 or code >> 12 == 0xB:
            received = event.dataset
            received.file_meta = event.file_meta
            self.stored.append(received)
        return status


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def started(command, port, **options):
    """A server, once it listens."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    options.setdefault("env", os.environ | {"TCP_NODELAY": "1"})
    with subprocess.Popen(list(map(str, command)), **quiet | options) as process:
        try:
            until(lambda: process.poll() is not None or is_listening(port))
            assert process.poll() is None, f"{command[0]} did not start"
            yield process
        finally:
            process.terminate()


@contextmanager
def orthanc(folder, **settings):
    """Gives an HTTP client for it, with `dicom_port`."""
    plugin, executable = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so"), program("Orthanc")
    if not plugin.exists():
        pytest.skip("Orthanc's DICOMweb plug-in is not installed")
    http_port, dicom_port = free_port(), settings.get("DicomPort") or free_port()
    folder.mkdir(parents=True, exist_ok=True)
    defaults = {
        "HttpPort": http_port,
        "DicomPort": dicom_port,
        "DicomAet": "ORTHANC",
        "Plugins": [str(plugin)],
    }
    defaults |= {"StorageDirectory": str(folder), "RemoteAccessAllowed": False, "DicomWeb": {"Enable": True}}
    (folder / "orthanc.json").write_text(json.dumps(defaults | settings))
    with (
        started([executable, folder / "orthanc.json"], http_port),
        httpx.Client(base_url=f"http://127.0.0.1:{http_port}", trust_env=False, timeout=120) as client,
    ):
        until(lambda: is_listening(dicom_port))
        client.dicom_port = dicom_port
        yield client


@contextmanager
def postgres(user, password):
    """Gives its port. It has a database named after the user."""
    owner = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
    initdb, port = program("initdb"), free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(password)
        if owner:
            shutil.chown(folder, **owner)
        setup = ["-D", "data", "-U", user, "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8", "-N"]
        subprocess.run([initdb, *setup], cwd=folder, check=True, capture_output=True, **owner)
        create = [program("postgres"), "--single", "-D", "data", "postgres"]
        order = f"CREATE DATABASE {user}".encode()
        subprocess.run(create, input=order, cwd=folder, check=True, capture_output=True, **owner)
        server = [program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", ""]
        with started(server, port, cwd=folder, **owner) as process:
            until(lambda: run("pg_isready", "-h", "127.0.0.1", "-p", port, check=False).returncode == 0)
            try:
                yield port
            finally:
                process.send_signal(2)  # do not wait for clients


def redis_server(port, *arguments):
    return started(
        [program("redis-server"), *arguments, "--port", port, "--bind", "127.0.0.1", "--save", ""], port
    )


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, "-out", cert, "-keyout", key)
    return cert, key
