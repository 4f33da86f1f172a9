"""How a worker takes in what it pulls by C-GET or WADO-RS: through the intake, like anything else."""

from collections.abc import Callable

from service.config.model import Config
from service.config.routing import Sender
from service.intake.arrival import Arrival
from service.intake.ingest import Intake
from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.net.retrieval.source import Sink, StoppedError
from workers.tasks.publisher import Publisher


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
