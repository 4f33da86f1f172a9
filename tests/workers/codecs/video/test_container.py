import io

import av
import numpy as np

from workers.codecs.video import decoder


def test_a_video_whose_tags_are_not_utf8_is_decoded():
    mp4 = io.BytesIO()
    with av.open(mp4, "w", format="mp4") as container:
        stream = container.add_stream("libx264", 25, width=64, height=48)
        container.metadata["title"] = stream.metadata["handler_name"] = "replace me"
        container.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((48, 64, 3), np.uint8))))
        container.mux(stream.encode())
    assert mp4.getvalue().count(b"replace me") == 2
    latin1 = mp4.getvalue().replace(b"replace me", "Échographi".encode("latin-1"))
    assert [frame.shape for frame in decoder.decode(io.BytesIO(latin1))] == [(48, 64, 3)]
