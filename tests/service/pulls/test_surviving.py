import threading
import time
from datetime import datetime

from tests.support.inputs.instances import write_instance
from tests.support.peers.sources import ScriptedArchive, fill, study, uids
from tests.support.product.services import PATIENCE_SECONDS, until
from workers.catalog.store import Store
from workers.jobs.records import Queue
from workers.tasks.publisher import Publisher
from workers.tasks.sweep import Sweeper


def scripted(site, studies, *script):
    return ScriptedArchive(site.places["scripted"], site.dicom_port, studies, *script)


def test_a_pull_goes_on_after_a_kill_with_what_is_missing(site):
    instances, killed = study(4), threading.Event()

    def before_sending(each):
        return each is not instances[2] or killed.is_set() or not killed.wait(PATIENCE_SECONDS)

    with scripted(site, [instances], before_sending) as archive:
        pull = site.start_pull("scripted")
        until(lambda: len(site.jobs_of(instances)) == 2)
        site.child("delivery").kill()
        killed.set()
        assert site.ended(pull)["state"] == "done"
    assert sorted(archive.sent) == site.uids_of(instances) == uids(instances)
    assert {job["door"] for job in site.jobs_of(instances)} == {"pull"}


def test_a_peer_that_stops_at_a_bad_instance_is_asked_for_the_others_singly_and_waited_for(site):
    instances = study(3)
    with scripted(site, [instances], lambda each: each is not instances[0]):
        pull = site.start_pull("scripted")
        site.pull_when(pull, lambda now: now["received"] == 2)
    assert "check that it is running" in site.pull_when(pull, lambda now: now["error"])["error"]
    with scripted(site, [instances]) as archive:
        pull = site.ended(site.act(pull, "resume"))
    assert (pull["state"], pull["error"], archive.sent) == ("done", None, uids(instances[:1]))


def test_a_slow_peer_is_named_as_such(site):
    with scripted(site, []) as archive:
        archive.before_finding = lambda: time.sleep(1.5)
        pull = site.pulled("scripted")
    assert "silent for 1 seconds; if it is only slow, raise its timeout_seconds" in pull["error"]
    site.act(pull, "cancel")


def test_a_pull_waits_for_its_hours_and_for_room_and_while_it_is_paused(site):
    instances, hour = study(1, StudyDate="20180101"), datetime.now().hour
    fill(site.plain, instances)
    site.configure(plain_settings=f', pull_hours = "{(hour + 2) % 24}:00-{(hour + 3) % 24}:00"')
    pull = site.start_pull("plain", StudyDate="20180101")
    site.pull_when(pull, lambda now: "pull_hours" in (now["waiting"] or ""))
    site.configure(limits="min_free_mb = 1e12")
    site.act(pull, "resume")
    assert site.pull_when(pull, lambda now: "disk" in (now["waiting"] or ""))["studies"] == 0
    assert site.act(pull, "pause")["state"] == "paused"
    site.configure()
    assert site.pulled("plain", StudyDate="20180102")["state"] == "done"
    assert site.jobs_of(instances) == []
    assert site.ended(site.act(pull, "resume"))["received"] == 1


def test_a_backlog_holds_a_pull_back_and_live_instances_overtake_it(site, tmp_path):
    studies = [study(4, StudyDate="20190101", StudyTime=f"0{n}") for n in range(2)]
    fill(site.plain, *studies)
    site.configure("pull_max_backlog = 4", ", pull_parallel = 1")
    until(lambda: not site.jobs(delivery="pending"))
    site.freeze(worker := site.child("worker-1"))
    try:
        pull = site.start_pull("plain", StudyDate="20190101")
        waiting = site.pull_when(pull, lambda now: now["waiting"] and now["studies_done"])
        assert (waiting["waiting"], waiting["received"]) == ("4 or more jobs are queued", 4)
        queued, live = site.jobs_of(*studies), site.upload(write_instance(tmp_path / "live.dcm"))
        until(lambda: site.broker.delete("pacspress.stills"))  # as if its message had been lost
        sweeper = Sweeper(Store.open(site.settings), Publisher(site.settings), site.broker, [Queue.STILLS])
        until(lambda: sweeper.republish() or site.broker.exists("pacspress.stills"))
    finally:
        worker.resume()
    assert site.ended(pull)["received"] == 8
    # The worker was already waiting for a message when it was frozen, so it has been given one.
    assert sum(site.done(job)["started_at"] < site.done(live)["started_at"] for job in queued) <= 1
    site.configure()


def test_the_rate_limit_spaces_the_studies(site):
    studies = [study(1, StudyDate="20200101", StudyTime=f"0{n}") for n in range(2)]
    fill(site.plain, *studies)
    site.configure(plain_settings=", pull_parallel = 1, pull_mb_per_second = 0.000001")
    pull = site.start_pull("plain", StudyDate="20200101")
    site.pull_when(pull, lambda now: now["saved_bytes"])
    assert len(site.jobs_of(*studies)) == 1
    site.configure()
    assert site.ended(site.act(pull, "resume"))["received"] == 2
