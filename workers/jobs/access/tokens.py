"""API tokens and dashboard sessions. Both are long and random, so a plain SHA-256 keeps them safely."""

import hashlib
import secrets
import time
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import delete, insert, select

from workers.jobs.access import audit_log
from workers.jobs.database.tables import sessions, tokens
from workers.jobs.storage.store import Store

SESSION_SECONDS = 12 * 3600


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
    secret = f"pp_{secrets.token_urlsafe(32)}"
    values = {"name": name, "sha256": digest(secret), "role": role, "created_at": time.time()}
    add = store.database.upsert(tokens).values(values).on_conflict_do_nothing().returning(tokens.c.name)
    with store.database.writing() as connection:
        if connection.execute(add).first() is None:
            return None
        audit_log.add(connection, actor, "create-token", name)
    return secret


def revoke(store: Store, name: str, actor: str) -> bool:
    """Its sessions end with it, since each is checked against its token."""
    with store.database.writing() as connection:
        if not connection.execute(delete(tokens).where(tokens.c.name == name)).rowcount:
            return False
        audit_log.add(connection, actor, "revoke-token", name)
    return True


def listed(store: Store, sha256: str | None = None) -> list[Token]:
    query = select(tokens).where(*([tokens.c.sha256 == sha256] if sha256 else [])).order_by(tokens.c.name)
    with store.database.reading() as connection:
        return [
            Token(row.name, row.sha256, Role(row.role), row.created_at) for row in connection.execute(query)
        ]


def open_session(store: Store, token_sha256: str) -> str:
    secret, now = secrets.token_urlsafe(32), time.time()
    values = {"sha256": digest(secret), "token_sha256": token_sha256, "expires_at": now + SESSION_SECONDS}
    with store.database.writing() as connection:
        connection.execute(delete(sessions).where(sessions.c.expires_at < now))
        connection.execute(insert(sessions).values(values))
    return secret


def token_of_session(store: Store, secret: str) -> str | None:
    """The token's digest."""
    valid = (sessions.c.sha256 == digest(secret), sessions.c.expires_at > time.time())
    with store.database.reading() as connection:
        found: str | None = connection.scalar(select(sessions.c.token_sha256).where(*valid))
    return found


def close_session(store: Store, secret: str) -> None:
    with store.database.writing() as connection:
        connection.execute(delete(sessions).where(sessions.c.sha256 == digest(secret)))
