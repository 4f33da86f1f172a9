"""Everything on one machine: what `serve` and `demo` run."""

import fcntl
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from service import network
from service.config.model import Config
from service.processes import roles
from service.processes.roles import StartError
from service.processes.shared_config import SharedConfig
from service.processes.supervisor import Child
from workers.codecs import bindings
from workers.jobs.access import tokens
from workers.jobs.index import backlog
from workers.jobs.records import Queue
from workers.jobs.storage.store import Store

_LOCK_WAIT_SECONDS = 2


@dataclass(frozen=True)
class Service:
    config: Config
    children: list[Child]
    http: socket.socket
    dicom: socket.socket
    lock: BinaryIO

    @property
    def url(self) -> str:
        return f"{'https' if self.config.http.tls_cert else 'http'}://{network.place(self.http)}"

    @property
    def banner(self) -> str:
        tls = ", TLS" if self.config.dicom.tls_cert else ""
        return (
            "pacspress is serving. Ctrl-C stops it.\n"
            f"  Dashboard and API  {self.url}\n"
            f"  DICOM              {network.place(self.dicom)}, AE title {self.config.dicom.ae_title}{tls}\n"
            f"  Data               {self.config.data}\n"
            f"  Destinations       {', '.join(self.config.destinations) or 'none; results stay here'}"
        )


def prepare(shared: SharedConfig, store: Store) -> Service:
    """Raises `StartError` or `ListenError`, before any process is started."""
    config = shared.current()
    try:
        bindings.require_all()
    except bindings.BindingError as error:
        raise StartError(str(error)) from error
    require_credentials(config, store)
    lock = _lock(config.data)
    store.files.restrict()
    backlog.follow_setting(store)  # a worker does so too, but only after searches are being answered
    http, dicom = network.bind(config.http), network.bind(config.dicom)
    children = [roles.api("api", shared, http), roles.listener("listener", shared, dicom)]
    # The lock makes these names ours alone, so each worker takes back its namesake's job without waiting.
    children += roles.workers(shared, "", list(Queue))
    if config.broker_url is None:
        children.insert(0, roles.own_broker(config))
        store.files.clear_scratch_if_alone()
    return Service(config, children, http, dicom, lock)


def _lock(data: Path) -> BinaryIO:
    """Children hold it too. Those of a supervisor that has just been killed take a moment to follow it."""
    lock, deadline = (data / "serve.lock").open("ab"), time.monotonic() + _LOCK_WAIT_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        time.sleep(0.05)
    raise StartError(f"another pacspress serve is using {data}")


def require_credentials(config: Config, store: Store) -> None:
    if config.http.needs_login and not (config.http.admin_token or tokens.listed(store)):
        why = (
            "http.require_login is set"
            if config.http.require_login
            else f"{config.http.host} is not loopback"
        )
        raise StartError(
            f"{why}, so HTTP needs credentials, and there are none. Make a token with "
            "`pacspress token create NAME --role admin`, or set PACSPRESS_HTTP_ADMIN_TOKEN"
        )
