"""An instance that comes again: the same job if its content is the same, else a conflict that says why."""

import os

import pydicom
import pytest
from pydicom.dataset import Dataset

from tests.support.inputs import irregular
from tests.support.inputs.instances import dataset, picture, save
from tests.support.inputs.irregular import KINDS, PIXELS, PRIVATE, Draft, element
from tests.support.peers import installed
from tests.support.product import stores
from workers.catalog import resolver
from workers.catalog.records import Flag
from workers.catalog.store import Store
from workers.sandbox import isolated
from workers.settings.store import StoreSettings

UID = "2.25.7"
RECODERS = {
    "implicit": ["dcmconv", "+ti"],
    "big endian": ["dcmconv", "+tb"],
    "lossless JPEG": ["dcmcjpeg"],
    "JPEG-LS": ["dcmcjpls"],
    "RLE": ["dcmcrle"],
}


@pytest.fixture
def store(tmp_path):
    url = "dicom://PACS@127.0.0.1:1"
    destinations = {"pacs": {"url": url}, "everything": {"url": url, "forward_conflicts": True}}
    return Store.open(StoreSettings(data=tmp_path / "data", destinations=destinations))


def receive(store, source, destination="pacs"):
    return stores.receive(store, source, (destination,))


def rich(path, frames=None, **attributes):
    """Colour, with a private sequence and an icon."""
    frames = picture(2, samples=3, bits=8) if frames is None else frames
    uids = dict.fromkeys(["SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"], UID)
    icon = dataset(irregular.ICON).group_dataset(0x0028)
    icon.add_new("PixelData", "OB", irregular.ICON.tobytes())
    made = dataset(frames, IconImageSequence=[icon], DerivationDescription="Made up", **uids, **attributes)
    inner = Dataset()
    inner.CodeValue = "1"
    made.private_block(0x0029, "ACME", create=True).add_new(1, "SQ", [inner])
    return save(path, made)


def recoded(source, coding):
    installed.run(*RECODERS[coding], source, output := source.with_suffix(".recoded"))
    return output


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("coding", RECODERS)
def test_a_copy_that_dcmtk_recoded_without_loss_is_the_same_job(coding, backwards, store, tmp_path):
    source = rich(tmp_path / "in.dcm")
    first, second = (
        receive(store, path) for path in [source, recoded(source, coding)][:: -1 if backwards else 1]
    )

    assert (second.id, second.instance.flag) == (first.id, None)
    assert len(list(store.disk.root.glob("originals/*/*/*"))) == 1


@pytest.mark.parametrize("coding", ["implicit", "lossless JPEG"])
def test_a_site_that_forwards_conflicts_gets_each_recoded_copy(coding, store, tmp_path):
    source = rich(tmp_path / "in.dcm")
    first, second = (receive(store, path, "everything") for path in (source, recoded(source, coding)))

    assert (second.id != first.id, second.instance.flag) == (True, Flag.UID_CONFLICT)


def test_planar_colour_is_the_same_as_interleaved(store, tmp_path):
    first = receive(store, rich(tmp_path / "in.dcm"))

    assert receive(store, rich(tmp_path / "in.dcm", PlanarConfiguration=1)).id == first.id


@pytest.mark.parametrize(
    "kind", ["odd_text_length", "no_sop_uids", "implicit_under_jpeg", "repeated_element", "trailing_crlf"]
)
def test_an_irregular_copy_is_the_same_as_its_sound_twin(kind, store, tmp_path):
    first = receive(store, Draft(UID).write(tmp_path / "sound.dcm"))

    assert receive(store, KINDS[kind](tmp_path / "in.dcm", UID)).id == first.id


@pytest.mark.parametrize(
    ("tag", "vr", "before", "after", "same"),
    [
        (0x00081030, "LO", b"HEART ", b"HEART\0", True),
        (0x00081030, "LO", b"HEART ", b" HEART    ", True),
        (0x00200032, "DS", b"1\\2\\3 ", b" 1\\ 2\\3 ", True),
        (0x00204000, "LT", b"NOTE", b"  NOTE", False),
        (0x00081030, "LO", b"A B ", b"AB", False),
        (PRIVATE, "UN", b"HEART ", b"HEART\0", True),
        (PRIVATE, "UN", b"A ", b"A\0", False),
        (PRIVATE, "OB", b"HEART ", b"HEART\0", False),
    ],
)
def test_only_padding_that_has_no_meaning_is_ignored(tag, vr, before, after, same, store, tmp_path):
    drafts = [Draft(UID, elements={tag: element(tag, vr, value)}) for value in (before, after)]
    first, second = (receive(store, draft.write(tmp_path / "in.dcm")) for draft in drafts)

    assert (first.id == second.id) == same


@pytest.mark.parametrize("coding", ["implicit", "lossless JPEG"])
def test_a_correction_names_the_attributes_that_differ_and_no_value(coding, store, tmp_path):
    first = receive(store, rich(tmp_path / "in.dcm"))
    second = receive(store, recoded(rich(tmp_path / "in.dcm", PatientName="Other", StudyID=None), coding))

    assert (first.instance.differing_attributes, second.instance.state) == ([], "current")
    assert second.instance.differing_attributes == ["PatientName (0010,0010)", "StudyID (0020,0010)"]


def test_a_change_inside_a_private_sequence_is_seen(store, tmp_path):
    receive(store, source := rich(tmp_path / "in.dcm"))
    made = pydicom.dcmread(source)
    made[PRIVATE][0].CodeValue = "2"

    assert receive(store, recoded(save(source, made), "implicit")).instance.differing_attributes == [
        "(0029,1001)"
    ]


def test_one_other_pixel_in_another_coding_is_a_conflict(store, tmp_path):
    frames = picture(2, samples=3, bits=8)
    receive(store, rich(tmp_path / "in.dcm", frames))
    frames[-1, -1, -1, -1] ^= 1
    second = receive(store, recoded(rich(tmp_path / "in.dcm", frames), "lossless JPEG"))

    assert second.instance.differing_attributes == ["PixelData (7FE0,0010)"]


@pytest.mark.parametrize("surplus", ["after the data set", "in the pixel data"])
def test_a_copy_with_more_bytes_is_stored_too(surplus, store, tmp_path):
    receive(store, (draft := Draft(UID)).write(tmp_path / "in.dcm"))
    if surplus == "in the pixel data":
        draft.elements[PIXELS] = element(PIXELS, "OB", irregular.FRAMES.tobytes() + b"volume")
    source = draft.write(tmp_path / "in.dcm", after=b"\xff\x0f" * 9 * (surplus == "after the data set"))

    assert receive(store, source).instance.flag is Flag.UID_CONFLICT


def test_a_codec_that_crashes_leaves_a_conflict_and_the_next_comparison_works(store, tmp_path, monkeypatch):
    source = rich(tmp_path / "in.dcm")
    first, again = receive(store, source), recoded(source, "lossless JPEG")
    assert receive(store, again).id == first.id
    with monkeypatch.context() as patch:
        patch.setattr(isolated, "fingerprint", lambda sandbox, _: sandbox.call(os.abort))
        second = receive(store, again)

    assert "could not be compared" in second.instance.differing_attributes[-1]
    assert receive(store, recoded(source, "RLE")).id == first.id


@pytest.mark.parametrize("destination", ["pacs", "everything"])
@pytest.mark.parametrize("whole_first", [False, True])
def test_a_whole_image_is_served_whether_it_comes_before_or_after_its_bare_header(
    whole_first, destination, store, tmp_path
):
    whole, header = rich(tmp_path / "whole.dcm"), pydicom.dcmread(tmp_path / "whole.dcm")
    del header.PixelData
    sent = [save(tmp_path / "header.dcm", header), whole]
    for path in sent[::-1] * 2 if whole_first else sent * 2:
        receive(store, path, destination)
    with store.database.reading() as connection:
        served, other = resolver.versions(connection, UID)
    assert (served.state, served.input_bytes, served.flag) == ("current", whole.stat().st_size, None)
    assert other.state == ("conflict" if whole_first else "superseded")
