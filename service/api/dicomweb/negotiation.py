"""What a client asks for: its query parameters, and the forms that its Accept header allows (PS3.18 8.7)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from pydantic import BaseModel, ModelWrapValidatorHandler, ValidationError, model_validator
from python_multipart.multipart import parse_options_header

from service.api.problems import ProblemError
from workers.codecs import syntaxes
from workers.forwarding import forms
from workers.forwarding.forms import Choice, Sources
from workers.forwarding.records import Form
from workers.pipeline.models.report import Fidelity

_ANY, _DEFAULT = "*", ""
_ONLY_BY_NAME = (*syntaxes.ANY_JPEGXL, syntaxes.ARCHIVE)
_NOT_ON_THE_WEB = (syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG)
_MAX_RANGES = 32
_WEIGHT = re.compile(rb"\d\.?\d*|\.\d+")
_MULTIPART_TYPES = (b"multipart/related", b"multipart/*", b"*/*")


class QueryParameters(BaseModel):
    """A query whose mistakes get 400, as the standard has it, where FastAPI would answer 422."""

    @model_validator(mode="wrap")
    @classmethod
    def _bad_request(cls, given: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        try:
            return validate(given)
        except ValidationError as error:
            raise ProblemError(400, "; ".join(f"{e['loc'][0]}: {e['msg']}" for e in error.errors())) from None


@dataclass(frozen=True)
class MediaRange:
    kind: bytes
    parameters: dict[bytes, bytes]
    weight: float

    @property
    def is_multipart(self) -> bool:
        return self.kind in _MULTIPART_TYPES

    @property
    def content_type(self) -> str:
        """Its own, or that of the parts inside multipart/related."""
        kind = self.parameters.get(b"type", b"*/*") if self.is_multipart else self.kind
        return kind.partition(b";")[0].strip().lower().decode("latin-1")

    @property
    def syntax(self) -> str:
        """Some clients put it inside the quotes of `type`."""
        inner = parse_options_header(self.parameters.get(b"type", b""))[1]
        return (inner | self.parameters).get(b"transfer-syntax", b"").decode("latin-1")

    def takes(self, media_type: str) -> bool:
        return not self.kind.startswith(b"multipart/") and self.takes_parts(media_type)

    def takes_parts(self, media_type: str) -> bool:
        """Alone, or inside multipart/related."""
        return self.content_type in (media_type, f"{media_type.partition('/')[0]}/*", "*/*")


def media_ranges(accept: str) -> list[MediaRange]:
    """Those of an Accept header that are acceptable at all, best first (RFC 9110 12.5.1)."""
    ranges, accept = (
        [],
        re.sub(r"(?<=/dicom) (?=json|xml)", "+", accept),
    )  # a plus in a query is read as a space
    for text in re.findall(r'(?:[^,"]|"[^"]*")+', accept.strip() or "*/*")[:_MAX_RANGES]:
        kind, parameters = parse_options_header(text.strip().encode("latin-1", "replace"))
        weight = parameters.get(b"q", b"")
        ranges.append(
            MediaRange(kind.strip().lower(), parameters, float(weight) if _WEIGHT.fullmatch(weight) else 1)
        )
    return sorted((each for each in ranges if each.weight), key=lambda each: -each.weight)


@dataclass(frozen=True)
class Wanted:
    multipart: bool
    syntaxes: tuple[str, ...]
    """Best first."""

    @classmethod
    def of(cls, accept: str, *, single: bool) -> "Wanted":
        """`single` allows a bare application/dicom."""
        served = []
        for each in media_ranges(accept):
            multipart = each.is_multipart and each.takes_parts("application/dicom")
            if multipart or (single and each.kind == b"application/dicom"):
                served.append((multipart, each.syntax))
        if not served:
            raise ProblemError(406, 'only multipart/related; type="application/dicom" is served here')
        best = served[0][0]
        return cls(best, tuple(syntax for multipart, syntax in served if multipart == best))

    def choices(self, instance: Sources, most_loss: Fidelity) -> Iterator[Choice]:
        """Best first. Where a syntax was left open, what cannot be decompressed comes as it is stored."""
        result = instance.result if instance.result and most_loss.allows(instance.result.fidelity) else None
        source = result or instance.unchanged
        if source is None:
            return
        stored = [
            Choice(Form.RESULT, file, (file.transfer_syntax,)) for file in (source, instance.original) if file
        ]
        stored = stored if source.fidelity is Fidelity.LOSSLESS else stored[:1]  # else it is another instance
        for syntax in self.syntaxes:
            if syntax == _ANY:
                yield from (
                    each for each in stored if each.syntaxes[0] not in _ONLY_BY_NAME + _NOT_ON_THE_WEB
                )
            named = syntaxes.EXPLICIT_LITTLE if syntax in (_ANY, _DEFAULT) else syntax
            yield from (each for each in stored if each.syntaxes[0] == named)
            if named in forms.UNCOMPRESSED:
                yield Choice(Form.UNCOMPRESSED, stored[-1].source, (named,))
            elif named in forms.RENDITIONS:
                yield Choice(Form.RENDITION, stored[-1].source, (named,), forced=True)
        if {_ANY, _DEFAULT} & set(self.syntaxes):
            yield from (each for each in stored if each.syntaxes[0] != syntaxes.ARCHIVE)
