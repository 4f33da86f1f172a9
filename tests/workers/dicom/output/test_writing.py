"""Attributes go through unchanged, from any encoding to any other."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate

from tests.support.inputs.instances import dataset, picture, save, write_coded, write_instance
from tests.support.peers import decoders, installed
from tests.support.peers.decoders import attributes, compressed, restored
from workers.codecs import syntaxes
from workers.dicom.output import writing
from workers.pipeline.models.report import Outcome

ENCODINGS = {"explicit": "+te", "implicit": "+ti", "big endian": "+tb", "deflated": "+td"}


def rich_instance(path):
    made = dataset(picture(2, signed=True), BitsStored=12, SpecificCharacterSet=["", "ISO 2022 IR 87"])
    made.PatientName = "Yamada^Tarou=山田^太郎"
    made.add_new("SmallestImagePixelValue", "SS", -2048)
    made.add_new("DiffusionBValue", "FD", 0.1)
    made.add_new("ExaminedBodyThickness", "FL", 2.5)
    made.add_new(0x60023000, "OW", bytes(range(16)))
    inner = Dataset()
    inner.SpecificCharacterSet = "ISO_IR 144"
    inner.CodeMeaning = "Сердце"
    inner.EquivalentCodeSequence = [Dataset()]
    made.ProcedureCodeSequence = [inner]
    made.ReferencedStudySequence = []
    for group in (0x0009, 0x7FE1):
        made.private_block(group, "ACME", create=True).add_new(1, "UN", b"\xff\xfe\0\x01")
    return save(path, made)


@pytest.mark.parametrize("lengths", ["+e", "-e"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_private_nested_and_non_latin_attributes_survive(encoding, lengths, tmp_path):
    original, source = rich_instance(tmp_path / "original.dcm"), tmp_path / "in.dcm"
    installed.run("dcmconv", ENCODINGS[encoding], lengths, "+g", original, source)
    _, result = compressed(source, codec="jpegls")

    assert attributes(result) == attributes(original)
    for syntax in (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE):
        for start in (source, result):
            assert attributes(restored(start, syntax), ()) == attributes(original, ())


def test_text_that_is_invalid_in_its_character_set_is_copied_byte_for_byte(tmp_path):
    source = write_instance(tmp_path / "in.dcm", SpecificCharacterSet="ISO_IR 192")
    source.write_bytes(source.read_bytes().replace(b"Test^Pattern", b"M\xfcller^J\xf6rg "))

    assert b"M\xfcller^J\xf6rg " in compressed(source)[1].read_bytes()


def test_a_value_too_long_for_its_explicit_vr_becomes_un(tmp_path):
    source = write_instance(
        tmp_path / "in.dcm", FrameTimeVector=[33.25] * 12_000, TransferSyntaxUID=syntaxes.IMPLICIT_LITTLE
    )
    _, result = compressed(source)

    assert pydicom.dcmread(result).get_item("FrameTimeVector").VR == "UN"
    assert attributes(restored(result, syntaxes.IMPLICIT_LITTLE)) == attributes(source)


def test_the_sending_ae_title_stays_in_the_meta_information(tmp_path):
    made = dataset()
    made.file_meta.SourceApplicationEntityTitle = "CATHLAB"
    meta = pydicom.dcmread(compressed(save(tmp_path / "in.dcm", made))[1]).file_meta

    assert (meta.SourceApplicationEntityTitle, meta.MediaStorageSOPInstanceUID) == (
        "CATHLAB",
        made.SOPInstanceUID,
    )


def test_a_compressed_icon_is_decompressed_when_its_syntax_goes(tmp_path):
    small = picture(1, 16, 16, bits=8)
    icon = dataset(small).group_dataset(0x0028)
    icon.add_new("PixelData", "OB", encapsulate([imagecodecs.jpegls_encode(small[0])]))
    icon["PixelData"].is_undefined_length = True
    coded = [imagecodecs.jpegls_encode(picture()[0])]
    source = write_coded(tmp_path / "in.dcm", None, syntaxes.JPEGLS_LOSSLESS, coded, IconImageSequence=[icon])

    for path in (compressed(source, codec="rle")[1], restored(source, syntaxes.IMPLICIT_LITTLE)):
        assert pydicom.dcmread(path).IconImageSequence[0].PixelData == small.tobytes()
        assert np.array_equal(decoders.by_dcmtk(path), picture())


def test_a_writer_that_alters_an_attribute_is_caught(tmp_path, monkeypatch):
    write = writing.write_instance

    def faulty(path, *arguments):
        write(path, *arguments)
        path.write_bytes(path.read_bytes().replace(b"TEST-0001", b"TEST-0002"))

    monkeypatch.setattr(writing, "write_instance", faulty)
    report, _ = compressed(write_instance(tmp_path / "in.dcm"))

    assert report.outcome is Outcome.KEPT
    assert "attribute" in report.reason
