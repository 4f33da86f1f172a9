"""pynetdicom's server, on a socket that is already bound, with limits that hold before any PDU is read."""

import socket
import ssl
import threading
from typing import Any

from pynetdicom.transport import ThreadedAssociationServer

from service.config import Dicom
from workers import logs

_HANDSHAKE_SECONDS = 10


class Server(ThreadedAssociationServer):
    daemon_threads = True

    def __init__(
        self, *arguments: Any, listening: socket.socket, door: Dicom, tls: ssl.SSLContext | None, **named: Any
    ) -> None:
        self._listening, self._door, self._tls = listening, door, tls
        super().__init__(*arguments, **named)

    def server_bind(self) -> None:
        if self.socket is not None:
            self.socket.close()
        self.socket = self._listening

    def server_activate(self) -> None:
        """The socket is listening already."""

    def service_actions(self) -> None:
        """pynetdicom would collect all garbage after every sixty connections, stalling each transfer."""

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not self._door.admits(client_address[0]):
            logs.warning("connection refused: address not allowed", address=client_address[0])
            return False
        # Past the limit, associations are still rejected politely. Far past it, there is no thread to spare.
        return threading.active_count() < 4 * self._door.max_associations + 32

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        """The handshake is made here, where a silent peer holds up no other."""
        try:
            request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            request.settimeout(min(self._door.idle_seconds, _HANDSHAKE_SECONDS))
            if self._tls:
                request = self._tls.wrap_socket(request, server_side=True)
            request.settimeout(self._door.idle_seconds)
        except OSError as error:
            logs.warning("connection refused: no TLS handshake", address=client_address[0], cause=str(error))
            request.close()
            return
        super().process_request_thread(request, client_address)
