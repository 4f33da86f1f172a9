"""A sender that puts a file's data set on the wire unchanged, as a scanner does. `storescu` would mend it."""

from workers.dicom.instance import Instance
from workers.forwarding.preparation import outbound_file
from workers.net.dimse.storage import StorageScu
from workers.settings.remote import Destination


def scanner_for(service):
    return StorageScu(Destination(url=f"dicom://PACSPRESS@127.0.0.1:{service.dicom_port}"))


def unchanged(path):
    with Instance(path) as instance:
        return outbound_file(instance)
