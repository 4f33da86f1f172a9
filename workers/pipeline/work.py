"""What a profile's method is given, and what it gives back.

A method is `def compress(work: Work) -> Result`. It writes `work.output`, proves that file by reading
it back (see `verify`), and returns. To step aside it raises `DeclinedError`. That, a failed check and a
codec's error all become part of the report's reason, and the instance falls back to `lossless`, then to
being kept. A result that is no smaller than its input falls back too, unless it is `forced`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes, describe_depth
from workers.dicom.pixel_data.icons import decompress_icons
from workers.dicom.pixel_data.pixels import Pixels
from workers.heartbeat import beat
from workers.pipeline.models.angio import Suppression
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import Fidelity
from workers.pipeline.models.ultrasound import VideoQuality


class DeclinedError(Exception):
    """The method does not suit this instance. The message says why, in plain words, in lower case."""


@dataclass(frozen=True)
class Result:
    fidelity: Fidelity
    codec: str
    forced: bool = False
    """The user named this codec, so the result stands even if it is larger than the input."""
    video: VideoQuality | None = None
    max_error: int | None = None


@dataclass
class Work:
    source: Instance
    options: Options
    output: Path
    """A scratch name. Other temporary files may go beside it, through `tempfile`."""
    mask: NDArray[np.uint8] | None = None
    """Set by a segmenting method, at the source's size: 255 protected or top tier, 0 background."""
    suppression: Suppression | None = None
    """Reported even if the method then declines, unless it claims that pixels were changed."""
    notes: list[str] = field(default_factory=list)
    """Clauses for the report's reason."""
    original_reason: str | None = None
    """Why an `archive` result cannot give back the very file that came in."""
    fell_back: bool = False
    created_at: float | None = None
    """See `Recipe`."""

    @cached_property
    def pixels(self) -> Pixels:
        """Reading a frame shows the sandbox that work goes on; long steps that read none call `beat`."""
        return Pixels(self.source, on_frame=beat, strict=True)

    def changes(self) -> Changes:
        """The changes that any new transfer syntax needs, for a method to add its own to."""
        changes = Changes()
        describe_depth(changes, self.pixels)
        if omitted := decompress_icons(changes, self.source):
            raise UnreadablePixelsError(f"a result would lack {' and '.join(omitted)}")
        return changes
