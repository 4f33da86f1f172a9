"""Taking an instance in. When `record` returns, its file, its record and its job are on the disk."""

import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy import Connection, insert

from workers.catalog import changes, deletions, reading, resolver, state_records, versions
from workers.catalog.index import entries, extraction
from workers.catalog.index.entries import Parents
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import Channel, Condition, FileRole, Flag, State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.connection import now, storable
from workers.database.tables import jobs
from workers.dicom import references
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.intake.resends import Comparison, Resend
from workers.jobs import actions, queries, replacements
from workers.jobs.records import Job, JobState, Queue
from workers.jobs.replacements import OvertakenError
from workers.pipeline.models.report import Fidelity
from workers.storage.base import key_for

_ADD_JOB = insert(jobs)
_NEW = Comparison()


@dataclass(frozen=True)
class Route:
    """What is to be done with an instance."""

    profile: str
    base_profile: str
    options: Mapping[str, Any] = field(default_factory=dict)
    destinations: tuple[str, ...] = ()
    rule: str | None = None
    request: str = ""


@dataclass(frozen=True)
class Origin:
    channel: Channel
    sender: str
    parent_id: str | None = None
    job_id: str | None = None
    """The id that it had before its job was lost."""


def record(store: Store, instance: Instance, sha256: str, origin: Origin, route: Route) -> Job:
    """Move the instance's file from scratch into the store, and queue it.

    The same content with the same request again is the job that it was before. Such a copy is discarded only
    after the stored files have been checked, and repairs them if they fail.
    """
    arrival = _Arrival(store, instance, sha256, origin, route)
    # If the commit's outcome is ever in doubt the file stays: a stray is harmless, and `audit` lists it.
    store.storage.put(instance.path, arrival.key)
    with store.database.writing() as connection:
        if origin.channel is Channel.TRIAL:
            job = arrival.add(connection, State.TRIAL)
        elif not arrival.versions(connection):
            job = arrival.add_answering(connection)
        else:
            job = None
            deletions.note_staged(connection, arrival.key)
    if job and job.instance.state is State.CURRENT and not arrival.rejected:
        return job
    job = job or arrival.record_as_resend()
    state_records.write_pending(store)
    return job


def record_found(
    router: Callable[[Instance], Route],
    store: Store,
    instance: Instance,
    sha256: str,
    job_id: str,
    is_original: bool,
) -> Sequence[str] | None:
    """Take in a file that a backup holds and its database does not know, under the id that it had.

    Return its destinations, or None if it is a resend. A result whose original is gone may have lost detail,
    and so goes nowhere.
    """
    route = router(instance) if is_original else Route("lossless", "lossless")
    job = record(store, instance, sha256, Origin(Channel.REST, "backup restore", job_id=job_id), route)
    return route.destinations if job.id == job_id else None


class _Arrival:
    def __init__(self, store: Store, instance: Instance, sha256: str, origin: Origin, route: Route) -> None:
        self._store, self._instance, self._origin, self._route = store, instance, origin, route
        self._values = _describe(instance, origin) | {"original_sha256": sha256}
        self.rejected = [storable(uid) for uid in references.rejected_uids(instance)]
        self._attributes = entries.Attributes(instance, with_patient=store.settings.store.index_patients)
        self._patients: dict[int, str | None] = {}
        """The patient digest of each version of its UID, by number."""
        self.key = key_for(FileRole.ORIGINAL.kind, self._values["id"])

    def versions(self, connection: Connection) -> list[StoredInstance]:
        versions.lock_uids(connection, [uid := self._values["sop_instance_uid"], *self.rejected])
        return resolver.versions(connection, uid)

    def add_answering(self, connection: Connection, found: Comparison = _NEW) -> Job:
        """Make it the version that answers for its UID. If it is a rejection note, obey it."""
        state = versions.answering_state(connection, self._values["sop_instance_uid"])
        job = self.add(connection, state, found)
        if self.rejected:
            versions.reject(self._store, connection, job.instance, self.rejected)
        return job

    def add(self, connection: Connection, state: State, found: Comparison = _NEW) -> Job:
        route = replace(self._route, destinations=()) if state is State.SUPERSEDED else self._route
        flag = None if found.is_same or found.is_correction else Flag.UID_CONFLICT
        values = self._values | {"state": state, "flag": flag, "differing_attributes": found.differences}
        instance = changes.add_received(connection, values, self.key)
        if state is State.CURRENT:
            parents = Parents.CORRECT if found.is_correction else Parents.KEEP
            entries.add(self._store, connection, instance, self._attributes, parents=parents)
        work: dict[str, Any] = {
            "number": instance.number,
            "id": instance.id,
            "state": JobState.QUEUED,
            "queue": Queue.VIDEO
            if route.base_profile.startswith(("ultrasound", "archive"))
            else Queue.STILLS,
            "created_at": instance.received_at,
            "due_at": now(connection),
            "parent_id": self._origin.parent_id,
            "options": dict(route.options),
            **{name: getattr(route, name) for name in ("request", "rule", "profile", "base_profile")},
        }
        connection.execute(_ADD_JOB, work)
        deliveries.add(
            connection, instance.id, route.destinations, in_background=instance.door is Channel.PULL
        )
        return Job(instance, **work)

    def record_as_resend(self) -> Job:
        """Comparing and checking read whole files, so they are done between transactions."""
        store, compared = self._store, dict[int, Comparison]()
        settings = store.settings.destinations
        strict = any(
            settings[name].forward_conflicts for name in self._route.destinations if name in settings
        )
        path = store.storage.read(self.key).path
        resend = Resend(store, self._instance, path, self._values["original_sha256"], strict)
        while True:
            with store.database.writing() as connection:
                known = self.versions(connection)
                if not (new := [each for each in known if each.number not in compared]):
                    if job := self._earlier_job(connection, known, compared):
                        break
                    return self._add_version(connection, known, compared)
            for version in new:
                compared[version.number] = resend.compare(version)
                self._patients[version.number] = version.patient_digest or _patient_of(store, version)
                if compared[version.number].is_same:
                    self._repair(version)
        deletions.discard(store, self.key)
        if job.instance.state is State.SUPERSEDED:
            return job
        if job.instance.state is State.CONFLICT and self._corrects(
            known, compared
        ):  # an earlier release held it
            actions.make_current(store, job.id)
        return actions.resume(store, job.id, self._route.destinations)

    def _corrects(self, known: list[StoredInstance], compared: dict[int, Comparison]) -> bool:
        """Whether it is a correction that does not go back to a patient who was already corrected."""
        first, patient = known[0], self._values["patient_digest"]
        earlier = {self._patients[each.number] for each in known if each.state is State.SUPERSEDED}
        goes_back = patient in earlier and patient != self._patients[first.number]
        return first.state.answers and compared[first.number].is_correction and not goes_back

    def _earlier_job(
        self, connection: Connection, known: list[StoredInstance], compared: dict[int, Comparison]
    ) -> Job | None:
        """A superseded version's job stands for the arrival only if that would not be served either."""
        first = known[0]
        stays_superseded = first.state.answers and not (
            compared[first.number].is_same or self._corrects(known, compared)
        )
        for version in (each for each in known if compared[each.number].is_same and each.has_original):
            job = queries.read(connection, version.id)
            if job and (
                stays_superseded if version.state is State.SUPERSEDED else self._may_share(connection, job)
            ):
                return job
        return None

    def _may_share(self, connection: Connection, job: Job) -> bool:
        """A destination that the earlier job lacks must not get what another rule made of the pixels."""
        route = self._route
        has_all = {each.destination for each in deliveries.read(connection, [job.id])[job.id]} >= {
            *route.destinations
        }
        is_alike = (job.base_profile, job.options) == (route.base_profile, dict(route.options))
        return job.request == route.request and (has_all or is_alike or job.fidelity == Fidelity.LOSSLESS)

    def _add_version(
        self, connection: Connection, known: list[StoredInstance], compared: dict[int, Comparison]
    ) -> Job:
        if not deletions.withdraw(connection, self.key):
            raise TimeoutError("comparing it with the stored instance took too long")
        if not known or not known[0].state.answers:  # the version that answered has been deleted
            return self.add_answering(connection)
        current, found, sender = known[0], compared[known[0].number], self._values["sender"]
        if found.is_correction and not self._corrects(known, compared):
            audit_log.add(connection, sender, "keep-correction", current.id)
            return self.add(connection, State.SUPERSEDED, found)
        if (current.is_held or not found.is_same) and not (found.is_correction or found.may_replace):
            return self.add(connection, State.DUPLICATE if found.is_same else State.CONFLICT, found)
        replaced = [current, *(each for each in known if each.state is State.DUPLICATE and not found.is_same)]
        versions.set_state(self._store, connection, replaced, State.SUPERSEDED)
        job = self.add_answering(connection, found)
        if found.is_correction:
            audit_log.add(connection, sender, "correct", job.id)
            for each in replaced:
                deliveries.withdraw(connection, each.id, self._route.destinations)
        if not found.is_same:
            audit_log.add(connection, sender, "supersede", current.id)
        return job

    def _repair(self, version: StoredInstance) -> None:
        """Check the files of a version with the arrival's content, and give it this copy if they fail."""
        while job := queries.job(self._store, version.id):
            with suppress(OvertakenError):
                return self._repair_job(job, job.instance.derived if version.derived_from else job.instance)
        return None

    def _repair_job(self, job: Job, stored: StoredInstance | None) -> None:
        store, sha256, actor = self._store, self._values["original_sha256"], self._values["sender"]
        files = stored.exact_files if stored else []
        damaged = [
            file
            for file in files
            if reading.condition(store, file) is not Condition.INTACT or file.damage is Condition.UNRESTORABLE
        ]
        if not damaged:
            return
        with store.disk.temporary_folder() as folder:
            copy = store.storage.read(self.key, folder).path
            if twin := next((file for file in damaged if file.sha256 == sha256), None):
                replacements.replace_with_copy(store, job, twin, copy, actor)
            elif len(damaged) == len(files) and stored is job.instance:
                replacements.replace_original(store, job, copy, actor)


def _patient_of(store: Store, version: StoredInstance) -> str | None:
    """For an instance that was stored before the catalog had its patient's digest."""
    with suppress(DamagedError, GoneError, DicomError), reading.attributes(store, version) as instance:
        return extraction.patient_digest(instance)
    return None


def _describe(instance: Instance, origin: Origin) -> dict[str, Any]:
    return extraction.catalog_columns(instance) | {
        "id": origin.job_id or uuid.uuid4().hex,
        "door": origin.channel,
        "sender": storable(origin.sender),
        "received_at": time.time(),
        "input_bytes": instance.size,
        "original_transfer_syntax": storable(instance.stored_syntax),
    }
