import base64
import json
import struct

import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.uid import ExplicitVRBigEndian, ImplicitVRLittleEndian

from tests.support.inputs.instances import dataset, save, write_instance
from tests.support.inputs.irregular import Draft, element, item
from tests.support.inputs.ultrasound_loops import item as item_of
from tests.support.peers.installed import corpus, corpus_names
from workers.dicom import json_model
from workers.dicom.instance import Instance
from workers.dicom.structure import VRS

PRIVATE = 0x00091001
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def converted(path):
    with Instance(path) as instance:
        found = json_model.attributes(instance, instance.elements.values(), str)
    return json.loads(json.dumps(found, allow_nan=False))


def bulk(path):
    with Instance(path) as instance:
        values = json_model.bulk_values(instance, instance.elements.values())
        return {at: value.read(instance, 0, value.length) for at, value in values.items()}


def with_elements(folder, *elements):
    draft = Draft("2.25.1", "1.2.840.10008.1.2.1", True)
    draft.elements.update({struct.unpack("<L", each[2:4] + each[:2])[0]: each for each in elements})
    return draft.write(folder / "in.dcm")


def plain(attributes):
    """pydicom writes empty values as text, and reads private and binary values in its own way."""
    return {
        tag: [plain(v) if each["vr"] == "SQ" else v or None for v in each.get("Value", [])]
        for tag, each in attributes.items()
        if int(tag[:4], 16) % 2 == 0 and tag[4:] != "0000" and tag not in ("00080005", "FFFCFFFC")
    }


@pytest.mark.parametrize("name", corpus_names("other/*.dcm"))
def test_standard_attributes_are_as_pydicom_gives_them(name):
    theirs = pydicom.dcmread(corpus(name), force=True).to_json_dict(0, lambda _: "")
    assert plain(converted(corpus(name))) == plain(theirs)


@pytest.mark.parametrize(
    ("vr", "value", "expected"),
    [
        ("DS", b"1.5\\\\ 2e3\\1,5 ", [1.5, None, 2000, 1.5]),
        ("DS", b"nan\\1e999 ", ["nan", "1e999"]),
        ("IS", b"+7\\1.0\\x ", [7, 1, "x"]),
        ("FD", struct.pack("<3d", float("nan"), float("-inf"), 0.25), ["NaN", "-Infinity", 0.25]),
        ("UV", struct.pack("<2Q", 5, 2**60), [5, str(2**60)]),
        ("AT", b"\x18\0\x63\x10", ["00181063"]),
        ("LT", b" a\\b\r\n", [" a\\b\r\n"]),
        ("PN", b"A^B==C\\\\D ", [{"Alphabetic": "A^B", "Phonetic": "C"}, None, {"Alphabetic": "D"}]),
        ("LO", b"  ", None),
    ],
)
def test_odd_values_stay_whole_in_valid_json(vr, value, expected, tmp_path):
    found = converted(with_elements(tmp_path, element(PRIVATE, vr, value)))[f"{PRIVATE:08X}"]
    assert (found["vr"], found.get("Value")) == (vr, expected)


def test_a_number_of_the_wrong_length_is_given_as_its_bytes(tmp_path):
    found = converted(with_elements(tmp_path, element(PRIVATE, "FL", b"abcdef")))[f"{PRIVATE:08X}"]
    assert found == {"vr": "UN", "InlineBinary": base64.b64encode(b"abcdef").decode()}


def test_an_item_has_its_own_character_set_or_that_around_it(tmp_path):
    own = element(0x00080005, "CS", b"ISO_IR 144") + element(0x00080104, "LO", "Да".encode("iso8859-5"))
    sequence = element(0x00081032, "SQ", item(own) + item(element(0x00080104, "LO", "é".encode())))
    found = converted(with_elements(tmp_path, element(0x00080005, "CS", b"ISO_IR 192"), sequence))
    first, second = found["00081032"]["Value"]
    assert (first["00080104"]["Value"], second["00080104"]["Value"]) == (["Да"], ["é"])
    assert first["00080005"]["Value"] == ["ISO_IR 192"]


def test_long_values_in_implicit_vr_keep_their_vr_and_nested_bulk_data_has_a_path(tmp_path):
    waves = [item_of(WaveformBitsAllocated=16, WaveformData=bytes([n]) * 2000) for n in (1, 2)]
    path = write_instance(
        tmp_path / "in.dcm",
        TransferSyntaxUID=ImplicitVRLittleEndian,
        WaveformSequence=waves,
        GridFrameOffsetVector=list(range(20_000)),
    )
    found = converted(path)
    assert found["3004000C"] == {"vr": "DS", "Value": list(range(20_000))}
    uri = found["54000100"]["Value"][1]["54001010"]["BulkDataURI"]
    assert (uri, bulk(path)[uri]) == ("54000100/2/54001010", b"\2" * 2000)


def test_any_part_of_a_big_endian_value_is_read_in_little_endian(tmp_path):
    table = bytes(range(200)) * 6
    made = dataset(TransferSyntaxUID=ExplicitVRBigEndian, RedPaletteColorLookupTableData=table)
    little = bytes(table[at ^ 1] for at in range(len(table)))
    with Instance(save(tmp_path / "in.dcm", made)) as instance:
        value = json_model.bulk_values(instance, instance.elements.values())["00281201"]
        for start, stop in ((0, 1200), (1, 2), (3, 8), (1198, 1199)):
            assert value.read(instance, start, stop) == little[start:stop]


@settings(max_examples=150)
@given(
    vr=st.sampled_from(sorted(VRS - {b"SQ", b"UN"})),
    value=st.binary(max_size=24) | st.text("0123456789.e+-\\^= \x1b$B(", max_size=24).map(str.encode),
    terms=st.sampled_from(
        [b"", b"\\ISO 2022 IR 87 ", b"GB18030 ", b"ISO_IR 192", b"hex ", b"idna", b"\xff\0"]
    ),
)
def test_any_value_gives_valid_json(vr, value, terms, tmp_path):
    even = value + b" " * (len(value) % 2)
    path = with_elements(tmp_path, element(0x00080005, "CS", terms), element(PRIVATE, vr.decode(), even))
    assert converted(path)[f"{PRIVATE:08X}"]["vr"] in (vr.decode(), "UN")
