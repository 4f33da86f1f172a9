"""What was written must stay readable. Never rewrite version_2.txt; a new version gets a new file."""

import base64
from pathlib import Path

import numpy as np
import pytest

from tests.support.archive_format.container import read_group
from tests.support.inputs.pixel_groups import SAMPLES, format_of
from workers.codecs.archive import container, group
from workers.codecs.archive.pixel_model.levels import Levels

LINES = [line.split() for line in Path(__file__).with_name("version_2.txt").read_text().splitlines()]
PINNED = {(name, model): base64.b64decode(data) for name, model, data in LINES}


@pytest.mark.parametrize("model", ["default", "fast"])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_version_2_group_of_pixels_decodes_for_ever(name, model):
    data, (expected, _) = PINNED[name, model], SAMPLES[name]
    fmt = format_of(expected)
    assert np.array_equal(list(group.decode(data, fmt)), expected)
    shape = fmt.rows, fmt.columns, fmt.samples
    assert read_group(data, shape, fmt.bits_allocated).tobytes() == expected.tobytes()


def test_both_models_a_mask_and_uneven_levels_are_pinned():
    fragments = [container.unpacked(data) for data in PINNED.values()]
    assert {each.kind for each in fragments} == {6, 7}
    assert {each.kind for each in fragments if len(each.sections[0]) > 3} == {6, 7}
    assert any(len(set(Levels.unpacked(each.sections[1]).widths)) > 2 for each in fragments)
