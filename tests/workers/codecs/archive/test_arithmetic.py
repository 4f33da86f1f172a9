import numpy as np
import pytest

from workers.codecs.archive import arithmetic, logistic
from workers.codecs.base import CodecError
from workers.codecs.compiled import compiled


@compiled
def code_bits(coder, probabilities, bits):
    for at in range(len(bits)):
        bits[at] = arithmetic.code_bit(coder, probabilities[at], bits[at])


def encoded(probabilities, bits, room=100_000):
    coder = arithmetic.encoder(room)
    code_bits(coder, probabilities, bits)
    return arithmetic.finished(coder)


def decoded(probabilities, stream):
    coder, bits = arithmetic.decoder(stream), np.zeros_like(probabilities)
    code_bits(coder, probabilities, bits)
    arithmetic.require_end(coder)
    return bits


RNG = np.random.default_rng(0)
PROBABILITIES = RNG.choice([1, 2, 300, 20_000, 32_768, 65_000, 65_535], 40_000)
LIKELY = (RNG.integers(0, 65_536, 40_000) < PROBABILITIES).astype(np.int64)


@pytest.mark.parametrize("bits", [LIKELY, 1 - LIKELY, 0 * LIKELY, 0 * LIKELY + 1])
def test_bits_come_back_and_cost_their_information(bits):
    stream = encoded(PROBABILITIES, bits)
    information = -np.log2(np.where(bits, PROBABILITIES, 65_536 - PROBABILITIES) / 65_536).sum() / 8
    assert len(stream) == pytest.approx(information, rel=0.002, abs=5)
    assert np.array_equal(decoded(PROBABILITIES, stream), bits)


def test_a_stream_of_another_length_and_a_full_buffer_are_errors():
    stream = encoded(PROBABILITIES, LIKELY)
    for damaged in (b"", stream[:100], stream + b"\0"):
        with pytest.raises(CodecError, match="cut short or too long"):
            decoded(PROBABILITIES, damaged)
    with pytest.raises(CodecError, match="outgrew"):
        encoded(PROBABILITIES, LIKELY, room=10)


def test_squash_is_the_logistic_function_and_stretch_its_inverse():
    odds = np.arange(-5000, 5000, 7)
    expected = np.clip(65_536 / (1 + 2 ** (-odds / 256)), 1, 65_535)
    assert [logistic.squash(each) for each in odds] == pytest.approx(expected, abs=1.01)
    assert all(abs(logistic.stretch(logistic.squash(each)) - each) < 5 for each in range(-1500, 1500))
