"""The listener: C-ECHO, C-STORE, and the answers to Storage Commitment."""

import socket
import threading
import time
from functools import partial
from typing import Any

from pynetdicom import _config, evt
from pynetdicom.events import Event

from service import network, routing
from service.config import Config, Dicom
from service.dimse import server
from service.dimse.commands import StoreRequest
from service.dimse.reception import Reception
from service.dimse.transfer import Transfer
from service.intake import Intake
from workers import logs
from workers.codecs import syntaxes
from workers.delivery import commitment
from workers.delivery.cstore import VERIFICATION, application_entity
from workers.jobs import commitments
from workers.jobs.store import Store
from workers.tasks import broker, presence
from workers.tasks.bell import Bell

_MAX_PDU_BYTES = 1 << 20
_STOP_SECONDS = 3
_CALLING_AE_NOT_RECOGNISED = (0x01, 0x01, 0x03)


def run(config: Config, store: Store, listening: socket.socket, name: str, stop: threading.Event) -> None:
    door, intake = config.dicom, Intake(config, store, Bell(config))
    _config.UNRESTRICTED_STORAGE_SERVICE = True
    entity = application_entity(door.ae_title, door.idle_seconds)
    entity.maximum_pdu_size = _MAX_PDU_BYTES
    entity.maximum_associations = door.max_associations
    entity.require_called_aet = door.require_called_ae
    entity.add_supported_context(VERIFICATION)
    if any(destination.commitment for destination in config.destinations.values()):
        entity.add_supported_context(commitment.PUSH_MODEL, scu_role=False, scp_role=True)
    handlers: list[Any] = [
        (evt.EVT_CONN_OPEN, _on_connection, [intake]),
        (evt.EVT_REQUESTED, _on_request, [door]),
        (evt.EVT_REJECTED, _on_rejection),
        (evt.EVT_N_EVENT_REPORT, commitment.on_report, [partial(commitments.record_answer, store)]),
    ]
    ours: dict[str, Any] = {"listening": listening, "door": door, "tls": network.tls_context(door)}
    address = listening.getsockname()
    accepting = entity.make_server(address, evt_handlers=handlers, server_class=server.Server, **ours)
    threading.Thread(target=accepting.serve_forever, name="accept", daemon=True).start()
    beats = presence.announce(
        broker.client(config), lambda: presence.Process(name, [presence.LISTENER]), stop
    )
    stop.wait()
    deadline = time.monotonic() + _STOP_SECONDS
    while entity.active_associations and time.monotonic() < deadline:
        time.sleep(0.05)
    beats.join(1)


def _on_connection(event: Event, intake: Intake) -> None:
    def begin(request: StoreRequest, syntax: str) -> Reception:
        return Reception(intake, _sender(event), request, syntax)

    connection = event.assoc.dul.socket and event.assoc.dul.socket.socket
    if isinstance(connection, socket.socket):
        Transfer(event.assoc, connection, begin).install()


def _on_request(event: Event, door: Dicom) -> None:
    request = event.assoc.requestor.primitive
    if request is None:
        return
    allowed = door.allowed_calling_aes
    if allowed and not any(routing.fits(request.calling_ae_title, pattern) for pattern in allowed):
        event.assoc.acse.send_reject(*_CALLING_AE_NOT_RECOGNISED)
        _on_rejection(event)
        event.assoc.kill()
        return
    # The sender's first syntax is taken, except that implicit VR would lose private attributes' types.
    for context in request.presentation_context_definition_list:
        offered = context.transfer_syntax
        if offered and offered[0] == syntaxes.IMPLICIT_LITTLE and syntaxes.EXPLICIT_LITTLE in offered:
            context.transfer_syntax = [syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE]


def _on_rejection(event: Event) -> None:
    sender, answer = _sender(event), event.assoc.acceptor.primitive
    cause = answer.reason_str if answer else None
    logs.warning("association rejected", calling_ae=sender.calling_ae, address=sender.address, cause=cause)


def _sender(event: Event) -> routing.Sender:
    peer = event.assoc.requestor
    calling, called = (
        (peer.primitive.calling_ae_title, peer.primitive.called_ae_title) if peer.primitive else ("", "")
    )
    return routing.Sender(calling, calling, called, peer.address.removeprefix("::ffff:"))
