"""The messages of Storage Commitment (PS3.4 J.3)."""

from collections.abc import Iterable

from pydicom.dataset import Dataset
from pynetdicom.events import Event

from workers.delivery.base import Commitment, OnCommitment

PUSH_MODEL = "1.2.840.10008.1.20.1"
WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1.1"
_PROCESSING_FAILURE = 0x0110


def request(transaction_uid: str, instances: Iterable[tuple[str, str]]) -> Dataset:
    """`instances` are pairs of class and instance UID."""
    message = Dataset()
    message.TransactionUID = transaction_uid
    message.ReferencedSOPSequence = []
    for sop_class, sop_instance in dict.fromkeys(instances):
        item = Dataset()
        item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = sop_class, sop_instance
        message.ReferencedSOPSequence.append(item)
    return message


def on_report(event: Event, record: OnCommitment) -> tuple[int, None]:
    """Handles N-EVENT-REPORT, on our association or on one that the archive opened."""
    report = event.event_information
    committed = frozenset(
        str(item.ReferencedSOPInstanceUID) for item in report.get("ReferencedSOPSequence", [])
    )
    failed = {
        str(item.ReferencedSOPInstanceUID): int(item.get("FailureReason") or _PROCESSING_FAILURE)
        for item in report.get("FailedSOPSequence", [])
    }
    record(Commitment(str(report.TransactionUID), committed, failed))
    return 0, None
