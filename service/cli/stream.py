"""`pacspress stream`."""

import re
import time
from pathlib import Path
from typing import Annotated

import typer

from service.cli.common import WRONG_USAGE, fail, pairs

_OUR_SDP = re.compile(rb"v=0\r\no=.*\r\ns=pacspress\r\n")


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
    from service.cli.files.batch import require_codecs
    from workers.codecs.video.rtp import Target
    from workers.pipeline.models.options import OptionError
    from workers.pipeline.ultrasound.streaming import StreamError, broadcast

    try:
        target = Target.parse(url)
    except ValueError as error:
        fail(error, WRONG_USAGE)
    if target.scheme == "rtp" and not _is_free(sdp):
        fail(
            f"{sdp} exists and is not an SDP file that pacspress wrote; name another with --sdp", WRONG_USAGE
        )
    require_codecs()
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
    """Whether nothing is lost by writing there: only an earlier description of ours may be overwritten."""
    try:
        if path.is_char_device() or path.is_fifo():  # such as /dev/stdout
            return True
        if path.is_symlink() or not path.exists():
            return not path.is_symlink()
        with path.open("rb") as file:
            return _OUR_SDP.match(file.read(1024)) is not None
    except OSError:
        return False
