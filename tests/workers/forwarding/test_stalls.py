"""Whatever waits too long shows on the overview, in the metrics and in the log."""

from pydicom.dataset import Dataset

from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import Pacs
from tests.support.product.services import is_alive, until


def test_an_instance_that_is_always_put_off_stalls_its_destination_and_holds_up_no_other(serve, tmp_path):
    def answer(event):
        status = Dataset()
        status.Status, status.ErrorComment = 0xA700, "No study for Test^Pattern"
        return status if refusing and not event.dataset.StudyInstanceUID else 0

    refusing = True
    with Pacs(answer=answer) as pacs:
        service = serve(
            f'destinations.pacs = {{ url = "{pacs.url}", stalled_seconds = 2, retry_max_seconds = 1 }}'
        )
        place = lambda: service.get("/api/v1/destinations").json()["destinations"][0]  # noqa: E731
        assert (place()["oldest_pending_seconds"], place()["stalled"]) == (None, False)
        job = service.upload(write_instance(tmp_path / "in.dcm", StudyInstanceUID=""))
        assert service.settled(service.upload(write_instance(tmp_path / "in.dcm")))["deliveries"][0][
            "confirmed"
        ]
        service.job_when(job, lambda now: now["deliveries"][0]["attempts"] > 2)
        until(lambda: place()["stalled"])
        assert place()["oldest_pending_seconds"] > 2
        (notice,) = [
            each
            for each in service.get("/api/v1/overview").json()["attention"]
            if each["severity"] == "error"
        ]
        assert (notice["kind"], "A700" in notice["message"]) == ("stalled", True)
        assert all("A700" in service.get(page).text for page in ("/", "/destinations"))
        metrics = service.get("/metrics").text
        assert 'pacspress_destination_stalled{destination="pacs"} 1.0' in metrics
        assert 'pacspress_destination_stalled_cause{cause="it answered A700' in metrics
        assert until(lambda: service.events("destination stalled"))[0]["job"] == job["id"]
        assert "Test^Pattern" in service.done(job)["deliveries"][0]["detail"]
        assert "Pattern" not in service.log + metrics
        refusing = False
        service.settled(job)
        assert (place()["oldest_pending_seconds"], place()["stalled"]) == (None, False)


def test_a_frozen_delivery_process_is_ended_and_replaced(serve, tmp_path):
    service = serve(f'workers.lease_seconds = 2\ndestinations.out.url = "file://{tmp_path}/out"')
    service.freeze(frozen := service.child("delivery"))
    assert service.settled(service.upload(write_instance(tmp_path / "in.dcm")))["deliveries"][0]["confirmed"]
    assert not is_alive(frozen)
