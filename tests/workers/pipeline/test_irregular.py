"""Irregular data sets are written anew so that others take them, and compressed where nothing is lost."""

import json
import socket
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pynetdicom import AE, _config

from tests.support.inputs import irregular
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.irregular import (
    FRAMES,
    ICON,
    IN_DOUBT,
    KINDS,
    NO_IMAGE,
    PIXELS,
    Draft,
    element,
    item,
)
from tests.support.peers import decoders, installed, servers
from tests.support.peers.decoders import attributes, by_pydicom, compressed
from tests.support.product.services import pacspress
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.transcode import Transcoder
from workers.pipeline.models.report import Outcome
from workers.pipeline.restore import restore_file, rewrite_file, try_restore
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox

UID = "2.25.7"
SOUND = {"private_pixels", "pixels_in_icon", "private_thumbnail", "damaged_thumbnail"}
UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)


def copies(source):
    """The rewritten, the explicit and the implicit file, each with its account."""
    paths = [source.with_suffix(f".{name}") for name in ("rewritten", "explicit", "implicit")]
    restored = [
        restore_file(source, path, syntax) for path, syntax in zip(paths[1:], UNCOMPRESSED, strict=True)
    ]
    return dict(zip(paths, [rewrite_file(source, paths[0]), *restored], strict=True))


def repairs_of(path):
    with Instance(path) as instance:
        return instance.repairs


def send_unchanged(port, path, monkeypatch):
    """The status of a C-STORE of the file's very bytes."""
    monkeypatch.setattr(_config, "STORE_SEND_CHUNKED_DATASET", True)
    meta, entity = pydicom.filereader.read_file_meta_info(path), AE()
    entity.add_requested_context(meta.MediaStorageSOPClassUID, meta.TransferSyntaxUID)
    association = entity.associate("127.0.0.1", port)
    association.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        return association.send_c_store(path).get("Status")
    finally:
        association.release()


@pytest.mark.parametrize("kind", KINDS)
def test_every_copy_is_sound_and_has_the_values_of_its_source(kind, tmp_path):
    source = KINDS[kind](tmp_path / "in.dcm", UID)
    before, meant = (
        source.read_bytes(),
        attributes(Draft(UID, image="report" not in kind).write(tmp_path / "meant")),
    )
    made = copies(source)

    assert bool(repairs_of(source)) == (kind not in SOUND)
    assert any(account.omitted for account in made.values()) == (kind in IN_DOUBT)
    assert source.read_bytes() == before
    for path, account in made.items():
        assert repairs_of(path) == ()
        assert set(account.repairs) >= set(repairs_of(source))
        assert {tag: value for tag, value in attributes(path).items() if tag in meant} == meant
        assert kind in NO_IMAGE or np.array_equal(by_pydicom(path), FRAMES)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_compressed_unless_a_byte_would_be_lost_and_its_repairs_are_reported(kind, tmp_path):
    source = KINDS[kind](tmp_path / "in.dcm", UID)
    report, result = compressed(source, codec="jpegls")

    assert set(report.repairs) >= set(repairs_of(source))
    if kind in IN_DOUBT | NO_IMAGE:
        assert report.outcome is Outcome.KEPT
        assert ("would lack" in report.reason) == (kind in IN_DOUBT)
    else:
        assert repairs_of(result) == ()
        assert np.array_equal(by_pydicom(result), FRAMES)


def test_dcmtk_and_orthanc_take_every_kind(tmp_path, monkeypatch):
    sources = [
        build(tmp_path / f"{kind}.dcm", f"2.25.{n}") for n, (kind, build) in enumerate(KINDS.items(), 1)
    ]
    made = [list(copies(source)) for source in sources]
    dump = installed.run("dcmdump", *(path for paths in made for path in paths))
    port = installed.free_port()
    (stored := tmp_path / "stored").mkdir()
    storescp = [installed.program("storescp"), "+xa", "-od", stored, port]

    assert [line for line in dump.stderr.splitlines() if "CP-246" not in line] == []  # a private sequence
    with servers.started(storescp, port), servers.orthanc(tmp_path / "orthanc") as orthanc:
        for rewritten, *_ in made:
            assert send_unchanged(port, rewritten, monkeypatch) == 0, rewritten.name
            assert orthanc.post("/instances", content=rewritten.read_bytes()).json()["Status"] == "Success"
    assert len(list(stored.iterdir())) == len(KINDS)


@pytest.mark.parametrize(
    "kind", ["item_without_delimiter", "sequence_without_delimiter", "wrong_item_length"]
)
def test_items_stay_apart_and_the_elements_after_them_stay_outside(kind, tmp_path):
    for path in copies(KINDS[kind](tmp_path / "in.dcm", UID)):
        items = pydicom.dcmread(path).ReferencedImageSequence

        assert [(len(each), each.ReferencedSOPInstanceUID) for each in items] == [
            (2, "2.25.1"),
            (2, "2.25.2"),
        ]


class TestFragments:
    def rewritten(self, tmp_path, syntax, *fragments, table=b"", **more):
        draft = Draft(UID)
        draft.elements |= {PIXELS: draft.fragments(*fragments, table=table), **more.get("elements", {})}
        rewrite_file(draft.write(tmp_path / "in.dcm", label=syntax), tmp_path / "out.dcm")
        return pydicom.dcmread(tmp_path / "out.dcm")

    def test_the_offset_table_follows_frames_that_padding_moves(self, tmp_path):
        frames = [irregular.jpeg(frame, odd=True) for frame in FRAMES]
        table = np.array([0, len(frames[0]) + 8], "<u4")
        made = self.rewritten(tmp_path, irregular.JPEG, *frames, table=table.tobytes())

        assert pydicom.encaps.parse_basic_offsets(made.PixelData) == [0, len(frames[0]) + 9]

    def test_an_extended_offset_table_that_padding_makes_wrong_is_removed(self, tmp_path):
        table = {0x7FE00001: element(0x7FE00001, "OV", bytes(16))}
        frames = [irregular.jpeg(frame, odd=True) for frame in FRAMES]

        assert "ExtendedOffsetTable" not in self.rewritten(tmp_path, irregular.JPEG, *frames, elements=table)

    def test_no_pad_byte_lands_inside_a_video(self, tmp_path):
        made = self.rewritten(tmp_path, syntaxes.HEVC[0], b"ABC", b"DEFG", b"HI", b"JK")

        assert made.PixelData == item(b"") + item(b"ABCDEFGHIJK\0")

    def test_a_bare_stream_of_a_defined_length_becomes_one_fragment(self, tmp_path):
        draft = Draft(UID)
        draft.elements[PIXELS] = element(PIXELS, "OB", b"STREAM")
        rewrite_file(draft.write(tmp_path / "in.dcm", label=syntaxes.H264[0]), tmp_path / "out.dcm")

        assert pydicom.dcmread(tmp_path / "out.dcm").PixelData == item(b"") + item(b"STREAM")

    def test_a_private_syntax_stays_and_its_frames_are_padded_one_by_one(self, tmp_path):
        made = self.rewritten(tmp_path, "1.3.6.1.4.1.99999.1", b"ABC", b"DEFGH")

        assert made.file_meta.TransferSyntaxUID == "1.3.6.1.4.1.99999.1"
        assert made.PixelData == item(b"") + item(b"ABC\0") + item(b"DEFGH\0")


def test_a_private_syntax_keeps_its_implicit_encoding(tmp_path):
    source = Draft(UID, irregular.IMPLICIT).write(
        tmp_path / "in.dcm", label="1.3.6.1.4.1.99999.2", after=b"\0"
    )
    rewrite_file(source, tmp_path / "out.dcm")

    assert (tmp_path / "out.dcm").read_bytes().endswith(Draft(UID, irregular.IMPLICIT).body())


@pytest.mark.parametrize(
    "syntax", [irregular.EXPLICIT, irregular.IMPLICIT, irregular.BIG, irregular.DEFLATED]
)
def test_bytes_past_the_last_frame_survive_every_uncompressed_copy(syntax, tmp_path):
    draft, value = Draft(UID, syntax), FRAMES.tobytes() + b"volume data"
    draft.elements[PIXELS] = draft.encode(PIXELS, "OB", value)

    for path, account in copies(draft.write(tmp_path / "in.dcm")).items():
        assert (pydicom.dcmread(path).PixelData, account.omitted) == (value + b"\0", ())


@pytest.mark.parametrize(
    ("syntax", "label", "bits"),
    [(irregular.BIG, None, 32), (irregular.BIG, None, 16), (irregular.IMPLICIT, "1.2.840.113619.5.2", 16)],
)
def test_big_endian_samples_are_swapped_whole_whatever_their_vr(syntax, label, bits, tmp_path):
    draft, frames = Draft(UID, syntax), picture(2, 45, 47, bits=bits - 2)
    draft.set(BitsAllocated=bits, BitsStored=bits, HighBit=bits - 1)
    draft.elements[PIXELS] = draft.encode(PIXELS, "OB", frames.byteswap().tobytes())

    assert np.array_equal(
        by_pydicom(decoders.restored(draft.write(tmp_path / "in.dcm", label=label))), frames
    )


@pytest.mark.parametrize("syntax", [irregular.JPEG, irregular.EXPLICIT])
def test_a_thumbnail_at_any_depth_is_decompressed_and_its_neighbours_stay(syntax, tmp_path):
    draft = Draft(UID, syntax)
    draft.thumbnail(draft.fragments(irregular.jpeg(ICON, odd=True)))
    note = element(0x00081030, "LO", b"M\xfcller")
    draft.sequence(item(note + draft.elements.pop(0x00290010) + draft.elements.pop(irregular.PRIVATE)))
    source = draft.write(tmp_path / "in.dcm")

    for path in (compressed(source, codec="jpegls")[1], decoders.restored(source, syntaxes.IMPLICIT_LITTLE)):
        assert (
            pydicom.dcmread(path).ReferencedImageSequence[0][irregular.PRIVATE][0].PixelData == ICON.tobytes()
        )
        assert b"M\xfcller" in path.read_bytes()


class TestSignatures:
    def signed(self, tmp_path, syntax, covered):
        draft = Draft(UID, syntax)
        tags = np.array([divmod(tag, 1 << 16) for tag in covered], "<u2").tobytes()
        draft.sequence(item(element(0x04000020, "AT", tags)), tag=0x4FFE0001)
        draft.sequence(item(element(0x04000120, "OB", b"signed")), tag=0xFFFAFFFA)
        return draft.write(tmp_path / "in.dcm")

    @pytest.mark.parametrize("covered", [[0x00100010, PIXELS], []])
    def test_decompressing_removes_a_signature_that_it_voids_and_says_so(self, covered, tmp_path):
        account = restore_file(self.signed(tmp_path, irregular.JPEG, covered), tmp_path / "out.dcm")

        assert not {0x4FFE0001, 0xFFFAFFFA} & set(pydicom.dcmread(tmp_path / "out.dcm").keys())
        assert "signature" in account.repairs[0]
        assert "signature" in account.omitted[0]

    @pytest.mark.parametrize(
        ("syntax", "covered"), [(irregular.JPEG, 0x00100010), (irregular.EXPLICIT, PIXELS)]
    )
    def test_a_signature_of_what_does_not_change_stays(self, syntax, covered, tmp_path):
        for path, account in copies(self.signed(tmp_path, syntax, [covered])).items():
            assert "DigitalSignaturesSequence" in pydicom.dcmread(path)
            assert account.omitted == ()


def damaged(path):
    draft = Draft(UID)
    draft.elements[irregular.PROTOCOL] += b"\x18\0\x40\x10 no element"
    return draft.write(path)


def test_a_data_set_that_cannot_be_read_to_its_end_is_kept_and_never_copied_in_part(tmp_path):
    source, output = damaged(tmp_path / "in.dcm"), tmp_path / "out.dcm"
    report, _ = compressed(source)

    assert report.outcome is Outcome.KEPT
    assert "(0018,1040)" in report.repairs[0]
    with Sandbox() as sandbox:
        for write in (isolated.rewrite, isolated.restore):
            with pytest.raises(isolated.RestoreError, match=r"cannot be read to its end.*\(0018,1040\)"):
                write(sandbox, source, output)
        assert not output.exists()
        assert isolated.rewrite(sandbox, KINDS["trailing_crlf"](source, UID), output).repairs


def test_the_restore_command_tells_its_repairs_and_copies_what_is_in_doubt(tmp_path):
    for kind in ("odd_text_length", "contradicted_element", "trailing_samples"):
        KINDS[kind](tmp_path / "in" / kind, UID)
    damaged(tmp_path / "in" / "damaged")
    lines = pacspress("restore", tmp_path / "in", "-o", tmp_path / "out", "--json").stdout.splitlines()
    told = {line["input"].rpartition("/")[2]: line for line in map(json.loads, lines)}

    assert told["odd_text_length"]["repairs"] == ["A value of odd length is padded: (0018,1030)."]
    assert told["trailing_samples"]["omitted"] == ["bytes after the data set that are not padding"]
    for name in ("contradicted_element", "damaged"):
        assert Path(told[name]["output"]).read_bytes() == (tmp_path / "in" / name).read_bytes()


def test_a_transcoder_that_alters_a_value_is_caught(tmp_path, monkeypatch):
    encode = Transcoder.encode

    def faulty(*arguments, **options):
        return (part.replace(b"TEST-0001", b"TEST-0002") for part in encode(*arguments, **options))

    monkeypatch.setattr(Transcoder, "encode", faulty)
    source = write_instance(tmp_path / "in.dcm", TransferSyntaxUID=syntaxes.IMPLICIT_LITTLE)

    assert "(0010,0020) does not have its source's value" in try_restore(source, tmp_path / "out", None)
