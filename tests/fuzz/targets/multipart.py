"""Multipart bodies, through the whole HTTP application: uploaded forms, and STOW-RS."""

import asyncio
import io
import zipfile
from functools import cache
from xml.etree import ElementTree

import httpx

from service import app
from service.api.context import Context
from service.auth import tokens
from tests.fuzz.engine import Target
from tests.fuzz.in_process import Records, RefusedError, config_in, small_instance, with_new_uid
from tests.support.inputs.instances import save
from workers.catalog.store import Store

_TOKENS = (b"\r\n--edge", b"\r\n\r\n", b"\r\n ", b"--", b"Content-", b'name="', b"; ", b"DICM", b"PK\1\2")
_FORM, _RELATED = b"multipart/form-data", b'multipart/related; type="application/dicom"'


def _request(kind, *parts):
    """The Content-Type is the first line, so that it is mutated too."""
    body = b"".join(b"--edge\r\n" + headers + b"\r\n" + content + b"\r\n" for headers, content in parts)
    return kind + b"; boundary=edge\n" + body + b"--edge--\r\n"


def seeds(folder):
    instance, packed = save(folder / "seed.dcm", small_instance()).read_bytes(), io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("notes.txt"), "not DICOM")

    def field(name, more=b""):
        return b'Content-Disposition: form-data; name="%b"%b\r\n' % (name, more)

    file = field(b"file", b'; filename="a.dcm"')
    options = [(field(b"profile"), b"lossless"), (field(b"codecs"), b'["jpegls"]'), (field(b"qp"), b"24")]
    options.append((field(b"regions"), b'[{"rectangle": [0, 0, 2, 2]}]'))
    folded = b"Content-Type: application/dicom;\r\n transfer-syntax=1.2.840.10008.1.2.1\r\n"
    return [
        _request(_FORM, *options, (file, instance)),
        _request(_FORM, (file, instance), (file, packed.getvalue())),
        _request(_RELATED, (folded, instance)),
        _request(_RELATED, (b"Content-Type: application/dicom\r\n", instance), (b"", instance[:400])),
    ]


@cache
def _application(folder):
    config = config_in(folder)
    store = Store.open(config)
    transport = httpx.ASGITransport(app.create(Context.of(config, store)))
    tokens.provide_admin(store)
    admin = {"Authorization": f"Bearer {tokens.admin_file(store).read_text().strip()}"}
    client = httpx.AsyncClient(
        transport=transport, base_url="http://localhost", headers=admin, trust_env=False
    )
    return client, asyncio.Runner(), store, Records()


def post(data, folder):
    client, runner, store, records = _application(folder)
    kind, _, body = with_new_uid(data).partition(b"\n")
    is_stow = b"related" in kind
    headers = {b"Content-Type": kind, b"Accept": b"application/dicom+xml"}
    path = "/dicom-web/studies" if is_stow else "/api/v1/jobs"
    answer = runner.run(client.post(path, content=body, headers=headers))
    received = [each for each in records.take() if each["event"] == "instance received"]
    assert answer.status_code < 500, answer.text
    assert answer.is_success == bool(received), answer.text
    assert not list(store.disk.scratch.iterdir()), "a file was left behind"
    if answer.headers["content-type"] == "application/dicom+xml":
        comment = ElementTree.fromstring(answer.content).findtext(".//*[@keyword='ErrorComment']/*", "")
    else:
        comment = answer.json().get("detail", "")
    if not answer.is_success:
        raise RefusedError(comment)


TARGETS = [Target("multipart", seeds, post, (RefusedError,), _TOKENS, quick_inputs=200)]
