"""The Redis-protocol broker. It carries ids and heartbeats, and may be wiped at any time."""

import re

from celery import Celery
from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from workers.jobs.records import Queue
from workers.settings.store import StoreSettings, own_broker_socket

COMPRESS, DELIVER = "pacspress.compress", "pacspress.deliver"
PULL = "pacspress.pull"
LOW_PRIORITY = 9
"""For the jobs of pulls. Celery keeps their messages in a second list, read when the first is empty."""
_PRIORITY_SEPARATOR = "\x06\x16"
_TIMEOUT_SECONDS = 3


def key(name: Queue | str) -> str:
    return f"pacspress.{name}"


def has_messages(connected: Redis, queue: Queue) -> bool:
    """Raises `RedisError`."""
    return bool(connected.exists(key(queue), f"{key(queue)}{_PRIORITY_SEPARATOR}{LOW_PRIORITY}"))


def url(settings: StoreSettings) -> str:
    given = settings.broker_url
    return given.get_secret_value() if given else f"unix://{own_broker_socket(settings.data)}"


def client(settings: StoreSettings) -> Redis:
    """It fails at once when the broker is down, since every caller has a way to go on without it."""
    timeouts = {"socket_timeout": _TIMEOUT_SECONDS, "socket_connect_timeout": _TIMEOUT_SECONDS}
    return Redis.from_url(url(settings), retry=Retry(NoBackoff(), 1), **timeouts)


def celery_app(settings: StoreSettings) -> Celery:
    address = re.sub("^unix://", "redis+socket://", url(settings))
    if address.startswith("rediss://") and "ssl_cert_reqs" not in address:  # kombu would not verify
        address += ("&" if "?" in address else "?") + "ssl_cert_reqs=required"
    app = Celery("pacspress", set_as_current=False, fixups=[])
    app.conf.update(
        broker_read_url=address,
        broker_write_url=address,
        # Leases in the database bring back lost work, so the broker need not remember what it handed out.
        broker_transport_options={"ack_emulation": False, "socket_timeout": 10, "socket_connect_timeout": 3},
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        task_ignore_result=True,
        task_publish_retry=False,
        # No limit is needed: a solo worker takes one message, runs it, and only then asks for the next.
        worker_prefetch_multiplier=0,
        worker_enable_remote_control=False,
        worker_disable_rate_limits=True,
    )
    return app
