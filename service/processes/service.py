"""Everything on one machine: what `serve` and `demo` run."""

import fcntl
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from service import network
from service.auth import tokens
from service.config.endpoints import Dicom, is_loopback
from service.config.model import Config
from service.processes import roles
from service.processes.roles import StartError
from service.processes.shared_config import SharedConfig
from service.processes.supervisor import Child
from workers.catalog.index import backlog
from workers.catalog.store import Store
from workers.jobs.records import Queue

_LOCK_FILE = "serve.lock"
_LOCK_WAIT_SECONDS = 2


@dataclass(frozen=True)
class Service:
    config: Config
    config_file: Path | None
    children: list[Child]
    http: socket.socket
    dicom: socket.socket
    lock: BinaryIO

    @property
    def banner(self) -> str:
        dicom = self.config.dicom
        return (
            "pacspress is serving. Ctrl-C stops it.\n"
            f"  Dashboard and API  {network.url(self.config.http, self.http)}\n"
            f"  DICOM              {network.place(self.dicom)}, AE title {dicom.ae_title}"
            f"{', TLS' if dicom.tls_cert else ''}\n"
            f"  Senders            {senders(dicom)}\n"
            f"  Settings           {self.config_file or 'no file'}\n"
            f"  Data               {self.config.data}\n"
            f"  Destinations       {', '.join(self.config.destinations) or 'none; results stay here'}"
        )


def senders(dicom: Dicom) -> str:
    """Say who may connect to the listener, and if no other machine may, what to set."""
    if dicom.is_local:
        needed = (
            "dicom.host and dicom.allowed_addresses" if is_loopback(dicom.host) else "dicom.allowed_addresses"
        )
        return f"this machine only; for scanners, set {needed}"
    return ", ".join(map(str, dicom.allowed_addresses)) or "all whose certificate dicom.tls_client_ca signed"


def prepare(shared: SharedConfig, store: Store) -> Service:
    """Raises `StartError` or `ListenError`, before any process is started."""
    config = shared.current()
    lock = _lock(config.data)
    store.disk.restrict()
    tokens.provide_admin(store)
    backlog.follow_setting(store)  # a worker does so too, but only after searches are being answered
    http, dicom = network.bind(config.http), network.bind(config.dicom)
    children = [roles.api("api", shared, http), roles.listener("listener", shared, dicom)]
    # The lock makes these names ours alone, so each worker takes back its namesake's job without waiting.
    children += roles.workers(shared, "", list(Queue))
    if config.broker_url is None:
        children.insert(0, roles.own_broker(config))
        store.disk.clear_scratch_if_alone()
    return Service(config, shared.file, children, http, dicom, lock)


def _lock(data: Path) -> BinaryIO:
    """Children hold it too. Those of a supervisor that has just been killed take a moment to follow it."""
    lock, deadline = (data / _LOCK_FILE).open("ab"), time.monotonic() + _LOCK_WAIT_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        time.sleep(0.05)
    raise StartError(f"another pacspress serve is using {data}")


def require_unserved(data: Path) -> None:
    """Raise `StartError` if another `serve` runs on this folder, before its database is upgraded under it."""
    if (data / _LOCK_FILE).exists():
        _lock(data).close()
