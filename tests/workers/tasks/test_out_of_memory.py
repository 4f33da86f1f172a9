"""A service that is stopped because a codec ran out of memory, as systemd's default has it."""

import threading
from pathlib import Path

import psutil
import pytest

from tests.support.inputs.instances import write_instance
from tests.support.product.services import until
from tests.support.product.stores import open_store, receive
from workers import machine
from workers.jobs import queries
from workers.sandbox.process import Sandbox
from workers.tasks.compress import Compressor
from workers.tasks.publisher import Publisher


@pytest.mark.parametrize(("event", "attempts"), [("none", 0), ("codec gone", 1), ("codec dying", 1)])
def test_the_attempt_counts_only_if_its_codec_was_killed(tmp_path, monkeypatch, event, attempts):
    store, others = open_store(tmp_path), set(psutil.Process().children())
    job = receive(store, write_instance(tmp_path / "in.dcm"))
    kills = [0]
    monkeypatch.setattr(machine, "out_of_memory_kills", lambda: kills[0])

    def frozen_codec():
        (codec,) = until(lambda: set(psutil.Process().children()) - others)
        codec.suspend()
        others.add(codec)
        return codec

    compressor = Compressor(store, Publisher(store.settings), "worker")
    codec = frozen_codec()
    threading.Thread(target=compressor.run, args=[job.id]).start()
    until(lambda: any(store.disk.scratch.iterdir()))
    if event == "codec gone":
        codec.kill()
        frozen_codec()
    kills[0] += event == "codec dying"
    compressor.close(60)
    after = queries.job(store, job.id)
    assert (after.state, after.attempts) == ("queued", attempts)


def test_a_codecs_process_is_the_first_that_the_kernel_kills():
    score = Path("/proc/self/oom_score_adj")
    with Sandbox() as sandbox:
        theirs = int(sandbox.call(score.read_text))
    assert theirs == min(1000, int(score.read_text()) + 500)
