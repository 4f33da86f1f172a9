"""A sender that puts a file's data set on the wire unchanged, as a scanner does. `storescu` would mend it."""

from workers.delivery.dimse.storage import StorageScu
from workers.delivery.preparation import outbound_file
from workers.delivery.settings import Destination
from workers.dicom.instance import Instance


def scanner_for(service):
    return StorageScu(Destination(url=f"dicom://PACSPRESS@127.0.0.1:{service.dicom_port}"))


def unchanged(path):
    with Instance(path) as instance:
        return outbound_file(instance)
