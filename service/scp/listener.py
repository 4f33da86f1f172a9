"""The listener's process: C-ECHO, C-STORE, query and retrieval, and Storage Commitment."""

import socket
import threading
from collections.abc import Callable
from functools import partial

from service.config.model import Config
from service.intake.ingest import Intake
from service.scp.archive.provider import Provider
from service.scp.server import Server
from service.scp.services import Services
from workers.catalog.store import Store
from workers.forwarding import commitments
from workers.tasks import broker, presence
from workers.tasks.publisher import Publisher

_STOP_SECONDS = 3


def start(settings: Callable[[], Config], store: Store, listening: socket.socket) -> Server:
    """A reload counts from the next association for negotiation, and from the next instance for routing."""
    intake = Intake(settings(), store, Publisher(store.settings))
    on_report = partial(commitments.record_report, store)
    services = Services(lambda: intake.under(settings()), on_report, Provider(settings, store))
    server = Server(settings, services, listening)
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
