"""How a worker takes in what it pulls by C-GET or WADO-RS: through the intake, like anything else."""

from collections.abc import Callable

from service.arrival import Arrival
from service.config import Config
from service.intake import Intake
from service.routing import Sender
from workers.delivery.retrieval.source import Sink, StoppedError
from workers.jobs.records import Door
from workers.jobs.store import Store
from workers.tasks.bell import Bell


class PullInlet:
    def __init__(self, settings: Callable[[], Config], store: Store, bell: Bell) -> None:
        self._settings, self._intake = settings, Intake(settings(), store, bell)

    def begin(self, peer: str) -> Sink:
        config = self._settings()
        if peer not in config.peers:  # a reload has just taken it away
            raise StoppedError
        sender = Sender(peer, config.peers[peer].ae_title, peer=peer)
        return Arrival(self._intake.under(config), Door.PULL, sender)

    def ae_title(self) -> str:
        return self._settings().dicom.ae_title.strip()
