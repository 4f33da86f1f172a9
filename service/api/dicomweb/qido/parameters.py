"""A search's query parameters (PS3.18 8.3.4), and the attributes that it returns (PS3.18 10.6.3.3)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pydantic import Field

from service.api.dicomweb.negotiation import QueryParameters
from workers.catalog.index import keys, other_attributes
from workers.catalog.index.keys import KEYS, Level
from workers.catalog.index.matching import QueryError
from workers.dicom.dictionary import keyword_of, tag_of

MAX_RESULTS = 5000
_MAX_ATTRIBUTES = 500
_TAG = re.compile(r"[0-9A-Fa-f]{8}")
RETURNED = {
    Level.STUDY: (
        *("StudyDate", "StudyTime", "AccessionNumber", "ModalitiesInStudy", "ReferringPhysicianName"),
        *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyID"),
        *("NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances"),
    ),
    Level.SERIES: (
        *("Modality", "SeriesDescription", "SeriesNumber", "NumberOfSeriesRelatedInstances"),
        *("PerformedProcedureStepStartDate", "PerformedProcedureStepStartTime", keys.REQUESTS),
    ),
    Level.INSTANCE: ("SOPClassUID", "InstanceNumber", "Rows", "Columns", "BitsAllocated", "NumberOfFrames"),
}
"""Unasked, besides the UIDs: tables 10.6.3-3 to 10.6.3-5."""


@dataclass(frozen=True)
class Asked:
    match: dict[str, str]
    returned: list[str]
    other_tags: list[int]
    """To be returned too, though the index lacks them."""
    left_out: list[str]
    """Attributes that are asked for, and cannot be returned at this level."""
    timezone: str
    """The Timezone Offset From UTC in which the query's dates and times are meant (PS3.18 8.3.4.1.1)."""


class Parameters(QueryParameters):
    limit: int = Field(default=MAX_RESULTS, ge=0, description=f"No more than {MAX_RESULTS:,} are given.")
    offset: int = Field(default=0, ge=0, le=2**53)
    includefield: list[str] = Field(default=[], description="Further attributes to return, or `all`.")
    fuzzymatching: bool = Field(
        default=False, description="Match names by the starts of their words, in any order, without accents."
    )
    emptyvaluematching: bool = Field(default=False, description="Not supported: `Warning` says so.")
    multiplevaluematching: bool = Field(default=False, description="Not supported: `Warning` says so.")
    accept: str = Field(default="", description="Goes before the Accept header, for use in links.")

    def resolve(self, items: Iterable[tuple[str, str]], level: Level, within: Sequence[str]) -> Asked:
        """`within` has the UIDs in the path. Raises `QueryError`."""
        match = _match(items) | dict(zip(("StudyInstanceUID", "SeriesInstanceUID"), within, strict=False))
        timezone = match.pop("TimezoneOffsetFromUTC", "")
        fields = {name.strip() for each in self.includefield for name in each.split(",")} - {""}
        if len(fields) + len(match) > _MAX_ATTRIBUTES:
            raise QueryError(f"the search names more than {_MAX_ATTRIBUTES} attributes, the limit")
        named = [each.partition(".")[0] for each in (*match, *map(_keyword, fields - {"all"}))]
        # What the path has settled is not repeated in every match.
        levels = list(RETURNED)[len(within) : level]
        returned = [keyword for each in levels for keyword in RETURNED[each]]
        returned += [keys.UNIQUE[each] for each in RETURNED] + ["TimezoneOffsetFromUTC", *named]
        if "all" in fields:
            returned += [keyword for keyword, key in KEYS.items() if max(key.level, Level.STUDY) in levels]
        others = {
            int(each, 16) if _TAG.fullmatch(each) else tag_of(each) for each in named if each not in KEYS
        }
        left_out = {
            each for each in named if not (match.get(each) or other_attributes.is_supplied(each, level))
        }
        return Asked(match, returned, sorted(others), sorted(left_out), timezone)


def _match(items: Iterable[tuple[str, str]]) -> dict[str, str]:
    """A key that is given twice fits either value. A parameter that cannot be an attribute is ignored."""
    found: dict[str, str] = {}
    for name, value in items:
        if _TAG.match(name) or name[:1].isupper() or _is_misspelt(name):
            keyword = _keyword(name)
            found[keyword] = "\\".join(filter(None, (found.get(keyword), value)))
    return found


def _is_misspelt(name: str) -> bool:
    """To ignore `patientid` would be to answer with every patient."""
    return name.lower() in map(str.lower, KEYS)


def _keyword(path: str) -> str:
    """With keywords in place of tags, where they have one."""
    parts = []
    for part in path.split("."):
        try:
            tag = int(part, 16) if _TAG.fullmatch(part) else tag_of(part or "none")
        except KeyError:
            raise QueryError(f"{part[:64]!r} is neither a DICOM keyword nor a tag of eight digits") from None
        parts.append(keyword_of(tag) or f"{tag:08X}")
    return ".".join(parts)
