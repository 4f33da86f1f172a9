"""What the routes work with."""

import pathlib
import shlex
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, TypeVar

from fastapi import Depends, Path, Request
from redis import Redis
from starlette.types import Scope

from service.api.access.auditing import Auditor
from service.api.reader import FileReader
from service.api.rebuilder import Rebuilder
from service.auth import tokens
from service.config.model import Config
from service.intake.ingest import Intake
from workers.catalog.reading import DamagedError
from workers.catalog.records import State
from workers.catalog.store import Store
from workers.jobs import queries
from workers.jobs.actions import NoSuchJobError
from workers.jobs.records import Job
from workers.maintenance import repair
from workers.reporting.disk_usage import DiskUsage
from workers.sandbox.process import Pool, Sandbox
from workers.storage.disk import MB
from workers.tasks import broker
from workers.tasks.publisher import Publisher

T = TypeVar("T")


class RequestWork:
    """The sandboxes that work for one request. The server stops them if its client leaves."""

    def __init__(self) -> None:
        self._sandboxes: list[weakref.ref[Sandbox]] = []
        self._is_stopped = False

    @classmethod
    def of(cls, scope: Scope) -> "RequestWork":
        work: RequestWork = scope.setdefault("state", {}).setdefault("work", cls())
        return work

    def add(self, sandbox: Sandbox) -> None:
        self._sandboxes.append(weakref.ref(sandbox))
        if self._is_stopped:
            sandbox.stop()

    def stop(self) -> None:
        self._is_stopped = True
        for sandbox in filter(None, [each() for each in self._sandboxes]):
            sandbox.stop()


@dataclass(frozen=True)
class Context:
    config: Config
    store: Store
    publisher: Publisher
    intake: Intake
    broker: Redis
    auditor: Auditor
    disk_usage: DiskUsage
    sandboxes: Pool
    reader: FileReader
    rebuilder: Rebuilder
    config_file: pathlib.Path | None
    calls: set[object] = field(default_factory=set)
    """One entry for each call that is under way."""
    work: RequestWork | None = None

    @classmethod
    def of(cls, config: Config, store: Store, config_file: pathlib.Path | None = None) -> "Context":
        publisher, sandboxes = Publisher(config), Pool(wait_seconds=120, spare=2)
        return cls(
            config,
            store,
            publisher,
            Intake(config, store, publisher),
            broker.client(config),
            Auditor(store),
            DiskUsage(store),
            sandboxes,
            FileReader(sandboxes, config.http.frame_cache_mb * MB),
            Rebuilder(),
            config_file,
        )

    @property
    def token_commands(self) -> tuple[str, str]:
        """Two commands that work in any folder: one shows the admin token, and one makes another token."""
        create = ["pacspress", "token", "create", "NAME", "--role", "admin", "--data", str(self.config.data)]
        create += ["--config", str(self.config_file)] if self.config_file else []
        return shlex.join(["cat", str(tokens.admin_file(self.store))]), shlex.join(create)

    def under(self, config: Config) -> "Context":
        """With settings that have been reloaded."""
        if config is self.config:
            return self
        return replace(self, config=config, store=self.store.under(config), intake=self.intake.under(config))

    def job(self, job_id: str) -> Job:
        """Raises `NoSuchJobError`."""
        job = queries.job(self.store, job_id) if job_id.isalnum() else None
        if job is None or job.instance.state is State.DELETED:
            raise NoSuchJobError
        return job

    def mending(self, job: Job, read: Callable[[Job], T]) -> T:
        """Return `read(job)`, where one file of a job is needed. If it is damaged, repair it first."""
        try:
            return read(job)
        except DamagedError:
            repair.mend(self.store, job.id, self.sandbox())
            return read(self.job(job.id))

    def sandbox(self) -> Sandbox:
        """Return a sandbox for one piece of work, which is called off if the request's client leaves."""
        sandbox = Sandbox(self.sandboxes)
        if self.work:
            self.work.add(sandbox)
        return sandbox


async def context_of(request: Request) -> Context:
    """A request keeps the settings that were in force when it came."""
    current: Callable[[], Context] = request.app.state.current_context
    return replace(current(), work=RequestWork.of(request.scope))


Here = Annotated[Context, Depends(context_of)]
JobId = Annotated[str, Path(alias="id", description="The job's id.")]
