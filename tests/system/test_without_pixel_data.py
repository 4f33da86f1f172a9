"""A data set that describes an image and has no Pixel Data is kept, forwarded and served."""

from pydicom import uid

from tests.support.peers.dicomweb import client_of
from tests.support.peers.servers import Pacs
from tests.support.product.archive import Archive, image
from tests.support.product.protocols import c_get, instance_path
from tests.support.product.services import pacspress


def test_it_is_taken_by_every_protocol_and_opens_everywhere(tmp_path):
    with Pacs([uid.ImplicitVRLittleEndian]) as pacs:
        settings = f'destinations.pacs.url = "{pacs.url}"'
        with Archive(tmp_path, compact=True, settings=settings) as archive:
            viewer = client_of(archive)
            for send in (archive.c_store, archive.post, lambda each: viewer.store_instances([each])):
                send(sent := image(PixelData=None))
                job = archive.settled(archive.jobs_of(sent)[0])
                assert (job["outcome"], "no Pixel Data" in job["reason"]) == ("kept", True)
                assert pacs.stored[-1].SOPInstanceUID == sent.SOPInstanceUID
                uids = sent.StudyInstanceUID, sent.SeriesInstanceUID, sent.SOPInstanceUID
                assert viewer.retrieve_instance(*uids) == c_get(archive, sent)[1][0] == sent
                assert viewer.retrieve_instance_metadata(*uids)["00280010"]["Value"] == [64]
            picture = archive.http.get(f"{instance_path(sent)}/rendered")
            assert (picture.status_code, "no Pixel Data" in picture.text) == (406, True)
            pacspress("audit", "--data", archive.data)
