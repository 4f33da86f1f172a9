"""A peer's TCP or TLS connection, read in exact amounts."""

import select
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress

_CHUNK_BYTES = 1 << 18
_CLOSE_SECONDS = 1


class Connection:
    """Reading raises `EOFError` once the peer has closed, and `TimeoutError` once it has been idle."""

    def __init__(self, connected: socket.socket, address: str, idle_seconds: float) -> None:
        self.address = address
        self._socket, self._idle_seconds = connected, idle_seconds
        self._file = connected.makefile("rb")
        self._buffer = memoryview(bytearray(_CHUNK_BYTES))
        connected.settimeout(idle_seconds)

    def says_anything(self) -> bool:
        """False for a port check, which connects and closes."""
        try:
            return bool(self._file.peek(1))
        except ConnectionError:
            return False

    def has_input(self, within_seconds: float = 0) -> bool:
        """The peer has sent something, or has closed the connection."""
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return self._has_buffered() or bool(poll.poll(1000 * max(within_seconds, 0)))

    def _has_buffered(self) -> bool:
        self._socket.setblocking(False)
        try:
            return bool(self._file.peek(1))
        except ssl.SSLWantReadError:
            return False
        finally:
            self._socket.settimeout(self._idle_seconds)

    def read(self, length: int) -> bytes:
        data = self._file.read(length)
        if len(data) < length:
            raise EOFError
        return data

    def read_by(self, length: int, deadline: float) -> bytes:
        """For what must be whole by a time on the monotonic clock, however steadily it trickles in."""
        data = bytearray()
        while len(data) < length:
            self._wait_until(deadline)
            if not (more := self._file.read1(length - len(data))):
                raise EOFError
            data += more
        self._socket.settimeout(self._idle_seconds)
        return bytes(data)

    def chunks(self, length: int) -> Iterator[memoryview]:
        """Each is valid until the next is asked for."""
        for start in range(0, length, _CHUNK_BYTES):
            chunk = self._buffer[: min(_CHUNK_BYTES, length - start)]
            if self._file.readinto(chunk) < len(chunk):
                raise EOFError
            yield chunk

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def close(self, last_pdu: bytes) -> None:
        """Closing with bytes unread resets the connection, and the peer might then miss our last PDUs."""
        deadline = time.monotonic() + _CLOSE_SECONDS
        with self._socket, self._file, suppress(OSError):
            self._wait_until(deadline)
            self.send(last_pdu)
            self._socket.shutdown(socket.SHUT_WR)
            while self._socket.recv_into(self._buffer):
                self._wait_until(deadline)

    def _wait_until(self, deadline: float) -> None:
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._socket.settimeout(left)
