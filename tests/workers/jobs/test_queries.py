import pytest

from tests.support.inputs.instances import write_instance
from tests.support.product.stores import deliver, finish, open_store, receive
from workers.forwarding.records import DeliveryState
from workers.jobs import queries


@pytest.mark.parametrize("few", [0, 100])
def test_jobs_are_found_by_any_of_their_deliveries_whether_those_are_few_or_many(tmp_path, monkeypatch, few):
    monkeypatch.setattr(queries, "_FEW_DELIVERIES", few)
    store, ways = open_store(tmp_path), [("a",), ("a", "b"), ("b",), ()]
    jobs = [receive(store, write_instance(tmp_path / f"{n}.dcm"), each) for n, each in enumerate(ways)]
    for job in jobs:
        finish(store, job)
    deliver(store, "a")
    for state, expected in (("delivered", [1, 0]), ("pending", [2, 1]), ("failed", [])):
        found, _ = queries.page(store, queries.JobFilter(delivery=DeliveryState(state)), 10)
        assert [job.id for job in found] == [jobs[n].id for n in expected]
