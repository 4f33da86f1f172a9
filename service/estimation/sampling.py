"""A stratified sample that grows until its estimates are precise enough. It knows no DICOM.

Each stratum has a known weight: its bytes on a disk, or its instances at a peer, whose sizes are unknown.
Units are drawn in proportion to their weight. A total is what was measured, plus the rest of the weight at
the sample's mean.
"""

import hashlib
import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Generic, TypeVar

T = TypeVar("T")

NOW = ""
"""In place of a profile's name, for the size as it is."""
PRECISION = 0.07
"""The half-width of an interval, over its estimate, at which sampling stops."""
_Z = 2
"""Standard errors in a 95% interval, rounded up, since the variances are estimates too."""
_RATIO_SPREAD = 0.4
"""How far a stratum's ratios are assumed to differ, over the most that ratios of that mean can."""
_LEAST_SPREAD, _SIZE_SPREAD = 0.2, 0.7
"""Over the mean: the least that is assumed, and what is assumed of sizes that are unknown."""
_SMALL_SHARE = 0.01
OTHERS = ("others", "")


class UnavailableError(Exception):
    """A unit cannot be had, so another is drawn."""


@dataclass(frozen=True)
class Unit:
    weight: float
    fetch: Callable[[Path], Path]
    """Gives its file, and may use that scratch folder. Raises `UnavailableError`."""


@dataclass(frozen=True)
class Measured:
    weight: float
    sizes: Mapping[str, int]
    """By profile, and `NOW`."""
    cpu_seconds: Mapping[str, float]


@dataclass
class Stratum:
    group: tuple[str, str]
    """Its modality and transfer syntax."""
    weight: float
    instances: float
    units: Iterator[Unit]
    """In the order of the draw."""
    measured: list[Measured] = field(default_factory=list)
    is_exhausted: bool = False

    def total(self, value: Callable[[Measured], float]) -> float:
        return sum(map(value, self.measured)) + self._rest * self._mean(value)

    def variance(self, value: Callable[[Measured], float], spread: float, more: int = 0) -> float:
        """Of `total`, once `more` units have been measured too.

        A few units may agree by chance, so one more is imagined that lies `spread` from their mean.
        """
        count, mean = len(self.measured), self._mean(value)
        squares = sum((value(each) / each.weight - mean) ** 2 for each in self.measured)
        left = max(1, self.instances - count)
        drawn = count + more
        student = 1 + 2 / drawn  # about the square of t over z, for so few degrees of freedom
        return self._rest**2 * (squares + spread**2) / count * student * (1 / drawn + 1 / left)

    def mean_size(self, name: str) -> float:
        return self._mean(size_under(name))

    def ratio_spread(self, name: str) -> float:
        after, before = self.mean_size(name), self.mean_size(NOW)
        return max(_RATIO_SPREAD * math.sqrt(after * max(0, before - after)), _LEAST_SPREAD * after)

    @property
    def _rest(self) -> float:
        return max(0, self.weight - sum(each.weight for each in self.measured))

    def _mean(self, value: Callable[[Measured], float]) -> float:
        return fmean(value(each) / each.weight for each in self.measured)


@dataclass(frozen=True)
class Interval:
    value: float
    half_width: float


@dataclass
class Population:
    strata: list[Stratum]
    has_known_size: bool
    weight_error: float = 0
    """The relative standard error of the strata's weights, where those come from a sample too."""
    studies: int | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def sampled(self) -> list[Stratum]:
        return [each for each in self.strata if each.measured]

    def size(self, name: str, strata: Sequence[Stratum] | None = None) -> Interval:
        strata = self.sampled if strata is None else strata
        total = sum(each.total(size_under(name)) for each in strata)
        if name == NOW and self.has_known_size:
            return Interval(total, 0)
        variance = sum(self._variance(each, name) for each in strata) + (self.weight_error * total) ** 2
        return Interval(total, _Z * math.sqrt(variance))

    def share_left(self, name: str) -> Interval:
        """Size under the profile over size now. Their errors mostly cancel (Cochran, ratio estimates)."""
        now = self.size(NOW).value
        share = self.size(name).value / now

        def residual(each: Measured) -> float:
            return each.sizes[name] - share * each.sizes[NOW]

        variance = sum(each.variance(residual, each.ratio_spread(name)) for each in self.sampled)
        return Interval(share, _Z * math.sqrt(variance) / now)

    def next_strata(self, names: Sequence[str], count: int, *, at_least: int) -> list[Stratum]:
        """Where further units would help most. Empty once the sample is large and precise enough."""
        if unsampled := [each for each in self.strata if not (each.measured or each.is_exhausted)]:
            return unsampled
        sizes = {name: self.size(name) for name in names}
        is_precise = all(each.half_width <= PRECISION * each.value for each in sizes.values())
        if is_precise and sum(len(each.measured) for each in self.strata) >= at_least:
            return []
        chosen: list[Stratum] = []

        def gain(stratum: Stratum) -> float:
            more = sum(each is stratum for each in chosen)
            falls = (
                (self._variance(stratum, name, more) - self._variance(stratum, name, more + 1))
                / size.value**2
                for name, size in sizes.items()
            )
            return max(falls)

        for _ in range(
            count if (open_strata := [each for each in self.sampled if not each.is_exhausted]) else 0
        ):
            chosen.append(max(open_strata, key=gain))
        return chosen

    def _variance(self, stratum: Stratum, name: str, more: int = 0) -> float:
        spread = stratum.ratio_spread(name) if self.has_known_size else _SIZE_SPREAD * stratum.mean_size(name)
        return stratum.variance(size_under(name), spread, more)


def size_under(name: str) -> Callable[[Measured], float]:
    return lambda each: each.sizes[name]


class PrioritySample(Generic[T]):
    """At most `room` of any number of weighted items (Duffield, Lund and Thorup, 2007)."""

    def __init__(self, room: int, seed: int) -> None:
        self._room, self._seed = room, seed
        self._heap: list[tuple[float, int, float, T]] = []
        self.count, self.weight = 0, 0.0

    def add(self, key: str, weight: float, item: T) -> None:
        """The sample depends on the keys, and not on their order."""
        self.count, self.weight = self.count + 1, self.weight + weight
        entry = (weight / uniform(self._seed, key), self.count, weight, item)
        (heapq.heappush if len(self._heap) <= self._room else heapq.heappushpop)(self._heap, entry)

    @property
    def is_census(self) -> bool:
        return self.count <= self._room

    def items(self) -> list[tuple[T, float]]:
        """Each with how many it stands for, scaled so that the weights add up to the true total."""
        ordered = sorted(self._heap, key=lambda entry: -entry[0])
        threshold = 0 if self.is_census else ordered.pop()[0]
        scale = 1 if self.is_census else self.weight / sum(max(entry[2], threshold) for entry in ordered)
        return [(item, scale * max(1, threshold / weight)) for _, _, weight, item in ordered]


def uniform(seed: int, key: str) -> float:
    """In (0, 1]."""
    digest = hashlib.blake2b(f"{seed}/{key}".encode(errors="backslashreplace"), digest_size=6).digest()
    return (int.from_bytes(digest) + 1) / (1 << 48)


def pooled(
    groups: Mapping[tuple[str, ...], list[T]], weight: Callable[[T], float]
) -> dict[tuple[str, ...], list[T]]:
    """Every stratum costs a unit, so those that weigh next to nothing share one."""
    weights = {key: sum(map(weight, members)) for key, members in groups.items()}
    small = [key for key in groups if weights[key] < _SMALL_SHARE * sum(weights.values())]
    if len(small) < 2:
        return dict(sorted(groups.items()))
    others = [each for key in sorted(small) for each in groups[key]]
    return {key: groups[key] for key in sorted(groups) if key not in small} | {OTHERS: others}
