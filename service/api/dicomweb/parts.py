"""Answers that are made while they are sent: one part, or several as multipart/related (PS3.18 8.6.1)."""

import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain

from fastapi import Response
from fastapi.responses import StreamingResponse

CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class Part:
    media_type: str
    chunks: Iterable[bytes]
    """They are read to their end before the next part is asked for."""
    syntax: str = ""
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def content_type(self) -> str:
        syntax = "".join(each for each in self.syntax if each in "0123456789.")  # a file's own text
        return f"{self.media_type}; transfer-syntax={syntax}" if syntax else self.media_type


def single(part: Part, status: int = 200) -> Response:
    return _response(part.chunks, part.content_type, status, part.headers)


def related(parts: Iterable[Part], status: int = 200) -> Response:
    """With no parts, 204."""
    remaining, boundary = iter(parts), uuid.uuid4().hex
    first = next(remaining, None)
    if first is None:
        return Response(status_code=204)
    kind = f'multipart/related; type="{first.media_type}"; boundary={boundary}'
    return _response(_framed(chain([first], remaining), boundary), kind, status, {})


def _framed(parts: Iterable[Part], boundary: str) -> Iterator[bytes]:
    for part in parts:
        headers = {"Content-Type": part.content_type, **part.headers}
        yield "\r\n".join([f"--{boundary}", *map(": ".join, headers.items()), "", ""]).encode()
        yield from part.chunks
        yield b"\r\n"
    yield f"--{boundary}--\r\n".encode()


def _response(chunks: Iterable[bytes], kind: str, status: int, headers: Mapping[str, str]) -> Response:
    """A failure within the first chunk is still told with a status.

    A later one breaks the connection, so that no client takes part of an answer for the whole.
    """
    rest = gathered(chunks)
    first = next(rest)
    if len(first) < CHUNK_BYTES:
        return Response(first, status, headers, kind)
    return StreamingResponse(chain([first], rest), status, headers, kind)


def gathered(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Join chunks, so that only the last is shorter than `CHUNK_BYTES`."""
    held: list[bytes] = []
    size = 0
    for chunk in chunks:
        held.append(chunk)
        size += len(chunk)
        if size >= CHUNK_BYTES:
            yield b"".join(held)
            held, size = [], 0
    yield b"".join(held)
