"""Sending reports of Storage Commitment to peers, on associations that we open (PS3.4 J.3.3.1.2)."""

import threading

from workers import logs
from workers.catalog.store import Store
from workers.forwarding import commitment_requests
from workers.forwarding.commitment_requests import CommitmentRequest
from workers.net import statuses
from workers.net.dimse import event_reports
from workers.net.dimse.association import AbortedError, Association
from workers.net.dimse.messages import Field
from workers.net.transport import UnreachableError
from workers.settings.remote import Peer


class Reporters:
    """A thread for each peer with a report due, so that one that is switched off holds up no other."""

    def __init__(self) -> None:
        self._threads: dict[str, threading.Thread] = {}

    def start_due(self, store: Store) -> None:
        due = commitment_requests.due(store)
        for name in {peer for peer, _ in due}:
            if name not in self._threads or not self._threads[name].is_alive():
                own = [number for peer, number in due if peer == name]
                self._threads[name] = threading.Thread(target=_report_all, args=(store, own), daemon=True)
                self._threads[name].start()


def _report_all(store: Store, due: list[int]) -> None:
    try:
        for number in due:
            if request := commitment_requests.claim(store, number):
                report(store, request)
    except Exception:  # noqa: BLE001 - the thread's edge; the claim runs out, and the request comes back
        logs.unforeseen("a commitment report could not be made")


def report(store: Store, request: CommitmentRequest) -> None:
    peer = store.settings.peers.get(request.peer)
    if peer is None or "commit" not in peer.may:
        commitment_requests.abandon(store, request, "the peer may no longer ask for commitment")
        return
    if commitment_requests.must_wait(store, request):
        commitment_requests.postpone(store, request)
        return
    try:
        _send(store, request, peer.model_copy(update={"calling_ae": request.calling_ae}))
    except (UnreachableError, AbortedError) as error:
        commitment_requests.put_back(store, request, str(error))


def _send(store: Store, request: CommitmentRequest, peer: Peer) -> None:
    """No file is read for a peer that is away. One that tires of waiting for the check is called again."""
    association = _associate(peer)
    try:
        outcome = commitment_requests.check(store, request)
        if association.has_input():
            association.abort()
            association = _associate(peer)
        context = next(iter(association.context_ids))
        response = association.request(context, outcome.fields, outcome.encoded(context.transfer_syntax))
    finally:
        association.release()
    if status := response.number(Field.STATUS):
        raise UnreachableError(f"it answered {statuses.hexadecimal(status)}")
    commitment_requests.reported(store, request, outcome)


def _associate(peer: Peer) -> Association:
    association = Association(peer, event_reports.CONTEXTS)
    if not association.context_ids:
        association.release()
        raise UnreachableError("it takes no reports of Storage Commitment at its url")
    return association
