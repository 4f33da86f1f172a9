"""The forms in which an instance can be sent, best first."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from workers.codecs import syntaxes
from workers.delivery.settings import Destination
from workers.pipeline.report import Fidelity

RENDITIONS = {syntaxes.JPEGLS_LOSSLESS: "jpegls", syntaxes.JPEG2000_LOSSLESS: "jpeg2000", syntaxes.RLE: "rle"}
UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)


class Form(StrEnum):
    RESULT = "result"
    RENDITION = "rendition"
    """The original, coded without loss for this destination."""
    ORIGINAL = "original"
    UNCOMPRESSED = "uncompressed"


class Sent(BaseModel):
    """What a destination took."""

    model_config = ConfigDict(frozen=True)

    form: Form
    fidelity: Fidelity
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str


@dataclass(frozen=True)
class StoredFile:
    path: Path
    sha256: str
    transfer_syntax: str
    fidelity: Fidelity


@dataclass(frozen=True)
class Holding:
    """What the store has of one instance. Retention may have deleted the original."""

    sop_class_uid: str
    result: StoredFile | None
    original: StoredFile | None

    @property
    def unchanged(self) -> StoredFile | None:
        """A file with the pixels as they came."""
        lossless = self.result is not None and self.result.fidelity is Fidelity.LOSSLESS
        return self.original or (self.result if lossless else None)

    def syntaxes(self, destination: Destination) -> list[str]:
        """Every transfer syntax that `choices` may come to."""
        stored = [file.transfer_syntax for file in (self.result, self.original) if file]
        stored += [syntaxes.JPEG_BASELINE] if syntaxes.JPEGXL_REPACKED in stored else []
        wanted = [*stored, *RENDITIONS, *UNCOMPRESSED]
        return [syntax for syntax in dict.fromkeys(wanted) if permits(destination, syntax)]


@dataclass(frozen=True)
class Choice:
    form: Form
    source: StoredFile
    syntaxes: tuple[str, ...]
    """Those that it may be sent in."""
    forced: bool = False
    """A rendition that is wanted even if it is larger than its source."""


def permits(destination: Destination, syntax: str) -> bool:
    """A PACS may accept a syntax that its viewers cannot show, so acceptance alone is not enough."""
    if syntax in syntaxes.H264 + syntaxes.HEVC:
        return destination.fidelity is Fidelity.LOSSY
    if syntax in syntaxes.ANY_JPEGXL:
        return "jpegxl" in destination.codecs
    return syntax != syntaxes.ARCHIVE or "archive" in destination.codecs


def choices(holding: Holding, most_loss: Fidelity, accepted: Sequence[str]) -> Iterator[Choice]:
    """The result; else the original, coded without loss or as it came; else uncompressed."""
    result = holding.result if holding.result and most_loss.allows(holding.result.fidelity) else None
    if result and result.transfer_syntax in accepted:
        yield Choice(Form.RESULT, result, (result.transfer_syntax,))
    source = holding.unchanged or result
    if source is None:
        return
    if source.transfer_syntax == syntaxes.JPEGXL_REPACKED and syntaxes.JPEG_BASELINE in accepted:
        yield Choice(Form.RENDITION, source, (syntaxes.JPEG_BASELINE,))  # the very JPEG that was repacked
    if renditions := tuple(syntax for syntax in RENDITIONS if syntax in accepted):
        yield Choice(Form.RENDITION, source, renditions)
    if source is holding.original and source.transfer_syntax in accepted:
        yield Choice(Form.ORIGINAL, source, (source.transfer_syntax,))
    if renditions and source.transfer_syntax not in syntaxes.NATIVE:
        yield Choice(Form.RENDITION, source, renditions[:1], forced=True)
    yield from (Choice(Form.UNCOMPRESSED, source, (syntax,)) for syntax in UNCOMPRESSED if syntax in accepted)
