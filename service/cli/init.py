"""`pacspress init`: a first configuration file."""

import ipaddress
import json
import re
import shlex
import socket
from collections.abc import Mapping, Sequence
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar
from urllib.parse import quote

import typer

from service.cli.common import WRONG_USAGE, fail, printable

if TYPE_CHECKING:
    from workers.settings.remote import Peer, RemoteSystem

System = TypeVar("System", bound="RemoteSystem")
app = typer.Typer(
    help="Write a configuration file to start from.", no_args_is_help=True, rich_markup_mode=None
)

NewFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The file to write. It is never overwritten.")
]
Scanners = Annotated[
    list[str] | None,
    typer.Option(
        "--scanner",
        metavar="AE@HOST",
        help="A scanner that may send, and ask for commitment. Repeat it for more. "
        "Add :PORT if it takes commitment reports on another port than 104.",
    ),
]
_SCANNER = re.compile(r"(?P<title>[^\\*?]+)@(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(:(?P<port>\d+))?", re.ASCII)


class Loss(StrEnum):
    """`Fidelity`, which is slow to import."""

    LOSSLESS = "lossless"
    DIAGNOSTICALLY_LOSSLESS = "diagnostically-lossless"
    LOSSY = "lossy"


_DELETES = (
    "A week after the PACS has taken an instance, pacspress reads it back, compares it, and then DELETES its "
    "own copy."
)
_ALLOW_DIMSE = (
    "At the PACS, allow the AE title PACSPRESS to store, and to retrieve by C-GET. If it has only C-MOVE, "
    "add PACSPRESS there as a destination, with this machine's address and port 11112, and let the PACS in "
    "under [dicom]. Until it gives copies back, nothing is deleted."
)
_ALLOW_WEB = (
    "At the PACS, allow our login to store by STOW-RS and to retrieve by WADO-RS. Until it gives copies "
    "back, nothing is deleted."
)
_ALLOW_FOLDER = "Files must still be in the folder then. If a program takes them away, set read_back = false."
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
    scanner: Scanners = None,
    config_file: NewFile = Path("pacspress.toml"),
) -> None:
    """Stand in front of a PACS: send it smaller files, and delete our copy."""
    from workers.settings.remote import Destination

    destination = system_at(Destination, pacs, "--pacs")
    changes = fidelity is not Loss.LOSSLESS
    values = {"url": pacs, "fidelity": fidelity.value, "changes": changes, "is_dimse": destination.is_dimse}
    scanners = _scanners(scanner)
    _write(config_file, "gateway.toml", values | _access(scanners, []))
    allow = _ALLOW_DIMSE if destination.is_dimse else _ALLOW_FOLDER if destination.folder else _ALLOW_WEB
    _advise(config_file, scanners, _SENDS[fidelity], _DELETES, allow, *[_KEEPS_CHANGED] * changes)


@app.command()
def archive(
    peer: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL", help="dicom://AE@host:port of a system that may search. Repeat it for more."
        ),
    ] = None,
    scanner: Scanners = None,
    config_file: NewFile = Path("pacspress.toml"),
) -> None:
    """Keep one small copy of each instance, and let viewers search and retrieve."""
    from workers.settings.remote import Peer

    peers = [system_at(Peer, url, "--peer") for url in dict.fromkeys(peer or ())]
    scanners = _scanners(scanner)
    _write(config_file, "archive.toml", _access(scanners, peers))
    over_dicom = [each.ae_title for each in peers if each.is_dimse]
    _advise(
        config_file,
        scanners,
        "An original's file is dropped once its very bytes have been rebuilt from the smaller result.",
        "Patients' names and IDs go into the database, so that they can be searched.",
        f"These peers may find, retrieve and ask for commitment: {', '.join(over_dicom)}."
        if over_dicom
        else "No peer may search over DICOM yet: add one under [peers].",
        "Web viewers use http://127.0.0.1:8080/dicom-web, with a token from `pacspress token create NAME`.",
    )


def system_at(kind: type[System], url: str, flag: str) -> System:
    from pydantic import ValidationError

    from workers.pipeline.models.options import explain

    try:
        return kind(url=url)
    except ValidationError as error:
        fail(explain(error, flag).replace(f"{flag} url", flag), WRONG_USAGE)


def _scanners(given: list[str] | None) -> list["Peer"]:
    from workers.settings.remote import Peer

    urls = []
    for text in given or ():
        found = _SCANNER.fullmatch(text.strip())
        title = found["title"].strip() if found else ""
        if not (found and 0 < len(title) <= 16 and title.isascii() and title.isprintable()):
            fail(
                f"--scanner takes AE@HOST or AE@HOST:PORT, such as ECHO1@10.1.2.3 or ECHO1@[fd00::3], not "
                f"{text!r}. An AE title has up to 16 ASCII characters, and no wildcard or backslash",
                WRONG_USAGE,
            )
        urls.append(f"dicom://{quote(title, safe='')}@{found['host']}:{found['port'] or 104}")
    return [system_at(Peer, url, "--scanner") for url in dict.fromkeys(urls)]


def _access(scanners: Sequence["Peer"], peers: Sequence["Peer"]) -> dict[str, object]:
    """Return the templates' values for who may connect. Only scanners open the listener, for peers too."""
    callers = [each for each in (*scanners, *peers) if each.is_dimse] if scanners else []
    addresses = list(dict.fromkeys(address for each in callers for address in _addresses(each)))
    taken: set[str] = set()
    return {
        "host": "::" if any(":" in address for address in addresses) else "0.0.0.0",
        "addresses": addresses,
        "titles": list(dict.fromkeys(each.ae_title for each in callers)),
        "peers": {_new_name(each, taken): each for each in peers},
        "scanners": {_new_name(each, taken): each for each in scanners},
    }


def _addresses(system: "Peer") -> list[str]:
    """Look a host up. A name that has IPv4 addresses gets only those, so the listener needs no IPv6."""
    host = system.parts.hostname or ""
    try:
        if re.fullmatch(r"[\d.]+|.*:.*", host):  # the resolver would read 10.1.2 as 10.1.0.2
            found = [ipaddress.ip_address(host)]
        else:
            found = [ipaddress.ip_address(each[4][0]) for each in socket.getaddrinfo(host, None)]
    except (OSError, ValueError):
        found = []
    if not found or any(each.is_unspecified for each in found):
        fail(f"no machine is known as {host}; give the IP address of {system.ae_title}", WRONG_USAGE)
    return [str(each) for each in [each for each in found if each.version == 4] or found]


def _new_name(system: "Peer", taken: set[str]) -> str:
    """Return a name for a [peers] table that is not in `taken`, and add it there."""
    stem = re.sub(r"[^a-z0-9]+", "-", (system.ae_title or system.parts.hostname or "").lower())[:48]
    names = (f"{stem.strip('-') or 'peer'}{f'-{number}' * (number > 1)}" for number in count(1))
    taken.add(name := next(name for name in names if name not in taken))
    return name


def _advise(config_file: Path, scanners: Sequence["Peer"], *sentences: str) -> None:
    flag = f"--config {shlex.quote(str(config_file))}"
    named = ", ".join(f"{each.ae_title} at {each.parts.hostname}" for each in scanners)
    for line in (
        f"Wrote {config_file}.",
        "",
        *sentences,
        f"These scanners may send, and ask for commitment: {named}."
        if scanners
        else "Only this machine can connect. For others, use --scanner AE@HOST, or see [dicom] in the file.",
        "",
        "Next:",
        f"  pacspress config check {flag}",
        f"  pacspress serve {flag}",
        "Then open the login link that it prints, and send to AE title PACSPRESS, port 11112.",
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
