"""What a commitment of ours waits for, and what it holds back."""

import pytest
from pydantic import SecretStr
from sqlalchemy import update

from tests.support.inputs import rejection_notes
from tests.support.inputs.instances import dataset, picture, save
from tests.support.peers.servers import postgres
from tests.support.product.stores import deliver, finish, receive, rows
from workers.catalog.store import Store
from workers.database import tables
from workers.forwarding import commitment_requests, commitments, deliveries, destinations
from workers.jobs import actions, queries
from workers.maintenance import retention, trash
from workers.settings.store import StoreSettings

PEERS = {
    "scanner": {"url": "dicom://ECHO@127.0.0.1:1", "may": ["commit"]},
    "same": {"url": "dicom://PACS@127.0.0.1:2", "may": ["commit"]},
    "viewer": {"url": "dicom://WS@127.0.0.1:1", "may": ["retrieve", "commit"]},
}


def settings(data, commitment=False, **rules):
    places = {
        name: {"url": f"dicom://{title}@127.0.0.1:1", "read_back": False, "commitment": commitment}
        for name, title in (("a", "PACS"), ("b", "VNA"))
    }
    rules = rules or {"results_days": 0, "jobs_days": 0}
    return StoreSettings(
        data=data, peers=PEERS, destinations=places, retention=rules, store={"trash_days": 0}
    )


@pytest.fixture
def store(tmp_path):
    return Store.open(settings(tmp_path / "data"))


def done(store, image, *to, fidelity="lossless"):
    finish(store, job := receive(store, save(store.disk.scratch_path(), image), to), fidelity)
    return job


def answer(store, peer, image):
    """ "waits", "committed", or the Failure Reason."""
    number = commitment_requests.add(store, peer, "US", "1.2", [(image.SOPClassUID, image.SOPInstanceUID)])
    request = commitment_requests.claim(store, number, early=True)
    if commitment_requests.must_wait(store, request):
        return "waits"
    (failure,) = commitment_requests.check(store, request).outcomes.values()
    return failure or "committed"


def test_a_gateway_commits_once_all_destinations_have_it_and_remembers_that_until_it_is_erased(store):
    job = done(store, image := dataset(), "a", "b")
    deliver(store, "a")
    assert answer(store, "scanner", image) == "waits"
    deliver(store, "b")
    assert answer(store, "scanner", image) == "committed"
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (1, 1)
    assert (answer(store, "scanner", image), answer(store, "viewer", image)) == ("committed", 0x0112)
    trash.move_in(store, [[job.instance]], "admin")
    assert answer(store, "scanner", image) == 0x0112
    assert rows(store)["given_commitments"] == rows(store)["remote_copies"] == []


def test_what_will_not_reach_its_destination_fails_and_no_request_waits_for_ever(store, monkeypatch):
    cancelled, late = dataset(), dataset()
    actions.cancel(store, done(store, cancelled, "a").id)
    done(store, late, "a")
    assert (answer(store, "scanner", cancelled), answer(store, "scanner", late)) == (0x0110, "waits")
    monkeypatch.setattr(commitment_requests, "WAIT_DAYS", 0)
    assert answer(store, "scanner", late) == 0x0110


@pytest.mark.parametrize("peer", ["same", "viewer"])
def test_an_archives_commitment_holds_back_retention_also_after_a_correction(store, peer):
    done(store, image := dataset(), "a")
    assert answer(store, peer, image) == "committed"
    deliver(store, "a")
    image.PatientID = "RIGHT"
    done(store, image, "a")
    deliver(store, "a")
    assert retention.apply(store) == 0
    assert retention.apply(store.under(settings(store.settings.data, originals_days=0))) == 1


def test_a_commitment_that_comes_while_retention_judges_keeps_the_files(store, monkeypatch):
    done(store, image := dataset(), "a")
    deliver(store, "a")
    choose = retention._choose
    monkeypatch.setattr(
        retention, "_choose", lambda *given: (choose(*given), answer(store, "same", image))[0]
    )
    assert retention.apply(store) == 0


def test_a_destination_gets_no_commitment_to_its_own_copy(store):
    done(store, image := dataset(), "a")
    deliver(store, "a")
    assert (retention.apply(store), answer(store, "same", image)) == (1, 0x0112)


def test_an_instances_sender_is_not_its_second_copy(store):
    alone, both = done(store, dataset(), "a"), done(store, dataset(), "a", "b")
    with store.database.writing() as connection:
        connection.execute(update(tables.instances).values(door="dicom", sender="PACS"))
    for name in "ab":
        deliver(store, name)
    retention.apply(store)
    assert [queries.job(store, job.id).instance.is_held for job in (alone, both)] == [True, False]
    (kept,) = destinations.statuses(store)[0].unproved
    assert (kept.job_id, "it sent us the instance" in kept.cause) == (alone.id, True)


def test_a_rejected_instance_is_committed_to_and_one_in_conflict_is_not(store):
    done(store, rejected := dataset(), "a")
    done(store, contested := dataset(), "a")
    deliver(store, "a")
    receive(store, save(store.disk.scratch_path(), rejection_notes.note(rejected)))
    done(store, dataset(picture(seed=1), SOPInstanceUID=contested.SOPInstanceUID), "a")
    assert (answer(store, "scanner", rejected), answer(store, "scanner", contested)) == ("committed", 0x0110)


def test_turning_commitment_on_asks_for_earlier_deliveries_that_are_still_here(store):
    gone = done(store, dataset(), "a")
    deliver(store, "a")
    retention.apply(store)
    here = done(store, dataset(), "a")
    deliver(store, "a")
    store = store.under(settings(store.settings.data, commitment=True))
    commitments.ask_for_earlier(store, "a")
    assert [each.instance_id for each in commitments.claim(store, "a", 9)] == [here.id]
    assert deliveries.of_instances(store, [gone.id])[gone.id][0].commitment_due_at is None


def test_on_postgresql_commitments_are_recorded_and_hold_back_retention(tmp_path):
    with postgres("site", "secret") as port:
        url = SecretStr(f"postgresql://site:secret@127.0.0.1:{port}/site")
        store = Store.open(settings(tmp_path).model_copy(update={"database_url": url}))
        kept, passed_on = dataset(), dataset()
        for image in (kept, passed_on):
            done(store, image, "a")
        deliver(store, "a")
        assert [answer(store, "same", kept) for _ in range(2)] == ["committed"] * 2
        assert (retention.apply(store), retention.remove_old_jobs(store)) == (1, 1)
        assert answer(store, "scanner", passed_on) == "committed"
        store.database.engine.dispose()
