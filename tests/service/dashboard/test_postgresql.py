import time

from tests.archives import postgres
from tests.history import History
from workers.jobs import queries


def answers(site):
    assert "Transthoracic echo" in site.get("/jobs", modality="US").text
    return (
        site.get("/api/v1/studies", state="done", delivery="delivered", limit=5).json(),
        site.get("/api/v1/jobs.csv", modality="US").text,
        site.get("/api/v1/overview", period="year").json()["savings"],
    )


def test_postgresql_gives_what_sqlite_does(tmp_path, monkeypatch):
    monkeypatch.setattr(queries, "_FEW_DELIVERIES", 100)
    now = time.time()
    with postgres("site", "secret") as port:
        settings = {"database_url": f"postgresql://site:secret@127.0.0.1:{port}/site"}
        served = answers(History(tmp_path / "a", 500, settings, now=now))
    assert served == answers(History(tmp_path / "b", 500, now=now))
