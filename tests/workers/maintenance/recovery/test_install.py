"""`recover`: what the new database holds, and what becomes of the old one."""

import hashlib
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import func, select

from tests.support.inputs.rejection_notes import note
from tests.support.peers.installed import ROOT
from tests.support.peers.servers import postgres
from tests.support.product.archive import angiogram, image, in_syntax, with_other_pixels
from tests.support.product.custody import Site, changed, command, exported
from tests.support.product.damage import flip, truncate
from tests.support.product.stores import damage, images, receive, states_at_each_sync
from workers.catalog import resolver
from workers.catalog.store import Store
from workers.database import tables
from workers.database.connection import DatabaseError
from workers.jobs import actions, queries
from workers.maintenance import audit, repair, trash
from workers.maintenance.recovery.catalog import Watcher
from workers.maintenance.recovery.install import recover
from workers.sandbox.process import Sandbox
from workers.settings.store import StoreSettings

KEPT = ("state", "flag", "sop_instance_uid", "study_instance_uid", "patient_digest", "original_sha256")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It has an instance in every state."""
    site = Site(tmp_path_factory.mktemp("recovery"))
    wrong, first, rejected, undone, early, deleted = (image(seed) for seed in range(6))
    site.jobs = jobs = SimpleNamespace(superseded=site.take(wrong, "lossless"))
    site.take(changed(wrong, PatientID="RIGHT", StudyInstanceUID="2.25.7"))
    site.take(first)
    site.take(with_other_pixels(first))
    site.take(rejected)
    back = site.take(undone)
    site.late = image(7)
    site.take(note(rejected, undone, early, site.late))
    site.take(early)
    actions.make_current(site.store, back.id)
    site.delete(site.take(deleted, "lossless"))
    site.take(settled := image(8))
    actions.make_current(site.store, site.take(with_other_pixels(settled)).id)
    jobs.archived = site.take(in_syntax(image(9), "implicit"), "archive", codecs=["jpegls"])
    jobs.lossy = site.take(angiogram(), "angio-bounded", max_error=3)
    return site


def settings(data, **more):
    return StoreSettings(data=data, store={"index_patients": True}, **more)


def recovered(data, **more):
    problems = []
    recover(settings(data, **more), Watcher(problems.append))
    return Store.open(settings(data, **more)), {each.key for each in problems}


def catalog_of(store):
    def facts(each):
        derived = each.derived and (each.derived.sop_instance_uid, each.derived.fidelity, each.derived.state)
        return [getattr(each, name) for name in KEPT], [(f.key, f.sha256) for f in each.files], derived

    listed = select(tables.instances.c.id, tables.index_patients.c.patient_id).select_from(
        tables.instances.join(tables.index_instances)
        .join(tables.index_series)
        .join(tables.index_studies)
        .join(tables.index_patients)
    )
    totals = tables.totals.c
    with store.database.reading() as connection:
        return (
            {each.id: facts(each) for each in resolver.where(connection)},
            dict(connection.execute(listed).all()),
            connection.execute(
                select(*map(func.sum, (totals.jobs, totals.output_bytes))).where(
                    totals.outcome == "compressed"
                )
            ).one(),
        )


def test_every_instance_comes_back_in_its_state_with_its_files_its_patient_and_no_delivery(site):
    data = site.without_database()
    before = images(data)
    store, problems = recovered(data)
    assert catalog_of(store) == catalog_of(site.store)
    assert not problems
    assert images(data) == before
    assert {each.condition for each in audit.check_all(store)} == {"intact"}
    with store.database.reading() as connection:
        assert not connection.execute(select(tables.deliveries)).all()
    (entry,) = trash.entries(store)
    assert trash.restore(store, entry.id, "test") == 1
    site.late.save_as(late := data.parent / "late.dcm", enforce_file_format=True)
    assert receive(store, late).instance.state == "rejected"


def test_postgresql_is_filled_after_a_start_has_made_its_tables_and_is_then_refused(site):
    data = site.without_database("postgres")
    with postgres("site", "secret") as port:
        url = f"postgresql://site:secret@127.0.0.1:{port}/site"
        with pytest.raises(DatabaseError, match="pacspress recover"):
            Store.open(settings(shutil.copytree(data, data.with_name("started")), database_url=url))
        recover(settings(data, database_url=url), Watcher())
        with pytest.raises(DatabaseError, match="sound"):
            recover(settings(data, database_url=url), Watcher())
        store = Store.open(settings(data, database_url=url))
        assert catalog_of(store) == catalog_of(site.store)
        store.database.engine.dispose()


def test_a_compacted_instance_has_its_originals_checksum_size_and_syntax_again(site):
    data, job = site.without_database("compacted"), site.jobs.archived
    (data / job.instance.original.key).unlink()
    (data / site.jobs.lossy.instance.original.key).unlink()
    store, _ = recovered(data)
    now = resolver.by_id(store, job.id)
    names = ("original_sha256", "input_bytes", "original_transfer_syntax")
    assert now.compacted
    assert all(getattr(now, name) == getattr(job.instance, name) for name in names)
    left, lossy = resolver.by_id(store, site.jobs.lossy.id), site.jobs.lossy.instance
    assert (left.sop_instance_uid, left.derived.fidelity) == (lossy.sop_instance_uid, "lossy")


def test_damaged_and_foreign_files_are_named_and_what_can_be_repaired_is(site):
    data, jobs = site.without_database("damaged"), site.jobs
    keys = [jobs.archived.instance.original.key, jobs.superseded.instance.result.key]
    damage(data / keys[0])
    truncate(data / keys[1])
    for key in (f"originals/a/b/{'0' * 32}.dcm", "results/a/b/notes.txt", "states/a/b/c.json"):
        (data / key).parent.mkdir(parents=True)
        (data / key).write_text("not what it should be")
        keys.append(key)
    store, problems = recovered(data)
    assert problems == set(keys)
    with Sandbox() as sandbox:
        assert repair.mend(store, jobs.archived.id, sandbox)
        assert repair.mend(store, jobs.superseded.id, sandbox)
    original = queries.job(store, jobs.archived.id).instance.original
    assert (data / original.key).read_bytes() == site.came[jobs.archived.id]


def test_a_changed_byte_in_a_compacted_instance_is_named_and_then_fails_the_export(tmp_path):
    site = Site(tmp_path)
    instance, data = site.take(image(), "archive").instance, site.without_database()
    (data / instance.original.key).unlink()
    flip(data / instance.result.key, instance.result.size * 6 // 10)
    assert f"damaged: {instance.result.key}" in command("recover", "--data", data, status=1)
    assert instance.sop_instance_uid in command("export", tmp_path / "out", "--data", data, status=1)
    assert not exported(tmp_path / "out")


def test_a_sound_database_and_a_folder_in_use_are_refused(site):
    assert "is using" in command("recover", "--data", site.data, status=1)
    data = shutil.copytree(site.data, site.folder / "sound")
    assert "sound" in command("recover", "--data", data, status=1)
    assert "no stored files" in command("recover", "--data", site.folder / "typo", status=1)


def test_a_database_with_one_corrupt_page_is_named_by_each_command_and_is_kept_aside(site):
    data = site.without_database("corrupt")
    for arguments in (["audit"], ["backup", "restore", data], ["serve"]):
        assert "pacspress recover" in command(*arguments, "--data", data, status=1)
    data = site.without_database("corrupt-page")
    with closing(sqlite3.connect(site.data / "jobs.db")) as live:
        live.execute("VACUUM INTO ?", [str(data / "jobs.db")])
    with closing(sqlite3.connect(data / "jobs.db")) as copy:
        (page,) = copy.execute("SELECT rootpage FROM sqlite_master WHERE name = 'audit_log'").fetchone()
    with (data / "jobs.db").open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    corrupt = (data / "jobs.db").read_bytes()
    assert "pacspress recover" in command("serve", "--data", data, status=1)
    assert "pacspress recover" in command("backup", "restore", data, "--data", site.folder / "new", status=1)
    store, _ = recovered(data)
    assert catalog_of(store) == catalog_of(site.store)
    assert [path.read_bytes() for path in data.glob("database-before-recovery-*/jobs.db")] == [corrupt]


def test_a_run_that_is_killed_at_any_sync_leaves_a_whole_database_or_can_be_repeated(site, monkeypatch):
    data = site.without_database("killed")
    (data / "jobs.db").write_text("garbage" * 1000)
    with states_at_each_sync(data, monkeypatch) as left:
        recover(settings(data), Watcher())
    kinds = {((each / "jobs.db").exists() and (each / "jobs.db").stat().st_size): each for each in left}
    assert len(kinds) == 3
    for size, folder in kinds.items():
        store = Store.open(settings(folder)) if size > 7000 else recovered(folder)[0]
        assert catalog_of(store) == catalog_of(site.store)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.2.0-archive", "0.2.0-gateway"])
def test_a_folder_of_an_earlier_release_gives_the_first_version_of_each_uid(release, tmp_path):
    pinned = ROOT / "tests/releases" / release
    with tarfile.open(next(pinned.glob("*.tar.xz"))) as packed:
        packed.extractall(tmp_path / "site", filter="data")
    (data,) = {path.parent for path in (tmp_path / "site").rglob("jobs.db")}
    for path in data.glob("jobs.db*"):
        path.unlink()
    assert "passed over" not in command("recover", "--data", data)
    command("export", tmp_path / "out", "--data", data)
    jobs = [job for job in json.loads((pinned / "seen.json").read_text())["jobs"] if job["has_original"]]
    first = {
        job["sop_instance_uid"]: job["original_sha256"]
        for job in sorted(jobs, key=lambda job: job["created_at"], reverse=True)
    }
    assert {
        uid: hashlib.sha256(file).hexdigest() for uid, file in exported(tmp_path / "out").items()
    } == first
    store = Store.open(settings(data))
    assert [queries.job(store, job["id"]).fidelity for job in jobs] == [job["fidelity"] for job in jobs]
