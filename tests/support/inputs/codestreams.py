"""Coded frames and video, written by other people's encoders."""

import io

import imagecodecs
import numpy as np
from PIL import Image

from tests.support.inputs.instances import picture
from tests.support.peers import installed


def lossy_jpeg(frame, **options):
    stream = io.BytesIO()
    Image.fromarray(frame).save(stream, "JPEG", **{"quality": 95} | options)
    return stream.getvalue()


def lossless_jpeg(frame, **options):
    colour = {"colorspace": "RGB", "outcolorspace": "RGB"} if frame.ndim == 3 else {}
    return bytes(imagecodecs.jpeg8_encode(frame, lossless=True, **{"predictor": 1} | colour | options))


def jpeg_ls(frame, **options):
    return bytes(imagecodecs.jpegls_encode(frame, **options))


def jpeg_2000(frame, **options):
    return bytes(imagecodecs.jpeg2k_encode(frame, **{"codecformat": "j2k", "reversible": True} | options))


def layered_jpeg_2000(frame, ratios, **options):
    """Reversible, with a layer for each ratio. A ratio of 1 stands for all that is left."""
    stream = io.BytesIO()
    Image.fromarray(frame).save(stream, "JPEG2000", no_jp2=True, quality_layers=ratios, **options)
    return stream.getvalue()


def doppler(rows=48, columns=64):
    """One grey picture with a patch of colour, as RGB and as YCbCr."""
    rgb = np.repeat(picture(1, rows, columns, bits=8)[0, ..., None], 3, axis=2)
    rgb[10:20, 20:40] = (200, 40, 10)
    return rgb, np.asarray(Image.fromarray(rgb).convert("YCbCr"))


def video(folder, frames, *arguments, container="mp4"):
    """RGB frames of 8 or 16 bits through FFmpeg. `arguments` stand between its input and its output."""
    frames.tofile(folder / "frames.raw")
    layout, size = "rgb24" if frames.itemsize == 1 else "rgb48le", f"{frames.shape[2]}x{frames.shape[1]}"
    reading = ["-f", "rawvideo", "-pix_fmt", layout, "-s", size, "-i", folder / "frames.raw"]
    installed.run("ffmpeg", "-v", "error", "-y", *reading, *arguments, "-f", container, folder / "video")
    return (folder / "video").read_bytes()
