"""When a pull must wait, so as not to get in the way at the peer or here."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import Select, select

from workers.catalog.store import Store
from workers.database.tables import deliveries, jobs
from workers.forwarding.records import DeliveryState
from workers.jobs.records import JobState
from workers.settings import hours
from workers.settings.remote import Peer
from workers.storage.disk import MB


def cause_to_stop(store: Store, peer: Peer) -> str | None:
    """This ends even the studies in progress."""
    if not hours.allow(peer.pull_hours, datetime.now()):
        return f"it is outside the peer's pull_hours, {', '.join(peer.pull_hours)}"
    least_mb = store.settings.limits.min_free_mb + store.settings.limits.pull_reserve_mb
    if store.disk.free_bytes() < least_mb * MB:
        return f"the disk has less than {least_mb:,.0f} MB free, which is kept for the scanners"
    return None


def cause_to_wait(store: Store, destinations: Collection[str]) -> str | None:
    most = store.settings.limits.pull_max_backlog
    backlogs: dict[str, Select[tuple[int]]] = {
        "jobs are queued": select(jobs.c.number).where(jobs.c.state == JobState.QUEUED)
    }
    for name in destinations:
        waiting = (deliveries.c.state == DeliveryState.PENDING, deliveries.c.destination == name)
        backlogs[f"deliveries wait for {name}"] = select(deliveries.c.number).where(*waiting)
    with store.database.reading() as connection:
        for what, query in backlogs.items():
            if connection.execute(query.offset(most - 1).limit(1)).first():
                return f"{most:,} or more {what}"
    return None
