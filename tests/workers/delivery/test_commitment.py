import threading

from pydicom.dataset import Dataset
from pynetdicom import evt

from tests.archives import Pacs, orthanc
from tests.instances import write_instance
from tests.services import until
from workers.delivery.commitment import PUSH_MODEL, WELL_KNOWN_INSTANCE


class CommittingPacs(Pacs):
    """Answers on the association that asked, when the test says so."""

    def __init__(self):
        super().__init__(handlers=[(evt.EVT_N_ACTION, self._on_request), (evt.EVT_DIMSE_SENT, self._on_sent)])
        self._asked, self._confirmed = [], threading.Semaphore(0)

    def _on_request(self, event):
        self._asked.append((event.assoc, event.action_information))
        return 0, None

    def _on_sent(self, event):
        if type(event.message).__name__ == "N_ACTION_RSP":
            self._confirmed.release()

    def report(self, *, failure=None, transaction=None):
        """Answers the next request; or, naming another transaction, leaves it open."""
        until(lambda: self._confirmed.acquire(timeout=0.1))
        association, request = self._asked[-1]
        message = Dataset()
        message.TransactionUID = transaction or request.TransactionUID
        if failure:
            request.ReferencedSOPSequence[0].FailureReason = failure
        setattr(
            message,
            "FailedSOPSequence" if failure else "ReferencedSOPSequence",
            request.ReferencedSOPSequence,
        )
        status, _ = association.send_n_event_report(
            message, 2 if failure else 1, PUSH_MODEL, WELL_KNOWN_INSTANCE
        )
        assert status.Status == 0
        if transaction:
            self._confirmed.release()


def in_state(state):
    return lambda job: job["deliveries"][0]["state"] == state


def test_a_failed_commitment_is_sent_again_and_retention_waits_for_a_good_one(serve, tmp_path):
    with CommittingPacs() as pacs:
        service = serve(f"""
            destinations.pacs = {{ url = "{pacs.url}", commitment = true }}
            retention.originals_days = 0
        """)
        job = service.upload(write_instance(tmp_path / "in.dcm"))
        pacs.report(failure=0x0112)
        pacs.report(transaction="2.25.1")
        waiting = service.job_when(job, in_state("delivered"))
        assert (len(pacs.stored), waiting["has_original"]) == (2, True)
        pacs.report()
        service.job_when(job, in_state("committed"))
    assert service.job_when(job, lambda now: not now["has_original"])["has_result"]
    assert service.http.get(f"/api/v1/jobs/{job['id']}/original").status_code == 410


def test_orthanc_commits_on_an_association_of_its_own(serve, tmp_path):
    with orthanc(tmp_path / "orthanc") as peer:
        url = f"dicom://ORTHANC@127.0.0.1:{peer.dicom_port}"
        service = serve(f'destinations.pacs = {{ url = "{url}", commitment = true }}')
        gateway = {"AET": "PACSPRESS", "Host": "127.0.0.1", "Port": service.dicom_port}
        peer.put("/modalities/gateway", json=gateway).raise_for_status()
        job = service.job_when(service.upload(write_instance(tmp_path / "in.dcm")), in_state("committed"))
        assert job["deliveries"][0]["committed_at"]
        assert len(peer.get("/instances").json()) == 1
