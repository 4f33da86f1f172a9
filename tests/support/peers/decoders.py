"""Other people's readers, to check what pacspress writes, and the shortest way to make it write."""

import re

import numpy as np
import pydicom
from pydicom.encaps import get_frame
from pydicom.pixels import pixel_array

from tests.support.peers import installed
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.output.writing import file_header
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline import profiles
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file

CODING = {"PixelData", "PhotometricInterpretation", "PlanarConfiguration"}
_DCMTK = {
    syntaxes.JPEGLS_LOSSLESS: "dcmdjpls",
    syntaxes.RLE: "dcmdrle",
    syntaxes.JPEG_LOSSLESS_SV1: "dcmdjpeg",
}
_KNOWN_RELATIVE = {
    syntaxes.HTJ2K_LOSSLESS: syntaxes.JPEG2000_LOSSLESS,
    syntaxes.HTJ2K_RPCL: syntaxes.JPEG2000_LOSSLESS,
    syntaxes.JPEGXL_LOSSLESS: syntaxes.JPEGLS_LOSSLESS,
    syntaxes.JPEGXL_REPACKED: syntaxes.JPEG_BASELINE,
    syntaxes.HEVC[0]: syntaxes.H264[0],
}


def compressed(source, profile="lossless", folder=None, **options):
    """The report and the result's path, which exists only if the outcome is `compressed`."""
    output = (folder or source.parent) / f"{source.stem}.result"
    return compress_file(source, output, profiles.recipe(profile, options)), output


def restored(source, syntax=syntaxes.EXPLICIT_LITTLE, folder=None):
    output = (folder or source.parent) / f"{source.name}.restored"
    restore_file(source, output, syntax)
    return output


def by_pacspress(path):
    with Instance(path) as instance:
        return np.stack(list(Pixels(instance)))


def by_pydicom(path, index=None, **options):
    """Stored values, frames first. libjpeg reads JPEG-LS and OpenJPEG HTJ2K; neither wrote them."""
    made = pydicom.dcmread(path, force=True)
    syntax = made.file_meta.setdefault("TransferSyntaxUID", syntaxes.IMPLICIT_LITTLE).value
    plugin = "pylibjpeg" if syntax.startswith("1.2.840.10008.1.2.4.") else ""
    frames = pixel_array(made, index=index, decoding_plugin=plugin, **{"raw": True} | options)
    return frames[None] if index is None and int(made.get("NumberOfFrames") or 1) == 1 else frames


def by_dcmtk(path, folder=None):
    output = (folder or path.parent) / "dcmtk.dcm"
    syntax = pydicom.filereader.read_file_meta_info(path).TransferSyntaxUID
    installed.run(_DCMTK.get(syntax, "dcmconv"), path, output)
    return by_pydicom(output, correct_unused_bits=False)


def by_gdcm(path, folder=None):
    output = (folder or path.parent) / "gdcm.dcm"
    installed.run("gdcmconv", "--raw", path, output)
    return by_pydicom(output, correct_unused_bits=False)


def by_ffmpeg(path, decoder, pixel_format, dtype):
    """The first frame's samples, flat. FFmpeg's JPEG 2000 decoder is its own."""
    stream, output = path.with_suffix(".stream"), path.with_suffix(".raw")
    stream.write_bytes(get_frame(pydicom.dcmread(path).PixelData, 0))
    reading = ["-v", "error", "-y", "-c:v", decoder, "-i", stream]
    installed.run("ffmpeg", *reading, "-f", "rawvideo", "-pix_fmt", pixel_format, output)
    return np.fromfile(output, dtype)


def attributes(path, leave_out=CODING):
    """Every attribute's value as pydicom reads it, at all depths, but for group lengths."""
    return _values(pydicom.dcmread(path, force=True), leave_out)


def _values(made, leave_out=()):
    elements = (made[tag] for tag in sorted(made.keys()) if tag.element and tag.group != 0xFFFE)
    return {
        element.tag: _value(element, big_endian=made.original_encoding[1] is False)
        for element in elements
        if element.keyword not in leave_out
    }


def _value(element, big_endian):
    if element.VR == "SQ":
        return [_values(item) for item in element.value]
    swapped = big_endian and element.VR == "OW"
    return np.frombuffer(element.value, "u2").byteswap().tobytes() if swapped else element.value


def new_errors(result, source):
    """What dciodvfy finds wrong with a result, but not with its source."""
    return _errors(result, result.parent) - _errors(source, result.parent)


def _errors(path, folder):
    """What dciodvfy calls an error. A syntax too new for it is relabelled as its nearest relative."""
    with Instance(path) as instance:
        if relative := _KNOWN_RELATIVE.get(instance.syntax):
            head = file_header(instance.sop_class_uid, instance.sop_instance_uid, relative)
            body, path = path.read_bytes()[instance.dataset_offset :], folder / "relabelled.dcm"
            path.write_bytes(head + body)
    done = installed.run("dciodvfy", path, check=False)
    return set(re.findall(r"^.*\b(?:Error|Abort)\b.*$", done.stdout + done.stderr, re.MULTILINE))
