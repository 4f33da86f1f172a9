"""Receiving a C-STORE's data set straight into the store's scratch folder."""

import weakref
from typing import Self

from pynetdicom import _config, dimse_messages

from service.intake import REFUSALS, Intake
from workers.jobs.files import Spool


class Reception:
    """Stands in for pynetdicom's temporary file.

    An error while writing would abort the association and tell the sender nothing. So it is kept, the
    rest of the data set is passed over, and the sender gets a status that says what went wrong.
    """

    def __init__(self, intake: Intake) -> None:
        self.name = ""
        self._error: Exception | None = None
        try:
            self._spool = intake.spool()
        except REFUSALS as error:
            self._error = error
        else:
            self.name = str(self._spool.path)
            weakref.finalize(self, self._spool.close)

    @property
    def file(self) -> Self:
        return self

    def write(self, data: bytes | memoryview) -> None:
        if self._error is None:
            try:
                self._spool.write(data)
            except REFUSALS as error:
                self._error = error
                self._spool.close()

    def flush(self) -> None:
        """Nothing is buffered."""

    def close(self) -> None:
        if self.name:
            self._spool.close()

    def whole(self) -> Spool:
        """Raises whatever kept the data set from being written."""
        if self._error is not None:
            raise self._error
        return self._spool


def receive_into(intake: Intake) -> None:
    """For the whole process: accept every storage class, and receive to disk."""
    _config.UNRESTRICTED_STORAGE_SERVICE = True
    _config.STORE_RECV_CHUNKED_DATASET = True
    vars(dimse_messages)["NamedTemporaryFile"] = lambda **_: Reception(intake)
