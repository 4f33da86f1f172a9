"""A worker's side of calls. It answers them beside its jobs, so that no client waits for a job to end."""

import os
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import asdict
from typing import Any, cast

from redis import Redis

from workers.catalog.store import Store
from workers.pipeline import profiles
from workers.pipeline.models.report import Outcome
from workers.sandbox import isolated, remote
from workers.sandbox.process import Pool, Sandbox
from workers.tasks import calls
from workers.tasks.calls import Answer, Call, Request

_NICENESS = 5
"""Between the listener, for which a scanner is waiting, and the jobs, for which nobody is."""
_IDLE_SECONDS = 600
_LISTEN_SECONDS = 1


class Answerer:
    """Answers one call at a time, in a child that starts with the first call and ends when none come."""

    def __init__(self, store: Callable[[], Store], client: Redis) -> None:
        self._store, self._client = store, client
        self._pool = Pool(
            1, preload=remote.pipeline.in_worker, niceness=_NICENESS, idle_seconds=_IDLE_SECONDS
        )

    def step(self) -> None:
        """Answer the oldest call, if one comes within a second. Raises `RedisError` and `OSError`."""
        disk = self._store().disk
        calls.remove_abandoned(disk)
        popped = cast(Any, self._client.bzpopmin([calls.WAITING], _LISTEN_SECONDS))
        if popped is None:
            return
        call = Call(disk, popped[1].decode())
        try:
            call.request.rename(call.taken)
            if answer := self._follow(call):
                calls.write_whole(call.answer, answer)
                commands = self._client.pipeline()
                commands.rpush(call.answered_key, "")
                commands.expire(call.answered_key, calls.KEY_SECONDS)
                commands.execute()
        except FileNotFoundError:
            pass  # the caller has left, or another worker has the call

    def _follow(self, call: Call) -> Answer | None:
        """Do the work, and show that it goes on. Return None if the caller leaves meanwhile."""
        sandbox = Sandbox(self._pool)
        work = self._pool.submit(lambda _: self._answer(sandbox, call))
        try:
            while not wait([work], calls.STEP_SECONDS).done:
                if call.is_abandoned():
                    return None
                os.utime(call.taken)
        finally:
            sandbox.stop()
            wait([work])
        return work.result()

    def _answer(self, sandbox: Sandbox, call: Call) -> Answer:
        try:
            request = Request.model_validate_json(call.taken.read_bytes())
            work = _compress if request.action == "compress" else _restore
            return Answer(report=work(sandbox, call, request))
        except calls.REFUSALS as error:
            return Answer.refusing(error)


def _compress(sandbox: Sandbox, call: Call, request: Request) -> dict[str, Any]:
    recipe = profiles.recipe(request.profile, request.options, request.name)
    report = isolated.compress(sandbox, call.input, call.output, recipe)
    if report.outcome is Outcome.KEPT:
        call.input.replace(call.output)
    return report.model_dump(mode="json")


def _restore(sandbox: Sandbox, call: Call, request: Request) -> dict[str, Any]:
    restore = isolated.restore_original if request.action == "original" else isolated.decompress
    restored = restore(sandbox, call.input, call.output)
    lost = isolated.lost_pixels(sandbox, call.input, call.folder)
    return {"outcome": "restored", **asdict(restored), "lost_pixels": lost}
