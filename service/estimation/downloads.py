"""Fetching single instances from a peer into a scratch folder, with no service."""

from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from service import network
from service.config.model import Config
from service.config.routing import Sender
from service.estimation.sampling import UnavailableError
from service.intake.statuses import OUT_OF_RESOURCES
from service.scp.listener import Server
from service.scp.services import SUCCESS, UNRECOGNIZED_OPERATION, Storage
from service.scp.transfer import ContextResult, FixedResponse, Service
from workers.net.dimse.messages import Command, Request
from workers.net.retrieval.source import Level, Listed, Method, Receiver, Refusal, Selection, Source
from workers.settings.remote import Peer
from workers.storage.disk import MB


class Downloader:
    """C-GET comes first, since C-MOVE needs the listener's port, and so cannot run beside the service."""

    def __init__(self, config: Config, peer: Peer, source: Source) -> None:
        self._config, self._source = config, source
        self._move_ae = peer.pull_move_ae or config.dicom.ae_title.strip()
        self._methods = sorted(source.methods, key=lambda method: method is Method.MOVE)
        self._wanted: tuple[str, Path] | None = None
        self._is_listening = False

    def download(self, study_uid: str, instance: Listed, scratch: Path) -> Path:
        """Raises `UnavailableError` and `SourceError`."""
        target, causes = scratch / "fetched.dcm", []
        receiver = Receiver(lambda: self._sink(target), self._move_ae, lambda: 0)
        for method in self._methods:
            try:
                if method is Method.MOVE:
                    self._listen()
            except network.ListenError as error:
                causes.append(f"C-MOVE needs the listener's port, so stop the service meanwhile ({error})")
                continue
            self._wanted = (instance.uid, target)
            ending = self._source.retrieve(method, Selection(Level.IMAGE, study_uid, [instance]), receiver)
            self._wanted = None
            if target.exists():
                return target
            causes.append(ending.failure or f"it answered {method} with success, but nothing came")
        raise UnavailableError("; and ".join(causes))

    def begin(self, sender: Sender, request: Request, context: ContextResult) -> Service:
        """Only the instance asked for is taken: nothing here is kept, so a scanner must not succeed."""
        if request.command is not Command.C_STORE:
            status = SUCCESS if request.command is Command.C_ECHO else UNRECOGNIZED_OPERATION
            return FixedResponse(request.response(status))
        if (wanted := self._wanted) is None or wanted[0] != request.sop_instance_uid:
            return FixedResponse(request.response(OUT_OF_RESOURCES, "pacspress is only estimating"))
        return Storage(self._sink(wanted[1]), request, context.transfer_syntax)

    def _sink(self, target: Path) -> "_File":
        return _File(target, self._config.limits.max_instance_mb)

    def _listen(self) -> None:
        if not self._is_listening:
            config = self._config.model_copy(update={"peers": {}, "destinations": {}})
            Server(lambda: config, self, network.bind(config.dicom)).start()
            self._is_listening = True


class _File:
    """It gets its name once it is whole."""

    def __init__(self, target: Path, max_mb: float) -> None:
        self._target, self._partial, self._max_mb = target, target.with_name(uuid4().hex), max_mb
        self._file = self._partial.open("wb")
        self._refusal: Refusal | None = None

    def write(self, data: bytes | memoryview) -> None:
        if self._file.tell() + len(data) > self._max_mb * MB:
            self._refusal = Refusal(OUT_OF_RESOURCES, f"it is larger than {self._max_mb:,g} MB, the limit")
        elif self._refusal is None:
            self._file.write(data)

    def finish(self) -> Refusal | None:
        self._file.close()
        if self._refusal is None:
            self._partial.rename(self._target)
        return self._refusal

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        self._partial.unlink(missing_ok=True)
