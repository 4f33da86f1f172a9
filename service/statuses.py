"""How each error is answered, over HTTP and over DIMSE."""

from dataclasses import dataclass

from sqlalchemy.exc import DBAPIError

from service.intake import OtherStudyError, is_out_of_room
from workers.dicom.errors import DicomError, LimitError
from workers.jobs.actions import NoSuchJobError, WrongStateError
from workers.jobs.files import DiskFullError
from workers.pipeline.options import OptionError

OUT_OF_RESOURCES, DOES_NOT_MATCH, CANNOT_UNDERSTAND = 0xA700, 0xA900, 0xC000
"""C-STORE's failures (PS3.4 B.2.3). Only after the first does a sender try again."""

_ANSWERS: tuple[tuple[type[Exception], int, int], ...] = (
    (LimitError, 413, CANNOT_UNDERSTAND),
    (OtherStudyError, 409, DOES_NOT_MATCH),
    (DicomError, 400, CANNOT_UNDERSTAND),
    (OptionError, 422, CANNOT_UNDERSTAND),
    (NoSuchJobError, 404, CANNOT_UNDERSTAND),
    (WrongStateError, 409, CANNOT_UNDERSTAND),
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
