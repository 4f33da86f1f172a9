"""`pacspress demo`."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.common import FAILED, DicomPort, HttpPort

if TYPE_CHECKING:
    from service.config.endpoints import Dicom, Http
    from service.processes.service import Service

_RULE = {"name": "demo: video and suppression", "profile": "auto", "allow_override": True}
_NEXT_STEPS = """
What to try next:
{activate}\
  pacspress estimate /path/to/studies   # what your own images would save
  pacspress init archive                # keep them for viewers, or stand in front of your PACS:
  pacspress init gateway --pacs dicom://PACS@pacs-host:104 --scanner ECHO1@scanner-host
The manual starts at docs/README.md."""


def demo(
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where images and jobs are kept.")] = Path(
        "pacspress-demo"
    ),
    http_port: HttpPort = None,
    dicom_port: DicomPort = None,
    keep_serving: Annotated[bool, typer.Option("--serve/--exit", help="What to do afterwards.")] = True,
) -> None:
    """Start the service, send it two samples, and show the saving."""
    from service.cli import common, roles
    from service.config.model import Config
    from service.processes.shared_config import SharedConfig
    from service.processes.supervisor import Child, supervise

    # Of the site's settings only the ports count, so that no sample can reach a real PACS.
    given = common.load_config(None, {"http.port": http_port, "dicom.port": dicom_port}, takes_file=False)
    endpoints = {name: {"port": _port(getattr(given, name))} for name in ("http", "dicom")}
    settings = {"data": data, "log_level": "warning", "log_format": "text", "rules": [_RULE], **endpoints}
    shared = SharedConfig(Config.model_validate(settings))
    service = roles.prepare(shared, advice="The demo needs a folder of its own: name one with --data")
    sender, status = Child("demo", lambda _: _show(service, keep_serving)), None

    def meanwhile() -> bool:
        nonlocal status
        if not sender.started_at:
            sender.start()
        status = sender.ended() if sender.pid else status
        return status is None or (keep_serving and status == 0)

    supervise(service.children, meanwhile)
    if status:
        raise typer.Exit(FAILED)


def _port(endpoint: "Http | Dicom") -> int:
    """The usual port, or a free one if that is taken and none was named."""
    from service import network

    if "port" not in endpoint.model_fields_set:
        try:
            network.bind(type(endpoint)()).close()
        except network.ListenError:
            return 0
    return endpoint.port


def _show(service: "Service", keep_serving: bool) -> None:
    from service.cli import roles
    from service.demo import DemoError

    try:
        _send_samples(service)
    except DemoError as error:
        typer.echo(f"pacspress: {error}", err=True)
        os._exit(FAILED)
    typer.echo(_NEXT_STEPS.format(activate=_activation()))
    if keep_serving:
        typer.echo(f"\n{service.banner}")
        roles.show_login(service.config, service.http)


def _activation() -> str:
    """The line that puts `pacspress` on the PATH, where `make demo` has run it from its own environment."""
    script = Path(sys.prefix, "bin", "activate")
    if shutil.which("pacspress") or not script.exists():
        return ""
    return f"  . {shlex.quote(os.path.relpath(script))}\n"


def _send_samples(service: "Service") -> None:
    from tempfile import TemporaryDirectory

    from service import demo, network
    from service.cli.files import summary
    from workers.catalog.store import Store
    from workers.settings.remote import Destination

    typer.echo("Sending a real ultrasound loop and a simulated angiogram by C-STORE ...")
    listener = Destination(url=f"dicom://PACSPRESS@{network.place(service.dicom)}", calling_ae="DEMO")
    uids = {"ultrasound loop (real)": demo.send(listener, demo.echo_loop())}
    with TemporaryDirectory() as folder:
        uids["angiogram (simulated)"] = demo.send(
            listener, demo.write_angiogram(Path(folder, "angiogram.dcm"))
        )
    store = Store.open(service.config)
    jobs = {name: demo.finished_job(store, uid) for name, uid in uids.items()}
    summary.show(list(jobs.items()))
    demo.require_promised_results(*jobs.values())
