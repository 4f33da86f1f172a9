import numpy as np

from workers.codecs.archive.choice import Run
from workers.codecs.archive.container import Kind
from workers.codecs.base import PixelFormat

NOISY = np.random.default_rng(0).normal(500, 12, (8, 96, 128)).astype(np.uint16)
STILL = np.repeat(NOISY[:1], 8, axis=0)
LETTERS = np.tile(np.random.default_rng(0).integers(0, 2, (1, 12, 16), np.uint16), (1, 8, 8))


def run(frames):
    fmt = PixelFormat(rows=96, columns=128, samples=1, bits_allocated=16, bits_stored=12)
    return Run(frames.__getitem__, len(frames), fmt, None)


def test_noise_gets_the_fast_model_and_repeated_patterns_the_slow_one():
    assert (run(NOISY).model(), run(LETTERS).model()) == (Kind.FAST_PIXELS, Kind.PIXELS)


def test_a_run_is_split_for_several_cores_only_where_frames_predict_each_other_little():
    assert (run(NOISY).fast_group_frames(32), run(STILL).fast_group_frames(32)) == (4, 32)
