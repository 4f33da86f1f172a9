"""C-FIND (PS3.4 C.4.1). The unique keys of the levels above may be left out, as in a relational query."""

from service.scp.archive.calls import Call
from service.scp.archive.identifiers import Identifier
from service.scp.archive.models import Status
from service.scp.transfer import Transfer
from workers.catalog.index import keys, other_attributes, search
from workers.catalog.index.keys import KEYS, Level
from workers.dicom.dictionary import keyword_of

_OF_THE_QUERY = ("QueryRetrieveLevel", "RetrieveAETitle", "InstanceAvailability")
"""No file is opened for these."""


def run(call: Call, identifier: Identifier, transfer: Transfer) -> None:
    asked = {tag: keyword_of(tag) for tag in identifier.vrs}
    unique = [keys.UNIQUE[level] for level in Level if call.model.root <= level <= identifier.level]
    query = search.Query(identifier.level, identifier.match, [*unique, *asked.values()])
    call.audit("search", query.summary(f"{search.count(call.store, query)} found"))
    supplied = {"RetrieveAETitle": call.config.dicom.ae_title}
    if "InstanceAvailability" in asked.values():
        supplied["InstanceAvailability"] = "ONLINE"
    other_tags = [
        tag for tag, keyword in asked.items() if keyword not in KEYS and keyword not in _OF_THE_QUERY
    ]
    pending = Status.PENDING_WARNING if query.ignored else Status.PENDING
    for found in search.find(call.store, query):
        if transfer.is_cancelled():
            call.respond(transfer, Status.CANCELLED)
            return
        others = other_attributes.read(call.store, found, other_tags)
        call.respond(transfer, pending, identifier.response(found.values | supplied, others))
    call.respond(transfer, Status.SUCCESS)
