import os
import shutil
from unittest import mock

import pytest

from tests.support.product import compaction, stores
from workers.catalog import damage, reading
from workers.catalog.records import Condition
from workers.forwarding import forms
from workers.maintenance import audit, repair, trash
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox
from workers.storage.cache import OriginalsCache
from workers.storage.disk import MB, deletions_paused


@pytest.fixture(autouse=True)
def in_process():
    with compaction.codecs_in_process():
        yield


@pytest.fixture
def store(tmp_path):
    return compaction.opened(tmp_path / "data", compact=True, cache_mb=1, trash_days=0)


@pytest.fixture
def compacted(store, tmp_path):
    """A compacted job, and the bytes that came in."""
    source = compaction.instance(tmp_path)
    job = compaction.done(store, source, options={"codec": "jpegls"})
    compaction.compact(store)
    job = compaction.now(store, job)
    assert job.instance.compacted
    return job, source.read_bytes()


@pytest.fixture
def rebuilds(compacted):
    with mock.patch.object(isolated, "restore_original", wraps=isolated.restore_original) as counted:
        yield counted


def cached(store):
    return list(store.disk.root.glob("cache/*"))


def put(cache, name, size=300):
    (source := cache.root / f"source-{name}").write_bytes(bytes(size))
    cache.put(source, f"results/{name}")


def test_a_compacted_original_is_read_from_the_cache_and_is_as_private_as_the_store(
    store, compacted, rebuilds
):
    job, came = compacted
    assert compaction.original_bytes(store, job) == came
    assert not rebuilds.called
    (path,) = cached(store)
    assert store.disk.cache.size() == len(came)
    assert not (path.stat().st_mode | path.parent.stat().st_mode) & 0o077


@pytest.mark.parametrize("harm", [stores.damage, os.unlink, lambda path: shutil.rmtree(path.parent)])
def test_a_bad_or_wiped_copy_is_rebuilt_once_and_is_no_damage(store, compacted, rebuilds, harm):
    job, came = compacted
    harm(*cached(store))
    assert [compaction.original_bytes(store, job) for _ in range(2)] == [came, came]
    assert (rebuilds.call_count, damage.count(store), store.disk.cache.size()) == (1, 0, len(came))


def test_evidence_goes_by_the_stored_file_and_the_cache_then_repairs_it(store, compacted):
    job, came = compacted
    stores.damage(stores.path_of(store, job.instance.result))
    assert not reading.is_readable(store, job.instance)
    assert audit.rebuilt_condition(store, job.instance, Sandbox()) is Condition.CHANGED
    assert forms.sources(store, compaction.now(store, job).instance).result is None
    assert repair.mend(store, job.id, Sandbox())
    compaction.compact(store)
    shutil.rmtree(store.disk.root / "cache")
    assert compaction.original_bytes(store, compaction.now(store, job)) == came


def test_an_audit_rebuilds_what_the_cache_has(store, compacted, rebuilds):
    assert {each.condition for each in audit.check_all(store, Sandbox())} == {Condition.INTACT}
    assert rebuilds.call_count == 1


def test_what_is_erased_leaves_at_once_and_a_late_rebuilding_does_not_bring_it_back(
    store, compacted, tmp_path
):
    job, came = compacted
    with deletions_paused(store.disk.root):
        trash.move_in(store, [[job.instance]], "test")
        assert cached(store) == []
    (late := tmp_path / "late.dcm").write_bytes(came)
    reading.keep_in_cache(store, job.instance, late)
    assert cached(store) == []


def test_with_no_cache_an_original_is_rebuilt_once_for_all_forms(store, compacted, rebuilds, tmp_path):
    store = compaction.setting(store, cache_mb=0)
    store.disk.cache.trim()
    with forms.HeldOriginal(store) as held:
        original = forms.sources(store, compacted[0].instance, held).original
        assert {original.fetch(Sandbox(), tmp_path).read_bytes() for _ in range(3)} == {compacted[1]}
    assert (rebuilds.call_count, cached(store), list(store.disk.scratch.iterdir())) == (1, [], [])


def test_the_cache_gives_way_before_intake_refuses(store, compacted, monkeypatch):
    def usage(_):
        """The disk is 100 bytes short for as long as the cache holds anything."""
        return mock.Mock(free=512 * MB + (-100 if cached(store) else 100))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    store.disk.require_room()
    assert cached(store) == []
    assert compaction.original_bytes(store, compacted[0]) == compacted[1]
    assert cached(store) == []


def test_the_longest_unused_goes_first_and_what_cannot_fit_displaces_nothing(tmp_path):
    cache = OriginalsCache(tmp_path, 1000, 0, 0o077)
    for age, name in enumerate("abc"):
        put(cache, name)
        os.utime(tmp_path / "cache" / name, (age, age))
    assert cache.read("results/a")
    put(cache, "d")
    put(cache, "huge", 1001)
    assert sorted(path.name for path in tmp_path.glob("cache/*")) == ["a", "c", "d"]
    assert cache.size() == 900
