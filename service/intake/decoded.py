"""Lossy images that arrive decoded, and so many times larger, under `dicom.prefer = "lossless"`.

Each gets an entry in the audit log, with the setting as its target. The overview reads those.
"""

from service.config.model import Config
from service.config.routing import Sender
from workers.catalog.store import Store
from workers.codecs import registry, syntaxes
from workers.database import audit_log
from workers.database.connection import storable
from workers.dicom.instance import Instance

_ACTION, _TARGET = "store-decoded", "dicom.prefer"
_MOST_ENTRIES = 1000


def is_suspected(config: Config, instance: Instance) -> bool:
    """Tell whether the setting is on, and the instance is labelled lossy but came in a lossless syntax."""
    if config.dicom.prefer != "lossless" or instance.text("LossyImageCompression") != "01":
        return False
    syntax = instance.syntax
    return syntax in syntaxes.NATIVE or (syntax in registry.DECODERS and not registry.lossy_method(syntax))


def note(store: Store, sender: Sender) -> None:
    store.audit(storable(sender.sender or sender.address), _ACTION, _TARGET, address=sender.address)


def senders(store: Store, since: float) -> list[str]:
    """Return the AE titles that have sent such images since that time."""
    entries = audit_log.entries(store.database, _MOST_ENTRIES, target=_TARGET)
    return sorted({entry.actor for entry in entries if entry.action == _ACTION and entry.at >= since})
