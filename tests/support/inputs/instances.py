"""Synthetic DICOM instances, written by pydicom so that they owe nothing to the code under test."""

import numpy as np
from pydicom import dcmwrite, uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate


def picture(frames=1, rows=64, columns=64, *, samples=1, bits=12, signed=False, noise=2.0, seed=0):
    """Smooth waves over the whole range, plus noise: (frames, rows, columns), then samples if several."""
    time, y, x, colour = np.ogrid[:frames, :rows, :columns, :samples]
    waves = np.sin(x / 53 + time / 5 + colour / 3 + seed) * np.cos(y / 41)
    top = (1 << bits) - 1
    values = (waves + 1) / 2 * top + np.random.default_rng(seed).normal(0, noise, waves.shape)
    values = np.rint(values).clip(0, top) - (signed << (bits - 1))
    width = 1 if bits <= 8 else 2 if bits <= 16 else 4
    values = values.astype(f"{'i' if signed else 'u'}{width}")
    return values[..., 0] if samples == 1 else values


def dataset(frames_array=None, **attributes):
    """A valid Secondary Capture with fresh UIDs.

    The array is (rows, columns), (frames, rows, columns) or (frames, rows, columns, 3). An attribute given
    as None is left out. `TransferSyntaxUID` goes to the file meta information.
    """
    frames = picture() if frames_array is None else np.asarray(frames_array)
    frames = frames[None] if frames.ndim == 2 else frames
    defaults = _identity() | _image(frames, attributes.get("BitsStored") or 8 * frames.itemsize)
    if len(frames) > 1:
        defaults |= _loop(frames)
    if attributes.get("PlanarConfiguration") == 1:
        defaults["PixelData"] = frames.transpose(0, 3, 1, 2).tobytes()
    made = Dataset()
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = attributes.pop("TransferSyntaxUID", uid.ExplicitVRLittleEndian)
    made.update({key: value for key, value in (defaults | attributes).items() if value is not None})
    return made


def save(path, made):
    path.parent.mkdir(parents=True, exist_ok=True)
    made.preamble, made.file_meta.FileMetaInformationGroupLength = bytes(128), 0
    made.file_meta.MediaStorageSOPClassUID = made.get("SOPClassUID")
    made.file_meta.MediaStorageSOPInstanceUID = made.get("SOPInstanceUID")
    if made.file_meta.TransferSyntaxUID.is_transfer_syntax:
        made.save_as(path, enforce_file_format=True)
    else:  # too new for pydicom, or private
        dcmwrite(path, made, implicit_vr=False, little_endian=True, force_encoding=True)
    return path


def write_instance(path, frames_array=None, **attributes):
    """An uncompressed Part 10 file; see `dataset`. By default it is 64 × 64, and compresses well."""
    return save(path, dataset(frames_array, **attributes))


def write_coded(path, frames_array, syntax, coded_frames, **attributes):
    """The same with encapsulated pixel data: `coded_frames` is a list of codestreams, or the whole value."""
    value = coded_frames if isinstance(coded_frames, bytes) else encapsulate(list(map(bytes, coded_frames)))
    made = dataset(frames_array, TransferSyntaxUID=syntax, PixelData=value, **attributes)
    made["PixelData"].VR, made["PixelData"].is_undefined_length = "OB", True
    return save(path, made)


def _identity():
    empty = "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber PatientOrientation Laterality"
    return dict.fromkeys(empty.split(), "") | {
        "SOPClassUID": uid.SecondaryCaptureImageStorage,
        "SOPInstanceUID": uid.generate_uid(None),
        "StudyInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "ImageType": ["ORIGINAL", "PRIMARY"],
        "PatientName": "Test^Pattern",
        "PatientID": "TEST-0001",
        "StudyDate": "20240102",
        "StudyTime": "030405",
        "StudyID": "1",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "Modality": "OT",
        "ConversionType": "SYN",
    }


def _image(frames, bits_stored):
    colour = frames.ndim == 4
    return {
        "Rows": frames.shape[1],
        "Columns": frames.shape[2],
        "SamplesPerPixel": 3 if colour else 1,
        "PhotometricInterpretation": "RGB" if colour else "MONOCHROME2",
        "PlanarConfiguration": 0 if colour else None,
        "BitsAllocated": 8 * frames.itemsize,
        "BitsStored": bits_stored,
        "HighBit": bits_stored - 1,
        "PixelRepresentation": int(frames.dtype.kind == "i"),
        "PixelData": frames.tobytes(),
    }


def _loop(frames):
    timing = {
        "NumberOfFrames": len(frames),
        "FrameIncrementPointer": 0x00181063,
        "FrameTime": 40,
        "BurnedInAnnotation": "NO",
    }
    if frames.ndim == 4:
        return timing | {"SOPClassUID": uid.MultiFrameTrueColorSecondaryCaptureImageStorage}
    byte = uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage
    word = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    return timing | {
        "SOPClassUID": byte if frames.itemsize == 1 else word,
        "PresentationLUTShape": "IDENTITY",
        "RescaleIntercept": 0,
        "RescaleSlope": 1,
        "RescaleType": "US",
    }
