"""WADO-RS for metadata (PS3.18 10.4.1.1.2)."""

import json
from collections.abc import Iterator, Sequence

from fastapi import APIRouter, Response

from service.api.dicomweb import native_model, parts
from service.api.dicomweb.native_model import JSON, XML
from service.api.dicomweb.negotiation import media_ranges
from service.api.dicomweb.parts import Part
from service.api.dicomweb.wado.resources import LEVELS, Named, route
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError

router = APIRouter()


@route(router, LEVELS, "metadata", (JSON, "multipart/related"))
def retrieve_metadata(resource: Named) -> Response:
    """Each instance's attributes, in DICOM JSON or XML. They describe its frames as those are served."""
    if _wants_json(resource.accept):
        answer = parts.single(Part(JSON, _array(resource.instances())))
    else:
        documents = (native_model.document(json.loads(each.attributes())) for each in resource.instances())
        answer = parts.related(Part(XML, [document]) for document in documents)
    return resource.audited("retrieve-metadata", answer)


def _wants_json(accept: str) -> bool:
    for each in media_ranges(accept):
        if each.takes(JSON) or each.takes("application/json"):
            return True
        if each.is_multipart and each.takes_parts(XML):
            return False
    raise ProblemError(406, f'metadata is served as {JSON}, or as multipart/related; type="{XML}"')


def _array(instances: Sequence[ServedInstance]) -> Iterator[bytes]:
    for number, instance in enumerate(instances):
        yield (b"," if number else b"[") + instance.attributes()
    yield b"]"
