import pytest

from tests.support.product.stores import add
from workers.database import tables
from workers.database.tables import instances, pull_studies
from workers.forwarding import deliveries
from workers.net.retrieval.search import Found, Search
from workers.net.retrieval.source import Listed, SourceError
from workers.pulls import actions, leases, queries, study_jobs
from workers.pulls.leases import Attempt
from workers.settings.remote import Peer

PEERS = {"old": Peer(url="dicom://OLD@127.0.0.1:1")}


@pytest.fixture
def store(new_store):
    made = new_store()
    return made.under(made.settings.model_copy(update={"peers": PEERS}))


def searched(store, *uids):
    pull = leases.claim_search(store, leases.begin(store, actions.create(store, "old", {})), "one")
    found = [Found(uid, "20200101", "A\0", "CT", 2) for uid in uids]
    assert [leases.add_studies(store, pull, found * 2) for _ in range(2)] == [len(uids), 0]
    return leases.save_search(store, pull, Search(pending=[], answers=1))


def test_a_study_is_settled_once_and_summed_into_its_pull(store):
    job = add(store)
    pull, other = (
        searched(store, job.instance.study_instance_uid, "1.2"),
        searched(store, job.instance.study_instance_uid),
    )
    lost = leases.claim_study(store, pull, "one", parallel=2)
    assert leases.claim_study(store, other, "one", parallel=2) is None
    assert leases.claim_study(store, pull, "two", parallel=1) is None
    assert leases.renew(store, [lost.lease, "gone"]) == {lost.lease}
    leases.expire(store, "one")
    first, second = (leases.claim_study(store, pull, "two", parallel=2) for _ in range(2))
    assert leases.settle(store, lost, Attempt(9, 9), 0) is None
    leases.settle(store, first, Attempt(1, 1), 0)

    wanted = Listed("1.2.3", "1.2.3.4")
    leases.want(store, second, [wanted])
    senders = [
        ("1.2", "1.9", "old"),
        ("1.9", wanted.uid, "NODE"),
        ("1.2", "1.9", "SCANNER"),
        ("1.9", "1.9", "OLD"),
    ]
    assert [study_jobs.moved_from(store, *each) for each in senders] == ["old", "old", None, None]
    short = Attempt(2, 1, missing={wanted: "it is offline"}, reason="it is offline")
    assert leases.settle(store, second, short, 0).state == "running"
    with store.database.writing() as connection:
        connection.execute(pull_studies.update().values(due_at=0))
    leases.settle(store, leases.claim_study(store, pull, "two", parallel=2), short, 0)

    study_jobs.sum_bytes(store)
    pull = queries.pull(store, pull.id)
    assert (pull.state, pull.instances, pull.received, pull.failed) == ("failed", 3, 2, 1)
    assert (pull.input_bytes, pull.output_bytes, pull.studies_compressing) == (
        job.instance.input_bytes,
        job.output_bytes,
        0,
    )
    ((whole, lacking),) = queries.reconciled(store, pull)
    assert (whole.jobs, whole.deliveries) == ({"done": 1}, {("a", "pending"): 1})
    assert [each.sop_instance_uid for each in lacking.missing] == [wanted.uid]
    assert study_jobs.was_pulled_whole(store, "old", job.instance.study_instance_uid, 1)
    assert not study_jobs.was_pulled_whole(store, "old", job.instance.study_instance_uid, 2)
    assert (actions.retry(store, pull.id).state, queries.failures(store, pull, 9)) == ("queued", [])

    other = searched(store, *(f"2.{n}" for n in range(9)))
    for _ in range(5):
        other = leases.settle(
            store, leases.claim_study(store, other, "two", 2), Attempt(2, reason="no route"), 0
        )
    assert (other.state, other.error) == (
        "failed",
        "nothing came of 5 studies in a row; for the last, no route",
    )
    assert leases.note_error(store, pull, SourceError("rejected", is_refusal=True)).state == "queued"


def test_live_deliveries_go_before_pulled_ones_and_only_a_routed_instance_counts_as_held(store):
    pulled, live = add(store), add(store)
    with store.database.writing() as connection:
        connection.execute(instances.update().filter_by(id=pulled.id).values(door="pull", sender="old"))
        connection.execute(
            tables.deliveries.update().filter_by(instance_id=pulled.id).values(in_background=True)
        )
    assert [[each.instance_id for each in deliveries.claim(store, "a", 9)] for _ in range(2)] == [
        [live.id],
        [pulled.id],
    ]
    assert queries.cause_to_wait(store, ["a"]) is None

    def is_held(job, *destinations):
        found = study_jobs.held(store, "old", destinations, job.instance.study_instance_uid)
        return found[job.instance.sop_instance_uid].is_settled

    assert [is_held(live), is_held(live, "a"), is_held(live, "a", "b"), is_held(pulled, "b")] == [
        True,
        True,
        False,
        True,
    ]
