"""Deleting files, only by the site's rule and only on evidence that another copy exists."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import ColumnElement, Connection, and_, case, delete, func, or_, select, true, update

from workers.catalog import changes, deletions, reading, resolver
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import IS_HELD, Condition, FileRole, Flag, State, StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import audit_log, tables
from workers.database.tables import deliveries, files, instances, jobs, removed_deliveries
from workers.dicom.errors import DicomError
from workers.forwarding import evidence, given_commitments, read_backs
from workers.forwarding.deliveries import read as read_deliveries
from workers.forwarding.records import Delivery, DeliveryState, ReadBack
from workers.jobs.records import SELECTED, Job, JobState
from workers.pipeline.models.report import Fidelity, Outcome
from workers.sandbox.process import Sandbox, SandboxError
from workers.settings.store import StoreSettings

DAY_SECONDS = 86_400
_BATCH = 200
"""Jobs in one transaction: few enough that a sender, who waits for it on SQLite, does not notice."""
_SEARCHED = 5000
"""Rows that one query looks through, so that none holds a connection for long."""
_owner = instances.alias("owner")


def apply(store: Store) -> int:
    """Delete the files that the site's rules allow. Return the number of jobs that lost one.

    Where a destination's copy must be read back first, its forwarder is asked to, and a later call deletes.
    """
    rules, count = store.settings.retention, 0
    for days, keep_result in ((rules.results_days, False), (rules.originals_days, True)):
        if days is not None:
            rule = _Rule(store.settings, store.database.now(), days * DAY_SECONDS, keep_result)
            for batch in _with_files(store, *_candidates(store, rule)):
                count += _delete(store, _choose(store, batch, rule), rule)
                deletions.purge(store)
    return count


def remove_old_jobs(store: Store) -> int:
    """Remove old jobs whose files are gone, and return how many. Totals, UIDs and digests stay."""
    if (days := store.settings.retention.jobs_days) is None:
        return 0
    cutoff, count, after = store.database.now() - days * DAY_SECONDS, 0, 0
    with store.database.reading() as connection:
        # As an expression, the number leaves the planner the index of times, so younger jobs are not read.
        last = connection.scalar(select(func.max(jobs.c.number + 0)).where(jobs.c.created_at <= cutoff)) or 0
    removable = select(jobs.c.id, jobs.c.number).join(instances).order_by(jobs.c.number)
    removable = removable.where(jobs.c.number <= last, *_removable(cutoff))
    while True:
        with store.database.reading() as connection:
            batch = connection.execute(removable.where(jobs.c.number > after).limit(_BATCH)).all()
        if not batch:
            return count
        after = batch[-1].number
        again = removable.where(jobs.c.number.in_([job.number for job in batch]))
        with store.database.writing() as connection:
            if ids := connection.scalars(again.with_for_update(of=jobs, skip_locked=True)).all():
                given_commitments.remember_copies(store, connection, ids)
                remove_jobs(store, connection, ids)
                audit_log.add(connection, "retention", "delete-jobs", f"{len(ids)} jobs")
        count += len(ids)


def _with_files(store: Store, *conditions: ColumnElement[bool]) -> Iterator[list[Job]]:
    """Going by the files, it never reads the jobs that retention has already dealt with."""
    owners = select(files.c.instance, func.coalesce(_owner.c.derived_from, _owner.c.number)).join_from(
        files, _owner
    )
    owners, after = owners.where(files.c.role != FileRole.MASK).order_by(files.c.instance).limit(_SEARCHED), 0
    while True:
        with store.database.reading() as connection:
            if not (rows := connection.execute(owners.where(files.c.instance > after)).all()):
                return
            after, numbers = rows[-1][0], {row[1] for row in rows}
            found = connection.scalars(
                select(jobs.c.number).join(instances).where(jobs.c.number.in_(numbers), *conditions)
            ).all()
        for at in range(0, len(found), _BATCH):
            with store.database.reading() as connection:
                batch = list(
                    map(
                        Job.of, connection.execute(SELECTED.where(jobs.c.number.in_(found[at : at + _BATCH])))
                    )
                )
            yield batch


def _candidates(store: Store, rule: "_Rule") -> list[ColumnElement[bool]]:
    """Lets the database pass over most jobs that must stay. It is `_Rule.verdict` that decides."""
    original = select(files.c.key).where(files.c.instance == jobs.c.number, files.c.role == FileRole.ORIGINAL)
    has_two_files = [jobs.c.outcome == Outcome.COMPRESSED, original.exists()] if rule.keep_result else []
    # A PACS answers "stored" to a UID that it already has, and may drop the instance; so a conflict stays.
    unambiguous = instances.c.flag.is_distinct_from(Flag.UID_CONFLICT)
    own = select(deliveries.c.number).where(deliveries.c.instance_id == jobs.c.id)
    being_read = [name for name, each in store.settings.destinations.items() if each.read_back]
    taken = and_(
        deliveries.c.state.in_(evidence.TAKEN),
        deliveries.c.confirmed.is_not(False),
        deliveries.c.delivered_at <= rule.cutoff,
        or_(deliveries.c.read_back_due_at.is_(None), deliveries.c.destination.not_in(being_read)),
    )
    all_taken = and_(own.exists(), ~own.where(case((taken, 0), else_=1) == 1).exists())
    state = instances.c.state + ""
    is_old = (jobs.c.state + "" == JobState.DONE, jobs.c.finished_at <= rule.cutoff, state != State.DELETED)
    is_spare = or_(jobs.c.parent_id.is_not(None), state == State.SUPERSEDED)
    return [*is_old, *has_two_files, unambiguous, or_(is_spare, all_taken), ~rule.is_committed_to]


@dataclass(frozen=True)
class _Verdict:
    """What a rule makes of one job."""

    may_delete: bool = False
    unread: Sequence[Delivery] = ()
    """The deliveries that must be read back first."""
    useless: Mapping[int, str] = field(default_factory=dict)
    """By number, the deliveries whose copies would let the files go, and why they do not count."""


@dataclass(frozen=True)
class _Rule:
    """`originals_days` or `results_days`, at one moment."""

    settings: StoreSettings
    now: float
    seconds: float
    keep_result: bool

    @property
    def cutoff(self) -> float:
        return self.now - self.seconds

    @property
    def is_committed_to(self) -> ColumnElement[bool]:
        """That the rule would take the last exact file of what we have committed to as an archive."""
        loses_exact = jobs.c.fidelity != Fidelity.LOSSLESS if self.keep_result else true()
        return and_(jobs.c.parent_id.is_(None), loses_exact, given_commitments.KEEPS_FILES)

    def verdict(self, job: Job, sent_to: Sequence[Delivery], answering: StoredInstance | None) -> _Verdict:
        if job.parent_id is not None:  # a copy of another job's original, and so nobody's only one
            return _Verdict(True)
        if job.instance.state is State.SUPERSEDED:
            return _Verdict(self._follows(job, sent_to, answering))
        taken_at = {each.number: evidence.taken_at(self.settings, each) for each in sent_to}
        if not sent_to or any(at is None or at > self.cutoff for at in taken_at.values()):
            return _Verdict()
        useless = {each.number: cause for each in sent_to if (cause := self._why_useless(job, each))}
        counted = [each for each in sent_to if each.number not in useless]
        if not (counted and self._leaves_a_copy(job, counted)):
            return _Verdict(useless=useless if self._leaves_a_copy(job, sent_to) else {})
        unread = [each for each in counted if not self._is_proved(each, taken_at[each.number] or 0)]
        return _Verdict(not unread, unread)

    def _follows(self, job: Job, sent_to: Sequence[Delivery], answering: StoredInstance | None) -> bool:
        """Return whether the rule has deleted the version that took a superseded one's place and pixels."""
        if answering is None or any(each.state is DeliveryState.PENDING for each in sent_to):
            return False
        has_gone = not answering.has_original if self.keep_result else not answering.is_held
        is_same = job.instance.pixels_digest == answering.pixels_digest is not None
        return has_gone and is_same

    def _why_useless(self, job: Job, delivery: Delivery) -> str | None:
        if evidence.is_sender(self.settings, job.instance, delivery.destination):
            return "it sent us the instance, and may rely on our copy; add another destination"
        if delivery.destination not in self.settings.destinations:
            return "it has left the configuration, so it cannot be asked; put it back, or send to another"
        return None

    def _leaves_a_copy(self, job: Job, sent_to: Sequence[Delivery]) -> bool:
        copies = [
            sent.fidelity
            for delivery in sent_to
            for sent in delivery.sent
            if not sent.omitted and _keeps_streams(job, sent.transfer_syntax)
        ]
        if self.keep_result and job.fidelity and _keeps_streams(job, job.transfer_syntax):
            copies.append(Fidelity(job.fidelity))
        return bool(copies) if self.settings.retention.after_loss else Fidelity.LOSSLESS in copies

    def _is_proved(self, delivery: Delivery, taken_at: float) -> bool:
        """A copy proves something only if it was read lately, and after this rule's time had come."""
        if not evidence.needs_read_back(self.settings, delivery):
            return True
        earliest = max(taken_at + self.seconds, self.now - DAY_SECONDS)
        return delivery.read_back is ReadBack.MATCHED and (delivery.read_back_at or 0) >= earliest


def _choose(store: Store, batch: Sequence[Job], rule: _Rule) -> list[tuple[Job, list[Delivery]]]:
    """Return the jobs whose files may go now, and ask for the read-backs that the others wait for."""
    held = [job for job in batch if job.state is JobState.DONE and job.instance.is_held]
    _digest_superseded(store, held)
    with store.database.reading() as connection:
        sent_to = read_deliveries(connection, [job.id for job in held])
        verdicts = [rule.verdict(job, sent_to[job.id], _answering(connection, job)) for job in held]
    read_backs.ask(store, [each for verdict in verdicts for each in verdict.unread])
    known = {each.number: each.read_back_cause for own in sent_to.values() for each in own}
    useless = {number: cause for verdict in verdicts for number, cause in verdict.useless.items()}
    read_backs.skip(store, {number: cause for number, cause in useless.items() if cause != known[number]})
    return [
        (job, sent_to[job.id])
        for job, verdict in zip(held, verdicts, strict=True)
        if verdict.may_delete and job.instance.state is not State.DELETED
        if not rule.keep_result or (job.result and reading.condition(store, job.result) is Condition.INTACT)
    ]


def _digest_superseded(store: Store, held: Sequence[Job]) -> None:
    """Record the digests that superseded versions lack, as an earlier release's do, for the next pass."""
    superseded = (job.instance for job in held if job.instance.state is State.SUPERSEDED)
    lacking = [each for each in superseded if not each.fingerprint]
    if readable := [each for each in lacking if any(file.is_sound for file in each.exact_files)]:
        with Sandbox() as sandbox:
            for instance in readable:
                with suppress(DamagedError, GoneError, DicomError, SandboxError):
                    reading.fingerprint(store, instance, sandbox)


def _answering(connection: Connection, job: Job) -> StoredInstance | None:
    """Return the version that has taken the place of a superseded job's instance."""
    if job.instance.state is not State.SUPERSEDED:
        return None
    versions = resolver.versions(connection, job.instance.sop_instance_uid)
    return next((each for each in versions if each.state.answers), None)


def _delete(store: Store, chosen: Sequence[tuple[Job, list[Delivery]]], rule: _Rule) -> int:
    if not chosen:
        return 0
    with store.database.writing() as connection:
        # Only those that are still as they were judged, under their locks: a retry may have come since.
        lock = select(jobs.c.id).where(jobs.c.id.in_([job.id for job, _ in chosen]))
        ids = connection.scalars(lock.with_for_update(skip_locked=True)).all()
        unchanged = SELECTED.where(jobs.c.id.in_(ids), ~rule.is_committed_to)
        now = {job.id: job for job in map(Job.of, connection.execute(unchanged))}
        theirs = read_deliveries(connection, ids)
        same = [
            job.instance for job, sent_to in chosen if (now.get(job.id), theirs[job.id]) == (job, sent_to)
        ]
        if not same:
            return 0
        if rule.keep_result:
            changes.drop_files(store, connection, [each.original for each in same if each.original])
        else:
            changes.drop_all_files(store, connection, same)
        connection.execute(
            update(jobs).where(jobs.c.number.in_([each.number for each in same])).values(to_compact=False)
        )
        audit_log.add(
            connection,
            "retention",
            "delete-original" if rule.keep_result else "delete-files",
            *(each.id for each in same),
        )
    return len(same)


def _keeps_streams(job: Job, transfer_syntax: str | None) -> bool:
    """What came as video may hold more than its frames, so a decoded copy never stands for it."""
    return (
        job.instance.original_transfer_syntax not in syntaxes.VIDEO
        or transfer_syntax == job.instance.original_transfer_syntax
    )


def _removable(cutoff: float) -> list[ColumnElement[bool]]:
    marked = select(tables.destinations.c.name).where(tables.destinations.c.marked_folder.is_not(None))
    is_needed = or_(
        deliveries.c.state == DeliveryState.PENDING,
        deliveries.c.commitment_due_at.is_not(None),
        deliveries.c.delivered_at > cutoff,
        # Until a folder has its marker, only release 0.1.0's deliveries tell that it was once there.
        and_(
            deliveries.c.state == DeliveryState.DELIVERED,
            deliveries.c.confirmed.is_(None),
            deliveries.c.destination.not_in(marked),
        ),
    )
    # Inside CASE, these conditions cannot tempt the planner away from the index of instances.
    needed = select(deliveries.c.number).where(
        deliveries.c.instance_id == jobs.c.id, case((is_needed, 1), else_=0) == 1
    )
    # Whoever settles a conflict needs the jobs of both versions.
    conflicts = select(_owner.c.sop_instance_uid).where(_owner.c.flag == Flag.UID_CONFLICT)
    is_old = (jobs.c.state == JobState.DONE, jobs.c.finished_at <= cutoff)
    return [*is_old, ~IS_HELD, ~needed.exists(), instances.c.sop_instance_uid.not_in(conflicts)]


def remove_jobs(store: Store, connection: Connection, ids: Sequence[str]) -> None:
    """Remove jobs with their deliveries. The destinations' counts stay."""
    theirs = deliveries.c.instance_id.in_(ids)
    counts = Counter(
        map(tuple, connection.execute(select(deliveries.c.destination, deliveries.c.state).where(theirs)))
    )
    add = store.database.upsert(removed_deliveries)
    summed = {"deliveries": removed_deliveries.c.deliveries + add.excluded.deliveries}
    add = add.on_conflict_do_update(index_elements=list(removed_deliveries.primary_key), set_=summed)
    for (name, state), count in sorted(counts.items()):
        connection.execute(add, {"destination": name, "state": state, "deliveries": count})
    of_theirs = tables.commitments.c.delivery.in_(select(deliveries.c.number).where(theirs))
    connection.execute(delete(tables.commitments).where(of_theirs))
    for column in (
        deliveries.c.instance_id,
        tables.instance_references.c.instance_id,
        tables.compactions.c.job_id,
        jobs.c.id,
    ):
        connection.execute(delete(column.table).where(column.in_(ids)))
    numbers = connection.scalars(select(instances.c.number).where(instances.c.id.in_(ids))).all()
    forgotten = dict.fromkeys(("accession_number", "study_description", "sender"), "")
    connection.execute(
        update(instances)
        .where(instances.c.number.in_(numbers) | instances.c.derived_from.in_(numbers))
        .values(forgotten)
    )
