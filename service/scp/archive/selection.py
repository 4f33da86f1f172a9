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


def keys_of(identifier: Identifier, root: Level) -> dict[str, str]:
    """Return the keys that choose the instances. Raises `RefusedError`.

    They are the unique keys, of which those of the levels above may be left out. An accession number may
    stand for a study's UID. It need not be unique, so a Patient ID counts beside it in either model.
    """
    level, named = identifier.level, identifier.named
    own = keys.UNIQUE[level]
    if level is Level.STUDY and own not in named and "AccessionNumber" in named:
        own, root = "AccessionNumber", Level.PATIENT
    keywords = [*(keys.UNIQUE[each] for each in Level if root <= each < level), own]
    given = {each: named[each] for each in keywords if each in named}
    if own not in given or any("*" in value or "?" in value for value in given.values()):
        raise RefusedError(Status.BAD_IDENTIFIER, f"it needs {own}, and takes no wildcards")
    if "PatientID" in given and "IssuerOfPatientID" in named:
        given["IssuerOfPatientID"] = named["IssuerOfPatientID"]
    return given


def instances(store: Store, given: dict[str, str]) -> list[StoredInstance]:
    """Return one for each UID, in the order in which they came. Raises `RefusedError` or `QueryError`."""
    keywords = (keys.UNIQUE[level] for level in (Level.STUDY, Level.SERIES, Level.INSTANCE))
    studies, series, uids = (matching.uid_list(keyword, given.get(keyword, "")) for keyword in keywords)
    among = []
    if indexed := {keyword: value for keyword, value in given.items() if keys.KEYS[keyword].vr != "UI"}:
        among.append(search.of_patient(store, indexed))
        if not backlog.is_empty(store):
            raise RefusedError(Status.CANNOT_COUNT, "stored instances are still being indexed; try later")
    found = resolver.find(store, studies, series, uids, *among, limit=MAX_INSTANCES + 1)
    if len(found) > MAX_INSTANCES:
        raise RefusedError(Status.CANNOT_COUNT, f"over {MAX_INSTANCES:,} instances match, the limit")
    return found
