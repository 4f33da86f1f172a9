"""Figures and names as people read them. Each function is a filter in the templates."""

import time
from collections.abc import Callable
from datetime import datetime

from pydicom.uid import UID

from workers.codecs import syntaxes

NOTHING = "–"
_SYNTAXES = {
    **dict.fromkeys(syntaxes.NATIVE, "Uncompressed"),
    **dict.fromkeys(syntaxes.HEVC, "HEVC"),
    **dict.fromkeys(syntaxes.H264, "H.264"),
    **dict.fromkeys(syntaxes.MPEG2, "MPEG-2"),
    **dict.fromkeys(syntaxes.ANY_JPEGXL, "JPEG XL"),
    **dict.fromkeys((syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.HTJ2K), "HTJ2K"),
    **dict.fromkeys((syntaxes.JPEG2000_LOSSLESS, syntaxes.JPEG2000), "JPEG 2000"),
    **dict.fromkeys((syntaxes.JPEGLS_LOSSLESS, syntaxes.JPEGLS_NEAR_LOSSLESS), "JPEG-LS"),
    **dict.fromkeys((syntaxes.JPEG_LOSSLESS, syntaxes.JPEG_LOSSLESS_SV1), "Lossless JPEG"),
    **dict.fromkeys((syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED), "JPEG"),
    **dict.fromkeys((syntaxes.DEFLATED, syntaxes.DEFLATED_FRAMES), "Deflate"),
    syntaxes.RLE: "RLE",
    syntaxes.ARCHIVE: "pacspress archive",
}


def size(count: float | None) -> str:
    """In powers of 1000, to three figures."""
    if count is None:
        return NOTHING
    units = ["B", "kB", "MB", "GB", "TB", "PB"]
    while abs(count) >= 999.5 and len(units) > 1:
        count, units = count / 1000, units[1:]
    return f"{count:.3g}\u00a0{units[0]}"


def number(count: float) -> str:
    return f"{count:,}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(part: float, whole: float = 1) -> str:
    if not whole:
        return NOTHING
    share = part / whole
    return f"{share:.1%}" if 0 < abs(share) < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def ratio(before: int, after: int | None) -> str:
    return f"{before / after:.{1 if before >= 10 * after else 2}f}×" if after else NOTHING


def decibels(value: float | None) -> str:
    return NOTHING if value is None else "exact" if value >= 100 else f"{value:.1f}\u00a0dB"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    if seconds < 1:
        return f"{seconds * 1000:.0f}\u00a0ms"
    if seconds < 10:
        return f"{seconds:.1f}\u00a0s"
    for limit, length, unit in ((120, 1, "s"), (7200, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / length:.0f}\u00a0{unit}"
    return f"{seconds / 86_400:.0f}\u00a0days"


def ago(when: datetime) -> str:
    seconds = time.time() - when.timestamp()
    return "just now" if seconds < 10 else f"{duration(seconds)} ago"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}".rstrip(".") + "."


def label(name: str) -> str:
    return name.replace("-", " ").replace("_", " ").capitalize()


def syntax(uid: str | None) -> str:
    return _SYNTAXES.get(uid, uid) if uid else NOTHING


def attribute(value: str, keyword: str) -> str:
    if keyword == "SOPClassUID":
        return UID(value).name
    if keyword.endswith("Date") and len(value) == 8 and value.isdigit():
        return f"{value[:4]}-{value[4:6]}-{value[6:]}"
    if keyword == "PatientName":
        groups = (", ".join(filter(None, group.split("^"))) for group in value.split("="))
        return " · ".join(filter(None, groups))
    if keyword == "LossyImageCompression":
        return {"00": "No", "01": "Yes"}.get(value, value)
    return value.replace("\\", " · ")


def person(name: str) -> str:
    """A PN value's groups, each as `Family, Prefix Given Middle Suffix` (PS3.5 6.2.1)."""

    def readable(group: str) -> str:
        family, given, middle, prefix, suffix = [*group.split("^", 4), "", "", "", ""][:5]
        return ", ".join(filter(None, [family, " ".join(filter(None, [prefix, given, middle, suffix]))]))

    return " · ".join(filter(None, map(readable, name.split("="))))


FILTERS: tuple[Callable[..., str], ...] = (
    *(size, number, counted, percent, ratio, decibels, duration, ago, sentence, label, syntax, attribute),
    person,
)
