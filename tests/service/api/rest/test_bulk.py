from tests.support.product.history import History


def test_what_can_be_cancelled_is_and_the_rest_is_explained(tmp_path):
    history = History(tmp_path, 3, queued=2)
    done, *queued = (job["id"] for job in history.jobs)
    answer = history.http.post(
        "/api/v1/bulk/cancel", json={"ids": [done, *queued, queued[0], "absent"]}
    ).json()
    assert answer["changed"] == queued
    assert answer["skipped"] == [
        {"id": done, "detail": "the job is already done"},
        {"id": "absent", "detail": "there is no such job"},
    ]
    assert len(history.get("/api/v1/jobs", state="cancelled").json()["jobs"]) == 2
    entries = history.get("/api/v1/audit").json()["entries"]
    assert {entry["target"] for entry in entries if entry["action"] == "cancel"} == set(queued)


def test_a_bulk_retry_does_not_release_a_uid_conflict(tmp_path):
    history = History(tmp_path, 1)
    history.change(history.jobs[0], flag="uid-conflict")
    history.name_original(history.jobs[0], "originals/held.dcm")
    answer = history.http.post("/api/v1/bulk/retry", json={"ids": [history.jobs[0]["id"]]}).json()
    assert answer["changed"] == []
    assert "might overwrite" in answer["skipped"][0]["detail"]


def test_too_many_ids_or_odd_ones_are_refused(tmp_path):
    history = History(tmp_path)
    for ids in ([], ["a"] * 1001, ["a\0"], "a"):
        assert history.http.post("/api/v1/bulk/retry", json={"ids": ids}).status_code == 422
