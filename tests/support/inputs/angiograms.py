"""Angiograms for tests and benchmarks: real anatomy to collimate, and DICOM files to put frames in."""

import cv2
import imagecodecs
import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, XRayAngiographicImageStorage, generate_uid

from tests.support.peers.installed import corpus

# Corpus files, each with the share to trim from every side so that none of its own border is left.
ANATOMY = {
    "xray/cr_wg04_RG1_native.dcm": 0.04,
    "xray/rubo_0002_coronary_96f.dcm": 0.2,
    "xray/siemens_carm_21.dcm": 0.2,
    "xray/siemens_coronary_1f.dcm": 0.02,
    "xray/philips_1024_10bit_j2k.dcm": 0.2,
    "xray/siemens_carm_24.dcm": 0.2,
    "xray/barre_catheter_12f.dcm": 0.29,
    "xray/ge_phantom_cine_7.dcm": 0.2,
}


def read_frames(path):
    dataset = pydicom.dcmread(path)
    return dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)


def anatomy(path, *, size, frames, darkest=0.08):
    """The middle of a corpus run, as the share of the beam that passes. A still image is repeated."""
    run = read_frames(path)
    trim = int(run.shape[1] * ANATOMY[f"xray/{path.name}"])
    first = max(0, (len(run) - frames) // 2)
    cut = run[np.minimum(np.arange(first, first + frames), len(run) - 1), trim:-trim, trim:-trim]
    scaled = np.stack([cv2.resize(f.astype("f4"), (size, size), interpolation=cv2.INTER_CUBIC) for f in cut])
    return np.interp(scaled, np.quantile(scaled[0], [0.001, 0.999]), [darkest, 0.75]).astype("f4")


def real_shadow(name):
    """The frames of an image in the folder beside the corpus, and the rough outline of its field."""
    outline = imagecodecs.png_decode(corpus(f"../shadows/{name}.field.png").read_bytes())
    return read_frames(corpus(f"../shadows/{name}.dcm")), outline > 0


def deepest_change(changed, outline):
    """How far inside an outline a pixel is changed, as a share of the frame's shorter side."""
    depths = cv2.distanceTransform(outline.astype("u1"), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return depths[changed].max(initial=0) / min(outline.shape)


def saving(frame, keep, fill=None):
    """The share of a frame's size in JPEG-LS that flattening saves. The default value is the median."""
    if keep.all():
        return 0.0
    flattened = np.where(keep, frame, np.median(frame[~keep]) if fill is None else fill).astype(frame.dtype)
    return 1 - len(imagecodecs.jpegls_encode(flattened)) / len(imagecodecs.jpegls_encode(frame))


def dice(one, other):
    return 2 * np.count_nonzero(one & other) / (np.count_nonzero(one) + np.count_nonzero(other))


def write_run(path, frames, *, bits=12, **attributes):
    """An XA instance of (frames, rows, columns) grey or (frames, rows, columns, 3) RGB values."""
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID = XRayAngiographicImageStorage
    for keyword in ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"):
        setattr(dataset, keyword, generate_uid(entropy_srcs=[keyword]))
    dataset.Modality, dataset.ImageType = "XA", ["ORIGINAL", "PRIMARY", "SINGLE PLANE"]
    dataset.NumberOfFrames, dataset.Rows, dataset.Columns = frames.shape[:3]
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    if frames.ndim == 4:
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PlanarConfiguration = 3, "RGB", 0
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8 * frames.itemsize, bits, bits - 1
    dataset.PixelRepresentation = int(frames.dtype.kind == "i")
    dataset.add_new("PixelData", "OW" if frames.itemsize > 1 else "OB", frames.tobytes())
    dataset.update(attributes)
    dataset.save_as(path, enforce_file_format=True)
    return path
