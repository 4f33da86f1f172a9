"""The archive container, the headers of coded frames, and the fragments that hold them."""

import struct
import zlib
from contextlib import suppress

import numpy as np
from pydicom.encaps import encapsulate

from tests.fuzz.engine import Target
from tests.support.inputs.codestreams import jpeg_2000, jpeg_ls, layered_jpeg_2000, lossless_jpeg, lossy_jpeg
from tests.support.inputs.instances import picture, write_coded
from workers.codecs import jpeg2000, jpegls, registry, syntaxes
from workers.codecs.archive import container, group, pictures
from workers.codecs.archive.pictures import Method
from workers.codecs.base import CodecError, PixelFormat
from workers.codecs.inspection import codestreams as inspection
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Pixels

DEEP, DEEP_FORMAT = picture(4, 16, 24, bits=14), PixelFormat(16, 24, bits_allocated=16, bits_stored=14)
GREY, COLOUR = picture(3, 16, 24, bits=8), picture(3, 16, 24, bits=8, samples=3)
METHODS = [
    ("none", "jpegls"),
    ("rklt", "jpeg2000"),
    ("wavelet", "jpegxl"),
    ("motion", "hevc"),
    ("dpcm", "h264"),
]
MARKERS = tuple(
    bytes([0xFF, marker]) for marker in bytes.fromhex("d8 d9 da c0 c3 c4 dd d0 ee f7 51 52 53 5c 90 93")
)
UIDS = {"SOPInstanceUID": "1.2.3", "StudyInstanceUID": "1.2.4", "SeriesInstanceUID": "1.2.5"}


def groups(_):
    return [pictures.encode(DEEP, len(DEEP), Method(*method)) for method in METHODS]


def with_checksum(data):
    return data[:-4] + struct.pack("<L", zlib.crc32(data[:-4]))


def decode_group(data, _):
    with registry.codec_errors("decoding"):
        assert np.array_equal(group.decode(data, DEEP_FORMAT), DEEP)


def recipes(_):
    coded = (pictures.encode(DEEP, len(DEEP), Method(transform, "jpegls")) for transform in ("dpcm", "rklt"))
    return [zlib.decompressobj().decompress(each[container.HEADER.size + 4 :]) for each in coded]


def decode_with_recipe(recipe, folder):
    """In a group the recipe is deflated, which would hide it from mutation."""
    sound = pictures.encode(DEEP, len(DEEP), Method("dpcm", "jpegls"))
    start, packed = container.HEADER.size, zlib.compress(recipe)
    rest = sound[start + 4 + struct.unpack_from("<L", sound, start)[0] :]
    decode_group(with_checksum(sound[:start] + struct.pack("<L", len(packed)) + packed + rest), folder)


def frames(_):
    tiled = {"tile_size": (16, 16), "num_resolutions": 2, "progression": "RPCL"}
    return [
        *(lossy_jpeg(COLOUR[0]), lossless_jpeg(GREY[0]), jpeg_ls(GREY[0], level=1), jpeg_2000(GREY[0])),
        *(jpeg_2000(COLOUR[0], codecformat="jp2"), layered_jpeg_2000(COLOUR[0], [8, 2], **tiled)),
    ]


def inspect_frame(data, _):
    """With no library in between, and no `codec_errors` to hide a slip of ours."""
    inspection.describe(data)
    for read in (inspection.surplus_bytes, inspection.image_starts, jpeg2000.shows_loss, jpegls.shows_loss):
        with suppress(CodecError):
            read(data)


def instances(folder):
    rle = registry.ENCODERS["rle"](PixelFormat(16, 24))[0].encode
    kinds = [
        (COLOUR, syntaxes.JPEG_BASELINE, encapsulate(list(map(lossy_jpeg, COLOUR)), 2)),
        (GREY, syntaxes.JPEG_EXTENDED, [lossy_jpeg(frame, restart_marker_rows=1) for frame in GREY]),
        (COLOUR, syntaxes.JPEG_LOSSLESS, [lossless_jpeg(frame, predictor=6) for frame in COLOUR]),
        (GREY, syntaxes.JPEG_LOSSLESS_SV1, [b"".join(map(lossless_jpeg, GREY))]),
        (GREY, syntaxes.JPEG2000, encapsulate(list(map(jpeg_2000, GREY)), 3, has_bot=False)),
        (GREY, syntaxes.RLE, map(rle, GREY)),
        (GREY, syntaxes.DEFLATED_FRAMES, [zlib.compress(frame.tobytes(), wbits=-15) for frame in GREY]),
        (DEEP, syntaxes.ARCHIVE, [pictures.encode(DEEP[:2], 2, Method("dpcm", "jpegls"))] * 2),
    ]
    return [write_coded(folder / "seed.dcm", *kind, **UIDS).read_bytes() for kind in kinds]


def videos(folder):
    import av

    kinds = [("libx264", "mp4", syntaxes.H264[0]), ("mpeg2video", "mpegts", syntaxes.MPEG2[0])]
    for codec, wrapper, syntax in kinds:
        with av.open(folder / "video", "w", wrapper) as output:
            track = output.add_stream(codec, 25, width=24, height=16)
            for frame in [*map(av.VideoFrame.from_ndarray, COLOUR), None]:
                output.mux(track.encode(frame))
        stream = (folder / "video").read_bytes()
        yield write_coded(folder / "seed.dcm", COLOUR, syntax, [stream], **UIDS).read_bytes()


def read_pixels(data, folder):
    (folder / "input.dcm").write_bytes(data)
    with Instance(folder / "input.dcm") as instance:
        lossy.is_lossy(instance)
        pixels = Pixels(instance, strict=True)
        for frame in pixels:
            assert (frame.shape, frame.dtype) == (pixels.format.shape, pixels.format.dtype)


REFUSALS = (DicomError, UnreadablePixelsError, CodecError)
IMAGE_PIXEL = (b"\xfe\xff\0\xe0", b"\x28\0\x08\0", b"\x28\0\x10\0", b"\x28\0\0\1")
TARGETS = [
    Target(
        "archive", groups, decode_group, (CodecError,), (b"PPAG", *MARKERS), with_checksum, quick_inputs=300
    ),
    Target("archive-recipe", recipes, decode_with_recipe, (CodecError,), quick_inputs=200),
    Target("frame-headers", frames, inspect_frame, tokens=MARKERS),
    Target("fragments", instances, read_pixels, REFUSALS, (*IMAGE_PIXEL, *MARKERS), quick_inputs=300),
    Target(
        "video-pixels", videos, read_pixels, REFUSALS, (*IMAGE_PIXEL, b"\0\0\1", b"stsd"), quick_inputs=100
    ),
]
