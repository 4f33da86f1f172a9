"""What a peer holds of one study. Every peer must answer these hierarchical queries (PS3.4 C.4.1.2.1)."""

from dataclasses import dataclass, field

from workers.net.retrieval.search import COUNT
from workers.net.retrieval.source import (
    INSTANCE_UID,
    SERIES_UID,
    STUDY_UID,
    Keys,
    Level,
    Listed,
    QueryError,
    Source,
    is_uid,
    number,
)

_SERIES_COUNT = "NumberOfSeriesRelatedInstances"
_UNIQUE = {Level.STUDY: STUDY_UID, Level.SERIES: SERIES_UID, Level.IMAGE: INSTANCE_UID}
_ROUND_NUMBER = 50
"""Limits are multiples of it. With no count to check against, a list of such a length is in doubt."""


@dataclass
class Listing:
    instances: dict[str, Listed] = field(default_factory=dict)
    modalities: set[str] = field(default_factory=set)
    count: int = 0
    """The most that the peer's counts and lists give."""
    is_whole: bool = True
    failure: str | None = None
    """Why a query was not answered."""


def list_study(source: Source, study_uid: str, counted: int | None) -> Listing:
    """`counted` is what the search was told, perhaps months ago. Raises `SourceError` and `StoppedError`."""
    listing, study = Listing(), {STUDY_UID: study_uid}
    keys = study | dict.fromkeys((SERIES_UID, "Modality"), "")
    for series in _matches(source, Level.SERIES, keys, listing, optional=_SERIES_COUNT):
        listing.modalities.add(series.get("Modality", ""))
        before, series_count = len(listing.instances), number(series.get(_SERIES_COUNT))
        if is_uid(series.get(SERIES_UID, "")) and not listing.failure:
            _list_series(source, study_uid, series, listing)
        listed = len(listing.instances) - before
        listing.count += max(listed, series_count or 0)
        listing.is_whole &= bool(counted or series_count or listed % _ROUND_NUMBER)
    if counted and counted > listing.count and not listing.failure:
        again = _matches(source, Level.STUDY, study | {COUNT: ""}, listing)
        counted = (again and number(again[0].get(COUNT))) or counted
    listing.count = max(listing.count, counted or 0)
    listing.is_whole &= len(listing.instances) == listing.count > 0
    return listing


def _list_series(source: Source, study_uid: str, series: Keys, listing: Listing) -> None:
    keys = {STUDY_UID: study_uid, SERIES_UID: series[SERIES_UID], INSTANCE_UID: ""}
    for image in _matches(source, Level.IMAGE, keys, listing, optional="SOPClassUID"):
        uid, sop_class = image.get(INSTANCE_UID, ""), image.get("SOPClassUID", "")
        if is_uid(uid):
            known_class = sop_class if is_uid(sop_class) else ""
            listing.instances[uid] = Listed(series[SERIES_UID], uid, known_class, series.get("Modality", ""))
        else:
            listing.is_whole = False


def _matches(source: Source, level: Level, keys: Keys, listing: Listing, optional: str = "") -> list[Keys]:
    """Return the matches that belong to the study and series that `keys` name.

    A query that fails is asked again without the `optional` key. Orthanc reads that from each instance's
    file, and gives up if one is missing.
    """
    found: list[Keys] = []

    def keep(match: Keys) -> None:
        if all(match.get(key, "") in ("", uid) for key, uid in keys.items() if uid):
            found.append(match)

    for asked in ({**keys, optional: ""}, keys) if optional else (keys,):
        try:
            is_whole, failure = source.find(level, asked, keep), None
        except QueryError as error:  # it may still send the study whole
            is_whole, failure = False, str(error)
        if is_whole:
            break
    listing.is_whole &= is_whole
    listing.failure = failure or listing.failure
    first: dict[str, Keys] = {}
    for match in found:
        first.setdefault(match.get(_UNIQUE[level], ""), match)
    return list(first.values())
