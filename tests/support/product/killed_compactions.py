"""A program: compacts copies of a store, each in a process that gets SIGKILL one step later than the last.

A step is whatever makes, moves, syncs or deletes a file, and each commit, before it and after it.
"""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

from sqlalchemy.engine.default import DefaultDialect

from tests.support.product.compaction import codecs_in_process, compact, opened

_EVENTS = {"os.rename", "os.remove", "os.link", "os.truncate"}


def compact_until_killed(data, fatal_step):
    store, steps = opened(data, compact=True, recode=True), count()

    def step():
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def then_step(function):
        return lambda *arguments: (function(*arguments), step())[0]

    def audited(event, arguments):
        if event in _EVENTS or (event == "open" and "w" in (arguments[1] or "")):
            step()

    commit = then_step(DefaultDialect.do_commit)
    DefaultDialect.do_commit = lambda *arguments: (step(), commit(*arguments))[1]
    os.fsync = then_step(os.fsync)
    sys.addaudithook(audited)
    compact(store)


def main(data):
    warm = opened(shutil.copytree(data, f"{data}-whole"), compact=True, recode=True)
    compact(warm)  # so that no child has to load the codecs
    warm.database.engine.dispose()
    for fatal_step in count():
        copy = shutil.copytree(data, Path(f"{data}-{fatal_step}"))
        if (child := os.fork()) == 0:
            compact_until_killed(copy, fatal_step)
            os._exit(0)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
        print(copy)


if __name__ == "__main__":
    with codecs_in_process():
        main(Path(sys.argv[1]))
