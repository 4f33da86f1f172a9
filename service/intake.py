"""The one way in, for C-STORE, STOW-RS and uploads: check, route, sync, record, and only then acknowledge."""

import errno
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy.exc import DBAPIError

from service import routing
from service.config import Config
from service.routing import Override, OverrideForbiddenError, Sender
from workers import logs
from workers.dicom.errors import DicomError, LimitError
from workers.dicom.instance import Instance
from workers.jobs import arrivals, originals
from workers.jobs.actions import WrongStateError
from workers.jobs.arrivals import Origin
from workers.jobs.files import MB, DiskFullError, Spool
from workers.jobs.pulls import study_jobs
from workers.jobs.records import Door, Job
from workers.jobs.store import Store
from workers.pipeline.options import OptionError
from workers.pipeline.sandbox import Sandbox
from workers.tasks.bell import Bell

REFUSALS = (DicomError, OptionError, OverrideForbiddenError, DiskFullError, OSError, DBAPIError)
"""What taking an instance in may raise. `statuses` turns each into an answer."""


class OtherStudyError(DicomError):
    """The request named a study, and the instance is of another."""


class Intake:
    def __init__(self, config: Config, store: Store, bell: Bell) -> None:
        self._config, self._store, self._bell = config, store, bell

    def under(self, config: Config) -> "Intake":
        """With settings that have been reloaded."""
        return Intake(config, self._store.under(config), self._bell)

    def spool(self, max_mb: float | None = None) -> Spool:
        return Spool(self._store.files, (max_mb or self._config.limits.max_instance_mb) * MB)

    def require_size(self, size: int) -> None:
        if size > (most := self._config.limits.max_instance_mb) * MB:
            raise LimitError(f"it is larger than {most:,g} MB, the limit")

    def take(
        self,
        spool: Spool,
        door: Door,
        sender: Sender,
        override: Override | None = None,
        study: str | None = None,
    ) -> Job:
        """When this returns, the instance is safe."""
        self.require_size(spool.size)
        origin = Origin(door, sender.sender or sender.address)
        return self._record(spool.path, spool.finish(), origin, sender, override, study)

    def trial(self, parent: Job, sender: Sender, override: Override, sandbox: Sandbox) -> Job:
        """Run a stored original again, and forward nothing."""
        if not parent.has_original:
            raise WrongStateError("the job's original has been deleted")
        self._store.files.require_room()
        origin = Origin(Door.TRIAL, sender.sender or sender.address, parent.id)
        with TemporaryDirectory(dir=self._store.files.scratch) as folder:
            path = originals.copy(self._store, parent, sandbox, Path(folder))
            return self._record(path, parent.original_sha256, origin, sender, override, None)

    def _record(
        self,
        path: Path,
        sha256: str,
        origin: Origin,
        sender: Sender,
        override: Override | None,
        study: str | None,
    ) -> Job:
        with Instance(path) as instance:
            if study and instance.text("StudyInstanceUID") != study:
                raise OtherStudyError("it belongs to another study than the request names")
            if origin.door is Door.DICOM and (peer := self._moved_from(instance, sender)):
                origin, sender = Origin(Door.PULL, peer), replace(sender, sender=peer, peer=peer)
            if override and origin.door is not Door.TRIAL:  # a trial goes nowhere, so no rule need bind it
                override = routing.permitted(self._config, instance, sender, override)
            plan = routing.plan(self._config, instance, sender, override)
            if origin.door is Door.TRIAL:
                plan = replace(plan, destinations=())
            job = arrivals.record(self._store, instance, sha256, origin, plan)
        self._bell.announce(job)
        logs.info("instance received", job=job.id, door=origin.door, bytes=job.input_bytes, flag=job.flag)
        return job

    def _moved_from(self, instance: Instance, sender: Sender) -> str | None:
        study, uid = map(arrivals.storable, (instance.text("StudyInstanceUID"), instance.sop_instance_uid))
        return study_jobs.moved_from(self._store, study, uid, sender.calling_ae)


def is_out_of_room(error: BaseException) -> bool:
    if isinstance(error, DBAPIError):
        return "disk is full" in str(error.orig) or "No space left" in str(error.orig)
    return isinstance(error, DiskFullError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
