"""`pacspress serve`, and its parts: `api`, `listen` and `worker`."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli import common
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, DicomPort, HttpPort, fail

if TYPE_CHECKING:
    from service.config import Config
    from service.processes.service import Service
    from workers.jobs.store import Store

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
    from service.processes.supervisor import supervise

    flags = {"http.port": http_port, "dicom.port": dicom_port, "http.host": host, "dicom.host": host}
    service = prepare(common.load_config(config_file, flags | {"data": data, "workers.processes": workers}))
    typer.echo(service.banner)
    supervise(service.children)


def api(
    config_file: ConfigFile = None, data: DataFolder = None, http_port: HttpPort = None, host: Host = None
) -> None:
    """Run the HTTP side alone: API, DICOMweb and dashboard."""
    from service import network
    from service.processes import cast, service, supervisor

    config = common.load_config(config_file, {"data": data, "http.port": http_port, "http.host": host})
    with _starting(config) as store:
        service.require_credentials(config, store)
        listening = network.bind(config.http)
    typer.echo(f"pacspress answers HTTP on {network.place(listening)}")
    supervisor.supervise([cast.api(f"{_prefix()}api", config, listening)])


def listen(
    config_file: ConfigFile = None, data: DataFolder = None, dicom_port: DicomPort = None, host: Host = None
) -> None:
    """Run the DICOM listener alone."""
    from service import network
    from service.processes import cast, supervisor

    config = common.load_config(config_file, {"data": data, "dicom.port": dicom_port, "dicom.host": host})
    with _starting(config):
        listening = network.bind(config.dicom)
    typer.echo(f"pacspress listens on {network.place(listening)} as {config.dicom.ae_title}")
    supervisor.supervise([cast.listener(f"{_prefix()}listener", config, listening)])


def worker(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    queues: Annotated[
        str, typer.Option(metavar="LIST", help="Which work to take.")
    ] = "stills,video,delivery",
    workers: Processes = None,
) -> None:
    """Run workers alone, for some or all of the queues."""
    from service.processes import cast, supervisor
    from workers.jobs.records import Queue

    try:
        wanted = [Queue(name.strip()) for name in queues.split(",")]
    except ValueError:
        fail(f"--queues takes some of {', '.join(Queue)}, with commas between", WRONG_USAGE)
    config = common.load_config(config_file, {"data": data, "workers.processes": workers})
    with _starting(config):
        children = cast.workers(config, _prefix(), wanted)
    typer.echo(f"pacspress works on {', '.join(wanted)}")
    supervisor.supervise(children)


def prepare(config: "Config") -> "Service":
    from service.processes import service

    with _starting(config) as store:
        return service.prepare(config, store)


def _prefix() -> str:
    """Makes process names unique among machines, and among commands on one."""
    return f"{socket.gethostname()}-{os.getpid()}-"


@contextmanager
def _starting(config: "Config") -> Iterator["Store"]:
    """The store is made or upgraded here, once, and closed again before any process is forked."""
    from service import config_warnings
    from service.network import ListenError
    from service.processes.cast import StartError
    from workers import logs

    logs.configure(config.log_format, config.log_level)
    config_warnings.log(config)
    store = common.open_store(config)
    try:
        yield store
    except (ListenError, StartError) as error:
        fail(error)
    except OSError as error:
        fail(f"{error.filename} cannot be used: {error.strerror}")
    finally:
        store.database.engine.dispose()
