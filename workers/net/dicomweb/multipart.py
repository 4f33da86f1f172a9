"""Splits a multipart body (RFC 2046 5.1.1) as it streams in.

python-multipart's parser is made for browsers, and refuses the folded headers that DICOMweb clients send.
"""

import re
from collections.abc import Mapping
from typing import Protocol

from workers.dicom.errors import LimitError

_MAX_BOUNDARY_BYTES = 200
"""The RFC allows 70, but clients join two UUIDs."""
_MAX_PADDING_BYTES = 256
_MAX_HEADER_BYTES = 1 << 16
_FOLD = re.compile(rb"\r\n[ \t]+")


class MultipartError(Exception):
    """The body cannot be split into its parts."""


class Parts(Protocol):
    """What is told of each part, in this order."""

    def begin(self, headers: Mapping[bytes, bytes]) -> None:
        """Their names are in lower case."""

    def write(self, data: memoryview) -> None: ...

    def end(self) -> None: ...


class Splitter:
    """`write` the body in pieces of any size, then call `finish`. All raise `MultipartError`."""

    def __init__(self, boundary: bytes, parts: Parts) -> None:
        if not 0 < len(boundary) <= _MAX_BOUNDARY_BYTES:
            raise MultipartError(
                f"the Content-Type names no boundary of up to {_MAX_BOUNDARY_BYTES} characters"
            )
        line = rb"--%b(?:(--)|[ \t]{0,%d}\r?\n)" % (re.escape(boundary), _MAX_PADDING_BYTES)
        self._first, self._delimiter = re.compile(line), re.compile(rb"\n" + line)
        self._longest_delimiter = len(b"\r\n--" + boundary + b"\r\n") + _MAX_PADDING_BYTES
        self._parts, self._held = parts, b""
        self._part: _Part | None = None
        self._has_begun = self._has_closed = False

    def write(self, data: bytes) -> None:
        data, at = self._held + data, 0
        while found := (self._delimiter if self._has_begun else self._first).search(data, at):
            if self._part:
                if not data.endswith(b"\r", at, found.start()):
                    raise MultipartError("the multipart body is malformed: its lines must end in CR LF")
                self._part.write(memoryview(data)[at : found.start() - 1])
                self._part.end()
            self._next_part(is_last=bool(found[1]))
            at = found.end()
        sure = max(at, len(data) - self._longest_delimiter)
        if self._part:
            self._part.write(memoryview(data)[at:sure])
        self._held = data[sure:]

    def finish(self) -> None:
        if not self._has_begun:
            raise MultipartError("the multipart body does not hold the boundary that the Content-Type names")
        if not self._has_closed:
            raise MultipartError("the multipart body is cut short: it has no closing boundary")

    def _next_part(self, *, is_last: bool) -> None:
        if self._has_closed and not is_last:  # to pass it over as an epilogue would drop a file in silence
            raise MultipartError("the multipart body is malformed: a part follows the closing boundary")
        self._has_begun, self._has_closed = True, is_last
        self._part = None if is_last else _Part(self._parts)


class _Part:
    """What stands between two boundaries: headers, an empty line and the content."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._head: bytes | None = b"\r\n"  # with it, a part that has no headers needs no case of its own

    def write(self, data: memoryview) -> None:
        if self._head is not None:
            head, empty_line, content = (self._head + data).partition(b"\r\n\r\n")
            if len(head) > _MAX_HEADER_BYTES:
                raise LimitError(f"a part's headers are larger than {_MAX_HEADER_BYTES >> 10} kB, the limit")
            if not empty_line:
                self._head = head
                return
            self._head, data = None, memoryview(content)
            self._parts.begin(_headers(head))
        self._parts.write(data)

    def end(self) -> None:
        if self._head is not None:
            self._parts.begin(_headers(self._head))
        self._parts.end()


def _headers(head: bytes) -> dict[bytes, bytes]:
    """A line that starts with white space goes on with the one before it (RFC 5322 2.2.3)."""
    lines = [line.partition(b":") for line in _FOLD.sub(b" ", head).split(b"\r\n") if line]
    if not all(colon for _, colon, _ in lines):
        raise MultipartError("the multipart body is malformed: a part's header has no colon")
    return {name.strip().lower(): value.strip() for name, _, value in lines}
