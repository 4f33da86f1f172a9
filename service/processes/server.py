"""Serving the application with uvicorn."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Callable
from pathlib import Path

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from service import app
from service.api.context import Context
from service.config.model import Config
from workers.catalog.store import Store
from workers.tasks import presence

_STOP_SECONDS = 3


class _Protocol(H11Protocol):
    """uvicorn would wait for ever on a client that never finishes its headers."""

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
        super().connection_lost(exc)

    def _await_headers(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = self.loop.call_later(self.config.timeout_keep_alive, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()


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
    server = uvicorn.Server(settings)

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
