"""The instances that a C-MOVE or C-GET names (PS3.4 C.4.2.2.1).

They come from the catalog, so that a study is whole even while the index is being built.
"""

from service.scp.archive.access import RefusedError, Status
from service.scp.archive.identifiers import Identifier
from workers.catalog import resolver
from workers.catalog.index import backlog, keys, matching, search
from workers.catalog.index.keys import Level
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store

MAX_INSTANCES = 0xFFFF
"""A response cannot count further."""


def unique_keys(identifier: Identifier, root: Level) -> dict[str, str]:
    """Those of the levels above may be left out. Raises `RefusedError`."""
    keywords = [keys.UNIQUE[level] for level in Level if root <= level <= identifier.level]
    given = {
        each: identifier.match[each] for each in keywords if identifier.match.get(each, "").strip("\\,* \0")
    }
    if keywords[-1] not in given or any("*" in value or "?" in value for value in given.values()):
        raise RefusedError(Status.BAD_IDENTIFIER, f"it needs {keywords[-1]}, and takes no wildcards")
    if "PatientID" in given and identifier.match.get("IssuerOfPatientID"):
        given["IssuerOfPatientID"] = identifier.match["IssuerOfPatientID"]
    return given


def instances(store: Store, given: dict[str, str]) -> list[StoredInstance]:
    """Return one for each UID, in the order in which they came. Raises `RefusedError` or `QueryError`."""
    keywords = (keys.UNIQUE[level] for level in (Level.STUDY, Level.SERIES, Level.INSTANCE))
    studies, series, uids = (matching.uid_list(keyword, given.get(keyword, "")) for keyword in keywords)
    among = []
    if patient := {
        keyword: value for keyword, value in given.items() if keys.KEYS[keyword].level is Level.PATIENT
    }:
        among.append(search.of_patient(store, patient))
        if not backlog.is_empty(store):
            raise RefusedError(Status.CANNOT_COUNT, "stored instances are still being indexed; try later")
    found = resolver.find(store, studies, series, uids, *among, limit=MAX_INSTANCES + 1)
    if len(found) > MAX_INSTANCES:
        raise RefusedError(Status.CANNOT_COUNT, f"over {MAX_INSTANCES:,} instances match, the limit")
    return found
