"""How each error is answered, over HTTP and over DIMSE."""

from dataclasses import dataclass

from sqlalchemy.exc import DBAPIError

from service.config.routing import OverrideForbiddenError, Sender
from service.intake.ingest import OtherStudyError, is_out_of_room
from workers import logs
from workers.catalog.index.matching import QueryError
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import Channel
from workers.dicom.errors import DicomError, LimitError
from workers.jobs.actions import NoSuchJobError, WrongStateError
from workers.maintenance.trash import NoSuchEntryError
from workers.net.retrieval.matching import MatchError
from workers.pipeline.models.options import OptionError
from workers.pulls.actions import NoSuchPullError
from workers.storage.disk import DiskFullError

OUT_OF_RESOURCES, DOES_NOT_MATCH, CANNOT_UNDERSTAND = 0xA700, 0xA900, 0xC000
"""C-STORE's failures (PS3.4 B.2.3). Only after the first does a sender try again."""
NOT_AUTHORIZED = 0x0124
"""PS3.7 C.5.25."""

_ANSWERS: tuple[tuple[type[Exception], int, int], ...] = (
    (LimitError, 413, CANNOT_UNDERSTAND),
    (OtherStudyError, 409, DOES_NOT_MATCH),
    (DicomError, 400, CANNOT_UNDERSTAND),
    (QueryError, 400, CANNOT_UNDERSTAND),
    (OptionError, 422, CANNOT_UNDERSTAND),
    (OverrideForbiddenError, 403, NOT_AUTHORIZED),
    (NoSuchJobError, 404, CANNOT_UNDERSTAND),
    (NoSuchEntryError, 404, CANNOT_UNDERSTAND),
    (NoSuchPullError, 404, CANNOT_UNDERSTAND),
    (MatchError, 422, CANNOT_UNDERSTAND),
    (WrongStateError, 409, CANNOT_UNDERSTAND),
    (GoneError, 410, CANNOT_UNDERSTAND),
    (DamagedError, 500, OUT_OF_RESOURCES),
)
FORESEEN = (*(kind for kind, _, _ in _ANSWERS), DiskFullError, OSError, DBAPIError)


@dataclass(frozen=True)
class Status:
    http: int
    dimse: int
    detail: str


def status_of(error: BaseException) -> Status:
    for kind, http, dimse in _ANSWERS:
        if isinstance(error, kind):
            return Status(http, dimse, str(error))
    if is_out_of_room(error):
        return Status(
            507, OUT_OF_RESOURCES, str(error) if isinstance(error, DiskFullError) else "the disk is full"
        )
    if isinstance(error, DBAPIError):
        return Status(503, OUT_OF_RESOURCES, "the database does not answer")
    if isinstance(error, OSError):
        return Status(503, OUT_OF_RESOURCES, f"the data folder cannot be used: {error.strerror}")
    return Status(500, OUT_OF_RESOURCES, "an internal error; the log has its place")


def log_refusal(error: Exception, channel: Channel, sender: Sender) -> None:
    """Of an instance. Call it while the error is being handled, so that an unforeseen one has its place."""
    status, log = status_of(error), logs.warning if isinstance(error, FORESEEN) else logs.unforeseen
    who = {"door": channel, "sender": sender.sender or None, "address": sender.address}
    log("instance refused", **who, status=f"{status.dimse:04X}", cause=status.detail)
