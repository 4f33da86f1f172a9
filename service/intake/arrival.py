"""An instance on its way into the intake, from a C-STORE or a pull."""

from collections.abc import Callable

from service.config.model import Config
from service.config.routing import Sender
from service.intake import statuses
from service.intake.ingest import REFUSALS, Intake
from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.net.retrieval.source import Refusal, Sink, StoppedError
from workers.storage.disk import Spool
from workers.tasks.publisher import Publisher


class Arrival:
    """After an error the rest of the file is passed over, so that its sender can be told."""

    def __init__(self, intake: Intake, channel: Channel, sender: Sender) -> None:
        self._intake, self._channel, self._sender = intake, channel, sender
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
            self._intake.take(self._spool, self._channel, self._sender)
        except Exception as error:  # noqa: BLE001 - the process's edge: the sender must hear of any failure
            statuses.log_refusal(error, self._channel, self._sender)
            status = statuses.status_of(error)
            return Refusal(status.dimse, status.detail)
        return None

    def close(self) -> None:
        if isinstance(self._spool, Spool):
            self._spool.close()


class PullIngest:
    def __init__(self, settings: Callable[[], Config], store: Store, publisher: Publisher) -> None:
        self._settings, self._intake = settings, Intake(settings(), store, publisher)

    def begin(self, peer: str) -> Sink:
        config = self._settings()
        if peer not in config.peers:  # a reload has just taken it away
            raise StoppedError
        sender = Sender(peer, config.peers[peer].ae_title, peer=peer)
        return Arrival(self._intake.under(config), Channel.PULL, sender)

    def ae_title(self) -> str:
        return self._settings().dicom.ae_title.strip()
