"""An association's data transfer (PS3.8 9.3.5), with C-STORE streamed from the socket to the disk.

pynetdicom negotiates, releases and aborts, and serves every other message. Its own C-STORE copies each PDU
several times, polls from two threads and cannot answer a failed write with a status, so this module takes the
place of its PDU reader.
"""

import select
import socket
import ssl
import struct
from collections.abc import Callable

from pynetdicom.association import Association
from pynetdicom.pdu_primitives import P_DATA

from service.dimse.commands import StoreRequest
from service.dimse.reception import Reception

_DATA_PDU = 4
_COMMAND, _LAST = 1, 2
_PDU, _FRAGMENT = struct.Struct(">BxL"), struct.Struct(">LBB")
_TRANSFERRING, _CONNECTION_LOST, _INVALID_PDU = "Sta6", "Evt17", "Evt19"
_BUFFER_BYTES = 1 << 18
_MAX_HELD_BYTES = 16 << 20
"""For whatever is kept in memory: a command, or any other PDU or message."""
_LINGER_SECONDS = 0.05


class _MalformedError(Exception):
    """The peer has broken the protocol."""


class Transfer:
    """`begin` is given each request, with its transfer syntax."""

    def __init__(
        self,
        association: Association,
        connection: socket.socket,
        begin: Callable[[StoreRequest, str], Reception],
    ) -> None:
        self._association, self._connection, self._begin = association, connection, begin
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._unread, self._command = b"", bytearray()
        self._reception: Reception | None = None
        self._context = self._held = 0
        self._passed_on = False
        self._their_reader = association.dul._read_pdu_data

    def install(self) -> None:
        provider = self._association.dul
        vars(provider)["_read_pdu_data"] = self._read
        vars(provider.socket)["recv"] = self._recv

    def _read(self) -> None:
        provider = self._association.dul
        if not provider.event_queue.empty():  # the state is about to change
            return
        if provider.state_machine.current_state != _TRANSFERRING:
            self._their_reader()
            return
        self._association._reactor_checkpoint.clear()  # its thread has nothing to poll for meanwhile
        try:
            while self._read_pdu() and (self._reception or self._more_comes()):
                pass
        except _MalformedError:
            provider.event_queue.put(_INVALID_PDU)
        except OSError:
            provider.event_queue.put(_CONNECTION_LOST)
        finally:
            if self._reception:
                self._reception.close()
                self._reception = None
            provider._idle_timer.restart()
            self._association._reactor_checkpoint.set()

    def _more_comes(self) -> bool:
        if isinstance(self._connection, ssl.SSLSocket) and self._connection.pending():
            return True
        return bool(select.select([self._connection], [], [], _LINGER_SECONDS)[0])

    def _read_pdu(self) -> bool:
        """False if pynetdicom has been given something to do."""
        header = bytes(self._fill(_PDU.size))
        kind, left = _PDU.unpack(header)
        if kind != _DATA_PDU:
            self._unread = header
            self._their_reader()
            return False
        self._passed_on = False
        while left:
            length, context, control = _FRAGMENT.unpack(self._fill(_FRAGMENT.size))
            left -= length + 4
            if (
                left < 0
                or length < 2
                or (self._reception and (control & _COMMAND or context != self._context))
            ):
                raise _MalformedError
            self._context = context
            self._read_fragment(length - 2, control)
        return not self._passed_on or self._reception is not None

    def _read_fragment(self, length: int, control: int) -> None:
        if self._reception:
            for start in range(0, length, _BUFFER_BYTES):
                self._reception.write(self._fill(min(_BUFFER_BYTES, length - start)))
            if control & _LAST:
                self._answer(self._reception)
            return
        self._held += length
        if self._held > _MAX_HELD_BYTES:
            raise _MalformedError
        data = self._recv(length)
        if not control & _COMMAND:
            self._pass_on(control, data)
            return
        self._command += data
        if control & _LAST:
            self._on_command(bytes(self._command))
            self._command.clear()

    def _on_command(self, command: bytes) -> None:
        request, context = StoreRequest.parse(command), self._association._accepted_cx.get(self._context)
        if context is None or self._association.dimse.message is not None:
            raise _MalformedError
        self._held = 0
        if request is None:
            self._pass_on(_COMMAND | _LAST, command)
            return
        self._reception = self._begin(request, context.transfer_syntax[0])
        if not request.has_data_set:
            self._answer(self._reception)

    def _answer(self, reception: Reception) -> None:
        response, self._reception = reception.finish(), None
        fragment = _FRAGMENT.pack(len(response) + 2, self._context, _COMMAND | _LAST) + response
        self._connection.sendall(_PDU.pack(_DATA_PDU, len(fragment)) + fragment)

    def _pass_on(self, control: int, data: bytes) -> None:
        primitive = P_DATA()
        primitive.presentation_data_value_list.append((self._context, bytes([control]) + data))
        self._association.dimse.receive_primitive(primitive)
        self._passed_on = True

    def _recv(self, length: int) -> bytes:
        """Also for pynetdicom, which would read as much as a PDU claims to hold."""
        if length > _MAX_HELD_BYTES:
            raise OSError("the PDU is far larger than was agreed")
        data, self._unread = bytearray(self._unread), b""
        while len(data) < length:
            data += self._fill(min(_BUFFER_BYTES, length - len(data)))
        return bytes(data)

    def _fill(self, length: int) -> memoryview:
        """The next bytes, valid until the next call."""
        filled = 0
        while filled < length:
            count = self._connection.recv_into(self._buffer[filled:length])
            if not count:
                raise ConnectionResetError
            filled += count
        return self._buffer[:length]
