"""What every kind of destination offers."""

import ssl
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

from workers.delivery.settings import Destination


class UnreachableError(Exception):
    """The destination as a whole cannot be reached, or has stopped answering."""


class Verdict(Enum):
    TAKEN = auto()
    TRY_LATER = auto()
    TRY_ANOTHER_SYNTAX = auto()
    REFUSED = auto()


@dataclass(frozen=True)
class Answer:
    verdict: Verdict
    status: str | None = None
    """The peer's own: four hexadecimal digits from DICOM, three decimal ones from HTTP."""
    detail: str = ""


@dataclass(frozen=True)
class Parcel:
    """A Part 10 file whose meta information agrees with its data set."""

    path: Path
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    study_instance_uid: str
    series_instance_uid: str


@dataclass(frozen=True)
class Commitment:
    transaction_uid: str
    committed: frozenset[str]
    failed: Mapping[str, int]
    """Instance UIDs, each with its Failure Reason."""


OnCommitment = Callable[[Commitment], None]


class Transport(Protocol):
    """Keeps its connection between calls. Any method but `close` may raise `UnreachableError`."""

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        """Those of `syntaxes` that the peer takes, or may take, for this class."""

    def send(self, parcel: Parcel) -> Answer: ...

    def echo(self) -> None: ...

    def close(self) -> None: ...


def tls_context(destination: Destination) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=destination.tls_ca)
        if destination.tls_cert:
            context.load_cert_chain(destination.tls_cert, destination.tls_key)
    except OSError as error:
        raise UnreachableError(f"its TLS files cannot be used: {error}") from error
    return context
