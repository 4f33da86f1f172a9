"""API tokens, dashboard sessions and login links.

All are long and random, so a plain SHA-256 keeps them safely in the database. The admin token that a start
writes is in its file alone: deleting the file revokes it, and no backup brings it back.
"""

import hashlib
import os
import secrets
import stat
import time
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from sqlalchemy import delete, insert, select

from workers import durable, logs
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.tables import sessions, tokens
from workers.storage import permissions

SESSION_SECONDS = 12 * 3600
LINK_SECONDS = 3600
ADMIN = "admin-token"
"""The name of the admin token, and of its file in the data folder."""
_SHORTEST_SECRET = 16


class Role(StrEnum):
    UPLOAD = "upload"
    READ = "read"
    ADMIN = "admin"

    def covers(self, needed: "Role") -> bool:
        return self in (Role.ADMIN, needed)


@dataclass(frozen=True)
class Token:
    name: str
    sha256: str
    role: Role
    created_at: float


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create(store: Store, name: str, role: Role, actor: str) -> str | None:
    """The secret, which cannot be had again; None if the name is taken."""
    secret = _new_secret()
    values = {"name": name, "sha256": digest(secret), "role": role, "created_at": time.time()}
    add = store.database.upsert(tokens).values(values).on_conflict_do_nothing().returning(tokens.c.name)
    with store.database.writing() as connection:
        if connection.execute(add).first() is None:
            return None
        audit_log.add(connection, actor, "create-token", name)
    return secret


def _new_secret() -> str:
    return f"pp_{secrets.token_urlsafe(32)}"


def admin_file(store: Store) -> Path:
    return store.disk.root / ADMIN


def admin(store: Store) -> Token | None:
    """Return the token in the data folder's file. None if that is missing, cut short or another user's."""
    file = admin_file(store)
    try:
        secret, written_at = file.read_text("ascii", "replace").strip(), file.stat().st_mtime
    except OSError:
        return None
    return Token(ADMIN, digest(secret), Role.ADMIN, written_at) if len(secret) >= _SHORTEST_SECRET else None


def provide_admin(store: Store) -> None:
    """Write an admin token into the data folder unless one is there, and close its file to all but its owner.

    The database's lock makes processes that start together, on any machine, agree on one token.
    """
    file = admin_file(store)
    with store.database.writing(exclusive=True) as connection:
        if file.exists() and not os.access(file, os.R_OK):
            logs.warning("the admin token is another user's, so this process cannot take it", file=str(file))
        elif admin(store) is None:
            unfinished = store.disk.scratch_path(".token")
            unfinished.touch(0o600, exist_ok=False)
            unfinished.write_text(f"{_new_secret()}\n")
            durable.move(unfinished, file)
            audit_log.add(connection, "service", "create-token", ADMIN)
    if not permissions.restrict(file, stat.S_IRWXG | stat.S_IRWXO):
        logs.warning("the admin token is open to other users, and cannot be closed", file=str(file))


def revoke(store: Store, name: str, actor: str) -> bool:
    """End a token. Its sessions and login links end with it, since each is checked against its token."""
    with store.database.writing() as connection:
        if name == ADMIN and admin_file(store).exists():
            admin_file(store).unlink()
            durable.sync(store.disk.root)
        elif not connection.execute(delete(tokens).where(tokens.c.name == name)).rowcount:
            return False
        audit_log.add(connection, actor, "revoke-token", name)
    return True


def listed(store: Store, sha256: str | None = None) -> list[Token]:
    """Return the tokens that `create` made, or the one with this digest."""
    query = select(tokens).where(*([tokens.c.sha256 == sha256] if sha256 else [])).order_by(tokens.c.name)
    with store.database.reading() as connection:
        return [
            Token(row.name, row.sha256, Role(row.role), row.created_at) for row in connection.execute(query)
        ]


def open_session(store: Store, token_sha256: str) -> str:
    secret = secrets.token_urlsafe(32)
    _add_session(store, digest(secret), token_sha256, SESSION_SECONDS)
    return secret


def open_link(store: Store, token_sha256: str) -> str:
    """Return a code for a login link. It works once, so it is worthless in a browser's history or a log."""
    code = secrets.token_urlsafe(24)
    _add_session(store, _link_key(code), token_sha256, LINK_SECONDS)
    return code


def use_link(store: Store, code: str) -> str | None:
    """Spend a login link's code, and return its token's digest. None if it is unknown, spent or too old."""
    valid = (sessions.c.sha256 == _link_key(code), sessions.c.expires_at > time.time())
    with store.database.writing() as connection:
        found: str | None = connection.scalar(
            delete(sessions).where(*valid).returning(sessions.c.token_sha256)
        )
    return found


def _link_key(code: str) -> str:
    """Links share the sessions' table. The prefix keeps a code from serving as a cookie."""
    return f"link-{digest(code)}"


def _add_session(store: Store, key: str, token_sha256: str, seconds: float) -> None:
    now = time.time()
    values = {"sha256": key, "token_sha256": token_sha256, "expires_at": now + seconds}
    with store.database.writing() as connection:
        connection.execute(delete(sessions).where(sessions.c.expires_at < now))
        connection.execute(insert(sessions).values(values))


def token_of_session(store: Store, secret: str) -> str | None:
    """The token's digest."""
    valid = (sessions.c.sha256 == digest(secret), sessions.c.expires_at > time.time())
    with store.database.reading() as connection:
        found: str | None = connection.scalar(select(sessions.c.token_sha256).where(*valid))
    return found


def close_session(store: Store, secret: str) -> None:
    with store.database.writing() as connection:
        connection.execute(delete(sessions).where(sessions.c.sha256 == digest(secret)))
