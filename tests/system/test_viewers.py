"""An archive that holds one copy of each instance, seen through OHIF, Orthanc and the dashboard."""

import io

import numpy as np
import pydicom
import pytest
from PIL import Image
from playwright.sync_api import expect
from pydicom import uid

from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.inputs.ultrasound_loops import palette
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed, ohif
from tests.support.peers.dicomweb import (
    ANY_SYNTAX,
    OCTETS,
    frames_shown,
    get,
    largest_difference,
    parts_of,
    path_of,
)
from tests.support.peers.servers import orthanc
from tests.support.product.services import PATIENCE_SECONDS, Running
from workers.codecs import syntaxes

TOKEN, STUDY = "a-token-of-some-length", "2.25.1400"
PATIENT = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Johanna^<b>", "PatientID": "P-14"}
ECHO, GREY = echo(6, 96, 128).frames, picture(6, 96, 128, bits=8)
WAVES = picture(6, 96, 128, bits=8, samples=3, noise=0)
"""Smooth, since releases of FFmpeg interpolate chroma differently at an edge."""
JPEG = [codestreams.lossy_jpeg(frame, subsampling="4:2:2") for frame in ECHO]
COLOURS = (np.arange(256)[:, None] * (1, 3, 255) % 256).astype(np.uint8)
expect.set_options(timeout=1000 * PATIENCE_SECONDS / 2)


def series(number, description, modality="US"):
    kind = uid.UltrasoundMultiFrameImageStorage if modality == "US" else uid.XRayAngiographicImageStorage
    named = {"SeriesNumber": number, "SeriesDescription": description, "Modality": modality}
    return named | PATIENT | {"SOPClassUID": kind, "StudyInstanceUID": STUDY, "StudyDescription": "Work-up"}


def loops(folder):
    """Each one's file, and what it shows."""
    ybr = series(1, "jpeg") | {"PhotometricInterpretation": "YBR_FULL_422"}
    shown = np.stack([np.asarray(Image.open(io.BytesIO(frame))) for frame in JPEG])
    yield write_coded(folder / "jpeg", ECHO, uid.JPEGBaseline8Bit, JPEG, **ybr), shown
    yield write_instance(folder / "angiogram", GREY, **series(2, "angiogram", "XA")), GREY[..., None]
    tables = palette([(257 * each.astype("<u2")).tobytes() for each in COLOURS.T])
    yield write_instance(folder / "palette", GREY, **series(3, "palette"), **tables), COLOURS[GREY]
    stream = codestreams.video(
        folder, WAVES, "-c:v", "libx265", "-pix_fmt", "yuv420p", "-x265-params", "log-level=none"
    )
    to_rgb = ["-sws_flags", "bilinear+accurate_rnd+full_chroma_int", "-f", "rawvideo", "-pix_fmt", "rgb24"]
    installed.run("ffmpeg", "-v", "error", "-i", folder / "video", *to_rgb, folder / "played")
    video = series(4, "hevc") | {"PhotometricInterpretation": "YBR_PARTIAL_420"}
    played = np.fromfile(folder / "played", np.uint8).reshape(WAVES.shape)
    yield write_coded(folder / "hevc", WAVES, syntaxes.HEVC[0], [stream], **video), played


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("archive"), installed.free_port()
    config = f"""
        store = {{ compact = true, index_patients = true }}
        rules = [{{ profile = "archive", options = {{ group_frames = 4 }} }}]
        [http]
        admin_token = "{TOKEN}"
        cors_origins = ["http://127.0.0.1:{port}"]
        viewer_url = "http://127.0.0.1:{port}/viewer?StudyInstanceUIDs={{study}}&token={TOKEN}"
    """
    with Running(folder, config, auth=None, headers={"Authorization": f"Bearer {TOKEN}"}) as running:
        running.viewer_port, running.jobs_by_name, running.pixels = port, {}, {}
        for path, running.pixels[path.name] in loops(folder):
            running.jobs_by_name[path.name] = running.done(running.upload(path))
        running.upload(write_instance(folder / "other", PatientName="Doe^John"), profile="lossless-fast")
        for name in ("jpeg", "angiogram", "palette"):
            job = running.job_when(running.jobs_by_name[name], lambda now: now["compaction"])
            assert (job["compaction"], job["transfer_syntax"]) == ("compacted", syntaxes.ARCHIVE), name
        yield running


@pytest.fixture(scope="module")
def page(site):
    with ohif.served(site.viewer_port, f"{site.url}/dicom-web"), ohif.browser_page() as opened:
        assert opened.request.post(f"{site.url}/api/v1/session", data={"token": TOKEN}).ok
        yield opened


def test_the_dashboard_finds_a_patient_and_ohif_shows_each_loop_with_the_right_pixels(site, page):
    page.goto(f"{site.url}/jobs?group=study")
    expect(page.locator("tbody tr")).to_have_count(2)
    page.get_by_label("Patient").fill("jo MULL")
    page.get_by_role("button", name="Filter").click()
    expect(page.locator("td.patient")).to_have_text(["Müller, Johanna <b>P-14"])
    page.goto(page.get_by_role("link", name="Open").get_attribute("href"))
    for name, job in site.jobs_by_name.items():
        ohif.open_series(page, name, job["sop_instance_uid"])
        allowed = 3 if name in ("jpeg", "hevc") else 0  # the rounding of another decoder
        assert largest_difference(ohif.displayed(page, 4), site.pixels[name][4]) <= allowed, name
    page.locator("[data-cy=return-to-work-list]").click()
    expect(page.get_by_text("Müller, Johanna")).to_be_visible()
    expect(page.get_by_text("Doe, John")).to_be_visible()


def test_an_archived_jpeg_loop_gives_its_very_frames_or_the_same_colours(site):
    path = path_of(site.jobs_by_name["jpeg"])
    assert [part.data.rstrip(b"\0") for part in parts_of(get(site, f"{path}/pixeldata", ANY_SYNTAX))] == JPEG
    frames, given = frames_shown(site, path, range(1, 7), OCTETS)
    assert (given, largest_difference(frames, site.pixels["jpeg"]) <= 1) == (
        {uid.ExplicitVRLittleEndian},
        True,
    )


def test_the_private_syntax_goes_only_to_a_client_that_names_it(site):
    study, instances = f"/dicom-web/studies/{STUDY}", 'multipart/related; type="application/dicom"'
    for resource, accept in [
        *((each, "*/*") for each in ("", "/metadata", "/instances?includefield=all", "/bulkdata")),
        ("", f"{instances}; transfer-syntax=*"),
        ("/pixeldata", ANY_SYNTAX),
    ]:
        answer = get(site, study + resource, accept)
        assert (answer.status_code, syntaxes.ARCHIVE.encode() in answer.content) == (200, False), resource
    named = get(
        site, path_of(site.jobs_by_name["palette"]), f"{instances}; transfer-syntax={syntaxes.ARCHIVE}"
    )
    assert parts_of(named)[0].get_param("transfer-syntax") == syntaxes.ARCHIVE


def test_orthanc_searches_it_and_retrieves_what_came_in(site, tmp_path):
    servers = {"Enable": True, "Servers": {"archive": [f"{site.url}/dicom-web/", "orthanc", TOKEN]}}
    with orthanc(tmp_path, DicomWeb=servers) as peer:

        def ask(action, **body):
            return peer.post(f"/dicom-web/servers/archive/{action}", json=body).raise_for_status().json()

        (found,) = ask("get", Uri="/studies", Arguments={"PatientID": "P-14"})
        assert len(ask("get", Uri=f"/studies/{found['0020000D']['Value'][0]}/metadata")) == 4
        ask("retrieve", Resources=[{"Study": STUDY}])
        files = [peer.get(f"/instances/{each}/file").content for each in peer.get("/instances").json()]
    taken = {each.SeriesDescription: each for each in map(pydicom.dcmread, map(io.BytesIO, files))}
    assert taken == {name: pydicom.dcmread(site.folder / name) for name in site.jobs_by_name}


def test_only_the_viewers_origin_may_ask_and_only_with_a_token(site):
    path, origin = f"{path_of(site.jobs_by_name['palette'])}/frames/1", f"http://127.0.0.1:{site.viewer_port}"
    assert get(site, path, Origin=origin).headers["access-control-allow-origin"] == origin
    assert get(site, path, Origin=origin, Authorization="").status_code == 401
    assert get(site, path, Origin="http://127.0.0.1:1").status_code == 403


def test_a_search_by_patient_is_audited_without_its_text(site):
    for text in ("P-14", "johanna", "nobody"):
        assert len(site.jobs(patient=text)) == 4 * (text != "nobody")
    assert len(site.get("/api/v1/jobs.csv", patient="P-14").text.splitlines()) == 5
    log = site.get("/api/v1/audit", limit=200).text
    assert log.count("jobs by patient") >= 3
    assert not any(text in (log + site.log).lower() for text in ("p-14", "johanna"))
