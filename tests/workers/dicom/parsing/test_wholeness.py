"""Where a file ends: a whole one is taken however it ends, and a cut one is refused."""

import os
import zlib

import pytest

from tests.support.inputs import irregular
from tests.support.inputs.irregular import (
    FRAMES,
    JPEG,
    KINDS,
    PIXELS,
    PRIVATE,
    SEQUENCE_END,
    UNDEFINED,
    Draft,
    element,
    item,
    jpeg,
)
from workers.codecs import syntaxes
from workers.dicom import limits
from workers.dicom.errors import CutShortError, LimitError
from workers.dicom.instance import Instance
from workers.dicom.parsing.headers import Headers
from workers.dicom.parsing.walker import Walker

UID = "2.25.7"
FIRST, SECOND = map(jpeg, FRAMES)


def opened(path):
    with Instance(path) as instance:
        return instance


def unclosed(tmp_path, *fragments, label=JPEG, after=b"", table=b""):
    draft = Draft(UID)
    draft.elements[PIXELS] = draft.fragments(*fragments, table=table, end=after)
    return draft.write(tmp_path / "in.dcm", label=label)


@pytest.mark.parametrize(
    "after", [b"", bytes(8), b"\r\n", SEQUENCE_END[:3], SEQUENCE_END[:7], irregular.ITEM_END]
)
class TestNoDelimiter:
    def test_whole_frames_are_taken(self, after, tmp_path):
        instance = opened(unclosed(tmp_path, FIRST, SECOND[:100], SECOND[100:], after=after))

        assert (instance.unreadable, instance.omitted) == (None, ())
        assert "lacks its delimiter" in instance.repairs[0]

    @pytest.mark.parametrize(
        "fragments", [[], [FIRST], [FIRST, SECOND[:100]], [FIRST[:100], FIRST[100:]]], ids=list("abcd")
    )
    def test_missing_frames_are_refused(self, after, fragments, tmp_path):
        with pytest.raises(CutShortError, match="before the last frame"):
            Instance(unclosed(tmp_path, *fragments, after=after))


def test_frames_with_no_end_marker_are_counted(tmp_path):
    assert opened(unclosed(tmp_path, b"AB", b"CD", label=syntaxes.RLE)).repairs
    with pytest.raises(CutShortError):
        Instance(unclosed(tmp_path, b"AB", label=syntaxes.RLE))


def test_a_video_in_equal_parts_may_have_had_more(tmp_path):
    assert opened(unclosed(tmp_path, b"ABCD", b"EF", label=syntaxes.HEVC[0])).repairs
    with pytest.raises(CutShortError):
        Instance(unclosed(tmp_path, b"ABCD", b"EFGH", label=syntaxes.HEVC[0]))


@pytest.mark.parametrize(
    "kind", ["implicit_element", "odd_text_length", "item_without_delimiter", "no_delimiter"]
)
def test_an_irregular_file_that_is_also_cut_is_refused(kind, tmp_path):
    path = KINDS[kind](tmp_path / "in.dcm", UID)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(CutShortError):
        Instance(path)


@pytest.mark.parametrize("syntax", [irregular.EXPLICIT, irregular.IMPLICIT, JPEG])
@pytest.mark.parametrize(
    "after",
    [
        b"\x07",
        b" " * 64,
        b"\xff" * 64,
        bytes(8) + b"\1\0\0\0\0\0\0\0",
        b"\x10\0\x11\0\0\0\0\0" * 4,
        b"--boundary--",
    ],
    ids=["one byte", "dark grey", "white", "nearly black", "like elements", "text"],
)
def test_what_may_be_samples_after_the_pixel_data_is_neither_padding_nor_attributes(after, syntax, tmp_path):
    instance = opened(Draft(UID, syntax).write(tmp_path / "in.dcm", after=after))

    assert instance.omitted == ("bytes after the data set that are not padding",)
    assert list(instance.elements) == sorted(Draft(UID).elements)


def test_a_cut_in_an_element_after_whole_frames_is_told(tmp_path):
    cut = element(0x7FE11001, "OB", b"\1" * 10, 5000)

    assert opened(Draft(UID).write(tmp_path / "in.dcm", after=cut)).omitted


def test_a_cut_in_the_trailing_padding_omits_nothing(tmp_path):
    instance = opened(Draft(UID).write(tmp_path / "in.dcm", after=element(0xFFFCFFFC, "OB", bytes(10), 500)))

    assert (len(instance.repairs), instance.omitted) == (1, ())


def test_only_the_pad_byte_of_native_pixels_may_be_missing(tmp_path):
    draft = Draft(UID)
    draft.set(NumberOfFrames="1")
    draft.elements[PIXELS] = element(PIXELS, "OB", FRAMES[0].tobytes(), FRAMES[0].size + 1)
    assert opened(draft.write(tmp_path / "in.dcm")).omitted == ()
    draft.elements[PIXELS] = element(PIXELS, "OB", FRAMES[0].tobytes()[:-1], FRAMES[0].size)
    with pytest.raises(CutShortError):
        Instance(draft.write(tmp_path / "in.dcm"))


def test_an_empty_last_element_is_not_taken_for_blanks(tmp_path):
    draft = Draft(UID, irregular.IMPLICIT, image=False)
    draft.set(PatientOrientation="")
    instance = opened(draft.write(tmp_path / "in.dcm"))

    assert ("PatientOrientation" in instance, instance.repairs) == (True, ())


def test_a_new_file_may_have_only_as_many_elements_as_its_size_warrants(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_ELEMENTS", 100)
    draft = Draft(UID)
    draft.sequence(item(b"") * 20_000)
    with pytest.raises(LimitError, match="the limit for its size"):
        Instance(draft.write(tmp_path / "dense.dcm"), is_new=True)
    assert opened(tmp_path / "dense.dcm").repairs == ()  # as it may have been stored

    draft.elements[PRIVATE] = element(PRIVATE, "OB", bytes(20_000 * limits.BYTES_PER_ELEMENT))
    with Instance(draft.write(tmp_path / "large.dcm"), is_new=True) as instance:
        assert PIXELS in instance


class TestDeflate:
    def test_it_is_inflated_beside_the_file_and_leaves_nothing_there(self, tmp_path):
        with Instance(Draft(UID, irregular.DEFLATED).write(tmp_path / "in.dcm")) as instance:
            assert os.path.realpath(f"/proc/self/fd/{instance.file.fileno()}").startswith(f"{tmp_path}/")
            assert [path.name for path in tmp_path.iterdir()] == ["in.dcm"]

    def test_a_gzip_checksum_after_the_stream_is_no_content_but_other_bytes_are(self, tmp_path):
        draft = Draft(UID, irregular.DEFLATED)
        with_trailer = zlib.compress(draft.body(), wbits=31)[10:]

        assert not opened(draft.write(tmp_path / "in.dcm", body=with_trailer)).omitted
        assert opened(draft.write(tmp_path / "in.dcm", body=with_trailer[:-8] + b"12345678")).omitted


@pytest.mark.parametrize(
    ("syntax", "repeated", "headers"),
    [
        (irregular.EXPLICIT, item(b""), 1),
        (
            irregular.EXPLICIT,
            item(element(0x00080100, "SH", b"AB") + element(0x00420011, "OB", bytes(200))),
            3,
        ),
        (
            irregular.EXPLICIT,
            irregular.OPEN_ITEM + element(0x00081140, "SQ", item(b"")) + irregular.ITEM_END,
            4,
        ),
        (irregular.IMPLICIT, item(element(0x00080100, "", b"AB") + element(0x00081140, "", item(b""))), 4),
    ],
    ids=["empty items", "long values", "nested", "implicit"],
)
def test_too_many_elements_are_refused_long_before_they_are_walked(
    syntax, repeated, headers, tmp_path, monkeypatch
):
    draft, walked, tally = Draft(UID, syntax), [], Walker.tally
    draft.sequence(repeated * (24_000 // headers) + SEQUENCE_END, UNDEFINED)
    path = draft.write(tmp_path / "in.dcm")
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 24_000 + len(draft.elements) + 1)
    assert opened(path).repairs == ()

    monkeypatch.setattr(limits, "MAX_ELEMENTS", 23_990)
    monkeypatch.setattr(Walker, "tally", lambda *arguments: walked.append(tally(*arguments)))
    with pytest.raises(LimitError, match="more than 23,990 elements"):
        Instance(path)
    assert len(walked) < 12_000


@pytest.mark.parametrize("kind", KINDS)
def test_the_quick_reading_of_plain_elements_finds_what_the_walker_does(kind, tmp_path, monkeypatch):
    quick = opened(KINDS[kind](tmp_path / "in.dcm", UID))
    monkeypatch.setattr(Headers, "plain_elements", lambda *_: [])
    slow = opened(tmp_path / "in.dcm")

    assert (quick.elements, quick.repairs) == (slow.elements, slow.repairs)
