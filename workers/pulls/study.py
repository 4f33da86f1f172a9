"""One attempt at a study: list it, fetch what we lack, and say exactly what did not come."""

import time
from collections.abc import Collection, Iterator
from itertools import groupby

from workers.catalog.store import Store
from workers.net.retrieval.listing import Listing, list_study
from workers.net.retrieval.matching import has_modality
from workers.net.retrieval.source import (
    Level,
    Listed,
    Method,
    Receiver,
    Retrieval,
    Selection,
    Source,
    SourceError,
    StoppedError,
)
from workers.pulls import leases, study_jobs
from workers.pulls.leases import Attempt
from workers.pulls.records import Pull, PullStudy
from workers.pulls.study_jobs import Held

_UIDS_AT_ONCE = 100
_LATE_SECONDS = 2
"""Some peers answer a C-MOVE first, and send afterwards."""
_FAILURES_BEFORE_ANY, _CUT_OFFS = 5, 3
"""Asking for instances one by one ends after so many in a row."""
_CONFLICT = "it came, but is not served: we have its UID with other pixels, or have corrected its patient"
_MOVE_ADVICE = (
    "check that it has our AE title {} with the address and port of our listener, and see both logs"
)


class StudyFetch:
    """`destinations` are those that the study's instances may go to."""

    def __init__(
        self,
        store: Store,
        pull: Pull,
        study: PullStudy,
        source: Source,
        receiver: Receiver,
        destinations: Collection[str],
    ) -> None:
        self._store, self._pull, self._study, self._uid = store, pull, study, study.study_instance_uid
        self._source, self._receiver, self._destinations = source, receiver, destinations
        self._listing = Listing()
        self._held: dict[str, Held] = {}
        """The instances that have come, by UID."""
        self._conflicts: set[str] = set()
        """Those that have come too, and do not count. Fetching them again would change nothing."""
        self._earlier: set[str] = set()
        """Those that were here and sound before the pull."""
        self._reasons: dict[str, str] = {}
        """By the UID of the instance, or of the study."""
        self._unavailable: dict[Method, str] = {}

    def run(self) -> Attempt:
        """Raises `SourceError` and `StoppedError`."""
        self._listing = listing = list_study(self._source, self._uid, self._study.counted)
        modalities = self._study.modalities.split("\\") if self._study.modalities else listing.modalities
        if not has_modality(self._pull.match_keys, modalities):
            return Attempt(is_unmatched=True)
        found = self._look()
        self._earlier = {uid for uid, each in found.items() if each.created_at < self._pull.created_at}
        if self._was_pulled_before():
            return Attempt(listing.count, listing.count, listing.count)
        before = self._held_bytes
        if self._missing:
            leases.want(self._store, self._study, self._missing)
        self._fetch_together()
        self._fetch_singly()
        return self._account(self._held_bytes - before)

    @property
    def _missing(self) -> list[Listed]:
        return [each for uid, each in self._listing.instances.items() if uid not in self._held]

    @property
    def _wanted(self) -> list[Listed]:
        return [each for each in self._missing if each.uid not in self._conflicts]

    @property
    def _held_bytes(self) -> int:
        return sum(each.input_bytes for each in self._held.values())

    @property
    def _received(self) -> int:
        listing, missing = self._listing, len(self._missing)
        listed = len(listing.instances) - missing
        return listed if listing.is_whole else min(len(self._held), max(listed, listing.count - missing))

    def _was_pulled_before(self) -> bool:
        if self._store.settings.retention.jobs_days is None or self._received == self._listing.count:
            return False
        return study_jobs.was_pulled_whole(self._store, self._pull.peer, self._uid, self._listing.count)

    def _look(self, sent: Selection | None = None) -> dict[str, Held]:
        """Of what the peer has `sent`, any job will do: an instance that we had before keeps its own."""
        jobs = study_jobs.held(self._store, self._pull.peer, self._destinations, self._uid, self._held)
        vouched = (
            jobs
            if sent and sent.level is Level.STUDY
            else {each.uid for each in sent.instances}
            if sent
            else ()
        )
        self._held |= {uid: job for uid, job in jobs.items() if job.is_settled or uid in vouched}
        self._conflicts = study_jobs.in_conflict(self._store, self._pull.peer, self._uid)
        return jobs

    def _fetch_together(self) -> None:
        methods, is_short = self._source.methods, True
        for method in list(methods):
            before = len(self._held)
            endings = (self._retrieve(method, selection) for selection in list(self._selections(is_short)))
            if all(not (ending.is_unavailable or ending.was_cut_off) for ending in endings):
                is_short = self._uid in self._reasons or self._received < self._listing.count
            if not before and self._held:
                methods.sort(key=lambda each: each is not method)
        if len(self._unavailable) == len(methods):
            raise SourceError("; and ".join(self._unavailable.values()), is_refusal=True)

    def _selections(self, may_be_short: bool) -> Iterator[Selection]:
        listing, missing = self._listing, self._wanted
        listed = list(listing.instances.values())
        has_unlisted = not listing.is_whole and (
            self._received + len(self._missing) < listing.count
            or (may_be_short and listing.count == len(listed))
        )
        if has_unlisted or (missing and len(missing) == len(listed)):
            yield Selection(Level.STUDY, self._uid, listed)
            return
        for _, group in groupby(listed, lambda each: each.series_uid):
            series = list(group)
            lacking = [
                each for each in series if each.uid not in self._held and each.uid not in self._conflicts
            ]
            if len(lacking) == len(series):
                yield Selection(Level.SERIES, self._uid, series)
                continue
            for start in range(0, len(lacking), _UIDS_AT_ONCE):
                yield Selection(Level.IMAGE, self._uid, lacking[start : start + _UIDS_AT_ONCE])

    def _fetch_singly(self) -> None:
        """A peer may give up at its first bad instance, and its answer does not say what ailed which."""
        methods = [each for each in self._source.methods if each not in self._unavailable]
        cut_offs = 0
        for tried, instance in enumerate(self._wanted):
            if cut_offs >= _CUT_OFFS or (tried >= _FAILURES_BEFORE_ANY and not self._held):
                return
            for method in (each for each in methods if instance.uid not in self._held):
                ending = self._retrieve(method, Selection(Level.IMAGE, self._uid, [instance]))
                cut_offs = cut_offs + 1 if ending.was_cut_off else 0

    def _retrieve(self, method: Method, selection: Selection) -> Retrieval:
        ending = self._source.retrieve(method, selection, self._receiver)
        if ending.is_unavailable:
            self._unavailable[method] = ending.failure or ""
            return ending
        if selection.level is Level.STUDY and ending.offered > self._listing.count:
            self._listing.count, self._listing.is_whole = ending.offered, False
        self._look(None if ending.failure else selection)
        if method is Method.MOVE and not ending.failure and selection.level is not Level.IMAGE:
            self._wait_for_late_instances(selection)
        reason = ending.failure or f"it answered {method} with success, but the instance did not come"
        if method is Method.MOVE and not self._held and not ending.was_cut_off:
            reason += f"; {_MOVE_ADVICE.format(self._receiver.move_ae)}"
        self._reasons |= dict.fromkeys((each.uid for each in selection.instances), reason)
        if selection.level is Level.STUDY:
            self._reasons.pop(self._uid, None)
            self._reasons |= {self._uid: reason} if ending.failure else {}
        return ending

    def _wait_for_late_instances(self, selection: Selection) -> None:
        deadline = time.monotonic() + _LATE_SECONDS
        while any(each.uid not in self._held for each in selection.instances) and time.monotonic() < deadline:
            if self._source.must_stop():
                raise StoppedError
            time.sleep(_LATE_SECONDS / 10)
            before = len(self._held)
            self._look(selection)
            if len(self._held) > before:
                deadline = time.monotonic() + _LATE_SECONDS

    def _account(self, fetched_bytes: int) -> Attempt:
        listing, failure = self._listing, self._reasons.get(self._uid)
        if not listing.count:  # it could not be listed, and nothing counted it
            listing.count = len(self._held)
        besides = "".join(f"; and {cause}" for cause in self._unavailable.values()) if not self._held else ""
        self._reasons |= dict.fromkeys(self._conflicts, _CONFLICT)
        missing = {
            each: self._reasons.get(each.uid, "it was not reached") + besides for each in self._missing
        }
        reasons = list(missing.values())[:1]
        if (unlisted := listing.count - self._received - len(missing)) > 0:
            cause = failure or listing.failure or "it neither lists nor sends them"
            reasons.append(
                f"{unlisted:,} of the {listing.count:,} instances that it counts did not come: {cause}"
            )
        elif not listing.count or (failure and not listing.is_whole and not missing):
            reasons.append(failure or listing.failure or "it no longer holds any instance of the study")
        earlier = len(self._earlier & self._held.keys())
        counts = listing.count, self._received, min(earlier, self._received)
        return Attempt(*counts, fetched_bytes, missing, "; and ".join(reasons) or None)
