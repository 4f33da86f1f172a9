"""Sending one instance to one destination, in the best form that it allows and accepts."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from workers.delivery import forms
from workers.delivery.base import Answer, Transport, Verdict
from workers.delivery.cstore import CStore
from workers.delivery.folder import Folder
from workers.delivery.forms import Holding, Sent
from workers.delivery.packing import DamagedFileError, PackingError, packed
from workers.delivery.settings import Destination
from workers.delivery.stow import Stow
from workers.pipeline.report import Fidelity
from workers.pipeline.sandbox import Sandbox

TRANSPORTS: dict[str, Callable[[Destination], Transport]] = {
    "dicom": CStore,
    "dicom+tls": CStore,
    "http": Stow,
    "https": Stow,
    "file": Folder,
}


def transport_for(destination: Destination) -> Transport:
    return TRANSPORTS[destination.parts.scheme](destination)


@dataclass(frozen=True)
class Dispatcher:
    destination: Destination
    transport: Transport
    sandbox: Sandbox
    scratch: Path

    def send(self, holding: Holding) -> tuple[Answer, list[Sent]]:
        """The peer's last answer, and what it took. Raises `UnreachableError`."""
        answer, sent = self._best(holding, self.destination.fidelity)
        if sent and sent[0].fidelity is not Fidelity.LOSSLESS and self.destination.send_original:
            answer, more = self._best(holding, Fidelity.LOSSLESS)
            sent += more
        return answer, sent

    def _best(self, holding: Holding, most_loss: Fidelity) -> tuple[Answer, list[Sent]]:
        accepted = self.transport.accepted(holding.sop_class_uid, holding.syntaxes(self.destination))
        status, detail = None, "it accepts this kind of instance in no form that its fidelity allows"
        for choice in forms.choices(holding, most_loss, accepted):
            try:
                with packed(choice, self.sandbox, self.scratch) as parcel:
                    answer = self.transport.send(parcel)
            except PackingError as error:
                if isinstance(error, DamagedFileError) or choice.form is forms.Form.UNCOMPRESSED:
                    detail = str(error)
                continue
            if answer.verdict is Verdict.TAKEN:
                identity = {key: getattr(parcel, key) for key in Sent.model_fields if hasattr(parcel, key)}
                return answer, [Sent(form=choice.form, fidelity=choice.source.fidelity, **identity)]
            if answer.verdict is not Verdict.TRY_ANOTHER_SYNTAX:
                return answer, []
            status, detail = answer.status, answer.detail
        return Answer(Verdict.REFUSED, status, detail), []
