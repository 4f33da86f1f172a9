"""Which transfer syntaxes a destination's settings allow. It may accept one that its viewers cannot show."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from workers.codecs import syntaxes
from workers.forwarding import forms
from workers.forwarding.forms import Choice, Sources
from workers.forwarding.records import Form
from workers.settings.remote import Destination, SyntaxName


@dataclass(frozen=True)
class Family:
    """The transfer syntaxes behind one name of the setting `syntaxes`."""

    name: SyntaxName
    syntaxes: tuple[str, ...]
    codecs: tuple[str, ...]
    """Those that write them, as the option `codecs` names them; the usual one first."""
    is_rarely_read: bool = False
    """An instance that came in it is decoded for a destination that does not take it."""
    passes_through: bool = False
    """With `passthrough`, an instance that came in it goes unchanged."""

    @property
    def needs(self) -> str | None:
        """The setting without which even an instance that came in it is not sent so."""
        if self.passes_through:
            return "passthrough = true"
        return f'syntaxes = ["{self.name}"]' if self.is_rarely_read else None


FAMILIES = (
    Family("jpegls", (syntaxes.JPEGLS_LOSSLESS, syntaxes.JPEGLS_NEAR_LOSSLESS), ("jpegls",)),
    Family("jpeg2000", (syntaxes.JPEG2000_LOSSLESS, syntaxes.JPEG2000), ("jpeg2000",)),
    Family("rle", (syntaxes.RLE,), ("rle",)),
    Family("jpeg", (syntaxes.JPEG_BASELINE,), ("jpeg",)),
    Family("htj2k", (syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.HTJ2K), ("htj2k", "htj2k-rpcl")),
    Family("jpegxl", syntaxes.ANY_JPEGXL, ("jpegxl",), is_rarely_read=True, passes_through=True),
    Family("hevc", syntaxes.HEVC, ("hevc",), is_rarely_read=True, passes_through=True),
    Family("h264", syntaxes.H264, ("h264",), is_rarely_read=True, passes_through=True),
    Family("archive", (syntaxes.ARCHIVE,), (), is_rarely_read=True),
)
_FAMILY_OF = {syntax: family for family in FAMILIES for syntax in family.syntaxes}


def takes(destination: Destination, family: Family) -> bool:
    return family.name in destination.allowed_syntaxes


def takes_as_it_came(destination: Destination, syntax: str) -> bool:
    family = _FAMILY_OF.get(syntax)
    if family is None or not family.is_rarely_read:
        return True
    return takes(destination, family) or passes_through(destination, syntax)


def passes_through(destination: Destination, received_syntax: str | None) -> bool:
    family = _FAMILY_OF.get(received_syntax or "")
    return destination.passthrough and (
        family.passes_through if family else received_syntax in syntaxes.VIDEO
    )


def allowed_choices(instance: Sources, destination: Destination) -> Iterator[Choice]:
    """Best first. The instance as received is always among them, if only as a last resort."""
    choices = list(forms.choices(instance))
    if passes_through(destination, instance.received_syntax):
        choices.sort(
            key=lambda each: each.source != instance.original or each.form not in (Form.RESULT, Form.ORIGINAL)
        )
    for choice in choices:
        if allowed := tuple(each for each in choice.syntaxes if _allows(destination, instance, choice, each)):
            yield replace(choice, syntaxes=allowed)


def _allows(destination: Destination, instance: Sources, choice: Choice, syntax: str) -> bool:
    family = _FAMILY_OF.get(syntax)
    if choice.form is not Form.RENDITION:
        is_recoded = choice.form is Form.RESULT and choice.source != instance.original
        return family is None or not is_recoded or takes(destination, family)
    # Unpacking gives the very JPEG that a scanner sent.
    return family is not None and (choice.is_unpacking or takes(destination, family))
