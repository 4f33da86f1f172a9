"""A scripted PACS on loopback that gives its copies back."""

from pydicom import Dataset
from pydicom.uid import (
    AllTransferSyntaxes,
    ExplicitVRLittleEndian,
    JPEGLSLossless,
    SecondaryCaptureImageStorage,
)
from pynetdicom import evt, sop_class

from tests.support.peers.servers import Pacs


class GivingPacs(Pacs):
    """`offers` is any of "get", "move" and "find". `keep(data_set)` gives what it stores, or None."""

    def __init__(self, offers="get", keep=lambda data_set: data_set, handlers=(), **options):
        own = [(evt.EVT_C_GET, self._get), (evt.EVT_C_MOVE, self._move), (evt.EVT_C_FIND, self._find)]
        super().__init__(handlers=[*own, *handlers], **options)
        self.keep, self.kept, self.requests, self.listener_port = keep, [], [], None
        self.before_giving = lambda: None
        for context in self._entity.supported_contexts:
            if "Secondary" in context.abstract_syntax.name or "Ultrasound" in context.abstract_syntax.name:
                context.scu_role = context.scp_role = True
        self._entity.add_supported_context(
            sop_class.GrayscaleSoftcopyPresentationStateStorage, AllTransferSyntaxes, True, True
        )
        for syntax in (ExplicitVRLittleEndian, JPEGLSLossless):
            self._entity.add_requested_context(SecondaryCaptureImageStorage, syntax)
        for each in offers.split():
            self.offer(each)

    def offer(self, service):
        model = getattr(sop_class, f"StudyRootQueryRetrieveInformationModel{service.title()}")
        self._entity.add_supported_context(model)
        for server in self._entity._servers:
            server.contexts = self._entity.supported_contexts

    def _store(self, event):
        status = super()._store(event)
        if (kept := self.keep(self.stored[-1])) is not None:
            self.kept.append(kept)
        return status

    def _named(self, event):
        wanted = event.identifier.SOPInstanceUID
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        return wanted, [each for each in self.kept if each.SOPInstanceUID in wanted]

    def _find(self, event):
        for each in self._named(event)[1]:
            (match := Dataset()).SOPInstanceUID = each.SOPInstanceUID
            yield 0xFF00, match

    def _get(self, event):
        wanted, copies = self._named(event)
        self.requests.append(wanted)
        yield len(copies)
        for each in copies:
            self.before_giving()
            yield 0xFF00, each

    def _move(self, event):
        yield ("127.0.0.1", self.listener_port) if self.listener_port else (None, None)
        yield from self._get(event)
