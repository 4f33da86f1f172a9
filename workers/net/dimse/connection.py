"""The TCP or TLS connection of an association, read and written as DIMSE messages (PS3.8 9.3.5 and annex E).

The listener and the clients both use it. A data set is never held here: it goes from socket to caller.
"""

import select
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from typing import BinaryIO

from workers.net.dimse import pdu
from workers.net.dimse.messages import Message, decode_command
from workers.net.dimse.pdu import IS_COMMAND, IS_LAST, PDV_HEADER, ProtocolError, Type
from workers.net.transport import OnProgress

_CHUNK_BYTES = 1 << 18
_MAX_COMMAND_BYTES = 1 << 16
"""A command set has a few hundred."""
_CONTROL_PDU_BYTES = 4
_OTHER_PROTOCOLS = {b"\x16\x03": "a TLS handshake", b"GET ": "an HTTP request", b"POST ": "an HTTP request"}
"""How they start. A wrong port or a wrong TLS setting is the usual reason for a first PDU that is none."""
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)


class PeerAbortError(Exception):
    """The peer has sent A-ABORT."""


class ReleasedError(Exception):
    """The peer has asked for release. It ends whatever operation is running."""


class Connection:
    """Reading raises `EOFError` once the peer has closed, and `TimeoutError` once it has been silent.

    It also raises `PeerAbortError`, `ReleasedError`, `ProtocolError` and the socket's `OSError`.
    """

    def __init__(
        self, connected: socket.socket, idle_seconds: float, on_progress: OnProgress = lambda: None
    ) -> None:
        self._socket, self._on_progress = connected, on_progress
        self._file = connected.makefile("rb")
        self._buffer = memoryview(bytearray(_CHUNK_BYTES))
        self._left_in_pdu = self._context_id = self._message_id = 0
        self.is_within_message = False
        self.max_length = pdu.MAX_BYTES
        """The longest P-DATA-TF PDU that the peer takes."""
        self.set_timeout(idle_seconds)

    def set_timeout(self, seconds: float) -> None:
        self._socket.settimeout(seconds)

    def next_message_id(self) -> int:
        self._message_id = self._message_id % 0xFFFF + 1
        return self._message_id

    def says_anything(self) -> bool:
        """Wait for the first byte. Return False for a port check, which connects and closes."""
        try:
            return bool(self._file.peek(1))
        except ConnectionError:
            return False

    def has_input(self, within_seconds: float = 0) -> bool:
        """Return whether the peer has sent something, or has closed the connection."""
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(self._left_in_pdu or self._has_buffered() or poll.poll(1000 * max(within_seconds, 0)))

    def read_first_pdu(self, *expected: Type, deadline: float | None = None) -> tuple[Type, bytes]:
        """Return the type and body of the A-ASSOCIATE PDU. `deadline` is a time on the monotonic clock."""
        self._acknowledge_at_once()
        header = self._read_by(pdu.HEADER.size, deadline)
        kind, length = pdu.HEADER.unpack(header)
        if kind == Type.ABORT:
            raise PeerAbortError
        if kind not in expected:
            known = (name for start, name in _OTHER_PROTOCOLS.items() if header.startswith(start))
            raise ProtocolError(f"{next(known, 'something else')} came in place of a DICOM A-ASSOCIATE PDU")
        if length > pdu.MAX_BYTES:
            raise ProtocolError(f"the A-ASSOCIATE PDU is larger than {pdu.MAX_BYTES >> 20} MB, the limit")
        return Type(kind), self._read_by(length, deadline)

    def read_command(self) -> Message:
        """Read the next command set. If a data set follows it, `read_data_set` must come next."""
        self._acknowledge_at_once()
        command = b""
        for chunk in self._read_fragments(IS_COMMAND):
            if len(command := command + chunk) > _MAX_COMMAND_BYTES:
                raise ProtocolError(f"a command set is larger than {_MAX_COMMAND_BYTES >> 10} kB, the limit")
        return Message(self._context_id, decode_command(command))

    def read_data_set(self) -> Iterator[memoryview]:
        """Yield a data set of any size, in chunks. Each chunk is valid until the next is asked for."""
        self.is_within_message = True
        return self._read_fragments(0)

    def pdus_of(self, context_id: int, command_set: bytes, data_set: BinaryIO | None) -> Iterator[bytes]:
        """Yield the PDUs of a message, for `write`."""
        yield from pdu.data_pdus(context_id, IS_COMMAND, BytesIO(command_set), self.max_length)
        if data_set is not None:
            yield from pdu.data_pdus(context_id, 0, data_set, self.max_length)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:  # `sendall` would time the whole, and not each pause
            rest = rest[self._socket.send(rest) :]
            self._on_progress()

    def close(self, last_pdu: bytes = b"", linger_seconds: float = 0) -> None:
        """Send the last PDU and close.

        Closing with bytes unread resets the connection, and the peer might then miss our last PDUs. So what
        the peer still sends is read and dropped for `linger_seconds`.
        """
        deadline = time.monotonic() + linger_seconds
        with self._socket, self._file, suppress(OSError):
            self.set_timeout(linger_seconds)
            self._socket.sendall(last_pdu)
            self._socket.shutdown(socket.SHUT_WR)
            while self._socket.recv_into(self._buffer):
                self._wait_until(deadline)

    def _read_fragments(self, kind: int) -> Iterator[memoryview]:
        control = 0
        while not control & IS_LAST:
            length, control = self._read_pdv_header()
            if control & IS_COMMAND != kind:
                raise ProtocolError(
                    "a data set came that no command had announced"
                    if kind
                    else "a command came before the last fragment of a data set"
                )
            for start in range(0, length, _CHUNK_BYTES):
                chunk = self._buffer[: min(_CHUNK_BYTES, length - start)]
                if self._file.readinto(chunk) < len(chunk):
                    raise EOFError
                yield chunk
        self.is_within_message = False

    def _read_pdv_header(self) -> tuple[int, int]:
        """Return the length and the message control header of the next fragment."""
        while not self._left_in_pdu:
            self._left_in_pdu = self._read_data_pdu_header()
        if self._left_in_pdu < PDV_HEADER.size:
            raise ProtocolError("a P-DATA-TF PDU ends within a PDV's header")
        length, context_id, control = PDV_HEADER.unpack(self._read(PDV_HEADER.size))
        if not 2 <= length <= self._left_in_pdu - 4:
            raise ProtocolError("a PDV's length does not fit its PDU")
        if self.is_within_message and context_id != self._context_id:
            raise ProtocolError("a message changes its presentation context")
        self._left_in_pdu -= length + 4
        self._context_id, self.is_within_message = context_id, True
        return length - 2, control

    def _read_data_pdu_header(self) -> int:
        kind, length = pdu.HEADER.unpack(self._read(pdu.HEADER.size))
        if kind == Type.DATA:
            return int(length)
        if kind == Type.ABORT:
            raise PeerAbortError
        if kind != Type.RELEASE_RQ:
            raise ProtocolError(f"a PDU of type {kind:02X}H has no place in an open association")
        if self.is_within_message:
            raise ProtocolError("it asked for release before a message's last fragment")
        self._read(min(length, _CONTROL_PDU_BYTES))
        raise ReleasedError

    def _read(self, length: int) -> bytes:
        data = self._file.read(length)
        if len(data) < length:
            raise EOFError
        return data

    def _read_by(self, length: int, deadline: float | None) -> bytes:
        """Read what must be whole by the deadline, however steadily it trickles in."""
        data, timeout = bytearray(), self._socket.gettimeout()
        while len(data) < length:
            if deadline is not None:
                self._wait_until(deadline)
            if not (more := self._file.read1(length - len(data))):
                raise EOFError
            data += more
        self._socket.settimeout(timeout)
        return bytes(data)

    def _has_buffered(self) -> bool:
        timeout = self._socket.gettimeout()
        self._socket.setblocking(False)
        try:
            return bool(self._file.peek(1))
        except OSError as error:  # a broken connection counts as input, and the next read reports it
            return not isinstance(error, ssl.SSLWantReadError)
        finally:
            self._socket.settimeout(timeout)

    def _acknowledge_at_once(self) -> None:
        """DCMTK writes a PDU in two parts, and holds the second back until the first is acknowledged."""
        if _QUICK_ACK:
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

    def _wait_until(self, deadline: float) -> None:
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self.set_timeout(left)
