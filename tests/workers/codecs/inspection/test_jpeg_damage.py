"""What libjpeg would only warn of."""

import random

import numpy as np
import pytest

from tests.support.inputs.codestreams import lossless_jpeg, lossy_jpeg
from tests.support.inputs.instances import picture, write_coded
from tests.support.peers import installed
from tests.support.peers.decoders import compressed, restored
from workers.codecs import jpeg, registry, syntaxes
from workers.codecs.base import CodecError, PixelFormat
from workers.pipeline.models.report import Outcome

FRAME = picture(1, 64, 80, bits=8, noise=4)[0]
FORMAT = PixelFormat(64, 80)
LOSSLESS, LOSSY = lossless_jpeg(FRAME), lossy_jpeg(FRAME)


def damaged(stream, seed):
    """A run of the coded data is overwritten, left out or repeated. No marker arises."""
    draw = random.Random(seed)
    at, length = draw.randrange(len(stream) // 3, len(stream) - 100), draw.choice([4, 16, 64])
    run = draw.choice([bytes(draw.choices(range(255), k=length)), b"", stream[at : at + length] * 2])
    result = stream[:at] + run + stream[at + length :]
    return (
        result
        if result.count(b"\xff\0") - result.count(b"\xff") == stream.count(b"\xff\0") - stream.count(b"\xff")
        else stream
    )


def is_refused(decode, stream, fmt=FORMAT, **options):
    try:
        with registry.codec_errors("decoding"):
            decode(stream, fmt, **options)
    except CodecError:
        return True
    return False


@pytest.mark.parametrize("predictor", range(1, 8))
@pytest.mark.parametrize(("bits", "samples"), [(8, 1), (8, 3), (12, 1), (16, 1)])
def test_sound_lossless_jpeg_passes_with_every_predictor(predictor, bits, samples):
    frame = picture(1, 40, 51, bits=bits, samples=samples, noise=2 ** (bits - 4))[0]
    frame[5, 5], frame[5, 6] = 0, 1 << (bits - 1)  # at 16 bits, the one difference that has no further bits
    fmt = PixelFormat(40, 51, samples, 8 * frame.itemsize, bits)
    stream = lossless_jpeg(frame, predictor=predictor, bitspersample=bits)

    assert np.array_equal(jpeg.decode_lossless(stream, fmt, strict=True), frame)


def test_restart_intervals_are_checked_one_by_one():
    parts = [lossless_jpeg(FRAME[:32])] * 2
    start = parts[0].index(b"\xff\xda")
    head = (
        parts[0][:start].replace(b"\x08\0\x20\0\x50", b"\x08\0\x40\0\x50")
        + b"\xff\xdd\0\4"
        + (32 * 80).to_bytes(2)
    )
    first, second = parts[0][start:-2], parts[1][start + 10 :]

    assert np.array_equal(
        jpeg.decode_lossless(head + first + b"\xff\xd0" + second, FORMAT, strict=True)[32:], FRAME[:32]
    )
    assert is_refused(jpeg.decode_lossless, head + first[:-20] + b"\xff\xd0" + second)


@pytest.mark.parametrize(
    ("syntax", "stream", "decode"),
    [
        (syntaxes.JPEG_LOSSLESS_SV1, LOSSLESS, jpeg.decode_lossless),
        (syntaxes.JPEG_BASELINE, LOSSY, jpeg.decode_lossy),
    ],
    ids=["lossless", "lossy"],
)
def test_damage_of_which_dcmtk_warns_is_never_recoded(syntax, stream, decode, tmp_path):
    cases = [damaged(stream, seed) for seed in range(12)]
    warned = 0
    for each in cases:
        source = write_coded(tmp_path / "in.dcm", FRAME, syntax, [each])
        done = installed.run("dcmdjpeg", source, tmp_path / "theirs.dcm", check=False)
        if "Corrupt JPEG" in done.stdout + done.stderr:
            warned += 1
            report, _ = compressed(source, codec="jpegls")
            assert (report.outcome, "damaged" in report.reason) == (Outcome.KEPT, True)
    assert warned >= 6
    assert not is_refused(decode, stream, strict=True)


def test_a_damaged_lossless_frame_is_not_decompressed_as_if_it_were_sound(tmp_path):
    coded = [LOSSLESS, LOSSLESS, LOSSLESS[:1500] + LOSSLESS[1600:]]
    source = write_coded(tmp_path / "in.dcm", [FRAME] * 3, syntaxes.JPEG_LOSSLESS_SV1, coded)

    assert compressed(source, "angio")[0].outcome is Outcome.KEPT
    with pytest.raises(CodecError, match="damaged"):
        restored(source)


def test_a_long_run_of_zeros_before_the_end_marker_is_decoded_but_not_recoded():
    stream = LOSSLESS[:-2] + bytes(40) + LOSSLESS[-2:]

    assert np.array_equal(jpeg.decode_lossless(stream, FORMAT), FRAME)
    assert is_refused(jpeg.decode_lossless, stream, strict=True)


@pytest.mark.parametrize(
    "quirk",
    [
        lambda stream: stream[:-2],
        lambda stream: stream[:-2] + b"\0" + stream[-2:],
        lambda stream: stream[:-2] + b"\xff" * 9 + stream[-2:],
        lambda stream: stream.replace(b"\xff\xc4", b"\0\0\0\xff\xc4", 1),
    ],
    ids=["no end marker", "a padding byte", "fill bytes", "bytes between segments"],
)
@pytest.mark.parametrize(
    ("stream", "decode"),
    [(LOSSLESS, jpeg.decode_lossless), (LOSSY, jpeg.decode_lossy)],
    ids=["lossless", "lossy"],
)
def test_quirks_that_touch_no_pixel_are_no_damage(stream, decode, quirk):
    assert np.array_equal(decode(quirk(stream), FORMAT, strict=True), decode(stream, FORMAT))
