"""Opening files: whole ones, odd ones, cut ones and those past a limit."""

import contextlib
import struct
import tracemalloc
import zlib

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.dataset import Dataset

from tests.support.inputs.instances import picture, save, write_instance
from tests.support.peers.decoders import attributes, by_pydicom, compressed, restored
from workers.codecs import registry, syntaxes
from workers.codecs.base import CodecError
from workers.dicom import limits
from workers.dicom.errors import CutShortError, DicomError, LimitError, NotDicomError, UnreadablePixelsError
from workers.dicom.identity import differences
from workers.dicom.instance import Instance
from workers.dicom.output.writing import file_header
from workers.dicom.structure import ITEM, ITEM_END, PIXEL_DATA, SEQUENCE_END, UNDEFINED
from workers.dicom.transcode import header
from workers.pipeline.models.report import Outcome
from workers.pipeline.verify import VerificationError

PRIVATE = 0x7FE11001


def parts(path):
    """A file's bytes: the meta information, the attributes, and the pixel data."""
    data = path.read_bytes()
    with Instance(path) as instance:
        first, second = instance.dataset_offset, instance.elements[PIXEL_DATA].start
    return data[:first], data[first:second], data[second:]


def appended(tmp_path, more):
    path = write_instance(tmp_path / "in.dcm")
    path.write_bytes(path.read_bytes() + more)
    return path


@pytest.mark.parametrize("syntax", [syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_LITTLE])
@pytest.mark.parametrize("lacking", ["preamble", "preamble and marker", "all meta information"])
def test_a_file_with_no_preamble_and_no_extension_is_compressed(syntax, lacking, tmp_path):
    whole = write_instance(tmp_path / "whole.dcm", TransferSyntaxUID=syntax)
    cut = {"preamble": 128, "preamble and marker": 132}.get(lacking, len(parts(whole)[0]))
    (tmp_path / "IM0001").write_bytes(whole.read_bytes()[cut:])
    _, result = compressed(tmp_path / "IM0001")

    assert attributes(result) == attributes(whole)
    assert np.array_equal(by_pydicom(result), picture())


def test_an_implicit_data_set_labelled_explicit_is_read_by_its_bytes(tmp_path):
    whole = write_instance(tmp_path / "whole.dcm", TransferSyntaxUID=syntaxes.IMPLICIT_LITTLE)
    wrong = file_header("1.2", "1.2", syntaxes.EXPLICIT_LITTLE) + b"".join(parts(whole)[1:])
    (tmp_path / "in.dcm").write_bytes(wrong)

    assert attributes(compressed(tmp_path / "in.dcm")[1]) == attributes(whole)


@pytest.mark.parametrize(
    "content", [b"", b"plain text\n" * 40, b"\x89PNG\r\n\x1a\n" + bytes(300), bytes(4000)]
)
def test_other_files_are_not_dicom(content, tmp_path):
    (tmp_path / "in.dcm").write_bytes(content)
    with pytest.raises(NotDicomError):
        Instance(tmp_path / "in.dcm")


def test_a_file_cut_within_any_element_of_its_image_is_refused(tmp_path):
    path = write_instance(tmp_path / "in.dcm", picture(1, 4, 4))
    _, result = compressed(path, codec="jpegls")
    for whole in (path.read_bytes(), result.read_bytes()):
        last = len(whole.removesuffix(header(SEQUENCE_END, b"", 0)))
        path.write_bytes(whole)
        with Instance(path) as instance:
            between = {each.start for each in instance.elements.values()}
        for length in set(range(whole.index(b"\x28\0\0\1US") + 10, last)) - between:
            path.write_bytes(whole[:length])
            with pytest.raises(CutShortError):
                Instance(path)


def test_a_dose_object_needs_no_grid(tmp_path):
    path = write_instance(tmp_path / "in.dcm", SOPClassUID=pydicom.uid.RTDoseStorage, PixelData=None)

    assert compressed(path)[0].outcome is Outcome.KEPT


@pytest.mark.parametrize("more", [bytes(3), bytes(5000), header(SEQUENCE_END, b"", 0)])
def test_padding_after_the_last_element_is_tolerated(more, tmp_path):
    assert compressed(appended(tmp_path, more))[0].outcome is Outcome.COMPRESSED


def test_an_empty_pixel_representation_in_an_implicit_file_does_no_harm(tmp_path):
    path = write_instance(
        tmp_path / "in.dcm", PixelRepresentation=[], TransferSyntaxUID=syntaxes.IMPLICIT_LITTLE
    )

    assert attributes(compressed(path)[1]) == attributes(path)


def test_the_same_instance_is_recognised_in_another_encoding(tmp_path):
    path = write_instance(tmp_path / "in.dcm")
    other = pydicom.dcmread(path)
    other.PixelData = other.PixelData[:-1] + b"\xff"
    other.save_as(tmp_path / "other.dcm")
    with (
        Instance(path) as first,
        Instance(restored(path, syntaxes.IMPLICIT_LITTLE)) as second,
        Instance(tmp_path / "other.dcm") as third,
    ):
        assert differences(first, second) == []
        assert differences(first, third) == [PIXEL_DATA]


class TestLimits:
    def test_a_file_past_the_size_limit_is_refused_unread(self, tmp_path):
        path = write_instance(tmp_path / "in.dcm")
        with path.open("ab") as file:
            file.truncate(limits.MAX_FILE_BYTES + 1)
        with pytest.raises(LimitError, match="16 GiB"):
            Instance(path)

    def test_nesting_is_taken_up_to_the_limit_and_no_further(self, tmp_path):
        def nested(depth):
            opening = header(PRIVATE, b"SQ", UNDEFINED) + header(ITEM, b"", UNDEFINED)
            return appended(
                tmp_path, opening * depth + (header(ITEM_END, b"", 0) + header(SEQUENCE_END, b"", 0)) * depth
            )

        assert restored(nested(limits.MAX_NESTING), syntaxes.IMPLICIT_LITTLE).exists()
        with pytest.raises(LimitError, match="nested"):
            Instance(nested(limits.MAX_NESTING + 1))

    @pytest.mark.parametrize("limit", ["MAX_ELEMENTS", "MAX_ATTRIBUTES", "MAX_FRAGMENTS"])
    def test_too_many_parts_are_refused(self, limit, tmp_path, monkeypatch):
        _, result = compressed(write_instance(tmp_path / "in.dcm", picture(30, 8, 8)), codec="rle")
        monkeypatch.setattr(limits, limit, 20)
        with pytest.raises(LimitError, match="more than 20"):
            Instance(result)

    def test_a_deflated_file_may_not_inflate_without_end(self, tmp_path, monkeypatch):
        monkeypatch.setattr(limits, "GIB", 1 << 22)
        deflated = zlib.compress(header(PRIVATE, b"OB", 1 << 25) + bytes(1 << 25), wbits=-15)
        (tmp_path / "in.dcm").write_bytes(file_header("1.2", "1.2", syntaxes.DEFLATED) + deflated)
        with pytest.raises(LimitError, match="inflates"):
            Instance(tmp_path / "in.dcm")

    @pytest.mark.parametrize(
        ("claim", "reason"),
        [
            ({"Rows": 65535, "Columns": 65535}, "512 MiB"),
            ({"NumberOfFrames": 2_000_000_000}, "number of frames"),
            ({"NumberOfFrames": -1}, "number of frames"),
            ({"Rows": 8000, "Columns": 8000, "NumberOfFrames": 100_000}, "64 GiB"),
            ({"Rows": 0}, "impossible"),
        ],
    )
    def test_a_header_that_claims_too_much_is_kept_with_nothing_allocated(self, claim, reason, tmp_path):
        made = pydicom.dcmread(compressed(write_instance(tmp_path / "in.dcm"))[1])
        made.update(claim)
        made.save_as(tmp_path / "in.dcm")
        tracemalloc.start()
        report, _ = compressed(tmp_path / "in.dcm")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

        assert report.outcome is Outcome.KEPT
        assert reason in report.reason
        assert peak < 5 << 20

    @pytest.mark.parametrize("codec", registry.ENCODERS)
    def test_a_codestream_larger_than_its_header_says_is_kept(self, codec, tmp_path):
        made = pydicom.dcmread(compressed(write_instance(tmp_path / "in.dcm"), codec=codec)[1])
        made.Rows = 63
        save(tmp_path / "in.dcm", made)

        assert compressed(tmp_path / "in.dcm", codec="jpegls")[0].outcome is Outcome.KEPT


@pytest.mark.parametrize("syntax", [syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_LITTLE])
@settings(max_examples=80)
@given(edits=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_header_gives_a_result_or_a_clear_error(syntax, edits, tmp_path):
    item = Dataset()
    item.CodeValue = "1"
    described = {"ProcedureCodeSequence": [item], "SpecificCharacterSet": "ISO_IR 100"}
    uids = dict.fromkeys(["SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"], "1.2.3")
    path = write_instance(
        tmp_path / "in.dcm",
        picture(2, 4, 4, bits=8, samples=3),
        TransferSyntaxUID=syntax,
        **described,
        **uids,
    )
    data = bytearray(path.read_bytes())
    for place, value in edits:
        struct.pack_into("B", data, 128 + int(place * (len(data) - 224)), value)
    path.write_bytes(data)

    with contextlib.suppress(DicomError):
        assert compressed(path, codec="jpeg2000")[0].outcome in (Outcome.COMPRESSED, Outcome.KEPT)
    with contextlib.suppress(DicomError, UnreadablePixelsError, CodecError, VerificationError):
        assert restored(path).exists()
