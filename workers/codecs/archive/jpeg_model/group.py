"""A group of JPEG frames: their outlines in one section, and their coefficients in another."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive import arithmetic, container
from workers.codecs.archive.arithmetic import Coder
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.archive.jpeg_model import state
from workers.codecs.archive.jpeg_model.blocks import code_plane
from workers.codecs.archive.jpeg_model.state import LARGEST
from workers.codecs.base import CodecError, PixelFormat, require_size
from workers.codecs.coefficients import headers, image, planes
from workers.codecs.coefficients.headers import Scan
from workers.codecs.coefficients.image import Image
from workers.codecs.coefficients.planes import Plane

_MAX_OUTLINE_BYTES = 1 << 28
_MAX_BLOCKS = 1 << 19
"""In a frame that is modelled. The model takes 600 bytes for each."""
_ENTRY = struct.Struct("<BL")  # form, length
_VARIANTS = (b"\0", b"\1")  # whether it is the fast one


class Form(IntEnum):
    """How a frame is held."""

    AS_IT_IS = 0
    MODELLED = 1
    REPEATED = 2
    """It has the coefficients of the last frame that was modelled."""


def encode(frames: Sequence[bytes], fmt: PixelFormat, *, is_fast: bool) -> bytes:
    """Any bytes will do for a frame, though only sequential JPEG gets much smaller."""
    coder = arithmetic.encoder(4 * sum(map(len, frames)) + 4096)
    model, entries, last = Model(coder, is_fast), [], None
    for data in frames:
        parsed = _parsed(data, fmt)
        if parsed is None:
            form = Form.AS_IT_IS
        elif last is not None and np.array_equal(parsed.blocks, last):
            form = Form.REPEATED
        else:
            form, last = Form.MODELLED, parsed.blocks
            model.code(headers.scans(parsed.outline), last)
        held = parsed.outline if parsed else data
        entries += [_ENTRY.pack(form, len(held)), held]
    if sum(map(len, entries)) > _MAX_OUTLINE_BYTES:
        raise CodecError(
            f"a group's frames hold over {_MAX_OUTLINE_BYTES >> 20} MiB that is not coefficients"
        )
    sections = [_VARIANTS[is_fast], zlib.compress(b"".join(entries), 9), arithmetic.finished(coder)]
    return Fragment(Kind.JPEG, len(frames), container.checksum(frames), sections).packed()


def _parsed(data: bytes, fmt: PixelFormat) -> Image | None:
    """None unless the model can take it, and its parts give its very bytes again."""
    with suppress(CodecError):
        _block_count(headers.scans(data), fmt)
        parsed = image.read(data)
        if -LARGEST <= parsed.blocks.min() <= parsed.blocks.max() <= LARGEST and image.write(parsed) == data:
            return parsed
    return None


def _block_count(scans: list[Scan], fmt: PixelFormat) -> int:
    """Checked before anything is allocated for them."""
    frame = scans[0].frame
    require_size(fmt, frame.rows, frame.columns, len(frame.components))
    count = planes.planes(scans)[-1].end
    if count > _MAX_BLOCKS:
        raise CodecError(f"a JPEG frame in an archive group has more than {_MAX_BLOCKS:,} blocks")
    return count


def decode(data: bytes, fmt: PixelFormat) -> list[bytes]:
    """The very bytes that `encode` was given. Raises `CodecError`."""
    return list(frames_of(data, fmt))


def frames_of(data: bytes, fmt: PixelFormat) -> Iterator[bytes]:
    """As `decode`, one frame at a time.

    The fragment's own checksum is checked before the first frame, and that of all frames before the last.
    """
    fragment = container.unpacked(data)
    fragment.require_possible_size(fmt)
    if fragment.kind is not Kind.JPEG:
        raise CodecError("an archive group holds pixels, among groups that hold JPEG")
    variant, entries, stream = fragment.require_sections(3)
    if variant not in _VARIANTS:
        raise CodecError("an archive group has an unknown variant of the JPEG model")
    coder = arithmetic.decoder(stream)
    model, blocks, checksum = Model(coder, variant == _VARIANTS[True]), np.empty((0, 64), np.int16), 0
    listed = list(_entries(container.inflated(entries, _MAX_OUTLINE_BYTES), fragment.count))
    for number, (form, held) in enumerate(listed, 1):
        if form is not Form.AS_IT_IS:
            count = _block_count(scans := headers.scans(held), fmt)
        if form is Form.MODELLED:
            model.code(scans, blocks := np.zeros((count, 64), np.int16))
        if arithmetic.is_overrun(coder) or number == fragment.count:
            arithmetic.require_end(coder)
        frame = held if form is Form.AS_IT_IS else image.write(Image(held, blocks))
        checksum = container.checksum([frame], checksum)
        if number == fragment.count and checksum != fragment.checksum:
            raise CodecError("an archive group did not decode to the frames that its checksum names")
        yield frame


def _entries(data: bytes, count: int) -> Iterator[tuple[Form, bytes]]:
    at = 0
    for _ in range(count):
        start = at + _ENTRY.size
        if start > len(data) or data[at] > max(Form):
            raise CodecError("an archive group does not describe all of its frames")
        form, length = _ENTRY.unpack_from(data, at)
        at = start + length
        yield Form(form), data[start:at]


_NO_TABLE = (1,) * 64


class _Component:
    def __init__(self, plane: Plane) -> None:
        self.history, self.scratch = state.history(plane.rows, plane.columns), state.scratch(plane.columns)
        self.weights, self.contexts = state.weights(), state.contexts()


class Model:
    """It starts afresh whenever a frame's components have other sizes than the last one's."""

    def __init__(self, coder: Coder, is_fast: bool) -> None:
        self._coder, self._is_fast = coder, is_fast
        self._components: dict[Plane, _Component] = {}

    def code(self, scans: list[Scan], blocks: NDArray[np.int16]) -> None:
        """`blocks` is as in `Image`, with no value beyond `state.LARGEST`. Decoding fills it from zeros."""
        layout = planes.planes(scans)
        is_first = layout != tuple(self._components)
        if is_first:
            self._components = {plane: _Component(plane) for plane in layout}
        for place, (plane, each) in enumerate(self._components.items()):
            grid = blocks[plane.first : plane.end].reshape(plane.rows, plane.columns, 64)
            learnt = each.history, each.weights, each.contexts, each.scratch
            code_plane(self._coder, grid, _steps(scans, place), *learnt, is_first, self._is_fast)
            if is_first:
                each.weights = state.weights()


def _steps(scans: list[Scan], place: int) -> state.Numbers:
    scan = next(scan for scan in scans if place in scan.components)
    table = scan.quantisation_tables.get(scan.frame.components[place].quantisation_table, _NO_TABLE)
    steps = np.clip(np.array(table, np.int64), 1, 255)
    return np.stack([steps, (1 << 16) // steps])
