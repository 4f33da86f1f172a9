"""The totals of done jobs, period by period."""

from collections.abc import Sequence

from sqlalchemy import case, func, literal_column, select

from workers.catalog.store import Store
from workers.database.tables import totals
from workers.reporting.statistics import Total


def sums(store: Store, starts: Sequence[int]) -> list[Total]:
    """Keyed by modality, profile and the index of the period, which lasts until the next one starts."""
    latest_first = [(totals.c.hour >= start, index) for index, start in enumerate(starts)][::-1]
    keys = (totals.c.modality, totals.c.profile)
    amounts = [func.sum(column) for column in totals.columns if not column.primary_key]
    query = select(*keys, case(*latest_first).label("period"), *amounts).where(totals.c.hour >= starts[0])
    with store.database.reading() as connection:
        rows = connection.execute(query.group_by(*keys, literal_column("period"))).all()
    return [Total.of(row) for row in rows]
