"""Reading the settings: the file, then `PACSPRESS_*` variables, then the command line's flags.

pydantic-settings cannot read these variables: it splits a name at every underscore or at a fixed number of
them, whereas in `PACSPRESS_DESTINATIONS_PACS_STALLED_SECONDS` only the model tells where each part ends.
"""

import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from service.config import spelling
from service.config.model import Config

PREFIX = "PACSPRESS_"
_NOT_SETTINGS = ("CONFIG", "CORPUS", "NO_SKIP")
_PATH_KEYS = ("data", "tls_cert", "tls_key", "tls_ca", "tls_client_ca", "token_file")
_TABLE = "it must be a table, under a heading in single brackets or as { KEY = VALUE }"
_SHAPES = {"tuple_type": 'it must be a list, such as ["A", "B"]', "dict_type": _TABLE, "model_type": _TABLE}
"""In TOML's words, where pydantic has Python's."""


class ConfigError(Exception):
    """The message names the key, and never quotes a value that may be a secret."""


def load(file: Path | None, flags: Mapping[str, object], warn: Callable[[str], None]) -> Config:
    values = _read(file) if file else {}
    if file and not values:
        warn(f"pacspress: {file} holds no setting")
    for name, text in sorted(os.environ.items()):
        key = name.removeprefix(PREFIX)
        if key != name and text and key not in _NOT_SETTINGS:
            found = _locate(Config, key.lower(), values)
            if found is None:
                warn(f"pacspress: the variable {name} matches no setting, and is ignored")
            else:
                _put(values, found[0], _parse(name, text, found[1]))
    for key, value in flags.items():
        if value is not None:
            _put(values, key.split("."), value)
    try:
        return Config.model_validate(spelling.normalised(values))
    except ValidationError as error:
        raise ConfigError("; ".join(map(_describe, error.errors()))) from None


def _read(file: Path) -> dict[str, Any]:
    try:
        text = file.read_text("utf-8-sig")
        values = tomllib.loads(text)
    except OSError as error:
        raise ConfigError(f"{file} cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ConfigError(f"{file} is not UTF-8 text (line {line}); save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause = _cause(text, str(error)) if isinstance(error, ValueError) else None
        raise ConfigError(f"{file} is not valid TOML: {cause or error}") from None
    tables = [values, values.get("http"), values.get("dicom")]
    for systems in (values.get("destinations"), values.get("peers")):
        tables += systems.values() if isinstance(systems, dict) else []
    for table in tables:
        for key in _PATH_KEYS if isinstance(table, dict) else ():
            if isinstance(table, dict) and isinstance(table.get(key), str) and "://" not in table[key]:
                table[key] = file.absolute().parent / os.path.expanduser(table[key])  # noqa: PTH111
    return values


def _locate(model: type[BaseModel], key: str, present: object) -> tuple[list[str], Any] | None:
    """The path and type of the setting that `http_port` or `destinations_pacs_url` means."""
    if key in model.model_fields:
        return [key], model.model_fields[key].annotation
    for name, field in model.model_fields.items():
        rest, kind = key.removeprefix(f"{name}_"), field.annotation
        if rest != key and isinstance(kind, type) and issubclass(kind, BaseModel):
            inner = _locate(kind, rest, None)
        elif rest != key and get_origin(kind) is dict:
            inner = _locate_entry(
                get_args(kind)[1], rest, present.get(name) if isinstance(present, dict) else {}
            )
        else:
            continue
        if inner:
            return [name, *inner[0]], inner[1]
    return None


def _locate_entry(model: type[BaseModel], key: str, present: object) -> tuple[list[str], Any] | None:
    for name in sorted(model.model_fields, key=len, reverse=True):
        if key.endswith(f"_{name}"):
            entry = key.removesuffix(f"_{name}")
            known = list(present) if isinstance(present, dict) else []
            spelt = {each.lower().replace("-", "_").replace(".", "_"): each for each in known}
            return [spelt.get(entry, entry), name], model.model_fields[name].annotation
    return None


def _parse(name: str, text: str, kind: Any) -> object:
    """Lists and tables are JSON; a list of words may simply have commas."""
    if get_origin(kind) not in (tuple, dict):
        return text
    if not text.lstrip().startswith(("[", "{")):
        return [word.strip() for word in text.split(",")]
    try:
        return json.loads(text)
    except ValueError as error:
        raise ConfigError(f"the variable {name} is not valid JSON: {error}") from None


def _put(values: dict[str, Any], path: Sequence[str], value: object) -> None:
    for key in path[:-1]:
        values = values.setdefault(key, {})
        if not isinstance(values, dict):
            raise ConfigError(f"setting {key}: it must be a table")
    values[path[-1]] = value


def _describe(mistake: Mapping[str, Any]) -> str:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in mistake["loc"])[1:]
    message = mistake["msg"].removeprefix("Value error, ")
    if mistake["type"] == "extra_forbidden":
        return f"unknown setting {key}{spelling.advice(mistake['loc'])}"
    if mistake["type"] in _SHAPES:
        message = _SHAPES[mistake["type"]]
    if mistake["type"] == "string_pattern_mismatch":
        is_name = key.endswith("[key]")
        message = (
            "a name has up to 64 letters, digits, dots, dashes and underscores"
            if is_name
            else "an AE title has 1 to 16 ASCII characters, and no backslash"
        )
    return f"setting {key.removesuffix('.[key]')}: {message}" if key else message


_PLACE = re.compile(r"\(at line (\d+), column (\d+)\)")
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")
_LONGEST_LINE = 2000

_CAUSES = (
    (r"[“”„‟‘’‚‛«»″′＂＇´]", 'has curly quotes, as a word processor writes them; type plain " marks'),
    (r"^\s*(```|~~~)", "is a Markdown code fence; delete it, and the one that closes it"),
    (r"^\s*(;|//)", "starts a comment with something other than #"),
    (r"^\s*[\w.-]+\s*:", "has a colon where = belongs"),
    (r"=\s*(?!true|false)(?i:true|false|yes|no|on|off)\s*($|[,}])", "needs true or false, in small letters"),
    (r"^[^\[{]*=\s*\d+,\d+\s*$", "has a comma in a number; write 7.5 or 7500"),
    (r'^[^\[{]*=\s*""\s*,\s*""', 'has several values, which need brackets: ["A", "B"]'),
    (r'^(?:[^"]|"")*"[^"]*$', "has a quote that is not closed"),
    (r"=\s*\[?\s*(?!true\b|false\b)([A-Za-z/~*]|\.|\d+\.\d+\.)", "has text without quotes around it"),
)
"""Each is looked for in the line with its strings emptied and its comment removed. The first is told."""


def _cause(text: str, complaint: str) -> str | None:
    """For the parser's `complaint` about `text`. It quotes no value, since that may be a secret."""
    place, lines = _PLACE.search(complaint), text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1][:_LONGEST_LINE]
    if "\\" in line and re.search("Unescaped|hex value|Unicode scalar", complaint):
        return f"line {number} has a backslash between double quotes; use / in a path, or else single quotes"
    if re.search("twice|overwrite|Duplicate", complaint):
        return f"line {number} sets what an earlier one has set; each rule starts with its own [[rules]]"
    bare = _STRING_OR_COMMENT.sub(lambda found: "" if found[0].startswith("#") else '""', line)
    odd = next((each for each in bare if not each.isprintable() and each != "\t"), None)
    said = None if odd else next((said for pattern, said in _CAUSES if re.search(pattern, bare)), None)
    if not said and (odd := odd or next((each for each in bare if not each.isascii()), None)):
        name = unicodedata.name(odd, "control character").lower()
        said = f"has the character U+{ord(odd):04X}, {name}, outside quotes; type the line again"
    return said and f"line {number} {said}"
