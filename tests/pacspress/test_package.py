"""The package as a guest in another program's process."""

import doctest
import importlib
import subprocess
import sys

import pytest

from tests.support.inputs.instances import write_instance
from tests.support.product.services import environment

HOST = """
import asyncio, logging, multiprocessing, os, signal, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor

import pacspress
assert not {"numpy", "pydicom", "pydantic"} & set(sys.modules)

import cv2, psutil, pydicom, skimage.measure
logging.basicConfig(level=logging.INFO)
pydicom.config.settings.reading_validation_mode = pydicom.config.RAISE

def state():
    settings = {k: v for k, v in vars(pydicom.config).items() if isinstance(v, bool)}
    handlers = [signal.getsignal(each) for each in signal.valid_signals()]
    return (
        dict(vars(pydicom.config.settings)), settings, logging.getLogger("pydicom").disabled,
        list(warnings.filters), list(logging.root.handlers), handlers, dict(os.environ), os.nice(0),
        cv2.getNumThreads(), threading.active_count(), psutil.Process().children(),
    )

def work(path):
    result = pacspress.compress(path)
    return result.data, pacspress.dcmread(result.data).PixelData

async def in_an_event_loop():
    return work(sys.argv[1])

if __name__ == "__main__":
    before, wanted = state(), work(sys.argv[1])
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(work, sys.argv[1:] * 12)) == {wanted}
    assert asyncio.run(in_an_event_loop()) == wanted
    pacspress.angiography.find_field(pacspress.angiography.simulate())
    pacspress.ultrasound.despeckle(pacspress.ultrasound.simulate()[0])
    assert state() == before, [pair for pair in zip(before, state()) if pair[0] != pair[1]]
    assert not {"sqlalchemy", "celery", "redis", "fastapi", "service"} & set(sys.modules)
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.apply(work, sys.argv[1:]) == wanted
            try:
                pool.apply(pacspress.compress, ["absent.dcm"])
            except pacspress.Error:
                print(method)
"""


@pytest.mark.filterwarnings("ignore")
def test_it_works_in_threads_and_processes_and_leaves_its_host_as_it_was(tmp_path):
    path = write_instance(tmp_path / "in.dcm", DerivationDescription="x" * 1100, ImageType=["lower case"])
    (tmp_path / "host.py").write_text(HOST)
    command = [sys.executable, tmp_path / "host.py", path]
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), cwd=tmp_path)
    assert (done.stderr, done.stdout) == ("", "fork\nspawn\n")


@pytest.mark.parametrize("name", ["_compressing", "_reading", "angiography", "ultrasound"])
def test_the_docstrings_examples_hold(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"pacspress.{name}"))
    assert attempted > failed == 0
