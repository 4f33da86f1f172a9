"""Copies that a destination gives back to be compared. They go to a scratch folder, and are no arrivals.

A copy that comes by C-MOVE reaches the listener, which learns from `awaited_copies` where to put it.
"""

import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from sqlalchemy import bindparam, delete, select

from workers.catalog.store import Store
from workers.database.connection import now, storable
from workers.database.tables import awaited_copies, deliveries
from workers.forwarding.records import Delivery
from workers.net.dimse.messages import Request
from workers.net.retrieval.source import Refusal, Sink

PATTERN = "*.dcm"
"""The whole copies in a folder."""
_NO_ROOM = Refusal(0xA700, "the copy could not be written to the data folder's scratch")
_LATE_SECONDS = 3600
"""For this long a copy may still come, also if the process that asked for it has been killed."""
_CHECK_ROOM_BYTES = 32 << 20
_AWAITED = (
    select(awaited_copies, deliveries.c.destination, deliveries.c.lease_until)
    .join_from(awaited_copies, deliveries)
    .where(awaited_copies.c.sop_instance_uid == bindparam("uid"))
)


class CopySink:
    """Writes one copy into a folder. It may use the room that intake leaves, since it is to free more."""

    def __init__(self, store: Store, folder: Path) -> None:
        self._disk, self._path = store.disk, folder / f"{uuid.uuid4().hex}.partial"
        self._size, self._has_failed = 0, False

    def write(self, data: bytes | memoryview) -> None:
        before, self._size = self._size, self._size + len(data)
        if self._size // _CHECK_ROOM_BYTES > before // _CHECK_ROOM_BYTES:
            self._has_failed |= not self._disk.has_room_to_work(_CHECK_ROOM_BYTES)
        if not self._has_failed:
            try:
                with self._path.open("ab") as file:
                    file.write(data)
            except OSError:
                self._has_failed = True

    def finish(self) -> Refusal | None:
        with suppress(OSError):
            if not self._has_failed:
                self._path.rename(self._path.with_suffix(".dcm"))
                return None
        return _NO_ROOM

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


class _LateSink:
    """Passes over a copy that nobody waits for any more."""

    def write(self, data: bytes | memoryview) -> None:
        """Nothing is kept."""

    def finish(self) -> Refusal | None:
        return Refusal(0xA700, "it came too late to be compared")

    def close(self) -> None:
        """Nothing is held."""


def expect(store: Store, wanted: Mapping[str, Delivery], folder: Path) -> set[str]:
    """Have the listener put copies with these UIDs into `folder`. Return the UIDs for which it will.

    A UID is awaited from one destination at a time, so that no copy is taken for another destination's.
    """
    with store.database.writing(synced=False) as connection:
        moment = now(connection)
        is_read = select(deliveries.c.number).where(
            deliveries.c.number == awaited_copies.c.delivery,
            deliveries.c.lease_until > moment,
            deliveries.c.number.not_in([each.number for each in wanted.values()]),
        )
        is_over = awaited_copies.c.sop_instance_uid.in_(wanted) | (
            awaited_copies.c.asked_at < moment - _LATE_SECONDS
        )
        connection.execute(delete(awaited_copies).where(is_over, ~is_read.exists()))
        rows = [
            {"sop_instance_uid": uid, "delivery": each.number, "folder": folder.name, "asked_at": moment}
            for uid, each in wanted.items()
        ]
        add = store.database.upsert(awaited_copies).values(rows).on_conflict_do_nothing()
        return set(connection.scalars(add.returning(awaited_copies.c.sop_instance_uid)))


def forget(store: Store, uids: Collection[str], folder: Path) -> None:
    """From now on an instance with one of these UIDs is an arrival like any other."""
    with store.database.writing(synced=False) as connection:
        ours = (awaited_copies.c.sop_instance_uid.in_(uids), awaited_copies.c.folder == folder.name)
        connection.execute(delete(awaited_copies).where(*ours))


def sink_for(store: Store, calling_ae: str, request: Request) -> Sink | None:
    """Return where a C-STORE goes if it answers a C-MOVE of ours, or None if it is an arrival.

    A scanner may send a correction while its UID is awaited. So a copy must come as part of a C-MOVE, or from
    the destination's AE title, since not every PACS names the C-MOVE's originator.
    """
    destinations = store.settings.destinations
    senders = [name for name, each in destinations.items() if each.ae_title.upper() == calling_ae.upper()]
    if not (senders or request.is_for_move):
        return None
    with store.database.reading() as connection:
        row = connection.execute(_AWAITED, {"uid": storable(request.sop_instance_uid)}).first()
        moment = now(connection)
    if row is None or (row.asked_at < moment - _LATE_SECONDS and (row.lease_until or 0) < moment):
        return None
    folder = store.disk.scratch / row.folder
    if (row.lease_until or 0) > moment and folder.is_dir() and (not senders or row.destination in senders):
        return CopySink(store, folder)
    return _LateSink() if request.is_for_move else None
