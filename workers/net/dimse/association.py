"""An association that we request (PS3.8 7), over a blocking socket.

pynetdicom's requestor is not used: its two threads race when the peer sends a request of its own, and its
time-out runs while a slow link is still carrying our data. Here only silence is timed.
"""

import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import BinaryIO
from urllib.parse import unquote

from workers.net.dimse import pdu
from workers.net.dimse.connection import Connection, PeerAbortError, ReleasedError
from workers.net.dimse.messages import Field, Fields, Message, encode_command
from workers.net.dimse.pdu import Associate, ContextItem, ProtocolError, Roles, Type
from workers.net.transport import SOCKET_OPTIONS, OnProgress, OwnSiteError, UnreachableError, tls_context
from workers.settings.remote import RemoteSystem

MAX_CONTEXTS = 128
_CONNECT_SECONDS = 10
_RELEASE_SECONDS = 2
_MAX_MESSAGE_BYTES = 16 << 20
_REJECTIONS = {  # by source and reason, PS3.8 table 9-21
    (1, 2): "application context not supported",
    (1, 3): "calling AE title not recognised",
    (1, 7): "called AE title not recognised",
    (2, 2): "protocol version not supported",
    (3, 1): "temporary congestion",
    (3, 2): "local limit exceeded",
}


@dataclass(frozen=True)
class Context:
    """A presentation context with one transfer syntax, so that the peer answers for each syntax apart."""

    sop_class_uid: str
    transfer_syntax: str
    as_scp: bool = False
    """We ask for the SCP's role, as C-GET needs for its C-STOREs (PS3.7 D.3.3.4)."""


class AbortedError(Exception):
    """The association ended before its operation did."""


class RejectedError(UnreachableError):
    """The peer answered with A-ASSOCIATE-RJ."""

    def __init__(self, body: bytes) -> None:
        _, result, source, reason = body[:4].ljust(4, b"\0")
        super().__init__(
            f"it rejected the association: {_REJECTIONS.get((source, reason), 'no reason given')}"
        )
        self.is_transient = result == 2  # PS3.8 table 9-21


class Association:
    """For one thread at a time. Making one raises `UnreachableError`; using one, `AbortedError`."""

    def __init__(
        self,
        destination: RemoteSystem,
        contexts: Sequence[Context],
        on_progress: OnProgress = lambda: None,
        own_mark: str = "",
    ) -> None:
        """`own_mark` is what our own listener would answer with. That raises `OwnSiteError`."""
        self._timeout, self._on_progress = destination.timeout_seconds, on_progress
        self._connection = Connection(_connect(destination), self._timeout, on_progress)
        self.is_open = True
        self.next_message_id, self.has_input = self._connection.next_message_id, self._connection.has_input
        proposed = {2 * index + 1: context for index, context in enumerate(contexts)}
        try:
            answer = self._negotiate(destination, proposed)
        except AbortedError as error:
            tls = "; check its TLS settings" if destination.parts.scheme == "dicom+tls" else ""
            raise UnreachableError(f"no association could be made: {error}{tls}") from error
        if own_mark and answer.implementation_name == own_mark:
            self.release()
            raise OwnSiteError
        self._connection.max_length = answer.max_length
        # A peer that answers with another syntax would read our bytes as that one.
        accepted = {each.id: each.transfer_syntaxes for each in answer.contexts if each.result == 0}
        self.context_ids = {
            context: number
            for number, context in proposed.items()
            if set(accepted.get(number, ())) == {context.transfer_syntax}
        }
        on_progress()

    def request(
        self,
        context: Context,
        fields: Fields,
        data_set: BinaryIO | None = None,
        on_request: Callable[[Message], None] | None = None,
    ) -> Message:
        """Send a request and give its response. `on_request` gets those that the peer sends meanwhile."""
        message_id, started = self.next_message_id(), time.monotonic()
        self.send(self.context_ids[context], {**fields, Field.MESSAGE_ID: message_id}, data_set)
        # A slow peer still has to work through what its own buffers hold.
        self._connection.set_timeout(self._timeout + min(self._timeout, time.monotonic() - started))
        while not (message := self.receive()).is_response:
            if on_request is None:
                raise self._aborted("it sent a request of its own in place of a response")
            on_request(message)
        self._connection.set_timeout(self._timeout)
        with self._ending_on_error():
            message.require_response_to(message_id)
        self._on_progress()
        return message

    def send(self, context_id: int, fields: Fields, data_set: BinaryIO | None = None) -> None:
        command_set = encode_command(fields, has_data_set=data_set is not None)
        try:
            for each in self._connection.pdus_of(context_id, command_set, data_set):
                with self._ending_on_error():  # an error in reading `data_set` is not the peer's
                    self._connection.write(each)
        except BaseException:
            self.abort()  # nothing may follow half a message
            raise

    def receive(self) -> Message:
        return self.with_data_set(self.receive_command())

    def receive_command(self) -> Message:
        """Read a command set. If it has a data set, `with_data_set` or `data_set_chunks` must come next."""
        with self._ending_on_error():
            return self._connection.read_command()

    def with_data_set(self, message: Message) -> Message:
        joined = bytearray()
        for chunk in self.data_set_chunks() if message.has_data_set else ():
            joined += chunk
            if len(joined) > _MAX_MESSAGE_BYTES:
                raise self._aborted(f"it sent a message of over {_MAX_MESSAGE_BYTES >> 20} MB, the limit")
        return replace(message, data_set=bytes(joined))

    def data_set_chunks(self) -> Iterator[memoryview]:
        """Yield a data set of any size. Each chunk is valid until the next is asked for."""
        with self._ending_on_error():
            yield from self._connection.read_data_set()

    def release(self) -> None:
        if self.is_open:
            with suppress(OSError):
                self._connection.set_timeout(min(self._timeout, _RELEASE_SECONDS))
                self._connection.write(pdu.encode(Type.RELEASE_RQ))
                self._connection.says_anything()
            self._close()

    def abort(self) -> None:
        self._close(pdu.encode(Type.ABORT))

    def _negotiate(self, destination: RemoteSystem, proposed: dict[int, Context]) -> Associate:
        titles = (unquote(destination.parts.username or ""), destination.calling_ae)
        called, calling = (title.encode().ljust(16) for title in titles)
        items = [ContextItem(number, c.sop_class_uid, (c.transfer_syntax,)) for number, c in proposed.items()]
        roles = {each.sop_class_uid: Roles(scu=False, scp=True) for each in proposed.values() if each.as_scp}
        with self._ending_on_error():
            self._connection.write(Associate(Type.ASSOCIATE_RQ, called, calling, items, roles).encode())
            kind, body = self._connection.read_first_pdu(Type.ASSOCIATE_AC, Type.ASSOCIATE_RJ)
            if kind is Type.ASSOCIATE_RJ:
                self._close()
                raise RejectedError(body)
            return Associate.parse(kind, body)

    @contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        if not self.is_open:
            raise AbortedError("the association has ended")
        try:
            yield
        except TimeoutError:
            raise self._aborted(f"it was silent for {self._timeout:g} seconds") from None
        except (OSError, EOFError) as error:
            raise self._aborted("it aborted the association or closed the connection") from error
        except ProtocolError as error:
            raise self._aborted(str(error)) from error
        except PeerAbortError:
            raise self._aborted("it aborted the association", b"") from None
        except ReleasedError:
            raise self._aborted("it ended the association", pdu.encode(Type.RELEASE_RP)) from None

    def _aborted(self, cause: str, last_pdu: bytes = pdu.encode(Type.ABORT)) -> AbortedError:
        self._close(last_pdu)
        return AbortedError(cause)

    def _close(self, last_pdu: bytes = b"") -> None:
        if self.is_open:
            self.is_open = False
            self._connection.close(last_pdu)


def _connect(destination: RemoteSystem) -> socket.socket:
    host, port = destination.parts.hostname, destination.parts.port or 0
    tls = tls_context(destination) if destination.parts.scheme == "dicom+tls" else None
    try:
        connection = socket.create_connection(
            (host, port), min(destination.timeout_seconds, _CONNECT_SECONDS)
        )
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UnreachableError(f"no connection could be made: it is down or unknown ({cause})") from error
    connection.settimeout(destination.timeout_seconds)
    for option in SOCKET_OPTIONS:
        connection.setsockopt(*option)
    try:
        return tls.wrap_socket(connection, server_hostname=host) if tls else connection
    except OSError as error:
        raise UnreachableError(f"the TLS handshake failed: {error.strerror or error}") from error
