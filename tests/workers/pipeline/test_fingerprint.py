"""An instance has one fingerprint in every lossless transfer syntax. DCMTK does the recoding."""

import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.dataset import Dataset

from tests.support.inputs.instances import dataset, picture, save
from tests.support.peers import installed
from workers.pipeline.comparison import fingerprint_file

RECODERS = {
    "implicit": ["dcmconv", "+ti"],
    "implicit, with undefined lengths": ["dcmconv", "+ti", "-e"],
    "explicit, with group lengths and padding": ["dcmconv", "+te", "+g", "+p", "256", "0"],
    "big endian": ["dcmconv", "+tb"],
    "deflated": ["dcmconv", "+td"],
    "JPEG-LS": ["dcmcjpls"],
    "RLE": ["dcmcrle"],
}
UIDS = dict.fromkeys(["SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"], "2.25.7")
WORDS = st.text("ABCxyz019", min_size=3, max_size=9)
PRIVATE_VALUES = st.one_of(
    st.tuples(st.sampled_from(["LO", "SH", "LT"]), WORDS),
    st.tuples(st.sampled_from(["US", "UL", "SS", "FD"]), st.integers(0, 30_000)),
    st.tuples(st.sampled_from(["OB", "OW"]), st.binary(min_size=1, max_size=4).map(lambda half: 2 * half)),
)


@st.composite
def with_private_block(draw, made, depth=2):
    block = made.private_block(0x0029, "ACME", create=True)
    for number, (vr, value) in enumerate(draw(st.lists(PRIVATE_VALUES, min_size=1, max_size=3))):
        block.add_new(number, vr, value)
    if depth:
        items = [
            draw(with_private_block(Dataset(), depth - 1)) for _ in range(draw(st.integers(depth - 1, 2)))
        ]
        for item in items:
            item.CodeMeaning = draw(WORDS)
        block.add_new(0x10, "SQ", items)
    return made


@st.composite
def instances(draw):
    kind = draw(
        st.sampled_from([{"bits": 8}, {"bits": 16}, {"bits": 16, "signed": True}, {"bits": 8, "samples": 3}])
    )
    shape = draw(st.tuples(st.integers(1, 3), st.integers(15, 18), st.integers(15, 18)))
    planar = {"PlanarConfiguration": draw(st.integers(0, 1))} if "samples" in kind else {}
    frames = picture(*shape, seed=draw(st.integers(0, 99)), **kind)
    return draw(with_private_block(dataset(frames, StudyDescription=draw(WORDS), **UIDS, **planar)))


def fingerprint(folder, made, coding=None):
    path = save(folder / "in.dcm", made)
    if coding:
        installed.run(*RECODERS[coding], path, path := folder / "recoded.dcm")
    return fingerprint_file(path)


def padded(made):
    other = copy.deepcopy(made)
    for element in other.iterall():
        if element.VR in ("LO", "SH", "LT") and not element.is_empty and not element.tag.is_private_creator:
            element.value += "  "
    return other


def alter(element):
    if element.VR == "SQ":
        element.value.append(Dataset())
    elif element.VR in ("OB", "OW"):
        element.value = bytes([element.value[0] ^ 1]) + element.value[1:]
    elif element.VM > 1:
        element.value = element.value[::-1]
    elif isinstance(element.value, int | float):
        element.value += 1
    else:
        element.value = f"{str(element.value)[:-1]}8"


@pytest.mark.parametrize("coding", RECODERS)
@settings(max_examples=12)
@given(instances())
def test_neither_the_transfer_syntax_nor_padding_changes_a_fingerprint(tmp_path, coding, made):
    expected = fingerprint(tmp_path, made)
    assert not expected.pixels.startswith(expected.AS_CODED)
    assert fingerprint(tmp_path, made, coding) == fingerprint(tmp_path, padded(made), coding) == expected


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=5)
@given(instances())
def test_each_attribute_at_each_depth_changes_a_fingerprint_if_it_differs_or_is_missing(tmp_path, made):
    before = fingerprint(tmp_path, made)
    for at, element in enumerate(made.iterall()):
        altered = copy.deepcopy(made)
        alter(list(altered.iterall())[at])
        assert fingerprint(tmp_path, altered) != before, element
    for tag in (each.tag for each in made if each.tag.group in (0x0010, 0x0020, 0x0029)):
        del (lacking := copy.deepcopy(made))[tag]
        assert fingerprint(tmp_path, lacking) != before, tag


@pytest.mark.parametrize("coding", RECODERS)
@settings(max_examples=8)
@given(instances(), st.data())
def test_one_other_bit_of_a_pixel_changes_only_the_digest_of_the_pixels(tmp_path, coding, made, data):
    before, pixels = fingerprint(tmp_path, made), bytearray(made.PixelData)
    pixels[data.draw(st.integers(0, made.pixel_array.nbytes - 1))] ^= 1 << data.draw(st.integers(0, 7))
    made.PixelData = bytes(pixels)
    after = fingerprint(tmp_path, made, coding)
    assert (after.has_other_pixels(before), after.attributes) == (True, before.attributes)
