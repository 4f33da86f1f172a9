"""One C-STORE: its data set into the store, and the status that answers it."""

from service import statuses
from service.dimse.commands import StoreRequest
from service.intake import REFUSALS, Intake
from service.routing import Sender
from workers import logs
from workers.dicom import writing
from workers.jobs.files import Spool
from workers.jobs.records import Door


class Reception:
    """After an error the rest of the data set is passed over, so that the sender can still be told."""

    def __init__(self, intake: Intake, sender: Sender, request: StoreRequest, syntax: str) -> None:
        self._intake, self._sender, self._request = intake, sender, request
        self._spool: Spool | Exception
        try:
            self._spool = intake.spool()
        except REFUSALS as error:
            self._spool = error
        self.write(writing.file_header(request.sop_class_uid, request.sop_instance_uid, syntax))

    def write(self, data: bytes | memoryview) -> None:
        if isinstance(self._spool, Spool):
            try:
                self._spool.write(data)
            except REFUSALS as error:
                self.close()
                self._spool = error

    def finish(self) -> bytes:
        """The response's command set. It says success only if the instance is safe."""
        try:
            if not isinstance(self._spool, Spool):
                raise self._spool
            self._intake.take(self._spool, Door.DICOM, self._sender)
        except Exception as error:  # noqa: BLE001 - the door's edge: the sender must hear of any failure
            status = statuses.status_of(error)
            log = logs.warning if isinstance(error, REFUSALS) else logs.unforeseen
            log(
                "instance refused",
                sender=self._sender.sender,
                status=f"{status.dimse:04X}",
                cause=status.detail,
            )
            return self._request.response(status.dimse, status.detail)
        finally:
            self.close()
        return self._request.response(0, "")

    def close(self) -> None:
        if isinstance(self._spool, Spool):
            self._spool.close()
