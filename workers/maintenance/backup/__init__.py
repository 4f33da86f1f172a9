"""Backups: a store's files under their own names, its database as a SQLite file, and a manifest."""


class BackupError(Exception):
    """A backup cannot be made or restored, for a reason that the operator must fix."""
