"""Drawing the sample, and running the real profiles on it."""

import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Self

from service.estimation.candidates import Candidate
from service.estimation.sampling import NOW, Measured, Population, Stratum, UnavailableError
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.pipeline.profiles import Recipe
from workers.sandbox import isolated, remote
from workers.sandbox.process import Child, Pool, Sandbox, SandboxError

_ROUND = 4
"""Units between two looks at the precision. It is fixed, so that the result is the same on any machine."""
_LEAST_SHARE = 0.02
"""Of all instances. A large collection, beside which a sample costs little, gets a full one."""
_MOST_FAILURES = 3


@dataclass(frozen=True)
class _Drawn:
    stratum: Stratum
    weight: float
    path: Path
    size: int
    kind: tuple[str, int]
    """Its modality and frames."""


class Trials:
    """Its sandboxes start loading at once, while the caller finds out what there is."""

    def __init__(self, candidates: Sequence[Candidate], jobs: int, scratch: Path) -> None:
        self._candidates, self._scratch = candidates, scratch
        self._pool = Pool(jobs, preload=remote.pipeline.run)
        self._warm: set[tuple[Child, Recipe]] = set()
        self._failures: Counter[int] = Counter()
        self.unavailable: Counter[str] = Counter()
        """Why units could not be measured."""
        self.applied: set[str] = set()
        """The candidates that had an instance of their kind."""
        self.fidelities: defaultdict[str, set[Fidelity]] = defaultdict(set)
        self.syntaxes: defaultdict[str, set[str]] = defaultdict(set)
        """Those that each candidate wrote."""

    def __enter__(self) -> Self:
        self._pool.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()

    def run(self, population: Population, most: int, show: Callable[[str, int, int | None], None]) -> None:
        """Every stratum gets one unit, even where that is more than `most`."""
        names = [NOW, *(each.name for each in self._candidates)]
        least, done = min(most, int(_LEAST_SHARE * sum(each.instances for each in population.strata))), 0
        while strata := population.next_strata(names, min(_ROUND, most - done), at_least=least):
            planned = max(least, done + len(strata))
            show("Compressing a sample", done, planned)
            with TemporaryDirectory(dir=self._scratch) as folder:
                drawn = [each for stratum in strata if (each := self._draw(stratum, Path(folder)))]
                for each, futures in [(each, self._submit(each, drawn)) for each in drawn]:
                    self._record(each, futures)
                    show("Compressing a sample", done := done + 1, planned)

    def _draw(self, stratum: Stratum, folder: Path) -> _Drawn | None:
        unit = next(stratum.units, None)
        if unit is None:
            stratum.is_exhausted = True
            return None
        try:
            path = unit.fetch(scratch := Path(mkdtemp(dir=folder)))
            with Instance(path, scratch=scratch) as instance:
                kind = instance.text("Modality"), instance.frame_count
                return _Drawn(stratum, unit.weight, path, instance.size, kind)
        except (UnavailableError, DicomError, FileNotFoundError) as error:
            self.unavailable[getattr(error, "strerror", None) or str(error)] += 1
            self._failures[id(stratum)] += 1
            stratum.is_exhausted = self._failures[id(stratum)] >= _MOST_FAILURES + len(stratum.measured)
            return None

    def _submit(
        self, unit: _Drawn, drawn: Sequence[_Drawn]
    ) -> dict[str, Future[tuple[Report | None, float]]]:
        """Candidates that come to the same recipe for this instance share a run."""
        runs: dict[Recipe, Future[tuple[Report | None, float]]] = {}
        for candidate in self._candidates:
            if (recipe := candidate.recipe(*unit.kind)) not in runs:
                smallest = min(
                    (each for each in drawn if candidate.recipe(*each.kind) == recipe),
                    key=lambda each: each.size,
                )
                runs[recipe] = self._pool.submit(self._measure, unit.path, recipe, smallest.path)
        return {each.name: runs[each.recipe(*unit.kind)] for each in self._candidates}

    def _measure(
        self, sandbox: Sandbox, path: Path, recipe: Recipe, warm_up: Path
    ) -> tuple[Report | None, float]:
        """A recipe's first run loads its libraries, which a whole collection pays for only once."""
        with sandbox.holding() as child:
            if (child, recipe) not in self._warm:
                self._warm.add((child, recipe))
                self._compress(sandbox, warm_up, recipe)
            before = sandbox.call(time.process_time)
            report = self._compress(sandbox, path, recipe)
            return report, max(0, sandbox.call(time.process_time) - before)

    def _compress(self, sandbox: Sandbox, path: Path, recipe: Recipe) -> Report | None:
        """None if it fails, as it then would in the service, which keeps the file."""
        folder = Path(mkdtemp(dir=self._scratch))
        try:
            with suppress(DicomError, SandboxError):
                return isolated.compress(sandbox, path, folder / "result.dcm", recipe)
            return None
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _record(self, unit: _Drawn, futures: dict[str, Future[tuple[Report | None, float]]]) -> None:
        sizes, seconds = {NOW: unit.size}, {}
        for candidate in self._candidates:
            name = candidate.name
            report, seconds[name] = futures[name].result()
            sizes[name] = (report and report.output_bytes) or unit.size
            if candidate.applies_to(*unit.kind):
                self.applied.add(name)
            if report and report.outcome is Outcome.COMPRESSED and report.fidelity and report.transfer_syntax:
                self.fidelities[name].add(report.fidelity)
                self.syntaxes[name].add(report.transfer_syntax)
        unit.stratum.measured.append(Measured(unit.weight, sizes, seconds))
