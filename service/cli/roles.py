"""`pacspress serve`, and its parts: `api`, `listen` and `worker`."""

import os
import signal
import socket
import sys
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
    from workers.catalog.store import Store

Host = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="The address to listen on. [default: 127.0.0.1]")
]
Processes = Annotated[
    int | None,
    typer.Option(
        "--workers", min=1, max=256, metavar="N", help="Jobs at once. [default: one a core, up to 8]"
    ),
]
NoConfig = Annotated[
    bool, typer.Option("--no-config", help="Read no settings file, even if the store has run with one.")
]
_ADVICE = "Name the file with --config, or add --no-config to start without it"


def serve(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    http_port: HttpPort = None,
    dicom_port: DicomPort = None,
    host: Host = None,
    workers: Processes = None,
    no_config: NoConfig = False,
) -> None:
    """Run the whole service on this machine."""
    flags = {"http.port": http_port, "dicom.port": dicom_port, "http.host": host, "dicom.host": host}
    others = {"data": data, "workers.processes": workers}
    shared, reload = _settings(config_file, no_config, flags | others, listens=True)
    from service.processes.supervisor import supervise

    service = prepare(shared, no_config=no_config)
    typer.echo(service.banner)
    show_login(service.config, service.http)
    supervise(service.children, reload=reload)


def api(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    http_port: HttpPort = None,
    host: Host = None,
    no_config: NoConfig = False,
) -> None:
    """Run the HTTP side alone: API, DICOMweb and dashboard."""
    flags = {"data": data, "http.port": http_port, "http.host": host}
    shared, reload = _settings(config_file, no_config, flags)
    from service import network
    from service.auth import tokens
    from service.processes import roles, supervisor

    config = shared.current()
    with _starting(shared, no_config) as store:
        tokens.provide_admin(store)
        listening = network.bind(config.http)
    typer.echo(f"pacspress answers HTTP on {network.place(listening)}")
    show_login(config, listening)
    supervisor.supervise([roles.api(f"{_prefix()}api", shared, listening)], reload=reload)


def listen(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    dicom_port: DicomPort = None,
    host: Host = None,
    no_config: NoConfig = False,
) -> None:
    """Run the DICOM listener alone."""
    flags = {"data": data, "dicom.port": dicom_port, "dicom.host": host}
    shared, reload = _settings(config_file, no_config, flags, listens=True)
    from service import network
    from service.processes import roles, service, supervisor

    dicom = shared.current().dicom
    with _starting(shared, no_config):
        listening = network.bind(dicom)
    typer.echo(f"pacspress listens on {network.place(listening)} as {dicom.ae_title}")
    typer.echo(f"Senders: {service.senders(dicom)}")
    supervisor.supervise([roles.listener(f"{_prefix()}listener", shared, listening)], reload=reload)


def worker(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    queues: Annotated[
        str, typer.Option(metavar="LIST", help="Which work to take.")
    ] = "stills,video,delivery",
    workers: Processes = None,
    no_config: NoConfig = False,
) -> None:
    """Run workers alone, for some or all of the queues."""
    shared, reload = _settings(config_file, no_config, {"data": data, "workers.processes": workers})
    from service.processes import roles, supervisor
    from workers.jobs.records import Queue

    try:
        wanted = [Queue(name.strip()) for name in queues.split(",")]
    except ValueError:
        fail(f"--queues takes some of {', '.join(Queue)}, with commas between", WRONG_USAGE)
    with _starting(shared, no_config):
        children = roles.workers(shared, _prefix(), wanted)
    typer.echo(f"pacspress works on {', '.join(wanted)}")
    supervisor.supervise(children, reload=reload)


def prepare(shared: "SharedConfig", *, no_config: bool = False, advice: str = _ADVICE) -> "Service":
    """Make everything ready for `serve` or `demo`. `advice` is for a store whose settings are missing."""
    from service.cli.audit import store_errors
    from service.processes import service
    from workers.database.connection import Database

    with _start_errors(advice):
        service.require_unserved(shared.current().data)
    with store_errors():
        Database(shared.current()).require_sound()
    with _starting(shared, no_config, advice) as store:
        return service.prepare(shared, store)


def show_login(config: "Config", listening: socket.socket) -> None:
    """Say where the admin token is, and print a login link if a terminal shows it. A log gets no link."""
    from service import network
    from service.auth import tokens

    if not config.http.needs_login:
        return
    typer.echo(f"The admin token is in {common.printable(config.data / tokens.ADMIN)}")
    terminal = next((each for each in (sys.stdout, sys.stderr) if each and each.isatty()), None)
    if terminal is None:
        return
    with _opened(config) as store:
        if admin := tokens.admin(store):
            link = f"{network.url(config.http, listening)}/login?code={tokens.open_link(store, admin.sha256)}"
            typer.echo(f"Log in with this link, which works once, within an hour:\n  {link}", file=terminal)


def _settings(
    named: Path | None, no_config: bool, flags: Mapping[str, object], *, listens: bool = False
) -> tuple["SharedConfig", Callable[[], None]]:
    """Return the settings to start with, and what reloads them.

    This comes before the slow imports, to hold SIGHUP back.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until the supervisor can answer it
    from service.config import checks
    from service.processes.reload import reload
    from service.processes.shared_config import SharedConfig

    if named and no_config:
        fail("--no-config contradicts --config or PACSPRESS_CONFIG", WRONG_USAGE)
    file = None if no_config else common.site_file(named)
    config = common.load_config(file, flags, takes_file=not no_config)
    if refusal := checks.refusal(config, listens=listens):
        fail(refusal, WRONG_USAGE)
    shared = SharedConfig(config, file)
    return shared, partial(reload, shared, file, flags, listens=listens)


def _prefix() -> str:
    """Makes process names unique among machines, and among commands on one."""
    return f"{socket.gethostname()}-{os.getpid()}-"


@contextmanager
def _starting(shared: "SharedConfig", no_config: bool, advice: str = _ADVICE) -> Iterator["Store"]:
    """Make or upgrade the store, once. Refuse one that ran with a settings file, if none is given."""
    from service.config import checks
    from service.processes import settings_record
    from workers import logs
    from workers.codecs import bindings, required

    config, may_lack_file = shared.current(), shared.file is None and not no_config
    logs.configure(config.log_format, config.log_level)
    checks.log(config)
    try:
        required.require_bindings()
    except bindings.BindingError as error:
        common.fail(error)
    with _start_errors(advice):
        if may_lack_file:
            settings_record.require_none(config.data)
        with _opened(config) as store:
            if may_lack_file:
                settings_record.require_no_traces(config, store)
            yield store
            if shared.file:
                settings_record.write(store, shared.file)


@contextmanager
def _opened(config: "Config") -> Iterator["Store"]:
    """Open the store, and close its connections again, since no forked process may share them."""
    store = common.open_store(config)
    try:
        yield store
    finally:
        store.database.engine.dispose()


@contextmanager
def _start_errors(advice: str) -> Iterator[None]:
    from service.network import ListenError
    from service.processes.roles import StartError
    from service.processes.settings_record import SettingsMissingError

    try:
        yield
    except SettingsMissingError as error:
        fail(f"{error}, and none are given. {advice}")
    except (ListenError, StartError) as error:
        fail(error)
    except OSError as error:
        fail(f"{error.filename or 'the data folder'} cannot be used: {error.strerror}")
