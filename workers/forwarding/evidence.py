"""What a delivery proves, and whose copy does not count as a second one."""

from collections.abc import Iterator

from workers.catalog.records import Channel, StoredInstance
from workers.forwarding.records import Delivery, DeliveryState, ReadBack
from workers.net import peers
from workers.pipeline.models.report import Fidelity
from workers.settings.store import StoreSettings

TAKEN = (DeliveryState.DELIVERED, DeliveryState.COMMITTED)


def taken_at(settings: StoreSettings, delivery: Delivery) -> float | None:
    """Return when the destination said that it keeps all that was sent, or None if it has not.

    Where `commitment` is set, that is its commitment. Otherwise it is its answer to the store.
    """
    destination = settings.destinations.get(delivery.destination)
    if delivery.state not in TAKEN or delivery.read_back is ReadBack.DIFFERS:
        return None
    # Release 0.1.0 did not check that a folder's share was mounted, so only reading back confirms those.
    if not (delivery.confirmed or (delivery.confirmed is None and destination and destination.folder)):
        return None
    if delivery.state is DeliveryState.COMMITTED:
        return delivery.committed_at or 0
    return None if awaits_commitment(settings, delivery) else delivery.delivered_at or 0


def awaits_commitment(settings: StoreSettings, delivery: Delivery) -> bool:
    destination = settings.destinations.get(delivery.destination)
    is_asked = delivery.commitment_due_at is not None or bool(destination and destination.commitment)
    return delivery.state is DeliveryState.DELIVERED and is_asked


def needs_read_back(settings: StoreSettings, delivery: Delivery) -> bool:
    """Return whether the destination's word is not enough for retention."""
    destination = settings.destinations.get(delivery.destination)
    return destination is None or destination.read_back or delivery.confirmed is None


def has_unchanged(delivery: Delivery) -> bool:
    """Return whether the destination took the instance whole, with its own UID and pixels."""
    is_sent = any(each.fidelity is Fidelity.LOSSLESS and not each.omitted for each in delivery.sent)
    return is_sent and delivery.state in TAKEN and delivery.confirmed is not False


def is_peer(settings: StoreSettings, peer_name: str, name: str) -> bool:
    """Return whether a peer is the destination `name`: it has its name, its AE title or its url."""
    peer, destination = settings.peers.get(peer_name), settings.destinations.get(name)
    if peer is None or destination is None:
        return peer_name == name
    has_title = peer.is_dimse and peer.ae_title.upper() == destination.ae_title.upper()
    return has_title or not peers.onward(peer_name, peer, {name: destination})


def is_sender(settings: StoreSettings, instance: StoredInstance, name: str) -> bool:
    """Return whether the instance came from the destination `name`, which may rely on us for it."""
    if instance.door is not Channel.DICOM:  # the sender is then a peer's name, or a token's
        return is_peer(settings, instance.sender, name)
    return instance.sender.upper() in _titles(settings, name)


def _titles(settings: StoreSettings, name: str) -> Iterator[str]:
    systems = [peer for key, peer in settings.peers.items() if is_peer(settings, key, name)]
    for system in (settings.destinations.get(name), *systems):
        if system and system.is_dimse:
            yield system.ae_title.upper()
