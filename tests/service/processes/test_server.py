import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import httpx
import pytest
import uvicorn
from fastapi import FastAPI, Request

from service.api.context import RequestWork
from service.processes import server
from tests.support.product.services import until
from workers.sandbox.process import Pool, Sandbox, StoppedError


def test_waiting_requests_hold_up_no_other_and_their_work_stops_when_their_clients_leave():
    app, waiting, stopped = FastAPI(), [], threading.Semaphore(0)

    @app.get("/slow")
    def slow(request: Request):
        RequestWork.of(request.scope).add(sandbox := Sandbox(pool))
        waiting.append(sandbox)
        with pytest.raises(StoppedError):
            sandbox.call(time.sleep, 600)
        stopped.release()

    @app.get("/quick")
    def quick():
        return "answered"

    settings = uvicorn.Config(app, http=server._Protocol, ws="none", log_config=None, limit_concurrency=100)
    serving, listening = server._Server(settings), socket.create_server(("127.0.0.1", 0))
    address = listening.getsockname()
    with ThreadPoolExecutor(1) as thread, closing(Pool(1)) as pool:
        thread.submit(serving.run, [listening])
        try:
            with ExitStack() as clients:
                for _ in range(48):
                    client = clients.enter_context(socket.create_connection(address))
                    client.sendall(b"GET /slow HTTP/1.1\r\nHost: localhost\r\n\r\n")
                until(lambda: len(waiting) == 48)
                assert (
                    httpx.get(f"http://127.0.0.1:{address[1]}/quick", trust_env=False, timeout=60).json()
                    == "answered"
                )
            assert all(stopped.acquire(timeout=60) for _ in waiting)
        finally:
            serving.should_exit = True
