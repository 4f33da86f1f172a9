"""The manual's generated tables, in Markdown."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pydantic import BaseModel
from pydicom.uid import UID

from service.api.dicomweb.qido.parameters import RETURNED
from service.api.dicomweb.wado import bulk_types, rendered
from service.app import App
from service.config import endpoints
from service.config import model as config
from service.scp.archive import access
from service.scp.negotiation import Rejection
from workers.catalog.index import keys
from workers.codecs import registry, syntaxes
from workers.codecs.base import PixelFormat
from workers.dicom import limits
from workers.dicom.output import writing
from workers.dicom.structure import tag_name
from workers.forwarding import forms, policy
from workers.net import statuses
from workers.pipeline.models.options import Options
from workers.pipeline.profiles import PROFILES
from workers.pipeline.ultrasound.attributes.table import RULES
from workers.settings import store
from workers.settings.remote import Destination, Peer, RemoteSystem
from workers.viewing.models import LOSSLESS_CODECS, PASSED_THROUGH

_SECTIONS: dict[str, type[BaseModel]] = {
    "top": config.Config,
    "http": endpoints.Http,
    "dicom": endpoints.Dicom,
    "workers": store.Workers,
    "limits": store.Limits,
    "retention": store.Retention,
    "destination": Destination,
    "peer": Peer,
    "remote": RemoteSystem,
    "store": store.Storage,
    "profile": config.Profile,
    "rule": config.Rule,
    "options": Options,
}
_UNNAMED_BY_PYDICOM = {
    syntaxes.ARCHIVE: "pacspress archive (private)",
    syntaxes.JPEGXL_LOSSLESS: "JPEG XL Lossless",
    syntaxes.JPEGXL_REPACKED: "JPEG XL JPEG Recompression",
    syntaxes.JPEGXL: "JPEG XL",
    syntaxes.DEFLATED_FRAMES: "Deflated Image Frame Compression",
}
_MATCHING = {"PN": "name", "DA": "range", "TM": "range", "UI": "list", "IS": "list", "US": "list"}


def named(name: str) -> str:
    return _fields(_SECTIONS[name]) if name in _SECTIONS else _OTHERS[name]()


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |\n" for line in lines
    )


def _fields(model: type[BaseModel]) -> str:
    schema, rows = model.model_json_schema(), []
    for key, entry in schema["properties"].items():
        listed_apart = issubclass(model, RemoteSystem) and key not in model.__annotations__
        if listed_apart or not model.model_fields[key].description:
            continue
        default = entry.get("default")
        shown = "required" if key in schema.get("required", ()) else ""
        shown = shown if default in (None, [], {}) else f"`{json.dumps(default)}`"
        rows.append((f"`{key}`", shown, entry["description"] + _range(entry, schema)))
    return _table(("Key", "Default", "Meaning"), rows)


def _range(entry: dict[str, Any], schema: dict[str, Any]) -> str:
    kind = entry.get("anyOf", [entry])[0]
    kind = schema["$defs"][kind["$ref"].rpartition("/")[2]] if "$ref" in kind else kind
    if "enum" in kind:
        return " One of " + ", ".join(f"`{value}`" for value in kind["enum"]) + "."
    return f" {kind['minimum']:g} to {kind['maximum']:g}." if {"minimum", "maximum"} <= set(kind) else ""


def _routes() -> str:
    """DICOMweb's are in the conformance statement."""
    rows = [
        (
            f"`{method.upper()} {path}`",
            operation.get("description", operation["summary"]).partition("\n\n")[0],
        )
        for path, methods in App().openapi()["paths"].items()
        for method, operation in methods.items()
        if not path.startswith(("/dicom-web", "/wado"))
    ]
    return _table(("Route", "Does"), [(route, " ".join(text.split())) for route, text in rows])


def _syntaxes() -> str:
    grey = PixelFormat(64, 64, 1, 8, 8, False, "MONOCHROME2")
    written = {encoder.syntax for encoders in registry.ENCODERS.values() for encoder in encoders(grey)}
    written |= {syntaxes.JPEG_BASELINE, syntaxes.JPEGXL_REPACKED, syntaxes.ARCHIVE, *forms.UNCOMPRESSED}
    written |= {syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.H264[0], syntaxes.H264[4], syntaxes.HEVC[0]}
    conditions = {
        syntax: f"with `{each.needs}`" for each in policy.FAMILIES if each.needs for syntax in each.syntaxes
    }
    rows = [
        (
            _UNNAMED_BY_PYDICOM.get(syntax) or UID(syntax).name,
            syntax,
            "yes" if syntax in written else "",
            conditions.get(syntax, "always"),
        )
        for syntax in (*syntaxes.NATIVE, *registry.DECODERS)
    ]
    return _table(("Transfer syntax that is decoded", "UID", "Written", "Proposed to a destination"), rows)


def _frame_types() -> str:
    rows = [
        (
            f"`{kind}`",
            _UNNAMED_BY_PYDICOM.get(syntax) or UID(syntax).name,
            syntax,
            "yes" if syntax in (syntaxes.EXPLICIT_LITTLE, *LOSSLESS_CODECS) else "",
            "yes" if syntax in (syntaxes.EXPLICIT_LITTLE, *PASSED_THROUGH) else "",
        )
        for syntax, kind in bulk_types.TYPE_OF.items()
    ]
    return _table(("Media type", "Transfer syntax", "UID", "Made on request", "Given for `*`"), rows)


def _rendered_types() -> str:
    kinds = {
        "Image, frame or thumbnail": rendered.PICTURE_TYPES,
        "Video, also as it is stored": rendered.VIDEO_TYPES,
        "Structured report": rendered.REPORT_TYPES,
        "Encapsulated document, as it is stored": rendered.DOCUMENT_TYPES,
    }
    rows = [(kind, ", ".join(f"`{each}`" for each in listed)) for kind, listed in kinds.items()]
    return _table(("Rendered resource", "Media types"), rows)


def _dicomweb_resources() -> str:
    rows = [
        (
            f"`{method.upper()} {path.removeprefix('/dicom-web')}`",
            ", ".join(
                f"`{each['name']}`" for each in operation.get("parameters", ()) if each["in"] == "query"
            ),
        )
        for path, methods in App().openapi()["paths"].items()
        for method, operation in methods.items()
        if path.startswith(("/dicom-web", "/wado"))
    ]
    return _table(("Resource, under `/dicom-web` except for `/wado`", "Query parameters"), rows)


def _storage_classes() -> str:
    from pynetdicom import AllStoragePresentationContexts, NonPatientObjectPresentationContexts

    contexts = [*AllStoragePresentationContexts, *NonPatientObjectPresentationContexts]
    classes = [context.abstract_syntax for context in contexts]
    return _table(("Storage class", "UID"), [(uid.name, uid) for uid in classes if uid and uid.name != uid])


def _rejections() -> str:
    rows = [(each.cause[0].upper() + each.cause[1:], *each.codes) for each in Rejection]
    return _table(("Cause", "Result", "Source", "Reason"), rows)


def _peer_services() -> str:
    rows = [(UID(uid).name, uid, f"`{model.right}`") for uid, model in access.MODELS.items()]
    return _table(("SOP class", "UID", "Needs in `may`"), rows)


def _peer_statuses() -> str:
    return _table(("Status", "Meaning"), [(f"{each.code:04X}", each.meaning) for each in access.Status])


def _query_keys() -> str:
    unasked = {*keys.UNIQUE.values(), *(keyword for each in RETURNED.values() for keyword in each)}
    rows = [
        (
            key.level.name.title(),
            key.keyword + " \N{DAGGER}" * key.is_personal,
            tag_name(key.tag),
            _MATCHING.get(key.vr, "wildcard, list") if key.is_matched else "",
            "yes" * (key.keyword.partition(".")[0] in unasked),
        )
        for key in keys.KEYS.values()
    ]
    return _table(("Level", "Attribute", "Tag", "Matching", "QIDO-RS returns it unasked"), rows)


def _implementation() -> str:
    dicom = endpoints.Dicom()
    rows = [
        ("Implementation Class UID", writing.IMPLEMENTATION_UID),
        ("Implementation Version Name", writing.IMPLEMENTATION_NAME),
        ("Default AE title and port", f"{dicom.ae_title}, {dicom.port}"),
        ("Default limit on associations", dicom.max_associations),
        ("Deepest nesting of sequences", limits.MAX_NESTING),
    ]
    return _table(("Item", "Value"), rows)


def _video_attributes() -> str:
    rows = [(rule.attributes, rule.done, rule.declined, rule.section) for rule in RULES]
    return _table(("Attribute", "In the video", "The loop goes to `lossless` if", "Section"), rows)


def _forms() -> str:
    rows = [(f"`{rule.form}`", rule.description, rule.reference) for rule in forms.FORMS]
    return _table(("Form", "What it is", "Standard"), rows)


def _statuses(heading: str, table: Sequence[statuses.Status]) -> str:
    rows = [
        (
            row.codes.replace(" ", ", ") if row.codes.strip("x") else "any other",
            row.meaning,
            row.action.value,
            row.source,
        )
        for row in table
    ]
    return _table((heading, "Meaning", "What follows", "Source"), rows)


_OTHERS: dict[str, Callable[[], str]] = {
    "routes": _routes,
    "forms": _forms,
    "frame-types": _frame_types,
    "rendered-types": _rendered_types,
    "dicomweb-resources": _dicomweb_resources,
    "c-store-statuses": lambda: _statuses("Status", statuses.C_STORE),
    "http-statuses": lambda: _statuses("HTTP status", statuses.HTTP),
    "stow-warnings": lambda: _statuses("Warning Reason", statuses.STOW_WARNING),
    "stow-failures": lambda: _statuses("Failure Reason", statuses.STOW_FAILURE),
    "commitment-failures": lambda: _statuses("Failure Reason", statuses.COMMITMENT_FAILURE),
    "syntaxes": _syntaxes,
    "peer-services": _peer_services,
    "peer-statuses": _peer_statuses,
    "query-keys": _query_keys,
    "rejections": _rejections,
    "storage-classes": _storage_classes,
    "implementation": _implementation,
    "video-attributes": _video_attributes,
    "profiles": lambda: _table(("Profile", "Result"), [(f"`{n}`", p.summary) for n, p in PROFILES.items()]),
}
