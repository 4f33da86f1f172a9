"""Which processes are alive. Each renews a key in the broker that would otherwise expire."""

import json
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, cast

from redis import Redis, RedisError

from workers import logs
from workers.tasks import broker

LISTENER, API = "listener", "api"
_NAMES = broker.key("processes")
_BEAT_SECONDS, _RETRY_SECONDS, _LIFE_SECONDS = 1.0, 0.1, 5


@dataclass(frozen=True)
class Process:
    name: str
    roles: Sequence[str]
    """The queues that it serves, or `listener`, or `api`."""
    job_id: str | None = None
    host: str = socket.gethostname()


def announce(client: Redis, describe: Callable[[], Process], stop: threading.Event) -> threading.Thread:
    thread = threading.Thread(target=_beat, args=(client, describe, stop), name="presence", daemon=True)
    thread.start()
    return thread


def _beat(client: Redis, describe: Callable[[], Process], stop: threading.Event) -> None:
    failures = 0
    while not stop.is_set():
        process = describe()
        try:
            commands = client.pipeline()
            commands.sadd(_NAMES, process.name)
            commands.set(_key(process.name), json.dumps(asdict(process)), ex=_LIFE_SECONDS)
            commands.execute()
            failures = 0
        except RedisError as error:
            failures += 1
            if failures == 20:
                logs.warning("the broker does not answer", cause=str(error))
        stop.wait(_RETRY_SECONDS if 0 < failures < 20 else _BEAT_SECONDS)
    with suppress(RedisError):
        client.delete(_key(describe().name))


def alive(client: Redis) -> list[Process]:
    """Raises `RedisError`."""
    names = sorted(name.decode() for name in cast(set[bytes], client.smembers(_NAMES)))
    records = cast(list[Any], client.mget([_key(name) for name in names])) if names else []
    if gone := [name for name, record in zip(names, records, strict=True) if record is None]:
        client.srem(_NAMES, *gone)
    return [Process(**json.loads(record)) for record in records if record]


def _key(name: str) -> str:
    return broker.key(f"process.{name}")
