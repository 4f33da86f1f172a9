"""Runs a parser on mutated inputs, in a child process with a cap on time and on memory.

To add a parser, write a module in `targets/`:

    def seeds(folder):
        return [write_instance(folder / "seed.dcm").read_bytes()]

    def walk(data, folder):
        ...

    TARGETS = [Target("walker", seeds, walk, refusals=(DicomError,))]

An input passes if the call returns, or raises one of `refusals` with a message. Any other exception (a failed
`assert` too), a crash, a hang or too much memory is a failure.
"""

import importlib
import multiprocessing
import pkgutil
import resource
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from random import Random

import psutil

from tests.fuzz import targets
from tests.fuzz.mutations import Mutator

RESULT, REFUSAL, FAILURE = "result", "refusal", "failure"
_START_SECONDS = 120
_MOST_FAILURES = 5


@dataclass(frozen=True)
class Target:
    name: str
    seeds: Callable
    """`seeds(folder)` gives sound inputs as bytes. Fix their UIDs, so that a number names one input."""
    call: Callable
    """`call(data, folder)`, a module's function, runs in the child. The folder is for scratch files."""
    refusals: tuple = ()
    tokens: tuple = ()
    """The format's markers. They are inserted, and mutations gather round them."""
    fix_up: Callable | None = None
    """`fix_up(data)` is applied to every other input, to mend a checksum that would hide the parser."""
    fixture: Callable = nullcontext
    """`with fixture(folder) as given` surrounds the run, in the parent. `call` gets `given` for `folder`."""
    quick_inputs: int = 500
    """How many the test suite tries: about three seconds' worth."""
    seconds: float = 20
    """For one input. It is wide, since it is there to end a hang on a busy machine."""
    memory_mb: int = 512
    """On top of what the child holds once it has run the seeds."""


@dataclass(frozen=True)
class Failure:
    target: str
    seed: int
    number: int
    data: bytes = field(repr=False)
    cause: str

    def __str__(self):
        replay = f"python -m benchmarks fuzz {self.target} --seed {self.seed} --replay {self.number}"
        return f"{self.target}, seed {self.seed}, input {self.number}: {self.cause}\nReplay: {replay}"


@dataclass
class Report:
    results: int = 0
    refusals: int = 0
    failures: list = field(default_factory=list)
    slowest_seconds: float = 0


def all_targets():
    names = [f"{targets.__name__}.{module.name}" for module in pkgutil.iter_modules(targets.__path__)]
    return {target.name: target for name in names for target in importlib.import_module(name).TARGETS}


def input_of(target, seeds, seed, number):
    random = Random(f"{target.name} {seed} {number}")
    data = Mutator(random, seeds, target.tokens).mutated(random.choice(seeds))
    return target.fix_up(data) if target.fix_up and number % 2 else data


def run(target, *, seed=0, numbers=None, seconds=float("inf")):
    """Tries the inputs with these numbers, or else one after another, for at most `seconds`."""
    report = Report()
    with tempfile.TemporaryDirectory(prefix="pacspress-fuzz-") as name:
        seeds = [bytes(each) for each in target.seeds(Path(name))]
        with target.fixture(Path(name)) as given, closing(_Child(target, seeds, given)) as child:
            deadline = time.monotonic() + seconds
            for number in count() if numbers is None else numbers:
                data = input_of(target, seeds, seed, number)
                ending, cause, took = child.attempt(data)
                report.results += ending == RESULT
                report.refusals += ending == REFUSAL
                report.slowest_seconds = max(report.slowest_seconds, took)
                if ending == FAILURE:
                    report.failures.append(Failure(target.name, seed, number, data, cause))
                if len(report.failures) >= _MOST_FAILURES or time.monotonic() > deadline:
                    break
    return report


class _Child:
    """It is started anew after a crash or a hang."""

    def __init__(self, target, seeds, given):
        self._target, self._seeds, self._given = target, seeds, given
        self._process = self._pipe = None

    def attempt(self, data):
        if self._process is None:
            self._start()
        started = time.monotonic()
        self._pipe.send(data)
        return *self._answer(self._target.seconds), time.monotonic() - started

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self):
        spawning, target = multiprocessing.get_context("spawn"), self._target
        self._pipe, theirs = spawning.Pipe()
        arguments = (theirs, target.call, target.refusals, target.memory_mb, self._seeds, self._given)
        self._process = spawning.Process(target=_serve, args=arguments)
        self._process.start()
        theirs.close()
        endings = [self._answer(_START_SECONDS) for _ in self._seeds if self._process]
        failed = [cause for ending, cause in endings if ending == FAILURE]
        assert not failed, f"a seed of {target.name} fails as it is: {failed[0]}"
        assert (RESULT, "") in endings, f"every seed of {target.name} is refused: {endings}"

    def _answer(self, seconds):
        try:
            if self._pipe.poll(seconds):
                return self._pipe.recv()
            cause = f"no end after {seconds:g} seconds"
        except (EOFError, ConnectionError):
            self._process.join()
            cause = f"the process ended with status {self._process.exitcode}"
        self.close()
        return FAILURE, cause


def _serve(pipe, call, refusals, memory_mb, seeds, given):
    for data in seeds:
        pipe.send(_ending(call, refusals, data, given))
    most = psutil.Process().memory_info().data + (memory_mb << 20)
    resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    while True:
        pipe.send(_ending(call, refusals, pipe.recv(), given))


def _ending(call, refusals, data, given):
    try:
        call(data, given)
    except refusals as error:
        if isinstance(error.__cause__ or error.__context__, MemoryError):
            return FAILURE, f"refused only at the cap on memory\n{traceback.format_exc()}"
        return (REFUSAL, str(error)) if str(error) else (FAILURE, f"{error!r} names no cause")
    except Exception:  # noqa: BLE001 - anything else is what the fuzzer looks for
        return FAILURE, traceback.format_exc()
    return RESULT, ""
