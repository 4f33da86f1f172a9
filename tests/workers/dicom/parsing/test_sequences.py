"""Whatever is wrong with a sequence, its values are read as they were meant, or the doubt is told."""

from itertools import count

import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs import irregular
from tests.support.inputs.irregular import (
    ITEM_END,
    OPEN_ITEM,
    PRIVATE,
    PROTOCOL,
    SEQUENCE_END,
    UNDEFINED,
    Draft,
    element,
    item,
)
from tests.support.peers.decoders import attributes
from workers.dicom.errors import CutShortError
from workers.dicom.instance import Instance
from workers.pipeline.restore import restore_file, rewrite_file

UID = "2.25.7"
CODE, NESTED, COMMENT = 0x00080100, 0x00081140, 0x00204000
FAULTS = ["odd", "other VR encoding", "repeated", "stray item", "zeros", "unclosed", "long delimiter"]


def items_of(inner):
    return st.tuples(
        st.booleans(), st.lists(st.tuples(st.booleans(), st.text("AB1", max_size=5), inner), max_size=3)
    )


SEQUENCES = st.recursive(items_of(st.none()), items_of, max_leaves=4)


def encoded(sequence, implicit, fault=None, place=0, places=None):
    """A sequence is whether its length is defined, and its items; the fault is put into one item."""
    places = count() if places is None else places
    defined, items = sequence
    content = b""
    for item_defined, text, inner in items:
        here = fault if next(places) == place else None
        value = text.encode() if here == "odd" else irregular.even(text.encode(), b" ")
        code = element(CODE, "" if implicit != (here == "other VR encoding") else "SH", value)
        code += {"repeated": code, "stray item": item(b""), "zeros": bytes(8)}.get(here, b"")
        nested = encoded(inner, implicit, fault, place, places) if inner else b""
        body = code + nested + element(COMMENT, "" if implicit else "LT", b"LAST")
        end = {"unclosed": b"", "long delimiter": ITEM_END[:4] + b"\xff" * 4}.get(here, ITEM_END)
        content += item(body) if item_defined else OPEN_ITEM + body + end
    vr = "" if implicit else "SQ"
    return element(NESTED, vr, content) if defined else element(NESTED, vr, content + SEQUENCE_END, UNDEFINED)


def written(path, value, syntax=irregular.EXPLICIT):
    return Draft(UID, syntax, elements={NESTED: value}).write(path)


@settings(max_examples=100)
@given(SEQUENCES, st.booleans(), st.sampled_from(FAULTS), st.integers(0, 3))
def test_one_fault_at_any_depth_changes_no_value(tmp_path, sequence, implicit, fault, place):
    syntax = irregular.IMPLICIT if implicit else irregular.EXPLICIT
    meant = written(tmp_path / "meant.dcm", encoded(sequence, implicit), syntax)
    source = written(tmp_path / "in.dcm", encoded(sequence, implicit, fault, place), syntax)
    account = rewrite_file(source, tmp_path / "out.dcm")

    assert attributes(tmp_path / "out.dcm") == attributes(meant)
    assert bool(account.repairs) == (source.read_bytes() != meant.read_bytes())
    assert account.omitted == ()


A, B = (element(CODE, "SH", text) for text in (b"A1", b"B1"))
BOTH = item(A) + item(B)


@pytest.mark.parametrize(
    "value",
    [
        element(NESTED, "SQ", BOTH, len(item(A))),
        element(NESTED, "SQ", BOTH, len(BOTH) - 2),
        element(NESTED, "SQ", BOTH + SEQUENCE_END),
        element(NESTED, "SQ", item(A + ITEM_END) + item(B)),
        element(NESTED, "SQ", item(A) + ITEM_END + item(B) + SEQUENCE_END, UNDEFINED),
        element(NESTED, "SQ", item(A) + OPEN_ITEM + B + bytes(8) + SEQUENCE_END, UNDEFINED),
        element(NESTED, "SQ", item(A) + OPEN_ITEM + B + SEQUENCE_END + ITEM_END + SEQUENCE_END, UNDEFINED),
        element(NESTED, "SQ", BOTH + bytes(8), UNDEFINED),
        element(NESTED, "UN", BOTH + SEQUENCE_END, UNDEFINED),
        element(NESTED, "UN", BOTH),
        element(NESTED, "", BOTH),
    ],
    ids=[
        "length of one item",
        "length too short",
        "length and delimiter",
        "item with both",
        "item closed twice",
        "zeros for the item's delimiter",
        "delimiter inside the item",
        "zeros for the delimiter",
        "explicit inside UN",
        "explicit inside UN of a defined length",
        "explicit inside implicit",
    ],
)
def test_both_items_are_found(value, tmp_path):
    account = restore_file(written(tmp_path / "in.dcm", value), tmp_path / "out.dcm", irregular.IMPLICIT)
    made = pydicom.dcmread(tmp_path / "out.dcm")

    assert [[each.value for each in found] for found in made[NESTED]] == [["A1"], ["B1"]]
    assert (made.PatientID, bool(account.repairs), account.omitted) == ("TEST-0001", True, ())


@pytest.mark.parametrize(
    "value",
    [
        element(NESTED, "SQ", BOTH, len(BOTH) + 6),
        element(NESTED, "SQ", item(A, len(A) - 2), len(item(A)) - 2),
        element(NESTED, "SQ", item(A + element(COMMENT, "LT", b"LAST"), len(A)), UNDEFINED) + SEQUENCE_END,
        A + item(b"\1\2\3\4"),
    ],
    ids=["length too long", "both lengths too short", "an element between items", "bytes in a stray item"],
)
def test_a_reading_that_may_be_wrong_never_replaces_the_file(value, tmp_path):
    with Instance(written(tmp_path / "in.dcm", value)) as instance:
        assert instance.omitted
        assert instance.text("PatientID") == "TEST-0001"


def test_a_private_sequence_that_cannot_be_read_keeps_its_bytes(tmp_path):
    swapped_tags = b"\xff\xfe\xe0\0\0\0\0\x0a" + A
    draft = Draft(UID)
    draft.sequence(swapped_tags, tag=PRIVATE)
    account = rewrite_file(draft.write(tmp_path / "in.dcm"), tmp_path / "out.dcm")

    assert element(PRIVATE, "UN", swapped_tags) in (tmp_path / "out.dcm").read_bytes()
    assert account.omitted == ()


def test_a_file_that_ends_inside_a_sequence_is_cut_short(tmp_path):
    draft = Draft(UID, image=False)
    draft.sequence(OPEN_ITEM + A + ITEM_END + item(B) + SEQUENCE_END, UNDEFINED, 0x0040A730)
    whole = draft.write(tmp_path / "in.dcm").read_bytes()
    for length in range(whole.index(b"\x40\0\x30\xa7") + 3, len(whole)):
        (tmp_path / "in.dcm").write_bytes(whole[:length])
        with pytest.raises(CutShortError):
            Instance(tmp_path / "in.dcm")


@pytest.mark.parametrize("called", [irregular.IMPLICIT, irregular.EXPLICIT])
@pytest.mark.parametrize("spelled", [b"DS", b"LO", b"PN"])
def test_an_implicit_length_that_spells_a_vr_is_a_length(spelled, called, tmp_path):
    value = b"1\\" * (int.from_bytes(spelled, "little") // 2)
    draft = Draft(UID, irregular.IMPLICIT, elements={0x30060050: element(0x30060050, "", value)})

    with Instance(draft.write(tmp_path / "in.dcm", label=called)) as instance:
        assert instance.read(instance.elements[0x30060050].value) == value
        assert len(instance.repairs) == (called != irregular.IMPLICIT)


@pytest.mark.parametrize(
    "encoding",
    [
        b"ZZ\0\0\x08\0\0\0",  # a VR of the future
        b"??\x08\0",
        b"\0\0\x08\0",
        b"UN\x08\0",
    ],
)
def test_a_value_is_found_behind_any_kind_of_header(encoding, tmp_path):
    draft = Draft(UID)
    draft.elements[PROTOCOL] = b"\x18\0\x30\x10" + encoding + b"ABDOMEN "
    rewrite_file(draft.write(tmp_path / "in.dcm"), tmp_path / "out.dcm")

    assert attributes(tmp_path / "out.dcm") == attributes(Draft(UID).write(tmp_path / "meant.dcm"))


def test_a_run_of_elements_with_unknown_vrs_is_read(tmp_path):
    draft = Draft(UID, elements={PRIVATE + n: element(PRIVATE + n, "  ", b"VALUE%d" % n) for n in range(3)})
    rewrite_file(draft.write(tmp_path / "in.dcm"), tmp_path / "out.dcm")
    made = pydicom.dcmread(tmp_path / "out.dcm")

    assert [made[PRIVATE + n].value for n in range(3)] == [b"VALUE0", b"VALUE1", b"VALUE2"]


@pytest.mark.parametrize(
    ("tag", "omits"), [(0x00020013, False), (0x00020102, True), (0x00000018, True), (0x00190000, True)]
)
def test_of_elements_that_are_not_written_only_those_without_meaning_go_unsaid(tag, omits, tmp_path):
    draft = Draft(UID, irregular.IMPLICIT)
    draft.elements[PROTOCOL] += element(tag, "", b"SOME TEXT ")
    account = rewrite_file(draft.write(tmp_path / "in.dcm"), tmp_path / "out.dcm")

    assert (len(account.repairs), bool(account.omitted)) == (1, omits)
