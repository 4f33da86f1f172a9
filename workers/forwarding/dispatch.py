"""Sending one instance to one destination, in the best form that it allows and takes."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from workers.catalog import reading
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.forwarding import forms, policy
from workers.forwarding.deliveries import DAMAGED
from workers.forwarding.forms import Choice, HeldOriginal, Sources
from workers.forwarding.preparation import PreparationError, decodes_whole, prepared
from workers.forwarding.records import Form, Sent
from workers.forwarding.watchdog import Watchdog
from workers.net.statuses import Action, Response
from workers.net.transport import OutboundFile, Transport
from workers.pipeline.models.report import Fidelity
from workers.sandbox.process import Sandbox
from workers.settings.remote import Destination

_NO_FORM = Response(Action.FAIL, None, "it accepts this kind of instance in no form that its settings allow")
_ABORTS_PER_SYNTAX = 2


@dataclass(frozen=True)
class Attempt:
    response: Response
    """The last one."""
    sent: tuple[Sent, ...] = ()
    transfer_syntax: str | None = None
    """Of the file that the response is to; None if none was sent."""
    is_unprepared: bool = False
    """It failed because the file could not be made."""


@dataclass(frozen=True)
class Dispatcher:
    destination: Destination
    transport: Transport
    sandbox: Sandbox
    store: Store
    watchdog: Watchdog

    def send(
        self,
        instance: StoredInstance,
        aborted: Sequence[str] = (),
        *,
        unchanged: bool = False,
        held: HeldOriginal | None = None,
    ) -> Attempt:
        """Send an instance, from its other file if one is damaged. Raises `UnreachableError`.

        `aborted` has the syntax of each earlier try that was cut off. `unchanged` rules out changed pixels.
        `held` may have the original already, and is closed.
        """
        send = self._send_unchanged if unchanged else self._send_allowed
        try:
            with held or HeldOriginal(self.store) as original:
                return reading.following(
                    self.store, instance, lambda now: send(forms.sources(self.store, now, original), aborted)
                )
        except (DamagedError, GoneError):
            return Attempt(Response(Action.FAIL, None, DAMAGED), is_unprepared=True)

    def _send_unchanged(self, instance: Sources, aborted: Sequence[str]) -> Attempt:
        return self._send_best(instance.within(Fidelity.LOSSLESS), aborted)

    def _send_allowed(self, instance: Sources, aborted: Sequence[str]) -> Attempt:
        first = self._send_best(instance.within(self.destination.fidelity), aborted)
        if not (
            first.sent and first.sent[0].fidelity is not Fidelity.LOSSLESS and self.destination.send_original
        ):
            return first
        second = self._send_unchanged(instance, aborted)
        is_weaker = second.response.action is not Action.STORED
        return replace(second if is_weaker else first, sent=first.sent + second.sent)

    def _send_best(self, instance: Sources, aborted: Sequence[str]) -> Attempt:
        left = list(policy.allowed_choices(instance, self.destination))
        proposed = list(dict.fromkeys(syntax for choice in left for syntax in choice.syntaxes))
        accepted = self.transport.accepted(instance.sop_class_uid, proposed)
        order = _Order(instance.received_syntax, accepted, self._preferred(instance, accepted), aborted)
        attempt, tried = Attempt(_NO_FORM), set[Choice]()
        while choice := next((each for each in order.arrange(left) if each not in tried), None):
            tried.add(choice)
            try:
                attempt = self._send(choice)
            except PreparationError as error:
                if choice.form is Form.UNCOMPRESSED and not order.refused:
                    attempt = Attempt(Response(Action.FAIL, None, str(error)), is_unprepared=True)
                continue
            action, is_changed = attempt.response.action, choice.source.fidelity is not Fidelity.LOSSLESS
            if action is Action.NEXT_FORM:
                order.refused.add(attempt.transfer_syntax or "")
            elif action is Action.UNCHANGED_FORM and is_changed:
                left = [each for each in left if each.source.fidelity is Fidelity.LOSSLESS]
            else:
                break
        return attempt

    def _preferred(self, instance: Sources, accepted: Sequence[str]) -> list[str]:
        """Of the accepted syntaxes, those that are no last resort."""
        preferred = [syntax for syntax in accepted if syntax not in self.transport.last_resort]
        original = instance.original
        if original is None or original.transfer_syntax not in preferred:
            return preferred
        if not policy.takes_as_it_came(self.destination, original.transfer_syntax):
            with self.watchdog.paused():
                if decodes_whole(self.sandbox, original, self.store.disk):
                    preferred.remove(original.transfer_syntax)
        return preferred

    def _send(self, choice: Choice) -> Attempt:
        with ExitStack() as made:
            with self.watchdog.paused():
                file = made.enter_context(prepared(choice, self.sandbox, self.store.disk))
            response = self.transport.send(file)
            sent = (_sent(choice, file),) if response.action.is_delivered else ()
        return Attempt(response, sent, file.transfer_syntax)


@dataclass(frozen=True)
class _Order:
    """The table's order, in tiers of syntaxes. A tier is used when those before it have no form left."""

    received: str | None
    accepted: Sequence[str]
    preferred: Collection[str]
    aborted: Sequence[str]
    refused: set[str] = field(default_factory=set)

    def arrange(self, choices: Sequence[Choice]) -> Iterator[Choice]:
        tiers = {syntax: self._tier(syntax) for syntax in self.accepted if syntax not in self.refused}
        for tier in sorted(set(tiers.values())):
            for choice in choices:
                if usable := tuple(syntax for syntax in choice.syntaxes if tiers.get(syntax) == tier):
                    yield replace(choice, syntaxes=usable)

    def _tier(self, syntax: str) -> tuple[int, bool, bool]:
        # A peer that failed on one form is likelier to take what a scanner sends than another of our codings.
        is_wary = bool(self.refused) or any(map(self._rounds, self.aborted))
        is_plain = syntax == self.received or syntax in forms.UNCOMPRESSED
        return self._rounds(syntax), syntax not in self.preferred, is_wary and not is_plain

    def _rounds(self, syntax: str) -> int:
        return self.aborted.count(syntax) // _ABORTS_PER_SYNTAX


def _sent(choice: Choice, file: OutboundFile) -> Sent:
    identity = {key: getattr(file, key) for key in Sent.model_fields if hasattr(file, key)}
    return Sent(form=choice.form, fidelity=choice.source.fidelity, bytes=file.path.stat().st_size, **identity)
