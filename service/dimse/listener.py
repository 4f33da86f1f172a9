"""The listener: C-ECHO, C-STORE, and the answers to Storage Commitment."""

import socket
import threading
import time
from functools import partial
from typing import Any

from pydicom.dataset import Dataset
from pynetdicom import evt
from pynetdicom.events import Event

from service import network, routing, statuses
from service.config import Config, Dicom
from service.dimse import reception, server
from service.intake import REFUSALS, Intake
from workers import logs
from workers.codecs import syntaxes
from workers.delivery import commitment
from workers.delivery.cstore import VERIFICATION, application_entity
from workers.dicom.errors import CutShortError
from workers.jobs import commitments
from workers.jobs.records import Door
from workers.jobs.store import Store
from workers.tasks import broker, presence
from workers.tasks.bell import Bell

_STOP_SECONDS = 3
_CALLING_AE_NOT_RECOGNISED = (0x01, 0x01, 0x03)


def run(config: Config, store: Store, listening: socket.socket, name: str, stop: threading.Event) -> None:
    door, intake = config.dicom, Intake(config, store, Bell(config))
    reception.receive_into(intake)
    entity = application_entity(door.ae_title, door.idle_seconds)
    entity.maximum_pdu_size = server.MAX_PDU_BYTES
    entity.maximum_associations = door.max_associations
    entity.require_called_aet = door.require_called_ae
    entity.add_supported_context(VERIFICATION)
    if any(destination.commitment for destination in config.destinations.values()):
        entity.add_supported_context(commitment.PUSH_MODEL, scu_role=False, scp_role=True)
    handlers: list[Any] = [
        (evt.EVT_CONN_OPEN, server.read_in_bulk),
        (evt.EVT_REQUESTED, _on_request, [door]),
        (evt.EVT_REJECTED, _on_rejection),
        (evt.EVT_C_STORE, _on_store, [intake]),
        (evt.EVT_CONN_CLOSE, _on_close),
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


def _on_store(event: Event, intake: Intake) -> int | Dataset:
    sender, received = _sender(event), getattr(event.request, "_dataset_file", None)
    try:
        if not isinstance(received, reception.Reception):
            raise CutShortError("the request has no data set")
        intake.take(received.whole(), Door.DICOM, sender)
    except Exception as error:  # noqa: BLE001 - the door's edge: the sender must hear of any failure
        status = statuses.status_of(error)
        log = logs.warning if isinstance(error, REFUSALS) else logs.unforeseen
        log(
            "instance refused",
            calling_ae=sender.calling_ae,
            status=f"{status.dimse:04X}",
            cause=status.detail,
        )
        answer = Dataset()
        answer.Status = status.dimse
        answer.ErrorComment = status.detail.encode("ascii", "replace").decode().replace("\\", "/")[:64]
        return answer
    finally:
        # pynetdicom would count our time on the disk as the sender's silence.
        event.assoc.dul._idle_timer.restart()
    return 0


def _on_close(event: Event) -> None:
    """Delete a data set that was still coming in."""
    if unfinished := getattr(event.assoc.dimse.message, "_data_set_file", None):
        unfinished.close()


def _sender(event: Event) -> routing.Sender:
    peer = event.assoc.requestor
    calling, called = (
        (peer.primitive.calling_ae_title, peer.primitive.called_ae_title) if peer.primitive else ("", "")
    )
    return routing.Sender(calling, calling, called, peer.address.removeprefix("::ffff:"))
