import re

import numpy as np
import pydicom
from pydicom.encaps import generate_fragments

from tests.support.archive_format import jpeg_model
from tests.support.archive_format.original import rle
from tests.support.inputs.codestreams import lossy_jpeg
from tests.support.inputs.instances import picture, write_coded
from workers.codecs import syntaxes
from workers.pipeline import profiles
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.run import compress_file


def archived(folder, frames, syntax, coded):
    source, result = write_coded(folder / "in.dcm", frames, syntax, coded), folder / "result.dcm"
    report = compress_file(source, result, profiles.recipe("archive", {}))
    restore_original(result, folder / "back.dcm")
    assert (folder / "back.dcm").read_bytes() == source.read_bytes()
    return report


def test_jpeg_with_no_huffman_tables_is_modelled_with_the_standards(tmp_path):
    frames = picture(3, 48, 48, bits=8, noise=9)
    whole = [lossy_jpeg(frame) for frame in frames]
    bare = [re.sub(rb"(?s)\xff\xc4.*?(?=\xff\xda)", b"", data, count=1) for data in whole]
    with_tables = archived(tmp_path, frames, syntaxes.JPEG_BASELINE, whole)
    report = archived(tmp_path, frames, syntaxes.JPEG_BASELINE, bare)
    assert (report.quality.codec, report.output_bytes < with_tables.output_bytes) == ("jpeg-model", True)
    _, group, _ = generate_fragments(pydicom.dcmread(tmp_path / "result.dcm").PixelData)
    assert list(jpeg_model.read_group(group)) == [data + bytes(len(data) % 2) for data in bare]


def test_rle_in_blocks_of_sixteen_is_coded_again(tmp_path):
    frames = np.repeat(picture(1, 96, 30, bits=8, noise=9), [1] * 20 + [5, 7, 150, 26, 32, 9, 3, 3, 3, 3], 2)
    report = archived(tmp_path, frames, syntaxes.RLE, [rle(frames[0, ..., None], b"\x10")])
    assert report.quality.codec.startswith("pixel-model")
