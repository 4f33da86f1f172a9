"""`pacspress serve`, and its parts: `api`, `listen` and `worker`."""

import os
import signal
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli import common
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, DicomPort, HttpPort, fail

if TYPE_CHECKING:
    from service.config.model import Config
    from service.processes.service import Service
    from service.processes.shared_config import SharedConfig
    from workers.jobs.storage.store import Store

Host = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="The address to listen on. [default: 127.0.0.1]")
]
Processes = Annotated[
    int | None,
    typer.Option(
        "--workers", min=1, max=256, metavar="N", help="Jobs at once. [default: one a core, up to 8]"
    ),
]


def serve(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    http_port: HttpPort = None,
    dicom_port: DicomPort = None,
    host: Host = None,
    workers: Processes = None,
) -> None:
    """Run the whole service on this machine."""
    flags = {"http.port": http_port, "dicom.port": dicom_port, "http.host": host, "dicom.host": host}
    shared, reload = _settings(config_file, flags | {"data": data, "workers.processes": workers})
    from service.processes.supervisor import supervise

    service = prepare(shared)
    typer.echo(service.banner)
    supervise(service.children, reload=reload)


def api(
    config_file: ConfigFile = None, data: DataFolder = None, http_port: HttpPort = None, host: Host = None
) -> None:
    """Run the HTTP side alone: API, DICOMweb and dashboard."""
    shared, reload = _settings(config_file, {"data": data, "http.port": http_port, "http.host": host})
    from service import network
    from service.processes import roles, service, supervisor

    with _starting(config := shared.current()) as store:
        service.require_credentials(config, store)
        listening = network.bind(config.http)
    typer.echo(f"pacspress answers HTTP on {network.place(listening)}")
    supervisor.supervise([roles.api(f"{_prefix()}api", shared, listening)], reload=reload)


def listen(
    config_file: ConfigFile = None, data: DataFolder = None, dicom_port: DicomPort = None, host: Host = None
) -> None:
    """Run the DICOM listener alone."""
    shared, reload = _settings(config_file, {"data": data, "dicom.port": dicom_port, "dicom.host": host})
    from service import network
    from service.processes import roles, supervisor

    with _starting(config := shared.current()):
        listening = network.bind(config.dicom)
    typer.echo(f"pacspress listens on {network.place(listening)} as {config.dicom.ae_title}")
    supervisor.supervise([roles.listener(f"{_prefix()}listener", shared, listening)], reload=reload)


def worker(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    queues: Annotated[
        str, typer.Option(metavar="LIST", help="Which work to take.")
    ] = "stills,video,delivery",
    workers: Processes = None,
) -> None:
    """Run workers alone, for some or all of the queues."""
    shared, reload = _settings(config_file, {"data": data, "workers.processes": workers})
    from service.processes import roles, supervisor
    from workers.jobs.records import Queue

    try:
        wanted = [Queue(name.strip()) for name in queues.split(",")]
    except ValueError:
        fail(f"--queues takes some of {', '.join(Queue)}, with commas between", WRONG_USAGE)
    with _starting(shared.current()):
        children = roles.workers(shared, _prefix(), wanted)
    typer.echo(f"pacspress works on {', '.join(wanted)}")
    supervisor.supervise(children, reload=reload)


def prepare(shared: "SharedConfig") -> "Service":
    from service.processes import service

    with _starting(shared.current()) as store:
        return service.prepare(shared, store)


def _settings(file: Path | None, flags: Mapping[str, object]) -> tuple["SharedConfig", Callable[[], None]]:
    """Those to start with, and what reloads them. It comes before the slow imports, to hold SIGHUP back."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until the supervisor can answer it
    from service.processes.reload import reload
    from service.processes.shared_config import SharedConfig

    shared = SharedConfig(common.load_config(file, flags))
    return shared, partial(reload, shared, file, flags)


def _prefix() -> str:
    """Makes process names unique among machines, and among commands on one."""
    return f"{socket.gethostname()}-{os.getpid()}-"


@contextmanager
def _starting(config: "Config") -> Iterator["Store"]:
    """The store is made or upgraded here, once, and closed again before any process is forked."""
    from service.config import checks
    from service.network import ListenError
    from service.processes.roles import StartError
    from workers import logs

    logs.configure(config.log_format, config.log_level)
    checks.log(config)
    store = common.open_store(config)
    try:
        yield store
    except (ListenError, StartError) as error:
        fail(error)
    except OSError as error:
        fail(f"{error.filename} cannot be used: {error.strerror}")
    finally:
        store.database.engine.dispose()
