import time
from collections import Counter
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from service.api.monitoring.savings import Period, savings
from tests.support.product.history import History
from tests.support.product.services import until
from workers.forwarding import destinations


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return History(tmp_path_factory.mktemp("overview"), 3000, queued=4, seconds=400 * 86_400)


def saved(jobs):
    return sum(job["input_bytes"] - job["output_bytes"] for job in jobs)


def notices(history):
    return {each["kind"]: each for each in history.get("/api/v1/overview").json()["attention"]}


@pytest.mark.parametrize(("period", "count"), [("day", 24), ("week", 7), ("month", 30), ("year", 12)])
def test_the_figures_are_the_sums_of_the_done_jobs(history, period, count):
    shown = history.get("/api/v1/overview", period=period, timezone="America/Chicago").json()["savings"]
    starts = [datetime.fromisoformat(step["start"]).timestamp() for step in shown["steps"]]
    done = [job for job in history.jobs if job["state"] == "done"]
    steps = [[j for j in done if start <= j["created_at"] < end] for start, end in pairwise([*starts, 1e12])]
    within = [job for step in steps for job in step]

    assert len(starts) == count
    assert [step["saved_bytes"] for step in shown["steps"]] == list(map(saved, steps))
    assert shown["total"]["input_bytes"] == sum(job["input_bytes"] for job in within) > 0
    assert shown["all_time"]["saved_bytes"] == saved(done) > saved(within)
    for key in ("modality", "profile"):
        assert {each["name"]: each["jobs"] for each in shown[f"by_{key}"]} == Counter(j[key] for j in within)


def test_days_begin_at_local_midnight_across_a_change_of_clocks(history):
    steps = savings(history.store, Period.WEEK, datetime(2025, 4, 1, 9, tzinfo=ZoneInfo("Europe/Oslo"))).steps
    hours = [(after.start.timestamp() - step.start.timestamp()) / 3600 for step, after in pairwise(steps)]
    assert hours == [24, 24, 24, 24, 23, 24]


@pytest.mark.parametrize("name", ["Mars/Olympus", "", "../zone", "Europe", "a\0", "zone.tab", "__init__.py"])
def test_an_unknown_time_zone_is_refused(history, name):
    assert history.http.get("/api/v1/overview", params={"timezone": name}).status_code == 422


def test_queues_show_their_depth_and_age(history):
    queues = history.get("/api/v1/overview").json()["queues"]
    assert sum(queue["queued"] for queue in queues) == 4
    waited = time.time() - history.jobs[-4]["created_at"]
    assert max(queue["age_seconds"] for queue in queues) == pytest.approx(waited, abs=60)


def test_troubles_are_listed_with_errors_first(tmp_path):
    history = History(tmp_path, 3, {"limits": {"min_free_mb": 1e12}}, queued=1, seconds=60)
    assert set(notices(history)) == {"broker", "disk"}

    history.change(history.jobs[0], state="failed")
    history.change(history.jobs[1], flag="uid-conflict")
    destinations.set_paused(history.store, "pacs", True)
    found = notices(history)
    assert list(found) == ["broker", "disk", "failed-jobs", "destination", "uid-conflict"]
    assert found["destination"]["message"] == "pacs is paused, with 1 instance waiting."

    destinations.set_paused(history.store, "pacs", False)
    destinations.note_error(history.store, "pacs", "it refused the association")
    assert notices(history)["destination"]["message"].endswith("it refused the association")


def test_a_running_service_shows_its_workers_and_misses_none(service):
    def with_all_workers():
        overview = service.get("/api/v1/overview").json()
        return overview if all(queue["workers"] for queue in overview["queues"]) else None

    overview = until(with_all_workers)
    assert {"listener", "stills", "video"} <= {
        role for each in overview["processes"] for role in each["roles"]
    }
    assert not {"broker", "workers", "listener"} & {each["kind"] for each in overview["attention"]}
