"""One association, from its request to its release or abort (PS3.8 9.2), in the connection's own thread."""

import socket
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from threading import Semaphore

from pydicom.config import IGNORE
from pydicom.uid import UID

from service.config.model import Config
from service.config.routing import Sender
from service.scp import negotiation
from service.scp.archive import access
from service.scp.negotiation import Rejection, Result
from service.scp.services import RequestHandler
from service.scp.transfer import ContextResult, Transfer
from workers import logs
from workers.net.dimse import pdu
from workers.net.dimse.connection import Connection, PeerAbortError
from workers.net.dimse.pdu import Associate, ContextItem, ProtocolError, Type
from workers.settings.remote import Right

_PROVIDER_ABORT = pdu.encode(Type.ABORT, bytes([0, 0, 2, 0]))
_LINGER_SECONDS = 1


class Association:
    """The listener's side of one association.

    `vacancies` counts how many more may be open. A requestor that is pacspress too is told the site's `mark`,
    so that it notices when it has called its own site.
    """

    def __init__(
        self,
        connected: socket.socket,
        address: str,
        config: Config,
        services: RequestHandler,
        vacancies: Semaphore,
        mark: str,
    ) -> None:
        self._connection = Connection(connected, config.dicom.idle_seconds)
        self._address, self._config = address, config
        self._services, self._vacancies, self._mark = services, vacancies, mark
        self._calling_ae: str | None = None
        self._transfer: Transfer | None = None

    def serve(self) -> None:
        last_pdu = _PROVIDER_ABORT
        try:
            last_pdu = self._run() if self._connection.says_anything() else b""
        except ProtocolError as error:
            self._warn("association aborted", cause=str(error))
        except TimeoutError:
            awaited = "nothing came" if self._transfer else "no whole A-ASSOCIATE-RQ came"
            self._warn(
                "association aborted", cause=f"{awaited} in {self._config.dicom.idle_seconds:g} seconds"
            )
        except (PeerAbortError, EOFError, OSError) as error:
            last_pdu = b""
            self._note_loss("aborted" if isinstance(error, PeerAbortError) else "closed the connection")
        except Exception:  # noqa: BLE001 - the thread's edge
            logs.unforeseen("association aborted", address=self._address)
        finally:
            self._connection.close(last_pdu, _LINGER_SECONDS)

    def _run(self) -> bytes:
        """Gives the PDU that ends it."""
        deadline = time.monotonic() + self._config.dicom.idle_seconds  # the ARTIM timer (PS3.8 9.1.5)
        request = Associate.parse(*self._connection.read_first_pdu(Type.ASSOCIATE_RQ, deadline=deadline))
        self._calling_ae = request.calling_ae
        rejection = negotiation.rejection(request, self._config.dicom)
        if rejection is None and not self._vacancies.acquire(blocking=False):
            rejection = Rejection.LOCAL_LIMIT
        if rejection:
            self._warn("association rejected", called_ae=request.called_ae, cause=rejection.cause)
            return pdu.encode(Type.ASSOCIATE_RJ, bytes([0, *rejection.codes]))
        try:
            self._transfer = self._accept(request)
            self._transfer.run()
        finally:
            self._vacancies.release()
        return pdu.encode(Type.RELEASE_RP)

    def _accept(self, request: Associate) -> Transfer:
        sender = Sender(request.calling_ae, request.calling_ae, request.called_ae, self._address)
        results = negotiation.results(request, self._config, self._rights(request, sender))
        self._note_rejected([each for each in results if each.result != Result.ACCEPTANCE])
        items = [ContextItem(each.id, "", (each.transfer_syntax,), each.result) for each in results]
        roles = {each.abstract_syntax: each.roles for each in results if each.roles}
        answer = Associate(Type.ASSOCIATE_AC, request.called_field, request.calling_field, items, roles)
        if self._mark and request.implementation_uid == answer.implementation_uid:
            answer = replace(answer, implementation_name=self._mark)
        self._connection.write(answer.encode())
        self._connection.max_length = request.max_length
        accepted = {each.id: each for each in results if each.result == Result.ACCEPTANCE}
        return Transfer(self._connection, accepted, partial(self._services.begin, sender))

    def _rights(self, request: Associate, sender: Sender) -> set[Right]:
        """One that only stores is spared the look-up of a peer's host name."""
        asked = {access.RIGHTS.get(each.abstract_syntax) for each in request.contexts}
        found = access.peers_of(self._config, sender) if asked - {None} else {}
        return {right for peer in found.values() for right in peer.may}

    def _note_rejected(self, contexts: Sequence[ContextResult]) -> None:
        for result in sorted({each.result for each in contexts}):
            uids = dict.fromkeys(each.abstract_syntax[:64] for each in contexts if each.result == result)
            names = [UID(uid, IGNORE).name for uid in uids]
            cause = Result(result).name.lower().replace("_", " ")
            if result == Result.USER_REJECTION:
                cause += ": no peer with this AE title and address may ask for it, or not in that role"
            self._warn("presentation contexts rejected", sop_classes=names, cause=cause)

    def _note_loss(self, what: str) -> None:
        """Many senders end an idle association without releasing it, which costs nothing."""
        if self._transfer is None:
            self._warn("association lost", cause=f"the peer {what} before the association was accepted")
        elif self._connection.is_within_message:
            self._warn("association lost", cause=f"the peer {what} before a message's last fragment")

    def _warn(self, event: str, **fields: object) -> None:
        logs.warning(event, calling_ae=self._calling_ae, address=self._address, **fields)
