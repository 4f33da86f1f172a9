"""A DICOM peer as a destination: C-STORE and Storage Commitment over one lasting association."""

import socket
import time
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import unquote

from pydicom.dataset import Dataset
from pynetdicom import AE, _config, evt
from pynetdicom.association import Association
from pynetdicom.events import Event
from pynetdicom.presentation import build_context
from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS

from workers.delivery import commitment
from workers.delivery.base import Answer, OnCommitment, Parcel, UnreachableError, Verdict, tls_context
from workers.delivery.forms import UNCOMPRESSED
from workers.delivery.settings import Destination
from workers.dicom.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID

VERIFICATION = "1.2.840.10008.1.1"
_MAX_CONTEXTS = 128
_MAX_PDU_BYTES = 1 << 20
_QUEUED_BYTES = 8 << 20

_config.STORE_SEND_CHUNKED_DATASET = True
_config.LOG_HANDLER_LEVEL = "none"


def application_entity(title: str, timeout_seconds: float) -> AE:
    entity = AE(title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = IMPLEMENTATION_NAME
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = timeout_seconds
    entity.connection_timeout = min(timeout_seconds, 10)
    return entity


class CStore:
    def __init__(self, destination: Destination) -> None:
        self.on_commitment: OnCommitment = lambda _: None
        self._destination = destination
        self._association: Association | None = None
        self._proposed: list[tuple[str, str]] = []
        """Pairs of class and syntax, oldest first. They are proposed again, so a mixed stream settles."""
        self._accepted: set[tuple[str, str]] = set()

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        pairs = [(sop_class_uid, syntax) for syntax in syntaxes if _is_uid(sop_class_uid) and _is_uid(syntax)]
        self._connect(pairs)
        return [syntax for syntax in syntaxes if (sop_class_uid, syntax) in self._accepted]

    def send(self, parcel: Parcel) -> Answer:
        pair = (parcel.sop_class_uid, parcel.transfer_syntax)
        if not _is_uid(parcel.sop_instance_uid):
            return Answer(Verdict.REFUSED, None, "its SOP Instance UID cannot be put in a DICOM message")
        association = self._connect([pair])
        if association is None or pair not in self._accepted:
            return Answer(Verdict.TRY_LATER, None, "it no longer accepts the transfer syntax")
        try:
            return self._judge(association.send_c_store(parcel.path))
        except RuntimeError:  # the association ended just now
            return self._judge(Dataset())

    def request_commitment(self, transaction_uid: str, instances: Iterable[tuple[str, str]]) -> Answer:
        association = self._connect([])
        if association is None or not any(name == commitment.PUSH_MODEL for name, _ in self._accepted):
            return Answer(Verdict.REFUSED, None, "it does not offer Storage Commitment")
        message = commitment.request(transaction_uid, instances)
        try:
            status, _ = association.send_n_action(
                message, 1, commitment.PUSH_MODEL, commitment.WELL_KNOWN_INSTANCE
            )
        except RuntimeError:
            status = Dataset()
        return self._judge(status)

    def echo(self) -> None:
        association = self._connect([])
        if association is None or not any(name == VERIFICATION for name, _ in self._accepted):
            raise UnreachableError("it answers, but does not accept C-ECHO")
        answer = self._judge(association.send_c_echo())
        if answer.verdict is not Verdict.TAKEN:
            raise UnreachableError(answer.detail)

    def close(self) -> None:
        association, self._association = self._association, None
        if association is not None and association.is_established:
            association.release()

    def _connect(self, pairs: list[tuple[str, str]]) -> Association | None:
        """An association on which `pairs` were proposed; None if the peer accepted nothing at all."""
        missing = [pair for pair in pairs if pair not in self._proposed]
        if self._association is not None and self._association.is_established and not missing:
            return self._association
        self.close()
        others = [pair for pair in self._proposed if pair not in pairs]
        self._proposed = [*others, *pairs][-(_MAX_CONTEXTS - 2) :]
        association = self._associate()
        self._accepted = {
            (str(c.abstract_syntax), c.transfer_syntax[0]) for c in association.accepted_contexts
        }
        if association.is_established:
            self._association = association
            _pace(association)
        elif not association.rejected_contexts:
            raise UnreachableError(_why_not(association, self._destination))
        return self._association

    def _associate(self) -> Association:
        destination, parts = self._destination, self._destination.parts
        services = [VERIFICATION, *([commitment.PUSH_MODEL] if destination.commitment else [])]
        contexts = [build_context(service, list(UNCOMPRESSED)) for service in services]
        contexts += [build_context(*pair) for pair in self._proposed]
        handlers: list[Any] = [
            (evt.EVT_CONN_OPEN, prepare_socket, [destination.timeout_seconds]),
            (evt.EVT_N_EVENT_REPORT, commitment.on_report, [self.on_commitment]),
        ]
        host, title = parts.hostname or "", unquote(parts.username or "")
        tls = (tls_context(destination), host) if parts.scheme == "dicom+tls" else None
        entity = application_entity(destination.calling_ae, destination.timeout_seconds)
        try:
            return entity.associate(
                host, parts.port or 0, contexts, title, tls_args=tls, evt_handlers=handlers
            )
        except (OSError, ValueError) as error:
            raise UnreachableError(f"no connection could be made: {error}") from error

    def _judge(self, status: Dataset) -> Answer:
        if "Status" not in status:
            association, self._association = self._association, None
            if association is not None and association.is_established:
                association.abort()
            return Answer(Verdict.TRY_LATER, None, "the association was aborted, lost or timed out")
        code = int(status.Status)
        if code in (0x0000, 0x0001, 0x0107, 0x0116) or code >> 12 == 0xB:  # success, and warnings (PS3.7 C)
            return Answer(Verdict.TAKEN, f"{code:04X}")
        meaning = STORAGE_SERVICE_CLASS_STATUS.get(code, ("", "failure"))[1].lower()
        detail = f"it answered {code:04X}, {meaning}. {status.get('ErrorComment') or ''}".strip()
        passing = code >> 8 == 0xA7 or code in (0x0110, 0x0213)
        return Answer(Verdict.TRY_LATER if passing else Verdict.REFUSED, f"{code:04X}", detail)


def _is_uid(text: str) -> bool:
    return 0 < len(text) <= 64 and text.isascii() and text.isprintable() and "\\" not in text


def prepare_socket(event: Event, timeout_seconds: float) -> None:
    """pynetdicom leaves Nagle's delay on, and would wait for ever on a peer that stalls inside a PDU."""
    connection = event.assoc.dul.socket and event.assoc.dul.socket.socket
    if isinstance(connection, socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(timeout_seconds)


def _pace(association: Association) -> None:
    """Bound the memory of a send: pynetdicom would read the whole file ahead of the network."""
    size = min(association.acceptor.maximum_length or _MAX_PDU_BYTES, _MAX_PDU_BYTES)
    for item in association.acceptor.user_information:
        if hasattr(item, "maximum_length_received"):
            item.maximum_length_received = size
    provider, enqueue = association.dul, association.dul.send_pdu

    def send_pdu(primitive: Any) -> None:
        while provider.to_provider_queue.qsize() * size > _QUEUED_BYTES and provider.is_alive():
            time.sleep(0.002)
        if provider.is_alive():
            enqueue(primitive)

    provider.send_pdu = send_pdu  # type: ignore[method-assign]


def _why_not(association: Association, destination: Destination) -> str:
    answer = association.acceptor.primitive
    if association.is_rejected and answer is not None:
        return f"it rejected the association: {answer.reason_str.lower()}"
    handshake = ", or the TLS handshake failed" if destination.parts.scheme == "dicom+tls" else ""
    return f"no association could be made: it is down or silent{handshake}"
