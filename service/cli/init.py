"""`pacspress init`: a first configuration file."""

import json
import re
import shlex
from collections.abc import Mapping
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from service.cli.common import WRONG_USAGE, fail, printable

if TYPE_CHECKING:
    from workers.delivery.settings import RemoteSystem

System = TypeVar("System", bound="RemoteSystem")
app = typer.Typer(
    help="Write a configuration file to start from.", no_args_is_help=True, rich_markup_mode=None
)

NewFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The file to write. It is never overwritten.")
]


class Loss(StrEnum):
    """`Fidelity`, which is slow to import."""

    LOSSLESS = "lossless"
    DIAGNOSTICALLY_LOSSLESS = "diagnostically-lossless"
    LOSSY = "lossy"


_DELETES = "A week after the PACS has confirmed an instance, pacspress DELETES its own copy."
_KEEPS_CHANGED = (
    "Changed images get new UIDs, and the PACS never gets their originals. Those are NOT deleted, so the "
    "data folder grows until you set after_loss = true. Judge the results on your own images first."
)
_SENDS = {
    Loss.LOSSLESS: "The PACS gets unchanged pixels, in JPEG-LS or JPEG.",
    Loss.DIAGNOSTICALLY_LOSSLESS: "The PACS gets angiograms with their background suppressed.",
    Loss.LOSSY: "The PACS gets ultrasound loops as H.264 video, and suppressed angiograms. "
    "Check that your viewers play DICOM video.",
}


@app.command()
def gateway(
    pacs: Annotated[
        str, typer.Option(metavar="URL", help="dicom://AE@host:port, a DICOMweb root, or file:///folder.")
    ],
    fidelity: Annotated[
        Loss, typer.Option(case_sensitive=False, help="The most loss that it is to get.")
    ] = Loss.LOSSLESS,
    config_file: NewFile = Path("pacspress.toml"),
) -> None:
    """Stand in front of a PACS: send it smaller files, and delete our copy."""
    from workers.delivery.settings import Destination

    destination = system_at(Destination, pacs, "--pacs")
    changes = fidelity is not Loss.LOSSLESS
    values = {"url": pacs, "fidelity": fidelity.value, "changes": changes, "is_dimse": destination.is_dimse}
    _write(config_file, "gateway.toml", values)
    _advise(config_file, _SENDS[fidelity], _DELETES, *[_KEEPS_CHANGED] * changes)


@app.command()
def archive(
    peer: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL", help="dicom://AE@host:port of a system that may search. Repeat it for more."
        ),
    ] = None,
    config_file: NewFile = Path("pacspress.toml"),
) -> None:
    """Keep one small copy of each instance, and let viewers search and retrieve."""
    from workers.delivery.settings import Peer

    peers: dict[str, Peer] = {}
    for each in (system_at(Peer, url, "--peer") for url in dict.fromkeys(peer or ())):
        stem = re.sub(r"[^a-z0-9]+", "-", (each.ae_title or each.parts.hostname or "").lower())[:48].strip(
            "-"
        )
        names = (f"{stem or 'peer'}{f'-{number}' * (number > 1)}" for number in count(1))
        peers[next(name for name in names if name not in peers)] = each
    _write(config_file, "archive.toml", {"peers": peers})
    over_dicom = [name for name, each in peers.items() if each.is_dimse]
    _advise(
        config_file,
        "An original's file is dropped once its very bytes have been rebuilt from the smaller result.",
        "Patients' names and IDs go into the database, so that they can be searched.",
        f"These peers may find, retrieve and ask for commitment: {', '.join(over_dicom)}."
        if over_dicom
        else "No peer may search over DICOM yet: add one under [peers].",
        "Web viewers use http://127.0.0.1:8080/dicom-web.",
    )


def system_at(kind: type[System], url: str, flag: str) -> System:
    from pydantic import ValidationError

    from workers.pipeline.models.options import explain

    try:
        return kind(url=url)
    except ValidationError as error:
        fail(explain(error, flag).replace(f"{flag} url", flag), WRONG_USAGE)


def _advise(config_file: Path, *sentences: str) -> None:
    flag = f"--config {shlex.quote(str(config_file))}"
    for line in (
        f"Wrote {config_file}.",
        "",
        *sentences,
        "",
        "Next:",
        f"  pacspress config check {flag}",
        f"  pacspress serve {flag}",
        "Then send to AE title PACSPRESS, port 11112, and watch http://127.0.0.1:8080/.",
        "For systems on other machines, set `host` under [dicom] first.",
    ):
        typer.echo(printable(line))


def _write(path: Path, template: str, values: Mapping[str, object]) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader(__package__),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    text = templates.get_template(f"{template}.jinja").render(values)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        fail(f"{path} exists, and is left as it is; name another file with --config", WRONG_USAGE)
    except OSError as error:
        fail(f"{path} cannot be written: {error.strerror}")
