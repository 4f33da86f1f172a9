"""What serves each DIMSE request. Adding a service is a class and a line in `Services.begin`."""

from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from typing import Protocol

from pynetdicom import dsutils
from sqlalchemy.exc import DBAPIError

from service.config.routing import Sender
from service.intake import statuses
from service.intake.arrival import Arrival
from service.intake.ingest import Intake
from service.scp.archive.provider import Provider
from service.scp.transfer import ContextResult, FixedResponse, Service
from workers import logs
from workers.catalog.records import Channel
from workers.codecs import syntaxes
from workers.dicom.output import writing
from workers.net.dimse.commitment import PUSH_MODEL, CommitmentReport, OnReport
from workers.net.dimse.messages import Command, Request
from workers.net.dimse.pdu import ProtocolError
from workers.net.retrieval.source import Sink

SUCCESS, PROCESSING_FAILURE, UNRECOGNIZED_OPERATION = 0x0000, 0x0110, 0x0211
"""PS3.7 annex C."""
_MAX_REPORT_BYTES = 16 << 20
"""A report is held in memory. This is room for over 100,000 instances."""


class RequestHandler(Protocol):
    def begin(self, sender: Sender, request: Request, context: ContextResult) -> Service: ...


@dataclass(frozen=True)
class Services:
    intake: Callable[[], Intake]
    on_report: OnReport
    archive: Provider

    def begin(self, sender: Sender, request: Request, context: ContextResult) -> Service:
        syntax = context.transfer_syntax
        if request.command is Command.C_STORE:
            return self._storage(sender, request, syntax)
        if request.command is Command.C_ECHO:
            return FixedResponse(request.response(SUCCESS))
        if request.command is Command.N_EVENT_REPORT and context.abstract_syntax == PUSH_MODEL:
            return Reporting(self.on_report, sender, request, syntax)
        if service := self.archive.begin(sender, request, context):
            return service
        cause = f"{request.command.name.replace('_', '-')} is not served here"
        _log_refusal("request refused", sender, UNRECOGNIZED_OPERATION, cause)
        return FixedResponse(request.response(UNRECOGNIZED_OPERATION, cause))

    def _storage(self, sender: Sender, request: Request, syntax: str) -> Service:
        intake = self.intake()
        try:
            copy = intake.returned_copy(sender, request)
        except (DBAPIError, OSError) as error:
            statuses.log_refusal(error, Channel.DICOM, sender)
            status = statuses.status_of(error)
            return FixedResponse(request.response(status.dimse, status.detail))
        return Storage(copy or Arrival(intake, Channel.DICOM, sender), request, syntax)


class Storage:
    """One C-STORE."""

    def __init__(self, sink: Sink, request: Request, syntax: str) -> None:
        self._sink, self._request = sink, request
        self.write(writing.file_header(request.sop_class_uid, request.sop_instance_uid, syntax))

    def write(self, data: bytes | memoryview) -> None:
        self._sink.write(data)

    def finish(self) -> bytes:
        """It says success only if the instance is safe."""
        refusal = self._sink.finish()
        return (
            self._request.response(refusal.status, refusal.cause)
            if refusal
            else self._request.response(SUCCESS)
        )

    def close(self) -> None:
        self._sink.close()


class Reporting:
    """The result of a Storage Commitment request, on an association that the archive opened (PS3.4 J.3.3)."""

    def __init__(self, on_report: OnReport, sender: Sender, request: Request, syntax: str) -> None:
        self._on_report, self._sender, self._request, self._syntax = on_report, sender, request, syntax
        self._data_set = BytesIO()

    def write(self, data: memoryview) -> None:
        if self._data_set.tell() + len(data) > _MAX_REPORT_BYTES:
            raise ProtocolError(f"a commitment report is larger than {_MAX_REPORT_BYTES >> 20} MB, the limit")
        self._data_set.write(data)

    def finish(self) -> bytes:
        encoding = (self._syntax == syntaxes.IMPLICIT_LITTLE, self._syntax != syntaxes.EXPLICIT_BIG)
        try:
            report = CommitmentReport.of(dsutils.decode(self._data_set, *encoding))
        except Exception as error:  # noqa: BLE001 - pydicom raises errors of many kinds on a malformed data set
            return self._refuse(f"the report cannot be read ({type(error).__name__})")
        try:
            self._on_report(report)
        except (DBAPIError, OSError) as error:
            return self._refuse(statuses.status_of(error).detail)
        return self._request.response(SUCCESS)

    def close(self) -> None:
        self._data_set.close()

    def _refuse(self, cause: str) -> bytes:
        _log_refusal("commitment report refused", self._sender, PROCESSING_FAILURE, cause)
        return self._request.response(PROCESSING_FAILURE, cause)


def _log_refusal(event: str, sender: Sender, status: int, cause: str) -> None:
    logs.warning(event, sender=sender.sender, address=sender.address, status=f"{status:04X}", cause=cause)
