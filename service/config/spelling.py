"""Settings as people write them: a keyword in any case, and a lone value where a list belongs.

Only what would be refused is changed, and only where it has one meaning.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from service.config.model import Config
from workers.pipeline import profiles
from workers.pipeline.models.options import Options


def normalised(values: dict[str, Any]) -> dict[str, Any]:
    values = dict(_as_kind(values, Config))
    own, destinations = (_table(values.get(key)) for key in ("profiles", "destinations"))
    built_in = [profiles.AUTO, *profiles.PROFILES]
    for profile in map(_table, own.values()):
        if "base" in profile:
            profile["base"] = _one_of(profile["base"], built_in)
    for rule in map(_table, values["rules"] if isinstance(values.get("rules"), list) else ()):
        if "profile" in rule:
            rule["profile"] = _one_of(rule["profile"], [*built_in, *own])
        if isinstance(rule.get("destinations"), list):
            rule["destinations"] = [_one_of(name, destinations) for name in rule["destinations"]]
    return values


def advice(place: Sequence[str | int]) -> str:
    """What may have been meant by the unknown key at this place, as a clause to follow its name."""
    kind: Any = Config
    for part in place[:-1]:
        kind = _required(kind.model_fields[part].annotation) if _is_model(kind) else _entry_kind(kind)
    key = str(place[-1])
    if key in Config.model_fields:
        return "; it belongs at the top of the file, before the first [table]"
    close = difflib.get_close_matches(key[:64].lower(), kind.model_fields, 1, 0.7) if _is_model(kind) else []
    return f"; did you mean {close[0]}?" if close else ""


def _as_kind(value: Any, kind: Any) -> Any:
    kind = _required(kind)
    if _is_model(kind) and isinstance(value, dict):
        kinds = {name: field.annotation for name, field in kind.model_fields.items()} | {"options": Options}
        return {key: _as_kind(each, kinds.get(key)) for key, each in value.items()}
    if get_origin(kind) is dict and isinstance(value, dict):
        return {key: _as_kind(each, _entry_kind(kind)) for key, each in value.items()}
    if get_origin(kind) is tuple and get_args(kind)[-1] is ...:
        listed = _as_list(value)
        return [_as_kind(each, _entry_kind(kind)) for each in listed] if isinstance(listed, list) else value
    if get_origin(kind) is Literal:
        return _one_of(value, get_args(kind))
    if isinstance(kind, type) and issubclass(kind, Enum):
        return _one_of(value, [member.value for member in kind])
    return value


def _as_list(value: object) -> object:
    """Commas part words, as in a variable. An empty text stays a mistake, since an empty list allows all."""
    if isinstance(value, str) and value.strip() and not value.lstrip().startswith(("[", "{")):
        return [word.strip() for word in value.split(",")]
    return [value] if isinstance(value, dict) and value else value


def _one_of(value: object, words: Iterable[object]) -> object:
    if not isinstance(value, str):
        return value
    alike = [word for word in words if isinstance(word, str) and _plain(word) == _plain(value)]
    return alike[0] if len(alike) == 1 else value


def _plain(word: str) -> str:
    """`JPEG-LS` is `jpegls`, and `Diagnostically Lossless` is `diagnostically-lossless`."""
    return re.sub(r"[\s._\u2010-\u2015-]", "", unicodedata.normalize("NFKC", word).casefold())


def _required(kind: Any) -> Any:
    members = [each for each in get_args(kind) if each is not NoneType]
    return members[0] if get_origin(kind) in (Union, UnionType) and len(members) == 1 else kind


def _entry_kind(kind: Any) -> Any:
    return get_args(kind)[1 if get_origin(kind) is dict else 0]


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
