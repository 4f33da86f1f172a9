"""The element walker, and the writer that must make a sound file of whatever the walker takes."""

import numpy as np

from tests.fuzz.engine import Target
from tests.support.inputs import irregular
from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom import identity
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.pipeline.restore import restore_file, rewrite_file
from workers.pipeline.verify import VerificationError

_TOKENS = (
    *(irregular.OPEN_ITEM, irregular.ITEM_END, irregular.SEQUENCE_END, irregular.item(b"")),
    *(b"SQ\0\0", b"UN\0\0", b"OB\0\0", b"\xff\xff\xff\xff", b"\xe0\x7f\x10\0", b"\xfe\xff\0\xe0", bytes(8)),
)


def _nested(path, syntax):
    draft = irregular.Draft("2.25.7", syntax, image=False)
    for defined in (True, False, False, True):
        inner = draft.reference() + draft.elements.get(irregular.PRIVATE, b"")
        closed = irregular.OPEN_ITEM + inner + irregular.ITEM_END
        content = irregular.item(inner) + closed + (b"" if defined else irregular.SEQUENCE_END)
        draft.sequence(content, None if defined else irregular.UNDEFINED, irregular.PRIVATE)
        draft.sequence(content, None if defined else irregular.UNDEFINED)
    return draft.write(path)


def seeds(folder):
    """With tiny frames, so that most mutations fall on headers."""
    frames, irregular.FRAMES = irregular.FRAMES, np.ascontiguousarray(irregular.FRAMES[:, :3, :5])
    try:
        kinds = [build(folder / "seed.dcm", "2.25.7").read_bytes() for build in irregular.KINDS.values()]
    finally:
        irregular.FRAMES = frames
    nested = [
        _nested(folder / "seed.dcm", each).read_bytes() for each in (irregular.EXPLICIT, irregular.IMPLICIT)
    ]
    return kinds + 10 * nested


def walk(data, folder):
    (path := folder / "in.dcm").write_bytes(data)
    with Instance(path) as instance:
        assert instance.sop_instance_uid
        assert all(repair.endswith(".") for repair in instance.repairs)
        assert identity.differences(instance, instance) == []


def rewrite(data, folder):
    """A failed proof is a fault here, not a refusal. And a sound file, written again, stays as it is."""
    (path := folder / "in.dcm").write_bytes(data)
    once, twice = folder / "once.dcm", folder / "twice.dcm"
    rewrite_file(path, once)
    assert rewrite_file(once, twice).repairs == ()
    assert once.read_bytes() == twice.read_bytes()


def restore(data, folder):
    (path := folder / "in.dcm").write_bytes(data)
    restore_file(
        path, folder / "out.dcm", (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)[len(data) // 2 % 2]
    )


_REFUSALS = (DicomError, UnreadablePixelsError)
TARGETS = [
    Target("walker", seeds, walk, (DicomError,), _TOKENS, quick_inputs=1000),
    Target("rewriter", seeds, rewrite, _REFUSALS, _TOKENS, quick_inputs=600),
    Target(
        "restorer", seeds, restore, (*_REFUSALS, CodecError, VerificationError), _TOKENS, quick_inputs=400
    ),
]
