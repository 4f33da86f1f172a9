"""Which form of an instance goes to which destination. docs/reference/forwarding.md shows these tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from workers.codecs import syntaxes
from workers.pipeline.models.report import Fidelity
from workers.sandbox.process import Sandbox

RENDITIONS = {
    syntaxes.JPEGLS_LOSSLESS: "jpegls",
    syntaxes.JPEG2000_LOSSLESS: "jpeg2000",
    syntaxes.RLE: "rle",
    syntaxes.HTJ2K_LOSSLESS: "htj2k",
    syntaxes.JPEGXL_LOSSLESS: "jpegxl",
}
"""The codec for each syntax that any pixels can be coded into without loss."""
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
    bytes: int | None = Field(default=None, description="The size of the file that went over the wire.")
    repairs: tuple[str, ...] = Field(default=(), description="What was repaired in order to send it.")
    omitted: tuple[str, ...] = Field(default=(), description="What this form lacks, such as a video's sound.")


@dataclass(frozen=True)
class StoredFile:
    """To read it, use `preparation.prepared`."""

    path: Path | None
    """None for an original that has been compacted."""
    sha256: str
    transfer_syntax: str
    fidelity: Fidelity
    fetch: Callable[[Sandbox, Path], Path] | None = field(default=None, compare=False)
    """Puts the file, checked, into a scratch folder. Without it, the file is read where it is."""
    is_archived_jpeg: bool = False


@dataclass(frozen=True)
class StoredInstance:
    """What the store has of one instance. Retention may have deleted the original."""

    sop_class_uid: str
    result: StoredFile | None
    original: StoredFile | None

    @property
    def unchanged(self) -> StoredFile | None:
        """A file with the pixels as they came."""
        lossless = self.result is not None and self.result.fidelity is Fidelity.LOSSLESS
        return self.original or (self.result if lossless else None)

    @property
    def received_syntax(self) -> str | None:
        return self.original.transfer_syntax if self.original else None

    def within(self, most_loss: Fidelity) -> "StoredInstance":
        allowed = self.result is not None and most_loss.allows(self.result.fidelity)
        return self if allowed else StoredInstance(self.sop_class_uid, None, self.original)


@dataclass(frozen=True)
class Choice:
    form: Form
    source: StoredFile
    syntaxes: tuple[str, ...]
    """Those that it may be sent in."""
    forced: bool = False
    """A rendition that is wanted even if it is larger than its source."""

    @property
    def is_unpacking(self) -> bool:
        """Baseline JPEG is got back from a coding that holds it."""
        wanted = (syntaxes.JPEG_BASELINE,)
        return self.form is Form.RENDITION and self.syntaxes == wanted != (self.source.transfer_syntax,)


def _result(instance: StoredInstance) -> StoredFile | None:
    return instance.result


def _original(instance: StoredInstance) -> StoredFile | None:
    return instance.original


def _least_changed(instance: StoredInstance) -> StoredFile | None:
    return instance.unchanged or instance.result


@dataclass(frozen=True)
class FormRule:
    form: Form
    description: str
    reference: str
    source: Callable[[StoredInstance], StoredFile | None]
    syntaxes: tuple[str, ...] = ()
    """None named: the source's own."""
    applies_to: Callable[[StoredFile], bool] = lambda _: True
    forced: bool = False


FORMS = (
    FormRule(Form.RESULT, "The job's result", "PS3.5 8.2", _result),
    FormRule(
        Form.RENDITION,
        "Of JPEG repacked as JPEG XL or archived, the very JPEG again",
        "PS3.5 8.2.15",
        _least_changed,
        (syntaxes.JPEG_BASELINE,),
        lambda stored: stored.transfer_syntax == syntaxes.JPEGXL_REPACKED or stored.is_archived_jpeg,
    ),
    FormRule(
        Form.RENDITION,
        "The original, coded without loss, if that is smaller",
        "PS3.5 8.2",
        _least_changed,
        tuple(RENDITIONS),
    ),
    FormRule(
        Form.RENDITION,
        "Of baseline JPEG, the same coefficients with better Huffman tables",
        "PS3.5 8.2.1",
        _least_changed,
        (syntaxes.JPEG_BASELINE,),
        lambda stored: stored.transfer_syntax == syntaxes.JPEG_BASELINE,
    ),
    FormRule(Form.ORIGINAL, "The instance as received", "PS3.5 10.1", _original),
    FormRule(
        Form.RENDITION,
        "Of an instance that came compressed, the same though it is larger",
        "PS3.5 8.2",
        _least_changed,
        tuple(RENDITIONS),
        lambda stored: stored.transfer_syntax not in syntaxes.NATIVE,
        forced=True,
    ),
    FormRule(Form.UNCOMPRESSED, "Explicit VR little endian", "PS3.5 A.2", _least_changed, UNCOMPRESSED[:1]),
    FormRule(Form.UNCOMPRESSED, "Implicit VR little endian", "PS3.5 10.1", _least_changed, UNCOMPRESSED[1:]),
)
"""Best first."""


def choices(instance: StoredInstance) -> Iterator[Choice]:
    """Every form that the instance can be had in, best first."""
    for rule in FORMS:
        source = rule.source(instance)
        if source is not None and rule.applies_to(source):
            yield Choice(rule.form, source, rule.syntaxes or (source.transfer_syntax,), rule.forced)
