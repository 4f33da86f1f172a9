"""An instance on its way into the intake, from a C-STORE or a pull."""

from service import statuses
from service.intake import REFUSALS, Intake
from service.routing import Sender
from workers.delivery.retrieval.source import Refusal
from workers.jobs.files import Spool
from workers.jobs.records import Door


class Arrival:
    """After an error the rest of the file is passed over, so that its sender can be told."""

    def __init__(self, intake: Intake, door: Door, sender: Sender) -> None:
        self._intake, self._door, self._sender = intake, door, sender
        self._spool: Spool | Exception
        try:
            self._spool = intake.spool()
        except REFUSALS as error:
            self._spool = error

    def write(self, data: bytes | memoryview) -> None:
        if isinstance(self._spool, Spool):
            try:
                self._spool.write(data)
            except REFUSALS as error:
                self.close()
                self._spool = error

    def finish(self) -> Refusal | None:
        """None only if the instance is safe."""
        try:
            if not isinstance(self._spool, Spool):
                raise self._spool
            self._intake.take(self._spool, self._door, self._sender)
        except Exception as error:  # noqa: BLE001 - the process's edge: the sender must hear of any failure
            statuses.log_refusal(error, self._door, self._sender)
            status = statuses.status_of(error)
            return Refusal(status.dimse, status.detail)
        return None

    def close(self) -> None:
        if isinstance(self._spool, Spool):
            self._spool.close()
