"""An association that we request (PS3.8 7), over a blocking socket.

pynetdicom's requestor is not used: its two threads race when the peer sends a request of its own, and its
time-out runs while a slow link is still carrying our data. Here only silence is timed.
"""

import io
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import BinaryIO
from urllib.parse import unquote

from workers.net.dimse import pdu
from workers.net.dimse.messages import RESPONSE, Field, Fields, Message, decode_command, encode_command
from workers.net.dimse.pdu import Context
from workers.net.transport import SOCKET_OPTIONS, OnProgress, UnreachableError, tls_context
from workers.settings.remote import RemoteSystem

MAX_CONTEXTS = 128
_CONNECT_SECONDS = 10
_RELEASE_SECONDS = 2
_MAX_MESSAGE_BYTES = 16 << 20
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)
"""DCMTK writes a PDU in two parts, and by default holds the second back until the first is acknowledged."""


class AbortedError(Exception):
    """The association ended before its operation did."""


class RejectedError(UnreachableError):
    """The peer answered with A-ASSOCIATE-RJ."""

    def __init__(self, body: bytes) -> None:
        super().__init__(f"it rejected the association: {pdu.rejection(body)}")
        self.is_transient = body[1:2] == b"\2"  # PS3.8 table 9-21


class Association:
    """For one thread at a time. Making one raises `UnreachableError`; using one, `AbortedError`."""

    def __init__(
        self, destination: RemoteSystem, contexts: Sequence[Context], on_progress: OnProgress = lambda: None
    ) -> None:
        self._timeout, self._on_progress = destination.timeout_seconds, on_progress
        self._fragments: deque[tuple[int, int, bytes]] = deque()
        self._message_id = 0
        self._socket = _connect(destination)
        self.is_open = True
        called_ae = unquote(destination.parts.username or "")
        try:
            self._write(pdu.associate_request(called_ae, destination.calling_ae, contexts))
            kind, body = self._read_pdu()
        except AbortedError as error:
            tls = "; check its TLS settings" if destination.parts.scheme == "dicom+tls" else ""
            raise UnreachableError(f"no association could be made: {error}{tls}") from error
        if kind != pdu.Type.ASSOCIATE_AC:
            self._close()
            if kind == pdu.Type.ASSOCIATE_RJ:
                raise RejectedError(body)
            raise UnreachableError("it rejected the association: it broke the protocol")
        accepted = pdu.acceptance(body, contexts)
        self.context_ids = accepted.context_ids
        # DCMTK refuses a fragment of odd length.
        self._fragment_bytes = max(2, (accepted.max_pdu_bytes - pdu.PDV_HEADER.size) & ~1)
        on_progress()

    def request(
        self,
        context: Context,
        fields: Fields,
        data_set: BinaryIO | None = None,
        on_request: Callable[[Message], None] | None = None,
    ) -> Message:
        """Send a request and give its response. `on_request` gets those that the peer sends meanwhile."""
        self._message_id = self._message_id % 0xFFFF + 1
        started = time.monotonic()
        self.send(self.context_ids[context], {**fields, Field.MESSAGE_ID: self._message_id}, data_set)
        # A slow peer still has to work through what its own buffers hold.
        self._socket.settimeout(self._timeout + min(self._timeout, time.monotonic() - started))
        while not ((message := self.receive()).number(Field.COMMAND) or 0) & RESPONSE:
            if on_request is None:
                raise self._aborted("it sent a request of its own in place of a response")
            on_request(message)
        self._socket.settimeout(self._timeout)
        is_ours = message.number(Field.RESPONDS_TO) in (None, self._message_id)
        if not is_ours or message.number(Field.STATUS) is None:
            raise self._aborted("its response has no status, or is to another request")
        self._on_progress()
        return message

    def send(self, context_id: int, fields: Fields, data_set: BinaryIO | None = None) -> None:
        command = encode_command(fields, has_data_set=data_set is not None)
        self._send_fragments(context_id, pdu.IS_COMMAND, io.BytesIO(command))
        if data_set is not None:
            self._send_fragments(context_id, 0, data_set)

    def receive(self) -> Message:
        return self.with_data_set(self.receive_command())

    def receive_command(self) -> Message:
        """If it has a data set, `with_data_set` or `data_set_fragments` must come next."""
        context_id, command = self._join_fragments(pdu.IS_COMMAND)
        return Message(context_id, decode_command(command))

    def with_data_set(self, message: Message) -> Message:
        return replace(message, data_set=self._join_fragments(0)[1]) if message.has_data_set else message

    def data_set_fragments(self) -> Iterator[bytes]:
        """For a data set of any size."""
        control = 0
        while not control & pdu.IS_LAST:
            _, control, fragment = self._next_fragment()
            if control & pdu.IS_COMMAND:
                raise self._aborted("it sent a malformed message")
            yield fragment

    def has_input(self, within_seconds: float = 0) -> bool:
        """The peer has sent something, or has closed the connection."""
        if self._fragments or (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
            return True
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(1000 * within_seconds))

    def release(self) -> None:
        if self.is_open:
            with suppress(AbortedError):
                self._socket.settimeout(min(self._timeout, _RELEASE_SECONDS))
                self._write(pdu.encode(pdu.Type.RELEASE_RQ))
                self._read_pdu()
            self._close()

    def abort(self) -> None:
        if self.is_open:
            with suppress(OSError):
                self._socket.setblocking(False)
                self._socket.send(pdu.encode(pdu.Type.ABORT))
            self._close()

    def _send_fragments(self, context_id: int, control: int, source: BinaryIO) -> None:
        try:
            fragment = source.read(self._fragment_bytes)
            while following := source.read(self._fragment_bytes):
                self._write(pdu.data(context_id, control, fragment))
                fragment = following
            self._write(pdu.data(context_id, control | pdu.IS_LAST, fragment))
        except BaseException:
            self.abort()  # nothing may follow half a message
            raise

    def _join_fragments(self, kind: int) -> tuple[int, bytes]:
        joined = bytearray()
        while True:
            context_id, control, fragment = self._next_fragment()
            joined += fragment
            if control & pdu.IS_COMMAND != kind or len(joined) > _MAX_MESSAGE_BYTES:
                raise self._aborted("it sent a malformed message")
            if control & pdu.IS_LAST:
                return context_id, bytes(joined)

    def _next_fragment(self) -> tuple[int, int, bytes]:
        while not self._fragments:
            kind, body = self._read_pdu()
            if kind == pdu.Type.RELEASE_RQ:
                self._write(pdu.encode(pdu.Type.RELEASE_RP))
                self._close()
            if kind != pdu.Type.DATA:
                raise self._aborted("it ended the association")
            self._fragments.extend(pdu.fragments(body))
        return self._fragments.popleft()

    def _read_pdu(self) -> tuple[int, bytes]:
        kind, length = pdu.HEADER.unpack(self._read(pdu.HEADER.size))
        if kind == pdu.Type.ABORT:
            self._close()
            raise AbortedError("it aborted the association")
        if not pdu.Type.ASSOCIATE_RQ <= kind <= pdu.Type.ABORT or length > _MAX_MESSAGE_BYTES:
            raise self._aborted("its answer is not DICOM")
        return kind, self._read(length)

    def _read(self, size: int) -> bytes:
        received = bytearray()
        with self._socket_errors():
            while len(received) < size:
                if not (piece := self._socket.recv(size - len(received))):
                    raise ConnectionResetError
                received += piece
                if _QUICK_ACK:
                    self._socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
        return bytes(received)

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        with self._socket_errors():
            while rest:  # `sendall` would time the whole, and not each pause
                rest = rest[self._socket.send(rest) :]
                self._on_progress()

    @contextmanager
    def _socket_errors(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise self._aborted(f"it was silent for {self._timeout:g} seconds") from None
        except OSError as error:
            raise self._aborted("it aborted the association or closed the connection") from error

    def _aborted(self, cause: str) -> AbortedError:
        self.abort()
        return AbortedError(cause)

    def _close(self) -> None:
        self.is_open = False
        self._socket.close()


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
