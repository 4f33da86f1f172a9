"""A gateway, with a PACS that gives copies by C-MOVE, a scanner that wants commitment, and a kill."""

import queue
import random
import threading

from pydicom import Dataset, uid
from pynetdicom import AE, evt, sop_class

from tests.support.inputs.instances import picture, save
from tests.support.peers.giving_back import GivingPacs
from tests.support.peers.sources import study
from tests.support.product.services import until

SITE = """
retention.results_days = 0
workers.lease_seconds = 2
dicom.ae_title = "GATEWAY"
destinations.pacs = {{ url = "{url}", retry_max_seconds = 1 }}
peers.echo = {{ url = "dicom://ECHO@127.0.0.1:1", may = ["commit"] }}
"""


def ask_for_commitment(site, image, reports):
    """Gives the association, which stays open for the report's Event Type ID."""
    scanner, information, item = AE("ECHO"), Dataset(), Dataset()
    scanner.add_requested_context(sop_class.StorageCommitmentPushModel)
    handlers = [(evt.EVT_N_EVENT_REPORT, lambda event: reports.put(event.event_type) or (0, None))]
    association = scanner.associate("127.0.0.1", site.dicom_port, ae_title="GATEWAY", evt_handlers=handlers)
    item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = image.SOPClassUID, image.SOPInstanceUID
    information.TransactionUID, information.ReferencedSOPSequence = uid.generate_uid(), [item]
    model = sop_class.StorageCommitmentPushModel, sop_class.StorageCommitmentPushModelInstance
    assert association.send_n_action(information, 1, *model)[0].Status == 0
    return association


def test_only_what_the_pacs_really_has_is_deleted_though_the_gateway_is_killed_while_it_reads(
    serve, tmp_path
):
    chance, images, reports = random.Random(23), study(6), queue.Queue()
    changed, dropped = (each.SOPInstanceUID for each in chance.sample(images[1:], 2))
    to_drop, is_giving, may_give = {dropped}, threading.Event(), threading.Event()

    def keep(data_set):
        if data_set.SOPInstanceUID in to_drop:
            return to_drop.clear()
        data_set.decompress(generate_instance_uid=False)
        data_set.PatientID = "COERCED"  # as an arrival, it would be a correction
        if data_set.SOPInstanceUID == changed:
            data_set.PixelData = picture(1, 32, 32, seed=99).tobytes()
        return data_set

    with GivingPacs(offers="move", keep=keep) as pacs:
        site = serve(SITE.format(url=pacs.url))
        pacs.listener_port, pacs.before_giving = (
            site.dicom_port,
            lambda: (is_giving.set(), may_give.wait(120)),
        )
        site.http.post("/api/v1/destinations/pacs/pause").raise_for_status()
        jobs = [site.upload(save(tmp_path / "in.dcm", each)) for each in images]
        association = ask_for_commitment(site, images[0], reports)
        site.done(jobs[-1])
        assert reports.empty()
        site.http.post("/api/v1/destinations/pacs/resume").raise_for_status()
        assert (reports.get(timeout=120), images[0].SOPInstanceUID in pacs.uids) == (1, True)
        association.release()

        until(is_giving.is_set)
        site.child("delivery").kill()
        may_give.set()
        until(lambda: [job["sop_instance_uid"] for job in site.jobs() if job["has_original"]] == [changed])
        until(
            lambda: (
                "copy-conflict" in [each["kind"] for each in site.get("/api/v1/overview").json()["attention"]]
            )
        )

        found = {job["sop_instance_uid"]: job["deliveries"][0] for job in site.jobs()}
        assert (len(site.jobs()), len(pacs.stored), found.pop(changed)["read_back"]) == (6, 7, "differs")
        assert {(each["read_back"], each["read_back_method"]) for each in found.values()} == {
            ("matched", "C-MOVE")
        }
        assert "Read back by C-MOVE" in site.get(f"/jobs/{jobs[0]['id']}").text
        assert "other content under this UID" in site.get("/destinations").text
        assert 'deliveries_unproved{destination="pacs",result="differs"} 1' in site.get("/metrics").text
        association = ask_for_commitment(site, images[0], reports)
        assert reports.get(timeout=120) == 1
        association.release()
