"""An uploaded zip, from its listing to its unpacked entries."""

import io
import zipfile

from service.api.rest import zips
from tests.fuzz.engine import Target
from workers.dicom.errors import DicomError
from workers.settings.store import Limits

_CONTENT = b"DICM" * 10
_SIGNATURES = (b"PK\1\2", b"PK\3\4", b"PK\5\6", b"PK\6\6", b"PK\6\7", b"PK\7\x08")


class _Unseekable(io.BytesIO):
    """Makes `zipfile` write sizes after the data, as a streaming packer does."""

    def seek(self, *_):
        raise OSError


def packed(method, *, streamed=False, zip64=False):
    file = _Unseekable() if streamed else io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("study/", "study/IM1", "study/Ünïcode.dcm"):
            entry = zipfile.ZipInfo(name)
            entry.compress_type = method
            with archive.open(entry, "w", force_zip64=zip64) as stream:
                stream.write(b"" if name.endswith("/") else _CONTENT)
        archive.comment = b"exported"
    return file.getvalue()


def seeds(_):
    plain = [packed(zipfile.ZIP_STORED), packed(zipfile.ZIP_DEFLATED)]
    others = [packed(zipfile.ZIP_DEFLATED, streamed=True), packed(zipfile.ZIP_DEFLATED, zip64=True)]
    limit, zipfile.ZIP64_LIMIT = zipfile.ZIP64_LIMIT, 1  # so that the listing is in ZIP64 too
    try:
        return [*plain, *others, packed(zipfile.ZIP_STORED, zip64=True)]
    finally:
        zipfile.ZIP64_LIMIT = limit


def unpack(data, folder):
    (path := folder / "upload").write_bytes(data)
    with zips.opened(path, Limits()) as archive:
        for entry in zips.files_of(archive):
            zips.unpack(archive, entry, unpacked := io.BytesIO())
            assert unpacked.getvalue() in (_CONTENT, b""), "an entry came out changed"


TARGETS = [Target("zip", seeds, unpack, (DicomError,), _SIGNATURES, quick_inputs=2000)]
