"""The listener's process: C-ECHO, C-STORE, and the reports of Storage Commitment."""

import socket
import threading
from functools import partial

from service.config import Config
from service.dimse.server import Server
from service.dimse.services import Services
from service.intake import Intake
from workers.jobs import commitments
from workers.jobs.store import Store
from workers.tasks import broker, presence
from workers.tasks.bell import Bell

_STOP_SECONDS = 3


def start(config: Config, store: Store, listening: socket.socket) -> Server:
    on_report = partial(commitments.record_report, store)
    server = Server(config, Services(Intake(config, store, Bell(config)), on_report), listening)
    server.start()
    return server


def run(config: Config, store: Store, listening: socket.socket, name: str, stop: threading.Event) -> None:
    server = start(config, store, listening)
    beats = presence.announce(
        broker.client(config), lambda: presence.Process(name, [presence.LISTENER]), stop
    )
    stop.wait()
    server.wait_for_associations(_STOP_SECONDS)
    beats.join(1)
