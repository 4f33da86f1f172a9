"""The database's clock. Leases and due times go by it, since the machines' own clocks may differ."""

import time

from sqlalchemy import Connection, text

# now() would give the start of the transaction, which may have waited for a lock since.
_SERVER_TIME = text("SELECT extract(epoch FROM clock_timestamp())::float8")


def now(connection: Connection) -> float:
    """Seconds since 1970. SQLite has no server and serves one machine, so its clock is that machine's."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(connection.execute(_SERVER_TIME).scalar_one())
