"""An association's data transfer (PS3.8 9.3.5 and annex E): fragments in, responses out.

A data set is never held here. Its fragments go from the socket to whatever serves the request.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import BinaryIO, Protocol

from service.scp import pdus
from service.scp.commands import Request
from service.scp.connection import Connection
from service.scp.pdus import ContextResult, ProtocolError
from workers.net.dimse import pdu
from workers.net.dimse.messages import (
    RESPONSE,
    Command,
    Field,
    Fields,
    Message,
    decode_command,
    encode_command,
)

_MAX_COMMAND_BYTES = 1 << 16
"""A command set has a few hundred."""
_CONTROL_PDU_BYTES = 4
_MAX_WAITING_OPERATIONS = 256


class PeerAbortError(Exception):
    """The peer has sent A-ABORT."""


class ReleasedError(Exception):
    """The peer has asked for release. It ends whatever operation is running."""


@dataclass(frozen=True)
class Operation:
    """For a request that takes more than one response. They run in turn, in the association's thread."""

    run: Callable[["Transfer"], None]
    message_id: int | None = None
    """By which it can be cancelled."""
    response: bytes = b""
    """A command set that is sent at once."""


class Service(Protocol):
    """What serves one request."""

    def write(self, data: memoryview) -> None:
        """The next bytes of its data set."""

    def finish(self) -> bytes | Operation:
        """The response's command set, or what is to follow."""

    def close(self) -> None:
        """Called last, also where the data set never became whole."""


@dataclass(frozen=True)
class FixedResponse:
    response: bytes

    def write(self, data: memoryview) -> None:
        """The data set is passed over."""

    def finish(self) -> bytes:
        return self.response

    def close(self) -> None:
        """Nothing is held."""


class Transfer:
    """`begin` is given each request, with its presentation context."""

    def __init__(
        self,
        connection: Connection,
        contexts: Mapping[int, ContextResult],
        max_length: int,
        begin: Callable[[Request, ContextResult], Service],
    ) -> None:
        self._connection, self.contexts, self._max_length = connection, contexts, max_length
        self._begin = begin
        self._command, self._context_id = b"", 0
        self._service: Service | None = None
        self._left_in_pdu = 0
        self._operations: deque[Operation] = deque()
        """The first is the one that is running."""
        self._cancelled: set[int | None] = set()
        self._message_id, self._awaits_response = 0, False
        self._response: Message | None = None

    @property
    def is_within_message(self) -> bool:
        return bool(self._command) or self._service is not None

    def run(self) -> None:
        """Until the peer asks for release. Raises `ProtocolError`, `PeerAbortError` and what reading does."""
        try:
            while True:
                self._read_next()
                while self._operations:
                    self._operations[0].run(self)
                    self._cancelled.discard(self._operations.popleft().message_id)
        except ReleasedError:
            return
        finally:
            if self._service:
                self._service.close()

    def poll(self, seconds: float = 0) -> None:
        """For an operation: take in what the peer has sent, and sends within that time."""
        deadline = time.monotonic() + seconds
        while self._left_in_pdu or self._connection.has_input(deadline - time.monotonic()):
            self._read_next()

    def is_cancelled(self) -> bool:
        """Whether C-CANCEL has come for the running operation."""
        self.poll()
        return self._operations[0].message_id in self._cancelled

    def send_command(self, context_id: int, command_set: bytes) -> None:
        self._connection.send(pdus.command_pdus(command_set, context_id, self._max_length))

    def send(self, context_id: int, fields: Fields, data_set: BinaryIO | None = None) -> None:
        self.send_command(context_id, encode_command(fields, has_data_set=data_set is not None))
        for each in pdus.data_set_pdus(data_set, context_id, self._max_length) if data_set else ():
            self._connection.send(each)

    def request(self, context_id: int, fields: Fields, data_set: BinaryIO) -> Message:
        """For an operation: send a request of our own, and give its response."""
        self._message_id = self._message_id % 0xFFFF + 1
        self._response, self._awaits_response = None, True
        self.send(context_id, {**fields, Field.MESSAGE_ID: self._message_id}, data_set)
        while self._response is None or self.is_within_message:
            self._read_next()
        return self._response

    def _read_next(self) -> None:
        """A PDU's header, or else one of its PDVs."""
        if self._left_in_pdu:
            self._left_in_pdu -= self._read_pdv(self._left_in_pdu)
            return
        kind, length = pdu.HEADER.unpack(self._connection.read(pdu.HEADER.size))
        if kind == pdu.Type.ABORT:
            raise PeerAbortError
        if kind == pdu.Type.RELEASE_RQ:
            if self.is_within_message:
                raise ProtocolError("it asked for release before a message's last fragment")
            self._connection.read(min(length, _CONTROL_PDU_BYTES))
            raise ReleasedError
        if kind != pdu.Type.DATA:
            raise ProtocolError(f"a PDU of type {kind:02X}H has no place in an open association")
        self._left_in_pdu = length

    def _read_pdv(self, room: int) -> int:
        """Gives its size."""
        if room < pdu.PDV_HEADER.size:
            raise ProtocolError("a P-DATA-TF PDU ends within a PDV's header")
        length, context_id, control = pdu.PDV_HEADER.unpack(self._connection.read(pdu.PDV_HEADER.size))
        if not 2 <= length <= room - 4:
            raise ProtocolError("a PDV's length does not fit its PDU")
        if context_id not in self.contexts:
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
        message, self._command = Message(self._context_id, decode_command(self._command)), b""
        if self._awaits_response and (message.number(Field.COMMAND) or 0) & RESPONSE:
            self._take_response(message)
            return
        request = Request.parse(message)
        if request.command is Command.C_CANCEL:  # it has no response, and may come too late
            running = {each.message_id for each in self._operations}
            self._cancelled |= running & {message.number(Field.RESPONDS_TO)}
            return
        self._service = self._begin(request, self.contexts[self._context_id])
        if not request.has_data_set:
            self._respond(self._service)

    def _take_response(self, message: Message) -> None:
        if (
            message.number(Field.RESPONDS_TO) not in (None, self._message_id)
            or message.number(Field.STATUS) is None
        ):
            raise ProtocolError("its response has no status, or is to another request")
        self._response, self._awaits_response = message, False
        self._service = FixedResponse(b"") if message.has_data_set else None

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
        if isinstance(response, Operation):
            if len(self._operations) >= _MAX_WAITING_OPERATIONS:
                raise ProtocolError(
                    f"more than {_MAX_WAITING_OPERATIONS} operations are outstanding, the limit"
                )
            self._operations.append(response)
            response = response.response
        if response:
            self.send_command(self._context_id, response)
