"""Ultrasound instances made from arrays, and read back by DCMTK and FFmpeg rather than by pacspress."""

import json
import subprocess

import numpy as np
import pydicom
from PIL import Image
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import generate_fragments
from pydicom.uid import ExplicitVRLittleEndian, UltrasoundMultiFrameImageStorage

from tests.support.peers import installed
from workers.pipeline.profiles import recipe
from workers.pipeline.run import compress_file


def write_loop(path, frames, **attributes):
    """Grey or RGB frames as a valid US Multi-frame instance. An attribute given as None is left out."""
    colour = frames.ndim == 4
    loop = Dataset()
    loop.file_meta = FileMetaDataset()
    loop.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    empty = "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber Manufacturer Laterality"
    values = dict.fromkeys([*empty.split(), "PatientOrientation"], "") | {
        "SOPClassUID": UltrasoundMultiFrameImageStorage,
        "SOPInstanceUID": "2.25.3",
        "SeriesInstanceUID": "2.25.2",
        "StudyInstanceUID": "2.25.1",
        "PatientName": "Simulated^Loop",
        "PatientID": "1",
        "StudyID": "1",
        "StudyDate": "20240101",
        "StudyTime": "120000",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "Modality": "US",
        "ImageType": ["ORIGINAL", "PRIMARY"],
        "NumberOfFrames": len(frames),
        "FrameIncrementPointer": 0x00181063,
        "FrameTime": 40,
        "Rows": frames.shape[1],
        "Columns": frames.shape[2],
        "SamplesPerPixel": 3 if colour else 1,
        "PlanarConfiguration": 0 if colour else None,
        "PhotometricInterpretation": "RGB" if colour else "MONOCHROME2",
        "BitsAllocated": 8 * frames.itemsize,
        "BitsStored": 8 * frames.itemsize,
        "HighBit": 8 * frames.itemsize - 1,
        "PixelRepresentation": 0,
    }
    loop.update({name: value for name, value in (values | attributes).items() if value is not None})
    loop.add_new("PixelData", "OB" if frames.itemsize == 1 else "OW", frames.tobytes())
    loop.save_as(path, enforce_file_format=True)
    return path


def item(**attributes):
    made = Dataset()
    made.update(attributes)
    return made


def palette(tables, descriptor=(256, 0, 16), kind=""):
    """The attributes of a palette loop, from the bytes of its red, green and blue tables."""
    attributes = {"PhotometricInterpretation": "PALETTE COLOR"}
    for colour, table in zip(("Red", "Green", "Blue"), tables, strict=True):
        attributes[f"{colour}PaletteColorLookupTableDescriptor"] = list(descriptor)
        attributes[f"{kind}{colour}PaletteColorLookupTableData"] = table
    return attributes


def voi_lut(entries, first=0, bits=8):
    table = Dataset()
    table.add_new("LUTDescriptor", "US", [len(entries), first, bits])
    table.add_new("LUTData", "OW", np.asarray(entries).astype("<u2").tobytes())
    return table


def rendered_by_dcmtk(source, *options):
    """RGB frames, as dcmj2pnm shows the instance."""
    stem = source.with_suffix("")
    installed.run("dcmj2pnm", "--all-frames", "--write-raw-pnm", *options, source, stem)
    files = sorted(source.parent.glob(f"{stem.name}.*.p?m"), key=lambda path: int(path.suffixes[-2][1:]))
    return np.stack([np.asarray(Image.open(path).convert("RGB")) for path in files])


def compress(source, folder, profile="ultrasound", **options):
    """The report and the result's path; the mask is beside it. The fast preset, unless another is named."""
    output = folder / f"result-{len(list(folder.glob('result-*.dcm')))}.dcm"
    options = {"preset": "fast"} | options
    return compress_file(source, output, recipe(profile, options), output.with_suffix(".png")), output


def video_of(result):
    """The single fragment, as a file."""
    table, fragment = generate_fragments(pydicom.dcmread(result).PixelData)
    assert table == b""
    result.with_suffix(".mp4").write_bytes(fragment)
    return result.with_suffix(".mp4")


def probe(video):
    entries = "stream:frame=pict_type,pts_time"
    return json.loads(
        installed.run("ffprobe", "-v", "error", "-show_entries", entries, "-of", "json", video).stdout
    )


def played(result):
    """RGB frames, as FFmpeg's own program decodes them."""
    header = pydicom.dcmread(result, stop_before_pixels=True)
    output = "-fps_mode passthrough -sws_flags accurate_rnd+full_chroma_int -f rawvideo -pix_fmt rgb24 -"
    command = [installed.program("ffmpeg"), "-v", "error", "-xerror", "-i", video_of(result), *output.split()]
    raw = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    return np.frombuffer(raw, np.uint8).reshape(-1, header.Rows, header.Columns, 3)


def luma(frames):
    return frames @ np.array([0.299, 0.587, 0.114]) if frames.ndim == 4 else frames.astype(float)


def psnr(source, decoded, mask=...):
    """Of luma, over all frames."""
    return 10 * np.log10(255**2 / np.mean((luma(source) - luma(decoded))[:, mask] ** 2))
