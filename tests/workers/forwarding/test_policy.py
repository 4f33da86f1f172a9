"""What `syntaxes` and `keep_references` let a destination get."""

import pytest
from pydicom import uid
from pydicom.dataset import Dataset

from service import demo
from service.config import routing
from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import Pacs
from tests.support.product.forwarding import gateway
from workers.codecs import syntaxes
from workers.forwarding import destinations
from workers.imaging.simulation.angiogram import simulated_angiogram
from workers.jobs import queries
from workers.settings.remote import Destination


@pytest.mark.parametrize(
    ("listed", "options", "codecs"),
    [
        ([None], {}, {"jpegls", "jpeg"}),
        ([None], {"codecs": ["jpegls", "rle"]}, None),
        ([["jpegls", "jpeg"]], {}, {"jpegls", "jpeg"}),
        ([["jpegls", "rle"], ["jpegls", "jpeg2000"], None], {}, {"jpegls"}),
        ([["jpegls"], ["htj2k"]], {}, {"jpegls", "htj2k"}),
        ([["jpegls", "jpegxl"]], {"codecs": ["jpegls", "rle"]}, {"jpegls"}),
        ([[]], {}, None),
    ],
)
def test_a_job_codes_into_what_its_destinations_take(listed, options, codecs):
    places = [Destination(url="file:///out", syntaxes=each) for each in listed]
    narrowed = routing.coding_options("lossless", options, places).get("codecs")
    assert (narrowed and set(narrowed)) == codecs


@pytest.mark.parametrize(
    ("is_jpeg", "codec", "listed", "sent"),
    [
        (False, "jpeg2000", ["rle", "jpegls"], ("rendition", uid.JPEGLSLossless)),
        (False, "jpegls", ["htj2k"], ("rendition", syntaxes.HTJ2K_LOSSLESS)),
        (False, "jpegls", [], ("original", uid.ExplicitVRLittleEndian)),
        (True, "jpeg", ["jpegls"], ("original", uid.JPEGBaseline8Bit)),
        (True, "jpegxl", ["jpeg"], ("rendition", uid.JPEGBaseline8Bit)),
    ],
)
def test_nothing_is_recoded_into_a_syntax_that_is_not_listed(tmp_path, is_jpeg, codec, listed, sent):
    source = demo.echo_loop() if is_jpeg else write_instance(tmp_path / "in.dcm")
    with gateway(tmp_path, (tmp_path / "out").as_uri(), syntaxes=listed) as site:
        (taken,) = site.settled(site.add(source, codec=codec)).sent
    assert (taken.form, taken.transfer_syntax) == sent
    assert [taken.bytes] == [path.stat().st_size for path in tmp_path.glob("out/*/*/*.dcm")]


@pytest.fixture(scope="module")
def angiogram(tmp_path_factory):
    path, frames = tmp_path_factory.mktemp("run") / "run.dcm", simulated_angiogram()[:2, ::2, ::2]
    return write_instance(path, frames, Modality="XA", BitsStored=12, SOPInstanceUID="1.2.3")


@pytest.mark.parametrize("report_first", [True, False])
@pytest.mark.parametrize("keep_references", [True, False])
def test_a_reference_to_a_changed_image_is_kept_or_flagged(
    tmp_path, angiogram, report_first, keep_references
):
    image, series = Dataset(), Dataset()
    image.ReferencedSOPInstanceUID, series.ReferencedImageSequence = "1.2.3", [image]
    report = write_instance(tmp_path / "report.dcm", ReferencedSeriesSequence=[series])
    settings = {"fidelity": "diagnostically-lossless", "keep_references": keep_references}
    with Pacs() as pacs, gateway(tmp_path, pacs.url, **settings) as site:
        jobs = []
        for source, profile in [(angiogram, "angio"), (report, "lossless")][:: -1 if report_first else 1]:
            jobs.append(site.add(source, profile))
            site.settled(jobs[-1])
        deliveries = list(map(site.settled, jobs))
    flags = {queries.job(site.store, job.id).instance.flag for job in jobs}
    assert (len(pacs.stored), "1.2.3" in pacs.uids) == (2 + keep_references, keep_references)
    assert flags == {None if keep_references else "broken-reference"}
    (totals,) = destinations.statuses(site.store)
    assert totals.sent_bytes == sum(sent.bytes for each in deliveries for sent in each.sent)
    assert totals.received_bytes == sum(job.instance.input_bytes for job in jobs)
