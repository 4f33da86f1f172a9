"""The Query/Retrieve SCU, in the Study Root model (PS3.4 C.4 and C.6.2)."""

import struct
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from io import BytesIO
from itertools import islice

from pydicom import uid
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.filereader import read_dataset
from pydicom.multival import MultiValue

from workers.codecs import syntaxes
from workers.codecs.syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from workers.dicom.output import writing
from workers.net.dimse.association import AbortedError, Association, Context, RejectedError
from workers.net.dimse.messages import RESPONSE, Command, Field, Fields, Message, Request
from workers.net.retrieval.source import (
    INSTANCE_UID,
    SERIES_UID,
    STUDY_UID,
    Keys,
    Level,
    Listed,
    Method,
    QueryError,
    Receiver,
    Retrieval,
    Selection,
    SourceError,
    StoppedError,
)
from workers.net.transport import OwnSiteError, UnreachableError
from workers.settings.remote import Peer

MODELS = {
    Command.C_FIND: "1.2.840.10008.5.1.4.1.2.2.1",
    Command.C_MOVE: "1.2.840.10008.5.1.4.1.2.2.2",
    Command.C_GET: "1.2.840.10008.5.1.4.1.2.2.3",
}
_SYNTAXES = (EXPLICIT_LITTLE, IMPLICIT_LITTLE)
_CONTEXTS = [Context(model, syntax) for model in MODELS.values() for syntax in _SYNTAXES]
_METHODS = {"auto": [Method.MOVE, Method.GET], "move": [Method.MOVE], "get": [Method.GET]}
_LOW_PRIORITY = 2
_PENDING, _UNKNOWN_DESTINATION = (0xFF00, 0xFF01), 0xA801
_CANCELLED = 0xFE00
"""How Orthanc says that it has reached its limit."""
_MEANINGS = {  # PS3.4 tables C.4-1 to C.4-3, and PS3.7 annex C
    "0122": "SOP class not supported",
    "0124": "not authorised",
    "A7": "out of resources",
    "A9": "the identifier does not match the SOP class",
    "B000": "some instances could not be sent",
    "C": "unable to process",
    "FE00": "cancelled",
}
_POLL_SECONDS = 0.25


class _SilentError(AbortedError):
    """The peer is slow."""


class QueryRetrieveScu:
    def __init__(self, peer: Peer, own_mark: str = "") -> None:
        self._peer, self._own_mark = peer, own_mark
        self.methods = list(_METHODS[peer.pull_method])
        self.must_stop: Callable[[], bool] = lambda: False
        self._association: Association | None = None
        self._storage_contexts: Sequence[Context] = ()

    def find(self, level: Level, keys: Keys, on_match: Callable[[Keys], None]) -> bool:
        context = self._context(Command.C_FIND)
        if context is None:
            advice = f"let the AE title {self._peer.calling_ae} query it"
            raise SourceError(f"it does not accept C-FIND in the Study Root model; {advice}", is_refusal=True)
        matches = 0
        try:
            with closing(self._responses(context, {Field.COMMAND: Command.C_FIND}, level, keys)) as responses:
                for response in responses:
                    if (status := response.number(Field.STATUS) or 0) in _PENDING:
                        on_match(_decode_identifier(response.data_set, keys, context.transfer_syntax))
                        matches += 1
        except AbortedError as error:
            raise QueryError(self._explained("C-FIND", error)) from error
        if status not in (0, _CANCELLED) and not matches:
            advice = f"check that the AE title {self._peer.calling_ae} may query it, and see its log"
            raise QueryError(f"it answered C-FIND with {_described(status)}; {advice}")
        return not status

    def retrieve(self, method: Method, selection: Selection, receiver: Receiver) -> Retrieval:
        if method is Method.MOVE:
            return self._retrieve(Command.C_MOVE, method, selection, receiver)
        # Each proposal brings the instances of some classes, and fails for the rest.
        stored: set[str] = set()
        for contexts in _get_proposals(selection.instances):
            self._associate(contexts)
            ending = self._retrieve(Command.C_GET, method, selection, receiver, stored)
            if ending.offered and len(stored) >= ending.offered:
                return Retrieval(ending.offered)
            if not ending.failure or ending.is_unavailable or ending.was_cut_off:
                break
        return ending

    def close(self) -> None:
        association, self._association = self._association, None
        if association is not None:
            association.release()

    def _retrieve(
        self,
        command: Command,
        method: Method,
        selection: Selection,
        receiver: Receiver,
        stored: set[str] | None = None,
    ) -> Retrieval:
        context = self._context(command)
        if context is None:
            return Retrieval(failure=f"it does not accept {method} from us", is_unavailable=True)
        fields: dict[Field, int | str] = {Field.COMMAND: command}
        if method is Method.MOVE:  # an AE title is padded with a space, and not with NUL
            fields[Field.MOVE_DESTINATION] = receiver.move_ae + " " * (len(receiver.move_ae) % 2)
        offered, refusal, keys = 0, None, _unique_keys(selection)
        try:
            with closing(self._responses(context, fields, selection.level, keys, receiver)) as messages:
                for message in messages:
                    if stored is not None and message.number(Field.COMMAND) == Command.C_STORE:
                        refusal = self._store(message, receiver, stored) or refusal
                    counts = (Field.REMAINING, Field.COMPLETED, Field.FAILED, Field.WARNING)
                    offered = max(offered, sum(message.number(each) or 0 for each in counts))
        except AbortedError as error:
            return Retrieval(offered, self._explained(method, error), was_cut_off=True)
        status = message.number(Field.STATUS) or 0
        if refusal or not (status or message.number(Field.FAILED)):
            return Retrieval(offered, refusal)
        if status == _UNKNOWN_DESTINATION:
            cause = f"it does not know the AE title {receiver.move_ae} as a C-MOVE destination (A801)"
            advice = "add that title there, with the address and port of our listener"
            return Retrieval(failure=f"{cause}; {advice}", is_unavailable=True)
        return Retrieval(offered, f"it answered {method} with {_described(status or 0xB000)}")

    def _responses(
        self, context: Context, fields: Fields, level: Level, keys: Keys, receiver: Receiver | None = None
    ) -> Generator[Message, None, None]:
        """Up to the final one. A C-GET's C-STORE requests are among them, with their data sets unread."""
        association = self._open()
        message_id = association.next_message_id()
        context_id = association.context_ids[context]
        head: Fields = {Field.AFFECTED_CLASS: context.sop_class_uid, Field.MESSAGE_ID: message_id}
        identifier = _encode_identifier(level, keys, context.transfer_syntax)
        association.send(context_id, {**head, **fields, Field.PRIORITY: _LOW_PRIORITY}, identifier)
        is_final = False
        try:
            while not is_final:
                self._wait(association, receiver.arrivals if receiver else lambda: 0)
                message = association.receive_command()
                command = message.number(Field.COMMAND)
                if command != Command.C_STORE or fields[Field.COMMAND] != Command.C_GET:
                    if (
                        command != int(fields[Field.COMMAND]) | RESPONSE
                        or message.number(Field.STATUS) is None
                    ):
                        raise AbortedError("its response has no status, or is to another request")
                    message = association.with_data_set(message)
                    is_final = message.number(Field.STATUS) not in _PENDING
                yield message
        finally:
            if not is_final and association.is_open:
                with suppress(AbortedError):
                    cancel: Fields = {Field.COMMAND: Command.C_CANCEL, Field.RESPONDS_TO: message_id}
                    association.send(context_id, cancel)
                association.abort()

    def _wait(self, association: Association, arrivals: Callable[[], int]) -> None:
        """Pending responses are optional, so a C-MOVE whose instances keep coming is not silent."""
        timeout, arrived = self._peer.timeout_seconds, None
        deadline = time.monotonic() + timeout
        while not self.must_stop():
            if association.has_input(_POLL_SECONDS):
                return
            arrived = arrivals() if arrived is None else arrived
            if time.monotonic() >= deadline:
                if arrived == (arrived := arrivals()):
                    raise _SilentError(f"it was silent for {timeout:g} seconds")
                deadline = time.monotonic() + timeout
        raise StoppedError

    def _store(self, message: Message, receiver: Receiver, stored: set[str]) -> str | None:
        """Gives the cause, if we refuse the instance."""
        association = self._open()
        syntaxes = {number: each.transfer_syntax for each, number in association.context_ids.items()}
        if message.context_id not in syntaxes or not message.has_data_set:
            raise AbortedError("it sent a malformed C-STORE")
        request = Request.parse(message)
        uid = request.sop_instance_uid
        with closing(receiver.begin()) as sink:
            sink.write(writing.file_header(request.sop_class_uid, uid, syntaxes[message.context_id]))
            for chunk in association.data_set_chunks():
                if self.must_stop():
                    raise StoppedError
                sink.write(chunk)
            refusal = sink.finish()
        association.send(message.context_id, request.response_fields(refusal.status if refusal else 0))
        if refusal is None:
            stored.add(uid)
        return f"we refused it: {refusal.cause}" if refusal else None

    def _context(self, command: Command) -> Context | None:
        accepted = self._associate(self._storage_contexts).context_ids
        return next(
            (each for each in _CONTEXTS if each.sop_class_uid == MODELS[command] and each in accepted), None
        )

    def _open(self) -> Association:
        if self._association is None:
            raise AbortedError("the association has ended")
        return self._association

    def _associate(self, storage_contexts: Sequence[Context]) -> Association:
        current, peer = self._association, self._peer
        is_sound = current and current.is_open and not current.has_input()
        if current and is_sound and storage_contexts == self._storage_contexts:
            return current
        self.close()
        self._storage_contexts = storage_contexts
        try:
            self._association = Association(peer, [*_CONTEXTS, *storage_contexts], own_mark=self._own_mark)
        except OwnSiteError as error:
            raise SourceError(str(error), is_refusal=True) from error
        except RejectedError as error:
            if error.is_transient:
                raise SourceError(f"{error}; if that lasts, lower pull_parallel") from error
            advice = (
                f"check that its AE title is {peer.ae_title}, and add ours, {peer.calling_ae}, to its list"
            )
            raise SourceError(f"{error}; {advice}", is_refusal=True) from error
        except UnreachableError as error:
            place = f"{peer.parts.hostname} port {peer.parts.port}"
            raise SourceError(f"{error}; check that it is running, and can be reached at {place}") from error
        return self._association

    def _explained(self, operation: str, error: AbortedError) -> str:
        if isinstance(error, _SilentError):
            return f"during {operation}, {error}; if it is only slow, raise its timeout_seconds"
        advice = f"see its log, and check that it knows the AE title {self._peer.calling_ae} and our address"
        return f"during {operation}, {error}; {advice}"


def _unique_keys(selection: Selection) -> Keys:
    keys = {STUDY_UID: selection.study_uid}
    if selection.level is not Level.STUDY:
        keys[SERIES_UID] = selection.instances[0].series_uid
    if selection.level is Level.IMAGE:
        keys[INSTANCE_UID] = "\\".join(each.uid for each in selection.instances)
    return keys


def _described(status: int) -> str:
    code = f"{status:04X}"
    return code + next((f", {text}" for start, text in _MEANINGS.items() if code.startswith(start)), "")


_STORAGE_SYNTAXES = (
    *(syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG, syntaxes.DEFLATED),
    *(syntaxes.JPEG_LOSSLESS_SV1, syntaxes.JPEG_LOSSLESS, syntaxes.JPEGLS_LOSSLESS, syntaxes.RLE),
    *(syntaxes.JPEG2000_LOSSLESS, syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.JPEGXL_LOSSLESS),
    *(syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED, syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.JPEG2000),
    *(syntaxes.HTJ2K, syntaxes.JPEGXL_REPACKED, syntaxes.JPEGXL, *syntaxes.VIDEO),
)
"""Each has its own context, so that an instance can come as it is stored. Some peers convert to the first
that was accepted, so those with loss are last."""
_ROOM = 120
_CLASSES_AT_ONCE = _ROOM // len(_STORAGE_SYNTAXES)
_USUAL_CLASSES = {
    "CT": (uid.CTImageStorage, uid.EnhancedCTImageStorage),
    "MR": (uid.MRImageStorage, uid.EnhancedMRImageStorage),
    "US": (uid.UltrasoundImageStorage, uid.UltrasoundMultiFrameImageStorage),
    "XA": (uid.XRayAngiographicImageStorage,),
    "RF": (uid.XRayRadiofluoroscopicImageStorage,),
    "CR": (uid.ComputedRadiographyImageStorage,),
    "DX": (uid.DigitalXRayImageStorageForPresentation, uid.DigitalXRayImageStorageForProcessing),
    "MG": (uid.DigitalMammographyXRayImageStorageForPresentation, uid.BreastTomosynthesisImageStorage),
    "NM": (uid.NuclearMedicineImageStorage,),
    "PT": (uid.PositronEmissionTomographyImageStorage,),
}
"""By a series' modality, for a peer whose C-FIND does not tell the SOP class."""


def _get_proposals(instances: Sequence[Listed]) -> Iterator[list[Context]]:
    """Yield the storage contexts for one association after another, until every instance has come.

    A C-GET can bring only what was agreed beforehand.
    """
    classes = list(dict.fromkeys(each for instance in instances for each in _classes(instance)))
    for start in range(0, len(classes), _CLASSES_AT_ONCE):
        some = sorted(classes[start : start + _CLASSES_AT_ONCE])
        yield [Context(each, syntax, as_scp=True) for each in some for syntax in _STORAGE_SYNTAXES]
    if not instances or not all(each.sop_class_uid for each in instances):
        from pynetdicom import AllStoragePresentationContexts

        known = (str(each.abstract_syntax) for each in AllStoragePresentationContexts)
        contexts = (
            Context(each, syntax, True)
            for each in known
            if each not in classes
            for syntax in _STORAGE_SYNTAXES[:2]
        )
        while batch := list(islice(contexts, _ROOM)):
            yield batch


def _classes(instance: Listed) -> tuple[str, ...]:
    if instance.sop_class_uid:
        return (instance.sop_class_uid,)
    return (*_USUAL_CLASSES.get(instance.modality, ()), uid.SecondaryCaptureImageStorage)


_PLAIN_VRS = ("UI", "CS", "IS", "DA", "TM")
"""No character set bears on them."""


def _encode_identifier(level: Level, keys: Keys, syntax: str) -> BytesIO:
    """Encode the keys (PS3.4 C.4.1.1.3) unvalidated, since wildcards and ranges break their VRs' rules."""
    texts = {**keys, "QueryRetrieveLevel": level.value}
    if not all(text.isascii() for text in texts.values()):
        texts["SpecificCharacterSet"] = "ISO_IR 192"
    parts = []
    for tag, text in sorted((tag_for_keyword(keyword) or 0, text) for keyword, text in texts.items()):
        vr, value = dictionary_VR(tag), text.encode()
        value += (b"\0" if vr == "UI" else b" ") * (len(value) % 2)
        parts.append(struct.pack("<HH", tag >> 16, tag & 0xFFFF))
        if syntax == IMPLICIT_LITTLE:
            parts += [struct.pack("<L", len(value)), value]
        else:
            parts += [struct.pack("<2sH", vr.encode(), len(value)), value]
    return BytesIO(b"".join(parts))


def _decode_identifier(identifier: bytes, keywords: Iterable[str], syntax: str) -> dict[str, str]:
    """Those of `keywords` that it has. One that cannot be read is left out, with all that follow it."""
    found: dict[str, str] = {}
    try:
        data_set = read_dataset(BytesIO(identifier), syntax == IMPLICIT_LITTLE, is_little_endian=True)
        for keyword in keywords:
            if (tag := tag_for_keyword(keyword) or 0) in data_set:
                is_plain = dictionary_VR(tag) in _PLAIN_VRS
                found[keyword] = _text((data_set.get_item(tag) if is_plain else data_set[tag]).value)
    except Exception:  # noqa: BLE001 - pydicom raises errors of many kinds on a malformed data set
        return found
    return found


def _text(value: object) -> str:
    if isinstance(value, MultiValue):
        return "\\".join(map(_text, value))
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value or "")).strip("\0 ")
