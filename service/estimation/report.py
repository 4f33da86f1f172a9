"""An estimate, as `--json` prints it."""

import shlex
from collections import defaultdict
from collections.abc import Collection, Sequence

from pydantic import BaseModel

from service.estimation.candidates import GATEWAY, Candidate
from service.estimation.sampling import NOW, Interval, Population, Stratum
from service.estimation.trials import Trials
from workers.codecs import syntaxes
from workers.pipeline.models.report import Fidelity
from workers.pipeline.profiles import ARCHIVE, LOSSLESS

_READERS = (
    ((syntaxes.ARCHIVE,), "pacspress, which decodes for others"),
    (syntaxes.HEVC, "viewers that play HEVC"),
    (syntaxes.H264, "viewers that play H.264"),
    (syntaxes.ANY_JPEGXL, "systems that read JPEG XL"),
    ((syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL), "systems that read HTJ2K"),
    ((syntaxes.JPEG2000_LOSSLESS,), "systems that read JPEG 2000"),
)
"""The rarest first."""
_ARCHIVE_WORTHWHILE = 0.85
"""Of the gateway's size. For less, a second system to read the images through is not worth having."""
_LITTLE_SAVING = 0.05
_SOME_PACS = "dicom://AE@HOST:PORT"


class Size(BaseModel):
    bytes: int
    low_bytes: int
    high_bytes: int


class ProfileEstimate(Size):
    name: str
    profile: str
    options: dict[str, object]
    saving: float
    low_saving: float
    high_saving: float
    fidelity: Fidelity
    transfer_syntaxes: list[str]
    readers: str
    cpu_hours: float


class Group(BaseModel):
    modality: str
    transfer_syntax: str | None
    instances: int
    sampled: int
    bytes: int
    profiles: dict[str, int]


class Estimate(BaseModel):
    seed: int
    studies: int | None
    instances: int
    sampled: int
    now: Size
    profiles: list[ProfileEstimate]
    groups: list[Group]
    notes: list[str]
    advice: str
    command: str


def of(
    population: Population, candidates: Sequence[Candidate], trials: Trials, seed: int, url: str | None
) -> Estimate:
    """`url` is the peer's."""
    rows = [_row(population, each, trials) for each in candidates]
    groups: defaultdict[tuple[str, str], list[Stratum]] = defaultdict(list)
    for stratum in population.sampled:
        groups[stratum.group].append(stratum)
    notes = [*population.notes]
    notes += [
        f"{count:,} of the sample could not be had: {cause}"
        for cause, count in trials.unavailable.most_common(3)
    ]
    notes += [
        f"{each.instances:,.0f} instances ({each.group[0]}) are left out, since none of them could be had"
        for each in population.strata
        if not each.measured
    ]
    advice, command = _advice(rows, url)
    return Estimate(
        seed=seed,
        studies=population.studies,
        instances=round(sum(each.instances for each in population.sampled)),
        sampled=sum(len(each.measured) for each in population.sampled),
        now=_size(population.size(NOW)),
        profiles=rows,
        groups=sorted(
            (_group(population, strata, rows) for strata in groups.values()), key=lambda each: -each.bytes
        ),
        notes=notes,
        advice=advice,
        command=command,
    )


def _row(population: Population, candidate: Candidate, trials: Trials) -> ProfileEstimate:
    name, share = candidate.name, population.share_left(candidate.name)
    now, size = population.size(NOW), _size(population.size(name))
    if share.value <= 1:  # a result is kept only if it is smaller, unless its codec was forced
        size.high_bytes = min(size.high_bytes, round(now.value + now.half_width))
    seconds = sum(each.total(lambda unit: unit.cpu_seconds[name]) for each in population.sampled)
    return ProfileEstimate(
        **size.model_dump(),
        name=name,
        profile=candidate.profile,
        options=dict(candidate.options),
        saving=round(1 - share.value, 4),
        low_saving=round(max(min(0, 1 - share.value), 1 - share.value - share.half_width), 4),
        high_saving=round(min(1, 1 - share.value + share.half_width), 4),
        fidelity=max({candidate.fidelity, *trials.fidelities[name]}, key=list(Fidelity).index),
        transfer_syntaxes=sorted(trials.syntaxes[name]),
        readers=_readers({*trials.syntaxes[name], *[syntaxes.ARCHIVE] * (candidate.profile == ARCHIVE)}),
        cpu_hours=float(f"{seconds / 3600:.3g}"),
    )


def _size(interval: Interval) -> Size:
    value, half = interval.value, interval.half_width
    return Size(bytes=round(value), low_bytes=round(max(0, value - half)), high_bytes=round(value + half))


def _group(population: Population, strata: Sequence[Stratum], rows: Sequence[ProfileEstimate]) -> Group:
    return Group(
        modality=strata[0].group[0],
        transfer_syntax=strata[0].group[1] or None,
        instances=round(sum(each.instances for each in strata)),
        sampled=sum(len(each.measured) for each in strata),
        bytes=round(population.size(NOW, strata).value),
        profiles={row.name: round(population.size(row.name, strata).value) for row in rows},
    )


def _readers(written: Collection[str]) -> str:
    return next((who for uids, who in _READERS if set(uids) & set(written)), "nearly every PACS and viewer")


def _advice(rows: Sequence[ProfileEstimate], url: str | None) -> tuple[str, str]:
    """Only exact codings are advised: loss is for the site to choose."""
    by_name = {row.name: row for row in rows}
    gateway, archive = by_name.get(GATEWAY) or by_name.get(LOSSLESS), by_name.get(ARCHIVE)
    if archive and (not gateway or archive.bytes <= _ARCHIVE_WORTHWHILE * gateway.bytes):
        against = f", against {gateway.saving:.0%} as a gateway in front of your PACS" if gateway else ""
        advice = f"As an archive, pacspress would save {archive.saving:.0%} with no pixel changed{against}."
        return advice, "pacspress init archive" + (f" --peer {shlex.quote(url)}" if url else "")
    advice = "As a gateway, pacspress sends your PACS smaller files with the same pixels."
    if gateway and gateway.saving < _LITTLE_SAVING:
        advice = (
            "These images leave little to save without loss, so pacspress may not be worth running for them."
        )
    elif gateway:
        advice = f"As a gateway, pacspress would save your PACS {gateway.saving:.0%}, with no pixel changed."
    return advice, f"pacspress init gateway --pacs {shlex.quote(url) if url else _SOME_PACS}"
