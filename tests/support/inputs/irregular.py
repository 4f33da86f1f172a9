"""Irregular files of the kinds that scanners send. They are put together by hand, as no toolkit writes them.

`KINDS` maps a name to a function of a path and a SOP Instance UID, which writes a small instance.
`NO_IMAGE` names those with no Pixel Data. All others hold `FRAMES`, without loss. A copy of those in
`IN_DOUBT` lacks something, so they are kept rather than compressed.
"""

import struct
import zlib
from dataclasses import dataclass, field

import imagecodecs
from pydicom import uid as uids
from pydicom.datadict import dictionary_VR, tag_for_keyword

from tests.support.inputs.instances import picture

FRAMES = picture(2, 45, 47, bits=8, noise=0.4)
ICON = picture(1, 16, 16, bits=8)[0]
IMPLICIT, EXPLICIT, BIG = uids.ImplicitVRLittleEndian, uids.ExplicitVRLittleEndian, uids.ExplicitVRBigEndian
DEFLATED, JPEG = uids.DeflatedExplicitVRLittleEndian, uids.JPEGLosslessSV1
UNDEFINED = 0xFFFFFFFF
PIXELS, REFERENCES, PROTOCOL, PRIVATE = 0x7FE00010, 0x00081140, 0x00181030, 0x00291001
_LONG_VRS = ("OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV")


def element(tag, vr, value, length=None, order="<"):
    """With no VR, an implicit element, an item or a delimiter. The value is written as it is."""
    head = struct.pack(f"{order}HH", *divmod(tag, 1 << 16))
    length = len(value) if length is None else length
    if not vr:
        return head + struct.pack(f"{order}L", length) + value
    return head + vr.encode() + struct.pack(f"{order}2xL" if vr in _LONG_VRS else f"{order}H", length) + value


def item(value, length=None):
    return element(0xFFFEE000, "", value, length)


OPEN_ITEM, ITEM_END, SEQUENCE_END = (
    item(b"", UNDEFINED),
    element(0xFFFEE00D, "", b""),
    element(0xFFFEE0DD, "", b""),
)


def even(value, pad=b"\0"):
    return value + pad * (len(value) % 2)


def jpeg(frame, *, odd=False):
    """Lossless JPEG of even or odd length; a fill byte before its last marker makes it so."""
    data = bytes(imagecodecs.jpeg8_encode(frame, lossless=True, predictor=1))
    return data if len(data) % 2 == odd else data[:-2] + b"\xff" + data[-2:]


@dataclass
class Draft:
    """A sound instance whose elements, each as bytes, can be replaced before it is written."""

    uid: str
    syntax: str = EXPLICIT
    image: bool = True
    elements: dict = field(default_factory=dict)

    def __post_init__(self):
        self.sop_class = uids.MultiFrameGrayscaleByteSecondaryCaptureImageStorage
        self.sop_class = self.sop_class if self.image else uids.BasicTextSRStorage
        self.set(SOPClassUID=self.sop_class, SOPInstanceUID=self.uid, Modality="OT" if self.image else "SR")
        self.set(PatientName="Test^Pattern", PatientID="TEST-0001", ProtocolName="ABDOMEN")
        self.set(StudyInstanceUID="2.25.1001", SeriesInstanceUID="2.25.1002" if self.image else "2.25.1003")
        if self.image:
            self.elements |= self.image_module(*FRAMES.shape[1:])
            self.set(NumberOfFrames=str(len(FRAMES)))
            native = self.encode(PIXELS, "OB", FRAMES.tobytes())
            self.elements[PIXELS] = self.fragments(*map(jpeg, FRAMES)) if self.syntax == JPEG else native

    def encode(self, tag, vr, value, length=None):
        order = ">" if self.syntax == BIG else "<"
        return element(tag, "" if self.syntax == IMPLICIT else vr, value, length, order)

    def encoded(self, **attributes):
        made = {}
        for keyword, value in attributes.items():
            tag, vr = tag_for_keyword(keyword), dictionary_VR(keyword)
            if vr == "US":
                made[tag] = self.encode(tag, vr, value.to_bytes(2, "big" if self.syntax == BIG else "little"))
            else:
                made[tag] = self.encode(tag, vr, even(value.encode(), b"\0" if vr == "UI" else b" "))
        return made

    def set(self, **attributes):
        self.elements |= self.encoded(**attributes)

    def image_module(self, rows, columns):
        depth = {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7, "PixelRepresentation": 0}
        size = {"Rows": rows, "Columns": columns}
        return self.encoded(SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", **size, **depth)

    def fragments(self, *fragments, table=b"", end=SEQUENCE_END):
        return self.encode(PIXELS, "OB", b"".join(map(item, (table, *fragments))) + end, UNDEFINED)

    def reference(self, number=1):
        """The content of an item of Referenced Image Sequence."""
        named = self.encoded(ReferencedSOPClassUID=self.sop_class, ReferencedSOPInstanceUID=f"2.25.{number}")
        return b"".join(named.values())

    def sequence(self, content, length=None, tag=REFERENCES):
        if tag >> 16 & 1:
            self.creator(tag)
        self.elements[tag] = self.encode(tag, "SQ", content, length)

    def creator(self, tag):
        self.elements[tag & 0xFFFF0000 | 0x10] = self.encode(tag & 0xFFFF0000 | 0x10, "LO", b"ACME")

    def thumbnail(self, pixels, tag=PRIVATE):
        self.sequence(item(b"".join(self.image_module(*ICON.shape).values()) + pixels), tag=tag)

    def body(self):
        return b"".join(self.elements[tag] for tag in sorted(self.elements))

    def meta(self, syntax=None):
        texts = {2: self.sop_class, 3: self.uid, 0x10: syntax or self.syntax, 0x12: "2.25.1000"}
        group = element(0x00020001, "OB", b"\0\1")
        group += b"".join(element(0x20000 | n, "UI", even(text.encode())) for n, text in texts.items())
        return element(0x00020000, "UL", struct.pack("<L", len(group))) + group

    def write(self, path, *, label=None, before=b"", after=b"", body=None):
        if body is None:
            body = before + self.body() + after
            body = even(zlib.compress(body, wbits=-15)) if self.syntax == DEFLATED else body
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(128) + b"DICM" + self.meta(label) + body)
        return path


KINDS, NO_IMAGE, IN_DOUBT = {}, set(), set()


def kind(name, change=None, syntax=EXPLICIT, *, image=True, in_doubt=False, **writing):
    """`change` alters a draft, and may give more arguments for `Draft.write`."""

    def build(path, uid):
        draft = Draft(uid, syntax, image)
        return draft.write(path, **writing, **((change and change(draft)) or {}))

    KINDS[name] = build
    NO_IMAGE.update([] if image else [name])
    IN_DOUBT.update([name] if in_doubt else [])


def put(tag, make):
    return lambda draft: draft.elements.update({tag: make(draft)})


def extend(tag, more):
    return put(tag, lambda draft: draft.elements[tag] + (more(draft) if callable(more) else more))


def references(make, length=None):
    """`make` is given the content of two items."""
    return lambda draft: draft.sequence(make(draft.reference(1), draft.reference(2)), length)


def _odd_deflate(draft):
    return {"body": zlib.compress(draft.body(), 0, wbits=-15)}  # one stored block: five bytes, and the data


def _split_at_odd_places(draft):
    frames = [jpeg(frame) for frame in FRAMES]
    table = struct.pack("<2L", 0, len(frames[0]) + 16)
    return draft.fragments(*(part for frame in frames for part in (frame[:301], frame[301:])), table=table)


def _odd_pixels(draft):
    draft.elements[PIXELS] = draft.encode(PIXELS, "OB", FRAMES.tobytes() + b"\0")


def _uids_as_un(draft):
    for tag, text in ((0x00080016, draft.sop_class), (0x00080018, draft.uid)):
        draft.elements[tag] = element(tag, "UN", even(text.encode()))


def _private_pixels(draft):
    del draft.elements[PIXELS]
    draft.creator(0x07A1100A)
    draft.elements[0x07A1100A] = element(0x07A1100A, "OB", even(zlib.compress(FRAMES.tobytes())))


def _pixels_in_icon(draft):
    del draft.elements[PIXELS]
    draft.thumbnail(element(PIXELS, "OB", ICON.tobytes()), 0x00880200)


def _private_value(make):
    def change(draft):
        draft.creator(PRIVATE)
        draft.elements[PRIVATE] = make(draft)

    return change


def _implicit_jpeg(draft):
    draft.elements[PIXELS] = draft.fragments(*map(jpeg, FRAMES))


def _without(*tags):
    return lambda draft: [draft.elements.pop(tag) for tag in tags] and None


_odd_text = put(PROTOCOL, lambda d: d.encode(PROTOCOL, "LO", b"ABDOMEN"))
_ODD_UID = element(0x00081155, "UI", b"2.25.12")
_COMMAND = element(0x00000100, "", b"\1\0") + element(0x00000110, "", b"\7\0")

kind("odd_text_length", _odd_text)
kind("odd_text_implicit", _odd_text, IMPLICIT)
kind("odd_text_big_endian", _odd_text, BIG)
kind("odd_text_deflated", _odd_text, DEFLATED)
kind("odd_text_in_item", references(lambda a, b: item(a) + item(_ODD_UID)))
kind("odd_text_in_report", _odd_text, image=False)
kind("odd_pixel_length", _odd_pixels)
kind("odd_jpeg_fragment", put(PIXELS, lambda d: d.fragments(*(jpeg(f, odd=True) for f in FRAMES))), JPEG)
kind("odd_fragments_inside_frames", put(PIXELS, _split_at_odd_places), JPEG)
kind("odd_deflated_report", _odd_deflate, DEFLATED, image=False)
kind("uncounted_pad_byte", put(PROTOCOL, lambda d: d.encode(PROTOCOL, "LO", b"ABDOMEN ", 7)))
kind("trailing_zeros_odd", syntax=JPEG, after=bytes(301))
kind("trailing_crlf", after=b"\r\n")
kind("trailing_samples", syntax=IMPLICIT, in_doubt=True, after=b"\xff\x0f" * 200)

kind("implicit_under_jpeg", _implicit_jpeg, IMPLICIT, label=JPEG)
kind("implicit_called_explicit", syntax=IMPLICIT, label=EXPLICIT)
kind("explicit_called_implicit", label=IMPLICIT)
kind("little_called_big_endian", label=BIG)
kind("plain_called_deflated", label=DEFLATED)
kind("deflated_with_zlib_header", lambda d: {"body": even(zlib.compress(d.body()))}, DEFLATED)
kind("native_called_jpeg", label=JPEG)
kind("jpeg_called_native", syntax=JPEG, label=EXPLICIT)
kind("implicit_element", put(PROTOCOL, lambda _: element(PROTOCOL, "", b"ABDOMEN ")))
kind("explicit_element", put(PROTOCOL, lambda _: element(PROTOCOL, "LO", b"ABDOMEN ")), IMPLICIT)
kind("implicit_item", lambda d: d.sequence(item(Draft(d.uid, IMPLICIT).reference())))
kind("unknown_vr", _private_value(lambda _: element(PRIVATE, "??", b"DATA")))
kind("uids_as_un", _uids_as_un)
kind("no_sop_uids", _without(0x00080016, 0x00080018))
kind("second_meta_group", lambda d: {"before": d.meta(IMPLICIT)})
kind("whole_file_as_data_set", lambda d: {"before": bytes(128) + b"DICM" + d.meta()})
kind("command_group_implicit_in_explicit", before=_COMMAND)

kind("no_delimiter", put(PIXELS, lambda d: d.fragments(*map(jpeg, FRAMES), end=b"")), JPEG)
kind("zeros_for_delimiter", put(PIXELS, lambda d: d.fragments(*map(jpeg, FRAMES), end=bytes(8))), JPEG)
kind("second_delimiter", syntax=JPEG, after=SEQUENCE_END)
kind("no_offset_table", put(PIXELS, lambda d: d.fragments(jpeg(FRAMES[1]), table=jpeg(FRAMES[0]))), JPEG)
kind("defined_length_fragments", put(PIXELS, lambda d: element(PIXELS, "OB", d.elements[PIXELS][12:])), JPEG)
kind(
    "item_without_delimiter", references(lambda a, b: OPEN_ITEM + a + OPEN_ITEM + b + SEQUENCE_END, UNDEFINED)
)
kind("sequence_without_delimiter", references(lambda a, b: item(a) + OPEN_ITEM + b + ITEM_END, UNDEFINED))
kind("wrong_item_length", references(lambda a, b: item(a, len(a) + 4) + item(b, len(b) - 2)))
kind("stray_item_tag", extend(PROTOCOL, item(b"")))
kind("stray_delimiter", extend(PROTOCOL, ITEM_END))
kind(
    "undefined_length_bytes",
    _private_value(lambda _: element(PRIVATE, "OB", item(b"DATA") + SEQUENCE_END, UNDEFINED)),
)

kind("repeated_element", extend(PROTOCOL, lambda d: d.elements[PROTOCOL]))
kind("contradicted_element", extend(PROTOCOL, element(PROTOCOL, "LO", b"THORAX")), in_doubt=True)
kind("out_of_order", extend(PROTOCOL, element(0x00080070, "LO", b"ACME")))
kind("private_pixels", _private_pixels)
kind("pixels_in_icon", _pixels_in_icon)
NO_IMAGE |= {"private_pixels", "pixels_in_icon"}
kind("private_thumbnail", lambda d: d.thumbnail(d.fragments(jpeg(ICON))), JPEG)
kind("compressed_icon_in_native", lambda d: d.thumbnail(d.fragments(jpeg(ICON)), 0x00880200))
kind("damaged_thumbnail", lambda d: d.thumbnail(d.fragments(b"\xff\xd8\xff\xd9")), JPEG, in_doubt=True)
