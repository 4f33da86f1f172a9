from sqlalchemy import event

from tests.support.inputs.instances import write_instance
from tests.support.product.stores import (
    add,
    claim,
    images,
    open_store,
    receive,
    rows,
    with_result,
)
from workers.catalog import deletions
from workers.forwarding import deliveries
from workers.jobs import actions, leases, queries
from workers.jobs.leases import Finished
from workers.pipeline.models.report import Report


def test_a_worker_that_lost_its_lease_can_record_nothing(tmp_path):
    store = open_store(tmp_path)
    job = receive(store, write_instance(tmp_path / "in.dcm"))
    first = claim(store, job, "first")
    assert claim(store, job, "second") is None
    assert [each.id for each in leases.expire(store, "first")] == [job.id]
    second = claim(store, job, "second")
    report = Report(profile="p", outcome="failed", input_bytes=1)
    assert not leases.finish(store, [Finished(first, report)])
    assert (leases.renew(store, [first]), leases.renew(store, [second])) == (set(), {job.number})
    assert queries.job(store, job.id).state == "running"


def test_a_batch_is_claimed_in_order_without_what_is_taken_cancelled_early_or_unknown(new_store):
    store = new_store()
    first, taken, cancelled, early, last, unasked = (add(store, "queued") for _ in range(6))
    other = claim(store, taken, "other")
    actions.cancel(store, cancelled.id)
    leases.put_back(store, claim(store, early), wait_seconds=600)
    asked = [job.id for job in (last, early, cancelled, taken, first, last)]
    batch = leases.claim(store, [*asked, "unknown"], "worker")
    assert [(job.id, job.state, job.attempts) for job in batch] == [
        (first.id, "running", 1),
        (last.id, "running", 1),
    ]
    assert leases.claim(store, asked, "late") == leases.claim(store, [], "idle") == []
    assert (queries.job(store, taken.id), queries.job(store, unasked.id)) == (other, unasked)


def test_a_batch_is_finished_in_one_commit_without_the_job_whose_lease_is_lost(new_store):
    store = new_store()
    batch = leases.claim(store, [add(store, "queued").id for _ in range(4)], "worker")
    exact, lossy, cancelled, failed = batch
    actions.cancel(store, cancelled.id)
    deletions.purge(store)
    assert leases.renew(store, batch) == {exact.number, lossy.number, failed.number}
    made = [with_result(store, exact), with_result(store, lossy, "lossy"), with_result(store, cancelled)]
    made.append(Finished(failed, Report(profile="p", outcome="failed", input_bytes=1)))
    commits = []
    event.listen(store.database.engine, "commit", commits.append)
    assert [each.job for each in leases.finish(store, made)] == [exact, lossy, failed]
    assert len(commits) == 1
    assert leases.finish(store, made) == [], "a second time"
    deletions.purge(store)
    after = [queries.job(store, job.id) for job in batch]
    assert [job.state for job in after] == ["done", "done", "cancelled", "failed"]
    assert [job.result and job.result.key for job in after] == [
        made[0].result.key,
        made[1].result.key,
        None,
        None,
    ]
    assert set(images(store.disk.root)) == {file.key for job in after for file in job.instance.files}
    assert {each.instance_id for each in deliveries.claim(store, "a", 9)} == {exact.id, lossy.id}
    assert sum(row["jobs"] for row in rows(store)["totals"]) == 2
