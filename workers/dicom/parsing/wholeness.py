"""Whether a file is a whole instance, where its data set does not simply end with its last element."""

from workers.dicom.errors import CutShortError, DicomError, MalformedError, NotDicomError
from workers.dicom.parsing.dataset import PIXEL_TAGS, DataSet
from workers.dicom.parsing.headers import Headers
from workers.dicom.parsing.meta import LONGEST_TEXT_BYTES
from workers.dicom.parsing.pixel_coding import Parsed, native_bytes
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import UNDEFINED, Element

_MEDIA_DIRECTORY = "1.2.840.10008.1.3.10"


def judge(instance: Parsed, found: DataSet, headers: Headers, findings: Findings) -> str | None:
    """Raise `DicomError` unless the instance can be taken. Gives why it cannot be written anew, if so."""
    pixels = next((found.elements[tag] for tag in PIXEL_TAGS if tag in found.elements), None)
    problem, has_rest = found.problem, found.rest < headers.size
    ends_early = pixels is not None and _ends_early(pixels)
    whole = pixels is not None and (has_rest or ends_early) and _has_every_frame(instance, pixels)
    if ends_early and not whole:
        if found.rest + 8 > headers.padding_start:
            raise CutShortError("the file is cut short: its pixel data ends before the last frame does")
        problem = MalformedError("the pixel data holds something other than fragments")
    if isinstance(problem, CutShortError) and not whole:
        raise problem
    _require_identity(instance, problem)
    if problem is not None and not whole:
        return str(problem)
    if pixels is None and "BitsAllocated" in instance and findings.omissions():
        return "its pixel data may be in a part whose reading is in doubt"
    if has_rest:  # zeros after too few samples may be the missing ones
        padding = (problem is None and (whole or pixels is None)) or _is_half_delimiter(found, headers)
        findings.note(Repair.PADDING if padding else Repair.TRAILING)
    if max(len(instance.sop_class_uid), len(instance.sop_instance_uid)) > LONGEST_TEXT_BYTES:
        return "its SOP Class UID or SOP Instance UID is far too long to be a UID"
    return None


def _ends_early(pixels: Element) -> bool:
    """With no delimiter, or with the file, before its stated length."""
    if pixels.stated_length != UNDEFINED:
        return pixels.value.length < pixels.stated_length
    return pixels.fragments is not None and pixels.fragments[-1].end >= pixels.end


def _has_every_frame(instance: Parsed, pixels: Element) -> bool:
    if pixels.fragments is None:
        return pixels.value.length >= native_bytes(instance) > 0
    return not _ends_early(pixels) or instance.encapsulation().is_whole(pixels.fragments)


def _is_half_delimiter(found: DataSet, headers: Headers) -> bool:
    return b"\xfe\xff\xdd\xe0\0\0\0\0".startswith(headers.peek(found.rest, 9))


def _require_identity(instance: Parsed, problem: DicomError | None) -> None:
    if not instance.elements:
        if instance.has_preamble and not problem:
            raise CutShortError("the file is cut short: it ends before its data set")
        raise NotDicomError("the file is not DICOM: it holds no data set")
    if instance.sop_class_uid == _MEDIA_DIRECTORY:
        raise NotDicomError("the file is a DICOMDIR, which lists instances and is none itself")
    if not (instance.sop_class_uid and instance.sop_instance_uid):
        raise DicomError("the file is not a DICOM instance: it has no SOP Class UID or SOP Instance UID")
