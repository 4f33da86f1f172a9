import pytest
from hypothesis import given
from hypothesis import strategies as st

from workers.dicom.errors import LimitError
from workers.net.dicomweb.multipart import MultipartError, Splitter


class Gathered(list):
    def begin(self, headers):
        self.append((headers, bytearray()))

    def write(self, data):
        self[-1][1].extend(data)

    def end(self):
        self[-1] = (self[-1][0], bytes(self[-1][1]))


def split(body, step=1 << 20, boundary=b"edge"):
    parts = Gathered()
    splitter = Splitter(boundary, parts)
    for at in range(0, len(body), step):
        splitter.write(body[at : at + step])
    splitter.finish()
    return parts


NEAR_MISSES = [b"\r\n", b"\r", b"--", b"x--edge\r\n", b"\r\n--edg.", b"\r\n--edges\r\n", b"\0" * 300]


@given(st.lists(st.lists(st.sampled_from(NEAR_MISSES)).map(b"".join), max_size=4), st.integers(1, 400))
def test_each_part_comes_out_as_it_went_in_wherever_the_body_is_cut(contents, step):
    body = b"".join(b"--edge\r\nA: b\r\n\r\n" + content + b"\r\n" for content in contents) + b"--edge--"
    assert split(body, step) == [({b"a": b"b"}, content) for content in contents]


@pytest.mark.parametrize("step", [1, 1000])
@pytest.mark.parametrize(
    ("body", "headers", "content"),
    [
        (b"--edge\r\nA: b;\r\n\tc=d\r\nE:\r\n f\r\n\r\nx\r\n--edge--", {b"a": b"b; c=d", b"e": b"f"}, b"x"),
        (b"--edge\r\n\r\nx\r\n--edge--", {}, b"x"),
        (b"--edge \t\r\nA:b\r\n\r\nx\r\n--edge-- \r\n", {b"a": b"b"}, b"x"),
        (b"words " * 99 + b"\r\n--edge\r\n\r\nx\r\n--edge--\r\nmore words\r\n--edge--", {}, b"x"),
        (b"--edge\r\nA: b\r\n\r\n--edge--", {b"a": b"b"}, b""),
    ],
    ids=["folded", "no headers", "padding", "preamble and epilogue", "no content"],
)
def test_all_that_the_rfc_allows_is_read(body, headers, content, step):
    assert split(body, step) == [(headers, content)]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"--other\r\n\r\nx\r\n--other--", "does not hold the boundary"),
        (b"--edge\r\n\r\nx\r\n--edge\r\n", "cut short"),
        (b"--edge\r\n\r\nx\n--edge\r\n\r\ny\r\n--edge--", "CR LF"),
        (b"--edge\nA: b\n\nx\n--edge--", "CR LF"),
        (b"--edge\r\nDICM\r\n\r\nx\r\n--edge--", "no colon"),
        (b"--edge\r\n\r\nx\r\n--edge--\r\n--edge\r\n\r\ny\r\n--edge--", "follows the closing"),
    ],
)
def test_a_body_from_which_a_part_could_be_lost_is_refused(body, words):
    with pytest.raises(MultipartError, match=words):
        split(body)


def test_headers_that_never_end_are_refused():
    with pytest.raises(LimitError, match="64 kB"):
        split(b"--edge\r\n" + b"A: b\r\n" * 20_000, step=4096)
