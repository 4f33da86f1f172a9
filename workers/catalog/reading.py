"""Which file to read, and reading it checked. Nothing else opens a stored file.

A file that fails its checksum is recorded as damaged, and the instance's other file is read in its place.
`original` and `cached` read the cache of originals. All else goes by the stored files, as evidence must.
"""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from workers import durable, logs
from workers.catalog import changes, damage, resolver
from workers.catalog.records import Condition, StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.pipeline.models.report import Fingerprint
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox
from workers.storage.base import LocalFile, job_id_of

T = TypeVar("T")
_TRUSTED_SECONDS = 3600
"""A file that nothing has touched is hashed again after this long, since a disk may decay under it."""
_MOST_TRIES = 5
_NOT_THE_FILES_FAULT = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class DamagedError(Exception):
    """A stored file is not what was stored."""

    def __init__(self, file: StoredFile, condition: Condition) -> None:
        super().__init__(
            f"the stored {file.role} is {condition}, and so is not served; "
            "send the instance again, or run pacspress audit --repair-from BACKUP"
        )
        self.file, self.condition = file, condition


class GoneError(Exception):
    """Retention has deleted what is to be read."""


def checked(store: Store, file: StoredFile, folder: Path | None = None) -> LocalFile:
    """Return a stored file that has its checksum, as `Storage.read` does. Raises `DamagedError`."""
    return _checked(store, file, folder, lambda local: _checksum(local, folder))


def cached(store: Store, instance: StoredInstance, folder: Path | None = None) -> LocalFile | None:
    """Return a compacted instance's original, if the cache has it. A bad one is dropped, and is no damage."""
    cache, result = store.disk.cache, instance.result
    if not (instance.compacted and result and (local := cache.read(result.key, folder))):
        return None
    try:
        if _checksum(local, folder) == instance.original_sha256:
            return local
    except OSError as error:
        if error.errno in (errno.ENOENT, *_NOT_THE_FILES_FAULT):
            return None
    logs.info("a cached original was not sound, and is dropped", job=job_id_of(result.key))
    cache.discard(result.key)
    return None


def keep_in_cache(store: Store, instance: StoredInstance, path: Path) -> None:
    """Cache a compacted instance's original, unless its result has been deleted meanwhile."""

    def is_stored() -> bool:
        now = resolver.again(store, instance)
        return bool(now and now.result and result and now.result.key == result.key)

    if result := instance.result:
        store.disk.cache.put(path, result.key, is_stored)


def condition(store: Store, file: StoredFile, sha256: Callable[[Path], str] = durable.sha256_of) -> Condition:
    """Read a file whole, now, and record how it is. One that the catalog no longer names is `missing`."""
    try:
        _checked(store, file, None, lambda local: sha256(local.path))
    except DamagedError as error:
        return error.condition
    return Condition.INTACT


def following(store: Store, instance: StoredInstance, read: Callable[[StoredInstance], T]) -> T:
    """Return `read(instance)`. If a file turns out to be damaged or replaced, try again with what is left."""
    for _ in range(_MOST_TRIES):
        try:
            return read(instance)
        except (DamagedError, FileNotFoundError) as error:
            now = resolver.again(store, instance)
            if now and isinstance(error, DamagedError):  # the record of it may not have been written
                now = now.with_damage(error.file.key, error.condition)
            # A cached original may vanish while the instance's own files stay as they are.
            is_uncached = instance.compacted and isinstance(error, FileNotFoundError)
            if now is None or (now.files == instance.files and not is_uncached):
                raise
            instance = now
    return read(instance)


def exact(store: Store, instance: StoredInstance, folder: Path | None = None) -> LocalFile:
    """Return a sound file with the instance's pixels and UID. It may be in the archive syntax.

    Raises `DamagedError` or `GoneError`.
    """

    return following(store, instance, lambda now: checked(store, best_file(now), folder))


def best_file(instance: StoredInstance) -> StoredFile:
    """Return the file to read for an instance's pixels. Raises `GoneError`."""
    if not instance.exact_files:
        raise GoneError("the instance's files have been deleted by the retention rule")
    return instance.exact_files[0]


def is_readable(store: Store, instance: StoredInstance) -> bool:
    """Return whether `exact` finds a file."""
    with suppress(DamagedError, GoneError):
        return bool(exact(store, instance))
    return False


def attributes(store: Store, instance: StoredInstance) -> Instance:
    """Open a sound file of the instance for its attributes. Raises as `exact` does, or `DicomError`."""
    return following(
        store, instance, lambda now: Instance(exact(store, now).path, scratch=store.disk.scratch)
    )


def original(
    store: Store, instance: StoredInstance, sandbox: Sandbox, folder: Path, *, use_cache: bool = True
) -> Path:
    """Put the very bytes that came in into `folder`. Raises `DamagedError` or `GoneError`.

    Without `use_cache`, success shows that the stored files give them.
    """

    def read(instance: StoredInstance) -> Path:
        file, result = instance.original, instance.result
        if result and instance.compacted:
            if use_cache and (local := cached(store, instance, folder)):
                return local.path
            path = _rebuilt(store, instance, result, sandbox, folder)
            if use_cache:
                keep_in_cache(store, instance, path)
            return path
        if file is None:
            raise GoneError("the original has been deleted by the retention rule")
        if result and result.is_sound and not file.is_sound:
            with suppress(RestoreError):  # not every result holds its original
                return rebuild(sandbox, checked(store, result, folder).path, folder, instance.original_sha256)
        return checked(store, file, folder).path

    return following(store, instance, read)


@contextmanager
def opened_original(
    store: Store, instance: StoredInstance, sandbox: Sandbox, *, use_cache: bool = True
) -> Iterator[Path]:
    """As `original`, in a folder that is deleted when the block ends."""
    with store.disk.temporary_folder(instance.input_bytes) as folder:
        yield original(store, instance, sandbox, folder, use_cache=use_cache)


def fingerprint(store: Store, instance: StoredInstance, sandbox: Sandbox) -> Fingerprint:
    """Return the instance's fingerprint. One that the catalog lacks is taken from a file, and recorded."""
    if instance.fingerprint:
        return instance.fingerprint
    with store.disk.temporary_folder(instance.input_bytes) as folder:
        try:
            path = original(store, instance, sandbox, folder, use_cache=False)
        except (DamagedError, GoneError):
            path = exact(store, instance, folder).path
        found = isolated.fingerprint(sandbox, path)
    with store.database.writing(synced=False) as connection:
        changes.note_fingerprint(connection, instance, found)
    return found


def rebuild(sandbox: Sandbox, result: Path, folder: Path, sha256: str) -> Path:
    """Rebuild an original from a result. Raises `RestoreError` unless it then has this checksum."""
    (output := folder / "original.dcm").unlink(missing_ok=True)  # the cache may have a link to an earlier one
    try:
        isolated.restore_original(sandbox, result, output)
    except DicomError as error:
        raise RestoreError(f"the result cannot be read: {error}") from error
    if durable.sha256_of(output) != sha256:
        raise RestoreError("what the result rebuilds does not have the original's checksum")
    return output


def _rebuilt(
    store: Store, instance: StoredInstance, result: StoredFile, sandbox: Sandbox, folder: Path
) -> Path:
    try:
        path = rebuild(sandbox, checked(store, result, folder).path, folder, instance.original_sha256)
    except RestoreError as error:
        damage.note(store, result, Condition.UNRESTORABLE)
        raise DamagedError(result, Condition.UNRESTORABLE) from error
    damage.note(store, result, Condition.INTACT)
    return path


def _checked(
    store: Store, file: StoredFile, folder: Path | None, sha256: Callable[[LocalFile], str]
) -> LocalFile:
    try:
        local = store.storage.read(file.key, folder)
        found = Condition.INTACT if file.sha256 in (None, sha256(local)) else Condition.CHANGED
    except OSError as error:
        if error.errno in _NOT_THE_FILES_FAULT:
            raise
        found = Condition.MISSING if isinstance(error, FileNotFoundError) else Condition.UNREADABLE
    if found is not Condition.INTACT or not file.is_sound:
        damage.note(store, file, found)
    if found is not Condition.INTACT:
        raise DamagedError(file, found)
    return local


def _checksum(local: LocalFile, folder: Path | None) -> str:
    """A file that is read into a folder is always hashed."""
    return durable.sha256_of(local.path) if folder else _sha256(local, time.monotonic() // _TRUSTED_SECONDS)


@lru_cache(maxsize=20_000)
def _sha256(local: LocalFile, _hour: float) -> str:
    """A viewer asks for one file hundreds of times, frame by frame."""
    return durable.sha256_of(local.path)
