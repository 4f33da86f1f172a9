"""Finding every study that matches, at a peer that may cut its answers short without saying so.

A peer's limit is no less than its longest answer so far. So a shorter answer is whole, and any other is asked
for again in parts: by date, then by time, then by the first characters of an ID.

A peer's matching is not trusted either. Each study that it gives is compared with the user's keys here.
"""

import random
import string
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pydantic import BaseModel

from workers.net.retrieval.matching import MODALITIES, REQUIRED, fits
from workers.net.retrieval.ranges import SCALES
from workers.net.retrieval.source import (
    STUDY_UID,
    Keys,
    Level,
    QueryError,
    Source,
    SourceError,
    is_uid,
    number,
)

COUNT = "NumberOfStudyRelatedInstances"
_SPLIT_KEYS = ("StudyDate", "StudyTime", "PatientID", "AccessionNumber")
_BY_ID = _SPLIT_KEYS.index("PatientID")
_RETURN_KEYS = dict.fromkeys((STUDY_UID, *_SPLIT_KEYS, MODALITIES, COUNT), "")
_ID_CHARACTERS = string.digits + string.ascii_uppercase + "-."
_LONGEST_ID = 64
_SMALLEST_LIKELY_LIMIT = 5
"""Splitting by ID takes dozens of queries, so a shorter answer is not doubted that far without evidence."""
_NO_STUDY = {"StudyDate": "19000102"}
"""A query that any working peer answers at once."""
_NO_UID = {STUDY_UID: "2.25.0"}
"""Another such query, for a peer that takes no date."""
_UNDATED = "studies that have no date may be missing, since the peer does not answer a wide query in full"
_BATCH, _SAMPLE, _MOST_WARNINGS, _MOST_UNMATCHED = 500, 1000, 100, 2000


@dataclass(frozen=True)
class Found:
    uid: str
    date: str
    accession_number: str
    modalities: str
    instances: int | None


class Query(BaseModel):
    keys: dict[str, str]
    split_key: int = 0
    """The first of `_SPLIT_KEYS` by which it may still be divided."""
    repeats_answer: bool = False
    """It is part of a query that was answered, so a new study shows that that answer was cut short."""
    is_second_pass: bool = False
    """For studies with no date or time, which no range matches."""
    only_if_limited: bool = False

    if_empty: "Query | None" = None
    """Set on a part that is known to hold a study. No answer then means that the peer cannot match so."""

    def part(self, index: int, value: str, *, holds_study: bool = False) -> "Query":
        if_empty = self.model_copy(update={"split_key": index + 1, "if_empty": None}) if holds_study else None
        keys = self.keys | {_SPLIT_KEYS[index]: value}
        return self.model_copy(update={"keys": keys, "split_key": index, "if_empty": if_empty})


class Search(BaseModel):
    """All that is needed to go on after a restart. Its size does not grow with the number of studies."""

    pending: list[Query]
    """The last is next."""
    match: dict[str, str] = {}
    """The user's keys."""
    returned_keys: list[str] = []
    """Those of the user's keys for which the peer has given a value."""
    refused_keys: list[str] = []
    """Keys that the peer does not take in a query. It is only asked for their values."""
    unmatched: list[int] = []
    """Checksums of the UIDs of the first studies that were left out. A new one can reveal a limit too."""
    answers: int = 0
    longest_answer: int = 0
    has_limit: bool = False
    """An answer is known to have been cut short."""
    says_when_cut: bool = False
    warnings: list[str] = []
    """Why the studies found may not be all."""
    is_incomplete: bool = False
    """More than those without a date are in doubt."""

    @classmethod
    def of(cls, match: Keys) -> "Search":
        """Start a search. Each modality has its own query, since not every peer takes a list."""
        modalities = match[MODALITIES].split("\\") if MODALITIES in match else []
        queries = [Query(keys={**match, MODALITIES: each}) for each in modalities]
        return cls(pending=queries or [Query(keys=dict(match))], match=dict(match))


Record = Callable[[Sequence[Found]], int]
"""Takes studies, some of which it has had before, and gives how many are new."""


@dataclass
class _Answer:
    record: Record
    search: Search
    length: int = 0
    matched: int = 0
    new: int = 0
    unusable: int = 0
    is_cut: bool = False
    present_keys: set[str] = field(default_factory=set)
    sample: list[Keys] = field(default_factory=list)
    _batch: list[Found] = field(default_factory=list)
    _random: random.Random = field(default_factory=lambda: random.Random(0))

    def add(self, study: Keys) -> None:
        self.length += 1
        if len(self.sample) < _SAMPLE:
            self.sample.append(study)
        elif (place := self._random.randrange(self.length)) < _SAMPLE:
            self.sample[place] = study
        if not is_uid(study.get(STUDY_UID, "")):
            self.unusable += 1
            return
        if not self._is_match(study):
            self._leave_out(study[STUDY_UID])
            return
        self.matched += 1
        texts = (study.get(key, "") for key in (STUDY_UID, "StudyDate", "AccessionNumber", MODALITIES))
        uid, date, accession_number, modalities = texts
        self._batch.append(Found(uid, date, accession_number, modalities, number(study.get(COUNT))))
        if len(self._batch) >= _BATCH:
            self.flush()

    def _is_match(self, study: Keys) -> bool:
        """Compare a study with the user's keys. Without modalities it passes, and its series decide."""
        search = self.search
        verdicts = {key: fits(key, text, study.get(key, "")) for key, text in search.match.items()}
        unknown = [key for key, verdict in verdicts.items() if verdict is None and key != MODALITIES]
        self.present_keys.update(study)
        search.returned_keys += [key for key in verdicts if key not in (*unknown, *search.returned_keys)]
        if False in verdicts.values():
            return False
        if unknown:
            _warn(search, f"studies for which the peer gives no {unknown[0]} are left out")
        return not unknown

    def _leave_out(self, uid: str) -> None:
        known, checksum = self.search.unmatched, zlib.crc32(uid.encode())
        if len(known) < _MOST_UNMATCHED and checksum not in known:
            known.append(checksum)
            self.new += 1

    def require_keys(self) -> None:
        """Raise `SourceError` if the peer does not return a key, so that no study could be compared."""
        for key in self.search.match if self.present_keys else ():
            if key not in self.search.returned_keys and not (key in REQUIRED and key in self.present_keys):
                cause = f"it does not match on {key}, or gives no study's value to check that by"
                advice = "choose studies by StudyDate, PatientID or AccessionNumber"
                raise SourceError(f"{cause}; {advice}", is_refusal=True)

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        self.new += self.record(batch) if batch else 0


def step(source: Source, search: Search, record: Record) -> None:
    """Ask the next query, and bring `search` up to date. Raises `SourceError` and `StoppedError`."""
    query = search.pending[-1]
    if query.only_if_limited and not search.has_limit:
        search.pending.pop()
        return
    answer, returned = _Answer(record, search), _RETURN_KEYS | dict.fromkeys(search.match, "")
    try:
        answer.is_cut = not source.find(Level.STUDY, returned | query.keys, answer.add)
    except QueryError:
        # Some peers refuse a wide query, or take too long over it. Others refuse a key, or are down.
        if not _is_answered(source, _NO_STUDY | _of_no_study(query.keys)):
            if not (refused := _refused_keys(source, query.keys)):
                raise
            _do_without(search, refused)
            return
        parts = _halved(search, query)
        if not parts and not query.is_second_pass:
            raise
        if "StudyDate" not in query.keys:
            _warn(search, _UNDATED)
    else:
        answer.flush()
        answer.require_keys()
        parts = _judged(search, query, answer)
    search.pending[-1:] = reversed(parts)
    search.answers += 1


def _is_answered(source: Source, keys: Keys) -> bool:
    try:
        source.find(Level.STUDY, {**_RETURN_KEYS, **keys}, lambda _: None)
    except QueryError:
        return False
    return True


def _of_no_study(keys: Keys) -> dict[str, str]:
    """Return the keys with any date replaced by a day or range of the same form that holds no study."""
    if "StudyDate" not in keys:
        return dict(keys)
    first, dash, last = keys["StudyDate"].partition("-")
    return {
        **keys,
        "StudyDate": "29990101-"
        if dash and not last
        else f"{first and '19000102'}{dash}{last and '19000103'}",
    }


def _refused_keys(source: Source, keys: Keys) -> list[str]:
    """Return the keys that each make the peer refuse a query that it answers without them."""
    plain = next((each for each in (_NO_STUDY, _NO_UID) if keys and _is_answered(source, each)), None)
    if plain is None:
        return []
    return [key for key, text in _of_no_study(keys).items() if not _is_answered(source, plain | {key: text})]


def _do_without(search: Search, refused: Sequence[str]) -> None:
    """Take keys out of every pending query. The parts that differed only by those keys become one query."""
    search.refused_keys += refused
    pending: dict[object, Query] = {}
    for query in search.pending:
        keys = {key: text for key, text in query.keys.items() if key not in refused}
        kept = query if keys == query.keys else query.model_copy(update={"keys": keys, "if_empty": None})
        pending[frozenset(keys.items()), query.is_second_pass, query.only_if_limited] = kept
    search.pending = list(pending.values())


def _judged(search: Search, query: Query, answer: _Answer) -> list[Query]:
    """The queries that must follow."""
    search.says_when_cut |= answer.is_cut
    search.has_limit |= answer.is_cut or (query.repeats_answer and answer.new > 0)
    search.longest_answer = max(search.longest_answer, answer.length)
    if answer.unusable:
        _warn(search, "the peer lists studies that have no usable Study Instance UID", is_incomplete=True)
    if query.if_empty and not answer.length:
        return [query.if_empty]
    if _is_whole(search, query, answer):
        return []
    query = query.model_copy(update={"repeats_answer": True})
    for index in range(query.split_key, len(_SPLIT_KEYS)):
        if _SPLIT_KEYS[index] in search.refused_keys:
            continue
        if index < _BY_ID:
            parts = _by_range(query, index, answer)
        elif search.has_limit or answer.length >= _SMALLEST_LIKELY_LIMIT:
            parts = _by_prefix(query, index, answer.sample)
        else:
            parts = []
        if parts:
            return parts
    _note_undivided(search, query, answer)
    return []


def _note_undivided(search: Search, query: Query, answer: _Answer) -> None:
    when = " ".join(filter(None, (query.keys.get(key) for key in SCALES))) or "any date"
    if query.is_second_pass:
        _warn(search, _UNDATED)
    elif search.has_limit:
        cause = f"the peer cuts its answer for {when} off at {answer.length:,} studies"
        _warn(search, f"{cause}; raise its limit on query results", is_incomplete=True)
    else:
        if answer.length >= _SMALLEST_LIKELY_LIMIT:
            cause = f"no key tells {answer.length:,} studies of {when} apart"
            _warn(search, f"{cause}; if that is the peer's limit, there are more")
        # A later answer may show that there is a limit.
        if sum(each.only_if_limited for each in search.pending) < _MOST_WARNINGS:
            search.pending.insert(0, query.model_copy(update={"only_if_limited": True}))


def _is_whole(search: Search, query: Query, answer: _Answer) -> bool:
    if answer.is_cut or search.says_when_cut:
        return not answer.is_cut
    uids = query.keys.get(STUDY_UID)
    has_all_named = bool(uids and answer.matched >= len(set(uids.split("\\"))))
    return has_all_named or answer.length < max(1, search.longest_answer)


def _halved(search: Search, query: Query) -> list[Query]:
    for index, key in list(enumerate(SCALES))[query.split_key :]:
        halves = SCALES[key].divide(query.keys.get(key, ""), [], halve=True)
        if halves and key not in search.refused_keys:
            return [query.part(index, half) for half in halves]
    return []


def _by_range(query: Query, index: int, answer: _Answer) -> list[Query]:
    key = _SPLIT_KEYS[index]
    scale, text = SCALES[key], query.keys.get(key, "")
    values = [value for each in answer.sample if (value := scale.parse(each.get(key, ""))) is not None]
    if (answer.length and not values) or not scale.is_honoured(text, values):
        return []
    parts = [
        query.part(index, part, holds_study=bool(values) and scale.holds(part, values[0]))
        for part in scale.divide(text, values, halve=answer.is_cut)
    ]
    if parts and not text and (key == "StudyDate" or len(values) < len(answer.sample)):
        parts.append(Query(keys=query.keys, split_key=_BY_ID, is_second_pass=True, only_if_limited=True))
    return parts


def _by_prefix(query: Query, index: int, sample: Sequence[Keys]) -> list[Query]:
    key = _SPLIT_KEYS[index]
    pattern = query.keys.get(key, "*")
    prefix, values = pattern[:-1], [each[key] for each in sample if each.get(key)]
    is_prefix = pattern.endswith("*") and not set("*?") & set(prefix) and len(prefix) < _LONGEST_ID
    is_honoured = all(value.casefold().startswith(prefix.casefold()) for value in values)
    if not is_prefix or not is_honoured or not values:
        return []
    seen = {value[len(prefix) :][:1] for value in values}
    lower = string.ascii_lowercase if any(value != value.upper() for value in values) else ""
    characters = sorted({*_ID_CHARACTERS, *lower, *seen} - {"", "*", "?", "\\"})
    known = next((value[len(prefix)] for value in values if len(value) > len(prefix)), None)
    parts = [query.part(index, f"{prefix}{each}*", holds_study=each == known) for each in characters]
    return [query.part(index, prefix).model_copy(update={"split_key": index + 1})] * bool(prefix) + parts


def _warn(search: Search, warning: str, *, is_incomplete: bool = False) -> None:
    search.is_incomplete |= is_incomplete
    if warning not in search.warnings and len(search.warnings) < _MOST_WARNINGS:
        search.warnings.append(warning)
