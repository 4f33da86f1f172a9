"""Instances that came as video or as JPEG XL."""

import io

import av
import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers.servers import Pacs
from tests.support.product.forwarding import gateway
from workers.codecs import syntaxes
from workers.pipeline import profiles, run

H264 = uid.MPEG4HP41
FRAMES = picture(4, 48, 64, samples=3, bits=8)


def write_video(path, *, sound=False, damaged=False):
    mp4 = io.BytesIO()
    with av.open(mp4, "w", format="mp4") as container:
        video = container.add_stream("libx264", 25, width=64, height=48)
        audio = container.add_stream("aac", 48000, layout="mono") if sound else None
        for frame in [*map(av.VideoFrame.from_ndarray, FRAMES), None]:
            container.mux(video.encode(frame))
        if audio:
            noise = np.random.default_rng(0).uniform(-1, 1, (1, 8192)).astype("f4")
            samples = av.AudioFrame.from_ndarray(noise, "fltp", "mono")
            samples.sample_rate = 48000
            container.mux([*audio.encode(samples), *audio.encode()])
    stream = mp4.getvalue().replace(b"moov", b"none") if damaged else mp4.getvalue()
    return write_coded(path, FRAMES, H264, [stream], PhotometricInterpretation="YBR_PARTIAL_420")


@pytest.mark.parametrize(
    ("kind", "settings", "accepts_video", "as_it_came"),
    [
        ({}, {"passthrough": False}, True, False),
        ({}, {}, True, True),
        ({}, {}, False, False),
        ({"sound": True}, {"passthrough": False}, True, True),
        ({"sound": True}, {}, False, False),
        ({"damaged": True}, {"passthrough": False}, True, True),
    ],
)
def test_video_goes_as_it_came_unless_passthrough_is_off_and_decoding_loses_nothing(
    tmp_path, kind, settings, accepts_video, as_it_came
):
    source = write_video(tmp_path / "in.dcm", **kind)
    with (
        Pacs([uid.ExplicitVRLittleEndian] + [H264] * accepts_video) as pacs,
        gateway(tmp_path, pacs.url, **settings) as site,
    ):
        (sent,) = site.settled(job := site.add(source)).sent
        assert (sent.transfer_syntax == H264, site.deletes(job)) == (as_it_came, as_it_came)
    if as_it_came:
        assert pacs.stored[0] == pydicom.dcmread(source)
    else:
        assert pacs.stored[0].pixel_array.shape == FRAMES.shape
        assert bool(sent.omitted) == bool(kind)


@pytest.mark.parametrize("passthrough", [True, False])
def test_jpeg_xl_goes_as_it_came_only_with_passthrough(tmp_path, passthrough):
    recipe = profiles.recipe("lossless", {"codec": "jpegxl"})
    run.compress_file(write_instance(tmp_path / "plain.dcm"), tmp_path / "in.dcm", recipe)
    with gateway(tmp_path, (tmp_path / "out").as_uri(), passthrough=passthrough) as site:
        (sent,) = site.settled(site.add(tmp_path / "in.dcm", codecs="rle")).sent
    assert (sent.transfer_syntax == syntaxes.JPEGXL_LOSSLESS) == passthrough
