"""An association's data transfer (PS3.8 9.3.5 and annex E): fragments in, one response for each request out.

A data set is never held here. Its fragments go from the socket to whatever serves the request.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

from service.dimse import pdus
from service.dimse.commands import Request
from service.dimse.connection import Connection
from service.dimse.pdus import ContextResult, ProtocolError
from workers.delivery.dimse import pdu
from workers.delivery.dimse.messages import Command

_MAX_COMMAND_BYTES = 1 << 16
"""A command set has a few hundred."""
_CONTROL_PDU_BYTES = 4


class PeerAbortError(Exception):
    """The peer has sent A-ABORT."""


class Service(Protocol):
    """What serves one request."""

    def write(self, data: memoryview) -> None:
        """The next bytes of its data set."""

    def finish(self) -> bytes:
        """The response's command set."""

    def close(self) -> None:
        """Called last, also where the data set never became whole."""


class Transfer:
    """`begin` is given each request, with its presentation context."""

    def __init__(
        self,
        connection: Connection,
        contexts: Mapping[int, ContextResult],
        max_length: int,
        begin: Callable[[Request, ContextResult], Service],
    ) -> None:
        self._connection, self._contexts, self._max_length = connection, contexts, max_length
        self._begin = begin
        self._command, self._context_id = b"", 0
        self._service: Service | None = None

    @property
    def is_within_message(self) -> bool:
        return bool(self._command) or self._service is not None

    def run(self) -> None:
        """Until the peer asks for release. Raises `ProtocolError`, `PeerAbortError` and what reading does."""
        try:
            while self._read_pdu():
                pass
        finally:
            if self._service:
                self._service.close()

    def _read_pdu(self) -> bool:
        kind, left = pdu.HEADER.unpack(self._connection.read(pdu.HEADER.size))
        if kind == pdu.Type.ABORT:
            raise PeerAbortError
        if kind == pdu.Type.RELEASE_RQ:
            if self.is_within_message:
                raise ProtocolError("it asked for release before a message's last fragment")
            self._connection.read(min(left, _CONTROL_PDU_BYTES))
            return False
        if kind != pdu.Type.DATA:
            raise ProtocolError(f"a PDU of type {kind:02X}H has no place in an open association")
        while left:
            left -= self._read_pdv(left)
        return True

    def _read_pdv(self, room: int) -> int:
        """Gives its size."""
        if room < pdu.PDV_HEADER.size:
            raise ProtocolError("a P-DATA-TF PDU ends within a PDV's header")
        length, context_id, control = pdu.PDV_HEADER.unpack(self._connection.read(pdu.PDV_HEADER.size))
        if not 2 <= length <= room - 4:
            raise ProtocolError("a PDV's length does not fit its PDU")
        if context_id not in self._contexts:
            raise ProtocolError(f"presentation context {context_id} was not accepted")
        if self.is_within_message and context_id != self._context_id:
            raise ProtocolError("a message changes its presentation context")
        self._context_id = context_id
        read = self._read_command if control & pdu.IS_COMMAND else self._read_data
        read(length - 2, bool(control & pdu.IS_LAST))
        return int(length) + 4

    def _read_command(self, length: int, is_last: bool) -> None:
        if self._service:
            raise ProtocolError("a command came before the last fragment of a data set")
        if len(self._command) + length > _MAX_COMMAND_BYTES:
            raise ProtocolError(f"a command set is larger than {_MAX_COMMAND_BYTES >> 10} kB, the limit")
        self._command += self._connection.read(length)
        if not is_last:
            return
        request, self._command = Request.parse(self._context_id, self._command), b""
        if request.command is Command.C_CANCEL:  # it has no response, and nothing here is left running
            return
        self._service = self._begin(request, self._contexts[self._context_id])
        if not request.has_data_set:
            self._respond(self._service)

    def _read_data(self, length: int, is_last: bool) -> None:
        if self._service is None:
            raise ProtocolError("a data set came that no command had announced")
        for chunk in self._connection.chunks(length):
            self._service.write(chunk)
        if is_last:
            self._respond(self._service)

    def _respond(self, service: Service) -> None:
        response, self._service = service.finish(), None
        service.close()
        self._connection.send(pdus.command_pdus(response, self._context_id, self._max_length))
