"""The listener's process. It accepts connections, with limits that hold before any PDU is read."""

import socket
import threading
import time
from collections.abc import Callable
from functools import partial

from service import network
from service.config.model import Config
from service.intake.ingest import Intake
from service.scp.archive.provider import Provider
from service.scp.association import Association
from service.scp.services import RequestHandler, Services
from workers import logs
from workers.catalog import store_id
from workers.catalog.store import Store
from workers.forwarding import commitments
from workers.tasks import broker, presence
from workers.tasks.publisher import Publisher

_HANDSHAKE_SECONDS = 10
_RETRY_SECONDS = 0.5
_SPARE_CONNECTIONS = 128
"""Beyond `max_associations`, for those that have yet to ask, or are being told to try later."""


class Server:
    def __init__(
        self,
        settings: Callable[[], Config],
        services: RequestHandler,
        listening: socket.socket,
        mark: str = "",
    ) -> None:
        """`mark` is the site's, and is empty where there is no store."""
        self._mark = mark
        self._settings, self._services, self._listening = settings, services, listening
        self._tls = network.tls_context(settings().dicom)
        self._vacancies = threading.Semaphore(settings().dicom.max_associations)
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        threading.Thread(target=self._accept_for_ever, name="accept", daemon=True).start()

    def wait_for_associations(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _accept_for_ever(self) -> None:
        while True:
            try:
                connected, (host, *_) = self._listening.accept()
                self._admit(connected, host.removeprefix("::ffff:"))
            except (OSError, RuntimeError) as error:  # the process is out of descriptors or of threads
                logs.warning("a connection could not be accepted", cause=str(error))
                time.sleep(_RETRY_SECONDS)

    def _admit(self, connected: socket.socket, address: str) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        config = self._settings()
        if not config.dicom.admits(address):
            _refuse(connected, address, "address not allowed", "it is not in dicom.allowed_addresses")
        elif len(self._threads) >= config.dicom.max_associations + _SPARE_CONNECTIONS:
            _refuse(connected, address, "too many connections", f"{len(self._threads)} are open")
        else:
            thread = threading.Thread(target=self._serve, args=(connected, address, config), daemon=True)
            thread.start()
            self._threads.append(thread)

    def _serve(self, connected: socket.socket, address: str, config: Config) -> None:
        """The handshake is made here, where a silent peer holds up no other."""
        idle_seconds = config.dicom.idle_seconds
        try:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                connected.settimeout(min(idle_seconds, _HANDSHAKE_SECONDS))
                connected = self._tls.wrap_socket(connected, server_side=True)
        except OSError as error:
            _refuse(connected, address, "no TLS handshake", str(error))
            return
        Association(connected, address, config, self._services, self._vacancies, self._mark).serve()


def _refuse(connected: socket.socket, address: str, kind: str, cause: str) -> None:
    logs.warning(f"connection refused: {kind}", address=address, cause=cause)
    connected.close()


_STOP_SECONDS = 3


def start(settings: Callable[[], Config], store: Store, listening: socket.socket) -> Server:
    """A reload counts from the next association for negotiation, and from the next instance for routing."""
    intake = Intake(settings(), store, Publisher(store.settings))
    on_report = partial(commitments.record_report, store)
    services = Services(lambda: intake.under(settings()), on_report, Provider(settings, store))
    server = Server(settings, services, listening, store_id.mark(store.settings.data))
    server.start()
    return server


def run(settings: Callable[[], Config], listening: socket.socket, name: str, stop: threading.Event) -> None:
    config = settings()
    server = start(settings, Store.open(config), listening)
    beats = presence.announce(
        broker.client(config), lambda: presence.Process(name, [presence.LISTENER]), stop
    )
    stop.wait()
    server.wait_for_associations(_STOP_SECONDS)
    beats.join(1)
