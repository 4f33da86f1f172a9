"""The one way in, for C-STORE, STOW-RS and uploads: check, route, sync, record, and only then acknowledge."""

import errno
from dataclasses import replace
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from service.config import routing
from service.config.model import Config
from service.config.routing import Override, OverrideForbiddenError, Sender
from service.intake import decoded
from workers import logs
from workers.catalog import reading, resolver
from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.database.connection import storable
from workers.dicom.errors import DicomError, LimitError
from workers.dicom.instance import Instance
from workers.forwarding import returned_copies
from workers.intake import arrivals
from workers.intake.arrivals import Origin
from workers.jobs.actions import WrongStateError
from workers.jobs.records import Job
from workers.net.dimse.messages import Request
from workers.net.retrieval.source import Sink
from workers.pipeline.models.options import OptionError
from workers.pulls import study_jobs
from workers.sandbox.process import Sandbox
from workers.storage.disk import MB, DiskFullError, Spool
from workers.tasks.publisher import Publisher

REFUSALS = (DicomError, OptionError, OverrideForbiddenError, DiskFullError, OSError, DBAPIError)
"""What taking an instance in may raise. `statuses` turns each into an answer."""


class OtherStudyError(DicomError):
    """The request named a study, and the instance is of another."""


class Intake:
    def __init__(self, config: Config, store: Store, publisher: Publisher) -> None:
        self._config, self._store, self._publisher = config, store, publisher

    def under(self, config: Config) -> "Intake":
        """With settings that have been reloaded."""
        return Intake(config, self._store.under(config), self._publisher)

    def spool(self, max_mb: float | None = None) -> Spool:
        return Spool(self._store.disk, (max_mb or self._config.limits.max_instance_mb) * MB)

    def returned_copy(self, sender: Sender, request: Request) -> Sink | None:
        """Return where a C-STORE goes if it brings a copy that is being read back, and so is no arrival."""
        return returned_copies.sink_for(self._store, sender.calling_ae, request)

    def require_size(self, size: int) -> None:
        if size > (most := self._config.limits.max_instance_mb) * MB:
            raise LimitError(f"it is larger than {most:,g} MB, the limit")

    def take(
        self,
        spool: Spool,
        channel: Channel,
        sender: Sender,
        override: Override | None = None,
        study: str | None = None,
    ) -> Job:
        """When this returns, the instance is safe."""
        self.require_size(spool.size)
        origin = Origin(channel, sender.sender or sender.address)
        return self._record(spool.path, spool.finish(), origin, sender, override, study)

    def trial(self, parent: Job, sender: Sender, override: Override, sandbox: Sandbox) -> Job:
        """Run a stored original again, and forward nothing."""
        store, sha256 = self._store, parent.instance.original_sha256
        if not parent.instance.has_original:
            raise WrongStateError("the job's original has been deleted")
        store.disk.require_room()
        origin = Origin(Channel.TRIAL, sender.sender or sender.address, parent.id)
        with reading.opened_original(
            store, resolver.with_same_original(store, parent.instance), sandbox
        ) as path:
            return self._record(path, sha256, origin, sender, override, None)

    def _record(
        self,
        path: Path,
        sha256: str,
        origin: Origin,
        sender: Sender,
        override: Override | None,
        study: str | None,
    ) -> Job:
        with Instance(path, is_new=True) as instance:
            if study and instance.text("StudyInstanceUID") != study:
                raise OtherStudyError("it belongs to another study than the request names")
            is_decoded = origin.channel is Channel.DICOM and decoded.is_suspected(self._config, instance)
            if origin.channel is Channel.DICOM and (peer := self._moved_from(instance, sender)):
                origin, sender = Origin(Channel.PULL, peer), replace(sender, sender=peer, peer=peer)
            if origin.channel is Channel.TRIAL:  # it is not forwarded, so no rule restricts its options
                route = replace(routing.route(self._config, instance, sender, override), destinations=())
            else:
                route = routing.permitted_route(self._config, instance, sender, override or Override())
            job = arrivals.record(self._store, instance, sha256, origin, route)
        self._publisher.announce(job)
        if is_decoded:
            decoded.note(self._store, sender)
        size, flag = job.instance.input_bytes, job.instance.flag
        logs.info("instance received", job=job.id, door=origin.channel, bytes=size, flag=flag)
        return job

    def _moved_from(self, instance: Instance, sender: Sender) -> str | None:
        study, uid = map(storable, (instance.text("StudyInstanceUID"), instance.sop_instance_uid))
        return study_jobs.moved_from(self._store, study, uid, sender.calling_ae)


def is_out_of_room(error: BaseException) -> bool:
    if isinstance(error, DBAPIError):
        return "disk is full" in str(error.orig) or "No space left" in str(error.orig)
    return isinstance(error, DiskFullError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
