import errno
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from unittest import mock

import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import update

from service.api.monitoring.savings import Period, savings
from service.config.model import Config
from service.config.routing import Override, Sender
from service.intake.ingest import Intake
from tests.support.peers.servers import postgres
from tests.support.product import stores
from tests.support.product.compaction import (
    codecs_in_process,
    compact,
    done,
    files,
    instance,
    now,
    opened,
    original_bytes,
    receive,
    setting,
)
from tests.support.product.stores import deliver, path_of
from workers.catalog import changes, damage, deletions, reading
from workers.catalog.reading import DamagedError
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import tables
from workers.database.tables import compactions
from workers.forwarding import forms
from workers.forwarding.preparation import prepared
from workers.jobs import actions, leases, queries
from workers.jobs.records import Compaction
from workers.jobs.replacements import OvertakenError
from workers.maintenance import audit, retention
from workers.maintenance.backup.create import create
from workers.maintenance.compaction import attempt, claims
from workers.maintenance.compaction.attempt import Ending
from workers.maintenance.scrub import Scrubber
from workers.pipeline.models.report import Fidelity
from workers.reporting import statistics
from workers.reporting.disk_usage import DiskUsage
from workers.sandbox.process import Sandbox
from workers.settings.store import Storage
from workers.storage.disk import deletions_paused
from workers.tasks.compactor import Compactor

DEFLATED = pydicom.uid.DeflatedExplicitVRLittleEndian


@pytest.fixture(autouse=True)
def _in_process():
    with codecs_in_process():
        yield


@pytest.fixture
def store(tmp_path):
    return opened(tmp_path / "data", compact=True)


def compacted(store, source, profile="archive", **route):
    job = done(store, source, profile, **route)
    compact(store)
    assert now(store, job).instance.compacted
    return now(store, job)


def retry_at_once(store):
    for _ in range(store.settings.workers.max_attempts):
        with store.database.writing() as connection:
            connection.execute(update(compactions).values(due_at=0))
        compact(store)


def assert_figures_are_true(store):
    found = queries.jobs_where(store)
    assert DiskUsage(store).stored_bytes() == sum(files(store).values())
    assert {each.condition for each in audit.check_all(store)} == {"intact"}
    results = sum(files(store)[job.result.key] for job in found)
    assert savings(store, Period.DAY, datetime.now(UTC)).all_time.output_bytes == results


def test_nothing_is_compacted_until_it_is_set(tmp_path):
    store = opened(tmp_path / "data", recode=True)
    job = done(store, instance(tmp_path))
    compact(store)
    assert now(store, job) == job
    assert len(files(store)) == 2


@pytest.mark.parametrize("profile", ["archive", "lossless", "lossless-fast"])
def test_a_new_job_keeps_its_very_result_as_the_only_file(store, tmp_path, profile):
    source = instance(tmp_path)
    job = done(store, source, profile)
    compact(store)
    assert files(store) == {job.result.key: job.output_bytes}
    assert original_bytes(store, now(store, job)) == source.read_bytes()
    assert_figures_are_true(store)


@pytest.mark.parametrize("fidelity", ["lossy", "diagnostically-lossless"])
def test_a_changed_result_never_replaces_an_original(store, tmp_path, fidelity):
    finish = leases.finish

    def finish_as_changed(store, batch):  # its result could, and only the label forbids it
        label = {"fidelity": Fidelity(fidelity), "result_sop_instance_uid": "2.25.8"}
        return finish(store, [replace(each, report=each.report.model_copy(update=label)) for each in batch])

    with mock.patch.object(leases, "finish", finish_as_changed):
        job = done(store, instance(tmp_path))
    assert job.is_restorable
    compact(setting(store, recode=True))
    assert set(files(store)) == {job.instance.original.key, job.result.key}


def test_an_earlier_result_keeps_its_data_set_unless_recoding_is_set_and_nobody_asked_for_it(tmp_path):
    store = opened(tmp_path / "data")
    source, asked_for, other = (instance(tmp_path, frames=6) for _ in range(3))
    first = done(store, source, "lossless")
    before = pydicom.dcmread(path_of(store, first.result))
    compact(setting(store, compact=True))
    assert pydicom.dcmread(path_of(store, now(store, first).result)) == before
    second, third = done(store, asked_for, "lossless", request="lossless"), done(store, other, "lossless")
    counted = statistics.sums(store, [])[0].output_bytes
    compact(setting(store, compact=True, recode=True))
    after = [now(store, job) for job in (first, second, third)]
    assert [job.transfer_syntax == syntaxes.ARCHIVE for job in after] == [False, False, True]
    assert [original_bytes(store, job) for job in after] == [
        each.read_bytes() for each in (source, asked_for, other)
    ]
    assert set(files(store)) == {job.result.key for job in after}
    assert statistics.sums(store, [])[0].output_bytes == counted, "a counter must not fall"
    assert_figures_are_true(store)


def test_an_earlier_result_with_other_pixels_than_its_original_is_made_anew(tmp_path):
    store, source = opened(tmp_path / "data"), instance(tmp_path)
    job, other = done(store, source, "lossless"), done(store, instance(tmp_path), "lossless")
    path_of(store, other.result).replace(path_of(store, job.result))
    with store.database.writing() as connection:
        connection.execute(update(tables.files).filter_by(role="result").values(sha256=other.result.sha256))
    compact(setting(store, compact=True))
    result = pydicom.dcmread(path_of(store, now(store, job).result))
    assert now(store, job).instance.compacted
    assert (result.pixel_array == pydicom.dcmread(source).pixel_array).all()


def test_recoding_waits_for_new_jobs_and_dropping_a_proved_original_does_not(tmp_path):
    store = opened(tmp_path / "data")
    earlier, proved = done(store, instance(tmp_path), "lossless"), done(store, instance(tmp_path))
    store, queued = setting(store, compact=True), receive(store, instance(tmp_path))
    compact(store)
    assert [now(store, job).instance.compacted for job in (earlier, proved)] == [False, True]
    actions.cancel(store, queued.id)
    compact(store)
    assert now(store, earlier).instance.compacted


def test_an_original_that_no_result_can_rebuild_stays_the_only_copy(store, tmp_path):
    earlier = done(setting(store, compact=False), instance(tmp_path, TransferSyntaxUID=DEFLATED), "lossless")
    new = done(store, instance(tmp_path, TransferSyntaxUID=DEFLATED))
    assert (earlier.outcome, new.outcome) == ("compressed", "kept")
    compact(setting(store, recode=True))
    assert set(files(store)) == {earlier.instance.original.key, new.instance.original.key}
    assert_figures_are_true(store)


def test_a_jpeg_2000_original_is_never_left_to_a_later_codec_to_rebuild(store, tmp_path):
    def in_jpeg_2000():
        data = pydicom.dcmread(path := instance(tmp_path, frames=8))
        data.PixelData = data.pixel_array[0].tobytes() * 8
        data.compress(pydicom.uid.JPEG2000Lossless, generate_instance_uid=False)
        data.save_as(path)
        return path

    earlier, new = done(setting(store, compact=False), in_jpeg_2000()), done(store, in_jpeg_2000())
    assert (earlier.outcome, earlier.is_restorable, new.quality["codec"]) == ("compressed", True, "xz")
    compact(store)
    assert set(files(store)) == {earlier.instance.original.key, earlier.result.key, new.result.key}
    assert "JPEG 2000" in now(store, earlier).compaction_reason


def test_a_damaged_result_is_made_anew_before_the_original_goes(store, tmp_path):
    source = instance(tmp_path)
    job = done(store, source)
    stores.damage(path_of(store, job.result))
    compact(store)
    assert original_bytes(store, now(store, job)) == source.read_bytes()
    assert list(files(store)) == [now(store, job).result.key] != [job.result.key]


def test_an_original_stays_if_other_bytes_are_rebuilt_until_a_retry_succeeds(store, tmp_path, monkeypatch):
    job = done(store, instance(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(
            "workers.sandbox.isolated.restore_original", lambda _, __, output: output.write_text("?")
        )
        compact(store)
        assert "checksum" in claims.progress(store).cause
        retry_at_once(store)
    assert claims.progress(store) == claims.Progress(waiting=0, failed=1, cause=None)
    assert set(files(store)) == {job.instance.original.key, job.result.key}
    actions.retry(store, job.id)
    compact(store)
    assert now(store, job).instance.compacted


def test_a_full_disk_postpones_compaction_and_never_fails_it(store, tmp_path, monkeypatch):
    job = done(store, instance(tmp_path))

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("workers.sandbox.isolated.restore_original", full)
        for _ in range(2):
            retry_at_once(store)
    assert "No space" in claims.progress(store).cause
    retry_at_once(store)
    assert now(store, job).instance.compacted


def test_a_worker_that_lost_its_claim_or_judged_other_files_changes_nothing(store, tmp_path):
    job = done(store, instance(tmp_path))
    lost = claims.take(store, "frozen")
    assert claims.take(store, "other") is None
    claims.expire(store, "frozen")
    held = claims.take(store, "other")
    with pytest.raises(OvertakenError):
        attempt.record(store, lost, job, Ending(Compaction.COMPACTED))
    with store.database.writing() as connection:
        changes.drop_files(store, connection, [job.result])
    with pytest.raises(OvertakenError):
        attempt.record(store, held, job, Ending(Compaction.COMPACTED))
    deletions.purge(store)
    assert job.instance.original.key in files(store)


def test_a_reader_with_an_old_row_or_an_open_file_notices_nothing(tmp_path):
    store, source = opened(tmp_path / "data"), instance(tmp_path)
    job, store = done(store, source, "lossless"), setting(store, compact=True, recode=True)
    result, *others = forms.choices(forms.sources(store, job.instance))
    as_it_came = next(each for each in others if each.form is forms.Form.ORIGINAL)
    with prepared(result, Sandbox(), store.disk) as sending:
        compact(store)
        assert now(store, job).instance.compacted
        assert sending.path.stat().st_size == job.output_bytes
    with prepared(as_it_came, Sandbox(), store.disk) as sending:
        assert sending.path.read_bytes() == source.read_bytes()
    with pytest.raises(DamagedError), prepared(result, Sandbox(), store.disk):
        pass
    assert reading.exact(store, job.instance).path == path_of(store, now(store, job).result)
    assert damage.count(store) == 0
    assert not any(store.disk.scratch.iterdir())


def test_a_resend_is_known_for_the_same_and_other_content_for_a_conflict(store, tmp_path):
    source = instance(tmp_path)
    job, same, other = compacted(store, source), pydicom.dcmread(source), pydicom.dcmread(source)
    same.file_meta.SourceApplicationEntityTitle, other.PatientID = "ANOTHER", "OTHER"
    same.save_as(tmp_path / "same.dcm")
    other.save_as(tmp_path / "other.dcm")
    assert receive(store, source).id == receive(store, tmp_path / "same.dcm").id == job.id
    assert list(files(store)) == [job.result.key]
    assert receive(store, tmp_path / "other.dcm").instance.differing_attributes == ["PatientID (0010,0020)"]


@pytest.mark.parametrize("harm", [stores.damage, lambda path: path.unlink()], ids=["changed", "missing"])
def test_a_resend_mends_a_compacted_job_whose_result_is_damaged(store, tmp_path, harm):
    source = instance(tmp_path)
    job = compacted(store, source)
    harm(path_of(store, job.result))
    assert receive(store, source).id == job.id
    assert original_bytes(store, now(store, job)) == source.read_bytes()
    compact(store)
    assert now(store, job).instance.compacted
    assert original_bytes(store, now(store, job)) == source.read_bytes()
    assert_figures_are_true(store)


def test_retention_takes_a_compacted_result_only_with_all_of_the_job_s_files(tmp_path):
    def under(**rules):
        return Store.open(
            stores.settings(tmp_path / "data", **rules).model_copy(update={"store": Storage(compact=True)})
        )

    store = under(originals_days=0, jobs_days=0)
    job = compacted(store, instance(tmp_path), destinations=("a",))
    assert retention.apply(under(results_days=0)) == 0, "it has not been delivered"
    deliver(store, "a")
    assert retention.apply(store) == 0
    assert now(store, job).instance.has_original
    assert retention.apply(under(results_days=0)) == 1
    assert not now(store, job).instance.has_original
    assert not files(store)


def test_no_file_is_deleted_while_a_backup_takes_the_database(store, tmp_path):
    compacted(store, instance(tmp_path))
    job = done(store, instance(tmp_path))
    with deletions_paused(store.disk.root):
        compact(store)
        assert now(store, job).instance.compacted
        assert job.instance.original.key in files(store)
    deletions.purge(store)
    assert job.instance.original.key not in files(store)


def test_a_backup_shrinks_with_the_store_and_restores_even_a_job_that_it_does_not_know(store, tmp_path):
    known, unknown, backup = instance(tmp_path), instance(tmp_path), tmp_path / "backup"
    first = done(store, known)
    create(store.settings, backup)
    compact(store)
    create(store.settings, backup)
    assert list(stores.images(backup)) == [first.result.key]
    second = compacted(store, unknown)
    (backup / second.result.key).parent.mkdir(parents=True, exist_ok=True)
    (backup / second.result.key).write_bytes(path_of(store, second.result).read_bytes())
    restored = stores.restored(backup, tmp_path / "restored")
    assert original_bytes(restored, now(restored, first)) == known.read_bytes()
    assert original_bytes(restored, now(restored, second)) == unknown.read_bytes()


def test_an_audit_rebuilds_originals_and_so_finds_what_no_checksum_does(store, tmp_path):
    sound, unsound = compacted(store, instance(tmp_path)), compacted(store, instance(tmp_path))
    with store.database.writing() as connection:
        connection.execute(update(tables.instances).filter_by(id=unsound.id).values(original_sha256="0" * 64))
    found = {each.job_id: each.condition for each in audit.check_all(store, Sandbox())}
    assert found == {sound.id: "intact", unsound.id: "unrestorable"}


ACTS = st.sampled_from(["archive", "lossless", "turn", "recode", "compact", "resend", "trial"])


@settings(max_examples=8)
@given(st.lists(ACTS, min_size=6, max_size=10))
def test_in_any_order_of_events_every_original_comes_back_and_the_bytes_add_up(tmp_path_factory, acts):
    folder = tmp_path_factory.mktemp("events")
    store, sources = opened(folder / "data", compact=True), {}
    for act in ["lossless", *acts]:
        if act in ("archive", "lossless"):
            job = done(store, source := instance(folder), act)
            sources[job.id] = source
        elif act == "turn":
            store = setting(store, compact=not store.settings.store.compact)
        elif act == "recode":
            store = setting(store, recode=True)
        elif act == "compact":
            compact(store)
        elif act == "trial":
            intake = Intake(Config(data=store.disk.root), store, mock.Mock())
            sources[intake.trial(now(store, job), Sender(), Override(), Sandbox()).id] = source
        else:
            assert receive(store, source, job.profile).id == job.id
        for job_id, path in sources.items():
            assert original_bytes(store, queries.job(store, job_id)) == path.read_bytes()
        by_inode = {(store.disk.root / name).stat().st_ino: size for name, size in files(store).items()}
        assert DiskUsage(store).stored_bytes() == sum(by_inode.values())


def test_on_postgresql_workers_share_the_work_and_the_figures_stay_true(tmp_path):
    with postgres("site", "secret") as port:
        store = opened(tmp_path / "data", f"postgresql://site:secret@127.0.0.1:{port}/site")
        sources = {done(store, path, "lossless").id: path for path in (instance(tmp_path) for _ in range(4))}
        store = setting(store, compact=True, recode=True)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda name: list(iter(Compactor(store, name).run_next, False)), "ab"))
        for job_id, source in sources.items():
            assert original_bytes(store, queries.job(store, job_id)) == source.read_bytes()
        assert len(files(store)) == DiskUsage(store).usage().compacted == 4
        assert claims.progress(store) == claims.Progress(0, 0, None)
        assert_figures_are_true(store)
        stores.damage(store.disk.root / min(files(store)))
        scrubber = Scrubber(store, threading.Event())
        while scrubber.step():
            pass
        assert damage.count(store) == 1
        store.database.engine.dispose()
