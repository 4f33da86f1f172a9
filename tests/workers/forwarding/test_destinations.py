"""Forwarding, from a running service to real peers."""

import io
import ssl

import numpy as np
import pydicom
import pytest
from pydicom import uid

from service import demo
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import free_port, program
from tests.support.peers.servers import Pacs, certificate, orthanc, started
from tests.support.product.services import until


def by_name(job):
    return {delivery["destination"]: delivery for delivery in job["deliveries"]}


def forms(delivery):
    return [(sent["form"], sent["fidelity"]) for sent in delivery["sent"]]


def test_each_destination_gets_the_best_form_that_it_allows_and_accepts(serve, tmp_path):
    with (
        Pacs() as strict,
        Pacs() as trusting,
        Pacs() as both,
        Pacs([uid.JPEG2000Lossless, uid.ExplicitVRLittleEndian]) as wavelets,
        Pacs([uid.ImplicitVRLittleEndian]) as ancient,
    ):
        service = serve(f"""
            rules = [{{ allow_override = true }}]
            [destinations]
            strict.url = "{strict.url}"
            trusting = {{ url = "{trusting.url}", fidelity = "diagnostically-lossless" }}
            both = {{ url = "{both.url}", fidelity = "lossy", send_original = true }}
            wavelets = {{ url = "{wavelets.url}", syntaxes = ["jpegls", "jpeg2000"] }}
            ancient.url = "{ancient.url}"
        """)
        source = demo.write_angiogram(tmp_path / "in.dcm")
        job = service.settled(service.upload(source))
        loop = service.settled(service.upload(demo.echo_loop(), preset="fast"))
    unchanged, suppressed = "lossless", ("result", "diagnostically-lossless")
    assert {name: forms(delivery) for name, delivery in by_name(job).items()} == {
        "strict": [("rendition", unchanged)],
        "trusting": [suppressed],
        "both": [suppressed, ("rendition", unchanged)],
        "wavelets": [("rendition", unchanged)],
        "ancient": [("uncompressed", unchanged)],
    }
    original = pydicom.dcmread(source)
    for received in (strict.stored[0], both.stored[1], wavelets.stored[0], ancient.stored[0]):
        assert received.SOPInstanceUID == original.SOPInstanceUID
        assert np.array_equal(received.pixel_array, original.pixel_array)
    assert wavelets.stored[0].file_meta.TransferSyntaxUID == uid.JPEG2000Lossless
    assert trusting.stored[0].SOPInstanceUID == job["result_sop_instance_uid"]
    assert both.stored[2].file_meta.TransferSyntaxUID == uid.HEVCMP51
    assert strict.stored[1] == trusting.stored[1]
    assert strict.stored[1].file_meta.TransferSyntaxUID == uid.JPEGBaseline8Bit
    assert np.array_equal(strict.stored[1].pixel_array, pydicom.dcmread(demo.echo_loop()).pixel_array)
    assert ancient.stored[1].pixel_array.shape == (30, 240, 320, 3)
    assert {delivery["state"] for delivery in loop["deliveries"]} == {"delivered"}


def test_rare_syntaxes_go_only_where_they_are_listed(serve, tmp_path):
    service = serve(f"""
        destinations.plain = {{ url = "file://{tmp_path}/plain", passthrough = false }}
        destinations.modern = {{ url = "file://{tmp_path}/modern", syntaxes = ["jpegxl", "archive"] }}
    """)
    still = np.repeat(picture(1, 128, 128, noise=20), 8, axis=0)
    for source, options in (
        (write_instance(tmp_path / "a.dcm"), {"codec": "jpegxl"}),
        (write_instance(tmp_path / "b.dcm", still), {"profile": "archive"}),
        (demo.echo_loop(), {"profile": "lossless", "codecs": "jpegxl"}),
    ):
        job = service.settled(service.upload(source, **options))
        (modern,), (plain,) = (
            tmp_path.glob(f"{name}/*/*/{job['sop_instance_uid']}.dcm") for name in ("modern", "plain")
        )
        assert modern.read_bytes() == service.get(f"/api/v1/jobs/{job['id']}/result").content
        assert by_name(job)["plain"]["sent"][0]["transfer_syntax"] != job["transfer_syntax"]
        assert np.array_equal(pydicom.dcmread(plain).pixel_array, pydicom.dcmread(source).pixel_array)
    repacked = pydicom.dcmread(modern)
    repacked.SOPInstanceUID = repacked.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
    pydicom.dcmwrite(tmp_path / "c.dcm", repacked, implicit_vr=False, little_endian=True, force_encoding=True)
    (sent,) = by_name(service.settled(service.upload(tmp_path / "c.dcm", profile="lossless")))["plain"][
        "sent"
    ]
    assert sent["transfer_syntax"] == uid.JPEGBaseline8Bit


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_a_uid_never_becomes_a_path_and_a_conflict_is_held_back_from_a_pacs(serve, tmp_path):
    (tmp_path / "a/b").mkdir(parents=True)
    with Pacs() as pacs:
        service = serve(
            f'destinations = {{ folder.url = "file://{tmp_path}/a/b/out", pacs.url = "{pacs.url}" }}'
        )
        same = {"StudyInstanceUID": "..", "SeriesInstanceUID": "../..", "SOPInstanceUID": uid.generate_uid()}
        for seed in range(2):
            job = service.settled(service.upload(write_instance(tmp_path / "in", picture(seed=seed), **same)))
        assert len(list(tmp_path.glob("a/b/out/x*/x*/*.dcm"))) == len(list(tmp_path.glob("a/**/*.dcm"))) == 2
        assert (by_name(job)["pacs"]["state"], len(pacs.stored)) == ("failed", 1)
        assert "held" in by_name(job)["pacs"]["detail"]
        service.http.post(f"/api/v1/jobs/{job['id']}/retry").raise_for_status()
        assert (by_name(service.settled(job))["pacs"]["state"], len(pacs.stored)) == ("delivered", 2)


def test_a_paused_destination_gets_its_backlog_on_one_association_when_resumed(serve, tmp_path):
    with Pacs() as pacs:
        service = serve(f'destinations.pacs.url = "{pacs.url}"')
        assert service.http.post("/api/v1/destinations/pacs/pause").json()["state"] == "paused"
        jobs = [service.done(service.upload(write_instance(tmp_path / "in.dcm"))) for _ in range(20)]
        trial = service.done(service.upload(write_instance(tmp_path / "in.dcm"), forward=False))
        assert (service.get("/api/v1/destinations").json()["destinations"][0]["pending"], pacs.stored) == (
            20,
            [],
        )
        service.http.post("/api/v1/destinations/pacs/resume")
        until(lambda: len(pacs.stored) == 20)
        assert (pacs.uids, pacs.associations) == ({job["sop_instance_uid"] for job in jobs}, 1)
        assert trial["deliveries"] == []
        assert service.http.post("/api/v1/destinations/pacs/echo").json()["ok"]
    assert not service.http.post("/api/v1/destinations/pacs/echo").json()["ok"]


def test_dcmtk_and_orthanc_take_deliveries_by_cstore_and_stow(serve, tmp_path):
    port, folder = free_port(), tmp_path / "dcmtk"
    folder.mkdir()
    with (
        started([program("storescp"), "--output-directory", folder, port], port),
        orthanc(tmp_path / "orthanc") as peer,
    ):
        service = serve(f"""
            destinations.dcmtk.url = "dicom://ANY@127.0.0.1:{port}"
            destinations.web.url = "{peer.base_url}/dicom-web"
            destinations.lost.url = "{peer.base_url}/no-such-root"
        """)
        job = service.upload(write_instance(tmp_path / "in.dcm"))
        job = service.job_when(job, lambda now: all(each["status"] for each in now["deliveries"]))
        stowed = peer.get(f"/instances/{peer.get('/instances').json()[0]}/file").content
        assert service.http.post("/api/v1/destinations/web/echo").json()["ok"]
    assert {name: (each["state"], each["status"]) for name, each in by_name(job).items()} == {
        "dcmtk": ("delivered", "0000"),
        "web": ("delivered", "200"),
        "lost": ("pending", "404"),
    }
    for received in (io.BytesIO(stowed), *folder.iterdir()):
        assert np.array_equal(pydicom.dcmread(received).pixel_array, picture()[0])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_tls_destinations_are_reached_only_if_their_certificate_is_trusted(serve, tmp_path):
    (theirs, their_key), (ours, our_key) = certificate(tmp_path, "pacs"), certificate(tmp_path, "gateway")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ours)
    context.load_cert_chain(theirs, their_key)
    context.verify_mode = ssl.CERT_REQUIRED
    with Pacs(tls=context) as pacs:
        common = f'url = "{pacs.url}", tls_cert = "{ours}", tls_key = "{our_key}"'
        service = serve(f"""
            destinations.trusted = {{ {common}, tls_ca = "{theirs}" }}
            destinations.doubted = {{ {common} }}
        """)
        job = service.upload(write_instance(tmp_path / "in.dcm"))
        job = service.job_when(job, lambda now: all(each["attempts"] for each in now["deliveries"]))
    assert (by_name(job)["trusted"]["state"], by_name(job)["doubted"]["state"]) == ("delivered", "pending")
    assert "TLS" in by_name(job)["doubted"]["detail"]
    assert len(pacs.stored) == 1
