"""The part of an audit that a checksum cannot do: compacted originals are rebuilt."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace

from workers.catalog import originals
from workers.catalog.integrity import Condition, Finding
from workers.catalog.store import Store
from workers.jobs import queries
from workers.sandbox.process import Sandbox


def checked(store: Store, findings: Iterable[Finding]) -> Iterator[Finding]:
    """The same findings, except for an intact result from which its original no longer comes."""
    with closing(Sandbox("workers.pipeline.restore")) as sandbox:
        for finding in findings:
            job = queries.job(store, finding.job_id or "") if finding.condition is Condition.INTACT else None
            if job and job.is_compacted and job.result_file == finding.file:
                found = originals.rebuilt_condition(store, job, sandbox)
                if found is not Condition.MISSING:  # it was there a moment ago, so retention has been at it
                    yield replace(finding, condition=found)
            else:
                yield finding
