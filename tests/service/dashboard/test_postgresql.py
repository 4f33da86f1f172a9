import time

from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import postgres
from tests.support.product.history import History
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
        site = History(tmp_path / "a", 500, settings | {"store": {"index_patients": True}}, now=now)
        served = answers(site)
        for name in ("Doe^Jane", "Roe^Jane"):
            content = write_instance(tmp_path / "in.dcm", PatientName=name).read_bytes()
            site.http.post("/api/v1/jobs", content=content, headers={"Content-Type": "application/dicom"})
        found = site.get("/jobs", group="study", patient="jan do").text
        assert ("Doe, Jane" in found, "Roe, Jane" in found) == (True, False)
    assert served == answers(History(tmp_path / "b", 500, now=now))
