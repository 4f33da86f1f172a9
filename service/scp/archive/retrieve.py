"""C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3). Each instance goes as it would to a destination."""

import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from pydicom.config import IGNORE
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset

from service.scp.archive import access, selection
from service.scp.archive.access import RefusedError, Status
from service.scp.archive.calls import Call
from service.scp.archive.identifiers import Identifier
from service.scp.transfer import GetTransport, Transfer
from workers import logs
from workers.catalog import resolver
from workers.catalog.index import search
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.forwarding.dispatch import Dispatcher
from workers.forwarding.forms import HeldOriginal
from workers.forwarding.watchdog import Watchdog
from workers.net.dimse.messages import Command, Field, Fields
from workers.net.dimse.storage import StorageScu
from workers.net.statuses import Action, Response
from workers.net.transport import Transport, UnreachableError
from workers.sandbox.process import Pool, Sandbox, StoppedError
from workers.settings.remote import Destination, Peer, RemoteSystem

_PENDING_SECONDS = 5
"""A large instance can take longer to prepare than a viewer waits: Horos gives up after 40 seconds."""
_LOOK_SECONDS = 0.25
_AHEAD = Pool(idle_seconds=60)
_GONE = Response(Action.FAIL, None, "the instance's unchanged pixels have been deleted")
_MAX_LISTED_CHARACTERS = 0xFFFE
"""The longest value that explicit VR can hold."""


@dataclass
class _Progress:
    remaining: int
    completed: int = 0
    warnings: int = 0
    failed: list[str] = field(default_factory=list)
    cause: str = ""
    """Of the last failure."""

    def add(self, uid: str, response: Response) -> None:
        self.remaining -= 1
        if response.action not in (Action.STORED, Action.UNCONFIRMED):
            self.failed.append(uid)
            self.cause = response.cause
        elif response.status == "0000":
            self.completed += 1
        else:
            self.warnings += 1

    @property
    def status(self) -> Status:
        if self.remaining:
            return Status.CANCELLED
        if self.failed and not (self.completed or self.warnings):
            return Status.ALL_FAILED
        return Status.SOME_FAILED if self.failed or self.warnings else Status.SUCCESS

    @property
    def counts(self) -> Fields:
        done = {Field.COMPLETED: self.completed, Field.FAILED: len(self.failed), Field.WARNING: self.warnings}
        return done | ({Field.REMAINING: self.remaining} if self.remaining else {})

    def failed_list(self) -> Dataset:
        listed = (
            "\\".join([*self.failed, ""]).encode("ascii", "replace").decode()[: _MAX_LISTED_CHARACTERS + 1]
        )
        identifier = Dataset()
        if self.failed:
            uids = listed.rpartition("\\")[0]
            identifier.add(DataElement("FailedSOPInstanceUIDList", "UI", uids, validation_mode=IGNORE))
        return identifier


def run(sandboxes: Pool, call: Call, identifier: Identifier, transfer: Transfer) -> None:
    is_move = call.request.command is Command.C_MOVE
    name = _move_destination(call) if is_move else call.peer_name
    given = selection.keys_of(identifier, call.model.root)
    chosen = selection.instances(call.store, given)
    summary = search.Query(identifier.level, given).summary(f"{len(chosen)} to peer {name}")
    call.audit("move" if is_move else "get", summary)
    call.audit("retrieve", *dict.fromkeys(each.id for each in chosen))
    destination = _as_destination(call, call.config.peers[name])
    transport = StorageScu(destination, originator=_originator(call)) if is_move else GetTransport(transfer)
    with closing(transport):
        progress = _SubOperations(call, transfer, sandboxes, name, destination, transport).run(chosen)
    status = progress.status
    counts = {"completed": progress.completed, "failed": len(progress.failed), "warnings": progress.warnings}
    logs.info("retrieval ended", peer=call.peer_name, to=name, status=f"{status.code:04X}", **counts)
    comment = progress.cause if status is Status.ALL_FAILED else ""
    call.respond(transfer, status, progress.failed_list(), counts=progress.counts, comment=comment)


class _Requester:
    """Attends to the peer that asked, while the association's own thread is busy with an instance."""

    def __init__(self, call: Call, transfer: Transfer, progress: _Progress) -> None:
        self._call, self._transfer, self._progress = call, transfer, progress
        self._told_at = time.monotonic()
        self._error: Exception | None = None
        self.sandboxes: list[Sandbox] = []
        """They are stopped when the peer cancels or leaves."""

    def tell_progress(self) -> None:
        if self._progress.remaining:
            self._call.respond(self._transfer, Status.PENDING, counts=self._progress.counts)
        self._told_at = time.monotonic()

    def attend(self) -> None:
        """For another thread. What it meets on the connection is kept for `require_connection`."""
        try:
            if not (self._error or self._transfer.is_cancelled()):
                if time.monotonic() - self._told_at >= _PENDING_SECONDS:
                    self.tell_progress()
                return
        except Exception as error:  # noqa: BLE001 - raised again in the association's thread
            self._error = error
        for sandbox in self.sandboxes:
            sandbox.stop()

    def require_connection(self) -> None:
        if self._error:
            raise self._error


class _Ahead:
    """The original of an instance that is soon to be sent, rebuilt meanwhile on another core."""

    def __init__(self, store: Store, instance: StoredInstance | None) -> None:
        self.held, self.sandbox = HeldOriginal(store), Sandbox(_AHEAD)
        self._work: Future[Path] | None = None
        result = instance.result if instance and instance.compacted else None
        if instance and result and result.transfer_syntax == syntaxes.ARCHIVE:
            self._work = _AHEAD.submit(lambda _: self.held.fetch(instance, self.sandbox))

    def take(self) -> HeldOriginal:
        """Work that has not begun is left to the caller, who also meets any error again."""
        if self._work:
            self._work.cancel()
        return self.held

    def close(self) -> None:
        if self._work and not self._work.cancel():
            self.sandbox.stop()
            self._work.exception()
        self.held.close()


@dataclass(frozen=True)
class _SubOperations:
    call: Call
    transfer: Transfer
    sandboxes: Pool
    name: str
    destination: Destination
    transport: Transport

    def run(self, chosen: Sequence[StoredInstance]) -> _Progress:
        progress = _Progress(len(chosen))
        requester = _Requester(self.call, self.transfer, progress)
        with self.transfer.repeating(requester.attend, _LOOK_SECONDS):
            self._send_all(chosen, progress, requester)
        requester.require_connection()
        return progress

    def _send_all(self, chosen: Sequence[StoredInstance], progress: _Progress, requester: _Requester) -> None:
        following = _Ahead(store := self.call.store, None)
        try:
            for at, each in enumerate(chosen):
                requester.require_connection()
                if self.transfer.is_cancelled():
                    break
                with closing(following) as this:
                    following = _Ahead(store, chosen[at + 1] if at + 1 < len(chosen) else None)
                    requester.sandboxes = [sandbox := Sandbox(self.sandboxes), this.sandbox]
                    response = self._send(each, sandbox, this.take())
                progress.add(each.sop_instance_uid, response)
                if response.action not in (Action.STORED, Action.UNCONFIRMED):
                    logs.warning(
                        "an instance was not retrieved", job=each.id, to=self.name, cause=response.cause
                    )
                requester.tell_progress()
        except UnreachableError as error:
            logs.warning("a C-MOVE's destination cannot be reached", to=self.name, cause=str(error))
            for unsent in chosen[at:]:
                progress.add(unsent.sop_instance_uid, Response(Action.FAIL, None, str(error)))
        except StoppedError:
            logs.info("a retrieval was called off while an instance was prepared", to=self.name)
        finally:
            following.close()

    def _send(self, selected: StoredInstance, sandbox: Sandbox, held: HeldOriginal) -> Response:
        store, destination = self.call.store, self.destination
        if (instance := resolver.again(store, selected)) is None or not instance.exact_files:
            return _GONE
        destination = destination.model_copy(update={"fidelity": instance.fidelity})
        try:
            dispatcher = Dispatcher(destination, self.transport, sandbox, store, Watchdog())
            return dispatcher.send(instance, held=held).response
        except (DicomError, OSError) as error:
            return Response(Action.FAIL, None, f"it could not be read ({type(error).__name__})")


def _move_destination(call: Call) -> str:
    """The peer's name. Of several with that AE title, the one that asks."""
    titled = access.with_title(call.config, call.request.move_destination)
    if not titled:
        raise RefusedError(Status.UNKNOWN_DESTINATION, "no peer has the Move Destination as its AE title")
    return call.peer_name if call.peer_name in titled else next(iter(titled))


def _as_destination(call: Call, peer: Peer) -> Destination:
    reached = {name: getattr(peer, name) for name in RemoteSystem.model_fields}
    reached["calling_ae"] = access.our_title(call.config, peer)
    return Destination.model_construct(**reached, syntaxes=peer.syntaxes, passthrough=True)


def _originator(call: Call) -> Fields:
    title = call.peer.ae_title
    return {
        Field.MOVE_ORIGINATOR_AE: title + " " * (len(title) % 2),
        Field.MOVE_ORIGINATOR_ID: call.request.message_id or 0,
    }
