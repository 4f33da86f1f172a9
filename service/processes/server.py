"""Serving the application with uvicorn."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Callable
from pathlib import Path
from typing import cast

import anyio.to_thread
import uvicorn
from starlette.types import Scope
from uvicorn.protocols.http.h11_impl import H11Protocol

from service import app
from service.api.context import Context, RequestWork
from service.config.model import Config
from workers.catalog.store import Store
from workers.tasks import presence

_STOP_SECONDS = 3
_GRACE_SECONDS = 1
"""Viewers drop requests all the time, and to let a short call end costs less than to replace its child."""


class _Protocol(H11Protocol):
    """Closes a connection whose headers never end, and stops a request's work when its client leaves."""

    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_headers()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._await_headers()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._deadline:
            self._deadline.cancel()
        if self.cycle and not self.cycle.response_complete:
            self.loop.call_later(_GRACE_SECONDS, RequestWork.of(cast(Scope, self.cycle.scope)).stop)
        super().connection_lost(exc)

    def _await_headers(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = self.loop.call_later(self.config.timeout_keep_alive, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Every connection may have a thread, so that those which wait for a frame hold up no other."""
        limiter = anyio.to_thread.current_default_thread_limiter()
        limiter.total_tokens += self.config.limit_concurrency or 0
        await super().startup(sockets)


def run(
    current: Callable[[], Config],
    config_file: Path | None,
    listening: socket.socket,
    name: str,
    stop: threading.Event,
) -> None:
    config = current()
    http, context = config.http, Context.of(config, Store.open(config), config_file)
    settings = uvicorn.Config(
        app.create(context, current),
        http=_Protocol,
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,  # a query may hold an accession number
        proxy_headers=False,
        server_header=False,
        limit_concurrency=http.max_connections,
        timeout_keep_alive=max(1, round(http.idle_seconds)),
        timeout_graceful_shutdown=_STOP_SECONDS,
        h11_max_incomplete_event_size=1 << 18,
        ssl_certfile=http.tls_cert,
        ssl_keyfile=http.tls_key,
        ssl_ca_certs=str(http.tls_client_ca) if http.tls_client_ca else None,
        ssl_cert_reqs=ssl.CERT_REQUIRED if http.tls_client_ca else ssl.CERT_NONE,
    )
    server = _Server(settings)

    def stop_when_asked() -> None:
        stop.wait()
        server.should_exit = True

    threading.Thread(target=stop_when_asked, daemon=True).start()
    if config.store.compact:
        threading.Thread(target=context.reader.preload, daemon=True).start()
    beats = presence.announce(context.broker, lambda: presence.Process(name, [presence.API]), stop)
    server.run([listening])
    stop.set()
    context.auditor.wrong_tokens.end_period()
    beats.join(1)
