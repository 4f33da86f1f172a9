"""The Storage Commitment SCU (PS3.4 J.3), on an association that carries nothing else."""

import io
import struct
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from pydicom.dataset import Dataset
from pynetdicom import dsutils

from workers import logs
from workers.codecs.syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from workers.net import statuses
from workers.net.dimse.association import AbortedError, Association, Context
from workers.net.dimse.messages import Command, Field, Fields, Message, Request
from workers.net.transport import OnProgress, UnreachableError
from workers.settings.remote import Destination

PUSH_MODEL = "1.2.840.10008.1.20.1"
WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1.1"
_CONTEXTS = (Context(PUSH_MODEL, IMPLICIT_LITTLE), Context(PUSH_MODEL, EXPLICIT_LITTLE))
_REQUEST_COMMITMENT = 1
_SUCCESS, _PROCESSING_FAILURE = 0x0000, 0x0110
_REPORT_WAIT_SECONDS = 10
"""How long after the last request the association stays open for reports."""
_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class CommitmentReport:
    transaction_uid: str
    committed: frozenset[str]
    failed: Mapping[str, int]
    """Instance UIDs, each with its Failure Reason."""

    @classmethod
    def of(cls, information: Dataset) -> "CommitmentReport":
        committed = information.get("ReferencedSOPSequence") or []
        failed = {
            str(item.ReferencedSOPInstanceUID): int(item.get("FailureReason") or _PROCESSING_FAILURE)
            for item in information.get("FailedSOPSequence") or []
        }
        uids = frozenset(str(item.ReferencedSOPInstanceUID) for item in committed)
        return cls(str(information.TransactionUID), uids, failed)


OnReport = Callable[[CommitmentReport], None]


class CommitmentScu:
    """Asks in the caller's thread. A thread of its own takes the reports that come on the association."""

    def __init__(self, destination: Destination, record: OnReport, on_progress: OnProgress) -> None:
        self._destination, self._record, self._on_progress = destination, record, on_progress
        self._association: Association | None = None
        self._lock = threading.Lock()
        self._unreported: set[str] = set()
        self._open_until = 0.0

    @property
    def is_open(self) -> bool:
        return self._association is not None and self._association.is_open

    def request(self, transaction_uid: str, instances: Iterable[tuple[str, str]]) -> None:
        """`instances` are pairs of class and instance UID. Raises `UnreachableError` unless it is taken."""
        fields: Fields = {
            Field.COMMAND: Command.N_ACTION,
            Field.REQUESTED_CLASS: PUSH_MODEL,
            Field.REQUESTED_INSTANCE: WELL_KNOWN_INSTANCE,
            Field.ACTION_TYPE: _REQUEST_COMMITMENT,
        }
        with self._lock:
            association = self._associate()
            context = next(each for each in _CONTEXTS if each in association.context_ids)
            implicit = context.transfer_syntax == IMPLICIT_LITTLE
            encoded = dsutils.encode(_action_information(transaction_uid, instances), implicit, True) or b""
            self._unreported.add(transaction_uid)
            try:
                response = association.request(
                    context, fields, io.BytesIO(encoded), partial(self._answer, association)
                )
            except AbortedError as error:
                raise UnreachableError(str(error)) from error
            self._open_until = time.monotonic() + _REPORT_WAIT_SECONDS
            if status := response.number(Field.STATUS):
                self._unreported.discard(transaction_uid)
                raise UnreachableError(f"it answered {statuses.hexadecimal(status)}")

    def close(self) -> None:
        with self._lock:
            if self._association is not None:
                self._association.release()

    def _associate(self) -> Association:
        if self._association is not None and self._association.is_open:
            return self._association
        association = Association(self._destination, _CONTEXTS, self._on_progress)
        if not association.context_ids:
            association.release()
            raise UnreachableError("it does not offer Storage Commitment")
        self._association, self._unreported = association, set()
        threading.Thread(
            target=self._take_reports, args=[association], name="commitment", daemon=True
        ).start()
        return association

    def _take_reports(self, association: Association) -> None:
        while association.is_open:
            time.sleep(_POLL_SECONDS)
            with self._lock:
                try:
                    while association.is_open and association.has_input():
                        self._answer(association, association.receive())
                    if not self._unreported or time.monotonic() > self._open_until:
                        association.release()
                except AbortedError:
                    return  # the PACS may still report on an association of its own
                except Exception:  # noqa: BLE001 - the thread's edge; commitment is asked for again later
                    logs.unforeseen("a commitment report could not be recorded")
                    association.abort()

    def _answer(self, association: Association, request: Message) -> None:
        if request.number(Field.COMMAND) != Command.N_EVENT_REPORT:
            association.abort()
            raise AbortedError("it sent something other than a commitment report")
        implicit = association.context_ids.get(_CONTEXTS[0]) == request.context_id
        try:
            report = CommitmentReport.of(dsutils.decode(io.BytesIO(request.data_set), implicit, True))
        except (AttributeError, ValueError, TypeError, OSError, EOFError, struct.error):
            logs.warning("a commitment report is malformed")
            status = _PROCESSING_FAILURE
        else:
            self._record(report)
            self._unreported.discard(report.transaction_uid)
            status = _SUCCESS
        well_known: Fields = {Field.AFFECTED_CLASS: PUSH_MODEL, Field.AFFECTED_INSTANCE: WELL_KNOWN_INSTANCE}
        association.send(request.context_id, {**Request.parse(request).response_fields(status), **well_known})


def _action_information(transaction_uid: str, instances: Iterable[tuple[str, str]]) -> Dataset:
    message = Dataset()
    message.TransactionUID = transaction_uid
    message.ReferencedSOPSequence = []
    for sop_class, sop_instance in dict.fromkeys(instances):
        item = Dataset()
        item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = sop_class, sop_instance
        message.ReferencedSOPSequence.append(item)
    return message
