import threading
from dataclasses import replace

import pytest
from sqlalchemy import update
from workers.tasks.scrubber import Scrubber

from tests.support.product import stores
from tests.support.product.compaction import codecs_in_process, compact, done, instance, now, opened, setting
from workers.catalog import damage
from workers.database.tables import jobs
from workers.maintenance import passes
from workers.storage.disk import MB
from workers.tasks import scrubber


class Unhurried(threading.Event):
    """Adds up the waits, and does not wait."""

    seconds = 0

    def wait(self, timeout):
        self.seconds += timeout
        return self.is_set()


@pytest.fixture
def store(tmp_path):
    with codecs_in_process():
        yield opened(tmp_path / "data", compact=True)


def scrub(store, running=None):
    running = running or Scrubber(store, Unhurried())
    while running.step():
        pass
    return {each.file: each.condition for each in damage.oldest(store, 100)}


def test_damage_is_found_logged_once_and_forgotten_when_it_is_mended(store, tmp_path, caplog):
    _sound, changed, missing = (done(store, instance(tmp_path)) for _ in range(3))
    compact(store)
    stores.damage(store.disk.path(changed.result_file))
    store.disk.path(missing.result_file).unlink()
    assert scrub(store) == scrub(store) == {changed.result_file: "changed", missing.result_file: "missing"}
    assert caplog.messages.count("a stored file is damaged") == 2
    stores.damage(store.disk.path(changed.result_file))  # which replaces it
    assert scrub(setting(store, compact=False)) == {missing.result_file: "missing"}


def test_a_result_that_no_longer_rebuilds_its_original_is_found(store, tmp_path):
    job = done(store, instance(tmp_path))
    compact(store)
    with store.database.writing() as connection:
        connection.execute(update(jobs).values(original_sha256="0" * 64))
    assert scrub(store) == {job.result_file: "unrestorable"}


def test_an_original_that_is_compacted_under_the_scrub_is_no_damage(store, tmp_path):
    job, stop = done(store, instance(tmp_path)), Unhurried()
    stop.wait = lambda _: compact(store)
    assert scrub(store, Scrubber(store, stop)) == {}
    assert now(store, job).is_compacted


def test_it_runs_with_nothing_set_and_again_only_when_that_is_due(tmp_path):
    store = opened(tmp_path / "plain")
    job = stores.add(store)
    running = Scrubber(store, Unhurried())
    assert scrub(store, running) == {}
    stores.damage(store.disk.path(job.original_file))
    assert scrub(store, running) == {}
    last = passes.latest(store)
    passes.save(store, replace(last, started_at=last.started_at - 7 * 86_400))
    assert scrub(store, running) == {job.original_file: "changed"}


def test_a_pass_goes_on_after_a_restart_and_keeps_to_its_rate(store, monkeypatch):
    monkeypatch.setattr(scrubber, "_JOBS_A_STEP", 1)
    store = setting(store, scrub_mb_per_second=0.1)
    oldest, newest, stop = stores.add(store), stores.add(store), Unhurried()
    assert Scrubber(store, stop).step()
    for job in (oldest, newest):
        store.disk.path(job.original_file).write_bytes(bytes(3 * MB))
    stop.seconds = 0
    assert scrub(store, Scrubber(store, stop)) == {oldest.original_file: "changed"}
    assert stop.seconds > 29
