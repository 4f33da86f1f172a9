import threading

import pytest
from pydicom.dataset import Dataset
from pynetdicom import evt
from pynetdicom.dimse_primitives import N_EVENT_REPORT

from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import free_port, program
from tests.support.peers.servers import Pacs, orthanc, started
from tests.support.product.forwarding import gateway
from tests.support.product.services import until
from workers.forwarding import commitments, destinations
from workers.net.dimse.commitment import PUSH_MODEL, WELL_KNOWN_INSTANCE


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


class PromptPacs(CommittingPacs):
    """Reports at once, even before it has answered the request."""

    def __init__(self):
        super().__init__()
        self.storing, self.committing = set(), set()
        self.answer = lambda event: self.storing.add(event.assoc) or 0

    def _on_request(self, event):
        self.committing.add(event.assoc)
        report = N_EVENT_REPORT()
        report.MessageID, report.EventTypeID = 1, 1
        report.AffectedSOPClassUID, report.AffectedSOPInstanceUID = PUSH_MODEL, WELL_KNOWN_INSTANCE
        report.EventInformation = event.request.ActionInformation
        event.assoc.dimse.send_msg(report, event.context.context_id)
        return 0, None


def in_state(state):
    return lambda job: job["deliveries"][0]["state"] == state


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr(commitments, "WAITS_SECONDS", (0.2, 0.3))


@pytest.mark.usefixtures("short_waits")
@pytest.mark.parametrize(("reason", "sends"), [(0x0112, 2), (0x0213, 1)])
def test_after_a_failed_commitment_retention_waits_for_a_good_one(tmp_path, reason, sends):
    with CommittingPacs() as pacs, gateway(tmp_path, pacs.url, commitment=True) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        pacs.report(failure=reason)
        pacs.report(transaction="2.25.1")
        assert (site.delivery(job).state, len(pacs.stored), site.deletes(job)) == ("delivered", sends, False)
        pacs.report()
        assert (site.delivery(job).state, site.deletes(job)) == ("committed", True)


@pytest.mark.usefixtures("short_waits")
def test_an_instance_that_is_never_committed_fails_in_the_end(tmp_path):
    with CommittingPacs() as pacs, gateway(tmp_path, pacs.url, commitment=True) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        for _ in range(3):
            pacs.report(failure=0x0112)
        assert (site.delivery(job).state, site.delivery(job).status, site.deletes(job)) == (
            "failed",
            "0112",
            False,
        )


def test_a_pacs_that_indexes_late_is_given_minutes(tmp_path):
    with CommittingPacs() as pacs, gateway(tmp_path, pacs.url, commitment=True) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        pacs.report(failure=0x0112)
        waiting = site.delivery(job)
    assert waiting.due_at - waiting.pending_since == pytest.approx(commitments.WAITS_SECONDS[0])
    assert sum(commitments.WAITS_SECONDS) > 300


@pytest.mark.parametrize("associations", [10, 1])
def test_reports_that_come_at_once_never_share_an_association_with_images(tmp_path, associations):
    with PromptPacs() as pacs, gateway(tmp_path, pacs.url, commitment=True) as site:
        pacs._entity.maximum_associations = associations
        jobs = [site.add(write_instance(tmp_path / "in.dcm")) for _ in range(25)]
        assert all(site.when(job, lambda now: now.state == "committed") for job in jobs)
    assert len(pacs.stored) == len(jobs)
    assert not pacs.storing & pacs.committing


def test_a_pacs_without_commitment_is_shown_as_overdue_and_nothing_is_deleted(tmp_path):
    port = free_port()
    with (
        started([program("storescp"), "--ignore", port], port),
        gateway(tmp_path, f"dicom://ANY@127.0.0.1:{port}", commitment=True, stalled_seconds=0.001) as site,
    ):
        site.when(job := site.add(write_instance(tmp_path / "in.dcm")), lambda now: now.detail)
        wait = destinations.statuses(site.store)[0].oldest_uncommitted
        assert (wait.is_stalled, "does not offer" in wait.cause, site.deletes(job)) == (True, True, False)


def test_orthanc_commits_on_an_association_of_its_own(serve, tmp_path):
    with orthanc(tmp_path / "orthanc") as peer:
        url = f"dicom://ORTHANC@127.0.0.1:{peer.dicom_port}"
        service = serve(f'destinations.pacs = {{ url = "{url}", commitment = true }}')
        gateway = {"AET": "PACSPRESS", "Host": "127.0.0.1", "Port": service.dicom_port}
        peer.put("/modalities/gateway", json=gateway).raise_for_status()
        job = service.job_when(service.upload(write_instance(tmp_path / "in.dcm")), in_state("committed"))
        assert job["deliveries"][0]["committed_at"]
        assert len(peer.get("/instances").json()) == 1
