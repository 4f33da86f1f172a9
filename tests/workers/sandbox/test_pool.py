import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.peers import installed
from workers.sandbox import remote
from workers.sandbox.process import BusyError, Pool, Sandbox, SandboxError, StoppedError


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_sandbox_holds_a_child_only_during_a_call():
    with closing(Pool(1, wait_seconds=0)) as pool:
        first, second = Sandbox(pool), Sandbox(pool)
        assert first.call(os.getpid) == second.call(os.getpid) != os.getpid()
        with first.holding(), pytest.raises(BusyError):
            second.call(os.getpid)


def test_work_that_is_called_off_ends_whether_it_runs_or_waits_and_spares_other_work(tmp_path):
    with closing(Pool(1)) as pool, ThreadPoolExecutor() as threads:
        running, waiting, other = Sandbox(pool), Sandbox(pool), Sandbox(pool)
        program = f"open({str(tmp_path / 'begun')!r}, 'w'); import time; time.sleep(600)"
        calls = [threads.submit(running.call, exec, program)]
        wait_until((tmp_path / "begun").exists)
        calls += [threads.submit(each.call, abs, -1) for each in (waiting, other)]

        waiting.stop()
        assert isinstance(calls[1].exception(), StoppedError)
        running.stop()
        assert isinstance(calls[0].exception(), StoppedError)
        assert (calls[2].result(), running.failures) == (1, 0)


def test_stopping_between_calls_leaves_the_shared_child_alone():
    with closing(Pool(1)) as pool:
        child = (sandbox := Sandbox(pool)).call(os.getpid)
        sandbox.stop()
        assert Sandbox(pool).call(os.getpid) == child


def test_an_idle_child_ends_and_the_next_call_starts_another():
    with closing(Pool(idle_seconds=0.05)) as pool:
        for _ in range(2):
            Sandbox(pool).call(time.sleep, 0.1)
            child = Path(f"/proc/{Sandbox(pool).call(os.getpid)}")
            wait_until(lambda child=child: not child.exists())


def test_a_stream_gets_the_child_that_served_it_before():
    with closing(Pool(2)) as pool:
        ours, theirs = Sandbox(pool), Sandbox(pool)
        with theirs.holding(), ours.holding("loop"):
            child = ours.call(os.getpid)
        assert theirs.call(os.getpid) != child
        with ours.holding("loop"):
            assert ours.call(os.getpid) == child


def test_a_name_that_names_nothing_is_an_error_of_that_call_alone():
    with Sandbox() as sandbox:
        child = sandbox.call(os.getpid)
        with pytest.raises(SandboxError, match="ModuleNotFoundError"):
            sandbox.call(remote.pipeline.nowhere.nothing)
        assert sandbox.call(os.getpid) == child


def test_the_listener_the_api_and_the_commands_load_no_heavy_library():
    program = "import sys, service.cli, service.scp.listener, service.processes.server; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=installed.ROOT).split()
    assert "workers.sandbox.remote" in loaded
    assert not {"av", "cv2", "numba"} & set(loaded)


def test_a_spare_child_serves_a_call_while_the_others_are_held_and_spares_are_limited():
    with closing(Pool(1, spare=1, wait_seconds=0)) as pool, Sandbox(pool).holding() as first:
        with Sandbox(pool).holding() as second, pytest.raises(BusyError):
            Sandbox(pool).call(os.getpid)
        assert second is not first
