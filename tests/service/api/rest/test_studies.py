import random
from collections import Counter, defaultdict

import pytest

from tests.support.product.history import History


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Some of its jobs come late, in the midst of other studies, and some are small studies of their own."""
    made, dice = History(tmp_path_factory.mktemp("studies"), 2000, queued=30), random.Random(1)
    uids = [job["study_instance_uid"] for job in made.jobs]
    for index, job in enumerate(dice.sample(made.jobs, 120)):
        made.change(job, study_instance_uid=dice.choice(uids) if index % 2 else f"2.25.{index}")
    return made


def all_pages(history, **query):
    found, cursor = [], ""
    while cursor is not None:
        page = history.get("/api/v1/studies", cursor=cursor, **query).json()
        found, cursor = found + page["studies"], page["next"]
    return found


@pytest.mark.parametrize("limit", [1, 7, 32, 200])
@pytest.mark.parametrize("filters", [{}, {"state": "failed"}, {"modality": "US", "state": "done"}])
def test_paging_gives_each_study_once_with_the_sums_of_its_matching_jobs(history, filters, limit):
    wanted = defaultdict(list)
    for job in reversed(history.jobs):
        if filters.items() <= job.items():
            wanted[job["study_instance_uid"]].append(job)
    studies = all_pages(history, limit=limit, **filters)
    assert [study["study_instance_uid"] for study in studies] == list(wanted) != []
    for study, jobs in zip(studies, wanted.values(), strict=True):
        done = [job for job in jobs if job["state"] == "done"]
        assert (study["newest_job_id"], study["jobs"]) == (jobs[0]["id"], len(jobs))
        assert +Counter(study["states"]) == Counter(job["state"] for job in jobs)
        assert study["modalities"] == sorted({job["modality"] for job in jobs})
        assert study["input_bytes"] == sum(job["input_bytes"] for job in jobs)
        assert study["saved_bytes"] == sum(job["input_bytes"] - job["output_bytes"] for job in done)


def test_a_filter_that_matches_nothing_gives_an_empty_last_page(history):
    assert history.get("/api/v1/studies", sender="NOBODY").json() == {"studies": [], "next": None}
