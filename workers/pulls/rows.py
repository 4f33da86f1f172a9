"""Changing a pull's row, and a study's together with its pull's sums. Use them in exclusive transactions."""

from collections import Counter

from sqlalchemy import Connection, bindparam, select, update

from workers.database.connection import now
from workers.database.tables import PULL_AMOUNTS, pull_studies, pulls
from workers.pulls.records import ACTIVE, Pull, PullState, PullStudy, StudyState

_READ = select(pulls).where(pulls.c.number == bindparam("key"))
_CHANGE = update(pulls).where(pulls.c.number == bindparam("key")).returning(pulls)
_CHANGE_STUDY = update(pull_studies).where(pull_studies.c.number == bindparam("key")).returning(pull_studies)


def read(connection: Connection, number: int) -> Pull:
    return Pull.of(connection.execute(_READ, {"key": number}).one())


def change(connection: Connection, pull: Pull, **values: object) -> Pull:
    return Pull.of(connection.execute(_CHANGE, {"key": pull.number} | values).one()) if values else pull


def change_study(connection: Connection, pull: Pull, study: PullStudy, **values: object) -> Pull:
    """Both must have been read in this transaction."""
    changed = PullStudy.of(connection.execute(_CHANGE_STUDY, {"key": study.number} | values).one())
    growth = _share(changed)
    growth.subtract(_share(study))
    return change(connection, pull, **{key: getattr(pull, key) + more for key, more in growth.items()})


def end_if_finished(connection: Connection, pull: Pull) -> Pull:
    if pull.state not in ACTIVE or pull.searching or pull.studies_done + pull.studies_failed < pull.studies:
        return pull
    error = None
    if pull.studies_failed:
        theirs = (pull_studies.c.pull == pull.number, pull_studies.c.state == StudyState.FAILED)
        reason = connection.scalar(select(pull_studies.c.reason).where(*theirs).limit(1))
        error = f"{pull.studies_failed:,} of {pull.studies:,} studies did not come whole; for one, {reason}"
    elif pull.search.is_incomplete:
        error = "the search may not have found every study; see its warnings"
    return end(connection, pull, PullState.FAILED if error else PullState.DONE, error)


def end(connection: Connection, pull: Pull, state: PullState, error: str | None = None) -> Pull:
    return change(connection, pull, state=state, error=error, waiting=None, finished_at=now(connection))


def _share(study: PullStudy) -> Counter[str]:
    share = Counter({name: getattr(study, name) for name in PULL_AMOUNTS})
    share.update(
        studies=int(study.state is not StudyState.UNMATCHED),
        studies_done=int(study.state is StudyState.DONE),
        studies_failed=int(study.state is StudyState.FAILED),
        studies_compressing=int(study.compressing),
    )
    return share
