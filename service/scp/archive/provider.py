"""Checks a peer's right to a request, reads its data set, and answers whatever refuses it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import TypeVar

from pydicom.dataset import Dataset
from pynetdicom import dsutils
from sqlalchemy.exc import DBAPIError

from service.config.model import Config
from service.config.routing import Sender
from service.intake import statuses
from service.scp.archive import access, commitment, retrieve
from service.scp.archive.access import MODELS, RefusedError, Status
from service.scp.archive.calls import Call
from service.scp.archive.identifiers import Identifier
from service.scp.transfer import ContextResult, FixedResponse, Operation, Service, Transfer
from workers import logs
from workers.catalog.index import keys, other_attributes, search
from workers.catalog.index.keys import KEYS, Level
from workers.catalog.index.matching import QueryError
from workers.catalog.store import Store
from workers.database import audit_log
from workers.dicom.dictionary import keyword_of
from workers.net.dimse.messages import Command, Request
from workers.sandbox.process import Pool

T = TypeVar("T")
_MAX_BYTES = {Command.N_ACTION: 16 << 20}
"""Room for over 100,000 instances."""
_MAX_IDENTIFIER_BYTES = 1 << 20
_WITHOUT_DATABASE = {Command.C_FIND: Status.OUT_OF_RESOURCES, Command.N_ACTION: Status.PROCESSING_FAILURE}
_REFUSALS = (RefusedError, QueryError, DBAPIError)


class Provider:
    def __init__(self, settings: Callable[[], Config], store: Store) -> None:
        self._settings, self._store, self._sandboxes = settings, store, Pool(idle_seconds=300, spare=2)

    def begin(self, sender: Sender, request: Request, context: ContextResult) -> Service | None:
        """None for a request that is served to nobody. A reload counts from the next request."""
        model, config = MODELS.get(context.abstract_syntax), self._settings()
        if model is None or model.command is not request.command:
            return None
        if not any(model.right in peer.may for peer in config.peers.values()):
            return None
        for name, peer in access.peers_of(config, sender).items():
            if model.right in peer.may:
                call = Call(config, self._store.under(config), sender, name, model, request, context)
                return _Receiving(call, self._sandboxes)
        refusal = RefusedError(
            Status.NOT_AUTHORIZED, f"no peer with this AE title and address may {model.right}"
        )
        return FixedResponse(_refuse(self._store, sender, request, refusal))


class _Receiving:
    def __init__(self, call: Call, sandboxes: Pool) -> None:
        self._call, self._sandboxes = call, sandboxes
        self._limit = _MAX_BYTES.get(call.request.command, _MAX_IDENTIFIER_BYTES)
        self._received = BytesIO()

    def write(self, data: memoryview) -> None:
        if self._received.tell() <= self._limit:
            self._received.write(data)

    def finish(self) -> bytes | Operation:
        call = self._call
        try:
            if call.request.command is Command.N_ACTION:
                return commitment.accept(call, self._read(lambda each: each, Status.INVALID_ARGUMENT))
            is_retrieval = call.request.command is not Command.C_FIND
            read = partial(Identifier.of, root=call.model.root, is_retrieval=is_retrieval)
            identifier = self._read(read, Status.UNABLE_TO_PROCESS)
        except _REFUSALS as error:
            return _refuse(call.store, call.sender, call.request, error, call.peer_name)
        return Operation(partial(self._run, identifier), call.request.message_id)

    def close(self) -> None:
        self._received.close()

    def _read(self, interpret: Callable[[Dataset], T], malformed: Status) -> T:
        if self._received.tell() > self._limit:
            raise RefusedError(malformed, f"its data set is larger than {self._limit >> 20} MB, the limit")
        try:
            return interpret(dsutils.decode(self._received, *self._call.encoding))
        except RefusedError:
            raise
        except Exception as error:  # pydicom raises errors of many kinds on a malformed data set
            raise RefusedError(malformed, f"its data set cannot be read ({type(error).__name__})") from error

    def _run(self, identifier: Identifier, transfer: Transfer) -> None:
        call = self._call
        try:
            if call.request.command is Command.C_FIND:
                _find(call, identifier, transfer)
            else:
                retrieve.run(self._sandboxes, call, identifier, transfer)
        except _REFUSALS as error:
            transfer.send_command(
                call.context.id, _refuse(call.store, call.sender, call.request, error, call.peer_name)
            )


def _refuse(
    store: Store, sender: Sender, request: Request, error: Exception, peer: str | None = None
) -> bytes:
    """Logs and audits it, and gives the response."""
    if isinstance(error, DBAPIError):
        status, cause = (
            _WITHOUT_DATABASE.get(request.command, Status.CANNOT_COUNT),
            statuses.status_of(error).detail,
        )
    else:
        status, cause = getattr(error, "status", Status.UNABLE_TO_PROCESS), str(error)
    who = {"sender": sender.sender, "address": sender.address}
    logs.warning("request refused", **who, status=f"{status.code:04X}", cause=cause)
    actor, command = f"peer {peer}" if peer else "unknown peer", request.command.name.replace("_", "-")
    with suppress(DBAPIError), store.database.writing() as connection:
        audit_log.add(connection, actor, "denied", f"{command}: {cause}", address=sender.address)
    return request.response(status.code, cause)


def _find(call: Call, identifier: Identifier, transfer: Transfer) -> None:
    """Answer a C-FIND (PS3.4 C.4.1). The unique keys of the levels above may be left out.

    A key that is not supported is left out of the responses, whose status then warns of it (C.2.2.1.3).
    """
    named = {tag: keyword_of(tag) for tag in identifier.vrs}
    asked = {tag: each for tag, each in named.items() if other_attributes.is_supplied(each, identifier.level)}
    identifier = replace(identifier, vrs={tag: identifier.vrs[tag] for tag in asked})
    unique = [keys.UNIQUE[level] for level in Level if call.model.root <= level <= identifier.level]
    query = search.Query(identifier.level, identifier.match, [*unique, *asked.values()])
    call.audit("search", query.summary(f"{search.count(call.store, query)} found"))
    supplied = {"RetrieveAETitle": call.config.dicom.ae_title}
    if "InstanceAvailability" in asked.values():
        supplied["InstanceAvailability"] = "ONLINE"
    other_tags = [
        tag
        for tag, keyword in asked.items()
        if keyword not in KEYS and keyword not in other_attributes.OF_THE_QUERY
    ]
    left_out = {named[tag] for tag in named.keys() - asked.keys()} - query.restricting.keys()
    pending = Status.PENDING_WARNING if query.ignored or left_out else Status.PENDING
    for found in search.find(call.store, query):
        if transfer.is_cancelled():
            call.respond(transfer, Status.CANCELLED)
            return
        others = other_attributes.read(call.store, found, other_tags)
        call.respond(transfer, pending, identifier.response(found.values | supplied, others))
    call.respond(transfer, Status.SUCCESS)
