"""The listener's side of an open association: it hands each request to a service, and sends the responses."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO, Protocol

from workers.net.dimse import storage
from workers.net.dimse.connection import Connection, ReleasedError
from workers.net.dimse.messages import Command, Field, Fields, Message, Request, encode_command
from workers.net.dimse.pdu import ProtocolError, Roles
from workers.net.statuses import Action, Response
from workers.net.transport import OutboundFile

_MAX_WAITING_OPERATIONS = 256


@dataclass(frozen=True)
class ContextResult:
    id: int
    abstract_syntax: str
    result: int
    transfer_syntax: str
    roles: Roles | None = None
    """The reply to a role selection. With none, the requestor is the SCU."""
    is_for_get: bool = False
    """A C-GET's instances may be sent on it."""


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
        begin: Callable[[Request, ContextResult], Service],
    ) -> None:
        self._connection, self.contexts, self._begin = connection, contexts, begin
        self._operations: deque[Operation] = deque()
        """The first is the one that is running."""
        self._cancelled: set[int | None] = set()
        self._in_use = threading.RLock()
        """Keeps the thread of `repeating` off the connection."""

    def run(self) -> None:
        """Serve requests until the peer asks for release. Raises what reading from the connection does."""
        with suppress(ReleasedError):
            while True:
                self._serve(self._read_command())
                while self._operations:
                    self._operations[0].run(self)
                    self._cancelled.discard(self._operations.popleft().message_id)

    def poll(self, seconds: float = 0) -> None:
        """For an operation: take in what the peer has sent, and sends within that time."""
        deadline = time.monotonic() + seconds
        with self._in_use:
            while self._connection.has_input(deadline - time.monotonic()):
                self._serve(self._read_command())

    @contextmanager
    def repeating(self, respond: Callable[[], None], seconds: float) -> Iterator[None]:
        """For an operation: call `respond` at this interval, between the operation's own messages."""
        ended = threading.Event()

        def repeat() -> None:
            with suppress(OSError, ProtocolError):  # the operation's next message meets the same error
                while not ended.wait(seconds):
                    with self._in_use:
                        respond()

        thread = threading.Thread(target=repeat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def is_cancelled(self) -> bool:
        """Whether C-CANCEL has come for the running operation."""
        self.poll()
        return self._operations[0].message_id in self._cancelled

    def send_command(self, context_id: int, command_set: bytes, data_set: BinaryIO | None = None) -> None:
        with self._in_use:
            for each in self._connection.pdus_of(context_id, command_set, data_set):
                self._connection.write(each)

    def send(self, context_id: int, fields: Fields, data_set: BinaryIO | None = None) -> None:
        self.send_command(context_id, encode_command(fields, has_data_set=data_set is not None), data_set)

    def request(self, context_id: int, fields: Fields, data_set: BinaryIO) -> Message:
        """For an operation: send a request of our own, and give its response."""
        with self._in_use:
            message_id = self._connection.next_message_id()
            self.send(context_id, {**fields, Field.MESSAGE_ID: message_id}, data_set)
            while not (message := self._read_command()).is_response:
                self._serve(message)
            message.require_response_to(message_id)
            for _ in self._connection.read_data_set() if message.has_data_set else ():
                pass
        return message

    def _read_command(self) -> Message:
        message = self._connection.read_command()
        if message.context_id not in self.contexts:
            raise ProtocolError(f"presentation context {message.context_id} was not accepted")
        return message

    def _serve(self, message: Message) -> None:
        request = Request.parse(message)
        if request.command is Command.C_CANCEL:  # it has no response, and may come too late
            running = {each.message_id for each in self._operations}
            self._cancelled |= running & {message.number(Field.RESPONDS_TO)}
            return
        with closing(self._begin(request, self.contexts[message.context_id])) as service:
            for chunk in self._connection.read_data_set() if request.has_data_set else ():
                service.write(chunk)
            response = service.finish()
        if isinstance(response, Operation):
            if len(self._operations) >= _MAX_WAITING_OPERATIONS:
                raise ProtocolError(
                    f"more than {_MAX_WAITING_OPERATIONS} operations are outstanding, the limit"
                )
            self._operations.append(response)
            response = response.response
        if response:
            self.send_command(message.context_id, response)


class GetTransport:
    """The `Transport` of a C-GET: C-STOREs on its own association, where the peer is the Storage SCP."""

    last_resort: tuple[str, ...] = ()

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._context_ids = {
            (each.abstract_syntax, each.transfer_syntax): each.id
            for each in transfer.contexts.values()
            if each.is_for_get
        }

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        return [syntax for syntax in syntaxes if (sop_class_uid, syntax) in self._context_ids]

    def send(self, file: OutboundFile) -> Response:
        context_id = self._context_ids.get((file.sop_class_uid, file.transfer_syntax))
        if context_id is None:
            return Response(Action.NEXT_FORM, None, "it has no presentation context for the instance")
        if not storage.is_uid(file.sop_instance_uid):
            return storage.UNSENDABLE_UID
        with file.path.open("rb") as data_set:
            data_set.seek(file.data_set_offset)
            try:
                return storage.response_of(
                    self._transfer.request(context_id, storage.request_fields(file), data_set)
                )
            except (
                OSError
            ) as error:  # nothing may follow half a message, so this is no failure of one instance
                raise ProtocolError(f"a C-STORE sub-operation broke off ({type(error).__name__})") from error

    def echo(self) -> None:
        """The association is known to be open."""

    def close(self) -> None:
        """The association is the peer's to release."""
