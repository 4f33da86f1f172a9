"""What every kind of destination offers."""

import socket
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from workers.net.statuses import Response
from workers.settings.remote import RemoteSystem

_MAX_UNSENT_BYTES = 128 << 10
SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # The kernel would take megabytes at once, and a slow link would look silent while it drains them.
    (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _MAX_UNSENT_BYTES),
)
MARK_HEADER = "Pacspress-Site"
"""Carries a site's mark in its DICOMweb requests, and in its refusal of its own."""

OnProgress = Callable[[], None]
"""Called whenever the destination has taken some more bytes."""


class UnreachableError(Exception):
    """The destination as a whole cannot take instances now. The message holds no text of the peer's."""

    def __init__(self, cause: str, status: str | None = None, retry_after_seconds: float = 0) -> None:
        super().__init__(cause)
        self.status, self.retry_after_seconds = status, retry_after_seconds


class OwnSiteError(UnreachableError):
    """The other system has answered with this site's own mark."""

    def __init__(self) -> None:
        super().__init__("its url leads back to this same pacspress site; correct the url")


@dataclass(frozen=True)
class OutboundFile:
    """A Part 10 file whose meta information agrees with its data set."""

    path: Path
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    data_set_offset: int
    study_instance_uid: str = ""
    series_instance_uid: str = ""
    repairs: tuple[str, ...] = ()
    omitted: tuple[str, ...] = ()
    """What the stored instance holds and this file does not."""


class Transport(Protocol):
    """Keeps its connection between calls. `accepted`, `send` and `echo` may raise `UnreachableError`."""

    last_resort: tuple[str, ...]
    """Transfer syntaxes to use only when no other is taken."""

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        """Those of `syntaxes` that the peer takes, or may take, for this class."""

    def send(self, file: OutboundFile) -> Response: ...

    def echo(self) -> None: ...

    def close(self) -> None: ...


def tls_context(destination: RemoteSystem) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=destination.tls_ca)
        if destination.tls_cert:
            context.load_cert_chain(destination.tls_cert, destination.tls_key)
    except OSError as error:
        raise UnreachableError(f"its TLS files cannot be used: {error}") from error
    return context
