"""A peer's request for Storage Commitment (PS3.4 J.3.2).

It is recorded before it is acknowledged. A gateway's report waits until the destinations have the instances.
It goes on the same association if the peer keeps that open, and otherwise a worker sends it on a new one.
"""

import time
from functools import partial

from pydicom.dataset import Dataset

from service.scp.archive import access
from service.scp.archive.access import RefusedError, Status
from service.scp.archive.calls import Call
from service.scp.transfer import Operation, Transfer
from workers.dicom import reading
from workers.forwarding import commitment_requests
from workers.net import statuses
from workers.net.dimse.event_reports import Reference
from workers.net.dimse.messages import Field
from workers.net.dimse.storage import is_uid

_REQUEST_COMMITMENT = 1
_LOOK_SECONDS = 0.5
_RELEASE_SECONDS = 1
"""A peer that wants the report on a new association releases this one at once."""


def accept(call: Call, information: Dataset) -> Operation:
    """Raises `RefusedError`."""
    if call.request.action_type != _REQUEST_COMMITMENT:
        raise RefusedError(Status.NO_SUCH_ACTION, "the Action Type ID must be 1")
    transaction_uid = _uid(information, "TransactionUID")
    references = [
        Reference(_uid(item, "ReferencedSOPClassUID"), _uid(item, "ReferencedSOPInstanceUID"))
        for item in reading.items(information, "ReferencedSOPSequence")
    ]
    if not references:
        raise RefusedError(Status.INVALID_ARGUMENT, "ReferencedSOPSequence names no instance")
    call.audit("commit", f"{transaction_uid}: {len(references)} asked for")
    title = access.our_title(call.config, call.peer)
    number = commitment_requests.add(call.store, call.peer_name, title, transaction_uid, references)
    report = partial(_report, call, number, time.monotonic() + _RELEASE_SECONDS)
    return Operation(report, response=call.request.response(Status.SUCCESS.code))


def _uid(holder: Dataset, keyword: str) -> str:
    if not is_uid(uid := "\\".join(map(str, reading.values(holder, keyword)))):
        raise RefusedError(Status.INVALID_ARGUMENT, f"a {keyword} is missing, or is no UID")
    return uid


def _wait_for_destinations(call: Call, number: int, transfer: Transfer) -> bool:
    """Return False if the report is left to a worker, since the association has been idle for too long."""
    deadline = time.monotonic() + call.config.dicom.idle_seconds
    while time.monotonic() < deadline and (
        request := commitment_requests.hold_for_listener(call.store, number)
    ):
        if not commitment_requests.must_wait(call.store, request):
            return True
        transfer.poll(_LOOK_SECONDS)
    return False


def _report(call: Call, number: int, not_before: float, transfer: Transfer) -> None:
    try:
        transfer.poll(not_before - time.monotonic())
        is_ready = _wait_for_destinations(call, number, transfer)
    except Exception:
        commitment_requests.hurry(call.store, number)
        raise
    if not is_ready or (request := commitment_requests.claim(call.store, number, early=True)) is None:
        return
    try:
        report = commitment_requests.check(call.store, request, transfer.poll)
        response = transfer.request(
            call.context.id, report.fields, report.encoded(call.context.transfer_syntax)
        )
    except Exception:
        commitment_requests.put_back(call.store, request, "its association ended first")
        raise
    if status := response.number(Field.STATUS):
        commitment_requests.put_back(call.store, request, f"it answered {statuses.hexadecimal(status)}")
    else:
        commitment_requests.reported(call.store, request, report)
