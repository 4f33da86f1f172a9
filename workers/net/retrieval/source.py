"""What every kind of peer offers to a pull. Nothing here changes anything at the peer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

Keys = Mapping[str, str]
"""Attributes by keyword, as text. In a query, an empty one asks for the value."""
STUDY_UID, SERIES_UID, INSTANCE_UID = "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"


class Level(StrEnum):
    STUDY = "STUDY"
    SERIES = "SERIES"
    IMAGE = "IMAGE"


class Method(StrEnum):
    MOVE = "C-MOVE"
    GET = "C-GET"
    WADO = "WADO-RS"


class SourceError(Exception):
    """The peer cannot be used now. The message says what to do, and holds no text of the peer's."""

    def __init__(self, cause: str, *, is_refusal: bool = False) -> None:
        super().__init__(cause)
        self.is_refusal = is_refusal
        """Waiting will not help: a setting must change, here or there."""


class QueryError(SourceError):
    """The peer was reached, but refused or did not answer this query."""


class StoppedError(Exception):
    """The caller has asked for the work to stop."""


@dataclass(frozen=True)
class Listed:
    """An instance that the peer says it holds."""

    series_uid: str
    uid: str
    sop_class_uid: str = ""
    modality: str = ""


@dataclass(frozen=True)
class Selection:
    """A study, one of its series, or some instances of that."""

    level: Level
    study_uid: str
    instances: Sequence[Listed]
    """Those that are known to be in it."""


@dataclass(frozen=True)
class Retrieval:
    """How a retrieval ended, by the peer's account."""

    offered: int = 0
    """The instances that it sent or failed to send."""
    failure: str | None = None
    is_unavailable: bool = False
    """The method will fail for every study."""
    was_cut_off: bool = False


@dataclass(frozen=True)
class Refusal:
    status: int
    """For the C-STORE's response."""
    cause: str


class Sink(Protocol):
    """Takes one Part 10 file."""

    def write(self, data: bytes | memoryview) -> None: ...

    def finish(self) -> Refusal | None: ...

    def close(self) -> None:
        """Called last, also where the file never became whole."""


@dataclass(frozen=True)
class Receiver:
    begin: Callable[[], Sink]
    """For what comes by C-GET or WADO-RS."""
    move_ae: str
    arrivals: Callable[[], int]
    """Grows as instances come by C-MOVE, which shows that a silent peer is working."""


class Source(Protocol):
    """For one thread at a time. It keeps its connection. Calls may raise `SourceError` and `StoppedError`."""

    methods: list[Method]
    """In the order in which to try them."""
    must_stop: Callable[[], bool]
    """Asked while a call waits or works."""

    def find(self, level: Level, keys: Keys, on_match: Callable[[Keys], None]) -> bool:
        """False if the peer says that it cut the answer short. Many do so without saying it."""

    def retrieve(self, method: Method, selection: Selection, receiver: Receiver) -> Retrieval: ...

    def close(self) -> None: ...


def is_uid(text: str) -> bool:
    """Wider than PS3.5 9.1, but never a wildcard, a list or a path, which would name other things too."""
    is_plain = all(each.isalnum() or each in ".-_" for each in text)
    return text.isascii() and is_plain and 0 < len(text) <= 128 and bool(text.strip("."))


def number(text: str | None) -> int | None:
    """A count in an answer. Archives that keep none give 0 or nothing."""
    return int(text) or None if text and text.isascii() and text.isdigit() and len(text) < 9 else None
