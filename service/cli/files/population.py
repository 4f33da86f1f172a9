"""The strata of files, folders and zips: by modality, transfer syntax and rough size."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from service.cli.files.inputs import Input
from service.estimation import sampling
from service.estimation.sampling import Population, PrioritySample, Stratum, UnavailableError, Unit
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance

MOST_HEADERS = 10_000
"""Of a larger collection, only the sizes of the others are read."""
_SIZE_CLASS_FACTOR = 8
_STRATA_SPREAD = 0.5
"""About how far the strata's ratios differ, over their mean."""


@dataclass(frozen=True)
class _File:
    source: Input
    size: int
    stands_for: float

    @property
    def weight(self) -> float:
        return self.size * self.stands_for


def population(
    inputs: Iterable[Input], seed: int, scratch: Path, show: Callable[[str, int, int | None], None]
) -> Population:
    listed: PrioritySample[tuple[Input, int]] = PrioritySample(MOST_HEADERS, seed)
    problems: list[str] = []
    for each in inputs:
        size = 0
        with suppress(OSError):
            size = 0 if each.obstacle else each.size
        if size:
            listed.add(f"{each.relative}/{size}", size, (each, size))
            show("Listing files", listed.count, None)
        elif each.obstacle and len(problems) < 5:
            problems.append(f"{each.path} is left out: {each.obstacle}")
    groups: defaultdict[tuple[str, ...], list[_File]] = defaultdict(list)
    foreign, chosen = 0.0, listed.items()
    for number, ((source, size), stands_for) in enumerate(chosen):
        show("Reading headers", number, len(chosen))
        try:
            with Instance(_fetch(source, scratch), scratch=scratch) as instance:
                kind = (
                    instance.text("Modality")[:16],
                    instance.syntax[:64],
                    "loop" * (instance.frame_count > 1),
                )
        except (DicomError, UnavailableError, OSError):
            foreign += stands_for
            continue
        groups[*kind, str(int(math.log(size, _SIZE_CLASS_FACTOR)))].append(_File(source, size, stands_for))
    if foreign:
        about = "" if listed.is_census else "about "
        problems.append(f"files that are not whole DICOM instances are left out: {about}{foreign:,.0f}")
    strata = [
        _stratum(key, files, seed) for key, files in sampling.pooled(groups, lambda each: each.weight).items()
    ]
    error = 0 if listed.is_census else _STRATA_SPREAD / math.sqrt(MOST_HEADERS)
    return Population(strata, has_known_size=True, weight_error=error, notes=problems)


def _stratum(key: tuple[str, ...], files: list[_File], seed: int) -> Stratum:
    """Sorting by these keys is a draw in proportion to weight (Efraimidis and Spirakis, 2006)."""

    def place(each: _File) -> float:
        return -math.log(sampling.uniform(seed, f"draw/{each.source.relative}/{each.size}")) / each.weight

    units = (Unit(each.size, partial(_fetch, each.source)) for each in sorted(files, key=place))
    weight, count = sum(each.weight for each in files), sum(each.stands_for for each in files)
    return Stratum((key[0], key[1]), weight, count, units)


def _fetch(source: Input, scratch: Path) -> Path:
    if source.member is None:
        return source.path
    try:
        source.member.unpack(unpacked := scratch / "unpacked.dcm")
    except DicomError as error:
        raise UnavailableError(str(error)) from error
    return unpacked
