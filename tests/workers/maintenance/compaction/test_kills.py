import os
import subprocess
import sys
from pathlib import Path

import pytest
from sqlalchemy import event

from tests.support.product.compaction import (
    codecs_in_process,
    compact,
    done,
    files,
    instance,
    now,
    opened,
    original_bytes,
    setting,
)
from tests.support.product.services import environment
from tests.support.product.stores import path_of
from workers.catalog import deletions, reading
from workers.maintenance.compaction import claims
from workers.reporting.disk_usage import DiskUsage


@pytest.fixture(autouse=True)
def _in_process():
    with codecs_in_process():
        yield


@pytest.mark.parametrize("profile", ["archive", "lossless"], ids=["its own result", "a new result"])
def test_a_kill_at_any_step_leaves_an_exact_copy_and_a_restart_leaves_only_that(tmp_path, profile):
    source, store = instance(tmp_path), opened(tmp_path / "data")
    job = done(store, source, profile)
    store.database.engine.dispose()
    program = [sys.executable, "-m", "tests.support.product.killed_compactions", store.disk.root]
    killed = subprocess.run(program, env=environment(), capture_output=True, text=True)
    assert killed.returncode == 0, killed.stderr
    seen = set()
    for data in killed.stdout.splitlines():
        store = opened(Path(data), compact=True, recode=True)
        left = now(store, job)
        seen.add((left.instance.compacted, len(files(store))))
        assert original_bytes(store, left) == source.read_bytes()
        claims.expire(store, "worker")
        compact(store)
        deletions.purge(store)  # as the sweeper does
        after = now(store, job)
        assert after.instance.compacted
        assert original_bytes(store, after) == source.read_bytes()
        assert files(store) == {after.result.key: DiskUsage(store).stored_bytes()}
        assert claims.progress(store).waiting == 0
        store.database.engine.dispose()
    with_new_result = {(False, 3), (True, 3)} if profile == "lossless" else set()
    assert seen == {(False, 2), (True, 2), (True, 1)} | with_new_result


def test_the_result_is_synced_then_proved_then_recorded_and_only_then_is_the_original_deleted(
    tmp_path, monkeypatch
):
    store, steps = opened(tmp_path / "data"), []
    job = done(store, instance(tmp_path), "lossless")
    fsync, rebuild, unlink = os.fsync, reading.rebuild, os.unlink
    monkeypatch.setattr(os, "fsync", lambda file: steps.append(os.fstat(file).st_ino) or fsync(file))
    monkeypatch.setattr(reading, "rebuild", lambda *given: steps.append(given[1]) or rebuild(*given))
    monkeypatch.setattr(os, "unlink", lambda path, **how: steps.append(str(path)) or unlink(path, **how))
    event.listen(store.database.engine, "commit", lambda _: steps.append("commit"))
    compact(setting(store, compact=True))
    result = path_of(store, now(store, job).result)
    proved, deleted = steps.index(result), steps.index(str(path_of(store, job.instance.original)))
    assert {result.stat().st_ino, result.parent.stat().st_ino} <= set(steps[:proved])
    assert "commit" in steps[proved:deleted]
