import threading
from dataclasses import replace

import pytest
from sqlalchemy import update

from tests.support.product import stores
from tests.support.product.compaction import codecs_in_process, compact, done, instance, now, opened, setting
from tests.support.product.stores import path_of
from workers.catalog import damage
from workers.database.tables import instances
from workers.maintenance import scrub
from workers.maintenance.scrub import Scrubber
from workers.storage.disk import MB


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


def scrubbed(store, running=None):
    running = running or Scrubber(store, Unhurried())
    while running.step():
        pass
    return {each.key: each.damage for each in damage.listed(store, 100)}


def test_damage_is_found_logged_once_and_forgotten_when_it_is_mended(store, tmp_path, caplog):
    _sound, changed, missing = (done(store, instance(tmp_path)) for _ in range(3))
    compact(store)
    stores.damage(path_of(store, changed.result))
    path_of(store, missing.result).unlink()
    assert (
        scrubbed(store) == scrubbed(store) == {changed.result.key: "changed", missing.result.key: "missing"}
    )
    assert caplog.messages.count("a stored file is damaged") == 2
    stores.damage(path_of(store, changed.result))  # which replaces it
    assert scrubbed(setting(store, compact=False)) == {missing.result.key: "missing"}


def test_a_result_that_no_longer_rebuilds_its_original_is_found(store, tmp_path):
    job = done(store, instance(tmp_path))
    compact(store)
    with store.database.writing() as connection:
        connection.execute(update(instances).values(original_sha256="0" * 64))
    assert scrubbed(store) == {job.result.key: "unrestorable"}


def test_an_original_that_is_compacted_under_the_scrub_is_no_damage(store, tmp_path):
    job, stop = done(store, instance(tmp_path)), Unhurried()
    stop.wait = lambda _: compact(store)
    assert scrubbed(store, Scrubber(store, stop)) == {}
    assert now(store, job).instance.compacted


def test_it_runs_with_nothing_set_and_again_only_when_that_is_due(tmp_path):
    store = opened(tmp_path / "plain")
    job = stores.add(store)
    running = Scrubber(store, Unhurried())
    assert scrubbed(store, running) == {}
    stores.damage(path_of(store, job.instance.original))
    assert scrubbed(store, running) == {}
    last = scrub.latest(store)
    scrub.save(store, replace(last, started_at=last.started_at - 7 * 86_400))
    assert scrubbed(store, running) == {job.instance.original.key: "changed"}


def test_a_pass_goes_on_after_a_restart_and_keeps_to_its_rate(store, monkeypatch):
    monkeypatch.setattr(scrub, "_INSTANCES_A_STEP", 1)
    store = setting(store, scrub_mb_per_second=0.1)
    oldest, newest, stop = stores.add(store), stores.add(store), Unhurried()
    assert Scrubber(store, stop).step()
    for job in (oldest, newest):
        path_of(store, job.instance.original).write_bytes(bytes(3 * MB))
    stop.seconds = 0
    assert scrubbed(store, Scrubber(store, stop)) == {oldest.instance.original.key: "changed"}
    assert stop.seconds > 29
