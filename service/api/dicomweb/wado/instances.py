"""WADO-RS for whole instances and their metadata (PS3.18 10.4.1.1.1 and 10.4.1.1.2)."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain

from fastapi import APIRouter, Response

from service.api.context import Context
from service.api.dicomweb import native_model, parts, zipped
from service.api.dicomweb.native_model import JSON, XML
from service.api.dicomweb.negotiation import Wanted, media_ranges
from service.api.dicomweb.parts import Part
from service.api.dicomweb.wado.resources import LEVELS, Named, route
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.catalog import reading
from workers.catalog.records import StoredInstance
from workers.forwarding import forms
from workers.forwarding.forms import Choice, HeldOriginal
from workers.forwarding.preparation import PreparationError, prepared
from workers.net.transport import OutboundFile

router = APIRouter()


@route(router, LEVELS, "", ("multipart/related", "application/dicom", zipped.ZIP))
def retrieve_instances(resource: Named) -> Response:
    """Uncompressed, unless Accept names a `transfer-syntax`, or `*` for what is stored."""
    context, in_zip = resource.context, zipped.wanted(resource.accept)
    wanted = in_zip or Wanted.of(resource.accept, single=resource.is_instance)
    if not all(any(_choices(context, wanted, each)) for each in resource.stored):
        raise ProblemError(406, "an instance cannot be had in the transfer syntax and fidelity asked for")
    made = _parts(context, wanted, resource.stored)
    if in_zip:
        return resource.audited("retrieve", zipped.response(resource.stored, made))
    made = map(_located, made, resource.instances())
    return resource.audited(
        "retrieve", parts.related(made) if wanted.multipart else parts.single(_only(made))
    )


def _located(part: Part, instance: ServedInstance) -> Part:
    return replace(part, headers={**part.headers, "Content-Location": instance.url})


def _only(made: Iterator[Part]) -> Part:
    """Its file is deleted when the iterator moves on, so that happens after its last chunk."""
    part = next(made)
    return Part(part.media_type, chain(part.chunks, (chunk for each in made for chunk in each.chunks)))


def _choices(
    context: Context, wanted: Wanted, instance: StoredInstance, held: HeldOriginal | None = None
) -> Iterator[Choice]:
    return wanted.choices(forms.sources(context.store, instance, held), instance.fidelity)


def _parts(context: Context, wanted: Wanted, instances: Sequence[StoredInstance]) -> Iterator[Part]:
    for instance in instances:
        with ExitStack() as made:
            outbound = reading.following(
                context.store, instance, partial(_first_possible, context, wanted, made)
            )
            length = {"Content-Length": str(outbound.path.stat().st_size)}
            chunks = iter(partial(made.enter_context(outbound.path.open("rb")).read, parts.CHUNK_BYTES), b"")
            yield Part("application/dicom", chunks, outbound.transfer_syntax, length)


def _first_possible(
    context: Context, wanted: Wanted, made: ExitStack, instance: StoredInstance
) -> OutboundFile:
    problem = ProblemError(406, "it cannot be had in that form")
    with context.sandbox() as sandbox:
        for choice in _choices(context, wanted, instance, made.enter_context(HeldOriginal(context.store))):
            try:
                return made.enter_context(prepared(choice, sandbox, context.store.disk))
            except PreparationError as error:
                problem = ProblemError(406, str(error))
    raise problem


@route(router, LEVELS, "metadata", (JSON, "multipart/related"))
def retrieve_metadata(resource: Named) -> Response:
    """Each instance's attributes, in DICOM JSON or XML. They describe its frames as those are served."""
    if _wants_json(resource.accept):
        answer = parts.single(Part(JSON, _array(resource.instances())))
    else:
        documents = (native_model.document(json.loads(each.attributes())) for each in resource.instances())
        answer = parts.related(Part(XML, [document]) for document in documents)
    if "series" in resource.request.path_params:
        resource.context.rebuilder.expect(resource.context.store, resource.stored)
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
