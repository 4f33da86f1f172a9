"""What was written must stay readable. Never rewrite version_1.txt; a new version gets a new file."""

import base64
from pathlib import Path

import numpy as np
import pytest

from tests.support.archive_format.container import read_group
from workers.codecs import syntaxes
from workers.codecs.archive import group
from workers.codecs.base import PixelFormat

ROWS, COLUMNS, FRAMES = 6, 7, 5
PINNED = [line.split() for line in Path(__file__).with_name("version_1.txt").read_text().splitlines()]


def pattern(bits, samples, signed):
    time, y, x, colour = np.ogrid[:FRAMES, :ROWS, :COLUMNS, :samples]
    values = (37 * x + 91 * y + 23 * time + 50 * colour + (x * y + time * x) % 5) * 3 ** max(0, bits - 10)
    values = values % (1 << bits) - (signed << bits - 1)
    return values.astype(f"{'i' if signed else 'u'}{1 if bits <= 8 else 2}")


@pytest.mark.parametrize("line", PINNED, ids=["-".join(line[:-1]) for line in PINNED])
def test_a_version_1_group_decodes_for_ever(line):
    bits, samples, signed = map(int, line[2:5])
    data, expected = base64.b64decode(line[5]), pattern(bits, samples, signed)
    fmt = PixelFormat(ROWS, COLUMNS, samples, 8 * expected.itemsize, bits, bool(signed))
    assert np.array_equal(group.decode(data, fmt).reshape(expected.shape), expected)
    assert read_group(data, expected.shape[1:], fmt.bits_allocated).tobytes() == expected.tobytes()


def test_every_codec_is_pinned():
    assert {line[1] for line in PINNED} >= {"jpegls", "jpeg2000", "jpegxl", "hevc", "h264"}


def test_the_uid_is_the_documented_one():
    page = Path(__file__).parents[4] / "docs" / "archive-format.md"
    assert syntaxes.ARCHIVE == "2.25.94966628967466769661877694513091593252"
    assert f"`{syntaxes.ARCHIVE}`" in page.read_text()
