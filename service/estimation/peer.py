"""The strata of a peer's studies, by modality. Queries tell neither an instance's size nor its syntax."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import accumulate
from pathlib import Path
from statistics import fmean, stdev

from service.estimation import sampling
from service.estimation.downloads import Downloader
from service.estimation.sampling import Population, PrioritySample, Stratum, UnavailableError, Unit
from workers.net.retrieval import matching, search
from workers.net.retrieval.listing import Listing, list_study
from workers.net.retrieval.search import Found, Search
from workers.net.retrieval.source import Keys, Source

_MOST_COUNTED, _MOST_LISTED = 20_000, 300
"""Studies that are kept to draw from: of those that came with a count, and of those that must be listed."""
_WITHOUT_IMAGES = {"SR", "PR", "KO", "DOC", "SEG", "REG", "RTSTRUCT", "RTPLAN"}
"""They stand beside a study's own modality, and would only multiply the strata."""
_STRATA_SPREAD = 1.5
"""About how far the sizes of the strata's instances differ, over their mean."""


@dataclass(frozen=True)
class _Study:
    found: Found
    instances: int
    stands_for: float

    @property
    def weight(self) -> float:
        return self.instances * self.stands_for


def population(
    source: Source,
    downloader: Downloader,
    match: Keys,
    seed: int,
    show: Callable[[str, int, int | None], None],
) -> Population:
    """Raises `SourceError`."""
    counted: PrioritySample[Found] = PrioritySample(_MOST_COUNTED, seed)
    uncounted: PrioritySample[Found] = PrioritySample(_MOST_LISTED, seed)
    seen: set[int] = set()

    def record(studies: Sequence[Found]) -> int:
        before = len(seen)
        for each in studies:
            if hash(each.uid) not in seen:
                seen.add(hash(each.uid))
                if each.instances and each.modalities:
                    counted.add(each.uid, each.instances, each)
                else:
                    uncounted.add(each.uid, 1, each)
        show("Finding studies", len(seen), None)
        return len(seen) - before

    state = Search.of(match)
    while state.pending:
        search.step(source, state, record)
    listing = lru_cache(maxsize=64)(partial(list_study, source))
    studies = [_Study(each, each.instances or 0, stands_for) for each, stands_for in counted.items()]
    listed: list[_Study] = []
    for each, stands_for in (chosen := uncounted.items()):
        show("Counting instances", len(listed), len(chosen))
        held = listing(each.uid, each.instances)
        listed.append(_Study(replace(each, modalities="\\".join(held.modalities)), held.count, stands_for))
    groups: defaultdict[tuple[str, ...], list[_Study]] = defaultdict(list)
    for study in studies + listed:
        modalities = set(study.found.modalities.split("\\"))
        if study.instances and matching.has_modality(match, modalities):
            groups["+".join(sorted(modalities - _WITHOUT_IMAGES or modalities))[:32], ""].append(study)
    strata = [
        Stratum(
            (key[0], ""), weight, weight, _units(members, listing, downloader, random.Random(f"{seed}{key}"))
        )
        for key, members in sampling.pooled(groups, lambda each: each.weight).items()
        for weight in [sum(each.weight for each in members)]
    ]
    errors = [0 if counted.is_census else _STRATA_SPREAD / math.sqrt(_MOST_COUNTED)]
    if not uncounted.is_census and strata:
        weights = [each.weight for each in listed]
        spread = math.hypot(stdev(weights), _STRATA_SPREAD * fmean(weights))
        errors.append(spread * math.sqrt(len(weights)) / sum(each.weight for each in strata))
    count = round(sum(each.stands_for for members in groups.values() for each in members))
    count = len(seen) if matching.MODALITIES not in match else count
    return Population(strata, False, math.hypot(*errors), count, list(state.warnings))


def _units(
    studies: Sequence[_Study],
    listing: Callable[[str, int | None], Listing],
    downloader: Downloader,
    draw: random.Random,
) -> Iterator[Unit]:
    """Every instance is as likely as any other, and none is drawn twice."""

    def fetch(study: _Study, index: int, scratch: Path) -> Path:
        instances = listing(study.found.uid, study.found.instances).instances
        if not instances:
            raise UnavailableError("it does not list the study's instances")
        return downloader.download(
            study.found.uid, instances[sorted(instances)[index % len(instances)]], scratch
        )

    bounds, drawn = list(accumulate(each.weight for each in studies)), set[tuple[str, int]]()
    while len(drawn) < sum(each.instances for each in studies):
        (study,) = draw.choices(studies, cum_weights=bounds)
        if (place := (study.found.uid, draw.randrange(study.instances))) not in drawn:
            drawn.add(place)
            yield Unit(1, partial(fetch, study, place[1]))
