"""Metadata, frames, bulk data and pictures, from a running service."""

import io
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
from PIL import Image, ImageSequence
from pydicom import uid

from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.inputs.ultrasound_loops import palette
from tests.support.peers.dicomweb import (
    ANY_SYNTAX,
    OCTETS,
    client_of,
    frames_shown,
    get,
    largest_difference,
    parts_of,
    path_of,
    uids_of,
)
from tests.support.peers.installed import corpus
from tests.support.product import stores
from workers.codecs import syntaxes

GREY, COLOUR = picture(5, 48, 64, bits=8), picture(10, 48, 64, bits=8, samples=3, noise=0)
TABLES = [(np.arange(1024) * step % 65536).astype("<u2").tobytes() for step in (257, 100, 31)]
NATIVE = {"": "http://dicom.nema.org/PS3.19/models/NativeDICOM"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("retrieval")


@pytest.fixture(scope="module")
def loop(service, folder):
    """Its result is JPEG-LS."""
    names = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Bähr^<Zoë>", "ImageComments": "a\r\nb"}
    path = write_instance(folder / "loop.dcm", GREY, **names, **palette(TABLES, (1024, 0, 16)))
    return service.done(service.upload(path, codec="jpegls"))


@pytest.fixture(scope="module")
def video(service, folder):
    """The job, the stream, and FFmpeg's own decoding of it."""
    stream = codestreams.video(folder, COLOUR, "-c:v", "libx264", "-crf", "8", "-pix_fmt", "yuv420p")
    stream += bytes(len(stream) % 2)
    label = {"PhotometricInterpretation": "YBR_PARTIAL_420", "SOPClassUID": uid.VideoEndoscopicImageStorage}
    return service.upload(
        write_coded(folder / "video.dcm", COLOUR, syntaxes.H264[0], [stream], **label)
    ), stream


def picture_in(data):
    return np.asarray(Image.open(io.BytesIO(data)))


def test_dicomweb_client_reads_metadata_frames_and_bulk_data(service, loop):
    client, uids = client_of(service), uids_of(loop)
    metadata = client.retrieve_instance_metadata(*uids)
    assert client.retrieve_study_metadata(uids[0]) == client.retrieve_series_metadata(*uids[:2]) == [metadata]
    assert metadata["7FE00010"]["BulkDataURI"] == f"{service.url}{path_of(loop)}/bulkdata/7FE00010"
    whole = pydicom.Dataset.from_json(metadata, lambda uri: bytes(client.retrieve_bulkdata(uri)[0]))
    assert (whole.PatientName, whole.SpecificCharacterSet) == ("Bähr^<Zoë>", "ISO_IR 192")
    assert (whole.PixelData, whole.GreenPaletteColorLookupTableData) == (GREY.tobytes(), TABLES[1])
    assert client.retrieve_instance_frames(*uids, [4, 1]) == [GREY[3].tobytes(), GREY[0].tobytes()]
    pixels = metadata["7FE00010"]["BulkDataURI"]
    assert client.retrieve_bulkdata(pixels, byte_range=(3000, 7000)) == [GREY.tobytes()[3000:7001]]
    assert len(client.retrieve_bulkdata(pixels, media_types=("image/jls",))) == len(GREY)


def test_metadata_in_xml_has_names_by_component_and_the_same_references(service, loop):
    (part,) = parts_of(
        get(service, f"{path_of(loop)}/metadata", 'multipart/related; type="application/dicom+xml"')
    )
    root = ElementTree.fromstring(part.data)
    assert root.findtext("*[@keyword='PatientName']/PersonName/Alphabetic/GivenName", None, NATIVE) == "<Zoë>"
    assert root.findtext("*[@tag='00204000']/Value", None, NATIVE) == "a\r\nb"
    assert (
        parts_of(get(service, root.find("*[@tag='00281203']/BulkData", NATIVE).get("uri")))[0].data
        == TABLES[2]
    )


@pytest.mark.parametrize(
    ("accept", "media_type", "syntax"),
    [
        ("*/*", "application/octet-stream", uid.ExplicitVRLittleEndian),
        (OCTETS, "application/octet-stream", uid.ExplicitVRLittleEndian),
        (ANY_SYNTAX, "image/jls", uid.JPEGLSLossless),
        (
            'multipart/related; type="application/octet-stream; transfer-syntax=*"',
            "image/jls",
            uid.JPEGLSLossless,
        ),
        ('multipart/related; type="image/*"', "image/jls", uid.JPEGLSLossless),
        ('multipart/related; type="image/x-dicom-rle"', "image/dicom-rle", uid.RLELossless),
        (f'{OCTETS}; q=0.1, multipart/related; type="image/jp2"', "image/jp2", uid.JPEG2000Lossless),
        (
            f'multipart/related; type="image/jpeg", {OCTETS}',
            "application/octet-stream",
            uid.ExplicitVRLittleEndian,
        ),
    ],
)
def test_frames_come_in_the_best_form_that_is_accepted(service, loop, accept, media_type, syntax):
    assert f'type="{media_type}"' in get(service, f"{path_of(loop)}/frames/2", accept).headers["content-type"]
    frames, given = frames_shown(service, path_of(loop), [5, 2], accept)
    assert (given, np.array_equal(frames, GREY[[4, 1]])) == ({syntax}, True)


def test_one_frame_can_be_had_without_multipart_and_by_a_link(service, loop):
    assert (
        service.get(f"{path_of(loop)}/frames/3", accept="application/octet-stream").content
        == GREY[2].tobytes()
    )


def test_a_videos_frames_are_decoded_and_its_stream_comes_only_if_asked_for(service, video):
    (job, stream), path = video, path_of(video[0])
    (metadata,) = service.get(f"{path}/metadata").json()
    assert metadata["00280004"]["Value"] + metadata["00083002"]["Value"] == [
        "RGB",
        uid.ExplicitVRLittleEndian,
    ]
    frames, given = frames_shown(service, path, [10, 1], ANY_SYNTAX)
    assert (given, largest_difference(frames, COLOUR[[9, 0]]) < 12) == ({uid.ExplicitVRLittleEndian}, True)
    assert (
        parts_of(get(service, f"{path}/pixeldata", 'multipart/related; type="video/mp4"'))[0].data == stream
    )
    assert len(parts_of(get(service, f"{path}/pixeldata"))[0].data) == COLOUR.size
    tail = get(service, f"{path}/rendered", Range="bytes=-100")
    assert (tail.status_code, tail.headers["content-type"], tail.content) == (206, "video/mp4", stream[-100:])
    assert get(service, f"{path}/rendered", Range=f"bytes={len(stream)}-").status_code == 416
    assert picture_in(client_of(service).retrieve_instance_rendered(*uids_of(job), ("image/png",))).shape == (
        48,
        64,
        3,
    )


def test_single_bits_are_packed_frame_by_frame_and_without_gaps_in_the_whole(service, folder):
    bits = picture(3, 5, 7, bits=8, noise=90) & 1
    packed = np.packbits(bits, bitorder="little").tobytes()
    path = path_of(
        service.upload(
            write_instance(folder / "bits.dcm", bits, BitsAllocated=1, BitsStored=1, PixelData=packed)
        )
    )
    assert (
        parts_of(get(service, f"{path}/frames/2"))[0].data
        == np.packbits(bits[1], bitorder="little").tobytes()
    )
    assert parts_of(get(service, f"{path}/pixeldata"))[0].data == packed
    assert parts_of(get(service, f"{path}/bulkdata/7FE00010", Range="bytes=3-9"))[0].data == packed[3:10]


def test_a_studys_bulk_data_is_named_by_the_uris_in_its_metadata(service, loop):
    study = f"/dicom-web/studies/{loop['study_instance_uid']}"
    (metadata,) = service.get(f"{study}/metadata").json()
    uris = [each["BulkDataURI"] for each in metadata.values() if "BulkDataURI" in each]
    found = [
        (part["Content-Location"], part.data) for part in parts_of(get(service, f"{study}/bulkdata", OCTETS))
    ]
    assert found == list(zip(uris, [*TABLES, GREY.tobytes()], strict=True))


def test_pictures_have_the_palette_applied_at_every_level(service, loop):
    colours = np.stack([np.frombuffer(table, "<u2")[GREY] >> 8 for table in TABLES], axis=-1)
    path, series = path_of(loop), path_of(loop).partition("/instances")[0]
    assert np.array_equal(
        picture_in(get(service, f"{path}/frames/4/rendered", "image/png").content), colours[3]
    )
    every = parts_of(get(service, f"{series}/rendered", 'multipart/related; type="image/png"'))
    assert np.array_equal([picture_in(part.data) for part in every], colours)
    assert len(parts_of(get(service, f"{path}/frames/1,2/rendered", "image/jpeg"))) == 2
    animation = Image.open(io.BytesIO(get(service, f"{path}/rendered", "image/gif").content))
    played = [np.asarray(each.convert("RGB")) for each in ImageSequence.Iterator(animation)]
    assert (animation.info["duration"], largest_difference(np.stack(played), colours) < 20) == (40, True)
    for level in (series.partition("/series")[0], series, path, f"{path}/frames/2"):
        thumbnail = service.get(f"{level}/thumbnail")
        assert (thumbnail.headers["content-type"], picture_in(thumbnail.content).shape) == (
            "image/jpeg",
            (96, 128, 3),
        )
    coarse, fine = (service.get(f"{path}/rendered", quality=each, annotation="patient") for each in (10, 95))
    assert (len(coarse.content) < len(fine.content), "annotation" in fine.headers["warning"]) == (True, True)


def test_documents_and_reports_are_rendered_as_such(service):
    source = corpus("other/encapsulated_pdf.dcm")
    document = service.get(f"{path_of(service.upload(source))}/rendered")
    assert document.headers["content-type"] == "application/pdf"
    assert document.content.rstrip(b"\0") == pydicom.dcmread(source).EncapsulatedDocument.rstrip(b"\0")
    report = path_of(service.upload(corpus("other/sr_comprehensive.dcm")))
    assert service.get(f"{report}/rendered").headers["content-type"] == "text/html; charset=utf-8"
    assert [get(service, f"{report}/{each}").status_code for each in ("frames/1", "pixeldata")] == [404, 204]


@pytest.mark.parametrize(
    ("resource", "accept", "status", "cause"),
    [
        ("frames/0", "*/*", 400, "numbers from 1"),
        ("frames/1,1", "*/*", 400, "named once"),
        ("frames/1,²", "*/*", 400, "numbers from 1"),
        ("frames/1,6", "*/*", 404, "the last is 5"),
        ("frames/1", f"{OCTETS}; transfer-syntax={syntaxes.ARCHIVE}", 406, "transfer syntax"),
        ("frames/1", f"{OCTETS}; transfer-syntax={uid.JPEGBaseline8Bit}", 406, "transfer syntax"),
        ("frames/1,2", "application/octet-stream", 406, "multipart/related"),
        ("metadata", "text/html", 406, "application/dicom+json"),
        ("bulkdata/00100010", "*/*", 404, "no bulk data"),
        ("bulkdata/00281201", "image/jpeg", 406, "application/octet-stream"),
        ("rendered", "video/mp4", 406, "image/jpeg"),
        ("rendered?quality=0", "*/*", 400, "quality"),
        ("rendered?window=40,nan", "*/*", 400, "window"),
        ("rendered?window=40,80,log", "*/*", 400, "sigmoid"),
        ("rendered?viewport=9,9,100,100", "*/*", 400, "no pixel"),
        ("thumbnail?viewport=99999,1", "*/*", 400, "8192"),
    ],
)
def test_a_request_that_cannot_be_met_is_told_why(service, loop, resource, accept, status, cause):
    answer = get(service, f"{path_of(loop)}/{resource}", accept)
    assert (answer.status_code, cause in answer.json()["detail"]) == (status, True)


def test_a_damaged_file_is_passed_over_and_never_served(service, folder):
    job = service.done(service.upload(write_instance(folder / "two.dcm", GREY), codec="jpegls"))
    assert frames_shown(service, path_of(job), [1], ANY_SYNTAX)[1] == {uid.JPEGLSLossless}
    result, original = (
        next(service.data.glob(f"{kind}/*/*/{job['id']}*")) for kind in ("results", "originals")
    )
    intact = {path: path.read_bytes() for path in (result, original)}
    try:
        stores.damage(result)
        assert np.array_equal(frames_shown(service, path_of(job), range(1, 6), ANY_SYNTAX)[0], GREY)
        stores.damage(original)
        for resource in ("frames/1", "rendered", "pixeldata"):
            answer = get(service, f"{path_of(job)}/{resource}")
            assert (answer.status_code, "is changed, and so is not served" in answer.text) == (500, True)
    finally:
        for path, content in intact.items():
            path.write_bytes(content)


def test_every_kind_of_retrieval_is_in_the_audit_log(service, folder):
    job = service.upload(write_instance(folder / "audited.dcm", GREY))
    for resource in (
        "",
        "/metadata",
        "/metadata",
        "/frames/1",
        "/frames/2",
        "/bulkdata",
        "/rendered",
        "/thumbnail",
    ):
        service.get(path_of(job) + resource)
    actions = [each["action"] for each in service.get("/api/v1/audit", target=job["id"]).json()["entries"]]
    kinds = ["", "-metadata", "-metadata", "-frames", "-bulkdata", "-rendered", "-thumbnail"]
    assert actions[::-1] == ["upload", *(f"retrieve{kind}" for kind in kinds)]
