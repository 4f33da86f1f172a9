"""What each answer of a destination means for a delivery. docs/reference/forwarding.md shows these tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum


class Action(Enum):
    STORED = "Delivered, and confirmed"
    UNCONFIRMED = "Delivered, but not confirmed"
    DUPLICATE = "Delivered, but not confirmed; failed if the job is a UID conflict"
    RETRY = "Retried"
    ABORTED = "Retried; after two, in the next form"
    NEXT_FORM = "The next form is tried"
    UNCHANGED_FORM = "If its pixels were changed, the unchanged instance is tried; else failed"
    SUSPEND = "The whole destination waits, and is `unreachable`"
    READ_REPLY = "As the reply says of the instance"
    ASK_AGAIN = "Commitment is asked for again"
    RESEND = "The instance is sent again"
    FAIL = "Failed"

    @property
    def is_delivered(self) -> bool:
        return self in (Action.STORED, Action.UNCONFIRMED, Action.DUPLICATE)


@dataclass(frozen=True)
class Response:
    action: Action
    status: str | None = None
    """The peer's own: four hexadecimal digits from DICOM, three decimal ones from HTTP."""
    cause: str = ""
    """In our own words, and so fit for the log."""
    comment: str = ""
    """In the peer's words, which may name a patient."""

    @property
    def detail(self) -> str:
        return ". ".join(filter(None, [self.cause, self.comment]))


@dataclass(frozen=True)
class Status:
    codes: str
    """Separated by spaces; `x` stands for any digit."""
    meaning: str
    action: Action
    source: str

    def __contains__(self, code: object) -> bool:
        return any(
            len(pattern) == len(str(code))
            and all(wanted in ("x", digit) for wanted, digit in zip(pattern, str(code), strict=True))
            for pattern in self.codes.split()
        )


_AZURE = "Azure's DICOM conformance statement"

# In each table the first row that fits counts.
C_STORE = (
    Status("0000", "success", Action.STORED, "PS3.4 B.2.3"),
    Status("B000", "data elements coerced", Action.STORED, "PS3.4 B.2.3"),
    Status("B007", "stored, though the data set does not match its SOP class", Action.STORED, "PS3.4 B.2.3"),
    Status("B006", "elements discarded", Action.UNCONFIRMED, "PS3.4 B.2.3"),
    Status("Bxxx 0001 0107 0116", "a warning", Action.UNCONFIRMED, "PS3.7 C.4"),
    Status("0111", "it has an instance with this UID already", Action.DUPLICATE, "PS3.7 C.5"),
    Status("A7xx", "out of resources", Action.RETRY, "PS3.4 B.2.3"),
    Status("0110", "processing failure", Action.RETRY, "PS3.7 C.5"),
    Status("0213", "resource limitation", Action.RETRY, "PS3.7 C.5"),
    Status("Cxxx", "cannot understand", Action.NEXT_FORM, "PS3.4 B.2.3"),
    Status("A9xx", "the data set does not match its SOP class", Action.UNCHANGED_FORM, "PS3.4 B.2.3"),
    Status("0117", "invalid SOP instance", Action.FAIL, "PS3.7 9.1.1.1.9"),
    Status("0122", "SOP class not supported", Action.FAIL, "PS3.7 9.1.1.1.9"),
    Status("0124", "not authorized", Action.FAIL, "PS3.7 9.1.1.1.9"),
    Status("xxxx", "a failure", Action.FAIL, "PS3.7 C.5"),
)

HTTP = (
    Status("2xx", "success", Action.READ_REPLY, "PS3.18 10.5.3.1"),
    Status("3xx", "it has moved; correct `url`", Action.SUSPEND, "RFC 9110 15.4"),
    Status("401 403 407", "our credentials are missing or refused", Action.SUSPEND, "PS3.18 8.5"),
    Status("404 405 406 410 501", "there is no STOW-RS service at `url`", Action.SUSPEND, "PS3.18 8.5"),
    Status("429", "too many requests", Action.SUSPEND, "RFC 6585 4"),
    Status("424", "it cannot reach its own storage or keys", Action.SUSPEND, _AZURE),
    Status("502 503 507", "service unavailable", Action.SUSPEND, "PS3.18 8.5"),
    Status("408 504", "time-out", Action.RETRY, "RFC 9110 15.5.9, 15.6.5"),
    Status("400", "bad request", Action.NEXT_FORM, "PS3.18 10.5.3.1"),
    Status("415", "unsupported media type", Action.NEXT_FORM, "PS3.18 10.5.3.1"),
    Status("409", "conflict", Action.FAIL, "PS3.18 10.5.3.1"),
    Status("413", "too large", Action.FAIL, "PS3.18 8.5"),
    Status("4xx", "refused", Action.FAIL, "RFC 9110 15.5"),
    Status("xxx", "server error", Action.ABORTED, "RFC 9110 15.6"),
)

_AZURE_DUPLICATE = Status("B00E", "it has an instance with this UID already", Action.DUPLICATE, _AZURE)

STOW_WARNING = (
    Status("0000", "none", Action.STORED, "PS3.18 I.2.1"),
    Status("B000", "data elements coerced", Action.STORED, "PS3.18 I.2.1"),
    Status("B007", "stored, though the data set does not match its SOP class", Action.STORED, "PS3.18 I.2.1"),
    Status("0001", "stored, though a value is not valid", Action.STORED, _AZURE),
    Status("B006", "elements discarded", Action.UNCONFIRMED, "PS3.18 I.2.1"),
    _AZURE_DUPLICATE,
    Status("xxxx", "a warning", Action.UNCONFIRMED, "PS3.18 I.2.1"),
)

STOW_FAILURE = (
    Status("0111", "it has an instance with this UID already", Action.DUPLICATE, "PS3.7 C.5"),
    _AZURE_DUPLICATE,
    Status("B00F", "an instance with this UID is still being created there", Action.RETRY, _AZURE),
    Status("A7xx", "out of resources", Action.RETRY, "PS3.18 I.2.2"),
    Status("0110", "processing failure", Action.RETRY, "PS3.18 I.2.2"),
    Status("C122", "transfer syntax not supported", Action.NEXT_FORM, "PS3.18 I.2.2"),
    Status("Cxxx", "cannot understand", Action.NEXT_FORM, "PS3.18 I.2.2"),
    Status("A9xx", "the data set does not match its SOP class", Action.UNCHANGED_FORM, "PS3.18 I.2.2"),
    Status("0122", "SOP class not supported", Action.FAIL, "PS3.18 I.2.2"),
    Status("xxxx", "a failure", Action.FAIL, "PS3.18 I.2.2"),
)

COMMITMENT_FAILURE = (
    Status("0213", "resource limitation", Action.ASK_AGAIN, "PS3.3 C.14.1.1"),
    Status("0131", "duplicate transaction UID", Action.ASK_AGAIN, "PS3.3 C.14.1.1"),
    Status("0112", "no such instance", Action.RESEND, "PS3.3 C.14.1.1"),
    Status("0119", "it has this UID under another SOP class", Action.RESEND, "PS3.3 C.14.1.1"),
    Status("0122", "SOP class not supported", Action.RESEND, "PS3.3 C.14.1.1"),
    Status("xxxx", "processing failure", Action.RESEND, "PS3.3 C.14.1.1"),
)


def look_up(table: Sequence[Status], code: str) -> Status:
    return next((row for row in table if code in row), table[-1])


def hexadecimal(code: int) -> str:
    return f"{code:04X}"
