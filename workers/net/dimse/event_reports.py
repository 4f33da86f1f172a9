"""The N-EVENT-REPORT with which we answer a request for Storage Commitment (PS3.4 J.3.3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from io import BytesIO
from typing import NamedTuple

from pydicom.config import IGNORE
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pynetdicom import dsutils

from workers.codecs.syntaxes import EXPLICIT_BIG, EXPLICIT_LITTLE, IMPLICIT_LITTLE
from workers.net.dimse.association import Context
from workers.net.dimse.commitment import PUSH_MODEL, WELL_KNOWN_INSTANCE
from workers.net.dimse.messages import Command, Field, Fields

CONTEXTS = tuple(Context(PUSH_MODEL, each, as_scp=True) for each in (IMPLICIT_LITTLE, EXPLICIT_LITTLE))
_ALL_COMMITTED, _FAILURES_EXIST = 1, 2


class Reference(NamedTuple):
    sop_class_uid: str
    sop_instance_uid: str


class Failure(IntEnum):
    """Failure Reason (PS3.3 C.14.1.1)."""

    PROCESSING_FAILURE = 0x0110
    NO_SUCH_INSTANCE = 0x0112
    CLASS_INSTANCE_CONFLICT = 0x0119


@dataclass(frozen=True)
class EventReport:
    transaction_uid: str
    outcomes: Mapping[Reference, Failure | None]
    """None for an instance that is committed."""

    @property
    def failures(self) -> int:
        return sum(map(bool, self.outcomes.values()))

    @property
    def fields(self) -> Fields:
        return {
            Field.COMMAND: Command.N_EVENT_REPORT,
            Field.AFFECTED_CLASS: PUSH_MODEL,
            Field.AFFECTED_INSTANCE: WELL_KNOWN_INSTANCE,
            Field.EVENT_TYPE: _FAILURES_EXIST if self.failures else _ALL_COMMITTED,
        }

    def encoded(self, syntax: str) -> BytesIO:
        information = _with_uids(TransactionUID=self.transaction_uid)
        sequences: dict[str, list[Dataset]] = {}
        for (sop_class, sop_instance), failure in self.outcomes.items():
            item = _with_uids(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=sop_instance)
            if failure:
                item.FailureReason = int(failure)
            sequences.setdefault("FailedSOPSequence" if failure else "ReferencedSOPSequence", []).append(item)
        for keyword, items in sequences.items():
            setattr(information, keyword, items)
        return BytesIO(dsutils.encode(information, syntax == IMPLICIT_LITTLE, syntax != EXPLICIT_BIG) or b"")


def _with_uids(**uids: str) -> Dataset:
    """They go back as they came, valid or not."""
    data_set = Dataset()
    for keyword, uid in uids.items():
        data_set.add(DataElement(keyword, "UI", uid, validation_mode=IGNORE))
    return data_set
