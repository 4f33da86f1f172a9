import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.pipeline.original import describing
from workers.pipeline.original.record import Operation

NOISE = np.random.default_rng(0).bytes(400_000)


def followed(steps, reference):
    written, cursor = b"", 0
    for step in steps:
        cursor += step.number
        assert 0 <= cursor <= len(reference) - step.length
        written += reference[cursor : cursor + step.length] if step.operation is Operation.COPY else step.data
        cursor += step.length
    return written


@settings(max_examples=100)
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=6), st.data())
def test_the_steps_write_the_target(pieces, data):
    target, reference = (b"".join(data.draw(st.lists(st.sampled_from(pieces)))) for _ in range(2))
    assert followed(describing.delta(target, reference), reference) == target


def test_it_finds_its_place_again_after_an_insertion_a_deletion_and_a_long_replacement():
    other = np.random.default_rng(1).bytes(200_100)
    target = (
        NOISE[:1000] + other[:100] + NOISE[1000:2000] + NOISE[9000:50_000] + other[100:] + NOISE[250_000:]
    )
    steps = list(describing.delta(target, NOISE))
    assert followed(steps, NOISE) == target
    assert sum(len(step.data) for step in steps) <= len(other)
