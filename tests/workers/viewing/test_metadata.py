import json
import tracemalloc

from pydicom import Dataset

from tests.support.inputs.instances import picture, write_instance
from workers.viewing import metadata
from workers.viewing.models import File


def test_metadata_of_many_items_takes_memory_in_proportion_to_its_own_length(tmp_path):
    (content := Dataset()).DimensionIndexValues = [1, 2]
    (item := Dataset()).FrameContentSequence = [content]
    file = File(write_instance(tmp_path / "in.dcm", picture(1, 8, 8), ContentSequence=[item] * 2000))
    metadata.describe(file)
    tracemalloc.start()
    try:
        text = metadata.attributes(file, "/bulk")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    expected = {"00209111": {"vr": "SQ", "Value": [{"00209157": {"vr": "UL", "Value": [1, 2]}}]}}
    assert json.loads(text)["0040A730"]["Value"] == [expected] * 2000
    assert peak < 8 * len(text)
