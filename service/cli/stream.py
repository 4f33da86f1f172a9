"""`pacspress stream`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from service.cli.common import WRONG_USAGE, fail, pairs


def stream(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An ultrasound loop in DICOM.")],
    url: Annotated[
        str, typer.Argument(metavar="URL", help="rtp://HOST:PORT, or rtsp://HOST[:PORT]/PATH to publish.")
    ],
    sdp: Annotated[
        Path,
        typer.Option(metavar="FILE", dir_okay=False, help="Where to describe an RTP stream for players."),
    ] = Path("stream.sdp"),
    delay: Annotated[
        float,
        typer.Option(min=0, max=3600, metavar="SECONDS", help="Wait first, so that a player can start."),
    ] = 0,
    repeat: Annotated[
        int, typer.Option(min=0, metavar="N", help="How often to play the loop; 0 plays it until Ctrl-C.")
    ] = 1,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="An option of ultrasound-stream, such as qp=26."),
    ] = None,
) -> None:
    """Send a loop in real time, as RTP or to an RTSP server."""
    from workers.codecs.video.rtp import Target
    from workers.pipeline.models.options import OptionError
    from workers.pipeline.ultrasound.streaming import StreamError, broadcast

    try:
        target = Target.parse(url)
    except ValueError as error:
        fail(error, WRONG_USAGE)
    if target.scheme == "rtp" and not _is_free(sdp):
        fail(f"{sdp} exists and is not an SDP file; name another with --sdp", WRONG_USAGE)
    try:
        with broadcast(file, pairs(settings or [])) as video:
            if target.scheme == "rtp":
                sdp.write_bytes(video.description(target).encode())
                typer.echo(f"Play it with: ffplay -protocol_whitelist file,rtp,udp {sdp}")
            time.sleep(delay)
            typer.echo(f"Sent {video.send(target, repeat)} frames to {target}")
    except OptionError as error:
        fail(error, WRONG_USAGE)
    except StreamError as error:
        fail(f"{file} cannot be streamed: {error}")
    except OSError as error:
        fail(f"{error.filename or file}: {error.strerror}")
    except KeyboardInterrupt:
        typer.echo("Stopped")


def _is_free(path: Path) -> bool:
    """Only an earlier description may be overwritten."""
    try:
        if not path.is_file():
            return True
        with path.open("rb") as file:
            return file.read(3) in (b"", b"v=0")
    except OSError:
        return False
